"""The comparison of two efficiencies."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .. import binning
from .._text import Table, some
from .._typing import AnyHist, Array
from ..curves.comparison import chi_square, ratio, ratio_interval
from ..curves.lookup import (
    STATISTICAL,
    BinnedLookup,
    Lookup,
    SmoothLookup,
    SmoothValues,
    fitted_ratio,
    inputs_of,
    systematic_tables,
)
from ..estimators.drift import scores_of_pair
from ..fitting.choice import FitOptions
from ..messages import Message, Text, join, python_only
from ..storage.exports import Coordinate, Quantity, Rows
from ..warnings import FitWarning, _warn
from .fit import Fit, fit_slices
from .result import EventResult
from .slices import Slices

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
    edges = np.asarray(slices.axes[position].edges)
    other_edges = np.asarray(other.axes[position].edges)
    slack = binning.edge_tolerance(slices.axes[position])
    inside = (edges >= other_edges.min() - slack) & (edges <= other_edges.max() + slack)
    (numbers,) = inside.nonzero()
    if not 1 < len(numbers) < len(edges):
        return slices
    return slices.select({position: slice(int(numbers[0]), int(numbers[-1]))}) or slices


def _with_labels(slices: Slices, position: int, labels: Sequence[Any]) -> Slices:
    present = list(slices.axes[position])
    with warnings.catch_warnings(action="ignore"):  # hist calls list indices experimental
        return slices.select({position: [present.index(label) for label in labels]}) or slices


def _on_common_bins(first: Slices, second: Slices) -> tuple[Slices, Slices]:
    """Both on the range and the categories that they share, in the order of the first."""
    whole_first = first
    first = _overlap(first, second)
    second = _overlap(second, whole_first)
    for position, (axis, other) in enumerate(zip(first.axes, second.axes, strict=False)):
        if not binning.is_category(axis) or list(axis) == list(other):
            continue
        common = [label for label in axis if label in list(other)]
        if common:
            first = _with_labels(first, position, common)
            second = _with_labels(second, position, common)
    binning.require_same_bins(first.axes, second.axes, "this efficiency", "the other")
    second = second.with_offline(first.offline)
    first = first.with_offline(second.offline)
    if first.offline != second.offline:
        remedy = python_only("reorder with .project()")
        raise ValueError(Message("the offline axes are in different places", remedy))
    return first, second


def _test_of_events(first: Slices, second: Slices, number: int) -> tuple[float, int] | None:
    """The drift test of one slice of each, if both are triggered events behind the same cut."""
    if not (first.triggered and second.triggered):
        return None
    of_first = first.triggered.counts_on_real_spectrum(number)
    of_second = second.triggered.counts_on_real_spectrum(number)
    if not (of_first and of_second):
        return None
    kept = first.triggered.options.get("online_efficiency")
    if kept == "function" or kept != second.triggered.options.get("online_efficiency"):
        return None
    scores = scores_of_pair(of_first, of_second, first.triggered.shown_edges)
    return scores.chi_square if scores else None


class Comparison(EventResult):
    """The ratio of two efficiencies and a test of whether they agree, from ``Efficiency.compare``.

    The two samples are taken as independent. If they share events, the errors of the ratio are
    too large and so is the p-value.
    """

    ratio: AnyHist
    """The first over the second: 1 where both vanish, NaN where only the second does or either is
    not valid. With a model it is the ratio of the fits at the bin centres."""
    chi2: float
    """Summed over any slices. If both were measured with ``spectrum=`` behind the same cut, it is
    that of the drift test on their events. Otherwise it compares the bins valid in both."""
    ndof: int
    """The degrees of freedom of ``chi2``."""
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
        self._first, self._second = _on_common_bins(first, second)
        self._names = names
        self._notes: list[str] = []
        self._first_fits: list[Fit | None] = []  # empty without a model
        self._second_fits: list[Fit | None] = []

        values, variances, self._bounds = self._compare_bins()
        self._binned = np.array([values, *self._bounds])
        if options:
            self._fit(options)
            values, self._bounds = self._fitted_at_centres()
            variances = ((self._bounds[1] - self._bounds[0]) / 2) ** 2
        self.ratio = binning.build(self._first.axes, values, variances, flow=np.nan)

    def _compare_bins(self) -> tuple[Array, Array, Array]:
        """Set the test's figures, and give the ratios with their variances and 68% bounds."""
        first = self._first.with_every_bin()
        second = self._second.with_every_bin()
        if first is self._first or second is self._second:  # only one of them has every bin
            first = self._first
            second = self._second
        pairs = [
            (a, b) if a and b else None
            for a, b in zip(first.curves(), second.curves(), strict=True)
        ]
        measured = [pair for pair in pairs if pair]
        if not any((a.valid & b.valid).any() for a, b in measured):
            remedy = Text("check their .valid masks", "check that their ranges overlap")
            raise ValueError(Message("no bin is valid in both efficiencies", remedy))

        of_events = [_test_of_events(first, second, n) for n, pair in enumerate(pairs) if pair]
        self._on_events = all(of_events)
        tests = [test or chi_square(*pair) for test, pair in zip(of_events, measured, strict=True)]
        self.chi2 = sum(chi2 for chi2, _ in tests)
        self.ndof = sum(ndof for _, ndof in tests)
        testable = self.ndof > 0 and first.shared is None and second.shared is None
        self.p_value = float(special.chdtrc(self.ndof, self.chi2)) if testable else np.nan

        values, variances = first.place([pair and np.array(ratio(*pair)) for pair in pairs], (2,))
        bounds = first.place([pair and ratio_interval(*pair) for pair in pairs], (2,))
        return values, variances, bounds

    # With a model

    def _fit_one_side(self, slices: Slices, name: str, options: FitOptions) -> list[Fit | None]:
        binning.require_scale(slices.axes[slices.offline], "offline")
        results = fit_slices(slices, options, progress=False)
        for place, result in zip(slices.slice_names(), results, strict=True):
            if result.problem:
                where = f"{name} at {place}" if place else name
                self._notes.append(f"{where}: " + result.problem)
        return [result.valid_fit for result in results]

    def _fit(self, options: FitOptions) -> None:
        self._first_fits = self._fit_one_side(self._first, self._names[0], options)
        self._second_fits = self._fit_one_side(self._second, self._names[1], options)
        if not any(self._fitted_ratios()):
            cause = f"no slice has both fits ({some(self._notes)})"
            raise ValueError(Message(cause, "try another model, or none"))
        if self._notes:
            summary = (
                f"{len(self._notes)} of the fits failed or are doubtful, and the scale factor is "
                "NaN where one failed. The first is "
            )
            _warn(join([summary, self._notes[0]]), FitWarning)

    def _fitted_ratios(self) -> list[SmoothValues | None]:
        return [
            fitted_ratio(a._smooth_values(), b._smooth_values()) if a and b else None
            for a, b in zip(self._first_fits, self._second_fits, strict=True)
        ]

    def _fitted_at_centres(self) -> tuple[Array, Array]:
        """The ratio of the fits at the bin centres, and its bounds."""
        rows = [
            np.array([smooth[name](curve.centres) for name in STATISTICAL])
            if smooth and curve
            else None
            for smooth, curve in zip(self._fitted_ratios(), self._first.curves(), strict=True)
        ]
        placed = self._first.place(rows, (len(STATISTICAL),))
        return placed[0], placed[1:]

    # Values for events, and exports

    def _lookup(self) -> Lookup:
        first = self._first
        if self._first_fits:
            inputs = inputs_of(first.axes, first.offline)
            return SmoothLookup(inputs, first.offline, self._fitted_ratios())
        nominal = self.ratio.values()

        def divided(above: Array, below: Array) -> Array:
            return np.asarray(np.divide(above, below, out=np.array(nominal), where=below > 0))

        tables = {"nominal": nominal, "down": self._bounds[0], "up": self._bounds[1]}
        first_values = first.values()
        second_values = self._second.values()
        for name, moved in systematic_tables(first).items():
            tables[f"first_{name}"] = divided(moved, second_values)
        for name, moved in systematic_tables(self._second).items():
            tables[f"second_{name}"] = divided(first_values, moved)
        return BinnedLookup(first, tables)

    def _denominator(self) -> Array:
        """The second efficiency, or its fit, in each bin; NaN where it vanishes."""
        values = self._second.values()
        if self._second_fits:
            fitted = [fit(fit._curve.centres) if fit else None for fit in self._second_fits]
            values = self._second.place(fitted)
        return np.where(values > 0, values, np.nan)

    def _export_rows(self) -> Rows:
        """A shift of the first efficiency raises the ratio, and one of the second lowers it."""
        values = np.array(self.ratio.values(), float)
        errors = np.sqrt(np.array(self.ratio.variances(), float))
        denominator = self._denominator()
        shifts = {}
        for source, shift in self._first.shifts().items():
            shifts[f"first_{source}"] = shift / denominator
        for source, shift in self._second.shifts().items():
            shifts[f"second_{source}"] = -values * shift / denominator
        inputs = inputs_of(self._first.axes, self._first.offline)
        quantity = Quantity("ratio", values, errors, self._bounds, shifts)
        return Rows([Coordinate.of(named) for named in inputs], [quantity])

    # Pictures and tables

    def _shown(self, rows: Array) -> Array:
        """Ratios and their bounds, without the bins in which both efficiencies vanish."""
        vanish = (self._first.values() <= 0) & (self._second.values() <= 0)
        return np.where(vanish, np.nan, rows)

    def plot(
        self,
        ax: "Where" = None,
        *,
        label: Sequence[str] | None = None,
        color: "Sequence[ColorType] | None" = None,
    ) -> "ComparisonArtists | MapArtists":
        """Draw both curves over a ratio panel; with a further axis, a map of the scale factors.

        Parameters
        ----------
        ax
            As for ``Fit.plot``.
        label, color
            One item for each curve.

        Returns
        -------
        tuple
            The artists of the ``first``, of the ``second`` and of the ``ratio``, or of the map.
        """
        from ..plot import comparison as plots

        names = plots.read_names(label) or self._names
        if self._first.further:
            rows = self._shown(np.array([self.ratio.values(), *self._bounds]))
            return plots.draw_ratio_map(ax, self._first, rows, names)
        both = (self._first, self._second)
        test = (self.chi2, self.ndof, self.p_value)
        smooth = self._fitted_ratios()[0] if self._first_fits else None
        return plots.draw_comparison(
            ax, both, self._shown(self._binned), names, test, smooth, color
        )

    def _sketch(self, ax: "Axes") -> None:
        from ..plot import series, thumbnails

        if len(self._first.further) < 2:
            self.plot(ax)
            return
        rows = self._shown(self._binned)
        family = dict(enumerate(series.points_by_slice(self._first, rows[0], rows[1:])))
        thumbnails.sketch_slices(ax, self._first, family, "Ratio")

    def _table(self) -> Table:
        figures = f"chi2 / ndof = {self.chi2:.1f} / {self.ndof}, p = {self.p_value:.2g}"
        return Table(f"{self._names[0]} over {self._names[1]}: {figures}", (), [], self._notes)
