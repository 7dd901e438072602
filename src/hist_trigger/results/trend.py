"""The fits of all slices along one axis."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arguments, binning
from .._progress import progress_bar
from .._text import Table, Tabulated, some, with_error
from .._typing import AnyHist, Array, Axis
from ..curves.curve import Curve
from ..fitting.drift import no_drift_p_value
from ..fitting.fit import FitOptions, fit_curve
from ..slices.base import Slices, axis_title
from ..warnings import FitWarning, NotApplicableError, _warn
from .fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..plot.curves import Artists


def _fit(options: FitOptions, curve: Curve | str, axis: Axis, among: int) -> Fit | str:
    """A valid fit, or the reason why there is none."""
    if isinstance(curve, str):
        return curve
    try:
        fit = Fit(fit_curve(curve, options, among), curve, axis)
    except NotApplicableError as error:
        return str(error)
    return fit if fit.valid else fit._messages()[0]


class Trend(Tabulated):
    """A turn-on followed over runs, time or thresholds."""

    failed: dict[Any, str]
    """The reason for each slice without a result, by its label (or bin centre)."""

    def __init__(self, slices: Slices, options: FitOptions, progress: bool | None) -> None:
        if len(slices.further) != 1:
            others = ", ".join(axis_title(slices.axes, i) for i in slices.further)
            raise ValueError(
                f"track follows one axis, and this efficiency has the further axes {others}; "
                "pick one bin of each of the others first"
            )
        self._axis, self._label = slices.axes[slices.further[0]], slices.label
        self._title = axis_title(slices.axes, slices.further[0])
        self._model, self._independent = options.model, slices.shared is None
        curves = slices.curves()
        self._fits: dict[int, Fit] = {}
        self.failed = {}
        labels = binning.bin_labels(self._axis)
        with progress_bar(len(curves), "fits", progress) as advance:
            for i, curve in enumerate(curves):
                result = _fit(options, curve, slices.axes[slices.offline], len(curves))
                if isinstance(result, Fit):
                    self._fits[i] = result
                else:
                    self.failed[labels[i]] = result
                advance(1)
        doubts = {labels[i]: fit._messages()[0] for i, fit in self._fits.items() if fit._messages()}
        self._notes = [
            f"{len(reasons)} of {len(curves)} slices along {self._title} {verdict}: "
            f"{some([repr(label) for label in reasons])}. The first: {next(iter(reasons.values()))}"
            for reasons, verdict in (
                (self.failed, "have no result and are NaN (see .failed)"),
                (doubts, "have a doubtful fit"),
            )
            if reasons
        ]
        if self._notes:
            _warn(". ".join(self._notes), FitWarning)

    @property
    def _has_systematics(self) -> bool:
        return any(fit._curve.has_systematics for fit in self._fits.values())

    def _collect(self, estimate: Callable[[Fit], tuple[float, float]]) -> AnyHist:
        rows = np.full((self._axis.size, 2), np.nan)
        for i, fit in self._fits.items():
            rows[i] = estimate(fit)
        return binning.build([self._axis], rows[:, 0], rows[:, 1] ** 2, flow=np.nan)

    def point(self, level: float, *, absolute: bool = False, total: bool = False) -> AnyHist:
        """Where each slice reaches ``level``, as in ``Fit.point``; NaN if it never does."""
        level = _arguments.share(level)
        for fit in self._fits.values() if total else ():
            fit._curve.shifts()  # refuses a curve that has none

        def estimate(fit: Fit) -> tuple[float, float]:
            try:
                return fit.point(level, absolute=absolute, total=total)
            except ValueError:
                return np.nan, np.nan

        return self._collect(estimate)

    def parameter(self, name: str) -> AnyHist:
        """One parameter of each slice's fit."""
        if name not in self._model.names:
            raise ValueError(
                f"{self._model.name} has no parameter {name!r}; choose one of "
                + ", ".join(self._model.names)
            )
        return self._collect(lambda fit: (fit.values[name], fit.errors[name]))

    @cached_property
    def p_value(self) -> float:
        """The p-value of no drift in position or width, or in a counted plateau below 1.

        NaN for fewer than two fits, and for a scan, whose slices share events.
        """
        fits = [fit._fitted for fit in self._fits.values()]
        return no_drift_p_value(fits) if self._independent else np.nan

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.5, **style: Any) -> "Artists":
        """Draw ``point(level)`` over the axis, and return mplhep's artists."""
        from ..plot import curves

        points, axis = self.point(level), self._axis
        totals = self.point(level, total=True) if self._has_systematics else points
        variances = np.array([points.variances(), totals.variances()], float)
        estimates = np.array([points.values(), *np.sqrt(variances)])
        places: Array | list[object] = list(axis)
        if not binning.is_category(axis):
            bins = binning.finite_bins(axis)
            places = binning.finite_edges(axis) - 0.5 * axis.traits.discrete
            estimates = estimates[:, bins]
        labels = binning.axis_label(axis, self._title), f"{self._label} at {100 * level:g}%"
        return curves.draw_trend(ax, places, estimates, labels, self.p_value, **style)

    def _table(self) -> Table:
        title = f"{self._model.name} fits along {self._title}: "
        title += f"{len(self._fits)} of {self._axis.size}"
        if np.isfinite(self.p_value):
            title += f", p(no drift) = {self.p_value:.2g}"
        labels = binning.bin_labels(self._axis)
        names, points = self._model.names, [0.5] * self._has_systematics
        rows = [
            [
                str(labels[i]),
                *(with_error(fit.values[n], fit.errors[n]) for n in names),
                *map(fit._point_text, points),
            ]
            for i, fit in list(self._fits.items())[:30]
        ]
        if len(self._fits) > len(rows):
            rows.append(["..."] * len(rows[0]))
        return Table(title, (self._title, *names, *["50% point"] * len(points)), rows, self._notes)
