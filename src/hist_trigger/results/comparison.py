"""The comparison of two efficiencies."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .. import binning
from .._text import Table, Tabulated
from .._typing import AnyHist
from ..curves import comparison
from ..curves.curve import Curve
from ..slices.base import Slices
from ..slices.counted import CountedSlices
from ..slices.matching import require_same_bins

if TYPE_CHECKING:
    from ..plot.curves import ComparisonArtists, Panels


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


class Comparison(Tabulated):
    """The ratio of two efficiencies, and a test of whether they agree.

    The two samples are taken as independent. If they share events, the errors of the ratio are
    too large and so is the p-value.
    """

    ratio: AnyHist
    """The first over the second; NaN where either is not valid or the second is zero."""
    chi2: float
    """With both covariances, over the bins that are valid in both, summed over any slices."""
    ndof: int
    p_value: float
    """NaN if no bin tells anything, or if the slices share events, as those of a scan do."""

    def __init__(self, first: Slices, second: Slices, names: tuple[str, str]) -> None:
        first, second = _same_labels(_overlap(first, second), _overlap(second, first))
        require_same_bins(first.axes, second.axes, "this efficiency", "the other")
        if isinstance(second, CountedSlices):
            second = CountedSlices(second.passed, second.total, first.offline)
        elif isinstance(first, CountedSlices):
            first = CountedSlices(first.passed, first.total, second.offline)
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
        self.ratio = binning.build(axes, values, variances, flow=np.nan)
        self.chi2, self.ndof = sum(t[0] for t in tests), sum(t[1] for t in tests)
        testable = self.ndof > 0 and first.shared is None and second.shared is None
        self.p_value = float(special.chdtrc(self.ndof, self.chi2)) if testable else np.nan

    def plot(self, ax: "Panels" = None) -> "ComparisonArtists":
        """Draw both curves over a ratio panel, and return the artists. ``ax`` is as for a fit."""
        from ..plot import curves

        first, second = (slices.curve("plot()") for slices in self._pair)
        summary = f"$\\chi^2$/ndof = {self.chi2:.1f}/{self.ndof}, p = {self.p_value:.2g}"
        ratio, label = comparison.ratio(first, second), self._pair[0].label
        return curves.draw_comparison(ax, (first, second), self._names, label, ratio, summary)

    def _table(self) -> Table:
        figures = f"chi2 / ndof = {self.chi2:.1f} / {self.ndof}, p = {self.p_value:.2g}"
        return Table("{} over {}: ".format(*self._names) + figures, (), [])
