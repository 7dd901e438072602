"""The cost of a model against one curve's data, as a function of the model's parameters."""

import copy
import math
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Array, Mask
from ..curves.fit_data import BinomialData, FitData, GaussianData
from ..curves.rise import find_rise, highest
from ..minimiser import Expansion
from ..numerics import bin_widths, centres
from .bin_means import BinMeans
from .coordinates import builtin_coordinates, user_coordinates
from .likelihood import ChiSquare, Deviance
from .model import Model
from .start_values import builtin_start, user_scales, user_starts

STEP = 1e-4  # of a parameter's scale, for numerical derivatives
LEAST_SPACINGS = 100  # and at least so many floating-point numbers
DEGENERATE = (1e-7, 1e-10)  # relative size of a derivative, and of a squared rest, that is rounding
SAME_PLATEAU = 1e-5  # a plateau that the user fixes may be rounded by this share
HIGHEST_FLOOR = 0.9  # of the top, at the start of a fit


class Cost:
    """The cost, with start values and coordinates in which to minimise it."""

    def __init__(
        self, model: Model, data: FitData, start: dict[str, float], fixed: dict[str, float]
    ) -> None:
        self.model, self.data, widths = model, data, bin_widths(data.edges)[data.used]
        self.bottom = 0.0
        self.set_by_curve: dict[str, float] = {}  # what the curve's construction sets
        if isinstance(data, GaussianData):
            weights, top = widths, data.level
            self.set_by_curve = {"plateau": top} if "plateau" in model.limits else {}
            if not math.isclose(fixed.get("plateau", top), top, rel_tol=SAME_PLATEAU):
                raise ValueError(
                    f"plateau is {top:g} by construction for a calibration-free efficiency and "
                    f"cannot be fixed at {fixed['plateau']:g}; pass online_efficiency= instead"
                )
        else:
            weights, top = data.trials, highest(data.values, data.trials)
            if "floor" in model.limits:
                lowest = 1 - highest(1 - data.values[::-1], data.trials[::-1])
                self.bottom = min(lowest, HIGHEST_FLOOR * top)
        self.fixed = fixed | self.set_by_curve
        bottom = fixed.get("floor", self.bottom) * ("floor" in model.names)
        shares = top * (data.values - bottom) / (top - bottom) if 0 < bottom < top else data.values
        self.rise = find_rise(centres(data.edges)[data.used], widths, shares, weights, top)
        self._set_up(start)
        self.own_scale = not self.model.builtin and self._has_own_scale()
        self.likelihood = self._likelihood()

    def _set_up(self, start: dict[str, float]) -> None:
        """Find the start values and the coordinates."""
        model = self.model
        if model.builtin:  # A poor start of the user's must not spoil the fit.
            given = [start | self.fixed] * bool(start) + [self.fixed]
            self.starts = [
                builtin_start(model, self.rise, {"floor": self.bottom} | v) for v in given
            ]
            self.coordinates = builtin_coordinates(model, self.rise, set(self.fixed))
        else:
            self.starts = user_starts(model, self.rise, start | self.fixed, self._distance)
            self.centre_on(self.starts[0])

    @cached_property
    def free(self) -> Mask:
        return np.array([name not in self.fixed for name in self.model.names])

    @cached_property
    def bin_means(self) -> BinMeans:
        return BinMeans(self.model, self.data.edges, self.rise, self.data.inside)

    def penalty(self, parameters: Array) -> float:
        """The part of the cost that is no misfit."""
        return 0.0

    def complexity(self, parameters: Array) -> float:
        """The degrees of freedom that the fit uses up."""
        return int(np.count_nonzero(self.free))

    def _likelihood(self) -> Deviance | ChiSquare:
        data = self.data
        return Deviance(data) if isinstance(data, BinomialData) else ChiSquare(data, self.own_scale)

    def on(self, data: FitData) -> Self:
        """The same cost on other bins of the same curve."""
        other = copy.copy(self)
        other.data = data
        other.bin_means = BinMeans(self.model, data.edges, self.rise, data.inside)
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
            size = np.where(np.array(self.model.names) == "floor", self.rise.top, size)
        least = LEAST_SPACINGS * np.spacing(np.abs(parameters))
        return np.asarray(np.maximum(STEP * size, least) * self.free)

    def _has_own_scale(self) -> bool:
        """Whether the free parameters can multiply the whole curve by a factor."""
        means, slopes = self.bin_means.with_jacobian(self.starts[0], self.steps)
        slopes = slopes * self.coordinates.scale
        rest = means - slopes @ np.linalg.lstsq(slopes, means, rcond=DEGENERATE[0])[0]
        return bool(rest @ rest < DEGENERATE[1] * (means @ means))

    def value(self, parameters: Array) -> float:
        """The cost."""
        means = self.means(parameters)
        with np.errstate(all="ignore"):
            return self.likelihood.expand(means, np.zeros((len(means), 0)))[0] + self.penalty(
                parameters
            )

    def expand(self, parameters: Array, chain: Array | None = None) -> Expansion:
        """The cost and its derivatives, by other coordinates if ``chain`` leads to them."""
        with np.errstate(all="ignore"):
            means, slopes = self.bin_means.with_jacobian(parameters, self.steps)
            if len(means) > len(self.data.values):
                means, slopes = means[self.data.used], slopes[self.data.used]
            return self.likelihood.expand(means, slopes if chain is None else slopes @ chain)
