"""A turn-on function with its parameters."""

import functools
import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .. import _arguments, models
from .._typing import Array, Function
from ..numerics import TINY
from . import crystal_ball

SMOOTH, BEST = "smooth", "best"  # these have no function until they have seen the data
NAMES = (*models.__all__, SMOOTH, BEST)
SHARE = (0.0, 1.0)


@dataclass(frozen=True)
class Model:
    """A function ``f(y, *parameters)``."""

    name: str
    function: Function
    limits: dict[str, tuple[float, float] | None]
    defaults: dict[str, float]
    builtin: bool  # whether it is one of the formulas
    # For fixed y, a function of the parameters that gives the values and their derivatives.
    jacobian_at: Function | None = None

    def is_named(self, *names: str) -> bool:
        """Whether this stands for a model that is yet to be made from the data."""
        return self.function is _not_yet and self.name in names

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.limits)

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
        values = values if values.shape == (y.size,) else np.broadcast_to(values, (y.size,))
        return values.reshape(y.shape)

    def require(self, name: str) -> None:
        """Refuse a parameter that the model does not have."""
        if name not in self.limits:
            raise ValueError(
                f"{self.name} has no parameter {name!r}; choose one of {', '.join(self.names)}"
            )

    def read_values(self, values: Mapping[str, float] | None, what: str) -> dict[str, float]:
        """Take the user's ``start`` or ``fixed``, or refuse it."""
        if not isinstance(values, Mapping | None):
            raise TypeError(f'{what} must map names to values, as in {{"mu": 20}}, not {values!r}')
        result = {}
        for name, value in (values or {}).items():
            if name not in self.limits:
                raise ValueError(
                    f"{what} names {name!r}, which {self.name} does not have; its parameters are "
                    + ", ".join(self.names)
                    + ". Pass floor=True for a floor" * (name == "floor")
                )
            result[name] = _arguments.number(value, entry := f"{what}[{name!r}]")
            low, high = self.limits[name] or (-np.inf, np.inf)
            if not low <= result[name] <= high or (
                self.builtin and result[name] == low and name != "floor"
            ):
                raise ValueError(f"{entry} is {value!r}; it must lie in ({low:g}, {high:g}]")
        return result


def _not_yet(y: Array, *parameters: float) -> Array:
    raise RuntimeError("this model is made from the data first")


def _on_floor(model: Model, y: Array, *parameters: float) -> Array:
    """The model, squeezed between the floor and its own plateau, or 1 if it has none."""
    *own, floor = parameters
    top = dict(zip(model.names, own, strict=True)).get("plateau", 1)
    return np.asarray(floor + (1 - floor / max(top, TINY)) * model.function(y, *own))


def as_model(model: str | Function, floor: bool = False) -> Model:
    """The model that the user names, or wrap the user's function; with a ``floor`` if asked."""
    if not isinstance(floor, bool | np.bool_):
        raise TypeError(f"floor must be True or False, not {floor!r}; set a value with fixed=")
    if isinstance(model, str) and model in (SMOOTH, BEST):
        return Model(
            model, _not_yet, dict.fromkeys(("plateau", "floor")[: 1 + floor], SHARE), {}, False
        )
    plain = _plain_model(model)
    if not floor or "floor" in plain.names:
        return plain
    function = functools.partial(_on_floor, plain)
    return replace(plain, function=function, limits=plain.limits | {"floor": SHARE})


def _plain_model(model: str | Function) -> Model:
    if isinstance(model, str):
        if model not in models.__all__:
            raise ValueError(
                f"model {model!r} is unknown; use one of {', '.join(NAMES)}, "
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
    model = _inspect(name, getattr(models, name), builtin=True)
    return replace(model, jacobian_at=crystal_ball.jacobian_at) if name == "crystal_ball" else model
