"""The cost that users get: iminuit's interface of a binned cost, on the efficiency's own bins."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._typing import Array, Axis
from ..binning import finite_bins
from ..curves.curve import Curve
from ..curves.fit_data import FitData
from .cost import Cost
from .fitted_curve import bin_pulls, predicted_values
from .migrad import MinuitCost
from .total_cost import TotalCost


class EfficiencyCost(MinuitCost):
    """A chi-square with the full covariance, or a binomial deviance for counted data.

    ``Efficiency.cost`` makes it. Give it to ``iminuit.Minuit``, alone or added to other costs.

    Notes
    -----
    The parameters are the model's. A calibration-free efficiency has no ``plateau`` among them,
    because its scale is set by construction.
    """

    def __init__(
        self,
        cost: Cost,
        curve: Curve,
        axis: Axis,
        draw: Callable[[Cost, Array], object],
        total: bool = False,
    ) -> None:
        super().__init__(cost)
        self._unmasked = cost
        self._curve = curve
        self._axis = axis
        self._draw = draw
        self._total = total
        self.mask = None

    def _use(self, data: FitData) -> None:
        self._cost = self._unmasked if data is self._unmasked.data else self._unmasked.on(data)
        self._with_sources = None
        if self._total and self._curve.known_shifts():
            self._with_sources = TotalCost(self._cost, self._curve)
            self._lift_limits(self._with_sources.unlimited)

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
            self._use(self._unmasked.data)
            self._mask: NDArray[Any] | None = None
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
        self._use(self._curve.masked_fit_data(self._unmasked.data, wanted[finite_bins(self._axis)]))
        self._mask = mask

    def _on_axis(self, values: Array) -> Array:
        """Values on the curve's finite, ascending bins, put in the order of the axis."""
        result = np.full(self._axis.size, np.nan)
        result[finite_bins(self._axis)] = values
        return result

    def prediction(self, args: Sequence[float]) -> Array:
        """The model's efficiency in each bin, averaged over the bin's events.

        Parameters
        ----------
        args
            The values of the parameters, in their order.

        Returns
        -------
        numpy.ndarray
            One value for each of ``eff.values()``, also in masked bins; NaN in infinite ones.
        """
        return self._on_axis(predicted_values(self._cost, self._curve, self._all_parameters(args)))

    def pulls(self, args: Sequence[float]) -> Array:
        """The efficiency less the ``prediction`` in each bin, over its error on that side.

        Parameters
        ----------
        args
            The values of the parameters, in their order.

        Returns
        -------
        numpy.ndarray
            One pull for each of ``eff.values()``; NaN in bins that are masked or not fitted.

        Notes
        -----
        The errors are those of ``eff.interval()``, and the total ones if the cost holds them. As
        bins may be correlated, the squared pulls do not add up to the cost.
        """
        parameters = self._all_parameters(args)
        pulls = self._on_axis(bin_pulls(self._cost, self._curve, parameters, self._total))
        if self._mask is None:
            return pulls
        masked = np.full(len(pulls), np.nan)
        masked[self._mask] = pulls[self._mask]
        return masked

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
