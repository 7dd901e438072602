"""The trigger with which a slice is measured, and what it adds to an estimator's outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ...binning import Counts
from ...messages import Message
from ..closure import shift_by, stretch_by
from ..counting import PassedAndTotal
from ..counting_faults import runaway_weights
from ..options import Opening, Options
from ..outcome import Check, MeasuredEdge, Outcome, judge
from .populations import second_band
from .steps import declared_step_beyond, undeclared_step


def _runaway_weight(counts: Counts, threshold: float) -> Check | None:
    """A failed check "weights" if one huge weight rules an online bin above the threshold."""
    first = counts.row_of(threshold)
    sums = (counts.row_sumw[first:-1], counts.row_sumw2[first:-1])
    ratios = runaway_weights(PassedAndTotal(*sums, *sums))
    if not ratios.any():
        return None
    cause = (
        f"one weight of about {ratios.max():.2g} times those nearby rules the online bin from "
        f"{counts.x_edges[first - 1 + ratios.argmax()]:.4g}, so the curve rests on a single event"
    )
    return judge(
        "weights", ratios.max(), Message(cause, "find that event, and drop it or cap its weight")
    )


@dataclass(frozen=True)
class Trigger:
    """The threshold and the options with which one slice is measured."""

    threshold: float  # the lowest online value that fires: the cut, or the foot of a soft edge
    options: Options
    check: Check | None = None  # the check "threshold"; None if an edge was measured reliably
    edge: MeasuredEdge | None = None
    shift: float = 0.0  # in probits: the error of the turn-on's place that comes from the edge
    widening: float = 0.0  # the relative error of the turn-on's width that comes from the edge

    @property
    def is_gradual(self) -> bool:
        """Whether the trigger is treated as an edge, as a hard cut at a fitted place is too."""
        return isinstance(self.options.online_efficiency, Opening)

    def with_checks(self, counts: Counts, checks: Sequence[Check]) -> tuple[Check, ...]:
        """An estimator's ``checks``, with those of the trigger that all estimators share."""
        step = undeclared_step(counts, self.threshold, self.options, self.edge is not None)
        beyond = declared_step_beyond(counts, self.threshold, self.options)
        bands = second_band(counts, self.threshold)
        weight = _runaway_weight(counts, self.threshold)
        # An estimator's first check is whether the axes are swapped, which explains all others.
        verdicts = (*checks[:1], weight, self.check, bands, step, beyond, *checks[1:])
        return tuple(check for check in verdicts if check)

    def added_to(self, outcome: Outcome) -> Outcome:
        """The ``outcome`` with the measured edge, and the systematic shifts from its errors."""
        curve = outcome.curve
        if curve is None:
            return outcome
        if self.is_gradual:
            shifts = {
                "edge": shift_by(curve.values, curve.level, self.shift),
                "edge width": stretch_by(curve.values, curve.level, self.widening),
            }
            curve = replace(curve, shifts={**curve.shifts, **shifts}, systematics_known=True)
        return replace(outcome, curve=curve, edge=self.edge)
