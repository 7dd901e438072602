"""The fitted curve, its band and its points, by linear propagation of the covariance."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Array
from ..methods.observations import Gaussian
from .model import jacobian
from .problem import Problem
from .solve import Solution


@dataclass(frozen=True)
class Fitted:
    """A problem with its solution."""

    problem: Problem
    solution: Solution

    def __call__(self, y: Array) -> Array:
        if not self.solution.valid:
            return np.full(y.shape, np.nan)
        return self.problem.model(y, self.solution.parameters).copy()

    def band(self, y: Array, level: float) -> Array:
        """Lower and upper bounds of the curve at each ``y``."""
        if not self.solution.valid:
            return np.full((2, *y.shape), np.nan)
        at = self.solution.parameters
        slopes = jacobian(lambda p: self.problem.model(y, p), at, self.problem.steps(at))
        variance = np.maximum(np.sum(slopes @ self.solution.covariance * slopes, axis=-1), 0)
        half = special.ndtri((1 + level) / 2) * np.sqrt(variance)
        result: Array = np.clip([self(y) - half, self(y) + half], 0, 1)
        return result

    def top(self, parameters: Array) -> float:
        """The model's plateau."""
        problem, model = self.problem, self.problem.model
        if "plateau" in model.names:
            return float(parameters[model.names.index("plateau")])
        if isinstance(problem.data, Gaussian) and not problem.own_scale:
            return problem.data.level
        end = problem.data.edges[-1]
        far, last = model(np.array([end + 1e3 * problem.rise.width, end]), parameters)
        return float(far if last <= far <= 1.1 else last)

    def _root(self, target: float) -> float:
        """The first crossing of ``target`` near the rise, by repeated subdivision."""
        rise = self.problem.rise
        reach = np.concatenate([np.arange(0, 4, 0.25), 4 * 1.5 ** np.arange(60)])
        y = rise.middle + rise.width * np.concatenate([-reach[:0:-1], reach])
        for _ in range(8):
            values = self(y)
            crossings = np.flatnonzero((values[:-1] < target) & (values[1:] >= target))
            if not len(crossings):
                return np.nan
            i = crossings[np.argmin(np.abs(y[crossings] - rise.middle))]
            low, high, part = y[i], y[i + 1], (target - values[i]) / (values[i + 1] - values[i])
            if high - low < 1e-5 * rise.width:
                break
            y = np.linspace(low, high, 256)
        return float(low + part * (high - low))

    def point(self, level: float, absolute: bool) -> tuple[float, Array]:
        """Where the curve reaches ``level``, and the gradient of that by the parameters."""
        at, model = self.solution.parameters, self.problem.model
        if not self.solution.valid:
            return np.nan, at

        def target(parameters: Array) -> float:
            return level if absolute else level * self.top(parameters)

        y = self._root(target(at))
        if np.isnan(y):
            raise ValueError(
                f"the fitted curve never reaches {target(at):.4g}, as its plateau is "
                f"{self.top(at):.4g}; ask for a lower level" + ", or drop absolute=True" * absolute
            )
        step = max(1e-5 * self.problem.rise.width, 100 * np.spacing(abs(y)))
        around = np.array([y - step, y + step])
        slope = np.diff(self(around))[0] / np.diff(around)[0]
        excess = jacobian(lambda p: model(np.array([y]), p) - target(p), at, self.problem.steps(at))
        return y, -excess[0] / slope
