"""The shape of a band: the distribution of the online value in each offline bin, as a table.

The probit of a share is the q for which the Gaussian CDF Phi(q) equals it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array, Mask
from ...binning import Counts
from ...numerics import TINY, centres, normal_density
from .. import auto
from ..closure import probits_of, shift_by
from ..online_cut import PlainCut, plain_cut
from ..options import Options
from ..outcome import Outcome
from ..real_spectrum import RawCurve, check_systematic
from ..truncation.model import (
    FIT_FROM,
    FOOT,
    FURTHEST,
    MOST_EVENTS,
    Model,
    Posterior,
    fit_truncated,
)
from ..truncation.parameters import TWEEDIE_SHIFT
from ..truncation.scales import REFERENCE, truncated_sample

# A shape is tabulated at z = 2 sinh(a) widths from the median: 0.08 apart in the core, out to 20.
ANGLES = np.linspace(-3, 3, 151)  # a, from which the table's z follow
Z = 2 * np.sinh(ANGLES)
LEAST_SHARE = 1e-12  # a tabulated CDF is kept this far from 0 and 1, so that its probits are finite
SLICE_ENTRIES = 80  # a pooled shape reaches far enough to give the mean slice this many events


@dataclass(frozen=True)
class Baseline:
    """The corrections and systematic shifts that "auto" adds to a template's own efficiency.

    They are tabulated against the probit of that efficiency. So they move along with a slice's
    turn-on, and hold for any offline bins.
    """

    probits: Array  # ascending
    correction: Array  # the best estimate less the table's, as shares of the plateau
    flat_correction: Array  # that correction if the spectrum were flat inside each bin
    shifts: dict[str, Array]  # systematic, as shares of the plateau

    def at(self, shares: Array) -> "Baseline":
        """The baseline in bins where the template gives the efficiencies ``shares``."""
        probits = probits_of(shares)

        def moved(values: Array) -> Array:
            return np.interp(probits, self.probits, values)

        shifts = {source: moved(shift) for source, shift in self.shifts.items()}
        return Baseline(probits, moved(self.correction), moved(self.flat_correction), shifts)


NO_BASELINE = Baseline(np.zeros(1), np.zeros(1), np.zeros(1), {})


@dataclass(frozen=True)
class BandShape:
    """P(x' < x) = Phi(probits(z)) in each offline bin, with z = (x - median) / width."""

    medians: Array
    widths: Array
    probits: Array  # by offline bin and Z
    known: Mask  # the bins that get an efficiency
    fitted: Mask  # the bins whose events are fitted
    trials: Array  # the effective events before the trigger on which each bin's shape rests
    baseline: Baseline = field(default=NO_BASELINE)
    counted: Array | None = None  # a template's own effective events in each bin, before any cut

    @property
    def is_counted(self) -> bool:
        """Whether the table holds a template's counts, with their noise."""
        return self.counted is not None

    def below(self, z: Array, bins: Mask | slice = slice(None)) -> tuple[Array, Array]:
        """The CDF of some ``bins``, each at its own row of ``z``, and its derivative by z."""
        table = self.probits[bins]
        z = np.clip(z, Z[0], Z[-1])
        step = Z[1:-1].searchsorted(z)
        rows = np.arange(len(table))[:, None]
        low = table[rows, step]
        slopes = (table[rows, step + 1] - low) / (Z[step + 1] - Z[step])
        probits = low + slopes * (z - Z[step])
        on_table = (z > Z[0]) & (z < Z[-1])
        return special.ndtr(probits), normal_density(probits) * slopes * on_table

    def shares_firing(self, cut: PlainCut) -> Array:
        """The template's own efficiency for this ``cut``, as a share of the plateau."""
        places, steps = cut.steps()
        places = cut.as_met(places, self.medians)
        below, _ = self.below((places - self.medians[:, None]) / self.widths[:, None])
        return np.asarray((1 - below) @ steps / cut.level)


def tabulated(cdf: Array) -> Array:
    """The probits of each row of a ``cdf``, made monotonic where noise has left a dip."""
    return np.maximum.accumulate(special.ndtri(np.clip(cdf, LEAST_SHARE, 1 - LEAST_SHARE)), axis=1)


# From triggered events


def summed(slices: Sequence[Counts], most_entries: float = np.inf) -> Counts:
    """The sum of all slices, each scaled to its effective events, up to ``most_entries``."""
    sumw = np.zeros_like(slices[0].sumw)
    sumw2 = np.zeros_like(sumw)
    for counts in slices:
        total = counts.row_sumw.sum()
        if total > 0:
            scale = min(total / counts.row_sumw2.sum(), most_entries / total)
            sumw += scale * counts.sumw
            sumw2 += scale**2 * counts.sumw2
    return replace(slices[0], sumw=sumw, sumw2=sumw if np.array_equal(sumw, sumw2) else sumw2)


@dataclass(frozen=True)
class FittedTemplate:
    """A template from the truncated fit of some triggered events."""

    fit: Posterior
    y_edges: Array
    trials_below: Array  # the effective events before the trigger, below each of those edges
    baseline: Baseline = field(default=NO_BASELINE)

    def shape_on(self, edges: Array) -> BandShape:
        """The template's table in the offline bins between ``edges``."""
        model = self.fit.model
        parameters = self.fit.parameters
        y = centres(edges)
        medians, widths = model.in_online_units(parameters, y)
        u = model.u(medians[:, None] + widths[:, None] * Z)
        cdf = model.below(parameters, u, model.bin_nodes(edges, model.spectrum)).values
        low, high = model.beyond_reach(parameters, self.fit.likelihood.closed).values
        start, stop = self.y_edges[self.fit.likelihood.bounds[[0, -1]]]
        return BandShape(
            medians,
            widths,
            tabulated((cdf - low) / (1 - low - high)),
            known=model.v(y) > max(model.basis.low, FIT_FROM - FOOT),
            fitted=(y > start) & (y < stop),
            trials=np.diff(np.interp(edges, self.y_edges, self.trials_below)),
            baseline=self.baseline,
        )


def rough_template(cut: PlainCut, slices: int) -> FittedTemplate:
    """A template from the truncated fit alone, with enough events for each of the ``slices``."""
    sample = truncated_sample(cut.columns)
    entries = min(SLICE_ENTRIES * slices, MOST_EVENTS * sample.entries.sum())
    fit = fit_truncated(sample, FURTHEST, entries)
    if fit.misfit > fit.ndof:  # one shape may not hold so far up, as where the band saturates
        nearer = fit_truncated(sample, entries=entries)
        fit = min(fit, nearer, key=lambda each: each.misfit / each.ndof)
    return FittedTemplate(fit, sample.y_edges, np.zeros(sample.y_edges.shape))


def _with_alignment_error(
    outcome: Outcome, raw: RawCurve, aligned: Model, unaligned: Model
) -> Outcome:
    """The ``outcome`` of aligned slices, with the systematic source "alignment".

    A line or an edge of the offline spectrum bends the band by Tweedie's term of equation 10. It
    stays in place when the gain changes, but aligning moves it. The source is half the range of
    that term's change on the rise.
    """
    assert outcome.curve is not None
    y = aligned.v.inverse(np.linspace(-1, REFERENCE))
    moved = np.interp(y, aligned.spectrum.y, aligned.spectrum.slope)
    unmoved = np.interp(y, unaligned.spectrum.y, unaligned.spectrum.slope)
    probits = TWEEDIE_SHIFT * np.ptp(moved - unmoved) / 2
    shift = shift_by(outcome.curve.values, outcome.curve.level, probits)
    curve = replace(outcome.curve, shifts={**outcome.curve.shifts, "alignment": shift})
    again = check_systematic(raw, curve, reported=("closure",))
    verdicts = tuple(again if check.name == again.name else check for check in outcome.checks)
    return replace(outcome, curve=curve, checks=verdicts)


class Pooled(NamedTuple):
    """The sum of some slices: as they are, and with their bands aligned."""

    plain: Counts
    aligned: Counts
    slices: int


def template_from_events(
    events: Pooled, threshold: float, options: Options
) -> tuple[FittedTemplate, Outcome]:
    """The template of some triggered events, and their outcome with "auto", its baseline."""
    options = replace(options, spectrum="auto", template=None)
    raw, outcome = auto.estimate_with_raw_curve(events.aligned, threshold, options)
    cut = plain_cut(events.aligned, threshold, options)
    template = rough_template(cut, events.slices)
    shares = template.shape_on(raw.edges).shares_firing(cut)
    if not np.array_equal(events.aligned.sumw, events.plain.sumw):
        unaligned = rough_template(plain_cut(events.plain, threshold, options), events.slices)
        outcome = _with_alignment_error(outcome, raw, template.fit.model, unaligned.fit.model)
    assert outcome.curve is not None

    valid = raw.valid
    flat_values = raw.model_values + raw.flat_values - raw.values
    # All slices share the noise of the shape, so for each it is a systematic error.
    shifts = {**outcome.curve.shifts, "shared statistics": raw.errors}
    baseline = Baseline(
        np.maximum.accumulate(probits_of(shares[valid])),
        correction=(raw.model_values / raw.level - shares)[valid],
        flat_correction=(flat_values / raw.level - shares)[valid],
        shifts={source: shift[valid] / max(raw.level, TINY) for source, shift in shifts.items()},
    )
    trials_below = np.append(0, np.cumsum(raw.model_trials * valid))
    return replace(template, trials_below=trials_below, baseline=baseline), outcome
