"""Pollmann's method (arXiv:1901.10767): the efficiency for a flat online spectrum."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...binning import Counts
from ...curves.covariance import Covariance
from ...curves.curve import Plateau
from ...curves.projection import Projection
from ...curves.relative import RelativeCurve
from ...numerics import bin_widths
from ...response.columns import normalize_columns
from ...response.fit import FittedBand, fit_band
from ...warnings import NotApplicableError
from ..options import Options, Workings, band_workings
from .linearize import project_linearized
from .plateau import find_plateau, valid_bins


def estimate(counts: Counts, threshold: float, options: Options) -> RelativeCurve:
    """The paper's three steps. The band says which columns to use, and where the plateau is."""
    normalized = normalize_columns(counts, threshold)  # the paper's I_x(x, y)
    band = fit_band(normalized)
    band, projection = project_linearized(band) if options.linearize else project(band)  # I_x(y)
    kept = options.kept(band.columns.edges, counts.discrete)
    plateau = options.plateau_bins(counts.y_edges) or find_plateau(band, kept)
    return divide_by_plateau(projection, plateau, band, kept, threshold, options)


def project(band: FittedBand) -> tuple[FittedBand, Projection]:
    """Sum the normalised columns, each with its width in x."""
    return band, Projection(band.columns, band.columns.widths)


@dataclass(frozen=True)
class PaperWorkings(Workings):
    options: Options
    plateau: range
    areas: Array  # of the projection without the online efficiency, whose plateau must be flat
    covariance: Covariance


def divide_by_plateau(
    projection: Projection,
    plateau: range,
    band: FittedBand,
    kept: Array,
    threshold: float,
    options: Options,
) -> RelativeCurve:
    """Scale the projection to the share that the trigger has ``kept`` of each column."""
    edges, gradual = band.columns.counts.y_edges, bool(np.ptp(kept))
    low, high = edges[[plateau.start, plateau.stop]].tolist()
    mean, widths = np.zeros(len(edges) - 1), bin_widths(edges)
    mean[plateau.start : plateau.stop] = 1 / (high - low)
    plain = projection.areas()
    height, areas = mean @ plain, projection.areas(kept) if gradual else plain * kept[0]
    if not (height > 0 and mean @ areas > 0):
        raise NotApplicableError(
            f"the plateau range {low:g} to {high:g} holds no triggered events; the band runs from "
            f"offline {band.rise.location:.4g} to {band.fall.location:.4g}, so choose a range in "
            "between"
        )
    factors, areas = kept / height, areas / height
    unscaled = projection.covariance(factors)
    covariance, error = unscaled.with_fixed_sum(areas, mean)
    # The height and its flatness are those without the online efficiency.
    flat, flat_covariance = plain * factors.max(), unscaled
    if gradual:
        flat_covariance = projection.covariance(factors.max())
        _, error = flat_covariance.with_fixed_sum(flat, mean)
    workings = PaperWorkings(
        **vars(band_workings(threshold, threshold, band, band, kept, gradual)),
        options=options,
        plateau=plateau,
        areas=flat,
        covariance=flat_covariance,
    )
    return RelativeCurve(
        projection=Projection(projection.columns, projection.weights),
        input_values=areas / widths,
        input_variances=covariance.variances() / widths**2,
        input_valid=valid_bins(band),
        plateau=Plateau(low, high, float(height), float(height * error)),
        level=float(mean @ areas if gradual else kept[0]),
        bounds=np.arange(len(edges)),
        workings=workings,
        band=band,
        factors=factors,
        low_rank=(covariance.left, covariance.right),
        fitted_weights=projection.fitted_weights,
    )
