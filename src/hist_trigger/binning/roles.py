"""Find the online and the offline axis, and place the threshold."""

import operator
from collections.abc import Sequence

import numpy as np

from .._typing import Axis, AxisKey
from .axes import axis_name, finite_edges, is_category

EDGE_TOLERANCE = 1e-4  # a value within this share of a bin's width from an edge is on that edge


def find_axis(axes: Sequence[Axis], key: AxisKey, role: str) -> int:
    """The position of the axis that the user calls ``key``."""
    names = [axis_name(axis) for axis in axes]
    known = ", ".join(f"{i} ({name!r})" if name else str(i) for i, name in enumerate(names))
    if isinstance(key, str):
        if key and key in names:
            return names.index(key)
    elif not hasattr(key, "__index__"):
        raise TypeError(f"{role} must be an axis name or position, not {key!r}")
    elif -len(axes) <= operator.index(key) < len(axes):
        return operator.index(key) % len(axes)
    raise ValueError(f"{role}={key!r} is an unknown axis; choose one of {known}")


def require_scale(axis: Axis, role: str) -> None:
    """Refuse an axis on which a turn-on has no meaning."""
    name = f"the {role} axis {axis_name(axis)!r}" if axis_name(axis) else f"the {role} axis"
    if is_category(axis):
        raise TypeError(f"{name} is a category; choose a numerical axis with {role}=")
    if axis.traits.circular:
        raise ValueError(f"{name} is circular; choose an axis with two ends with {role}=")
    if np.isfinite(axis.edges).sum() < 2:
        raise ValueError(f"{name} has no bin of finite width; give it more bins")


def choose_axes(
    axes: Sequence[Axis], online: AxisKey | None, offline: AxisKey | None
) -> tuple[int, int]:
    """The positions of the online and the offline axis."""
    if len(axes) < 2:
        raise ValueError(
            "the histogram is one-dimensional; the method needs the online value on one axis and "
            "the offline value on another (for passed and total counts use count_efficiency)"
        )
    given = {"online": online, "offline": offline}
    found = {role: find_axis(axes, key, role) for role, key in given.items() if key is not None}
    for i, name in enumerate(map(axis_name, axes)):
        if name in given and i not in found.values():
            found.setdefault(name, i)
    free = [i for i, axis in enumerate(axes) if not is_category(axis) and i not in found.values()]
    if len(found) + len(free) < 2:
        raise ValueError(
            "the histogram needs two numerical axes, online and offline, besides its categories"
        )
    x, y = (found[role] if role in found else free.pop(0) for role in given)
    if x == y:
        raise ValueError(f"online={online!r} and offline={offline!r} are the same axis; give two")
    require_scale(axes[x], "online")
    require_scale(axes[y], "offline")
    return x, y


def place_threshold(threshold: float, online: Axis, offline: Axis) -> float:
    """Check the threshold, and move it onto an edge that it misses only by rounding."""
    edges = finite_edges(online)
    placed = float(np.ceil(threshold - EDGE_TOLERANCE)) if online.traits.discrete else threshold
    i = int(np.argmin(np.abs(edges - placed)))
    width = np.diff(edges[max(i - 1, 0) : i + 2]).min()
    if abs(edges[i] - placed) <= EDGE_TOLERANCE * width:
        placed = float(edges[i])
    if not edges[0] <= placed < edges[-1]:
        other = finite_edges(offline)
        swapped = other[0] <= threshold < other[-1]
        raise ValueError(
            f"threshold {threshold:g} is off the online axis, which runs from {edges[0]:g} to "
            f"{edges[-1]:g}; give it in the online axis' units"
            + (", or name the axes with online= and offline= if they are swapped" * bool(swapped))
        )
    return placed
