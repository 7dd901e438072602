"""The comparison of two efficiencies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .. import binning
from .._text import Table, some
from .._typing import AnyHist, Array
from ..combination.derived import on_all_axes
from ..compare.agreement import difference_of, joint_chi_square
from ..compare.drift import scores_of_pair
from ..curves.replica import Draws, Seed
from ..evaluate.inputs import Input, inputs_of
from ..evaluate.lookup import STATISTICAL, Lookup
from ..evaluate.rows import Coordinate, Quantity, Rows
from ..evaluate.scale_factors import BinnedFactors, Fits, FittedFactors
from ..fitting.choice import FitOptions
from ..messages import Message, Text, join, option, python_only
from ..slices.base import Slices
from ..slices.of_counts import CountedSlices
from ..slices.of_curves import CurveSlices
from ..warnings import FitWarning, _warn
from .fit import Fit, fit_slices
from .result import EventResult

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


def _on_common_bins(first: Slices, second: Slices) -> tuple[Slices, Slices]:
    """Both on the range and the categories that they share, in the order of the first."""
    if len(first.axes) != len(second.axes):
        first, second = on_all_axes(first, second)
    whole_first = first
    first = _overlap(first, second)
    second = _overlap(second, whole_first)
    for position, (axis, other) in enumerate(zip(first.axes, second.axes, strict=False)):
        if not binning.is_category(axis) or list(axis) == list(other):
            continue
        common = [label for label in axis if label in list(other)]
        if common:
            first = first.in_order(position, [list(axis).index(label) for label in common])
            second = second.in_order(position, [list(other).index(label) for label in common])
    binning.require_same_bins(first.axes, second.axes, "this efficiency", "the other")
    second = second.with_offline(first.offline)
    first = first.with_offline(second.offline)
    if first.offline != second.offline:
        remedy = python_only("reorder with .project()")
        raise ValueError(Message("the offline axes are in different places", remedy))
    return first, second


def _warn_of_rebin(first: Slices, second: Slices) -> None:
    """Warn if counts meet a curve whose merged bins hold another mean than counting gives."""
    for curves, counts in ((first, second), (second, first)):
        if isinstance(curves, CurveSlices) and isinstance(counts, CountedSlices):
            curves.warn_of_rebin("keep the fine bins, and compare with " + option("model"))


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
    if kept == "auto":  # a soft edge has no one threshold, so both are cut where the first opens
        axis_starts = [counts.x_edges[0] for counts, _ in (of_first, of_second)]
        threshold = max(min(of_first[1], of_second[1]), *axis_starts)
        of_first = of_first[0], threshold
        of_second = of_second[0], threshold
    scores = scores_of_pair(of_first, of_second, first.triggered.shown_edges)
    return scores.chi_square if scores else None


class Comparison(EventResult):
    """The ratio of two efficiencies and a test of whether they agree, from ``Efficiency.compare``.

    The two samples are taken as independent. If they share events, the errors of the ratio are
    too large and so is the p-value.
    """

    ratio: AnyHist
    """The first over the second: 1 where both vanish; NaN where only the second does, where its
    weights cancel, or where either is not valid. With a model it is the ratio of the fits at the
    bin centres."""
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
        replica_of: "Comparison | None" = None,
    ) -> None:
        self._first, self._second = _on_common_bins(first, second)
        self._names = names
        self._options = options
        self._replica_of = replica_of
        self._notes: list[str] = []
        self._first_fits: list[Fit | None] = []  # empty without a model
        self._second_fits: list[Fit | None] = []

        if not (options or replica_of):
            _warn_of_rebin(self._first, self._second)
        self._test()
        factors = self._binned_factors()
        self._binned = np.array([factors.table(name) for name in STATISTICAL])
        self._bounds = self._binned[1:]
        values = self._binned[0]
        variances = factors.variances()
        if options:
            self._fit(options)
            values, self._bounds = self._fitted_at_centres()
            variances = ((self._bounds[1] - self._bounds[0]) / 2) ** 2
        self.ratio = binning.build(self._first.axes, values, variances)

    def __getitem__(self, index: Any) -> Any:
        """The comparison of both efficiencies after this index, with a test and fits of its own.

        As for an ``Efficiency``, an index that leaves no offline axis gives that of ``ratio``.
        """
        plain = self.ratio[index]  # hist checks the index, and words the error
        first = self._first.select(index)
        second = self._second.select(index)
        if first is None or second is None:
            return plain
        replica_of = None if self._replica_of is None else self._replica_of[index]
        return Comparison(first, second, self._names, self._options, replica_of)

    __iter__ = None  # or Python would iterate by trying one index after another

    def replica(self, seed: Seed, *, total: bool = False) -> "Comparison":
        """A copy whose scale factors are drawn from their errors, with their correlations.

        Repeat an analysis with a hundred replicas, and take the spread of its results as their
        error. Both efficiencies are drawn independently, and any model is fitted again. The copy
        has a factor wherever this comparison has one.

        Parameters
        ----------
        seed, total
            As for ``Efficiency.replica``.

        Returns
        -------
        Comparison
            Its test means nothing, as each efficiency now scatters twice.
        """
        first = self._first.replica(Draws(seed, self._first.values()), total)
        # Another seed keeps sources of the same name apart, as they are among the variations.
        other_seed = int(np.random.default_rng(seed).integers(2**63))
        second = self._second.replica(Draws(other_seed, self._second.values()), total)
        return Comparison(first, second, self._names, self._options, self._measured)

    @property
    def _measured(self) -> "Comparison":
        return self if self._replica_of is None else self._replica_of

    def _binned_factors(self) -> BinnedFactors:
        measured = (self._measured._first, self._measured._second)
        return BinnedFactors(self._first, self._second, measured)

    def _test(self) -> None:
        """Set the test's figures."""
        first = self._first
        second = self._second
        if first.scaling and second.scaling and first.scaling.factors == second.scaling.factors:
            first = first.unscaled
            second = second.unscaled
        if first.with_every_bin() is not first and second.with_every_bin() is not second:
            first = first.with_every_bin()
            second = second.with_every_bin()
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
        tests = [test for test in of_events if test]
        by_bins = [pair for test, pair in zip(of_events, measured, strict=True) if not test]
        differences = [difference_of(a, b) for a, b in by_bins]
        self.chi2 = sum(chi2 for chi2, _ in tests) + joint_chi_square(by_bins, differences)
        self.ndof = sum(ndof for _, ndof in tests) + sum(len(each.pulls) for each in differences)
        testable = self.ndof > 0 and first.shared is None and second.shared is None
        self.p_value = float(special.chdtrc(self.ndof, self.chi2)) if testable else np.nan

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
        if not any(self._fitted_factors().curves):
            cause = f"no slice has both fits ({some(self._notes)})"
            raise ValueError(Message(cause, "try another model, or none"))
        if self._notes and self._replica_of is None:
            summary = (
                f"{len(self._notes)} of the fits failed or are doubtful, and the scale factor is "
                "NaN where one failed. The first is "
            )
            _warn(join([summary, self._notes[0]]), FitWarning)

    def _smooth_values(self) -> list[Fits]:
        sides = (self._first_fits, self._second_fits)
        return [[fit._smooth_values() if fit else None for fit in fits] for fits in sides]

    def _fitted_factors(self) -> FittedFactors:
        first, second = self._smooth_values()
        measured = self._replica_of._smooth_values() if self._replica_of else (first, second)
        return FittedFactors(first, second, measured)

    def _fitted_at_centres(self) -> tuple[Array, Array]:
        """The ratio of the fits at the bin centres, and its bounds."""
        rows = [
            np.array([smooth[name](curve.centres) for name in STATISTICAL])
            if smooth and curve
            else None
            for smooth, curve in zip(
                self._fitted_factors().curves, self._first.curves(), strict=True
            )
        ]
        placed = self._first.place(rows, (len(STATISTICAL),))
        return placed[0], placed[1:]

    # Values for events, and exports

    @property
    def _inputs(self) -> list[Input]:
        scanned = self._second.shared if self._first.shared is None else self._first.shared
        return inputs_of(self._first.axes, self._first.offline, scanned)

    def _lookup(self) -> Lookup:
        if self._first_fits:
            return self._fitted_factors().lookup(self._inputs, self._first.offline)
        return self._binned_factors().lookup(self._inputs)

    @property
    def _has_total(self) -> bool:
        return self._first.systematics_known and self._second.systematics_known

    @property
    def _ends_early(self) -> bool:
        return not self._first_fits and (self._first.ends_early or self._second.ends_early)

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
        quantity = Quantity("ratio", values, errors, self._bounds, shifts)
        return Rows([Coordinate.of(named) for named in self._inputs], [quantity])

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
        kind: str = "factors",
    ) -> "ComparisonArtists | MapArtists":
        """Draw both curves and any fits over a ratio panel; with a further axis, a map.

        Parameters
        ----------
        ax
            As for ``Fit.plot``.
        label, color
            One item for each curve.
        kind
            With a further axis, "errors" maps the statistical errors in place of the "factors".
            Those have their errors in the cells too, where there is room.

        Returns
        -------
        tuple
            The artists of the ``first``, of the ``second`` and of the ``ratio``, or of the map.
        """
        from ..plot import comparison as plots

        names = plots.read_names(label) or self._names
        if kind not in ("factors", "errors"):
            raise ValueError(Message(f"kind={kind!r} is unknown", "use 'factors' or 'errors'"))
        if self._first.further or kind == "errors":
            rows = self._shown(np.array([self.ratio.values(), *self._bounds]))
            return plots.draw_ratio_map(ax, self._first, rows, names, kind == "errors")
        both = (self._first, self._second)
        test = (self.chi2, self.ndof, self.p_value)
        fits: Fits = [None] * 3
        if self._first_fits:
            fits = [side[0] for side in (*self._smooth_values(), self._fitted_factors().curves)]
        return plots.draw_comparison(ax, both, self._shown(self._binned), names, test, fits, color)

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
