"""The comparison of two efficiencies."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .. import binning
from .._text import Table, some
from .._typing import AnyHist, Array
from ..curves import comparison
from ..curves.curve import Curve
from ..curves.smooth_values import SmoothValues, fitted_ratio
from ..fitting.choice import FitOptions
from ..slices.base import Slices
from ..slices.counted import CountedSlices
from ..slices.lookup import BinnedLookup, Lookup, SmoothLookup, systematic_tables
from ..slices.matching import require_same_bins
from ..warnings import FitWarning, _warn
from .evaluation import Evaluable
from .export import Exportable, Rows, comparison_rows
from .fit import Fit
from .pictured import Pictured
from .slice_fits import fit_slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

    from ..plot.comparison import ComparisonArtists
    from ..plot.frame import Where
    from ..plot.maps import MapArtists


def _overlap(slices: Slices, other: Slices) -> Slices:
    """Slice ``slices`` to the offline range that ``other`` has too."""
    position = slices.offline
    if len(slices.axes) != len(other.axes) or binning.is_category(slices.axes[position]):
        return slices
    edges, theirs = (np.asarray(s.axes[position].edges) for s in (slices, other))
    slack = binning.EDGE_TOLERANCE * np.abs(np.diff(edges)).min()
    inside = np.flatnonzero((edges >= theirs.min() - slack) & (edges <= theirs.max() + slack))
    if not 1 < len(inside) < len(edges):
        return slices
    return slices.select({position: slice(int(inside[0]), int(inside[-1]))}) or slices


def _same_labels(first: Slices, second: Slices) -> tuple[Slices, Slices]:
    """Pick the categories that both have, in the order of the first."""
    for i, (mine, theirs) in enumerate(zip(first.axes, second.axes, strict=False)):
        labels = list(mine), list(theirs)
        if not binning.is_category(mine) or labels[0] == labels[1]:
            continue
        if common := [label for label in labels[0] if label in labels[1]]:
            with warnings.catch_warnings(action="ignore"):  # hist calls list indices experimental
                first, second = (
                    slices.select({i: [own.index(label) for label in common]}) or slices
                    for slices, own in zip((first, second), labels, strict=True)
                )
    return first, second


def _fit_slices(
    slices: Slices, options: FitOptions, name: str
) -> tuple[list[SmoothValues | None], list[str]]:
    """The fit of each slice, None if it failed, and what is wrong with any."""
    binning.require_scale(slices.axes[slices.offline], "offline")
    fits: list[SmoothValues | None] = []
    notes = []
    for place, fit in zip(slices.slice_names(), fit_slices(slices, options, False), strict=True):
        fits.append(fit._smooth_values() if isinstance(fit, Fit) and fit.valid else None)
        messages = fit._messages() if isinstance(fit, Fit) else [fit]
        notes += [f"{name}{f' at {place}' if place else ''}: {text}" for text in messages[:1]]
    return fits, notes


class Comparison(Exportable, Evaluable, Pictured):
    """The ratio of two efficiencies, and a test of whether they agree.

    The two samples are taken as independent. If they share events, the errors of the ratio are
    too large and so is the p-value.
    """

    ratio: AnyHist
    """The first over the second: 1 where both vanish, NaN where only the second does or either is
    not valid. With a model it is the ratio of the fits at the bin centres."""
    chi2: float
    """With both covariances, over the bins that are valid in both, summed over any slices."""
    ndof: int
    p_value: float
    """NaN if no bin tells anything, or if the slices share events, as those of a scan do."""

    _quantity = "scale_factor"

    def __init__(
        self,
        first: Slices,
        second: Slices,
        names: tuple[str, str],
        options: FitOptions | None = None,
    ) -> None:
        first, second = _same_labels(_overlap(first, second), _overlap(second, first))
        require_same_bins(first.axes, second.axes, "this efficiency", "the other")
        if isinstance(second, CountedSlices):
            second = replace(second, offline=first.offline)
        elif isinstance(first, CountedSlices):
            first = replace(first, offline=second.offline)
        if first.offline != second.offline:
            raise ValueError("the offline axes are in different places; reorder with .project()")
        self._pair, self._names = (first, second), names
        axes = first.axes
        if isinstance(first, CountedSlices) and isinstance(second, CountedSlices):
            first, second = first.on_bin_numbers(), second.on_bin_numbers()
        pairs = [
            (a, b) if isinstance(a, Curve) and isinstance(b, Curve) else None
            for a, b in zip(first.curves(), second.curves(), strict=True)
        ]
        if not any((a.valid & b.valid).any() for a, b in filter(None, pairs)):
            raise ValueError("no bin is valid in both efficiencies; check their .valid masks")
        tests = [comparison.chi_square(*pair) for pair in pairs if pair]
        ratios = [np.array(comparison.ratio(*pair)) if pair else None for pair in pairs]
        values, variances = first.place(ratios, (2,))
        bounds = [comparison.interval(*pair) if pair else None for pair in pairs]
        self._interval = first.place(bounds, (2,))
        self._binned = np.array([values, *self._interval])
        self._fits: tuple[list[SmoothValues | None], ...] = ()
        self._notes: list[str] = []
        if options:
            self._fit(options)
            values, self._interval = self._at_centres()
            variances = (np.diff(self._interval, axis=0)[0] / 2) ** 2
        self.ratio = binning.build(axes, values, variances, flow=np.nan)
        self.chi2, self.ndof = sum(t[0] for t in tests), sum(t[1] for t in tests)
        testable = self.ndof > 0 and first.shared is None and second.shared is None
        self.p_value = float(special.chdtrc(self.ndof, self.chi2)) if testable else np.nan

    def _fit(self, options: FitOptions) -> None:
        self._fits, notes = zip(
            *(_fit_slices(s, options, n) for s, n in zip(self._pair, self._names, strict=True)),
            strict=True,
        )
        self._notes = [*notes[0], *notes[1]]
        if not any(self._smooth_ratios()):
            raise ValueError(
                f"no slice has both fits ({some(self._notes)}); try another model, or none"
            )
        if self._notes:
            _warn(
                f"{len(self._notes)} of the fits failed or are doubtful, and the scale factor is "
                f"NaN where one failed. The first is {self._notes[0]}",
                FitWarning,
            )

    def _smooth_ratios(self) -> list[SmoothValues | None]:
        return [fitted_ratio(a, b) if a and b else None for a, b in zip(*self._fits, strict=True)]

    def _at_centres(self) -> tuple[Array, Array]:
        """The ratio of the fits at the bin centres, and its bounds."""
        rows = [
            np.array([ratio[name](curve.centres) for name in ("nominal", "down", "up")])
            if ratio and isinstance(curve, Curve)
            else None
            for ratio, curve in zip(self._smooth_ratios(), self._pair[0].curves(), strict=True)
        ]
        placed = self._pair[0].place(rows, (3,))
        return placed[0], placed[1:]

    def _bounds(self) -> Array:
        """The statistical 68% bounds of ``ratio``, in an array of shape ``(2, ...)``."""
        return self._interval.copy()

    def _lookup(self) -> Lookup:
        first, second = self._pair
        if self._fits:
            return SmoothLookup(first, self._smooth_ratios())
        nominal, above, below = self.ratio.values(), first.values()[0], second.values()[0]
        tables = {"nominal": nominal, "down": self._interval[0], "up": self._interval[1]}

        def ratio(a: Array, b: Array) -> Array:
            return np.asarray(np.divide(a, b, out=np.array(nominal), where=b > 0))

        tables |= {f"first_{n}": ratio(a, below) for n, a in systematic_tables(first).items()}
        tables |= {f"second_{n}": ratio(above, b) for n, b in systematic_tables(second).items()}
        return BinnedLookup(first, tables)

    def _shown(self, rows: Array) -> Array:
        """Ratios and their bounds, without the bins in which both efficiencies vanish."""
        first, second = (slices.values()[0] for slices in self._pair)
        return np.where((first <= 0) & (second <= 0), np.nan, rows)

    def plot(
        self,
        ax: "Where" = None,
        *,
        label: Sequence[str] | None = None,
        color: "Sequence[ColorType] | None" = None,
    ) -> "ComparisonArtists | MapArtists":
        """Draw both curves over a ratio panel, and return the artists. ``ax`` is as for a fit.

        ``label`` and ``color`` have one item for each curve. With a further axis the plot is a
        map of the scale factors.
        """
        from ..plot import comparison as plots

        names = plots.read_names(label) or self._names
        if self._pair[0].further:
            rows = self._shown(np.array([self.ratio.values(), *self._interval]))
            return plots.draw_ratio_map(ax, self._pair[0], rows, names)
        test, smooth = (self.chi2, self.ndof, self.p_value), self._fits and self._smooth_ratios()[0]
        rows = self._shown(self._binned)
        return plots.draw_comparison(ax, self._pair, rows, names, test, smooth or None, color)

    def _sketch(self, ax: "Axes") -> None:
        from ..plot import series, thumbnails

        if len((first := self._pair[0]).further) < 2:
            self.plot(ax)
        else:
            rows = self._shown(self._binned)
            family = dict(enumerate(series.points_by_slice(first, rows[0], rows[1:])))
            thumbnails.sketch_slices(ax, first, family, "Ratio")

    def _export_rows(self) -> Rows:
        first, second = self._pair
        below = second.values()[0]
        if self._fits:  # the ratio's denominator is then the fitted curve
            fitted = [
                fit["nominal"](curve.centres) if fit and isinstance(curve, Curve) else None
                for fit, curve in zip(self._fits[1], second.curves(), strict=True)
            ]
            below = second.place(fitted)
        return comparison_rows(first, second, self.ratio, self._bounds(), below)

    def _table(self) -> Table:
        figures = f"chi2 / ndof = {self.chi2:.1f} / {self.ndof}, p = {self.p_value:.2g}"
        return Table("{} over {}: ".format(*self._names) + figures, (), [], self._notes)
