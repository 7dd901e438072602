"""The fits of all slices along the further axes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arguments, binning
from .._text import Table, some, with_error
from .._typing import AnyHist, Array
from ..curves.lookup import Lookup, SmoothLookup, inputs_of
from ..estimators.drift import Scores
from ..fitting.choice import FitOptions
from ..fitting.drift import landmark_scores
from ..fitting.model import SMOOTH
from ..messages import Text, join
from ..storage.exports import Coordinate, Quantity, Rows
from ..warnings import FitWarning, _warn
from .fit import SHOWN_POINTS, Fit, fit_slices
from .result import EventResult
from .slices import Slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..plot.frame import Where
    from ..plot.series import Artists

SHOWN_SLICES = 30  # a table of more would not fit a screen


def _errors(h: AnyHist) -> Array:
    return np.asarray(np.sqrt(np.asarray(h.variances(), float)))


class Trend(EventResult):
    """A turn-on followed over runs, time or thresholds, from ``Efficiency.track``."""

    failed: dict[Any, str]
    """The reason for each slice without a result, by its label (or bin centre); by a tuple of
    labels if there are several axes."""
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
        self._places = slices.slice_labels()

        self._fits: dict[int, Fit] = {}  # the valid ones, by the number of their slice
        self._model = options.model
        self.failed = {}
        doubtful = {}
        for number, (fit, problem) in enumerate(fit_slices(slices, options, progress, executor)):
            label = self._label(number)
            if fit:  # the model may have been chosen, or made from the data
                self._model = replace(fit._cost.model, limits=dict.fromkeys(fit._shown))
            if not (fit and fit.valid):
                self.failed[label] = problem
                continue
            self._fits[number] = fit
            if problem:
                doubtful[label] = problem
        self.model = self._model.name

        self._notes = []
        if self.failed:
            where = Text("(see .failed)", "(--json and --report list them)")
            self._notes.append(self._note(self.failed, "have no result and are NaN " + where))
        if doubtful:
            self._notes.append(self._note(doubtful, "have a doubtful fit"))
        if self._notes:
            _warn(join(self._notes, ". "), FitWarning)

    def _label(self, number: int) -> Any:
        place = self._places[number]
        return place if len(place) > 1 else place[0]

    def _note(self, reasons: dict[Any, str], verdict: str) -> str:
        count = f"{len(reasons)} of {len(self._places)} slices along {self._title} "
        labels = some([repr(label) for label in reasons])
        return join([count, verdict, f": {labels}. The first: ", next(iter(reasons.values()))])

    @property
    def _has_systematics(self) -> bool:
        return any(fit._curve.has_systematics for fit in self._fits.values())

    # Figures of each slice

    def _collect(self, estimate: Callable[[Fit], tuple[float, float]]) -> AnyHist:
        values = np.full(len(self._places), np.nan)
        errors = np.full(len(self._places), np.nan)
        for number, fit in self._fits.items():
            values[number], errors[number] = estimate(fit)
        shape = self._slices.further_shape
        variances = errors.reshape(shape) ** 2
        return binning.build(self._axes, values.reshape(shape), variances, flow=np.nan)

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
        level = _arguments.share(level)
        if total:
            self._slices.require_known_systematics()

        def estimate(fit: Fit) -> tuple[float, float]:
            try:
                return fit.point(level, absolute=absolute, total=total)
            except ValueError:
                return np.nan, np.nan

        return self._collect(estimate)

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
        return self._collect(lambda fit: (fit.values[name], fit.errors[name]))

    # Drift

    @cached_property
    def _scores(self) -> Scores | None:
        if self._slices.shared is not None:
            return None
        scores = self._slices.drift_scores(self._span)
        if scores is None and self._fits:
            fits = {number: fit._fitted for number, fit in self._fits.items()}
            return landmark_scores(fits, {number: fit._curve for number, fit in self._fits.items()})
        return scores

    @property
    def p_value(self) -> float:
        """The p-value of no drift: that all slices, along however many axes, have one turn-on.

        Counted slices and those measured with ``spectrum=`` are tested on their events, so neither
        the model nor any systematic error enters. Pollmann's curves are tested on the 25% and 75%
        points of their fits. It is NaN for fewer than two slices, and for a scan, whose slices
        share events.
        """
        return self._scores.p_value if self._scores else np.nan

    @cached_property
    def _change_numbers(self) -> list[int]:
        return self._scores.changes() if self._scores else []

    @property
    def changes(self) -> tuple[Any, ...]:
        """The label of each slice that differs from the one before it, as in ``failed``.

        One odd slice gives two labels: its own and that of the next. Slices without a curve are
        passed over. A steady trend has a change by chance in under one case of a hundred.
        """
        return tuple(self._label(number) for number in self._change_numbers)

    # Values for events, and exports

    def _lookup(self) -> Lookup:
        fits = [self._fits.get(number) for number in range(len(self._places))]
        inputs = inputs_of(self._slices.axes, self._slices.offline)
        curves = [fit._smooth_values() if fit else None for fit in fits]
        return SmoothLookup(inputs, self._slices.offline, curves)

    def _point_quantity(self, level: float) -> Quantity:
        points = self.point(level)
        values = np.asarray(points.values(), float)
        errors = _errors(points)
        shifts = {}
        if self._has_systematics:
            total_errors = _errors(self.point(level, total=True))
            shifts["all"] = np.sqrt(np.maximum(total_errors**2 - errors**2, 0))
        bounds = np.array([values - errors, values + errors])
        return Quantity(f"point{100 * level:g}", values, errors, bounds, shifts)

    def _export_rows(self) -> Rows:
        coordinates = [Coordinate.of(named) for named in inputs_of(self._axes, None)]
        return Rows(coordinates, [self._point_quantity(level) for level in SHOWN_POINTS])

    # Pictures and tables

    def plot(self, ax: "Where" = None, *, level: float = 0.5, **style: Any) -> "Artists":
        """Draw a point of each slice over the last axis.

        Each bin of any other axes gets a series of its own. A cross marks a slice that failed.

        Parameters
        ----------
        ax
            The axes, or what an earlier plot returned; by default the current axes.
        level
            The share of the plateau whose point is drawn.
        **style
            Goes to ``mplhep.histplot``.

        Returns
        -------
        list
            mplhep's artists of each series.
        """
        from ..plot.trends import draw_trend

        points = self.point(level)
        with_totals = self.point(level, total=True) if self._has_systematics else points
        estimates = np.array([points.values(), _errors(points), _errors(with_totals)])
        changes = self._change_numbers
        return draw_trend(ax, self._slices, estimates, level, self.p_value, style, changes)

    def _sketch(self, ax: "Axes") -> None:
        self.plot(ax)

    def _table(self) -> Table:
        title = f"{self.model} fits along {self._title}: {len(self._fits)} of {len(self._places)}"
        if np.isfinite(self.p_value):
            title += f", p(no drift) = {self.p_value:.2g}"
        if self.changes:
            title += f"; it changes at {some([repr(label) for label in self.changes])}"
        names = self._model.names
        with_midpoint = self._has_systematics or self.model == SMOOTH
        header = [*self._titles, *names]
        if with_midpoint:
            header.append("50% point")
        rows = []
        for number, fit in list(self._fits.items())[:SHOWN_SLICES]:
            row = [str(label) for label in self._places[number]]
            row += [with_error(fit.values[name], fit.errors[name]) for name in names]
            if with_midpoint:
                row.append(fit._point_text(0.5))
            rows.append(row)
        if len(self._fits) > len(rows):
            rows.append(["..."] * len(header))
        return Table(title, header, rows, self._notes)
