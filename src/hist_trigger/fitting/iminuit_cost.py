"""The cost as iminuit sees it. Only this module depends on the private methods of its Cost."""

from collections.abc import Callable, Sequence
from typing import Any

import iminuit.cost
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._typing import Array, Axis
from ..binning import finite_bins
from ..curves.curve import Curve
from .cost import Cost


class EfficiencyCost(iminuit.cost.Cost):  # type: ignore[misc]
    """A chi-square with the full covariance, or a binomial deviance for counted data.

    The parameters are the model's. A calibration-free efficiency has no ``plateau`` among them,
    because its scale is set by construction.
    """

    def __init__(
        self, cost: Cost, curve: Curve, axis: Axis, draw: Callable[[Cost, Array], object]
    ) -> None:
        self._whole, self._curve, self._axis = cost, curve, axis
        self._mask: NDArray[Any] | None = None
        self._cost, self._draw, limits = cost, draw, cost.model.limits
        self._own = np.array([name not in cost.set_by_curve for name in limits])
        super().__init__(
            {name: limits[name] for name in limits if name not in cost.set_by_curve}, 0
        )

    @property
    def mask(self) -> NDArray[Any] | None:
        """The bins of the efficiency that count: flags, indices, or None for all."""
        return self._mask

    @mask.setter
    def mask(self, mask: ArrayLike | None) -> None:
        if mask is None:
            self._cost, self._mask = self._whole, None
            return
        wanted, mask = np.zeros(self._axis.size, dtype=bool), np.array(mask)
        try:
            wanted[mask] = True
        except IndexError as error:
            raise ValueError(
                f"mask needs a flag for each of the efficiency's {len(wanted)} bins, or indices of "
                f"them ({error})"
            ) from None
        data = self._curve.masked_fit_data(self._whole.data, wanted[finite_bins(self._axis)])
        self._cost, self._mask = self._whole.on(data), mask

    def _all(self, args: Sequence[float]) -> Array:
        parameters = self._cost.starts[0].copy()
        parameters[self._own] = args
        return parameters

    def _value(self, args: Sequence[float]) -> float:
        return self._cost.value(self._all(args))

    def _grad(self, args: Sequence[float]) -> Array:
        return np.compress(self._own, 2 * self._cost.expand(self._all(args))[1])

    def _has_grad(self) -> bool:
        return self._cost.bin_means.closed_form is not None or bool(self._cost.model.jacobian_at)

    def _ndata(self) -> int:
        return self._cost.likelihood.count

    def visualize(self, args: Sequence[float]) -> object:
        """Draw the data and the model at ``args`` on the current axes."""
        return self._draw(self._cost, self._all(args))
