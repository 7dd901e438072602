"""The fitted curve, its band and its points, by linear propagation of the covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array
from ..curves.fit_data import GaussianData
from ..numerics import jacobian
from .cost import LEAST_SPACINGS, Cost

FAR, OVERSHOOT = 1e3, 1.1  # a user's function has its top so many widths up, if it is below this
# A point is bracketed between these widths from the midpoint: dense on the rise, then ever wider.
_REACH = np.concatenate([np.arange(0, 4, 0.25), 4 * 1.5 ** np.arange(60)])
BRACKETS = np.concatenate([-_REACH[:0:-1], _REACH])
PRECISION = 1e-5  # in widths: over so short a step the curve is straight to 1e-10
SPLIT = 256  # parts of a bracket; three such calls of the model beat a dozen from scipy's brentq


class Candidate(NamedTuple):
    """A model that was tried, and its share in the errors of the one that was chosen."""

    name: str
    fit: "FittedCurve"
    aic: float
    weight: float


@dataclass(frozen=True)
class FittedCurve:
    """The outcome of a fit. The parameters of one that failed are NaN."""

    cost: Cost
    parameters: Array
    covariance: Array
    chi2: float
    ndof: int
    p_value: float
    reached: Array  # where the minimiser ended, even if it failed
    warnings: tuple[str, ...] = ()
    held: tuple[str, ...] = ()  # the parameters that the data do not constrain
    loose: tuple[str, ...] = ()  # those, and the ones that they constrain too weakly to quote
    complexity: float = np.nan  # the degrees of freedom that the fit has used up
    candidates: tuple[Candidate, ...] = ()

    @property
    def valid(self) -> bool:
        return not np.isnan(self.parameters[0])

    @property
    def floor(self) -> float:
        """The parameter of that name, or zero."""
        return float(dict(zip(self.cost.model.names, self.parameters, strict=True)).get("floor", 0))

    def __call__(self, y: Array) -> Array:
        return self.cost.model(y, self.parameters).copy() if self.valid else y * np.nan

    def _mixture(self, estimate: Callable[["FittedCurve"], tuple[Array, Array]]) -> Array:
        """The variance of an estimate, with the distance and the variance of each rival."""
        value, variance = estimate(self)
        parts = [(c.weight, *estimate(c.fit)) for c in self.candidates if c.weight]
        parts = [part for part in parts if not np.isnan(part[1]).all()]
        if not parts:
            return variance
        spreads = [own + (other - value) ** 2 for _, other, own in parts]
        return np.asarray(np.average(spreads, axis=0, weights=[part[0] for part in parts]))

    def _at(self, y: Array) -> tuple[Array, Array]:
        at = self.parameters
        slopes = jacobian(lambda p: self.cost.model(y, p), at, self.cost.steps(at))
        return self(y), np.maximum(np.sum(slopes @ self.covariance * slopes, axis=-1), 0)

    def band(self, y: Array, level: float, systematic: Array | float = 0) -> Array:
        """Lower and upper bounds of the curve at each ``y``, with any further error there."""
        if not self.valid:
            return np.full((2, *y.shape), np.nan)
        variance = self._mixture(lambda fit: fit._at(y))
        half = special.ndtri((1 + level) / 2) * np.sqrt(variance + systematic**2)
        return np.asarray(np.clip([self(y) - half, self(y) + half], 0, 1))

    def point_with_error(self, level: float, absolute: bool) -> tuple[float, float]:
        """Where the curve reaches ``level``, and the error of that."""

        def estimate(fit: FittedCurve) -> tuple[Array, Array]:
            try:
                value, gradient = fit.point(level, absolute)
            except ValueError:
                return np.array(np.nan), np.array(np.nan)
            return np.array(value), np.abs(gradient @ fit.covariance @ gradient)

        return self.point(level, absolute)[0], float(np.sqrt(self._mixture(estimate)))

    def top(self, parameters: Array) -> float:
        """The model's plateau."""
        cost, model, end = self.cost, self.cost.model, self.cost.data.edges[-1]
        if "plateau" in model.names:
            return float(parameters[model.names.index("plateau")])
        if isinstance(cost.data, GaussianData) and not cost.own_scale:
            return cost.data.level
        far, last = model(np.array([end + FAR * cost.rise.width, end]), parameters)
        return float(far if last <= far <= OVERSHOOT else last)

    def _crossing(self, target: float) -> float:
        """Where the curve crosses ``target`` nearest to the rise, or NaN."""
        rise = self.cost.rise
        y, span = rise.middle + rise.width * BRACKETS, np.inf
        while len(found := np.flatnonzero(np.diff(np.sign((values := self(y)) - target)) > 0)):
            i = found[np.argmin(np.abs(y[found] - rise.middle))]
            if not PRECISION * rise.width < y[i + 1] - y[i] < span:
                return float(np.interp(target, values[i : i + 2], y[i : i + 2]))
            y, span = np.linspace(y[i], y[i + 1], SPLIT), y[i + 1] - y[i]
        return np.nan

    def slope(self, y: float) -> float:
        """The curve's derivative."""
        step = max(PRECISION * self.cost.rise.width, LEAST_SPACINGS * np.spacing(abs(y)))
        around = np.array([y - step, y + step])
        return float(np.diff(self(around))[0] / np.diff(around)[0])

    def point(self, level: float, absolute: bool) -> tuple[float, Array]:
        """Where the curve reaches ``level``, and the gradient of that by the parameters."""
        at, cost = self.parameters, self.cost
        if not self.valid:
            return np.nan, at

        def target(parameters: Array) -> float:
            return level if absolute else level * self.top(parameters)

        if cost.model.builtin and cost.model.name == "erf" and len(at) == 3 and not absolute:
            z = float(special.ndtri(level))  # the default of a trend, which has many points
            return float(at[0] + z * at[1]), np.array([1, z, 0]) * cost.free
        if np.isnan(y := self._crossing(target(at))):
            if (lowest := float(self(cost.data.edges[:1])[0])) > target(at):
                raise ValueError(
                    f"the fitted curve never falls to {target(at):.4g}, as it starts at "
                    f"{lowest:.4g}; ask for a higher level"
                )
            raise ValueError(
                f"the fitted curve never reaches {target(at):.4g}, as its plateau is "
                f"{self.top(at):.4g}; ask for a lower level" + ", or drop absolute=True" * absolute
            )
        excess = jacobian(lambda p: cost.model(np.array([y]), p) - target(p), at, cost.steps(at))
        return y, -excess[0] / self.slope(y)
