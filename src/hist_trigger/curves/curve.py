"""The general curve: values on bins, a statistical covariance, and named systematic shifts.

Every estimator returns a ``Curve``. Fits, comparisons, corrections, lookups, plots and files need
nothing else, so ``Curve(edges, values, covariance)`` is already a whole result. An estimator that
knows more about how its values scatter, as counting does, says so through a ``Noise`` of its own.
"""

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask, Span
from ..messages import AUTO_SPECTRUM, Message, option
from ..numerics import ONE_SIGMA, bin_widths, centres, group_sums
from ..warnings import NotApplicableError
from .covariance import Covariance, CrossCovariance, refuse_large
from .fit_data import EventsInBin, FitData, GaussianData
from .rise import Rise, find_rise, plateau_start

# A source that is given as an up and a down is kept as two shifts, which propagate like any others:
# half their difference under its own name, and their mean under that name with this ending.
ASYMMETRY = " (asymmetry)"
SIGNS = {"up": 1, "down": -1}
LEAST_VARIANCE = 1e-24  # keeps the effective number of trials finite for a value without error
# An efficiency within this distance of 0 or of its upper limit differs only by rounding.
ROUNDING = 1e-9

# Logarithmic bins
LEAST_LOG_BINS = 4  # fewer bins do not show whether they are logarithmic
# Bins are logarithmic if their widths in ln y scatter by under this share of those in y; bins that
# were chosen by hand grow less steadily.
MORE_EVEN = 0.3
LOW_BIN = 0.02  # a bin below this share of the plateau holds none of the rise

NO_TOTAL_ERROR = Message(
    "this efficiency has no systematic uncertainty: it is the paper's curve for a flat spectrum, "
    "or was saved by release 0.1.0",
    "estimate it with " + AUTO_SPECTRUM,
)

Number = TypeVar("Number")


def named_sources(sources: Iterable[str]) -> list[str]:
    """The sources as users know them, which is without the second shift of an up and a down."""
    return [source for source in sources if not source.endswith(ASYMMETRY)]


def two_sided(source: str, up: Array, down: Array) -> dict[str, Array]:
    """The two shifts that hold a source which changes the values by ``up`` and by ``down``."""
    return {source: (up - down) / 2, source + ASYMMETRY: (up + down) / 2}


def shift_of(shifts: Mapping[str, Array], source: str, way: str) -> Array:
    """The change of the values if a source goes "up" or "down"."""
    return np.nan_to_num(SIGNS[way] * shifts[source] + shifts.get(source + ASYMMETRY, 0))


@dataclass(frozen=True)
class Plateau(Generic[Number]):
    """The flat top of a turn-on, as ``Efficiency.plateau`` gives it.

    The fields are floats, or arrays over the further axes if the efficiency has any.

    Attributes
    ----------
    low, high
        The offline range of the plateau.
    height
        The efficiency there. For Pollmann's curve it is the height of the projection, by which
        that was divided.
    error
        The standard error of the height.
    """

    low: Number
    high: Number
    height: Number
    error: Number


NO_PLATEAU = Plateau(np.nan, np.nan, np.nan, np.nan)


@dataclass(frozen=True)
class KnownTop:
    """The top of a curve that reaches its ``level`` by construction, and where it does."""

    level: float
    plateau: Plateau[float]


@dataclass(frozen=True)
class Shown:
    """An input of a combination, as the plot of the result shows it."""

    name: str
    edges: Array  # of bins that are centred on their values
    values: Array
    bounds: Array  # the 68% interval, in a lower and an upper row


def new_origin() -> str:
    """A name that no other measurement has."""
    return secrets.token_hex(8)


def sample_name(origin: str) -> str:
    """The first line of an origin. Any others name the bins that were picked from that sample."""
    return origin.partition("\n")[0]


def limits_kept_by(values: Array, top: float = 1.0) -> tuple[Array, Array]:
    """Zero and the ``top``, for each curve along the last axis; infinite where its values pass.

    They do so by chance after a subtraction, and their errors must then be free to do the same.
    """
    low = np.where((values < 0).any(axis=-1, keepdims=True), -np.inf, 0)
    high = np.where((values > top * (1 + ROUNDING)).any(axis=-1, keepdims=True), np.inf, top)
    return low, np.fmax(high, values)


def bin_means(values: Array, edges: Array, bounds: Index) -> Array:
    """Average values on the bins between ``edges`` by width, between consecutive ``bounds``."""
    return group_sums(values * bin_widths(edges), bounds) / bin_widths(edges[bounds])


