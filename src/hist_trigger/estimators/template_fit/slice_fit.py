"""Fit a template to one slice, with a shift, a tilt and a width of its own: equation 37.

The likelihood is that of the truncated fit. It is conditional on the cut and on the offline bin,
so the slice's spectrum and size never enter.

The probit of a share is the q for which the Gaussian CDF Phi(q) equals it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array, Mask
from ...binning import Counts
from ...curves.covariance import Covariance
from ...messages import Message
from ...minimiser import Expansion, minimize
from ...numerics import TINY, centres, group_sums, through
from ...warnings import NotApplicableError
from ..closure import (
    MISFIT_MODES,
    chi2_in_sigmas,
    excess_chi2,
    on_rise,
    probits_of,
    shift_by,
    stretch_by,
)
from ..columns import Columns
from ..online_cut import PlainCut
from ..real_spectrum import RawCurve, covariance_for_fits
from ..truncation.model import CELL_EDGES, OnlineCells
from ..truncation.scales import truncated_sample
from .shape import BandShape

# Standard deviations of weak priors, which keep a fit to few events on a wide band finite.
PRIORS = np.array(
    [
        3.0,  # of the shift, in resolutions
        0.3,  # of the tilt, which is a relative change of the detector's gain
        0.5,  # of the logarithm of the width
    ]
)
PLACE = slice(2)  # of the parameters: the shift and the tilt
LOG_WIDTH = 2  # the index of the last parameter
PARAMETER_LIMIT = 3  # in sigma of the priors; a band that is further off is not the template's
# The fit stops at this expected fall of the chi-square; the table's kinks hide less.
TOLERANCE = 1e-3

MOST_MISPLACED = 0.5  # a slice is refused if the fit misplaces more than this share of its events
LEAST_EVENTS = 40  # effective events; with fewer, the three parameters' errors are not Gaussian
# Offline bins with a lower efficiency hold only outliers, and are not fitted.
LEAST_EFFICIENCY = 1e-3
STRETCHES = 4  # the misfit is measured in this many offline ranges, each with equally many events
LEAST_EXPECTED = 5  # cells that expect fewer events are merged for the misfit's chi-square

# The systematic uncertainty of a template histogram, in probits. With these values the errors cover
# for the scaled and smeared templates of benchmarks/templates.py.
SHAPE_UNCERTAINTY = 0.06  # of the turn-on's place, for a template with the right width
UNCERTAINTY_PER_WIDTH = 0.5  # added in quadrature for each unit of the fitted ln(width)
SAME_WIDTH = 0.05  # the fitted ln(width) that the smoothing of a template can cause by itself


class Misfit(NamedTuple):
    """How the events differ from the fitted shape."""

    share: float  # of the events that the fitted shape puts in the wrong place
    chi2: float
    ndof: int

    @property
    def sigmas(self) -> float:
        """The significance of the chi-square."""
        return float(chi2_in_sigmas(self.chi2, self.ndof)) if self.ndof > 0 else 0.0


@dataclass(frozen=True)
class TemplateFit:
    """One slice's fitted shift, tilt and logarithm of the width, with their covariance."""

    parameters: Array
    covariance: Array
    misfit: Misfit
    entries: float  # the effective events that were fitted

    @property
    def errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())


def _equivalent_counting(shares: Array, covariance: Covariance) -> Array:
    """The binomial variances of a counted sample that would place the rise as well as the fit.

    Three parameters give a singular covariance, on which no model could be fitted. This noise lets
    a model miss the shape. With any less, the misses would pin the model's place too tightly.
    """
    binomial = shares * (1 - shares)
    slopes = on_rise(shares)
    middle = slopes.argmax()
    place_variance = covariance.variances()[middle] / max(slopes[middle] ** 2, TINY)
    information = np.sum(slopes**2 / np.maximum(binomial, TINY))  # of one trial in each bin
    return np.asarray(binomial * information * place_variance)


