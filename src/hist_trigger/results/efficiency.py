"""The Efficiency histogram."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self, SupportsIndex

import hist
import numpy as np
from numpy.typing import ArrayLike

from .. import _arguments, binning
from .._text import Estimate, Table, Tabulated, with_error
from .._typing import AnyHist, Array, AxisKey, Function, HistLike, Mask, PathLike, Span
from ..combination.derived import with_sources
from ..combination.other_spectrum import OtherSpectrum, for_spectrum
from ..compare.drift import MANY_SLICES
from ..curves.covariance import refuse_large
from ..curves.curve import NO_PLATEAU, Curve, Plateau, named_sources
from ..curves.replica import Draws, Seed
from ..estimators.outcome import Edge, Outcome
from ..evaluate.inputs import inputs_of
from ..evaluate.lookup import Lookup, efficiency_lookup
from ..evaluate.rows import Coordinate, Quantity, Rows
from ..fitting.choice import ByName, FitOptions, fit_one
from ..fitting.model import BEST
from ..fitting.point import point, why_plateau_is_vague, why_vague
from ..messages import Message
from ..numerics import ONE_SIGMA
from ..slices.of_curves import CurveSlices
from ..warnings import FitWarning, _warn
from .comparison import Comparison
from .corrected import Corrected, warn_of_sloping_spectrum
from .diagnostics import Diagnostics
from .fit import Fit, iminuit_cost
from .read_only import KEY, ReadOnlyHist
from .result import EventResult
from .trend import Trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..fitting.iminuit_cost import EfficiencyCost
    from ..plot.frame import Where
    from ..plot.maps import MapArtists
    from ..plot.series import Artists
    from ..plot.steps import StepArtists


class _ReadOnlyShifts(dict[str, Array]):
    """A dict that refuses changes, which would have no effect on the efficiency."""

    def __init__(self, shifts: Mapping[str, Array]) -> None:
        super().__init__(shifts)
        for shift in self.values():
            shift.flags.writeable = False

    def _refuse(self, *args: Any, **options: Any) -> NoReturn:
        raise TypeError(Message("eff.systematics is read-only", "work on dict(eff.systematics)"))

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


def _as_source(given: object) -> object:
    """A source of ``with_systematics``, with the slices in place of each Efficiency."""
    if type(given) is tuple:
        return tuple(map(_as_source, given))
    return given._slices if isinstance(given, Efficiency) else given


class Efficiency(EventResult, ReadOnlyHist, family=hist):
    """A trigger efficiency: a ``hist.Hist`` with Weight storage that knows its covariance.

    ``trigger_efficiency``, ``scan``, ``count_efficiency`` and ``load`` return one. Slices, picks
    along further axes, rebins of the offline axis (which average), copies and pickles stay an
    Efficiency. Filling it, or summing a calibration-free one over an axis, is an error.

    For independent conditions, ``a * b`` is the efficiency of both and ``a | b`` that of either.
    ``eff * Estimate(value, error)`` applies a measured factor. Each is an Efficiency with the
    errors of its inputs. All other arithmetic gives a plain Hist.
    """

    # Values and errors

    @property
    def valid(self) -> Mask:
        """The mask of the measured bins."""
        return np.isfinite(self.values())

    @property
    def systematics(self) -> Mapping[str, Array]:
        """The signed shift of each bin for one standard deviation of each source; read-only.

        A source is fully correlated across the bins, and independent of the others. A counted
        efficiency has only those from ``with_systematics``. So has Pollmann's curve for a flat
        spectrum, whose systematic error is not known: without any, it refuses ``total=True``.
        A source that is an up and a down is listed with half their difference.
        """
        shifts = self._slices.shifts()
        return _ReadOnlyShifts({source: shifts[source] for source in named_sources(shifts)})

    def with_systematics(self, /, **sources: "Efficiency | ArrayLike | tuple[Any, Any]") -> Self:
        """A copy with further sources of systematic error, such as a changed selection.

        They enter wherever ``total=True`` does, and plots, scale factors and exports. Pollmann's
        curve has no systematic error of its own, so its total then holds only these sources.

        Parameters
        ----------
        **sources
            By name: the efficiency after a change of one standard deviation, or the signed shift
            of each bin as an array or a number. A tuple ``(up, down)`` of those gives each
            variation by itself, and the total error then holds their root mean square.

        Returns
        -------
        Efficiency
            The same values and statistical errors.

        Warns
        -----
        TriggerWarning
            If a source has no value in a valid bin, which then gets no shift.

        Examples
        --------
        >>> import hist, hist_trigger as ht
        >>> total = hist.new.Reg(2, 0, 2).Double(data=[20, 20])
        >>> eff = ht.count_efficiency(hist.new.Reg(2, 0, 2).Double(data=[5, 15]), total)
        >>> eff.with_systematics(background=-0.04 * eff.values()).systematics
        {'background': array([-0.01, -0.03])}
        """
        if not sources:
            return self._from_slices(self._slices, vars(self))
        given = {source: _as_source(shift) for source, shift in sources.items()}
        return self._from_slices(with_sources(self._slices, given), vars(self))

    def for_spectrum(
        self,
        spectrum: HistLike,
        *,
        resolution: float | Estimate | Function,
        shared_noise: float | Estimate,
    ) -> Self:
        """The efficiency for events with another spectrum, such as a signal's.

        An efficiency holds for the spectrum on which it was measured. The events at one offline
        value come from a spread of true values, and a steeper spectrum or a line moves that spread.

        Parameters
        ----------
        spectrum
            A one-dimensional histogram of those events' offline values before the trigger, in any
            normalisation. It must include the offline noise. Bins wider than three resolutions
            enlarge the systematic error.
        resolution
            The standard deviation of the offline value about the true one: a number, or a function
            of the offline value.
        shared_noise
            Cov(online, offline) / Var(offline) at a fixed true value, with both in offline units.
            It is 0 for independent noise, and 1 if the offline value uses all that the online one
            does. The error of an ``Estimate``, here or as the resolution, becomes a source.

        Returns
        -------
        Efficiency
            On the same axes. Its further source "other spectrum" is 7% of the correction.

        Raises
        ------
        ValueError
            If the resolution alone would make the turn-on wider than it is, or if this efficiency
            is derived from others and so holds no events.

        Examples
        --------
        >>> import hist, numpy as np, hist_trigger as ht
        >>> total = hist.new.Reg(40, 0, 40).Double(data=[10_000] * 40)
        >>> passed = total * ht.models.erf(total.axes[0].centers, 20, 3)
        >>> signal = hist.Hist(*total.axes, data=np.exp(-total.axes[0].centers / 4))
        >>> eff = ht.count_efficiency(hist.Hist(*total.axes, data=passed.values().round()), total)
        >>> print(round(eff.for_spectrum(signal, resolution=2, shared_noise=0).point(0.5).value))
        21
        """
        other = OtherSpectrum(spectrum, resolution, shared_noise)
        slices = for_spectrum(self._slices, other)
        warn_of_sloping_spectrum(self._slices.unscaled)
        return self._from_slices(slices, vars(self))

    def covariance(self, *, total: bool = False) -> Array:
        """The bin-to-bin covariance of a one-dimensional efficiency.

        It comes from the observed events. So a bin in which none has passed, or none has failed,
        has a zero where ``variances`` has the length of its interval.

        Parameters
        ----------
        total
            Add the ``systematics`` to the statistical covariance.

        Returns
        -------
        numpy.ndarray
            A square matrix, with NaN for the bins that are not ``valid``.
        """
        curve = self._slices.only_curve("covariance()")
        refuse_large(len(curve.values), "a covariance")
        matrix = curve.covariance.matrix()
        if total:
            for shift in curve.known_shifts().values():
                matrix += np.outer(shift, shift)
        (axis,) = self.axes
        bins = np.arange(axis.size)[binning.finite_bins(axis)][curve.valid]
        result = np.full((axis.size, axis.size), np.nan)
        result[np.ix_(bins, bins)] = matrix[np.ix_(curve.valid, curve.valid)]
        return result

    def interval(
        self, level: float = ONE_SIGMA, *, method: str | None = None, total: bool = False
    ) -> Array:
        """A confidence interval for each bin.

        A calibration-free efficiency has Gaussian bounds, or Poisson bounds in bins of fewer than
        100 events.

        Parameters
        ----------
        level
            The confidence level.
        method
            For a counted efficiency: "clopper-pearson" (the default), "wilson" or "jeffreys".
        total
            Add the ``systematics`` to the statistical error.

        Returns
        -------
        numpy.ndarray
            The lower and the upper bounds, in the shape ``(2, ...)``.
        """
        return self._slices.interval(_arguments.share(level), method, total)

    @property
    def plateau(self) -> Plateau[Any]:
        """The plateau's range, height and error; arrays if there are further axes.

        A counted plateau that is not reached or not flat gives a PlateauWarning.
        """
        Diagnostics(self._slices.plateau_checks())._warn()
        return self._plateau()

    def _plateau(self) -> Plateau[Any]:
        slices = self._slices
        plateaus = [curve.plateau if curve else NO_PLATEAU for curve in slices.curves()]
        if not slices.further:
            return plateaus[0]
        shape = slices.further_shape
        return Plateau(
            low=np.reshape([plateau.low for plateau in plateaus], shape),
            high=np.reshape([plateau.high for plateau in plateaus], shape),
            height=np.reshape([plateau.height for plateau in plateaus], shape),
            error=np.reshape([plateau.error for plateau in plateaus], shape),
        )

    @property
    def edge(self) -> Edge | None:
        """The trigger's ``midpoint`` and ``width`` in the online value, as Estimates.

        It is None unless the efficiency was measured with ``online_efficiency="auto"``.
        """
        slices = self._slices.triggered
        return slices.edge() if slices else None

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks of the method's conditions."""
        return Diagnostics(self._slices.checks() + self._slices.plateau_checks(only_turn_ons=True))

    def replica(self, seed: Seed, *, total: bool = False) -> Self:
        """A copy whose values are drawn from its errors, with their correlations.

        Repeat an analysis with a hundred replicas, and take the spread of its results as their
        error. The values are Gaussian, and kept between 0 and 1 if the efficiency's own are.
        They hold the noise of the data and that of the draw, so a fit to them may warn of a misfit.

        Parameters
        ----------
        seed
            The same seed gives the same replica. Different efficiencies draw independent
            statistical errors from it, and the same number for a source of the same name.
        total
            Draw the ``systematics`` too.

        Returns
        -------
        Efficiency
            With the same axes and sources.

        Examples
        --------
        >>> import hist, numpy as np, hist_trigger as ht
        >>> total = hist.new.Reg(4, 0, 4).Double(data=[100] * 4)
        >>> eff = ht.count_efficiency(hist.new.Reg(4, 0, 4).Double(data=[50] * 4), total)
        >>> print(np.std([eff.replica(seed).values().sum() for seed in range(200)]).round(1))
        0.1
        """
        slices = self._slices.replica(Draws(seed, self.values()), total)
        return self._from_slices(slices, vars(self))

    # The steps of the method

    def _triggered(self, what: str) -> CurveSlices:
        slices = self._slices.triggered
        if slices is None:
            cause = f"a {self._slices.kind.lower()} efficiency has no {what}"
            raise AttributeError(Message(cause, "use trigger_efficiency"))
        return slices

    @property
    def _outcomes(self) -> Sequence[Outcome]:
        """What the estimator has left of each slice of triggered events, if there are such."""
        slices = self._slices.triggered
        return slices.outcomes if slices else ()

    @property
    def normalized(self) -> AnyHist:
        """The paper's I_x(x, y): each used online column sums to one, flow included."""
        return self._triggered("normalized histogram").normalized()

    @property
    def projection(self) -> AnyHist:
        """The paper's I_x(y), before the division by the plateau, in all bins."""
        return self._triggered("projection").projection()

    def __getattr__(self, name: str) -> Any:
        # boost-histogram's __getattr__ would hide the message of a property's AttributeError.
        return object.__getattribute__(self, name) if name != "metadata" else None

    # Points and fits

    def _turn_on(self, what: str) -> Curve:
        curve = self._slices.only_curve(what)
        binning.require_scale(self.axes[0], "offline")
        return curve

    def point(self, level: float, *, total: bool = False) -> Estimate:
        """Where the curve reaches a share of its plateau, from the nearby bins and no model.

        Parameters
        ----------
        level
            The share of the plateau, such as 0.5.
        total
            Add the ``systematics`` to the statistical error.

        Returns
        -------
        Estimate
            The offline value and its error.

        Warns
        -----
        PlateauWarning
            If a counted plateau is not reached or not flat.
        FitWarning
            If the sample cannot give this point.
        """
        curve = self._turn_on("point()")
        level = _arguments.share(level)
        Diagnostics(self._slices.plateau_checks())._warn()
        value, error = point(curve, level, total)
        warning = why_vague(curve, level, error) or why_plateau_is_vague(curve, level)
        if warning:
            _warn(warning, FitWarning)
        return Estimate(value, error)

    def cost(
        self,
        model: str | Function,
        *,
        range: Span | None = None,
        start: ByName = None,
        floor: bool = False,
        total: bool = False,
    ) -> "EfficiencyCost":
        """The iminuit cost that ``fit`` minimises, for your own ``Minuit`` or a sum of costs.

        Parameters
        ----------
        model, range, floor
            As for ``fit``.
        start
            Values by parameter name, for a function that gives no finite value without them.
        total
            Put the ``systematics`` into the cost, as nuisance parameters that it profiles. A sum of
            costs takes their sources as independent, so it averages down any that they share.

        Returns
        -------
        iminuit.cost.Cost
            Its ``errordef`` is 1. Its parameters are the model's, without ``plateau`` if the
            efficiency is calibration-free.

        Notes
        -----
        If ``fit`` warns that it has added a wrong model's misfit to the errors, so has this cost.
        Its minimum is still the chi2 without that allowance. A ``mask`` or ``total`` drops it.

        Examples
        --------
        >>> import hist_trigger as ht
        >>> from iminuit import Minuit
        >>> eff = ht.toys.paper("gaussian").expected(1_000_000).trigger_efficiency(100)
        >>> minuit = Minuit(eff.cost("erf"), mu=19, sigma=2).migrad()
        >>> round(minuit.values["mu"], 1)
        20.0
        """
        curve = self._turn_on("cost()")
        options = FitOptions.read(model, range, start, None, floor)
        fitted = fit_one(curve, options)
        cost = options.cost(curve) if total and fitted.refitted else fitted.cost
        return iminuit_cost(cost, curve, self.axes[0], total)

    def fit(
        self,
        model: str | Function = BEST,
        *,
        range: Span | None = None,
        start: ByName = None,
        fixed: ByName = None,
        floor: bool = False,
    ) -> Fit:
        """Fit a model, averaged over the events of each bin, with Migrad and Hesse.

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

        Returns
        -------
        Fit
            The parameters, the curve with its band, and its points.

        Warns
        -----
        FitWarning
            If the fit fails (``valid`` is then False), leaves a parameter unconstrained or
            describes the data badly.

        Examples
        --------
        >>> import hist_trigger as ht
        >>> eff = ht.toys.paper("emg").expected(1_000_000).trigger_efficiency(100)
        >>> {name: round(value, 1) for name, value in eff.fit("emg").values.items()}
        {'mu': 20.0, 'sigma': 3.0, 'lam': 0.7, 'plateau': 1.0}
        """
        options = FitOptions.read(model, range, start, fixed, floor)
        fitted = fit_one(self._turn_on("fit()"), options)
        fit = Fit._of_slice(fitted, self._slices, 0)
        return fit._from_minuit._warn()  # this runs Migrad and Hesse

    # Other results

    def compare(self, other: "Efficiency", *, model: str | Function | None = None) -> Comparison:
        """The ratio ``self / other`` and a chi-square, taking the samples as independent.

        Parameters
        ----------
        other
            An efficiency on the same bins, where their ranges overlap. If one of the two lacks a
            further axis, it holds for all bins of that axis.
        model
            As for ``fit``. The ratio is then that of the two fits in each slice.

        Returns
        -------
        Comparison
            The scale factors, and the p-value that both are the same.

        Examples
        --------
        >>> import hist_trigger as ht
        >>> toy = ht.toys.paper("gaussian")
        >>> data = toy.sample(100_000, seed=1).trigger_efficiency(100)
        >>> simulation = toy.sample(100_000, seed=2).trigger_efficiency(100)
        >>> data.compare(simulation).p_value > 0.01
        True
        """
        if not isinstance(other, Efficiency):
            cause = f"compare needs an Efficiency, not {type(other).__name__}"
            raise TypeError(Message(cause, "make one with count_efficiency(passed, total)"))
        first_name = str(self.label or self.name or self._slices.kind)
        second_name = str(other.label or other.name or other._slices.kind)
        if first_name == second_name:
            first_name += " (first)"
            second_name += " (second)"
        options = None if model is None else FitOptions.read(model, None, None, None, False)
        return Comparison(self._slices, other._slices, (first_name, second_name), options)

    def correct(
        self, h: "HistLike | None" = None, *, minimum: float = 0.1, total: bool = False
    ) -> Corrected:
        """The offline spectrum before the trigger.

        Parameters
        ----------
        h
            Triggered events on the same axes, **independent** of those that gave the efficiency and
            with the same spectrum; for another one, call ``for_spectrum`` first.
            None corrects those very events, and carries their correlation with it.
        minimum
            Bins with a lower efficiency are NaN.
        total
            Add the ``systematics`` to the covariance.

        Returns
        -------
        Corrected
            The events in each bin, their covariance and their integrals.

        Warns
        -----
        SpectrumWarning
            If the efficiency is the one for a flat spectrum, and the spectrum is not flat.

        Examples
        --------
        >>> import hist, hist_trigger as ht
        >>> total = hist.new.Reg(2, 0, 2).Double(data=[400, 100])
        >>> passed = hist.new.Reg(2, 0, 2).Double(data=[100, 90])
        >>> print(ht.count_efficiency(passed, total).correct().integral(0, 2))
        500 ± 22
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
        """Fit every slice, to follow the turn-on over runs, time or thresholds.

        Parameters
        ----------
        axis
            The name or position of the further axis, or a tuple of all of them.
        model, range, start, fixed, floor
            As for ``fit``. "best" chooses one model for all slices.
        progress
            Show a progress bar. None shows it if a person is watching.
        executor
            Spreads the fits, as in ``trigger_efficiency``.

        Returns
        -------
        Trend
            The points and parameters of each slice, and a test of drift.

        Warns
        -----
        FitWarning
            Once, if any slices cannot be fitted. They are NaN, and listed in ``failed``.

        Examples
        --------
        >>> import hist_trigger as ht
        >>> eff = ht.scan(ht.toys.paper("gaussian").expected(1_000_000), [100, 120])
        >>> eff.track("threshold").parameter("sigma").values().round(1)
        array([3., 3.])
        """
        keys = axis if isinstance(axis, tuple | list) else (axis,)
        positions = [binning.find_axis(self.axes, key, "axis") for key in keys]
        options = FitOptions.read(model, range, start, fixed, floor)
        return Trend(self._slices.along(positions), options, progress, executor)

    # Pictures

    def plot(  # type: ignore[override]
        self,
        ax: "Where" = None,
        *,
        kind: str = "curves",
        threshold: bool | float = False,
        points: Sequence[float] = (),
        overlay: AxisKey | None = None,
        **style: Any,
    ) -> "Artists | MapArtists":
        """Draw the valid bins with 68% intervals.

        The bars are statistical. With ``spectrum=`` the total uncertainty is a band behind them.

        Parameters
        ----------
        ax
            The axes, or what an earlier plot returned; by default the current axes.
        kind
            With a further axis, "curves" gives one for each of its bins, and "map" gives a map
            with the values in its cells. Over 1,000 curves without a style or marks become a map.
        threshold, points
            Mark the threshold, and where the curve reaches these shares of its plateau, as for
            ``Fit.plot``.
        overlay
            As in hist, the axis that gets one curve for each bin; by default the further one.
        **style
            Goes to ``mplhep.histplot``, or for a map to ``pcolormesh``. A list of colours,
            markers or labels has one for each curve.

        Returns
        -------
        list or tuple
            mplhep's artists of each curve, or those of the map.
        """
        from ..plot.efficiency import draw_efficiency

        is_plain = kind == "curves" and not style and threshold is False and not np.size(points)
        if is_plain and self._slices.count > MANY_SLICES:
            kind = "map"
        slices = self._slices
        if overlay is not None:
            slices = slices.along([binning.find_axis(self.axes, overlay, "overlay")])
        return draw_efficiency(
            ax, slices, self._outcomes, slices.online_axis, kind, threshold, points, style
        )

    def _sketch(self, ax: "Axes") -> None:
        from ..plot.thumbnails import sketch_efficiency

        sketch_efficiency(ax, self._slices)

    def plot_steps(self) -> "StepArtists":
        """Draw the steps from the events to the efficiency in a new figure.

        For Pollmann's curve and a known spectrum they are the normalised columns and their
        projection. For ``spectrum="auto"`` they are the online distribution in a few offline bins
        with its fit, the pulls of all cells, and both estimators. Further panels show any measured
        edge, the closure test and the sources of uncertainty.

        Returns
        -------
        tuple
            The ``figure``, and the artists of the ``events``, of the ``normalized`` columns, of
            the ``projection`` and of the ``efficiency``.
        """
        from ..estimators.auto_steps import auto_steps
        from ..plot import steps, ticks

        curve = self._slices.only_curve("plot_steps()")
        slices = self._slices.triggered
        if slices is None or slices.source is None:
            cause = f"a {self._slices.kind.lower()} efficiency has no steps to draw"
            raise TypeError(Message(cause, "use plot()"))
        online = binning.axis_label(slices.source.axis, "Online value")
        offline = ticks.BinnedAxis.of(self.axes[0], slices.label, infinite=False)
        (outcome,) = slices.outcomes
        is_projected = slices.options.get("spectrum") != "auto"
        auto = None
        if not (is_projected or slices.uses_template):
            auto = auto_steps(outcome, slices.options, slices.source.axis)
        return steps.draw_steps(curve, outcome, online, offline, is_projected, auto)

    # Files and tables

    def save(self, path: PathLike) -> None:
        """Write the whole efficiency to a ROOT file, atomically. ``ht.load`` reads it back.

        Parameters
        ----------
        path
            A file of another kind that is there already is kept under a new name, with a warning.
        """
        from ..storage.container import save

        attributes = {k: v for k, v in vars(self).items() if k not in (KEY, "_variance_known")}
        save(path, self._slices, attributes, self.values(), self.variances())

    def _lookup(self) -> Lookup:
        return efficiency_lookup(self._slices)

    @property
    def _has_total(self) -> bool:
        return self._slices.systematics_known

    @property
    def _ends_early(self) -> bool:
        return self._slices.ends_early

    def _export_rows(self) -> Rows:
        slices = self._slices
        errors = np.sqrt(self.variances())
        bounds = slices.interval(ONE_SIGMA)
        quantity = Quantity("efficiency", self.values(), errors, bounds, slices.shifts())
        inputs = inputs_of(slices.axes, slices.offline, slices.shared)
        return Rows([Coordinate.of(named) for named in inputs], [quantity])

    def _errors_at_midpoint(self) -> str:
        """The largest statistical and total error of any slice, if there are systematic ones."""
        statistical = []
        total = []
        for curve in self._slices.curves():
            if curve and curve.has_systematics and curve.valid.any():
                middle = np.nanargmin(np.abs(curve.values - curve.level / 2))
                statistical.append(curve.variances[middle] ** 0.5)
                total.append(np.hypot(statistical[-1], curve.systematic_errors()[middle]))
        if not total:
            return ""
        errors = f"{max(statistical):.2g} statistical, {max(total):.2g} total"
        return f"at most {errors}" if len(total) > 1 else errors

    def _table(self) -> Table:
        valid = self.valid
        title = f"{self._slices.kind} efficiency: {valid.sum()} of {valid.size} bins valid"
        rows = []
        for position, axis in enumerate(self.axes):
            names = dict.fromkeys([binning.axis_name(axis), binning.axis_label(axis, "")])
            words = [repr(name) for name in names if name]
            rows.append((f"axis {position}", ", ".join([*words, binning.describe(axis)])))
        if self.ndim == 1 and valid.any():
            plateau = self._plateau()
            height = with_error(plateau.height, plateau.error)
            rows.append(("plateau", f"{plateau.low:.6g} to {plateau.high:.6g}, height {height}"))
        edge = self.edge
        if edge and self.ndim == 1:
            rows.append(("online edge", f"midpoint {edge.midpoint}, width {edge.width}"))
        errors = self._errors_at_midpoint()
        if errors:
            rows.append(("error at 50%", errors))
        # The plateaus of thousands of counted slices take seconds to check.
        is_large = self._slices.count > MANY_SLICES
        checks = Diagnostics(self._slices.checks()) if is_large else self.diagnostics
        return Table(title, (), rows, [message for message, _ in checks._messages()])

    __str__ = Tabulated.__repr__

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """A pickle must name a module that can be imported, which UPROOT_MODULE cannot."""
        if type(self) is not Efficiency:
            return super().__reduce_ex__(protocol)
        return _empty_efficiency, (), self.__getstate__()


def _empty_efficiency() -> Efficiency:
    return Efficiency.__new__(Efficiency)


# uproot writes the axes of ``file["x"] = eff`` exactly only if the class's module has a name that
# starts with "hist.". Otherwise narrow uneven bins become even, and whole numbers become labels.
UPROOT_MODULE = "hist.trigger"
sys.modules[UPROOT_MODULE] = sys.modules[__name__]
Efficiency.__module__ = UPROOT_MODULE
__test__ = {"Efficiency": Efficiency}  # doctest looks only at classes that name their own module