def without_zeros(variances: Array, interval: Array) -> Array:
    """Where no event has passed, or none has failed, the 68% interval's length is the error."""
    low, high = interval
    return np.where(variances == 0, (high - low) ** 2, variances)


def refuse_interval_method(method: str | None) -> None:
    """Refuse a ``method`` of intervals, since only counted efficiencies have a choice."""
    if method is not None:
        cause = f"method={method!r} applies to counted efficiencies"
        raise ValueError(Message(cause, "leave it out for this one"))


class Noise:
    """How a curve's values scatter. This is all that is ever asked of an estimator.

    The answers here take the values as Gaussian with the curve's covariance. Estimators override
    those that they know better. One Noise serves a curve and all its rebinned forms.
    """

    def trials(self, curve: "Curve") -> Array:
        """The events that each bin is worth: the n for which the variance is p(1-p)/n + 1/n^2."""
        binomial = np.abs(curve.values * (1 - curve.values))
        variances = np.maximum(curve.variances, LEAST_VARIANCE)
        return np.asarray((binomial + np.sqrt(binomial**2 + 4 * variances)) / (2 * variances))

    def interval(self, curve: "Curve", level: float, method: str | None) -> Array:
        """Lower and upper bounds of each bin."""
        refuse_interval_method(method)
        half = special.ndtri((1 + level) / 2) * np.sqrt(curve.variances)
        return np.array([curve.values - half, curve.values + half])

    def nonzero_variances(self, curve: "Curve") -> Array:
        """The variances, with the squared length of the 68% interval in place of a zero."""
        if not np.count_nonzero(curve.variances == 0):
            return curve.variances
        return without_zeros(curve.variances, self.interval(curve, ONE_SIGMA, None))

    def expected_covariance(self, curve: "Curve", truth: Array) -> Array:
        """The dense covariance if ``truth`` holds, which does not follow the values' own noise."""
        return curve.covariance.matrix()

    def own_variances(self, curve: "Curve", truth: Array) -> Array:
        """The part of each variance that comes from the bin's own events, if ``truth`` holds."""
        return curve.variances

    def fit_data(self, curve: "Curve", span: Span | None) -> FitData:
        """The data for a fit to the bins whose centres lie in ``span``, and to the plateau."""
        refuse_large(len(curve.values), "a fit")
        used = curve.select(span) | (curve.level_gradient > 0)
        matrix = curve.covariance.matrix()[np.ix_(used, used)]
        return GaussianData(
            curve.value_edges,
            used,
            curve.values[used],
            matrix + np.diag(curve.trials[used] ** -2),  # no bin is better than one event
            curve.level,
            None if curve.known_top else curve.level_gradient[used],
            inside=curve.inside,
        )

    def inside(self, curve: "Curve") -> EventsInBin:
        """Where the events lie inside a bin, which says how a model is averaged over it."""
        return EventsInBin(curve.discrete)

    def uniform_values(self, curve: "Curve") -> Array:
        """The values, freed of any spectrum within the bins that ``inside`` does not hold."""
        return curve.values

    def shown(self, curve: "Curve", name: str) -> Shown:
        """The curve's points, to be drawn behind a combination."""
        return Shown(name, curve.value_edges, curve.values, curve.interval(ONE_SIGMA))

    def plateau_range(self) -> Span | None:
        """Where the plateau is, if that is known without a look at the values."""
        return None

    def with_events(self) -> CrossCovariance | None:
        """Cov(value_j, T_k), with T the triggered events, before any rebin. None is zero."""
        return None


