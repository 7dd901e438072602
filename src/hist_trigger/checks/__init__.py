"""The method's conditions. Each check is one function, which reads a finished curve."""

from ..binning import Counts
from ..curves.calibration_free import CalibrationFreeCurve
from ..response.cut import SWAPPED, cut_is_offline
from . import bins, cut, plateau, response, spectrum, uncertainty
from .verdict import Check, Condition

CONDITIONS = [
    condition
    for module in (cut, plateau, bins, response, spectrum, uncertainty)
    for condition in vars(module).values()
    if isinstance(condition, Condition)
]


def check(curve: CalibrationFreeCurve) -> tuple[Check, ...]:
    """The verdict of every check that applies to the curve."""
    applying = [c for c in CONDITIONS if isinstance(curve.workings, c.kind)]
    return tuple(c.judge(finding) for c in applying if (finding := c.find(curve, curve.workings)))


def explain_refusal(counts: Counts, threshold: float, reason: str) -> str:
    """Swapped axes are the true cause of many refusals."""
    return f"{SWAPPED} (as they are, {reason})" if cut_is_offline(counts, threshold) else reason
