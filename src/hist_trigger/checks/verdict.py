"""A check's verdict, and the decorator that makes a function a check."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

from ..curves.calibration_free import CalibrationFreeCurve
from ..warnings import TriggerWarning

SIGNIFICANT = 4.0  # errors from zero before an effect may warn: rare by chance even in 1,000 runs
Steps = TypeVar("Steps")


@dataclass(frozen=True)
class Check:
    """One condition of the method, with its figure and verdict."""

    name: str
    figure: str  # what the value measures
    value: float
    limit: float  # the size of the value beyond which the effect matters
    ok: bool  # False if the effect is both beyond the limit and statistically significant
    message: str  # what is wrong and what to do; empty if ok
    category: str = "TriggerWarning"  # the name of the warning class
    where: str = ""  # the slice, if the efficiency has further axes


class Finding(NamedTuple):
    """What a check's function returns: its figure, and what to say if that is beyond the limit."""

    value: float
    message: str
    warning: type[TriggerWarning] = TriggerWarning
    significant: object = True


def judge(name: str, figure: str, limit: float, finding: Finding) -> Check:
    """The check fails if the value is beyond the limit in size, and significant."""
    ok = not (abs(finding.value) > limit and finding.significant)
    message, category = "" if ok else finding.message, finding.warning.__name__
    return Check(name, figure, float(finding.value), limit, ok, message, category)


@dataclass
class Condition(Generic[Steps]):
    """Makes a function a check of every curve whose workings are of that ``kind``.

    The ``limit`` is where the figure starts to matter to a user; docs/warnings.md lists them all.
    The function returns None where it does not apply.
    """

    kind: type[Steps]
    name: str
    figure: str
    limit: float

    def __call__(self, find: Callable[[CalibrationFreeCurve, Steps], Finding | None]) -> Self:
        self.find = find
        return self

    def judge(self, finding: Finding) -> Check:
        return judge(self.name, self.figure, self.limit, finding)
