"""The cost as iminuit sees it. Only this module depends on the private methods of its Cost."""

from collections.abc import Callable, Sequence

import iminuit.cost
import numpy as np

from .._typing import Array
from .cost import Cost


class EfficiencyCost(iminuit.cost.Cost):  # type: ignore[misc]
    """A chi-square with the full covariance, or a binomial deviance for counted data.

    The parameters are the model's. A calibration-free efficiency has no ``plateau`` among them,
    because its scale is set by construction.
    """

    def __init__(self, cost: Cost, draw: Callable[[Cost, Array], object]) -> None:
        self._cost, self._draw, limits = cost, draw, cost.model.limits
        self._own = np.array([name not in cost.set_by_curve for name in limits])
        super().__init__(
            {name: limits[name] for name in limits if name not in cost.set_by_curve}, 0
        )

    def _all(self, args: Sequence[float]) -> Array:
        parameters = self._cost.starts[0].copy()
        parameters[self._own] = args
        return parameters

    def _value(self, args: Sequence[float]) -> float:
        return self._cost.value(self._all(args))

    def _grad(self, args: Sequence[float]) -> Array:
        return np.compress(self._own, 2 * self._cost.expand(self._all(args))[1])

    def _has_grad(self) -> bool:
        return self._cost.bin_means.closed_form is not None

    def _ndata(self) -> int:
        return self._cost.likelihood.count

    def visualize(self, args: Sequence[float]) -> object:
        """Draw the data and the model at ``args`` on the current axes."""
        return self._draw(self._cost, self._all(args))
