"""The cost of a model against one curve's data, as a function of the model's parameters."""

import copy
from typing import Self

import numpy as np

from .._typing import Array
from ..curves.fit_data import BinomialData, FitData, GaussianData
from ..curves.rise import find_rise, highest
from ..numerics import centres
from ..numerics.minimize import Expansion
from .bin_means import BinMeans
from .coordinates import builtin_coordinates, user_coordinates
from .likelihood import ChiSquare, Deviance
from .model import Model
from .start_values import builtin_start, user_scales, user_starts

STEP = 1e-4  # of a parameter's scale, for numerical derivatives
LEAST_SPACINGS = 100  # and at least so many floating-point numbers
DEGENERATE = (1e-7, 1e-10)  # relative size of a derivative, and of a squared rest, that is rounding


class Cost:
    """The cost, with start values and coordinates in which to minimise it."""

    def __init__(
        self, model: Model, data: FitData, start: dict[str, float], fixed: dict[str, float]
    ) -> None:
        self.model, self.data, widths = model, data, np.diff(data.edges)[data.used]
        self.set_by_curve: dict[str, float] = {}  # what the curve's construction sets
        if isinstance(data, GaussianData):
            weights, top = widths, data.level
            self.set_by_curve = {"plateau": top} if "plateau" in model.limits else {}
            if not np.isclose(fixed.get("plateau", top), top):
                raise ValueError(
                    f"plateau is {top:g} by construction for a calibration-free efficiency and "
                    f"cannot be fixed at {fixed['plateau']:g}; pass online_efficiency= instead"
                )
        else:
            weights, top = data.trials, highest(data.values, data.trials)
        self.fixed = fixed | self.set_by_curve
        self.free = np.array([name not in self.fixed for name in model.names])
        self.rise = find_rise(centres(data.edges)[data.used], widths, data.values, weights, top)
        self.bin_means = BinMeans(model, data.edges, self.rise, data.discrete)
        if model.builtin:  # A poor start of the user's must not spoil the fit.
            given = [start | self.fixed] * bool(start) + [self.fixed]
            self.starts = [builtin_start(model, self.rise, values) for values in given]
            self.coordinates = builtin_coordinates(model, self.rise, set(self.fixed))
        else:
            self.starts = user_starts(model, self.rise, start | self.fixed, self._distance)
            self.centre_on(self.starts[0])
        self.own_scale = not model.builtin and self._has_own_scale()
        self.likelihood = self._likelihood()

    def _likelihood(self) -> Deviance | ChiSquare:
        data = self.data
        return Deviance(data) if isinstance(data, BinomialData) else ChiSquare(data, self.own_scale)

    def on(self, data: FitData) -> Self:
        """The same cost on other bins of the same curve."""
        other = copy.copy(self)
        other.data = data
        other.bin_means = BinMeans(self.model, data.edges, self.rise, data.discrete)
        other.likelihood = other._likelihood()
        return other

    def centre_on(self, parameters: Array) -> None:
        """Take the coordinates of a user's function from its behaviour at ``parameters``."""
        scales = user_scales(self.means, parameters, self.rise)
        self.coordinates = user_coordinates(self.model, parameters, scales)

    def means(self, parameters: Array) -> Array:
        """The model's mean in each bin of the data."""
        return self.bin_means(parameters)[self.data.used]

    def _distance(self, parameters: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sum((self.means(parameters) - self.data.values) ** 2))

    def steps(self, parameters: Array) -> Array:
        """The steps for numerical derivatives, which are zero for fixed parameters."""
        size = self.coordinates.scale
        if self.model.builtin:  # mu varies on the scale of sigma
            size = np.abs(np.append(parameters[1], parameters[1:]))
        least = LEAST_SPACINGS * np.spacing(np.abs(parameters))
        return np.asarray(np.maximum(STEP * size, least) * self.free)

    def _has_own_scale(self) -> bool:
        """Whether the free parameters can multiply the whole curve by a factor."""
        means, slopes = self.bin_means.with_jacobian(self.starts[0], self.steps(self.starts[0]))
        slopes = slopes * self.coordinates.scale
        rest = means - slopes @ np.linalg.lstsq(slopes, means, rcond=DEGENERATE[0])[0]
        return bool(rest @ rest < DEGENERATE[1] * (means @ means))

    def value(self, parameters: Array) -> float:
        """The cost."""
        means = self.means(parameters)
        with np.errstate(all="ignore"):
            return self.likelihood.expand(means, np.zeros((len(means), 0)))[0]

    def expand(self, parameters: Array, chain: Array | None = None) -> Expansion:
        """The cost and its derivatives, by other coordinates if ``chain`` leads to them."""
        with np.errstate(all="ignore"):
            steps = parameters if self.bin_means.closed_form else self.steps(parameters)
            means, slopes = self.bin_means.with_jacobian(parameters, steps)
            slopes = slopes if chain is None else slopes @ chain
            return self.likelihood.expand(means[self.data.used], slopes[self.data.used])
