"""The user's choices for one measurement, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _arguments, binning
from .._typing import Array, Function

FORMS = ("power", "exponential")


@dataclass(frozen=True)
class Template:
    """A histogram of the online spectrum, on finite ascending edges."""

    edges: Array
    weights: Array
    squares: Array


def evaluate(function: Function, x: Array, name: str, most: float) -> Array:
    """Call a user's function of the online value, which may take only scalars."""
    try:
        values = np.asarray(function(x.ravel()), dtype=float)
    except (TypeError, ValueError):
        values = np.array([function(float(value)) for value in x.ravel()], dtype=float)
    if values.shape not in ((), (x.size,)):
        raise ValueError(f"{name} returned shape {values.shape}; it must give one value for each x")
    values = np.broadcast_to(values, (x.size,))
    bad = ~((values >= 0) & (values <= most * (1 + 1e-9)) & np.isfinite(values))
    if bad.any():
        raise ValueError(
            f"{name} is {values[bad][0]:g} at online {x.ravel()[bad][0]:g}; it must be "
            + ("finite and not negative" if np.isinf(most) else f"between 0 and {most:g}")
        )
    return values.reshape(x.shape)


@dataclass(frozen=True)
class Options:
    """Everything but the histogram and the threshold."""

    plateau: tuple[float, float] | None
    spectrum: str | Function | Template | None
    linearize: bool
    online_efficiency: float | Function

    def efficiency(self, edges: Array, discrete: bool) -> Array:
        """The online efficiency, averaged between ``edges``."""
        if not callable(self.online_efficiency):
            return np.full(len(edges) - 1, self.online_efficiency)
        x = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(16) + 0.5) / 16
        x = np.floor(x) if discrete else x
        result: Array = evaluate(self.online_efficiency, x, "online_efficiency", 1).mean(axis=1)
        if not result.any():
            raise ValueError("online_efficiency is 0 for all events; check its units")
        return result


def _spectrum(spectrum: Any) -> str | Function | Template | None:
    if isinstance(spectrum, str) and spectrum not in FORMS:
        raise ValueError(
            f'spectrum={spectrum!r} is unknown; use "power", "exponential", or a function or a '
            "one-dimensional histogram of the online value"
        )
    if spectrum is None or isinstance(spectrum, str) or callable(spectrum):
        result: str | Function | None = spectrum
        return result
    contents = binning.read(spectrum, "spectrum, if it is no name or function,")
    if len(contents.axes) != 1:
        raise ValueError(
            f"spectrum has {len(contents.axes)} axes; project it onto the online value"
        )
    (axis,) = contents.axes
    binning.check_scale(axis, "spectrum")
    sums = (binning.with_flow(a, axis, 0)[1:-1] for a in (contents.weights, contents.squares))
    return Template(binning.finite_edges(axis), *sums)


def check_options(plateau: Any, spectrum: Any, linearize: Any, online_efficiency: Any) -> Options:
    """Check the options of ``trigger_efficiency``."""
    if not isinstance(linearize, bool | np.bool_):
        raise TypeError(f"linearize must be True or False, not {linearize!r}")
    if not callable(online_efficiency):
        online_efficiency = _arguments.number(online_efficiency, "online_efficiency")
        if not 0 < online_efficiency <= 1:
            raise ValueError(
                f"online_efficiency={online_efficiency:g} must be above 0 and at most 1; "
                "for a prescale of n pass 1 / n"
            )
    span = None if plateau is None else _arguments.span(plateau, "plateau")
    return Options(span, _spectrum(spectrum), bool(linearize), online_efficiency)
