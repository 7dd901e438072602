"""A turn-on function with its parameters, and its average over bins."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import models
from .._typing import Array, Function
from ..methods.rise import Rise
from . import integrals

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_PANELS = np.concatenate([np.arange(0, 6, 0.5), 6 * 1.25 ** np.arange(30)])
"""Quadrature panels end at these distances from the midpoint, in widths."""


@dataclass(frozen=True)
class Model:
    """A function ``f(y, *parameters)``."""

    name: str
    function: Function
    limits: dict[str, tuple[float, float] | None]
    defaults: dict[str, float]
    builtin: bool

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.limits)

    @property
    def closed_form(self) -> Callable[..., tuple[Array, Array]] | None:
        """The bin averages at a plateau of 1 with their Jacobian, if they have a formula."""
        return getattr(integrals, self.name, None) if self.builtin else None

    def __call__(self, y: Array, parameters: Array) -> Array:
        """The function's values, or NaN if a built-in model inside it refuses the parameters."""
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self.function(y.ravel(), *parameters), dtype=float)
            except models._DomainError:
                return np.full(y.shape, np.nan)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"model {self.name} fails on an array of offline values ({error}); write it "
                    "with NumPy functions"
                ) from error
        return np.broadcast_to(values, (y.size,)).reshape(y.shape)


def as_model(model: Any) -> Model:
    """The model that the user names, or wrap the user's function."""
    if isinstance(model, str):
        if model not in models.__all__:
            raise ValueError(
                f"model {model!r} is unknown; use one of {', '.join(models.__all__)}, "
                "or pass a function f(y, ...)"
            )
        model = getattr(models, model)
    if not callable(model):
        raise TypeError(f"model must be a name or a function f(y, ...), not {model!r}")
    name = getattr(model, "__name__", type(model).__name__)
    if name in models.__all__ and getattr(models, name) is model:
        return _builtin(name)
    result = _inspect(name, model, builtin=False)
    if not result.limits:
        raise TypeError(f"model {name} names no parameters; write it as f(y, a, b, ...)")
    return result


def _inspect(name: str, function: Function, builtin: bool) -> Model:
    from iminuit.util import describe

    limits = dict(list(describe(function, annotations=True).items())[1:])
    try:
        signature = list(inspect.signature(function).parameters.values())
    except ValueError:
        signature = []
    for parameter in signature:
        if parameter.kind is parameter.KEYWORD_ONLY:
            limits.pop(parameter.name, None)
    defaults = {
        p.name: float(p.default)
        for p in signature
        if p.name in limits and isinstance(p.default, int | float)
    }
    return Model(name, function, limits, defaults, builtin)


@functools.cache
def _builtin(name: str) -> Model:
    return _inspect(name, getattr(models, name), builtin=True)


def jacobian(function: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    """Central differences, in a last dimension. One-sided where the function ends."""
    centre = function(at)
    result = np.zeros((*centre.shape, len(at)))
    for i in np.flatnonzero(steps):
        sides = []
        for step in (steps[i], -steps[i]):
            moved = at.copy()
            moved[i] += step
            values = function(moved)
            sides.append((moved[i], values) if np.isfinite(values).all() else (at[i], centre))
        (high, above), (low, below) = sides
        if high != low:
            result[..., i] = (above - below) / (high - low)
    return result


class Averages:
    """A model's means over bins: in closed form, or by quadrature that resolves the rise."""

    def __init__(self, model: Model, edges: Array, rise: Rise) -> None:
        self.model, self.edges = model, edges
        if not model.closed_form:
            cuts = rise.middle + rise.width * np.concatenate([-_PANELS, _PANELS])
            cuts = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
            half = np.diff(cuts)[:, None] / 2
            self._y = (cuts[:-1, None] + half * (1 + _NODES)).ravel()
            self._weights = (half * _WEIGHTS).ravel()
            self._starts = np.searchsorted(cuts, edges[:-1]) * len(_NODES)

    def __call__(self, parameters: Array) -> Array:
        if self.model.closed_form:
            return self.with_jacobian(parameters, parameters)[0]
        terms = self.model(self._y, parameters) * self._weights
        with np.errstate(invalid="ignore", over="ignore"):
            return np.add.reduceat(terms, self._starts) / np.diff(self.edges)

    def with_jacobian(self, parameters: Array, steps: Array) -> tuple[Array, Array]:
        """The means and their derivatives; ``steps`` serve where there is no formula."""
        if closed_form := self.model.closed_form:
            shape, derivatives = closed_form(self.edges, *parameters[:-1].tolist())
            return parameters[-1] * shape, np.concatenate(
                [parameters[-1] * derivatives, shape[:, None]], axis=1
            )
        return self(parameters), jacobian(self, parameters, steps)
