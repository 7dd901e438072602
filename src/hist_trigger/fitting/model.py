"""A turn-on function, and its means over bins with their derivatives by the parameters.

Each of our own models is a shape S(y) that rises from 0 to 1, stretched between two heights:

    efficiency(y) = floor + (plateau - floor) S(y)

Its parameters are those of the shape, then ``plateau``, then ``floor`` if it has one. Shapes give
their derivatives exactly. A user's function is differentiated numerically.

In the formulas, z = (y - mu) / sigma, and phi and Phi are the density and the distribution
function of the standard Gaussian.
"""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from .. import _arguments, models
from .._typing import Array, Function, Span
from ..curves.bin_spectrum import even_parts
from ..curves.fit_data import EventsInBin
from ..curves.rise import Rise
from ..messages import Message, Text, option, python_only
from ..models import _at_least, _emg_lag, _standardise
from ..numerics import (
    TINY,
    bin_widths,
    centres,
    gauss_legendre,
    jacobian,
    normal_density,
)

# These two models have no function until they have seen the data.
SMOOTH = "smooth"
BEST = "best"
NAMES = (*models.__all__, SMOOTH, BEST)
HEIGHT_LIMITS = (0.0, 1.0)  # the range of a plateau and of a floor


class Shape(NamedTuple):
    """The values of S, and one row of derivatives for each of its parameters."""

    values: Array
    slopes: Array


ShapeFunction = Callable[[Array], Shape]  # of the shape's parameters, at places that it knows


# Models


@dataclass(frozen=True)
class Model:
    """A function ``f(y, *parameters)``."""

    name: str
    function: Function
    limits: dict[str, Span | None]  # of each parameter, in the order of the arguments
    defaults: dict[str, float]
    builtin: bool  # whether it is one of the formulas in hist_trigger.models
    shape_at: Callable[[Array], ShapeFunction] | None = None  # prepares the shape for given y

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return tuple(self.limits)

    @property
    def has_floor(self) -> bool:
        """Whether the curve may start above zero."""
        return "floor" in self.limits

    def limits_of(self, name: str) -> Span:
        """The range of a parameter, which may be infinite."""
        return self.limits[name] or (-np.inf, np.inf)

    def is_named(self, *names: str) -> bool:
        """Whether this stands for one of these models, which is yet to be made from the data."""
        return self.function is _not_yet and self.name in names

    def __call__(self, y: Array, parameters: Array) -> Array:
        """The function's values, or NaN if a built-in model inside it refuses the parameters."""
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self.function(y.ravel(), *parameters), dtype=float)
            except models._DomainError:
                return np.full(y.shape, np.nan)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"model {self.name} fails on an array of offline values ({error}); write it "
                    "with NumPy functions"
                ) from error
        if values.shape != (y.size,):  # a constant
            values = np.broadcast_to(values, (y.size,))
        return values.reshape(y.shape)

    def require(self, name: str) -> None:
        """Refuse a parameter that the model does not have."""
        if name not in self.limits:
            raise ValueError(
                f"{self.name} has no parameter {name!r}; choose one of {', '.join(self.names)}"
            )

    def read_values(self, values: Mapping[str, float] | None, argument: str) -> dict[str, float]:
        """Take what the user has given as the ``argument`` "start" or "fixed", or refuse it."""
        if values is None:
            return {}
        if not isinstance(values, Mapping):
            raise TypeError(
                f'{argument} must map names to values, as in {{"mu": 20}}, not {values!r}'
            )
        return {name: self._read_value(name, value, argument) for name, value in values.items()}

    def _read_value(self, name: str, value: float, argument: str) -> float:
        if name not in self.limits:
            cause = (
                Text(argument, f"--{argument}")
                + f" names {name!r}, which {self.name} does not have"
            )
            remedy = "its parameters are " + ", ".join(self.names)
            if name == "floor":
                remedy += ". Pass " + option("floor", True) + " for a floor"
            raise ValueError(Message(cause, remedy))

        entry = Text(f"{argument}[{name!r}]", f"--{argument} {name}")
        number = _arguments.number(value, entry)
        low, high = self.limits_of(name)
        # Our formulas have no meaning at their lower limits, such as a sigma of zero.
        degenerate = self.builtin and number == low and name != "floor"
        if degenerate or not low <= number <= high:
            remedy = f"it must lie in ({low:g}, {high:g}]"
            raise ValueError(Message(entry + f" is {value!r}", remedy))
        return number


