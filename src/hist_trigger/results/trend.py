"""The fits of all slices along the further axes."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arguments, binning
from .._text import Table, some, with_error
from .._typing import AnyHist
from ..fitting.choice import FitOptions
from ..fitting.drift import no_drift_p_value
from ..fitting.model import SMOOTH
from ..slices.base import Slices, axis_title
from ..slices.lookup import Lookup, SmoothLookup
from ..warnings import FitWarning, _warn
from .evaluation import Evaluable
from .export import Exportable, Rows, trend_rows
from .fit import SHOWN_POINTS, Fit
from .pictured import Pictured
from .slice_fits import fit_slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..plot.frame import Where
    from ..plot.series import Artists


class Trend(Exportable, Evaluable, Pictured):
    """A turn-on followed over runs, time or thresholds."""

    failed: dict[Any, str]
    """The reason for each slice without a result, by its label (or bin centre); by a tuple of
    labels if there are several axes."""
    model: str
    """The name of the model that all slices were fitted with."""

    def __init__(
        self, slices: Slices, options: FitOptions, progress: bool | None, executor: Any
    ) -> None:
        self._slices, self._axes = slices, [slices.axes[i] for i in slices.further]
        self._titles = [axis_title(slices.axes, i) for i in slices.further]
        self._title = " and ".join(self._titles)
        self._places = slices.slice_labels()
        labels = [place if len(place) > 1 else place[0] for place in self._places]
        self._fits: dict[int, Fit] = {}
        self.failed, model = {}, options.model
        for i, fit in enumerate(fit_slices(slices, options, progress, executor)):
            if isinstance(fit, str):
                self.failed[labels[i]] = fit
                continue
            model = replace(fit._cost.model, limits=dict.fromkeys(fit._shown))
            if fit.valid:
                self._fits[i] = fit
            else:
                self.failed[labels[i]] = fit._messages()[0]
        self._model, self.model = model, model.name
        doubts = {labels[i]: fit._messages()[0] for i, fit in self._fits.items() if fit._messages()}
        self._notes = [
            f"{len(reasons)} of {len(labels)} slices along {self._title} {verdict}: "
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

    def _lookup(self) -> Lookup:
        fits = [self._fits.get(i) for i in range(len(self._places))]
        return SmoothLookup(self._slices, [fit._smooth_values() if fit else None for fit in fits])

    def _collect(self, estimate: Callable[[Fit], tuple[float, float]]) -> AnyHist:
        rows = np.full((len(self._places), 2), np.nan)
        for i, fit in self._fits.items():
            rows[i] = estimate(fit)
        values, errors = rows.T.reshape(2, *(axis.size for axis in self._axes))
        return binning.build(self._axes, values, errors**2, flow=np.nan)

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
        self._model.require(name)
        return self._collect(lambda fit: (fit.values[name], fit.errors[name]))

    @cached_property
    def p_value(self) -> float:
        """The p-value of no drift in position or width, or in a counted plateau below 1.

        It tests all slices against one turn-on, along however many axes. NaN for fewer than two
        fits, and for a scan, whose slices share events.
        """
        fits = [fit._fitted for fit in self._fits.values()]
        curves = [fit._curve for fit in self._fits.values()]
        return no_drift_p_value(fits, curves) if self._slices.shared is None else np.nan

    def plot(self, ax: "Where" = None, *, level: float = 0.5, **style: Any) -> "Artists":
        """Draw ``point(level)`` over the last axis, and return mplhep's artists.

        Each bin of any other axes gets a series of its own. A cross marks a slice that failed.
        """
        from ..plot.trends import draw_trend

        points = self.point(level)
        totals = self.point(level, total=True) if self._has_systematics else points
        variances = np.array([points.variances(), totals.variances()], float)
        estimates = np.array([points.values(), *np.sqrt(variances)])
        return draw_trend(ax, self._slices, estimates, level, self.p_value, style)

    def _sketch(self, ax: "Axes") -> None:
        self.plot(ax)

    def _export_rows(self) -> Rows:
        totals = (False, True)[: 1 + self._has_systematics]
        points = {p: [self.point(p, total=total) for total in totals] for p in SHOWN_POINTS}
        return trend_rows(self._axes, points)

    def _table(self) -> Table:
        title = f"{self._model.name} fits along {self._title}: "
        title += f"{len(self._fits)} of {len(self._places)}"
        if np.isfinite(self.p_value):
            title += f", p(no drift) = {self.p_value:.2g}"
        names, points = self._model.names, [0.5] * (self._has_systematics or self.model == SMOOTH)
        rows = [
            [
                *map(str, self._places[i]),
                *(with_error(fit.values[n], fit.errors[n]) for n in names),
                *(dict(row[:2] for row in fit._point_rows()).get("50% point", "") for _ in points),
            ]
            for i, fit in list(self._fits.items())[:30]
        ]
        if len(self._fits) > len(rows):
            rows.append(["..."] * len(rows[0]))
        return Table(
            title, (*self._titles, *names, *["50% point"] * len(points)), rows, self._notes
        )
