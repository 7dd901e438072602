"""Axes of any kind: what they are called, which bins they have, and which role they play."""

import operator
from collections.abc import Sequence
from typing import Any, cast

import boost_histogram as bh
import numpy as np

from .._text import some
from .._typing import Array, Axis, AxisKey
from ..messages import BOTH_ROLES, FLIP_SIGN, Message, option, python_only
from ..numerics import least_value
from .times import TimeStamp, holds_dates

EDGE_TOLERANCE = 1e-4  # a value within this fraction of a bin's width from an edge is on that edge
SIX_DIGITS_REACH = 1e4  # up to this many bin widths from zero, six digits tell a bin's edges apart
ROUNDING_NOISE = 1e-12  # an edge below this fraction of the largest edge is a rounded zero
POINT_WIDTH = 0.02  # the width of the bin around a scan setting, as a fraction of the smallest gap
# Axis names that ROOT and the command assign, and that tell a user nothing.
PLACEHOLDER_NAMES = ("xaxis", "yaxis", "zaxis", "by")


# Names


def axis_name(axis: object) -> str:
    """The axis' name, or an empty string."""
    return str(getattr(axis, "name", "") or "")


def axis_label(axis: object, default: str) -> str:
    """The axis' label or name, unless it has only hist's placeholder."""
    label = str(getattr(axis, "label", "") or axis_name(axis)).strip()
    return default if not label or label.removeprefix("Axis ").isdigit() else label


def offline_label(axis: Axis) -> str:
    """The label of a turn-on's axis."""
    return axis_label(axis, "Offline value")


def axis_title(axes: Sequence[Axis], position: int) -> str:
    """The name of the axis at ``position`` for a message, or else its label or number."""
    name = axis_name(axes[position])
    if name in PLACEHOLDER_NAMES:
        name = axis_label(axes[position], name)
    return name or f"axis {position}"


def bin_name(axis: Axis, index: int) -> str:
    """One bin's label or range, such as "7" or "[0, 1.2)"."""
    if not 0 <= index < axis.size:
        return "underflow" if index < 0 else "overflow"
    if axis.traits.discrete:
        return repr(axis[index])
    if holds_dates(axis):
        return f"{TimeStamp(axis.edges[index])} to {TimeStamp(axis.edges[index + 1])}"
    low, high = cast(tuple[float, float], axis[index])
    digits = 6 if abs(low) < SIX_DIGITS_REACH * abs(high - low) else 14  # as for time stamps
    return f"[{low:.{digits}g}, {high:.{digits}g})"


def bin_title(axes: Sequence[Axis], position: int, index: int) -> str:
    """The name of one bin for a message, such as "run = 7" or "eta = [0, 1.2)"."""
    return f"{axis_title(axes, position)} = {bin_name(axes[position], index)}"


def describe(axis: Axis) -> str:
    """An axis' bins in a few words for a message, such as "50 bins, 0 to 200"."""
    if is_category(axis):
        return f"{axis.size} bins, {some([repr(label) for label in axis])}"
    if holds_dates(axis):
        return f"{axis.size} bins, {TimeStamp(axis.edges[0])} to {TimeStamp(axis.edges[-1])}"
    return f"{axis.size} bins, {axis.edges[0]:g} to {axis.edges[-1]:g}"


def tidy(edges: Array) -> Array:
    """Bin edges without their rounding noise, such as 0.3 for 0.30000000000000004."""
    largest = np.abs(edges[np.isfinite(edges)]).max(initial=0)
    is_zero = np.abs(edges) < ROUNDING_NOISE * largest
    return np.array([float(f"{edge:.14g}") for edge in np.where(is_zero, 0, edges)])


def bin_labels(axis: Axis) -> list[Any]:
    """One label for each bin: its category, its integer or its centre."""
    if axis.traits.discrete:
        return list(axis)
    kind = TimeStamp if holds_dates(axis) else float
    return [kind(f"{centre:.14g}") for centre in axis.centers]


# Bins. The estimators see only finite bins in ascending order, between two flow bins.


def is_category(axis: Axis) -> bool:
    """Whether the axis has labels in place of a scale."""
    return isinstance(axis, bh.axis.StrCategory | bh.axis.IntCategory | bh.axis.Boolean)


def inner(axis: Axis) -> slice:
    """The slice that leaves out an axis' flow bins from an array that has them."""
    start = int(axis.traits.underflow)
    return slice(start, start + axis.size)


