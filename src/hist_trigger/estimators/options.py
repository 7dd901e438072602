"""What an estimator is told besides the counts."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from .. import _arguments, binning
from .._typing import Array, Axis, Function, HistLike, Span
from ..messages import AUTO_EDGE, Message, Text, option, python_only
from ..numerics import centres, midpoints

SpectrumOption: TypeAlias = "str | Function | HistLike | None"
OnlineEfficiency: TypeAlias = float | Function | Literal["auto"]

SPECTRUM_NAMES = ("auto", "power", "exponential")
BIN_NODES = 16  # the points in each online bin at which a declared online efficiency is averaged
ROUNDING = 1e-9  # the amount by which a user's efficiency may exceed one through rounding
STEPS = "value_steps"  # the attribute in which an automatic online axis notes its OnlineSteps
ON_STEP = 0.01  # in steps: a bin edge this little above a quantised value counts as lying on it
ONLINE_EFFICIENCY = Text("online_efficiency", "--online-efficiency")


@dataclass(frozen=True)
class SpectrumHistogram:
    """A histogram of the online spectrum, on finite ascending edges."""

    edges: Array
    sumw: Array
    sumw2: Array


def evaluate(function: Function, x: Array, name: str, most: float) -> Array:
    """Call a user's function of the online value, which may take only scalars."""
    try:
        values = np.asarray(function(x.ravel()), dtype=float)
    except (TypeError, ValueError):
        values = np.array([function(float(value)) for value in x.ravel()], dtype=float)
    if values.shape not in ((), (x.size,)):
        cause = name + f" returned shape {values.shape}"
        raise ValueError(Message(cause, "it must give one value for each x"))
    values = np.broadcast_to(values, (x.size,))
    bad = ~((values >= 0) & (values <= most * (1 + ROUNDING)) & np.isfinite(values))
    if bad.any():
        cause = name + f" is {values[bad][0]:g} at online {x.ravel()[bad][0]:g}"
        allowed = "finite and not negative" if np.isinf(most) else f"between 0 and {most:g}"
        raise ValueError(Message(cause, f"it must be {allowed}"))
    return values.reshape(x.shape)


class OnlineSteps(NamedTuple):
    """Quantised online values: ``origin`` plus a multiple of ``size``, such as whole numbers."""

    origin: float
    size: float

    @classmethod
    def of(cls, axis: Axis) -> "OnlineSteps | None":
        """The steps of an Integer axis, or those that ``ht.histogram`` has noted on its axis."""
        if axis.traits.discrete:
            return cls(0, 1)
        noted = vars(axis).get(STEPS)
        return cls(*noted) if noted else None

    def first_from(self, x: Array) -> Array:
        """The lowest possible value at or above each ``x``."""
        return self.origin + self.size * np.ceil((x - self.origin) / self.size - ON_STEP)


@dataclass(frozen=True)
class Opening:
    """A measured online efficiency: the share that is ``kept`` between online ``edges``."""

    edges: Array
    kept: Array
    clean: float  # the online value from which the trigger is as good as open
    beta: float  # beta and d of equation 45, for a trigger that did not see the recorded value
    offset: float

    def __call__(self, x: Array) -> Array:
        shares = np.concatenate([[0], self.kept, [1]])
        return np.asarray(shares[self.edges.searchsorted(x, side="right")])


class Template(Protocol):
    """A source of the band's shape p(x | y), for the fits in ``template_fit``."""

    def shape_on(self, edges: Array) -> Any:
        """The ``BandShape`` in the offline bins between ``edges``."""