def _not_yet(y: Array, *parameters: float) -> Array:
    raise RuntimeError("this model is made from the data first")


def _on_floor(model: Model, y: Array, *parameters: float) -> Array:
    """The model, squeezed between the floor and its own plateau, or 1 if it has none."""
    *others, floor = parameters
    plateau = dict(zip(model.names, others, strict=True)).get("plateau", 1)
    return np.asarray(floor + (1 - floor / max(plateau, TINY)) * model.function(y, *others))


def _from_signature(name: str, function: Function, builtin: bool) -> Model:
    """Read the parameters, with their limits and defaults, as iminuit does."""
    from iminuit.util import describe

    described = list(describe(function, annotations=True).items())
    limits = dict(described[1:])  # the first argument is y
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:  # a compiled function may have no signature
        arguments = []
    defaults = {}
    for argument in arguments:
        if argument.kind is argument.KEYWORD_ONLY:
            limits.pop(argument.name, None)
        elif argument.name in limits and isinstance(argument.default, int | float):
            defaults[argument.name] = float(argument.default)
    return Model(name, function, limits, defaults, builtin)


@functools.cache
def _builtin(name: str) -> Model:
    model = _from_signature(name, getattr(models, name), builtin=True)
    if name == "crystal_ball":
        return replace(model, shape_at=_crystal_ball_at)
    return model


def _without_floor(model: str | Function) -> Model:
    if isinstance(model, str):
        if model not in models.__all__:
            remedy = f"use one of {', '.join(NAMES)}"
            remedy += python_only(", or pass a function f(y, ...)")
            raise ValueError(Message(f"model {model!r} is unknown", remedy))
        return _builtin(model)
    if not callable(model):
        raise TypeError(f"model must be a name or a function f(y, ...), not {model!r}")
    name = getattr(model, "__name__", type(model).__name__)
    if name in models.__all__ and getattr(models, name) is model:
        return _builtin(name)
    result = _from_signature(name, model, builtin=False)
    if not result.limits:
        raise TypeError(f"model {name} names no parameters; write it as f(y, a, b, ...)")
    return result


def as_model(model: str | Function, floor: bool = False) -> Model:
    """The model that the user names, or the user's function; on a ``floor`` if that is asked."""
    if not isinstance(floor, bool | np.bool_):
        raise TypeError(
            Message(
                f"floor must be True or False, not {floor!r}", "set a value with " + option("fixed")
            )
        )
    if isinstance(model, str) and model in (SMOOTH, BEST):
        heights: dict[str, Span | None] = {"plateau": HEIGHT_LIMITS}
        if floor:
            heights["floor"] = HEIGHT_LIMITS
        return Model(model, _not_yet, heights, defaults={}, builtin=False)
    plain = _without_floor(model)
    if not floor or plain.has_floor:
        return plain
    function = functools.partial(_on_floor, plain)
    return replace(plain, function=function, limits=plain.limits | {"floor": HEIGHT_LIMITS})


# Shapes with a closed integral
#
# The mean of S over a bin is the difference of its integral I(y) at the edges, over the width.
# I(y) grows without end, so it is split into the ramp max(y - mu, 0) and a small remainder, which
# keeps both tails exact. Each function yields the remainder, and then the derivatives of I by
# mu, sigma and any further parameter. Minuit mostly needs only the first.

NARROWEST = 1e-100  # Minuit may try a sigma of zero, and z squared must stay finite


def _erf_integral(z: Array, sigma: float) -> Iterator[Array]:
    """S = Phi(z), and I = sigma (z Phi(z) + phi(z))."""
    density = normal_density(z)
    distance = np.abs(z)
    tail = special.ndtr(-distance)
    yield sigma * (density - distance * tail)
    yield np.where(z < 0, -tail, tail - 1)  # by mu
    yield density  # by sigma


