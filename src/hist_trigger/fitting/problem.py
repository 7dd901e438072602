"""A model against one curve's data: everything that a cost or a minimiser needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _arguments
from .._typing import Array
from ..methods.observations import Binomial, Gaussian
from ..methods.rise import find_rise, highest
from .chart import builtin_chart, user_chart
from .model import Averages, Model
from .start import builtin_starts, scales, user_starts
from .statistics import ChiSquare, Deviance, Expansion


def check_values(model: Model, values: Any, what: str) -> dict[str, float]:
    """Check the user's ``start`` or ``fixed``."""
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise TypeError(f'{what} must map names to values, as in {{"mu": 20}}, not {values!r}')
    checked = {}
    for name, value in values.items():
        if name not in model.limits:
            raise ValueError(
                f"{what} names {name!r}, which {model.name} does not have; its parameters are "
                + ", ".join(model.names)
            )
        checked[name] = _arguments.number(value, f"{what}[{name!r}]")
        low, high = model.limits[name] or (-np.inf, np.inf)
        if not low <= checked[name] <= high or (model.builtin and checked[name] == low):
            raise ValueError(f"{what}[{name!r}] is {value!r}; it must lie in ({low:g}, {high:g}]")
    return checked


class Problem:
    """The cost as a function of the model's parameters, with start values and their scales."""

    def __init__(
        self,
        model: Model,
        data: Gaussian | Binomial,
        start: dict[str, float],
        fixed: dict[str, float],
    ) -> None:
        self.model, self.data = model, data
        self.widths = np.diff(data.edges)[data.used]
        self.centres = data.edges[:-1][data.used] + self.widths / 2
        self.built_in: dict[str, float] = {}
        """The parameters that the construction of the curve has set."""
        if isinstance(data, Gaussian):
            weights, top = self.widths, data.level
            if "plateau" in model.limits:
                self.built_in = {"plateau": top}
                if not np.isclose(fixed.get("plateau", top), top):
                    raise ValueError(
                        f"plateau is {top:g} by construction for a calibration-free efficiency and "
                        f"cannot be fixed at {fixed['plateau']:g}; pass online_efficiency= instead"
                    )
        else:
            weights, top = data.trials, highest(data.values, data.trials)
        self.fixed = fixed | self.built_in
        self.free = np.array([name not in self.fixed for name in model.names])
        self.rise = find_rise(self.centres, self.widths, data.values, weights, top)
        self._averages = Averages(model, data.edges, self.rise)
        given = start | self.fixed
        if model.builtin:
            self.starts = builtin_starts(model, self.rise, given)
            self.chart = builtin_chart(model, self.rise, set(self.fixed))
            if start:  # A poor start of the user's must not spoil the fit.
                self.starts += builtin_starts(model, self.rise, self.fixed)
        else:
            self.starts = user_starts(model, self.rise, given, self._distance)
            self.chart = user_chart(model, self.starts[0], self.scales(self.starts[0]))
        self.own_scale = not model.builtin and self._has_own_scale()
        self.statistic = (
            ChiSquare(data, self.own_scale) if isinstance(data, Gaussian) else Deviance(data)
        )

    def means(self, parameters: Array) -> Array:
        """The model's mean in each bin of the data."""
        return self._averages(parameters)[self.data.used]

    def _distance(self, parameters: Array) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sum((self.means(parameters) - self.data.values) ** 2))

    def scales(self, parameters: Array) -> Array:
        """The size of a large change of each parameter."""
        if not self.model.builtin:
            return scales(self.means, parameters, self.rise)
        return np.concatenate([parameters[1:2], np.abs(parameters[1:])])

    def steps(self, parameters: Array) -> Array:
        """The steps for numerical derivatives, which are zero for fixed parameters."""
        size = self.scales(parameters) if self.model.builtin else self.chart.unit
        result: Array = np.maximum(1e-4 * size, 100 * np.spacing(np.abs(parameters))) * self.free
        return result

    def _has_own_scale(self) -> bool:
        """Whether the free parameters can multiply the whole curve by a factor."""
        means, slopes = self._averages.with_jacobian(self.starts[0], self.steps(self.starts[0]))
        slopes = slopes * self.chart.unit
        rest = means - slopes @ np.linalg.lstsq(slopes, means, rcond=1e-7)[0]
        return bool(rest @ rest < 1e-10 * (means @ means))

    def value(self, parameters: Array) -> float:
        """The cost."""
        means = self.means(parameters)
        with np.errstate(all="ignore"):
            return self.statistic.expand(means, np.zeros((len(means), 0)))[0]

    def expand(self, parameters: Array, chain: Array | None = None) -> Expansion:
        """The cost and its derivatives, by other coordinates if ``chain`` leads to them."""
        with np.errstate(all="ignore"):
            steps = parameters if self.model.closed_form else self.steps(parameters)
            means, slopes = self._averages.with_jacobian(parameters, steps)
            slopes = slopes if chain is None else slopes @ chain
            return self.statistic.expand(means[self.data.used], slopes[self.data.used])