@dataclass(frozen=True)
class Options:
    """The user's options for ``trigger_efficiency``, after validation."""

    plateau: Span | None
    spectrum: str | Function | SpectrumHistogram | None
    linearize: bool
    online_efficiency: float | Function
    measures_edge: bool = False  # whether online_efficiency="auto" was passed
    template: Template | None = None
    steps: OnlineSteps | None = None

    def record(self) -> dict[str, object]:
        """The options as plain data under their public names; a function becomes "function"."""
        plain = {key: "function" if callable(value) else value for key, value in vars(self).items()}
        del plain["template"]  # the call records what kind it was
        del plain["steps"]  # the online axis has them
        if plain.pop("measures_edge"):
            plain["online_efficiency"] = "auto"
        if isinstance(self.spectrum, SpectrumHistogram):
            plain["spectrum"] = {
                "edges": self.spectrum.edges,
                "values": self.spectrum.sumw,
                "variances": self.spectrum.sumw2,
            }
        return plain

    def kept(self, edges: Array) -> Array:
        """The share of the events that the trigger keeps between online ``edges``."""
        if not callable(self.online_efficiency):
            return np.full(len(edges) - 1, self.online_efficiency)
        x = midpoints(edges, BIN_NODES)
        if self.steps and not isinstance(self.online_efficiency, Opening):
            first = self.steps.first_from(edges[:-1, None])
            x = first + self.steps.size * np.floor((x - edges[:-1, None]) / self.steps.size)
        shares = evaluate(self.online_efficiency, x, ONLINE_EFFICIENCY, 1)
        if not shares.any():
            raise ValueError(Message(ONLINE_EFFICIENCY + " is 0 for all events", "check its units"))
        return np.asarray(shares.mean(axis=1))

    def plateau_bins(self, edges: Array) -> range:
        """The offline bins whose centres lie in the user's plateau range, if there is one."""
        if self.plateau is None:
            return range(0)
        start, stop = np.searchsorted(centres(edges), self.plateau)
        if start >= stop:
            cause = option("plateau", self.plateau) + (
                f" holds no bin of the offline axis, which runs from {edges[0]:g} to {edges[-1]:g}"
            )
            raise ValueError(Message(cause, "give a wider range, in offline units"))
        return range(start, stop)


def _read_spectrum(spectrum: SpectrumOption) -> str | Function | SpectrumHistogram | None:
    """Validate the option ``spectrum``, and turn a histogram into plain arrays."""
    if isinstance(spectrum, str) and spectrum not in SPECTRUM_NAMES:
        names = ", ".join(f'"{name}"' for name in SPECTRUM_NAMES)
        known = python_only("a function or ") + "a one-dimensional histogram of the online value"
        cause = option("spectrum", spectrum, quoted=True) + " is unknown"
        raise ValueError(Message(cause, f"use {names}, or " + known))
    if isinstance(spectrum, str | None) or callable(spectrum):
        return spectrum
    cells = binning.read(spectrum, "spectrum, if it is no name or function,")
    if len(cells.axes) != 1:
        raise ValueError(f"spectrum has {len(cells.axes)} axes; project it onto the online value")
    (axis,) = cells.axes
    binning.require_scale(axis, "spectrum")
    return SpectrumHistogram(
        binning.finite_edges(axis),
        binning.with_flow(cells.sumw, axis, 0)[1:-1].copy(),
        binning.with_flow(cells.sumw2, axis, 0)[1:-1].copy(),
    )


def read_options(
    plateau: Span | None,
    spectrum: SpectrumOption,
    linearize: bool,
    online_efficiency: OnlineEfficiency,
) -> Options:
    """The options of ``trigger_efficiency``, or an error that says what is wrong with one."""
    if not isinstance(linearize, bool | np.bool_):
        raise TypeError(f"linearize must be True or False, not {linearize!r}")
    measures_edge = isinstance(online_efficiency, str)
    if isinstance(online_efficiency, str):
        if online_efficiency != "auto":
            cause = option("online_efficiency", online_efficiency, quoted=True) + " is unknown"
            raise ValueError(Message(cause, "pass a share such as 0.5, or " + AUTO_EDGE))
        online_efficiency = 1.0
    if not callable(online_efficiency):
        online_efficiency = _arguments.number(online_efficiency, "online_efficiency")
        if not 0 < online_efficiency <= 1:
            given = option("online_efficiency", online_efficiency)
            cause = given + " must be above 0 and at most 1"
            raise ValueError(Message(cause, "for a prescale of n pass 1 / n"))
    span = None if plateau is None else _arguments.span(plateau, "plateau")
    return Options(
        span, _read_spectrum(spectrum), bool(linearize), online_efficiency, measures_edge
    )
