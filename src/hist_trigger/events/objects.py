"""Pick from the objects of an event, and reduce over them."""

from collections.abc import Callable
from typing import Any

import awkward as ak
import numpy as np

from .arithmetic import real
from .arrays import TEXT, depth, each, kind, simple

LARGEST_INDEX = 1_000_000  # more than the hits or cells of any event, so a larger one is a slip


def _lists(value: Any) -> Any:
    if depth(value) < 2:
        raise ValueError("it indexes or reduces a value that is no list in each event")
    return value


def element(value: Any, index: Any) -> Any:
    """The objects that an index or a mask picks. An index without a match gives None.

    Only a written index counts from the end. In a branch, a negative one means no match.
    """
    if kind(index) == TEXT:
        raise ValueError("it has text as an index; write a member as object.member")
    if not depth(index) and not (abs(index) <= LARGEST_INDEX and index == int(index)):
        raise ValueError(
            f"its index {index} is no whole number within the limit of {LARGEST_INDEX:,}"
        )
    value = _lists(value)
    if depth(index) > 1 and kind(index) == "b":
        return value[ak.fill_none(index, False)]
    counts = ak.to_numpy(ak.fill_none(ak.num(value, axis=1), 0))
    objects = ak.flatten(value, axis=1)
    if depth(index) > 2 and depth(value) > 2:  # each inner list has its own indices
        index = ak.broadcast_arrays(index, value, depth_limit=2)[0]
        return ak.unflatten(element(objects, ak.flatten(index, axis=1)), counts)
    if not depth(index) and index < 0:
        index = counts + int(index)

    def pick(position: Any, count: Any, start: Any) -> Any:
        position = real(position)
        found = (position >= 0) & (position < count) & (position == np.floor(position))
        where = ak.index.Index64(np.where(found, start + position, -1).astype(np.int64))
        return ak.contents.IndexedOptionArray.simplified(where, objects.layout)

    return each(pick, index, counts, np.cumsum(counts) - counts)


def along(reduce: Callable[..., Any], value: Any, axis: int = 1) -> Any:
    """Reduce one level of lists, as awkward does."""
    return simple(reduce(_lists(value), axis=axis))


def over_event(reduce: Callable[..., Any], value: Any) -> Any:
    """Reduce all the values of an event, however they are nested, as ``Sum$`` does."""
    if depth(value) == 1:
        value = ak.singletons(value)
    while depth(value) > 2:
        value = ak.flatten(value, axis=2)
    return along(reduce, ak.drop_none(_lists(value), axis=1))
