"""Pollmann's method (arXiv:1901.10767): the efficiency for a flat online spectrum.

A column is one online bin of the histogram, or several merged ones. The band is the distribution of
the offline value y at each online value x.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, Mask
from ..binning import Counts
from ..curves.covariance import Covariance
from ..curves.curve import Curve, KnownTop, Plateau
from ..messages import Message, option
from ..numerics import bin_widths, first_true, fit_polynomial
from ..significance import EVIDENCE
from ..warnings import NotApplicableError
from . import checks
from .band import LOST, FittedBand, fit_band
from .band_shape import PERMILLE
from .columns import Projection, normalize_columns
from .noise import BandNoise
from .online_cut import FirstColumns, first_fall
from .options import Options
from .outcome import Outcome, require_valid_bin
from .plateau import check_flatness, check_range, find_plateau, valid_bins

CLIP = 3.0  # in widths: events are clipped to this for a column's mean, which tames outliers
MEAN_DEGREES = (2, 8)  # the range of degrees for the mean response; real ones have needed up to 8
LEAST_COLUMNS = 4  # for linearize=True: three columns fix a parabola, and one tests it


def estimate(counts: Counts, threshold: float, options: Options) -> Outcome:
    """Pollmann's three steps: normalise the columns, add them up, and divide by the plateau.

    The fitted band says which columns to use, and where the plateau is.
    """
    band = fit_band(normalize_columns(counts, threshold))  # step 1: I_x(x, y)
    if options.linearize:
        band, projection = project_linearized(band)
    else:
        projection = Projection(band.columns, band.columns.widths)  # step 2: I_x(y)
    kept = options.kept(band.columns.edges)
    plateau_bins = options.plateau_bins(counts.y_edges) or find_plateau(band, kept)
    divided = divide_by_plateau(projection, plateau_bins, band, kept)  # step 3

    slope = FirstColumns(band.columns, band.first_online_resolution, kept).slope()
    verdicts = (
        checks.abrupt_start(band, threshold),
        check_range(band, plateau_bins, divided.curve.plateau, options),
        check_flatness(band, plateau_bins, divided.flat_areas, divided.flat_covariance, options),
        checks.coarse_columns(band, threshold, slope),
        checks.saturation(band),
        checks.changing_shape(band),
        checks.sloping_spectrum(band, slope),
    )
    return Outcome(divided.curve, threshold, verdicts, divided.projection)


@dataclass(frozen=True)
class Divided:
    """The curve, and what the flatness check needs of the projection."""

    curve: Curve
    projection: Projection  # with the weights as they came out
    flat_areas: Array  # without the online efficiency, whose steps are no fault of the plateau
    flat_covariance: Covariance


def divide_by_plateau(
    projection: Projection, plateau_bins: range, band: FittedBand, kept: Array
) -> Divided:
    """Divide the projection by its plateau: equation 3.

    Each column is first scaled to the share that the trigger has ``kept`` of it.
    """
    edges = band.columns.counts.y_edges
    low, high = edges[[plateau_bins.start, plateau_bins.stop]].tolist()
    to_height = np.zeros(len(edges) - 1)  # times the areas, it gives their mean height there
    to_height[plateau_bins.start : plateau_bins.stop] = 1 / (high - low)

    gradual = bool(np.ptp(kept))
    plain_areas = projection.areas()
    height = to_height @ plain_areas
    kept_areas = projection.areas(kept) if gradual else plain_areas * kept[0]
    if not (height > 0 and to_height @ kept_areas > 0):
        cause = f"the plateau range {low:g} to {high:g} holds no triggered events"
        remedy = (
            f"the band runs from offline {band.rise.location:.4g} to {band.fall.location:.4g}, so "
            "choose a range in between"
        )
        raise NotApplicableError(Message(cause, remedy))
    valid = valid_bins(band)
    require_valid_bin(valid)

    factors = kept / height
    areas = kept_areas / height
    undivided = projection.covariance(factors)
    covariance, relative_error = undivided.with_fixed_sum(areas, to_height)
    flat_areas = plain_areas * factors.max()
    flat_covariance = undivided
    level = kept[0]
    if gradual:
        flat_covariance = projection.covariance(factors.max())
        _, relative_error = flat_covariance.with_fixed_sum(flat_areas, to_height)
        level = to_height @ areas

    falls_from = np.inf
    if first_fall(kept) < len(kept):  # the plateau range may then hold that fall
        level = kept.max()
        falls_from = band.end_at(band.columns.edges[first_fall(kept)]).reach(-PERMILLE)

    widths = bin_widths(edges)
    plateau = Plateau(low, high, float(height), float(height * relative_error))
    plain = Projection(projection.columns, projection.weights)
    covariance = covariance.scaled(1 / widths)
    curve = Curve(
        edges,
        np.where(valid, areas / widths, np.nan),
        covariance,
        systematics_known=False,
        for_flat_spectrum=True,
        known_top=KnownTop(float(level), plateau),
        falls_from=falls_from,
        noise=BandNoise(plain, factors, band, projection.fitted_weights, plateau, int(valid.sum())),
        stated_variances=covariance.variances(),
    )
    return Divided(curve, plain, flat_areas, flat_covariance)


# A curved response


@dataclass(frozen=True)
class LinearizedProjection(Projection):
    """A projection that weights each column by the rise of the mean offline value: equation 6.

    That mean is fitted to the same events, so the weights fluctuate with them.
    """

    steps: Array  # the change of each power of the mean's polynomial over each column
    influence: Array  # from the columns' means to the coefficients
    residuals: Array  # the clipped offline value in each cell, minus its column's mean

    def covariance(self, factors: Array | float = 1) -> Covariance:
        """The areas' covariance, with the noise of the fitted mean response.

        An event in a cell moves its column's mean by its residual / n_i.
        """
        shares = self.columns.shares()
        moments = self.residuals * self.columns.sumw2 / self.columns.totals[:, None] ** 2
        mean_variances = np.einsum("ij,ij->i", moments, self.residuals)
        mean_with_shares = moments - shares * moments.sum(axis=1, keepdims=True)
        jacobian = self.steps * factors @ shares[:, 1:-1]
        cross = (self.influence * self.weights * factors) @ mean_with_shares[:, 1:-1]
        of_coefficients = self.influence * mean_variances @ self.influence.T
        return super().covariance(factors).plus_fitted(jacobian, cross, of_coefficients)

    @property
    def fitted_weights(self) -> Array:
        return self.steps[2:]  # a constant changes nothing, and a line only the scale


def _contained_columns(band: FittedBand) -> Mask:
    """The columns whose response the offline axis contains, so that their mean is known."""
    columns = band.columns
    edges = columns.counts.y_edges
    reach = CLIP * band.column_spreads
    little_underflow = columns.sumw[:, 0] < LOST * columns.totals
    contained = (band.column_locations - reach >= edges[0]) | little_underflow
    contained &= band.column_locations + reach <= edges[-1]
    if contained.sum() < LEAST_COLUMNS or not contained[:2].any():
        cause = option("linearize", True) + (
            " needs the whole response, from the threshold up, on the offline axis, which runs "
            f"from {edges[0]:g} to {edges[-1]:g}"
        )
        raise NotApplicableError(Message(cause, "extend that axis"))
    return np.asarray(contained)


def project_linearized(band: FittedBand) -> tuple[FittedBand, Projection]:
    """Project the columns in which the mean rises and the offline axis contains the response."""
    columns = band.columns
    contained = _contained_columns(band)
    if not contained[-1]:
        shorter = columns.first(int(np.flatnonzero(contained)[-1]) + 1)
        end = "the band leaves the offline axis"
        return project_linearized(replace(band, columns=shorter, end=end))

    y = columns.counts.y_centres
    locations = band.column_locations
    one_bin = np.diff(y)[np.searchsorted(y[1:-1], locations)]
    reach = (CLIP * band.column_spreads + one_bin)[:, None]
    distances = np.clip(y - locations[:, None], -reach, reach)
    offsets = np.einsum("ij,ij->i", distances, columns.shares())
    mean, influence = fit_polynomial(
        columns.centres[contained],
        (locations + offsets)[contained],
        (columns.entries / band.column_spreads**2)[contained],
        MEAN_DEGREES,
        EVIDENCE,
    )
    steps = np.diff(mean.basis(columns.edges), axis=0).T
    weights = mean.coefficients @ steps

    rising = first_true(weights <= 0)
    if rising == len(weights):
        on_all_columns = np.zeros(steps.shape)
        on_all_columns[:, contained] = influence
        residuals = distances - offsets[:, None]
        return band, LinearizedProjection(columns, weights, steps, on_all_columns, residuals)
    if rising < LEAST_COLUMNS:
        cause = (
            f"the response does not rise at online {columns.centres[rising]:.4g}, so it cannot be "
            "linearised"
        )
        raise NotApplicableError(Message(cause, "choose a threshold where it does"))
    end = "the response stops rising"
    return project_linearized(replace(band, columns=columns.first(rising), end=end))