def _emg_integral(z: Array, sigma: float, lam: float) -> Iterator[Array]:
    """S = Phi(z) - lag(z, k) with k = lam sigma, and I is that of the erf less S / lam."""
    erf_remainder, erf_by_mu, density = _erf_integral(z, sigma)
    if not lam > NARROWEST:
        lam = float(_at_least(lam, 0, "lam"))
    k = lam * sigma
    lag = _emg_lag(z, k)
    shape = -erf_by_mu - lag
    yield erf_remainder - shape / lam
    yield -shape  # by mu
    yield k * lag  # by sigma
    lag_by_k = (k - z) * lag - density
    yield (shape / lam + sigma * lag_by_k) / lam  # by lam


def _logistic_integral(z: Array, sigma: float) -> Iterator[Array]:
    """S = 1 / (1 + exp(-z)), and I = sigma ln(1 + exp(z))."""
    distance = np.abs(z)
    logarithm = np.log1p(np.exp(-distance))
    yield sigma * logarithm
    yield -special.expit(z)  # by mu
    yield logarithm + distance * special.expit(-distance)  # by sigma


INTEGRALS: dict[str, Function] = {
    "erf": _erf_integral,
    "emg": _emg_integral,
    "logistic": _logistic_integral,
}


def _means_between(
    integral: Function, edges: Array, widths: Array, parameters: Array, with_slopes: bool = True
) -> Shape:
    """The means of a shape between ``edges``, from its integral."""
    mu, sigma, *tail = parameters.tolist()
    if not sigma > NARROWEST:
        sigma = float(_at_least(sigma, 0, "sigma")) + NARROWEST
    ramp = np.maximum(edges, mu)  # the constant -mu drops out of the differences
    terms = integral((edges - mu) / sigma, sigma, *tail)
    at_edges = np.array([ramp, *terms] if with_slopes else [ramp, next(terms)])
    means = (at_edges[:, 1:] - at_edges[:, :-1]) / widths
    return Shape(values=means[0] + means[1], slopes=means[2:])  # the ramp and the remainder


# The Crystal Ball


def _crystal_ball(y: Array, parameters: Array) -> Shape:
    """The shape of ``models.crystal_ball``, whose exact derivatives save nine tenths of the time.

    S = A / B, where A is the response's area below z and B is its whole area:

        A = Phi(min(z, alpha)) + T P        B = Phi(alpha) + T

        T = phi(alpha) n / (alpha (n - 1))  the area of the tail
        t = max(z - alpha, 0) alpha / n     the distance into the tail
        P = 1 - (1 + t)^(1 - n)             the share of the tail below z
    """
    mu, sigma, alpha, n = parameters
    z = _standardise(y, mu, sigma)
    sigma = _at_least(sigma, 0, "sigma")
    alpha = _at_least(alpha, 0, "alpha")
    n = _at_least(n, 1, "n")

    z_in_core = np.minimum(z, alpha)
    t = np.maximum(z - alpha, 0) * (alpha / n)
    log_distance = np.log1p(t)
    share_of_tail = -np.expm1((1 - n) * log_distance)
    density_at_knee = normal_density(alpha)
    tail_area = density_at_knee * n / (alpha * (n - 1))
    whole_area = special.ndtr(alpha) + tail_area
    shape = (special.ndtr(z_in_core) + tail_area * share_of_tail) / whole_area

    # Each of these is B times a derivative of S. T changes with both alpha and n.
    by_z = normal_density(z_in_core) * np.exp(-n * log_distance)
    by_log_tail_area = (share_of_tail - shape) * tail_area
    by_mu = -by_z / sigma
    by_sigma = by_mu * z
    by_alpha = np.where(z > alpha, density_at_knee + by_z * (z - 2 * alpha) / alpha, 0)
    by_alpha -= shape * density_at_knee
    by_alpha -= by_log_tail_area * (alpha + 1 / alpha)
    by_n = tail_area * (1 - share_of_tail) * log_distance - by_z * t / alpha
    by_n -= by_log_tail_area / (n * (n - 1))
    return Shape(shape, np.array([by_mu, by_sigma, by_alpha, by_n]) / whole_area)


def _crystal_ball_at(y: Array) -> ShapeFunction:
    return functools.partial(_crystal_ball, y)


# Means over bins

