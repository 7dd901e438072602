"""The Efficiency histogram."""

import os
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import hist
import numpy as np

from .. import _arguments, binning
from .._typing import AnyHist, Array, Function, Mask
from ..fitting import crossing
from ..fitting.request import Request
from ..methods.curve import Curve, MeasuredCurve
from ..methods.plateau import Plateau
from .comparison import Comparison
from .diagnostics import Diagnostics
from .fit import Fit
from .guarded import KEY, Guarded
from .measured import Measured
from .text import Estimate, Table, with_error
from .trend import Trend


class Efficiency(Guarded, family=hist):
    """A trigger efficiency: a ``hist.Hist`` with Weight storage that knows its covariance.

    Slices, picks along further axes, rebins of the offline axis (which average), copies and
    pickles stay an Efficiency. Arithmetic gives a plain Hist. Filling it, or summing a
    calibration-free one over an axis, is an error.
    """

    @property
    def valid(self) -> Mask:
        """The mask of the measured bins."""
        mask: Mask = np.isfinite(self.values())
        return mask

    def covariance(self) -> Array:
        """The bin-to-bin covariance of a one-dimensional efficiency; NaN where not ``valid``."""
        matrix = self._state.curve("covariance()").covariance()
        axis = self.axes[0]
        bins = np.arange(axis.size)[binning.finite_bins(axis)]
        result = np.full((axis.size, axis.size), np.nan)
        result[np.ix_(bins, bins)] = matrix
        return result

    def interval(self, level: float = 0.6827, *, method: str | None = None) -> Array:
        """Lower and upper bounds of each bin, in an array of shape ``(2, ...)``.

        A counted efficiency takes ``method``: "clopper-pearson" (the default), "wilson" or
        "jeffreys". A calibration-free one has Gaussian bounds, or Poisson bounds in bins of
        fewer than 100 events.
        """
        return self._state.interval(_arguments.share(level), method)

    @property
    def plateau(self) -> Plateau:
        """``low``, ``high``, ``height`` and ``error``; arrays if there are further axes."""
        state = self._state
        rows = [(np.nan,) * 4 if isinstance(c, str) else astuple(c.plateau) for c in state.curves()]
        if not state.further:
            return Plateau(*rows[0])
        return Plateau(*np.array(rows).T.reshape(4, *state.further_shape))

    def _measured(self, what: str) -> Measured:
        if not isinstance(self._state, Measured):
            raise AttributeError(f"a counted efficiency has no {what}; use trigger_efficiency")
        return self._state

    @property
    def normalized(self) -> AnyHist:
        """The paper's I_x(x, y): each used online column sums to one, flow included."""
        return self._measured("normalized histogram").normalized()

    @property
    def projection(self) -> AnyHist:
        """The paper's I_x(y), before the division by the plateau, in all bins."""
        return self._measured("projection").projection()

    def __getattr__(self, name: str) -> Any:
        # boost-histogram's __getattr__ would hide the message of a property's AttributeError.
        return object.__getattribute__(self, name) if name != "metadata" else None

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks of the method's conditions."""
        return Diagnostics(self._state.checks())

    def _turn_on(self, what: str) -> Curve:
        curve = self._state.curve(what)
        binning.check_scale(self.axes[0], "offline")
        return curve

    def point(self, level: float) -> Estimate:
        """Where the curve reaches ``level`` of its plateau, from the nearby bins and no model."""
        return Estimate(*crossing.point(self._turn_on("point()"), _arguments.share(level)))

    def cost(
        self,
        model: str | Function,
        *,
        range: tuple[float, float] | None = None,
        start: Mapping[str, float] | None = None,
    ) -> Any:
        """An iminuit cost with ``errordef`` 1, for your own ``Minuit`` or a sum of costs.

        Its parameters are the model's, without ``plateau`` if the efficiency is calibration-free.
        ``start`` is needed only for a function that gives no finite value without it.
        """
        from ..fitting.cost import EfficiencyCost

        curve = self._turn_on("cost()")
        problem = Request.check(model, range, start, None).problem(curve)
        return EfficiencyCost(problem, curve, self._state.label)

    def fit(
        self,
        model: str | Function,
        *,
        range: tuple[float, float] | None = None,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
    ) -> Fit:
        """Fit a model, averaged over each bin.

        Parameters
        ----------
        model
            "erf", "emg", "logistic", "crystal_ball", or a vectorised function ``f(y, ...)``.
        range
            Fit the bins whose centres lie in this offline range. By default a calibration-free
            fit runs from the foot of the band to the end of the plateau.
        start, fixed
            Values by parameter name. Start values come from the data unless given.

        Warns
        -----
        FitWarning
            If the fit fails (``valid`` is then False), leaves a parameter unconstrained or
            describes the data badly.
        """
        request = Request.check(model, range, start, fixed)
        curve = self._turn_on("fit()")
        return Fit(request.fit(curve), curve, self._state.label)._warn()

    def compare(self, other: "Efficiency") -> Comparison:
        """The ratio ``self / other`` and a chi-square, taking the samples as independent."""
        if not isinstance(other, Efficiency):
            raise TypeError(
                f"compare needs an Efficiency, not {type(other).__name__}; "
                "make one with count_efficiency(passed, total)"
            )
        names = [eff.label or eff.name or eff._kind() for eff in (self, other)]
        if names[0] == names[1]:
            names = [f"{names[0]} (first)", f"{names[1]} (second)"]
        return Comparison(self._state, other._state, (str(names[0]), str(names[1])))

    def track(
        self,
        axis: str | int,
        model: str | Function = "erf",
        *,
        range: tuple[float, float] | None = None,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        progress: bool | None = None,
    ) -> Trend:
        """Fit every slice along ``axis``. The options are those of ``fit``.

        Slices that cannot be fitted are NaN and listed in ``failed``, with one FitWarning.
        """
        position = binning.find_axis(self.axes, axis, "axis")
        request = Request.check(model, range, start, fixed)
        return Trend(self._state.along(position), request, progress)

    def plot(self, ax: Any = None, **style: Any) -> Any:  # type: ignore[override]
        """Draw the valid bins with 68% intervals, and return mplhep's artists.

        ``style`` goes to ``mplhep.histplot``. A further axis gives one curve for each bin.
        """
        from ..plot import curves

        state = self._state
        if len(state.further) != 1:
            return curves.draw_points(ax, state.curve("plot()"), state.label, **style)
        axis = state.axes[state.further[0]]
        names = [f"{b:g}" if isinstance(b, float) else str(b) for b in binning.bin_labels(axis)]
        drawn = [
            (c, n) for c, n in zip(state.curves(), names, strict=True) if not isinstance(c, str)
        ]
        title = binning.axis_label(axis, "")
        return curves.draw_family(
            ax, [c for c, _ in drawn], [n for _, n in drawn], title, state.label, **style
        )

    def plot_steps(self) -> Any:
        """Draw the method's four steps in a new figure, and return it with their artists."""
        from ..plot import steps

        curve, state = self._state.curve("plot_steps()"), self._state
        if not (isinstance(curve, MeasuredCurve) and isinstance(state, Measured)):
            raise TypeError("a counted efficiency has no steps to draw; use plot()")
        online = binning.axis_label(state.online_axis, "Online value")
        return steps.draw_steps(curve, (online, state.label))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole efficiency to a ROOT file, atomically. ``ht.load`` reads it back."""
        from . import archive

        attributes = {k: v for k, v in vars(self).items() if k not in (KEY, "_variance_known")}
        archive.save(path, self._state, attributes)

    def _kind(self) -> str:
        return "Calibration-free" if isinstance(self._state, Measured) else "Counted"

    def _table(self) -> Table:
        title = f"{self._kind()} efficiency: {self.valid.sum()} of {self.valid.size} bins valid"
        rows = [(str(i), repr(axis)) for i, axis in enumerate(self.axes)]
        if self.ndim == 1 and self.valid.any():
            low, high, height, error = astuple(self.plateau)
            rows.append(("plateau", f"{low:.6g} to {high:.6g}, height {with_error(height, error)}"))
        notes = [message for message, _ in self.diagnostics._problems()]
        return Table(title, ("axis", ""), rows, notes)

    def __repr__(self) -> str:
        return self._table().text()

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return self._table().html()
