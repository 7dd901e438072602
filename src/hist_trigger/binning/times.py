"""Axes of time. They hold Unix seconds, and are shown as dates in UTC."""

import datetime
import re
from typing import Any

import numpy as np

from .._typing import Axis

MARK = "holds_dates"  # the attribute of an axis that was filled with dates
TIME_WORD = re.compile(r"(?<![a-z])(date|datetime|day|days|time|timestamp|unixtime)(?![a-z])")
FIRST_STAMP = 1e9  # plain numbers are taken as Unix seconds from the year 2001 on
LAST_STAMP = 2.2e9  # plain numbers are taken as Unix seconds up to the year 2039
EPOCH = datetime.datetime(1970, 1, 1)


def is_time_of_run(name: str, label: str, low: float) -> bool:
    """Whether a variable from ``low`` up is the time of data taking, and not a duration."""
    is_clock = low >= FIRST_STAMP and TIME_WORD.search(f"{name} {label}".lower())
    return bool(is_clock or TIME_WORD.fullmatch(name.lower()))


def are_time_stamps(name: str, label: str, low: float, high: float) -> bool:
    """Whether numbers in this range are Unix seconds. GPS seconds count from another year."""
    in_range = low >= FIRST_STAMP and high <= LAST_STAMP
    return in_range and is_time_of_run(name, label, low) and "gps" not in f"{name} {label}".lower()


def holds_dates(axis: Axis) -> bool:
    """Whether an axis was filled with dates, or is named as a time and holds Unix seconds."""
    name, label = (str(getattr(axis, key, None) or "") for key in ("name", "label"))
    if axis.traits.discrete or not np.isfinite(axis.edges[[0, -1]]).all():
        return False
    return MARK in vars(axis) or are_time_stamps(name, label, *axis.edges[[0, -1]])


def unix_seconds(values: Any) -> Any:
    """Dates of NumPy, pandas or Python as seconds, with NaN for NaT. Other values give None."""
    if getattr(getattr(values, "dtype", None), "kind", "") != "M":
        is_list = isinstance(values, list | tuple) and len(values) > 0
        if not isinstance(values[0] if is_list else values, datetime.date | np.datetime64):
            return None
        dates = [_in_utc(value) for value in (values if is_list else [values])]
        values = np.array(dates if is_list else dates[0], "datetime64[us]")
    if hasattr(values, "to_numpy"):  # pandas converts any time zone to UTC
        seconds = unix_seconds(values.to_numpy(dtype="datetime64[us]"))
        return type(values)(seconds, values.index) if hasattr(values, "iloc") else seconds
    return (values - np.datetime64(EPOCH)) / np.timedelta64(1, "s")


def _in_utc(date: Any) -> Any:
    if getattr(date, "tzinfo", None) is None:
        return date
    return date.astimezone(datetime.UTC).replace(tzinfo=None)


def as_date(seconds: float) -> datetime.datetime:
    """The date in UTC of some Unix seconds."""
    return EPOCH + datetime.timedelta(seconds=seconds)


class TimeStamp(float):
    """Unix seconds, which are printed as a date."""

    def __repr__(self) -> str:
        return as_date(self).isoformat(" ").removesuffix(":00").removesuffix(" 00:00")
