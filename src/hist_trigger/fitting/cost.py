"""The cost as iminuit sees it. Only this module depends on the private methods of its Cost."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from iminuit.cost import Cost

from .._typing import Array
from ..methods.curve import Curve
from .problem import Problem


class EfficiencyCost(Cost):  # type: ignore[misc]
    """A chi-square with the full covariance, or a binomial deviance for counted data.

    The parameters are the model's. A calibration-free efficiency has no ``plateau`` among them,
    because its scale is set by construction.
    """

    def __init__(self, problem: Problem, curve: Curve, label: str) -> None:
        model = problem.model
        self._problem, self._curve, self._label = problem, curve, label
        self._own = np.array([name not in problem.built_in for name in model.names])
        limits = {name: model.limits[name] for name in model.names if name not in problem.built_in}
        super().__init__(limits, 0)

    def _all(self, args: Sequence[float]) -> Array:
        parameters = self._problem.starts[0].copy()
        parameters[self._own] = args
        return parameters

    def _value(self, args: Sequence[float]) -> float:
        return self._problem.value(self._all(args))

    def _grad(self, args: Sequence[float]) -> Array:
        result: Array = 2 * self._problem.expand(self._all(args))[1][self._own]
        return result

    def _has_grad(self) -> bool:
        return self._problem.model.closed_form is not None

    def _ndata(self) -> int:
        return self._problem.statistic.count

    def visualize(self, args: Sequence[float]) -> Any:
        """Draw the data and the model at ``args`` on the current axes."""
        from ..plot import curves

        parameters = self._all(args)
        span = self._problem.data.edges[[0, -1]]
        y = curves.grid(span, self._problem.rise)
        return curves.draw_model(self._curve, self._label, y, self._problem.model(y, parameters))
