"""The Efficiency histogram."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import hist
import numpy as np

from .. import _arguments, binning
from .._text import Estimate, Table, Tabulated, with_error
from .._typing import AnyHist, Array, AxisKey, Function, HistLike, Mask, PathLike, Span
from ..curves.calibration_free import CalibrationFreeCurve
from ..curves.covariance import refuse_large
from ..curves.curve import Curve, Plateau
from ..fitting.choice import ByName, FitOptions, fit_one
from ..fitting.model import BEST
from ..fitting.point import point
from ..numerics import ONE_SIGMA
from ..slices.calibration_free import CalibrationFreeSlices
from ..slices.lookup import Lookup, efficiency_lookup
from .comparison import Comparison
from .corrected import Corrected
from .diagnostics import Diagnostics
from .evaluation import Evaluable
from .export import Exportable, Rows, efficiency_rows
from .fit import Fit, iminuit_cost
from .guarded import KEY, Guarded
from .pictured import Pictured
from .trend import Trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..fitting.iminuit_cost import EfficiencyCost
    from ..plot.frame import Where
    from ..plot.maps import MapArtists
    from ..plot.series import Artists
    from ..plot.steps import StepArtists


class Efficiency(Exportable, Evaluable, Pictured, Guarded, family=hist):
    """A trigger efficiency: a ``hist.Hist`` with Weight storage that knows its covariance.

    Slices, picks along further axes, rebins of the offline axis (which average), copies and
    pickles stay an Efficiency. Arithmetic gives a plain Hist. Filling it, or summing a
    calibration-free one over an axis, is an error.
    """

    @property
    def valid(self) -> Mask:
        """The mask of the measured bins."""
        return np.isfinite(self.values())

    @property
    def systematics(self) -> dict[str, Array]:
        """The signed shift of each bin for one standard deviation of each source of error.

        A source is fully correlated across the bins, and independent of the others. A counted
        efficiency has none. The paper's curve for a flat spectrum refuses: use ``spectrum="auto"``.
        """
        return self._slices.shifts()

    def covariance(self, *, total: bool = False) -> Array:
        """The bin-to-bin covariance of a one-dimensional efficiency; NaN where not ``valid``.

        It is statistical, unless ``total`` adds the ``systematics``.
        """
        curve, axis = self._slices.curve("covariance()"), self.axes[0]
        refuse_large(len(curve.values), "a covariance")
        bins = np.arange(axis.size)[binning.finite_bins(axis)][curve.valid]
        result = np.full((axis.size, axis.size), np.nan)
        result[np.ix_(bins, bins)] = curve.covariance()[np.ix_(curve.valid, curve.valid)]
        return sum((np.outer(s, s) for s in (self.systematics.values() if total else ())), result)

    def interval(
        self, level: float = ONE_SIGMA, *, method: str | None = None, total: bool = False
    ) -> Array:
        """Lower and upper bounds of each bin, in an array of shape ``(2, ...)``.

        A counted efficiency takes ``method``: "clopper-pearson" (the default), "wilson" or
        "jeffreys". A calibration-free one has Gaussian bounds, or Poisson bounds in bins of
        fewer than 100 events. They are statistical, unless ``total`` adds the ``systematics``.
        """
        return self._slices.interval(_arguments.share(level), method, total)

    @property
    def plateau(self) -> Plateau[Any]:
        """``low``, ``high``, ``height`` and ``error``; arrays if there are further axes.

        A counted plateau that is not reached or not flat gives a PlateauWarning.
        """
        Diagnostics(self._slices.plateau_checks())._warn()
        return self._plateau()

    def _plateau(self) -> Plateau[Any]:
        slices, curves = self._slices, self._slices.curves()
        rows = [astuple(c.plateau) if isinstance(c, Curve) else (np.nan,) * 4 for c in curves]
        if not slices.further:
            return Plateau(*rows[0])
        return Plateau(*np.array(rows).T.reshape(4, *slices.further_shape))

    def _calibration_free(self, what: str) -> CalibrationFreeSlices:
        if not isinstance(self._slices, CalibrationFreeSlices):
            raise AttributeError(f"a counted efficiency has no {what}; use trigger_efficiency")
        return self._slices

    @property
    def normalized(self) -> AnyHist:
        """The paper's I_x(x, y): each used online column sums to one, flow included."""
        return self._calibration_free("normalized histogram").normalized()

    @property
    def projection(self) -> AnyHist:
        """The paper's I_x(y), before the division by the plateau, in all bins."""
        return self._calibration_free("projection").projection()

    def __getattr__(self, name: str) -> Any:
        # boost-histogram's __getattr__ would hide the message of a property's AttributeError.
        return object.__getattribute__(self, name) if name != "metadata" else None

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks of the method's conditions."""
        return Diagnostics(self._slices.checks() + self._slices.plateau_checks(only_turn_ons=True))

    def _turn_on(self, what: str) -> Curve:
        curve = self._slices.curve(what)
        binning.require_scale(self.axes[0], "offline")
        return curve

    def point(self, level: float, *, total: bool = False) -> Estimate:
        """Where the curve reaches ``level`` of its plateau, from the nearby bins and no model.

        The error is statistical, unless ``total`` adds the ``systematics``. The plateau is
        checked as in ``plateau``.
        """
        curve, level = self._turn_on("point()"), _arguments.share(level)
        Diagnostics(self._slices.plateau_checks())._warn()
        return Estimate(*point(curve, level, total))

    def cost(
        self,
        model: str | Function,
        *,
        range: Span | None = None,
        start: ByName = None,
        floor: bool = False,
    ) -> "EfficiencyCost":
        """An iminuit cost with ``errordef`` 1, for your own ``Minuit`` or a sum of costs.

        Its parameters are the model's, without ``plateau`` if the efficiency is calibration-free.
        ``start`` is needed only for a function that gives no finite value without it.
        """
        curve, options = self._turn_on("cost()"), FitOptions.read(model, range, start, None, floor)
        cost = fit_one(curve, options).cost if options.model.is_named(BEST) else options.cost(curve)
        return iminuit_cost(cost, curve, self.axes[0])

    def fit(
        self,
        model: str | Function = BEST,
        *,
        range: Span | None = None,
        start: ByName = None,
        fixed: ByName = None,
        floor: bool = False,
    ) -> Fit:
        """Fit a model, averaged over the events of each bin.

        Parameters
        ----------
        model
            "erf", "emg", "logistic", "crystal_ball", or a vectorised function ``f(y, ...)``.
            "smooth" is a rising curve from no formula. "best" takes a formula if one describes
            the data, and the smooth curve if not; its band and points allow for that choice.
        range
            Fit the bins whose centres lie in this offline range. By default a calibration-free
            fit runs from the foot of the band to the end of the plateau.
        start, fixed
            Values by parameter name. Start values come from the data unless given.
        floor
            Free a parameter ``floor``, the efficiency far below the threshold.

        Warns
        -----
        FitWarning
            If the fit fails (``valid`` is then False), leaves a parameter unconstrained or
            describes the data badly.
        """
        options = FitOptions.read(model, range, start, fixed, floor)
        curve = self._turn_on("fit()")
        slices = self._slices
        cut = slices.each[0].threshold if isinstance(slices, CalibrationFreeSlices) else None
        return Fit(fit_one(curve, options), curve, self.axes[0], cut)._warn()

    def _lookup(self) -> Lookup:
        return efficiency_lookup(self._slices)

    def compare(self, other: "Efficiency", *, model: str | Function | None = None) -> Comparison:
        """The ratio ``self / other`` and a chi-square, taking the samples as independent.

        With a ``model``, as for ``fit``, the ratio is that of the two fits in each slice.
        """
        if not isinstance(other, Efficiency):
            raise TypeError(
                f"compare needs an Efficiency, not {type(other).__name__}; "
                "make one with count_efficiency(passed, total)"
            )
        names = [eff.label or eff.name or eff._kind() for eff in (self, other)]
        if names[0] == names[1]:
            names = [f"{names[0]} (first)", f"{names[1]} (second)"]
        options = None if model is None else FitOptions.read(model, None, None, None, False)
        return Comparison(self._slices, other._slices, (str(names[0]), str(names[1])), options)

    def correct(
        self, h: "HistLike | None" = None, *, minimum: float = 0.1, total: bool = False
    ) -> Corrected:
        """The offline spectrum before the trigger.

        Parameters
        ----------
        h
            Triggered events on the same axes, **independent** of those that gave the efficiency.
            None corrects those very events, and carries their correlation with it.
        minimum
            Bins with a lower efficiency are NaN.
        total
            Add the ``systematics`` to the covariance.

        Warns
        -----
        SpectrumWarning
            If the efficiency is the one for a flat spectrum, and the spectrum is not flat.
        """
        return Corrected(self._slices, h, minimum, total)

    def track(
        self,
        axis: AxisKey | tuple[AxisKey, ...],
        model: str | Function = "erf",
        *,
        range: Span | None = None,
        start: ByName = None,
        fixed: ByName = None,
        floor: bool = False,
        progress: bool | None = None,
        executor: Any = None,
    ) -> Trend:
        """Fit every slice along ``axis``, or along a tuple of axes.

        The options are those of ``fit``; "best" chooses one model for all slices.
        Slices that cannot be fitted are NaN and listed in ``failed``, with one FitWarning.
        ``executor`` spreads the fits as in ``trigger_efficiency``.
        """
        keys = axis if isinstance(axis, tuple | list) else (axis,)
        positions = [binning.find_axis(self.axes, key, "axis") for key in keys]
        options = FitOptions.read(model, range, start, fixed, floor)
        return Trend(self._slices.along(positions), options, progress, executor)

    def plot(  # type: ignore[override]
        self,
        ax: "Where" = None,
        *,
        kind: str = "curves",
        threshold: bool | float = False,
        points: Sequence[float] = (),
        **style: Any,
    ) -> "Artists | MapArtists":
        """Draw the valid bins with 68% intervals, and return mplhep's artists.

        The bars are statistical. With ``spectrum=`` the total uncertainty is a band behind them.

        Parameters
        ----------
        ax
            The axes, or what an earlier plot returned; by default the current axes.
        kind
            With a further axis, "curves" gives one for each of its bins, and "map" gives a map
            with the values in its cells.
        threshold, points
            Mark the threshold, and where the curve reaches these shares of its plateau, as for
            ``Fit.plot``.
        style
            Goes to ``mplhep.histplot``, or for a map to ``pcolormesh``. A list of colours,
            markers or labels has one for each curve.
        """
        from ..plot.efficiency import draw_efficiency

        return draw_efficiency(ax, self._slices, kind, threshold, points, style)

    def _sketch(self, ax: "Axes") -> None:
        from ..plot.thumbnails import sketch_efficiency

        sketch_efficiency(ax, self._slices)

    def plot_steps(self) -> "StepArtists":
        """Draw the method's four steps in a new figure, and return it with their artists.

        With ``spectrum=`` two more panels show the closure test and the sources of error.
        """
        from ..plot import labels, steps

        if not isinstance(curve := self._slices.curve("plot_steps()"), CalibrationFreeCurve):
            raise TypeError("a counted efficiency has no steps to draw; use plot()")
        online = binning.axis_label(self._calibration_free("steps").online_axis, "Online value")
        ruler = labels.Ruler.of(self.axes[0], self._slices.label, infinite=False)
        return steps.draw_steps(curve, online, ruler)

    def save(self, path: PathLike) -> None:
        """Write the whole efficiency to a ROOT file, atomically. ``ht.load`` reads it back.

        A file of another kind at ``path`` is kept under a new name, with a warning.
        """
        from ..storage.saving import save

        attributes = {k: v for k, v in vars(self).items() if k not in (KEY, "_variance_known")}
        save(path, self._slices, attributes)

    def _kind(self) -> str:
        return "Calibration-free" if isinstance(self._slices, CalibrationFreeSlices) else "Counted"

    def _export_rows(self) -> Rows:
        return efficiency_rows(self._slices)

    def _table(self) -> Table:
        title = f"{self._kind()} efficiency: {self.valid.sum()} of {self.valid.size} bins valid"
        rows = []
        for i, axis in enumerate(self.axes):
            names = dict.fromkeys(
                filter(None, (binning.axis_name(axis), binning.axis_label(axis, "")))
            )
            rows.append((f"axis {i}", ", ".join([*map(repr, names), binning.describe(axis)])))
        if self.ndim == 1 and self.valid.any():
            low, high, height, error = astuple(self._plateau())
            rows.append(("plateau", f"{low:.6g} to {high:.6g}, height {with_error(height, error)}"))
        curves = [c for c in self._slices.curves() if isinstance(c, Curve) and c.has_systematics]
        if curves := [curve for curve in curves if curve.valid.any()]:
            middle = [(c, np.nanargmin(np.abs(c.values - c.level / 2))) for c in curves]
            own, other = np.array(
                [(c.variances[i], c.systematic_errors()[i] ** 2) for c, i in middle]
            ).T
            errors = f"{own.max() ** 0.5:.2g} statistical, {(own + other).max() ** 0.5:.2g} total"
            rows.append(("error at 50%", "at most " * (len(curves) > 1) + errors))
        notes = [message for message, _ in self.diagnostics._messages()]
        return Table(title, (), rows, notes)

    __str__ = Tabulated.__repr__
