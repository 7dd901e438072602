"""Enter flat columns into a histogram."""

from typing import Any

import boost_histogram as bh
import numpy as np

from .. import binning
from .._typing import AnyHist, Array, Axis
from .limits import check_growth


def _for_axis(axis: Axis, values: Any) -> Any:
    if isinstance(axis, bh.axis.StrCategory):
        return values.astype(str)
    if values.dtype.kind in "SUO":
        raise ValueError(
            f"the column for the axis {binning.axis_name(axis)!r} holds text, such as "
            f"{str(values[0])!r}; use a StrCategory axis, or a numerical column"
        )
    if not axis.traits.discrete or values.dtype.kind == "b":
        return values
    whole = np.floor(values) if values.dtype.kind == "f" else values
    if isinstance(axis, bh.axis.IntCategory):
        wrong = (whole != values) | (whole >= 2**31) | (whole < -(2**31))
        if wrong.any():
            raise ValueError(
                f"the value {values[wrong][0]} is no 32-bit integer, so the category axis "
                f"{binning.axis_name(axis)!r} cannot hold it; use a Regular axis, or in the "
                "command --by-bins"
            )
        return whole.astype(np.int32)
    return np.clip(whole.astype(float), -(2**30), 2**31 - 1).astype(np.int32)


def enter(h: AnyHist, columns: list[Any], weight: Array | None) -> None:
    """Fill ``h`` with one column for each axis."""
    values = list(map(_for_axis, h.axes, columns))
    check_growth(h.axes, values)
    bh.Histogram.fill(h, *values, weight=weight)