def edges_of(axis: Axis) -> Array:
    """The edges by which an axis is filled. A circular Variable axis misreports its inner ones."""
    edges = np.array(axis.edges, dtype=float)
    if axis.traits.circular and isinstance(axis, bh.axis.Variable):
        bins = np.arange(1, axis.size)
        first = np.full(len(bins), edges[0])
        last = np.full(len(bins), edges[-1])
        index: Any = axis.index
        edges[1:-1] = least_value(lambda x: index(x) >= bins, first, last)
    return edges


def point_edges(values: Array) -> Array:
    """Edges of a narrow bin around each scan setting, so that a fit evaluates its model there."""
    half_width = POINT_WIDTH * np.diff(values).min() / 2
    return np.asarray(np.ravel(values[:, None] + np.array([-half_width, half_width])))


def has_finite_bin(axis: Axis) -> bool:
    """Whether any bin of an axis has a finite width."""
    return bool(np.count_nonzero(np.isfinite(axis.edges)) > 1)


def finite_edges(axis: Axis) -> Array:
    """The axis' finite edges in ascending order."""
    edges = np.asarray(axis.edges, dtype=float)
    return np.sort(edges[np.isfinite(edges)])


def finite_bins(axis: Axis) -> slice:
    """The slice that selects an axis' bins of finite width, in ascending order."""
    edges = np.asarray(axis.edges)
    (finite,) = np.isfinite(edges).nonzero()
    if not len(finite):
        return slice(0, 0)
    first = int(finite[0])
    stop = int(finite[-1])
    if edges[0] < edges[-1]:
        return slice(first, stop)
    return slice(stop - 1, first - 1 if first else None, -1)


def edge_tolerance(axis: Axis) -> float:
    """The distance within which a value counts as equal to an edge of this axis."""
    narrowest = np.nan_to_num(np.abs(axis.widths).min(), posinf=0)
    return float(EDGE_TOLERANCE * narrowest)


def with_flow(array: Array, axis: Axis, position: int) -> Array:
    """Reorder one dimension of an array to ascending finite bins between exactly two flow bins.

    Bins of infinite width become part of the flow.
    """
    array = array.swapaxes(position, 0)
    edges = np.asarray(axis.edges)
    finite = np.flatnonzero(np.isfinite(edges)) + int(axis.traits.underflow)
    first = finite[0]
    stop = finite[-1]
    if first != 1 or stop != len(array) - 1:
        before = array[:first].sum(axis=0, keepdims=True)
        after = array[stop:].sum(axis=0, keepdims=True)
        array = np.concatenate([before, array[first:stop], after])
    if edges[0] > edges[-1]:
        array = array[::-1]
    return array.swapaxes(0, position)


def onto(array: Array, axis: Axis, position: int) -> Array:
    """Undo ``with_flow``: give one dimension of an array the axis' own bins and flow bins."""
    array = array.swapaxes(position, 0)
    edges = np.asarray(axis.edges)
    if edges[0] > edges[-1]:
        array = array[::-1]
    # An infinite bin takes the flow's contents, and leaves the flow bin beside it empty.
    empty = np.zeros_like(array[:1])
    parts = []
    if axis.traits.underflow and np.isinf(edges[0]):
        parts.append(empty)
    if axis.traits.underflow or np.isinf(edges[0]):
        parts.append(array[:1])
    parts.append(array[1:-1])
    if axis.traits.overflow or np.isinf(edges[-1]):
        parts.append(array[-1:])
    if axis.traits.overflow and np.isinf(edges[-1]):
        parts.append(empty)
    return np.concatenate(parts).swapaxes(0, position)


def same_bins(first: Axis, second: Axis) -> bool:
    """Whether two axes have the same edges or labels, in the same order."""
    if first == second:
        return True
    if first.size != second.size or is_category(first) != is_category(second):
        return False
    if is_category(first):
        return list(first) == list(second)
    return bool(np.allclose(edges_of(first), edges_of(second), rtol=0, atol=edge_tolerance(first)))