class TemplateFitter:
    """Fits a template's ``shape`` to slices that share one ``cut``, and so one set of cells."""

    def __init__(self, shape: BandShape, cut: PlainCut) -> None:
        sample = truncated_sample(cut.columns)
        self.shape = shape
        self.level = cut.level
        self.cut = cut
        self.rows = sample.rows
        self.closed = sample.closed
        places, self.steps = cut.steps()
        self.places = cut.as_met(places, shape.medians)
        self.entries = sample.entries

        shares = shape.shares_firing(cut)
        # The effective events before the trigger, of all slices that share the shape.
        self.trials = np.maximum(sample.entries, 1) / np.maximum(shares, LEAST_EFFICIENCY)
        middle = np.where(shape.known, np.abs(shares - 0.5), np.inf).argmin()
        self.origin = sample.cut
        self.resolution = shape.widths[middle]
        self.bins: Mask = shape.fitted & (sample.entries > 0)
        self.bins &= (shares > LEAST_EFFICIENCY) | (shape.medians > sample.cut)
        wanted = shape.medians[:, None] + shape.widths[:, None] * CELL_EDGES
        self.cells = OnlineCells(sample.x_edges, wanted[self.bins], sample.closed)
        # Offline bins with larger weights count for less.
        squares = np.maximum(sample.sumw2.sum(axis=0), TINY)
        self.bin_scales = (np.maximum(sample.sumw.sum(axis=0), 0) / squares)[self.bins, None]
        # The events of a template that would have fired, in the fitted bins.
        self.template_fired = (shares * (0 if shape.counted is None else shape.counted))[self.bins]

    # The model

    def _below(self, parameters: Array, x: Array, bins: Mask | slice) -> tuple[Array, Array]:
        """The online CDF of some offline ``bins`` at ``x``, and its Jacobian: equation 37."""
        shift, tilt, log_width = parameters
        medians = self.shape.medians[bins, None]
        widths = self.shape.widths[bins, None] * np.exp(log_width)
        lever = medians - self.origin
        z = (x - medians - shift * self.resolution - tilt * lever) / widths
        cdf, density = self.shape.below(z, bins)
        by_parameters = [self.resolution / widths * density, lever / widths * density, z * density]
        return cdf, -np.stack(by_parameters, axis=-1)

    def _chances(self, parameters: Array) -> tuple[Array, Array]:
        """Each cell's probability in its offline bin, given that the event fired, and its score."""
        return self.cells.chances(*self._below(parameters, self.cells.edges, self.bins))

    @cached_property
    def _unmoved_chances(self) -> tuple[Array, Array]:
        """The cells' probabilities and scores at zero parameters, where every fit starts."""
        return self._chances(np.zeros(3))

    # The fit

    def _in_cells(self, sums: Array, kept: Array) -> Array:
        """Add a slice's ``sums`` up into the cells, with the online efficiency ``kept`` undone."""
        in_columns = group_sums((sums[:, 1:-1][:, self.bins] / kept[:, None]).T, self.rows)
        if self.closed:
            in_columns[:, -1] = 0
        return self.cells.sums(in_columns)

    def fit(self, counts: Counts) -> TemplateFit:
        """Fit the shift, the tilt and the width to one slice, by the likelihood of equation 12."""
        events = self._in_cells(counts.sumw, self.cut.row_kept) * self.bin_scales
        variances = self._in_cells(counts.sumw2, self.cut.row_kept**2) * self.bin_scales**2
        per_weight = max(events.sum(), 0) / max(variances.sum(), TINY)
        events *= per_weight
        variances *= per_weight**2
        if events.sum() < LEAST_EVENTS:
            cause = (
                f"the slice has {events.sum():.0f} events where the band's shape is known, and "
                f"{LEAST_EVENTS} are needed to place it"
            )
            raise NotApplicableError(Message(cause, "use wider slices"))
        totals = np.maximum(events.sum(axis=1, keepdims=True), 0)

        tried = {(0.0, 0.0, 0.0): self._unmoved_chances}

        def expand(parameters: Array) -> Expansion:
            point = tuple(parameters)
            if point not in tried:
                tried[point] = self._chances(parameters)
            chances, scores = tried[point]
            pulls = parameters / PRIORS
            information = scores.T * (totals * chances * self.cells.exists).ravel() @ scores
            return Expansion(
                float(pulls @ pulls - 2 * np.sum(events * np.log(chances))),
                pulls / PRIORS - events.ravel() @ scores,
                np.diag(PRIORS**-2) + information,
            )

        limits = PARAMETER_LIMIT * PRIORS
        best = minimize(expand, np.zeros(3), np.ones(3, dtype=bool), -limits, limits, TOLERANCE)
        chances, scores = tried[tuple(best.point)]
        misfit = self._misfit(events, variances, totals * chances * self.cells.exists)
        if (np.abs(best.point) >= limits).any() or misfit.share > MOST_MISPLACED:
            cause = "the slice's events lie far from the band whose shape it was given"
            raise NotApplicableError(Message(cause, "check its units, or measure it by itself"))
        inverse = np.linalg.inv(best.curvature)
        score_covariance = scores.T * variances.ravel() @ scores + np.diag(PRIORS**-2)
        return TemplateFit(
            best.point,
            np.asarray(inverse @ score_covariance @ inverse, float),
            misfit,
            float(events.sum()),
        )

    def _misfit(self, events: Array, variances: Array, expected: Array) -> Misfit:
        """Compare events and fit in cells of z, summed over a few offline ranges: equation 38."""
        totals = expected.sum(axis=1)
        stretch = (STRETCHES * (totals.cumsum() - totals / 2) / totals.sum()).astype(int)
        in_stretch = stretch == np.arange(STRETCHES)[:, None]
        residuals = in_stretch @ (events - expected)
        misplaced = np.abs(residuals.cumsum(axis=1)).max(axis=1).sum() / totals.sum()

        # Weights that change from cell to cell make some noisier than others.
        noise = np.maximum(expected + variances - events, expected / LEAST_EXPECTED)
        noise = in_stretch @ noise
        if self.shape.is_counted:
            of_template = np.maximum(in_stretch @ self.template_fired, 1)
            noise *= 1 + (in_stretch @ totals / of_template)[:, None]
        rich = in_stretch @ expected > LEAST_EXPECTED
        chi2 = np.sum(residuals[rich] ** 2 / noise[rich])
        poor_noise = np.maximum(np.sum(noise * ~rich, axis=1), LEAST_EXPECTED)
        chi2 += np.sum(np.sum(residuals * ~rich, axis=1) ** 2 / poor_noise)
        # The three parameters were fitted in finer cells, so they take less than three from this.
        ndof = rich.sum()
        return Misfit(float(misplaced), float(chi2), int(ndof))

    def aligned(self, counts: Counts, offset: Array) -> Counts:
        """The ``counts`` of a slice, with its ``offset`` in shift and tilt taken out.

        Each event goes to the offline value at which the template has its median online value.
        Moving the online values would move the cut, which all slices must share.
        """
        from scipy.interpolate import make_interp_spline

        never_falling = np.maximum.accumulate(self.shape.medians[self.bins])
        medians, rising = np.unique(never_falling, return_index=True)
        if not offset.any() or len(medians) < 2:
            return counts
        shift, tilt = offset
        edges = counts.y_edges
        y = centres(edges)[self.bins][rising]
        heights = through(y, medians, edges) - self.origin
        unmoved = self.origin + (heights - shift * self.resolution) / (1 + tilt)
        sources = through(medians, y, unmoved).clip(edges[0], edges[-1])

        def moved(sums: Array) -> Array:
            below = sums.cumsum(axis=1)
            at_sources = make_interp_spline(edges, below[:, :-1], k=1, axis=1)(sources)
            moved_sums = np.diff(at_sources, prepend=0, append=below[:, -1:])
            return np.asarray(np.maximum(moved_sums, sums.min()))  # rounding leaves some below zero

        return replace(counts, sumw=moved(counts.sumw), sumw2=moved(counts.sumw2))

    # The curve

    def raw_curve(self, columns: Columns, fit: TemplateFit) -> tuple[RawCurve, dict[str, Array]]:
        """The slice's efficiency by equation 39, and its systematic shifts."""
        shape = self.shape
        cdf, gradient = self._below(fit.parameters, self.places, slice(None))
        shares = np.clip((1 - cdf) @ self.steps / self.level, 0, 1)
        jacobian = -np.einsum("c,bck->kb", self.steps, gradient)
        covariance = Covariance(np.zeros(len(shares)), jacobian, fit.covariance)
        baseline = shape.baseline.at(shares)
        values = self.level * np.clip(shares + baseline.correction, 0, 1)
        shifts = {source: self.level * shift for source, shift in baseline.shifts.items()}
        if shape.is_counted:
            shifts |= self._template_shifts(shares, covariance, fit)

        counting = _equivalent_counting(values / self.level, covariance)
        if shape.is_counted:  # a fit must not take the template's noise for a feature of the curve
            counting += values * (self.level - values) / shape.trials
        raw = RawCurve(
            columns=columns,
            threshold=self.cut.threshold,
            level=self.level,
            values=values,
            valid=shape.known & ((self.entries > 0) | (shares < 0.5)),
            covariance=covariance,
            cross=None,  # the fit is conditional on the events in each offline bin
            flat_values=self.level * np.clip(shares + baseline.flat_correction, 0, 1),
            model_values=values,
            model_covariance=covariance_for_fits(
                covariance, counting, values / self.level, only_in_shape=True, with_tails=True
            ),
            model_trials=np.maximum(self.trials, shape.trials),
        )
        return raw, shifts

    def _change_if_offline(self, fit: TemplateFit) -> Array:
        """How far the medians are off, in widths, if it is the template's offline scale that errs.

        A straight band moves alike along both axes, but a floor of noise does not.
        """

        shift, tilt, _ = fit.parameters
        medians = self.shape.medians
        y = centres(self.cut.counts.y_edges)
        weights = np.sqrt(self.entries * self.bins) / self.shape.widths
        slope, _ = np.polyfit(y, medians, 1, w=weights)
        moves = shift * self.resolution + tilt * (medians - self.origin)
        along_offline = through(y, medians, y + moves / slope) - medians
        return np.asarray((along_offline - moves) / self.shape.widths)

    def _template_shifts(
        self, shares: Array, covariance: Covariance, fit: TemplateFit
    ) -> dict[str, Array]:
        """The systematic shifts from a template histogram's noise and shape: equation 40.

        There n is ``shape.trials``, N is ``fit.entries`` and N' is ``template_fired``.
        """
        variances = np.maximum(covariance.variances(), 0)
        in_each_bin = self.level**2 * shares * (1 - shares) / self.shape.trials
        through_fit = variances * fit.entries / max(self.template_fired.sum(), 1)
        _, _, log_width = fit.parameters
        values = self.level * shares
        move = np.hypot(SHAPE_UNCERTAINTY, UNCERTAINTY_PER_WIDTH * log_width)
        # The width is fitted above the threshold, and the hidden tail need not scale with it.
        stretch = np.hypot(move / 2, max(abs(log_width) - SAME_WIDTH, 0))
        misfit = excess_chi2(fit.misfit.chi2, fit.misfit.ndof)
        if_offline = special.ndtr(probits_of(shares) + self._change_if_offline(fit))
        return {
            "template scale": self.level * (if_offline - shares),
            "template statistics": np.sqrt(in_each_bin + through_fit),
            "template shape": np.hypot(
                shift_by(values, self.level, move), np.sqrt(variances * misfit / MISFIT_MODES)
            ),
            "template width": stretch_by(values, self.level, stretch),
        }