# Without a closed integral, panels of the quadrature end at these widths from the midpoint: dense
# on the rise, then ever wider out to several thousand.
PANEL_ENDS = np.concatenate([np.arange(0, 6, 0.5), 6 * 1.25 ** np.arange(30)])


def _nodes(edges: Array, rise: Rise, inside: EventsInBin) -> tuple[Array, Array]:
    """Offline values that resolve the rise inside the bins, and the weight of each."""
    if inside.centred:
        return centres(edges), np.ones(len(edges) - 1)
    if inside.discrete:
        y = np.arange(np.ceil(edges[0]), edges[-1])
        return y, inside.density(y)
    ends = rise.middle + rise.width * np.concatenate([-PANEL_ENDS, PANEL_ENDS])
    ends = ends[(ends > edges[0]) & (ends < edges[-1])]
    nodes, weights = gauss_legendre(np.union1d(edges, ends))
    y = nodes.ravel()
    return y, weights.ravel() * inside.density(y)


class BinMeans:
    """A model's means over the events of bins.

    Each bin has one or more places, which are parts of it if the model has a closed integral, and
    else the nodes of a quadrature. The bin's mean is the weighted mean of its places.
    """

    def __init__(self, model: Model, edges: Array, rise: Rise, inside: EventsInBin) -> None:
        self.model = model
        self._shape: Callable[..., Shape] | None = None
        at_points = inside.discrete or inside.centred
        self._integrated = model.builtin and model.name in INTEGRALS and not at_points
        if self._integrated:
            part_edges = edges
            weights = np.ones(len(edges) - 1)
            if inside.log_spectrum is not None:
                (part_edges,), (densities,), _ = even_parts(edges, inside.log_spectrum)
                weights = densities * bin_widths(part_edges)
            self._places = part_edges[:-1]
            self._shape = functools.partial(
                _means_between, INTEGRALS[model.name], part_edges, bin_widths(part_edges)
            )
        else:
            self._places, weights = _nodes(edges, rise, inside)
            if model.shape_at is not None:
                self._shape = model.shape_at(self._places)
        self._weights = weights
        self._first_places = self._places.searchsorted(edges[:-1])
        self._bin_weights = np.add.reduceat(weights, self._first_places)

    @property
    def has_exact_slopes(self) -> bool:
        """Whether the derivatives come from formulas."""
        return self._shape is not None

    def __call__(self, parameters: Array) -> Array:
        """The mean in each bin."""
        if self._integrated and self._shape is not None:
            of_shape, plateau, floor = self._split(parameters)
            shape = self._shape(of_shape, with_slopes=False).values
            return floor + (plateau - floor) * self._average(shape)
        with np.errstate(invalid="ignore", over="ignore"):
            return self._average(self.model(self._places, parameters))

    def with_jacobian(self, parameters: Array, steps: Function) -> tuple[Array, Array]:
        """The means, and their derivatives in one column for each parameter.

        Numerical derivatives take the steps ``steps(parameters)``.
        """
        if self._shape is not None:
            return self._between_heights(self._shape, parameters)
        return self(parameters), jacobian(self, parameters, steps(parameters))

    def _average(self, values: Array) -> Array:
        """Join the places, which run along the last axis, into bins."""
        if len(self._places) == len(self._first_places):
            return values
        sums = np.add.reduceat(values * self._weights, self._first_places, axis=-1)
        return np.asarray(sums / self._bin_weights)

    def _split(self, parameters: Array) -> tuple[Array, float, float]:
        """The shape's parameters, the plateau and the floor."""
        if self.model.has_floor:
            return parameters[:-2], float(parameters[-2]), float(parameters[-1])
        return parameters[:-1], float(parameters[-1]), 0.0

    def _between_heights(self, shape_of: ShapeFunction, parameters: Array) -> tuple[Array, Array]:
        """floor + (plateau - floor) S in each bin, and its derivatives."""
        of_shape, plateau, floor = self._split(parameters)
        at_places = shape_of(of_shape)
        shape = self._average(at_places.values)
        count = len(of_shape)
        slopes = np.empty((len(parameters), len(shape)))
        slopes[:count] = (plateau - floor) * self._average(at_places.slopes)
        slopes[count] = shape
        if self.model.has_floor:
            slopes[-1] = 1 - shape
        return floor + (plateau - floor) * shape, slopes.T