@dataclass(frozen=True, eq=False)
class Curve:
    """Efficiencies on finite ascending ``edges``. It is never changed."""

    edges: Array
    values: Array  # NaN in the bins that are not valid
    covariance: Covariance  # statistical; its rows for those bins are finite but mean nothing
    # By source: the signed change of each bin for one standard deviation. A source is fully
    # correlated across the bins, and independent of the others.
    shifts: Mapping[str, Array] = field(default_factory=dict)
    systematics_known: bool = True  # if not, no total error is given
    for_flat_spectrum: bool = False  # whether it is Pollmann's curve, and not what counting gives
    discrete: bool = False  # whether each bin holds only the whole number at its lower edge
    known_top: KnownTop | None = None  # without it, the plateau is measured from the values
    falls_from: float = np.inf  # the offline value, if a declared prescale makes it fall again
    noise: Noise = field(default_factory=Noise)
    stated_variances: Array | None = None  # the covariance's diagonal, if that is at hand
    # The measurement, which stays the same in slices, rebins, copies and files.
    origin: str = field(default_factory=new_origin)
    inputs: tuple[Shown, ...] = ()  # if it is a combination

    # The bins

    @cached_property
    def valid(self) -> Mask:
        return ~np.isnan(self.values)

    @cached_property
    def widths(self) -> Array:
        return bin_widths(self.edges)

    @property
    def value_edges(self) -> Array:
        """The edges of bins that are centred on their values."""
        return self.edges - 0.5 if self.discrete else self.edges

    @cached_property
    def centres(self) -> Array:
        """The offline value of each bin."""
        return centres(self.value_edges)

    @cached_property
    def log_edges(self) -> Array | None:
        """The edges in ln y, if the bins are far more even on that scale.

        A first bin at the foot may start at zero or below. It then counts as wide as the next.
        """
        first = int(self.edges[0] <= 0 and not self.values[0] > LOW_BIN * self.level)
        edges = self.edges[first:]
        if self.discrete or edges[0] <= 0 or len(edges) <= LEAST_LOG_BINS:
            return None
        logs = np.log(edges)
        in_logs = np.diff(logs)
        is_more_even = np.std(np.log(in_logs)) < MORE_EVEN * np.std(np.log(bin_widths(edges)))
        if not is_more_even:
            return None
        return np.append(logs[0] - in_logs[0], logs) if first else logs

    def select(self, span: Span | None) -> Mask:
        """The valid bins whose centres lie in ``span``."""
        chosen = self.valid
        if span is not None:
            chosen = chosen & (self.centres >= span[0]) & (self.centres <= span[1])
        if np.count_nonzero(chosen):
            return chosen
        if span is None:
            cause = "the efficiency is empty: it has no valid bin"
            raise NotApplicableError(Message(cause, "see its .diagnostics"))
        cause = option("range", span) + " holds no valid bin"
        raise NotApplicableError(Message(cause, "give it in offline units"))

    def rebinned(self, bounds: Index, discrete: bool = False) -> Self:
        """The means by width between the edges with the numbers ``bounds``."""
        if len(bounds) == len(self.edges):
            return self if discrete == self.discrete else replace(self, discrete=discrete)
        edges = self.edges[bounds]
        areas = self.covariance.scaled(self.widths).grouped(bounds)
        covariance = areas.scaled(1 / bin_widths(edges))
        merges = bounds[-1] - bounds[0] > len(bounds) - 1
        return replace(
            self,
            edges=edges,
            values=bin_means(self.values, self.edges, bounds),
            covariance=covariance,
            shifts={name: bin_means(a, self.edges, bounds) for name, a in self.shifts.items()},
            discrete=discrete,
            stated_variances=None if merges else self.variances[bounds[0] : bounds[-1]],
        )

    # Statistical errors

    @cached_property
    def variances(self) -> Array:
        """The diagonal of the covariance; NaN in the bins that are not valid."""
        variances = self.stated_variances
        if variances is None:
            variances = self.covariance.variances()
        return np.where(self.valid, np.maximum(variances, 0), np.nan)

    @cached_property
    def nonzero_variances(self) -> Array:
        """The variances as users get them, which do not vanish at 0 and 1."""
        return self.noise.nonzero_variances(self)

    def variance_of(self, gradient: Array) -> float:
        """The variance of ``gradient @ values``."""
        return float(self.covariance.times(gradient[None])[0] @ gradient)

    def interval(self, level: float, method: str | None = None) -> Array:
        """Lower and upper bounds."""
        return self.noise.interval(self, level, method)

    @cached_property
    def trials(self) -> Array:
        """The events that each bin is worth."""
        return self.noise.trials(self)

    # Systematic errors

    @property
    def has_systematics(self) -> bool:
        """Whether there is a total error to show."""
        return bool(self.shifts) and self.systematics_known

    def known_shifts(self) -> Mapping[str, Array]:
        """The shifts for a total error, which is refused if they are not known."""
        if not self.systematics_known:
            raise ValueError(NO_TOTAL_ERROR)
        return self.shifts

    def shift(self, source: str) -> Array:
        """The shift from one source, which is zero in the valid bins if the curve lacks it."""
        return self.shifts.get(source, np.where(self.valid, 0.0, np.nan))

    def systematic_errors(self) -> Array:
        """All shifts in quadrature."""
        variances = np.where(self.valid, 0.0, np.nan)
        for shift in self.known_shifts().values():
            variances += shift**2
        return np.sqrt(variances)

    def total_interval(self, level: float, method: str | None = None) -> Array:
        """Bounds that hold the systematic error too."""
        low, high = self.interval(level, method)
        if not self.known_shifts():
            return np.array([low, high])
        systematic = special.ndtri((1 + level) / 2) * self.systematic_errors()
        low = self.values - np.hypot(self.values - low, systematic)
        high = self.values + np.hypot(high - self.values, systematic)
        return self.within_limits(np.array([low, high]))

    def within_limits(self, bounds: Array) -> Array:
        """Bounds that pass neither zero nor the top, unless the value itself does."""
        top = self.known_top.level if self.known_top else 1
        return np.asarray(np.clip(bounds, np.minimum(self.values, 0), np.maximum(self.values, top)))

    @property
    def limits(self) -> tuple[Array, Array]:
        """The least and the most that a bin can be. Pollmann's curve scatters around its top."""
        if self.for_flat_spectrum:
            return limits_kept_by(self.values, np.inf)
        return limits_kept_by(self.values, self.known_top.level if self.known_top else 1)

    # The plateau

    @cached_property
    def level_gradient(self) -> Array:
        """The derivative of ``level`` by each value: the weights of a mean beyond the rise."""
        if self.known_top:
            return np.zeros(len(self.values))
        valid = self.select(None)
        low, high = self.noise.plateau_range() or (np.nan, np.nan)
        on_plateau = valid & (self.centres > low) & (self.centres < high)
        if not on_plateau.any():
            start = plateau_start(self.centres[valid], self.values[valid], self.trials[valid])
            on_plateau = valid & (self.centres >= start)
        weights = np.where(on_plateau, self.trials, 0)
        return np.asarray(weights / weights.sum())

    @cached_property
    def level(self) -> float:
        """The efficiency on the plateau."""
        if self.known_top:
            return self.known_top.level
        return float(self.level_gradient @ np.nan_to_num(self.values))

    @cached_property
    def plateau(self) -> Plateau[float]:
        if self.known_top:
            return self.known_top.plateau
        if not self.valid.any():
            return NO_PLATEAU
        bins = np.flatnonzero(self.level_gradient)
        one_failure = 1 / (self.trials[bins].sum() + 1)  # the error if all events pass
        error = max(np.sqrt(self.variance_of(self.level_gradient)), one_failure)
        low, high = self.edges[[bins[0], bins[-1] + 1]].tolist()
        return Plateau(low, high, self.level, float(error))

    def rough_rise(self) -> Rise:
        """The midpoint and the width of the turn-on, from no model."""
        valid = self.valid
        y = self.centres[valid]
        return find_rise(y, self.widths[valid], self.values[valid], self.trials[valid], self.level)

    # What a fit sees

    @cached_property
    def inside(self) -> EventsInBin:
        return self.noise.inside(self)

    @property
    def uniform_values(self) -> Array:
        return self.noise.uniform_values(self)

    def fit_data(self, span: Span | None) -> FitData:
        """The data for a fit to the bins whose centres lie in ``span``."""
        return self.noise.fit_data(self, span)

    def means_in(self, data: FitData, shift: Array) -> Array:
        """The means by width of a ``shift`` in the bins of this curve's ``data``."""
        integral = np.append(0, np.cumsum(np.nan_to_num(shift) * self.widths))
        areas = np.diff(np.interp(data.edges, self.value_edges, integral))
        return np.asarray(areas[data.used] / data.widths)

    def masked_fit_data(self, data: FitData, wanted: Mask) -> FitData:
        """The part of ``data`` in the ``wanted`` bins.

        As with a range, a plateau outside them stays if the curve is scaled to it.
        """
        y = self.centres
        low = data.edges[:-1][data.used][0]
        high = data.edges[1:][data.used][-1]
        chosen = y[wanted & self.valid & (y > low) & (y < high)]
        if not len(chosen):
            raise ValueError("the mask leaves no valid bin in the range of the fit; select some")
        data = self.fit_data((chosen[0], chosen[-1]))
        holes = y[~wanted & (y > chosen[0]) & (y < chosen[-1])]
        holes_in_bins, _ = np.histogram(holes, data.edges)
        return data.only(holes_in_bins[data.used] == 0)
