"""Coordinates of order one in which the minimiser works, whatever the offline units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..curves.rise import Rise
from .model import Model

FAR = 1e3  # mu, sigma and 1 / lam are sought within this factor of the rise's width
LEAST_TAIL, SKEW_MARGIN = 1e-2, 1e-5  # 1 / lam in widths, and the skewness, then change nothing
KNEES, POWERS = (0.02, 6), (1e-3, 0.98)  # alpha from no core to no tail; 1 / n until it diverges
TAIL_ERRORS = 3  # lam goes as the skewness' inverse cube root, so it needs that measured well


@dataclass(frozen=True)
class OpenEnd:
    """An end of a coordinate where the curve is still fine, but a parameter loses its meaning."""

    parameter: str
    reason: str
    clear: float = 1  # the user is warned unless the fit ends so many errors away


NARROW = OpenEnd("sigma", "the turn-on is narrower than the bins resolve; use finer offline bins")
NO_CORE = OpenEnd(
    "sigma",
    'the data show no Gaussian part; use finer offline bins, or hold it with fixed={"sigma":}',
)
GAUSSIAN = 'the tail is not constrained, as the data look Gaussian; fit "erf" instead'
NO_TAIL, NO_KNEE = OpenEnd("lam", GAUSSIAN, TAIL_ERRORS), OpenEnd("alpha", GAUSSIAN)
NO_POWER = OpenEnd("n", 'the form of the tail is not constrained; fit "emg" or "erf" instead')


class Coordinate(NamedTuple):
    """A parameter is ``origin + scale * u``, or the reciprocal of that."""

    origin: float
    scale: float
    low: float = -np.inf
    high: float = np.inf
    reciprocal: bool = False
    ends: tuple[OpenEnd | None, OpenEnd | None] = (None, None)
    parabolic: bool = False  # whether the cost stays so up to the open ends


SKEWNESS = Coordinate(0, 1, SKEW_MARGIN, 1 - SKEW_MARGIN, ends=(NO_TAIL, NO_CORE), parabolic=True)
PURE_NUMBERS = {
    "alpha": Coordinate(0, 1, *KNEES, ends=(NO_CORE, NO_KNEE)),
    "n": Coordinate(0, 1, *POWERS, reciprocal=True, ends=(NO_POWER, None)),
    "plateau": Coordinate(0, 1, FAR**-3, 1),
    "floor": Coordinate(0, 1, 0, 1),
}


class Coordinates:
    """One coordinate for each parameter."""

    def __init__(self, coordinates: list[Coordinate]) -> None:
        self.each = coordinates
        self.origin, self.scale, self.low, self.high = np.array(
            [(c.origin, c.scale, c.low, c.high) for c in coordinates]
        ).T
        self._reciprocal = [i for i, c in enumerate(coordinates) if c.reciprocal]
        self._chain = np.diag(self.scale)

    def _flip(self, values: Array) -> Array:
        values = values.copy()
        for i in self._reciprocal:
            values[i] = 1 / values[i]
        return values

    def point(self, parameters: Array) -> Array:
        """The coordinates of the parameters."""
        return np.asarray((self._flip(parameters) - self.origin) / self.scale)

    def parameters(self, point: Array) -> tuple[Array, Array]:
        """The parameters at a point, and their derivatives by its coordinates."""
        values, chain = self._flip(self.origin + self.scale * point), self._chain.copy()
        for i in self._reciprocal:
            chain[i, i] *= -(values[i] ** 2)
        return values, chain


class MomentCoordinates(Coordinates):
    """The EMG by its mean, its standard deviation and half its skewness.

    The data measure these almost independently, where mu, sigma and lam form a curved valley.
    """

    def point(self, parameters: Array) -> Array:
        mu, sigma, lam, *heights = parameters
        spread = np.hypot(sigma, 1 / lam)
        return super().point(np.array([mu + 1 / lam, spread, (lam * spread) ** -3, *heights]))

    def parameters(self, point: Array) -> tuple[Array, Array]:
        (mean, spread, skew, *heights), inner = super().parameters(point)
        tail = skew ** (1 / 3)
        core, by_skew = np.sqrt(1 - tail**2), tail / (3 * skew)
        lam = 1 / (spread * tail)
        outer = np.eye(len(point))
        outer[:3, :3] = [
            [1, -tail, -spread * by_skew],
            [0, core, -spread * tail / core * by_skew],
            [0, -lam / spread, -lam / tail * by_skew],
        ]
        return np.array([mean - spread * tail, spread * core, lam, *heights]), outer @ inner


def builtin_coordinates(model: Model, rise: Rise, fixed: set[str]) -> Coordinates:
    """The coordinates of a built-in model."""
    moments = model.name == "emg" and not fixed & {"mu", "sigma", "lam"}
    narrow = NO_CORE if model.name == "emg" and not moments else NARROW
    known = PURE_NUMBERS | {
        "mu": Coordinate(rise.middle, rise.width, -FAR, FAR),
        "sigma": Coordinate(0, rise.width, 1 / FAR, FAR, ends=(narrow, None)),
        "lam": SKEWNESS
        if moments
        else Coordinate(0, rise.width, LEAST_TAIL, FAR, True, (NO_TAIL, None)),
    }
    return (MomentCoordinates if moments else Coordinates)([known[name] for name in model.names])


def user_coordinates(model: Model, start: Array, scales: Array) -> Coordinates:
    """The coordinates of a user's function, with the limits of its annotations."""
    each = []
    for (name, limits), origin, scale in zip(model.limits.items(), start, scales, strict=True):
        low, high = limits or ((0, 1) if name == "plateau" else (-np.inf, np.inf))
        each.append(Coordinate(origin, scale, (low - origin) / scale, (high - origin) / scale))
    return Coordinates(each)
