"""Where the search for a minimum starts, and the coordinates in which it moves.

Both come from the turn-on's rough midpoint, width and height, so that a fit needs no help. The
coordinates are of order one, whatever the offline units.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..curves.rise import Rise
from ..messages import Message, Text
from ..numerics import TINY
from ..significance import EVIDENCE
from .model import HEIGHT_LIMITS, Model

# Coordinates


@dataclass(frozen=True)
class ParameterLimit:
    """A limit of a coordinate where the curve is still fine, but a parameter loses its meaning."""

    parameter: str
    reason: Message
    clearance: float = 1  # the user is warned unless the fit ends this many sigma away


OpenEnd = ParameterLimit  # its name in pickles of 0.3.0


@dataclass(frozen=True)
class Coordinate:
    """A number u between ``low`` and ``high``.

    The parameter is ``origin + scale * u``, or the ``reciprocal`` of that.
    """

    origin: float = 0
    scale: float = 1
    low: float = -np.inf
    high: float = np.inf
    reciprocal: bool = False
    low_end: ParameterLimit | None = None
    high_end: ParameterLimit | None = None
    parabolic: bool = False  # whether the cost stays a parabola up to the limits


class Coordinates:
    """One coordinate for each parameter."""

    def __init__(self, coordinates: list[Coordinate]) -> None:
        self._coordinates = coordinates
        self.origin = np.array([coordinate.origin for coordinate in coordinates], float)
        self.scale = np.array([coordinate.scale for coordinate in coordinates], float)
        self.low = np.array([coordinate.low for coordinate in coordinates], float)
        self.high = np.array([coordinate.high for coordinate in coordinates], float)
        self._reciprocals = [i for i, coordinate in enumerate(coordinates) if coordinate.reciprocal]
        self._scale_matrix = np.diag(self.scale)

    def __getitem__(self, index: int) -> Coordinate:
        return self._coordinates[index]

    def point(self, parameters: Array) -> Array:
        """The coordinates of the parameters."""
        linear = parameters.copy()
        for i in self._reciprocals:
            linear[i] = 1 / linear[i]
        return np.asarray((linear - self.origin) / self.scale)

    def parameters(self, point: Array) -> tuple[Array, Array]:
        """The parameters at a point, and the chain matrix d(parameter i) / d(coordinate j)."""
        parameters = self.origin + self.scale * point
        if not self._reciprocals:
            return parameters, self._scale_matrix
        chain = self._scale_matrix.copy()
        for i in self._reciprocals:
            parameters[i] = 1 / parameters[i]
            chain[i, i] *= -(parameters[i] ** 2)
        return parameters, chain


class MomentCoordinates(Coordinates):
    """The EMG by its mean, its standard deviation and half its skewness.

    The data measure these almost independently, where mu, sigma and lam form a curved valley.

        mean = mu + 1 / lam      spread^2 = sigma^2 + 1 / lam^2      skew = (lam spread)^-3
    """

    def point(self, parameters: Array) -> Array:
        mu, sigma, lam, *heights = parameters
        mean = mu + 1 / lam
        spread = np.hypot(sigma, 1 / lam)
        skew = (lam * spread) ** -3
        return super().point(np.array([mean, spread, skew, *heights]))

    def parameters(self, point: Array) -> tuple[Array, Array]:
        moments, moments_by_point = super().parameters(point)
        mean, spread, skew, *heights = moments
        tail = skew ** (1 / 3)  # 1 / lam, as a share of the spread
        core = np.sqrt(1 - tail**2)  # sigma, as a share of the spread
        mu = mean - spread * tail
        sigma = spread * core
        lam = 1 / (spread * tail)

        tail_by_skew = tail / (3 * skew)
        by_moments = np.eye(len(point))
        by_moments[:3, :3] = [  # rows for mu, sigma and lam; columns for mean, spread and skew
            [1, -tail, -spread * tail_by_skew],
            [0, core, -spread * tail / core * tail_by_skew],
            [0, -lam / spread, -lam / tail * tail_by_skew],
        ]
        return np.array([mu, sigma, lam, *heights]), by_moments @ moments_by_point


# The built-in formulas

FAR = 1e3  # mu, sigma and 1 / lam are sought within this factor of the rise's width
SHORTEST_TAIL = 1e-2  # the least 1 / lam, in widths of the rise; a shorter tail changes nothing
SKEW_MARGIN = 1e-5  # the EMG's curve no longer changes when its skew is this near to 0 or 1
LOWEST_KNEE = 0.02  # at this alpha, a Crystal Ball has no Gaussian core left
HIGHEST_KNEE = 6  # at this alpha, a Crystal Ball has no tail left
LEAST_INVERSE_POWER = 1e-4  # at this 1 / n, a Crystal Ball's tail is exponential
MOST_INVERSE_POWER = 0.98  # the largest 1 / n of a Crystal Ball, whose area diverges at 1
# Lies below any prescale; at a plateau of zero no other parameter has an effect.
LOWEST_PLATEAU = 1e-9

_LOOKS_GAUSSIAN = Message(
    "the tail is not constrained, as the data look Gaussian",
    Text('fit "erf" instead', "use --model erf"),
)
TOO_NARROW = ParameterLimit(
    "sigma", Message("the turn-on is narrower than the bins resolve", "use finer offline bins")
)
NO_CORE = ParameterLimit(
    "sigma",
    Message(
        "the data show no Gaussian part",
        "use finer offline bins, or hold it with "
        + Text('fixed={"sigma":}', "--fixed sigma=VALUE"),
    ),
)
# lam goes as the skew's inverse cube root, so it needs the skew well away from zero.
NO_TAIL = ParameterLimit("lam", _LOOKS_GAUSSIAN, EVIDENCE)
NO_KNEE = ParameterLimit("alpha", _LOOKS_GAUSSIAN)
NO_POWER = ParameterLimit(
    "n",
    Message(
        "the form of the tail is not constrained",
        Text('fit "emg" or "erf" instead', "use --model emg or erf"),
    ),
)

SKEW = Coordinate(
    low=SKEW_MARGIN, high=1 - SKEW_MARGIN, low_end=NO_TAIL, high_end=NO_CORE, parabolic=True
)
WITHOUT_UNITS = {
    "alpha": Coordinate(low=LOWEST_KNEE, high=HIGHEST_KNEE, low_end=NO_CORE, high_end=NO_KNEE),
    "n": Coordinate(
        low=LEAST_INVERSE_POWER, high=MOST_INVERSE_POWER, reciprocal=True, low_end=NO_POWER
    ),
    "plateau": Coordinate(low=LOWEST_PLATEAU, high=1),
    "floor": Coordinate(low=0, high=1),
}

# These make each formula's 16% and 84% points match those of the rise. Lengths are in its widths.
EMG_MU_BELOW_MIDDLE = 0.6
EMG_SIGMA = 0.8
LOGISTIC_SIGMA = 0.6
# The start of a tail is a moderate one, from which the search can go either way.
START_LAM = 1.5  # in inverse widths of the rise
START_ALPHA = 1.5
START_N = 5


def formula_coordinates(model: Model, rise: Rise, *, by_moments: bool) -> Coordinates:
    """The coordinates of a built-in model. Only the EMG can go ``by_moments``."""
    no_sigma = NO_CORE if model.name == "emg" and not by_moments else TOO_NARROW
    known = dict(WITHOUT_UNITS)
    known["mu"] = Coordinate(rise.middle, rise.width, low=-FAR, high=FAR)
    known["sigma"] = Coordinate(scale=rise.width, low=1 / FAR, high=FAR, low_end=no_sigma)
    if by_moments:  # the mean and the spread take the coordinates of mu and sigma
        known["lam"] = SKEW
        return MomentCoordinates([known[name] for name in model.names])
    if "lam" in model.limits:
        known["lam"] = Coordinate(
            scale=rise.width, low=SHORTEST_TAIL, high=FAR, reciprocal=True, low_end=NO_TAIL
        )
    return Coordinates([known[name] for name in model.names])


def formula_start(model: Model, rise: Rise, given: dict[str, float]) -> Array:
    """The start of a built-in model, with the ``given`` values as they are."""
    guess = {
        "mu": rise.middle,
        "sigma": rise.width,
        "lam": START_LAM / rise.width,
        "alpha": START_ALPHA,
        "n": START_N,
        "plateau": rise.top,
    }
    if model.name == "emg":
        guess["mu"] = rise.middle - EMG_MU_BELOW_MIDDLE * rise.width
        guess["sigma"] = EMG_SIGMA * rise.width
    elif model.name == "logistic":
        guess["sigma"] = LOGISTIC_SIGMA * rise.width
    guess |= given
    return np.array([guess[name] for name in model.names], dtype=float)


# A user's function

# The start of a parameter that may be an exponent, and so must not be a whole number.
EXPONENT = 2.5
LOW_FLOOR = 1e-3  # the start of a floor that is hardly there, as a share of the plateau
HIGH_FLOOR = 1 / 3  # the start of a floor that is plain to see, as a share of the plateau
MOST_TRIALS = 4000  # the most combinations of start values; each costs one call of the function
KEPT_STARTS = 5  # the solver starts from this many of the best combinations
COMMON_ROLES = 5  # the roles that are always tried, however many parameters the function has
LARGE_CHANGE = 0.3  # a parameter's scale moves the curve by this share of its height
# A parameter's scale is tested with a step of this share, and changes by at most this factor in one
# test.
PROBE = 1e-3
MOST_PROBES = 12  # this many tests, each with the factor PROBE, reach a parameter in any units
RETREAT = 0.1  # the factor on a scale whose test has left the function's domain


def _roles(rise: Rise) -> list[float]:
    """The values that a parameter has in each role that it may play, the common roles first."""
    middle_in_widths = rise.middle / rise.width
    return [
        rise.middle,  # a position
        rise.width,  # a width
        1 / rise.width,  # a rate
        rise.top,  # a height
        0.0,  # an offset
        EXPONENT,
        middle_in_widths,  # a in f(b y - a)
        -middle_in_widths,  # a in f(a + b y)
        -1 / rise.width,  # b in f(a + b y), for a falling f
        rise.width**2,  # a variance
        1 / middle_in_widths if middle_in_widths else 1.0,  # a relative width
        rise.middle - rise.width,  # where the rise begins
    ]


def _trial_values(model: Model, name: str, rise: Rise) -> list[float]:
    """The start values that are tried for one parameter."""
    if name == "plateau":
        values = [rise.top]
    elif name == "floor":
        values = [LOW_FLOOR * rise.top, HIGH_FLOOR * rise.top]
    else:
        values = _roles(rise)
    if name in model.defaults:
        values.insert(0, model.defaults[name])

    low, high = model.limits_of(name)
    allowed = [value for value in values if low < value <= high]
    if allowed:
        return allowed
    if math.isfinite(low + high):
        return [(low + high) / 2]
    return [float(np.clip(0, low + 1, high - 1))]


def _combinations(choices: list[list[float]]) -> Array:
    """At most MOST_TRIALS rows, each with one of the choices for every parameter.

    If there are too many, the rarer roles go first, and then the combinations are sampled.
    """
    while math.prod(len(values) for values in choices) > MOST_TRIALS:
        longest = max(len(values) for values in choices)
        if longest <= COMMON_ROLES:
            rng = np.random.default_rng(0)
            return np.column_stack([rng.choice(values, MOST_TRIALS) for values in choices])
        choices = [values[: longest - 1] for values in choices]
    return np.array(list(itertools.product(*choices)))


def function_starts(
    model: Model, rise: Rise, given: dict[str, float], distance: Callable[[Array], float]
) -> list[Array]:
    """The few starts at which a user's function has the least ``distance`` from the data.

    Names say nothing reliable, so each parameter that is not ``given`` is tried in every role.
    """
    choices = [
        [given[name]] if name in given else _trial_values(model, name, rise) for name in model.names
    ]
    trials = _combinations(choices)
    distances = np.array([distance(trial) for trial in trials])
    nearest = np.argsort(distances, kind="stable")[:KEPT_STARTS]
    starts = [trials[i] for i in nearest if np.isfinite(distances[i])]
    if not starts:
        raise ValueError(
            f"model {model.name} gives no finite values for any trial parameters; "
            f"pass start= with values for {', '.join(model.names)}"
        )
    return starts


def _scale_of(index: int, means: Callable[[Array], Array], centre: Array, rise: Rise) -> float:
    """The change of one parameter that moves the curve by LARGE_CHANGE, within a factor of 2."""
    unmoved = means(centre)
    value = centre[index]
    scale = abs(value) or 1.0
    # A parameter's own size bounds its scale, unless it is zero or a position.
    largest = np.inf if value in (0, rise.middle) else scale
    for _ in range(MOST_PROBES):
        moved = centre.copy()
        moved[index] += PROBE * scale
        change = np.max(np.abs(means(moved) - unmoved)) / (PROBE * rise.top)
        if np.isfinite(change):
            factor = np.clip(LARGE_CHANGE / max(change, TINY), PROBE, 1 / PROBE)
        else:
            factor = RETREAT
        if 0.5 < factor < 2 or (scale >= largest and factor > 1):
            break
        scale = min(scale * factor, largest)
    return float(scale)


def function_coordinates(
    model: Model, rise: Rise, centre: Array, means: Callable[[Array], Array]
) -> Coordinates:
    """The coordinates of a user's function, from how its bin ``means`` change near ``centre``."""
    coordinates = []
    for index, name in enumerate(model.names):
        low, high = model.limits_of(name)
        if name == "plateau" and model.limits[name] is None:
            low, high = HEIGHT_LIMITS
        origin = centre[index]
        scale = _scale_of(index, means, centre, rise)
        coordinates.append(
            Coordinate(origin, scale, low=(low - origin) / scale, high=(high - origin) / scale)
        )
    return Coordinates(coordinates)
