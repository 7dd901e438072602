"""The fits of all slices along the further axes."""

import itertools
from functools import cached_property
from typing import TYPE_CHECKING, Any, SupportsIndex

import numpy as np

from .. import _arguments, binning
from .._text import Estimate, Table, some, to_digits_of, with_error
from .._typing import AnyHist, Array
from ..compare.drift import MANY_SLICES, Scores
from ..compare.fitted_drift import landmark_scores
from ..evaluate.inputs import inputs_of
from ..evaluate.lookup import Lookup, SmoothLookup, variations_of
from ..evaluate.menu import highest_threshold
from ..evaluate.rows import Coordinate, Quantity, Rows
from ..fitting.choice import FitOptions
from ..fitting.model import SMOOTH
from ..messages import Message, Text, join
from ..slices.base import Slices
from ..warnings import FitWarning, _warn
from .fit import SHOWN_POINTS
from .result import EventResult
from .slice_fits import FittedValues, SliceFits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..plot.frame import Where
    from ..plot.maps import MapArtists
    from ..plot.series import Artists

SHOWN_SLICES = 30  # a table of more slices would not fit a screen
PLOT_KINDS = ("points", "map", "distribution", "curves")


class Trend(EventResult):
    """A turn-on followed over runs, time or thresholds, from ``Efficiency.track``."""

    failed: dict[Any, str]
    """The reason for each slice without a result, by its label (or bin centre); by a tuple of
    labels if there are several axes."""
    doubtful: dict[Any, str]
    """The same for each slice whose result needs a look: the model describes it badly, as with
    stray hits at the foot, or a parameter is not constrained."""
    model: str
    """The name of the model that all slices were fitted with."""

    def __init__(
        self, slices: Slices, options: FitOptions, progress: bool | None, executor: Any
    ) -> None:
        self._slices = slices
        self._span = options.span
        self._axes = [slices.axes[i] for i in slices.further]
        self._titles = [binning.axis_title(slices.axes, i) for i in slices.further]
        self._title = " and ".join(self._titles)
        self._fits = SliceFits(slices, options, progress, executor)
        self._model = self._fits.model
        self.model = self._model.name

        self.failed = {}
        self.doubtful = {}
        problems = self._fits.problems
        for number, label in zip(problems, self._labels(list(problems)), strict=True):
            listing = self.doubtful if number in self._fits else self.failed
            listing[label] = problems[number]

        self._notes = []
        if self.failed:
            where = Text("(see .failed)", "(--json and --report list them)")
            self._notes.append(self._note(self.failed, "have no result and are NaN " + where))
        if self.doubtful:
            where = Text("(see .doubtful)", "(--json lists them)")
            self._notes.append(self._note(self.doubtful, "have a doubtful fit " + where))
        if self._notes:
            _warn(join(self._notes, ". "), FitWarning)

    @cached_property
    def _places(self) -> list[tuple[Any, ...]]:
        return self._slices.slice_labels()

    def _labels(self, numbers: list[int]) -> list[Any]:
        """The labels of some slices, as in ``failed``."""
        places = [self._places[number] for number in numbers]
        return [labels[0] if len(labels) == 1 else labels for labels in places]

    def _note(self, reasons: dict[Any, str], verdict: str) -> str:
        count = f"{len(reasons)} of {self._fits.count} slices along {self._title} "
        labels = some([repr(label) for label in reasons])
        return join([count, verdict, f": {labels}. The first: ", next(iter(reasons.values()))])

    @property
    def _has_systematics(self) -> bool:
        return self._fits.has_systematics

    @property
    def _is_large(self) -> bool:
        """Whether there are too many slices to show each."""
        return self._fits.count > MANY_SLICES

    # Figures of each slice

    def _on_axes(self, figures: Array) -> AnyHist:
        values, errors = figures.reshape(2, *self._slices.further_shape)
        return binning.build(self._axes, values, errors**2)

    def _points(self, level: float, absolute: bool = False, total: bool = False) -> Array:
        """The offline values at which the slices reach a level, and then their errors."""
        level = _arguments.share(level)
        if total:
            self._slices.require_known_systematics()
        return self._fits.point(level, absolute, total).reshape(2, *self._slices.further_shape)

    def point(self, level: float, *, absolute: bool = False, total: bool = False) -> AnyHist:
        """Where each slice reaches a level.

        Parameters
        ----------
        level, absolute, total
            As for ``Fit.point``.

        Returns
        -------
        hist.Hist
            The offline values with their variances, on the tracked axes; NaN for a slice that has
            no fit or never reaches the level.
        """
        return self._on_axes(self._points(level, absolute, total))

    def parameter(self, name: str) -> AnyHist:
        """One parameter of each slice's fit.

        Parameters
        ----------
        name
            The parameter, such as "sigma".

        Returns
        -------
        hist.Hist
            Its values with their variances, on the tracked axes.
        """
        self._model.require(name)
        return self._on_axes(self._fits.parameter(name))

    def threshold_for(
        self, offline: float, *, level: float = 0.95, total: bool = False
    ) -> Estimate:
        """On a scan: the highest threshold whose turn-on reaches a level at an offline value.

        It rests on the tracked model, so track with "best": an error function misses any tail.

        Parameters
        ----------
        offline
            The offline cut of the analysis.
        level, total
            As for ``point``.

        Returns
        -------
        Estimate
            The threshold, interpolated between the scanned ones, and its error. Those share their
            events, so their errors do not average out. With other further axes it holds arrays,
            with NaN where the scan does not reach.

        Examples
        --------
        >>> import hist_trigger as ht
        >>> scan = ht.scan(ht.toys.paper("gaussian").expected(1_000_000), [100, 120, 140])
        >>> round(scan.track("threshold").threshold_for(27, level=0.5).value)
        135
        """
        offline = _arguments.number(offline, "offline")
        slices = self._slices
        if slices.shared is None or slices.axes[slices.shared].size < 2:
            cause = "threshold_for needs a scan of at least two thresholds"
            raise ValueError(Message(cause, "use ht.scan(h, thresholds).track('threshold')"))
        scanned = inputs_of(slices.axes, slices.offline, slices.shared)[slices.shared]
        thresholds = np.array(scanned.thresholds, float)
        along = slices.further.index(slices.shared)
        values, errors = np.moveaxis(self._points(level, total=total), 1 + along, -1)
        found = np.empty((2, *values.shape[:-1]))
        for place in np.ndindex(values.shape[:-1]):
            found[:, *place] = highest_threshold(thresholds, values[place], errors[place], offline)
        if np.isnan(found[0]).all():
            reached = values[np.isfinite(values)]
            span = f"from {reached.min():.4g} to {reached.max():.4g}" if len(reached) else "nowhere"
            cause = f"the scanned thresholds reach {level:g} {span}, and not at offline {offline:g}"
            raise ValueError(Message(cause, "scan thresholds that lie around the one you seek"))
        return Estimate(*found) if found.ndim > 1 else Estimate(*found.tolist())

    # Drift

    @cached_property
    def _scores(self) -> Scores | None:
        if self._slices.shared is not None:
            return None
        scores = self._slices.unscaled.drift_scores(self._span)
        if scores is None and self._fits:
            fits = {number: fit._fitted for number, fit in self._fits.items()}
            curves = {number: fit._curve for number, fit in self._fits.items()}
            scores = landmark_scores(fits, curves)
        return scores and scores.in_order(self._slices.ranks)

    @property
    def p_value(self) -> float:
        """The p-value of no drift: that all slices, along however many axes, have one turn-on.

        Counted slices and those measured with ``spectrum=`` are tested on their events, so neither
        the model nor any systematic error enters. So are their multiples. Other curves are tested
        on the 25% and 75% points of their fits, and on any measured plateau. The p-value is NaN for
        fewer than two slices, and for a scan, whose slices share events.
        """
        return self._scores.p_value if self._scores else np.nan

    @property
    def _scatters(self) -> bool:
        return self._is_large and self._scores is not None and self._scores.scatters

    @cached_property
    def _change_numbers(self) -> list[int]:
        """The changes between steady stretches, of which slices that scatter have none."""
        return self._scores.changes() if self._scores and not self._scatters else []

    @property
    def changes(self) -> tuple[Any, ...]:
        """The label of each slice that differs from the one before it, as in ``failed``.

        Whole numbers, and labels that differ only in a number, are taken in ascending order.
        One odd slice gives two labels: its own and that of the next. Slices without a curve are
        passed over. A steady trend has a change by chance in under one case of a hundred.
        """
        if self._scores and self._scatters:
            return tuple(self._labels(self._scores.changes()))
        return tuple(self._labels(self._change_numbers))

    # Values for events, and exports

    def _lookup(self) -> Lookup:
        slices = self._slices
        inputs = inputs_of(slices.axes, slices.offline, slices.shared)
        return SmoothLookup(inputs, slices.offline, FittedValues(self._fits), variations_of(slices))

    @property
    def _has_total(self) -> bool:
        return self._slices.systematics_known

    def _point_quantity(self, level: float) -> Quantity:
        values, errors = self._points(level)
        shifts = {}
        if self._has_systematics:
            _, total_errors = self._points(level, total=True)
            shifts["all"] = np.sqrt(np.maximum(total_errors**2 - errors**2, 0))
        bounds = np.array([values - errors, values + errors])
        return Quantity(f"point{100 * level:g}", values, errors, bounds, shifts)

    def _export_rows(self) -> Rows:
        shared = self._slices.shared
        scanned = None if shared is None else self._slices.further.index(shared)
        coordinates = [Coordinate.of(named) for named in inputs_of(self._axes, None, scanned)]
        quantities = [self._point_quantity(level) for level in SHOWN_POINTS]
        axis_names = {coordinate.name for coordinate in coordinates}
        columns = {
            f"fit_{name}" if name in axis_names else name: column  # pile-up is often called mu
            for name, column in self._fit_columns().items()
        }
        return Rows(coordinates, quantities, columns)

    def _fit_columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {}
        for name in self._model.names:
            columns[name], columns[f"{name}_error"] = self._fits.parameter(name)
        has_problem = np.zeros(self._fits.count, bool)
        has_problem[list(self._fits.problems)] = True
        status = np.select([~self._fits.valid, has_problem], ["failed", "doubtful"], "ok")
        return columns | self._fits.goodness() | {"status": status}

    def to_pandas(self) -> Any:
        """The trend as a table, with statistical and systematic errors apart.

        Returns
        -------
        pandas.DataFrame
            One row for each slice: its 50%, 95% and 99% points, each parameter with its error, the
            fit's ``chi2``, ``ndof`` and ``p_value``, and a ``status`` of "ok", "doubtful" or
            "failed". A column that is named like an axis gets "fit_" in front.
        """
        return super().to_pandas()

    # Pictures and tables

    def _plot_kind(self, kind: str | None) -> str:
        if kind is not None and kind not in PLOT_KINDS:
            raise ValueError(Message(f"kind={kind!r} is unknown", f"use one of {PLOT_KINDS}"))
        if kind is not None:
            return kind
        if not self._is_large:
            return "points"
        if len(self._axes) == 2 or (len(self._axes) == 1 and not self._scatters):
            return "map"
        return "distribution"

    def plot(
        self, ax: "Where" = None, *, level: float = 0.5, kind: str | None = None, **style: Any
    ) -> "Artists | MapArtists":
        """Draw a point of each slice.

        Parameters
        ----------
        ax
            The axes, or what an earlier plot returned; by default the current axes.
        level
            The share of the plateau whose point is drawn.
        kind
            "points" draws markers over the last axis, with a series for each bin of any others,
            and a cross for a slice that failed. "map" colours each slice of two axes; for one
            axis it shows how densely the points lie along it. "distribution" is their histogram.
            By default over 1,000 slices get a map, or a distribution if they differ one by one
            along a single axis. Measured plateaus that differ get a panel below the "points".
            "curves" draws the turn-on of each slice with its fit, as suits a few regions.
        **style
            Goes to ``mplhep.histplot``, or for a map to ``pcolormesh``.

        Returns
        -------
        list or tuple
            mplhep's artists of each series, or those of the map.
        """
        from ..plot import trend_summaries
        from ..plot.trends import draw_trend

        kind = self._plot_kind(kind)
        if kind == "curves":
            return self._plot_curves(ax, style)
        slices = self._slices.in_natural_order()
        ranks = self._slices.ranks
        values, errors = self._points(level)
        total_errors = self._points(level, total=True)[1] if self._has_systematics else errors
        figures = np.reshape([values, errors, total_errors], (3, -1))
        estimates = figures[:, np.argsort(ranks)].reshape(3, *slices.further_shape)
        if kind == "distribution":
            return trend_summaries.draw_distribution(ax, slices, estimates[0], level, style)
        has_changes = kind == "points" or len(self._axes) == 1
        changes = ranks[self._change_numbers].tolist() if has_changes else []
        if kind == "map":
            return trend_summaries.draw_map(ax, slices, estimates[0], level, style, changes)
        plateaus = self._fits.plateau()[:, np.argsort(ranks)]
        return draw_trend(ax, slices, estimates, level, self.p_value, style, changes, plateaus)

    def _plot_curves(self, ax: "Where", style: dict[str, Any]) -> "Artists":
        from ..plot.efficiency import draw_curves
        from ..plot.series import read_style

        fits = FittedValues(self._fits)
        return draw_curves(ax, self._slices, [], [], read_style(style), fits)

    def _sketch(self, ax: "Axes") -> None:
        self.plot(ax)

    def _heading(self) -> str:
        title = f"{self.model} fits along {self._title}: {len(self._fits)} of {self._fits.count}"
        if self.doubtful:
            title += f" ({len(self.doubtful)} doubtful)"
        if np.isfinite(self.p_value):
            title += f", p(no drift) = {self.p_value:.2g}"
        if self._scatters:
            title += "; the slices differ one by one"
        elif self.changes:
            title += f"; it changes at {some([repr(label) for label in self.changes])}"
        return title

    def _summary(self) -> Table:
        """How each figure is distributed over the slices that have a result."""
        figures = {name: self._fits.parameter(name) for name in self._model.names}
        figures["50% point"] = self._fits.point(0.5)
        header = ["", "median", "16% to 84%", "least", "most", "typical error"]
        rows = []
        for name, (values, errors) in figures.items():
            known = np.isfinite(values)
            if not known.any():
                continue
            error = float(np.median(errors[known]))
            quantiles = np.quantile(values[known], [0, 0.16, 0.5, 0.84, 1])
            least, low, median, high, most = (to_digits_of(value, error) for value in quantiles)
            rows.append([name, median, f"{low} to {high}", least, most, to_digits_of(error, error)])
        return Table(self._heading(), header, rows, self._notes)

    def _bin_name(self, position: int, index: SupportsIndex) -> str:
        """A bin's label or threshold, or else its range."""
        axis = self._slices.axes[position]
        if axis.traits.discrete or position == self._slices.shared:
            return str(binning.bin_labels(axis)[index])
        return binning.bin_name(axis, int(index))

    def _table(self) -> Table:
        if self._is_large:
            return self._summary()
        names = self._model.names
        with_midpoint = self._has_systematics or self.model == SMOOTH
        header = [*self._titles, *names]
        if with_midpoint:
            header.append("50% point")
        rows = []
        for number, fit in itertools.islice(self._fits.items(), SHOWN_SLICES):
            bins = np.unravel_index(number, self._slices.further_shape)
            row = [self._bin_name(*pair) for pair in zip(self._slices.further, bins, strict=True)]
            row += [with_error(*fit._parameter(name)) for name in names]
            if with_midpoint:
                row.append(fit._point_text(0.5))
            rows.append(row)
        if len(self._fits) > len(rows):
            rows.append(["..."] * len(header))
        return Table(self._heading(), header, rows, self._notes)
