"""The verdict of one diagnostic check, and the error for data that cannot be measured."""

from dataclasses import dataclass

SIGNIFICANT = 4.0
"""Errors by which an effect must differ from zero before a check may warn."""


class NotMeasurableError(ValueError):
    """The method does not apply to this slice of the histogram. Other slices go on."""


@dataclass(frozen=True)
class Check:
    """One condition of the method, with its figure and verdict."""

    name: str
    figure: str
    """What ``value`` measures."""
    value: float
    limit: float
    """The size of ``value`` beyond which the effect matters."""
    ok: bool
    """False if the effect is both beyond the limit and statistically significant."""
    message: str
    """What is wrong and what to do; empty if ``ok``."""
    category: str
    """The name of the warning class."""
    where: str = ""
    """The slice, if the efficiency has further axes."""


def judge(
    name: str,
    figure: str,
    value: float,
    limit: float,
    message: str,
    *,
    significant: bool | object = True,
    category: str = "TriggerWarning",
) -> Check:
    """A check that fails if ``value`` is beyond ``limit`` in size and is significant."""
    ok = not (abs(value) > limit and significant)
    return Check(name, figure, float(value), limit, ok, "" if ok else message, category)
