"""All checks in one table: their names, what they measure, their limits and their warnings.

A limit is the size from which an effect matters to a user. The estimators compute each figure, and
pass it to ``outcome.judge`` with the key of its row. docs/warnings.md explains them to users.
"""

from typing import NamedTuple

from ..significance import SIGNIFICANT
from ..warnings import PlateauWarning, SpectrumWarning, TriggerWarning


class Criterion(NamedTuple):
    """What a check measures, the limit on the size of that figure, and how a failure warns."""

    figure: str
    limit: float
    warning: type[TriggerWarning] = TriggerWarning


# A key is the check's public name. If estimators differ in how they test it, the variant follows
# after a colon.
CHECKS = {
    # An edge that is this far off, or this wide, moves the curve by 0.02 to 0.04.
    "threshold": Criterion("distance and width of the edge, in resolutions", 0.02),
    # The fit of an edge is validated up to one resolution, and measures that to about 0.2.
    "threshold: measured": Criterion("width of the measured edge, in resolutions", 1.4),
    # At the foot of the turn-on, this share of all events is many of those that fire.
    "populations": Criterion("share of the events in a second band", 0.01),
    # The curve is off by about the size of a step that is not undone.
    "prescale": Criterion(
        "largest step in the logarithm of the online spectrum", 0.05, SpectrumWarning
    ),
    "declared prescale": Criterion("its change beyond the online axis", 0.05, SpectrumWarning),
    # No response makes the curve start with so large a jump.
    "axes": Criterion("jump at the foot of the curve", 0.3, PlateauWarning),
    "axes: swapped": Criterion("whether the cut is on the offline axis", 0.3, PlateauWarning),
    # A change of the curve by two percentage points matters to an analysis.
    "binning": Criterion("change of the curve from the online bins' width", 0.02, PlateauWarning),
    # Wider bins hide the shape of the response, which the fits extrapolate.
    "binning: resolution": Criterion("width of the bins, in resolutions", 3, PlateauWarning),
    # A response that is merely curved falls short of a straight line by less.
    "response": Criterion("rise missing at the top, in widths", 6, PlateauWarning),
    # About half of such a change shows in the curve.
    "shape": Criterion("change of the standardised response's CDF", 0.04),
    # A smaller change is the price of the simplicity of Pollmann's method.
    "spectrum": Criterion("change of the curve from the spectrum's slope", 0.05, SpectrumWarning),
    # Three times what an automatic plateau range may miss.
    "range": Criterion("share missing from the plateau", 0.003, PlateauWarning),
    # Looser, as it is estimated from an error function with the width of the rise.
    "range: counted": Criterion("share missing from the plateau", 0.01, PlateauWarning),
    # Real jets give 0.017 with a good curve, and the curved response of Pollmann's paper 0.035.
    "flatness": Criterion("change from the plateau's slope or bend", 0.02, PlateauWarning),
    "flatness: counted": Criterion("change from the plateau's slope or dip", 0.02, PlateauWarning),
    # A curve that may be off by more should not be used without its total uncertainty.
    "closure": Criterion("miss when the cut is raised", 0.03),
    "systematic": Criterion("largest systematic error", 0.03),
    "online fit": Criterion("share by which the fit misses the events", 0.03),
    "spectrum step": Criterion("largest step or peak in the spectrum", 0.03, SpectrumWarning),
    "spectrum range": Criterion("change of the curve for half the range", 0.03, SpectrumWarning),
    # A smaller change is left to the systematic source of the same name.
    "spectrum form": Criterion("change of the curve under the other form", 0.05, SpectrumWarning),
    # For information only: "spectrum step" gives the verdict.
    "spectrum fit": Criterion("chi2 / ndof of the spectrum fit", 1),
    # With a larger share, a slice has a shape of its own.
    "pool": Criterion("share of the events that the pooled shape misplaces", 0.02),
    "template": Criterion("share of the events that the template misplaces", 0.02),
    # The systematic uncertainty of a template histogram allows for this much.
    "template: similar": Criterion("share of the events that the template misplaces", 0.05),
    "agreement": Criterion("standard deviations between the inputs", SIGNIFICANT),
    # Every such slice is reported.
    "excess": Criterion("slices with more hits than trials", 0),
    # Prescales and generator weights differ by less between neighbouring bins.
    "weights": Criterion("largest weight over those nearby", 30),
}
