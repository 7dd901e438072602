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

    ``Efficiency.cost`` makes it. Give it to ``iminuit.Minuit``, alone or added to other costs.

    Notes
    -----
    The parameters are the model's. A calibration-free efficiency has no ``plateau`` among them,
    because its scale is set by construction.
    """

    def __init__(
        self, cost: Cost, curve: Curve, axis: Axis, draw: Callable[[Cost, Array], object]
    ) -> None:
        self._unmasked = cost
        self._cost = cost
        self._curve = curve
        self._axis = axis
        self._draw = draw
        self._mask: NDArray[Any] | None = None
        limits = {
            name: limit
            for name, limit in cost.model.limits.items()
            if name not in cost.set_by_curve
        }
        self._shown = np.array([name in limits for name in cost.model.names])
        super().__init__(limits, verbose=0)

    @property
    def mask(self) -> NDArray[Any] | None:
        """The bins of the efficiency that count.

        Set it to one flag for each bin, to the indices of some bins, or to None for all.

        Returns
        -------
        numpy.ndarray or None
            What it was last set to.
        """
        return self._mask

    @mask.setter
    def mask(self, mask: ArrayLike | None) -> None:
        if mask is None:
            self._cost = self._unmasked
            self._mask = None
            return
        mask = np.array(mask)
        wanted = np.zeros(self._axis.size, dtype=bool)
        try:
            wanted[mask] = True
        except IndexError as error:
            raise ValueError(
                f"mask needs a flag for each of the efficiency's {len(wanted)} bins, or indices of "
                f"them ({error})"
            ) from None
        data = self._curve.masked_fit_data(self._unmasked.data, wanted[finite_bins(self._axis)])
        self._cost = self._unmasked.on(data)
        self._mask = mask

    def visualize(self, args: Sequence[float]) -> object:
        """Draw the data and the model on the current axes.

        Parameters
        ----------
        args
            The values of the parameters, in their order.

        Returns
        -------
        tuple
            The artists of the points, and those of the curve.
        """
        return self._draw(self._cost, self._all_parameters(args))

    def _all_parameters(self, args: Sequence[float]) -> Array:
        """Minuit's parameters, and those that the curve sets."""
        parameters = self._cost.starts[0].copy()
        parameters[self._shown] = args
        return parameters

    # What iminuit asks of a subclass

    def _value(self, args: Sequence[float]) -> float:
        return self._cost.value(self._all_parameters(args))

    def _grad(self, args: Sequence[float]) -> Array:
        half_gradient = self._cost.expand(self._all_parameters(args)).gradient
        return np.asarray(2 * half_gradient[self._shown])

    def _has_grad(self) -> bool:
        return self._cost.bin_means.has_exact_slopes

    def _ndata(self) -> int:
        return self._cost.likelihood.count
