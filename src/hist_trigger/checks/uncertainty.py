"""Checks that an efficiency on the real spectrum is good enough to use."""

import numpy as np

from ..curves.absolute import AbsoluteCurve
from ..curves.calibration_free import CalibrationFreeCurve
from ..curves.closure import MIDPOINT, closure_miss
from ..estimators.auto import AutoWorkings
from ..estimators.options import CutWorkings
from ..warnings import PlateauWarning
from .plateau import OFF_PLATEAU
from .verdict import SIGNIFICANT, Condition, Finding

ROUGH = 0.03  # a curve that may be off by more should not be used without its total error
RESTS_ON_FIT = 0.9  # with more weight on the continuation, the truncated fit hardly matters
ADVICE = "Quote it only with total=True, and verify it against a calibration if you can"


@Condition(CutWorkings, "closure", "miss when the cut is raised", ROUGH)
def closure(curve: CalibrationFreeCurve, workings: CutWorkings) -> Finding | None:
    """The miss at the midpoint. It is significant if it passes the limit beyond its own errors."""
    if not isinstance(curve, AbsoluteCurve):
        return None
    miss, beyond = MIDPOINT * np.array(closure_miss(curve.closure))
    cuts = " and ".join(f"{test.threshold:.4g}" for test in curve.closure)
    outcome = (
        f"when the cut is raised to {cuts}, the method misses the counted efficiency by {miss:.2f}"
        if cuts
        else "the events do not reach far enough above the threshold to test the method at a "
        f"raised cut, so it is taken to miss by {miss:.2f}"
    )
    return Finding(
        miss, f"{outcome}, so the curve may be off by as much. {ADVICE}", significant=beyond > ROUGH
    )


@Condition(CutWorkings, "systematic", "largest systematic error", ROUGH)
def systematic(curve: CalibrationFreeCurve, workings: CutWorkings) -> Finding | None:
    """It warns unless the closure test or a check of the spectrum has reported the cause."""
    if not curve.has_systematics:
        return None
    sizes = {name: np.nanmax(np.abs(shift)) / curve.level for name, shift in curve.shifts().items()}
    reported = ["closure"] if isinstance(workings, AutoWorkings) else ["closure", "spectrum form"]
    largest = np.nanmax(curve.systematic_errors()) / curve.level
    return Finding(
        largest,
        f"the curve has a systematic error of up to {largest:.2f}, mostly through the "
        f"source {max(sizes, key=sizes.__getitem__)!r} of eff.systematics. {ADVICE}",
        significant=all(size <= ROUGH for name, size in sizes.items() if name in reported),
    )


@Condition(AutoWorkings, "online fit", "share by which the fit misses the events", 0.03)
def online_fit(curve: CalibrationFreeCurve, workings: AutoWorkings) -> Finding:
    """The truncated fit's misfit matters if the curve rests on it."""
    misfit, fit = workings.truncated.relative_misfit(), workings.truncated.fit
    errors = 2 + fit.misfit / np.sqrt(2 * fit.ndof)  # of the chi-square above its expectation
    return Finding(
        misfit,
        f"the online values do not follow one smooth distribution at each offline value: the fit "
        f"misses them by {misfit:.0%}, as with a second population or a prescale that was not "
        f"undone. {ADVICE}",
        significant=workings.weight < RESTS_ON_FIT and errors > SIGNIFICANT,
    )


@Condition(CutWorkings, "range", "share missing from the plateau", OFF_PLATEAU)
def given_plateau(curve: CalibrationFreeCurve, workings: CutWorkings) -> Finding | None:
    """The curve does not depend on a range that the user gives, but reports it as its plateau."""
    low, high = curve.plateau.low, curve.plateau.high
    if not isinstance(curve, AbsoluteCurve) or not low < curve.found_plateau.low:
        return None
    inside = curve.valid & (curve.centres > low) & (curve.centres < high)
    missing = 1 - curve.expected_values[inside].mean() / curve.level if inside.any() else 1.0
    return Finding(
        float(missing),
        f"the plateau range {low:.6g} to {high:.6g} lies on the rise and misses {missing:.1%}. The "
        f"curve is right, and its plateau starts at {curve.found_plateau.low:.4g}. Choose a range "
        "from there up, or leave plateau=None",
        PlateauWarning,
    )
