"""What the slices of every efficiency can do, whether they hold curves or counts."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import boost_histogram as bh
import numpy as np

from .. import binning
from .._text import Estimate
from .._typing import Array, Axis, Index, Span
from ..compare.drift import MANY_SLICES, Scores
from ..curves.correction import CorrectedSpectrum
from ..curves.curve import Curve
from ..curves.replica import Draws
from ..estimators.counting_checks import check_plateau, is_turn_on
from ..estimators.outcome import Check
from ..messages import Message
from ..numerics import centres
from .grid import CurveGrid, natural_order

if TYPE_CHECKING:
    from .of_curves import CurveSlices


def bins_in_span(edges: Array, span: Span | None) -> slice:
    """The bins whose centres lie in the span."""
    low, high = span or (-np.inf, np.inf)
    y = centres(edges)
    return slice(int(y.searchsorted(low)), int(y.searchsorted(high, side="right")))


class Scaling(NamedTuple):
    """The slices of which an efficiency is a multiple, and the factors."""

    slices: "Slices"
    factors: tuple[Estimate, ...]


class Slices(CurveGrid):
    """The axes of an efficiency and the means to compute everything on them. Never changed."""

    scaling: "Scaling | None" = None  # if the slices are others times constant factors

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @property
    def unscaled(self) -> "Slices":
        """The slices before any constant factor, whose events can still be tested."""
        return self.scaling.slices if self.scaling else self

    @property
    @abstractmethod
    def kind(self) -> str:
        """What to call such an efficiency in a title."""

    @abstractmethod
    def select(self, index: Any) -> "Slices | None":
        """The slices after indexing, or None if the result is a plain histogram or a bin."""

    @abstractmethod
    def in_order(self, position: int, bins: Sequence[int] | Index) -> "Slices":
        """The slices with these bins of an axis of labels, in this order."""

    @abstractmethod
    def project(self, order: Sequence[int], flow: bool) -> "Slices":
        """The slices on these axes, summed over any others with or without their ``flow``."""

    @abstractmethod
    def checks(self, only_failed: bool = False) -> list[Check]:
        """The checks of all slices that apply however the efficiency is used."""

    @abstractmethod
    def own_spectra(self, minimum: float) -> list[CorrectedSpectrum | None]:
        """The very events that gave the efficiency, corrected with it."""

    @abstractmethod
    def samples_used(self) -> set[str]:
        """The names of all samples of events that have entered any slice."""

    @abstractmethod
    def replica(self, draws: Draws, total: bool) -> "Slices":
        """A copy with values drawn from the statistical errors, or from the ``total`` ones."""

    @abstractmethod
    def with_shifts(self, shifts: Mapping[str, Array]) -> "Slices":
        """A copy with further systematic sources, whose shifts are finite arrays over the axes."""

    @abstractmethod
    def checks_of(self, number: int) -> tuple[Check, ...]:
        """The checks of one slice that a result which is derived from it inherits."""

    @abstractmethod
    def whole_curves(self) -> Sequence[Curve | None]:
        """The curves with any infinite bins that have values, on the ``closed_edges``."""

    @property
    def triggered(self) -> "CurveSlices | None":
        """These slices, if they were measured on a histogram of triggered events."""
        return None

    @property
    def holds_events(self) -> bool:
        """Whether ``own_spectra`` can give the events on which the efficiency was measured."""
        return self.triggered is not None

    @property
    def online_axis(self) -> Axis | None:
        """The online axis of the triggered events, if the slices were measured on such."""
        source = self.triggered.source if self.triggered else None
        return source.axis if source else None

    @property
    def uses_template(self) -> bool:
        """Whether the curves have the band's shape from ``pool=`` or from ``template=``."""
        triggered = self.unscaled.triggered
        return bool(triggered and {"pool", "template"} & set(triggered.options))

    @abstractmethod
    def drift_scores(self, span: Span | None) -> Scores | None:
        """How the slices' events differ in an offline range; None if only their fits can tell."""

    def with_offline(self, position: int) -> "Slices":
        """A copy with the turn-on along another axis, if the slices allow that."""
        return self

    def with_axes(self, axes: tuple[Axis, ...]) -> Self:
        """A copy on axes with the same bins and other names, labels or metadata."""
        return replace(self, axes=axes)  # type: ignore[type-var]

    def in_natural_order(self) -> "Slices":
        """The slices with the labels of each further axis sorted, as in ``ranks``."""
        slices = self
        for position in self.further:
            bins = natural_order(self.axes[position])
            if np.any(np.diff(bins) < 0):
                slices = slices.in_order(position, bins)
        return slices

    @abstractmethod
    def with_every_bin(self) -> "Slices":
        """A copy whose curves hold the infinite bins too, if the slices have values for them."""

    def along(self, positions: Sequence[int]) -> "Slices":
        """The slices to track over these axes, which then stand in that order."""
        slices = self
        left = [i for i in range(len(self.axes)) if i not in positions]
        if len(left) == 1:
            slices = self.with_offline(left[0])
            binning.require_scale(slices.axes[slices.offline], "offline")
        if slices.offline in positions:
            cause = f"{binning.axis_title(self.axes, slices.offline)} is the offline axis"
            raise ValueError(Message(cause, "track a further one, such as a run or a time"))
        if len(set(positions)) < len(positions) or not positions:
            raise ValueError("track needs at least one axis, and each only once")
        if len(positions) < len(slices.further):
            others = ", ".join(binning.axis_title(self.axes, i) for i in slices.further)
            remedy = (
                "give track all of them as a tuple, or pick one bin of each of the others first"
            )
            raise ValueError(Message(f"this efficiency has the further axes {others}", remedy))
        if list(positions) == slices.further:
            return slices
        return slices.project([slices.offline, *positions], flow=True)

    @cached_property
    def _plateau_checks(self) -> list[tuple[Curve, Check]]:
        axis = self.axes[self.offline]
        if binning.is_category(axis) or not binning.has_finite_bin(axis):
            return []
        measured = {i: c for i, c in enumerate(self.curves()) if c and not c.known_top}
        names = self.slice_names() if measured else []
        return [
            (curve, replace(check, where=names[i]))
            for i, curve in measured.items()
            for check in check_plateau(curve)
        ]

    @cached_property
    def ends_early(self) -> bool:
        """Whether the last bin of any slice does not stand for the events above the axis."""
        if self.scaling:
            return self.unscaled.ends_early
        is_open = np.max(self.axes[self.offline].edges) == np.inf
        checks = (
            [] if is_open or self.count > MANY_SLICES else self.plateau_checks(only_turn_ons=True)
        )
        return any(check.name == "range" and not check.ok for check in checks)

    def plateau_checks(self, only_turn_ons: bool = False) -> list[Check]:
        """The further checks that apply once a plateau is used that was measured from the bins."""
        checks = self._plateau_checks
        return [check for curve, check in checks if not only_turn_ons or is_turn_on(curve)]


def edge_numbers(axis: Axis) -> Index:
    """The place of each edge of an axis among its finite edges in ascending order."""
    edges = np.asarray(axis.edges)
    return np.where(edges == -np.inf, -1, np.searchsorted(binning.finite_edges(axis), edges))


def closed_edges(axis: Axis) -> Array:
    """The edges in ascending order, with an infinite bin as wide as the bin beside it."""
    edges = np.sort(np.asarray(axis.edges, dtype=float))
    finite = binning.finite_edges(axis) if np.isfinite(edges).any() else np.zeros(1)
    widths = np.diff(finite) if len(finite) > 1 else np.ones(1)
    return np.asarray(np.clip(edges, finite[0] - widths[0], finite[-1] + widths[-1]))


def plain_axes(axes: Sequence[Axis], offline: int) -> tuple[Axis, ...]:
    """The axes with an offline one of the same size and direction, whose bins are all finite."""
    edges = axes[offline].edges
    plain = bh.axis.Regular(axes[offline].size, 0, 1 if edges[0] < edges[-1] else -1)
    return tuple(plain if i == offline else axis for i, axis in enumerate(axes))