def require_same_bins(
    first: Sequence[Axis], second: Sequence[Axis], first_name: str, second_name: str
) -> None:
    """Raise a ValueError that names the difference, unless two histograms have the same bins."""
    remedy = "slice or rebin them to the same bins"
    if len(first) != len(second):
        cause = f"{first_name} has {len(first)} axes and {second_name} {len(second)}"
        raise ValueError(Message(cause, remedy))
    first_axes = [axis_name(axis) for axis in first]
    second_axes = [axis_name(axis) for axis in second]
    if first_axes != second_axes and sorted(first_axes) == sorted(second_axes):
        cause = f"{first_name} has the axes {first_axes} and {second_name} {second_axes}"
        remedy = "put them in the same order" + python_only(" with .project()")
        raise ValueError(Message(cause, remedy))
    for i, name in enumerate(first_axes):
        if same_bins(first[i], second[i]):
            continue
        title = f"axis {i} ({name!r})" if name else f"axis {i}"
        first_bins = describe(first[i])
        second_bins = describe(second[i])
        if first_bins == second_bins:
            second_bins += " with other edges or labels"
        cause = f"{title} differs: {first_name} has {first_bins}, and {second_name} {second_bins}"
        raise ValueError(Message(cause, remedy))


# Roles


def find_axis(axes: Sequence[Axis], key: AxisKey, role: str) -> int:
    """The position of the axis that the user gave by name or position for the argument ``role``."""
    names = [axis_name(axis) for axis in axes]
    if isinstance(key, str):
        if key and key in names:
            return names.index(key)
    elif not hasattr(key, "__index__"):
        raise TypeError(f"{role} must be an axis name or position, not {key!r}")
    elif -len(axes) <= operator.index(key) < len(axes):
        return operator.index(key) % len(axes)
    known = ", ".join(f"{i} ({name!r})" if name else str(i) for i, name in enumerate(names))
    cause = option(role, key, quoted=True) + " is an unknown axis"
    raise ValueError(Message(cause, f"choose one of {known}"))


def require_scale(axis: Axis, role: str) -> None:
    """Refuse a category, circular or all-infinite axis as the online or offline axis."""
    name = f"the {role} axis {axis_name(axis)!r}" if axis_name(axis) else f"the {role} axis"
    if is_category(axis):
        remedy = "choose a numerical axis with " + option(role)
        raise TypeError(Message(f"{name} is a category", remedy))
    if axis.traits.circular:
        remedy = "choose an axis with two ends with " + option(role)
        raise ValueError(Message(f"{name} is circular", remedy))
    if not has_finite_bin(axis):
        remedy = "give it more bins, or finite edges"
        raise ValueError(Message(f"{name} has no bin of finite width", remedy))


def choose_axes(
    axes: Sequence[Axis], online: AxisKey | None, offline: AxisKey | None
) -> tuple[int, int]:
    """The positions of the online and the offline axis: as given, by their names, or in order."""
    if len(axes) < 2:
        raise ValueError(
            "the histogram is one-dimensional; the method needs the online value on one axis and "
            "the offline value on another (for passed and total counts use count_efficiency)"
        )
    given = {"online": online, "offline": offline}
    found = {role: find_axis(axes, key, role) for role, key in given.items() if key is not None}
    for position, axis in enumerate(axes):
        if axis_name(axis) in given and position not in found.values():
            found.setdefault(axis_name(axis), position)
    free = [i for i, axis in enumerate(axes) if not is_category(axis) and i not in found.values()]
    if len(found) + len(free) < 2:
        raise ValueError(
            "the histogram needs two numerical axes, online and offline, besides its categories"
        )
    for role in given:
        if role not in found:
            found[role] = free.pop(0)
    if found["online"] == found["offline"]:
        both = option("online", online, quoted=True) + " and "
        both += option("offline", offline, quoted=True)
        raise ValueError(Message(both + " are the same axis", "give two"))
    for role in given:
        require_scale(axes[found[role]], role)
    return found["online"], found["offline"]


def place_threshold(threshold: float, online: Axis, offline: Axis) -> float:
    """Check that a threshold is on the online axis, and snap it to an edge within rounding."""
    edges = finite_edges(online)
    placed = float(np.ceil(threshold - EDGE_TOLERANCE)) if online.traits.discrete else threshold
    nearest = int(np.abs(edges - placed).argmin())
    width = np.diff(edges[max(nearest - 1, 0) : nearest + 2]).min()
    if abs(edges[nearest] - placed) <= EDGE_TOLERANCE * width:
        placed = float(edges[nearest])
    if edges[0] <= placed < edges[-1]:
        return placed
    cause = (
        f"threshold {threshold:g} is off the online axis, which runs from {edges[0]:g} to "
        f"{edges[-1]:g}"
    )
    remedy = "give it in the online axis' units"
    offline_edges = finite_edges(offline)
    if placed == edges[-1]:
        remedy += "; " + FLIP_SIGN
    elif offline_edges[0] <= threshold < offline_edges[-1]:
        remedy += ", or name the axes with " + BOTH_ROLES + " if they are swapped"
    raise ValueError(Message(cause, remedy))
