"""Treat numbers, flat arrays and lists of objects alike, with or without missing values.

A "value" is any of these: one number or text, a NumPy array with an entry for each event, or an
awkward array. Here values are described, computed with, indexed, reduced, and at last flattened
into the entries of a histogram.
"""

from collections import Counter
from typing import Any

import awkward as ak
import numpy as np

from .._typing import Function
from .arithmetic import real
from .labels import flat_labels
from .reader import MISSING, TextAsNumberError

# An index in an expression above this exceeds the hits of any event, and is a typo.
LARGEST_INDEX = 1_000_000

# NumPy's letters for the kinds of types.
FLAG = "b"
REAL = "f"
TEXT = "U"
RECORD = "O"


# What a value is


def _dtype(value: Any) -> np.dtype[Any]:
    """The NumPy type of the innermost values of a number, a NumPy array or an awkward array."""
    if type(value) is int:
        return np.dtype(np.int64)
    if not isinstance(value, ak.Array):
        return np.asarray(value).dtype
    layout = value.layout
    while layout.is_list or layout.is_option or layout.is_indexed:
        if layout.parameter("__array__") in ("string", "bytestring"):
            return np.dtype(TEXT)
        layout = layout.content
    if layout.is_numpy:
        dtype: np.dtype[Any] = layout.dtype
        return dtype
    if layout.is_unknown:  # all lists are empty
        return np.dtype(np.float64)
    return np.dtype(RECORD)


def kind(value: Any) -> str:
    """NumPy's letter for the type of an array's innermost values, such as "f" for floats."""
    return _dtype(value).kind


def depth(value: Any) -> int:
    """0 for a number, 1 for a value in each event, 2 for a list in each event, and so on."""
    return int(getattr(value, "ndim", 0))


def may_be_missing(value: Any) -> bool:
    """Whether the array's type allows None."""
    if not isinstance(value, ak.Array):
        return False
    type_name = str(value.type)
    return "?" in type_name or "option[" in type_name


def is_all_missing(value: Any) -> bool:
    """Whether an array holds nothing but None, so that its type says nothing."""
    return may_be_missing(value) and len(ak.flatten(value, axis=None)) == 0


def simplified(value: Any) -> Any:
    """Convert a flat array to NumPy, which is faster, and any other to lists of variable length.

    Lists of fixed size would be broadcast from the right, and so mix events with objects.
    """
    if isinstance(value, list | np.ma.MaskedArray) or depth(value) > 1:
        value = ak.from_regular(ak.Array(value), axis=None)
    if isinstance(value, ak.Array) and value.layout.is_numpy and value.ndim == 1:
        return value.layout.data
    return value


def widened(value: Any) -> Any:
    """Convert numbers to 64 bits, so that no result depends on a branch's stored type."""
    dtype = _dtype(value)
    if dtype.kind not in "iuf" or dtype.itemsize == 8:
        return value
    wide_type = np.float64 if dtype.kind == REAL else np.int64
    if isinstance(value, ak.Array):
        return ak.values_astype(value, wide_type)
    return wide_type(value)


# Computing with values


def elementwise(function: Function, *values: Any) -> Any:
    """Apply a function of flat arrays to values of any nesting, skipping the missing ones.

    The function may return an awkward layout in place of an array.
    """
    if any(isinstance(value, ak.Array) for value in values):
        return _elementwise_on_lists(function, values)
    result = function(*values)
    if isinstance(result, ak.contents.Content):
        return ak.Array(result)
    if hasattr(result, "item") and all(depth(value) == 0 for value in values):
        return result.item()
    return result


def _elementwise_on_lists(function: Function, values: tuple[Any, ...]) -> Any:
    """Broadcast awkward arrays, and apply a function to their innermost flat arrays."""
    positions = [i for i, value in enumerate(values) if depth(value) > 0]

    def on_innermost(layouts: Any, **_: Any) -> Any:
        if not all(layout.is_numpy for layout in layouts):
            return None  # awkward then goes one level deeper
        operands = list(values)
        for position, layout in zip(positions, layouts, strict=False):
            operands[position] = layout.data
        result = function(*operands)
        if isinstance(result, ak.contents.Content):
            return result
        return ak.contents.NumpyArray(result)

    arrays = [ak.Array(values[position]) for position in positions]
    if len(arrays) == 1:  # only broadcasting sets missing values aside, and it takes two arrays
        arrays.append(arrays[0])
    return simplified(ak.transform(on_innermost, *arrays))


def filled_and_present(value: Any) -> tuple[Any, Any]:
    """Split a value into one with zeros for None, and a mask of what is present (or just True)."""
    if not may_be_missing(value):
        return value, True
    zero = "" if kind(value) == TEXT else _dtype(value).type(0)
    filled = ak.fill_none(value, zero, axis=-1)
    present = ~ak.is_none(value, axis=-1)
    return simplified(filled), simplified(present)


def masked(values: Any, present: Any) -> Any:
    """Make flat values missing where they are not ``present``, inside ``elementwise``."""
    values, present = np.broadcast_arrays(values, present)
    if present.all():
        return values.copy()
    return ak.from_numpy(np.ma.array(values, mask=~present, copy=True)).layout


# The objects of an event


def _require_lists(value: Any) -> None:
    if depth(value) < 2:
        raise ValueError("it indexes or reduces a value that is no list in each event")


def pick_objects(value: Any, index: Any) -> Any:
    """Evaluate ``value[index]`` in each event. An index without a match gives None.

    Only a literal negative index counts from the end. In a branch, a negative one means no match.
    """
    if kind(index) == TEXT:
        raise TextAsNumberError("it has text as an index; write a member as object.member")
    is_written = depth(index) == 0
    if is_written and not (abs(index) <= LARGEST_INDEX and index == int(index)):
        raise ValueError(
            f"its index {index} is no whole number within the limit of {LARGEST_INDEX:,}"
        )
    _require_lists(value)
    if depth(index) > 1 and kind(index) == FLAG:
        return value[ak.fill_none(index, False)]
    counts = ak.to_numpy(ak.fill_none(ak.num(value, axis=1), 0))
    objects = ak.flatten(value, axis=1)
    if depth(index) > 2 and depth(value) > 2:  # each inner list has its own indices
        index, _ = ak.broadcast_arrays(index, value, depth_limit=2)
        return ak.unflatten(pick_objects(objects, ak.flatten(index, axis=1)), counts)
    if is_written and index < 0:
        index = counts + int(index)

    def pick(position: Any, count: Any, start: Any) -> Any:
        position = real(position)
        has_match = (position >= 0) & (position < count) & (position == np.floor(position))
        among_all = np.where(has_match, start + position, -1).astype(np.int64)
        return ak.contents.IndexedOptionArray.simplified(
            ak.index.Index64(among_all), objects.layout
        )

    starts = np.cumsum(counts) - counts
    return elementwise(pick, index, counts, starts)


def reduce_level(reducer: Function, value: Any, axis: int = 1) -> Any:
    """Apply a reducer such as ``ak.sum`` to one level of lists."""
    _require_lists(value)
    return simplified(reducer(value, axis=axis))


def reduce_event(reducer: Function, value: Any) -> Any:
    """Reduce all the values of an event, however they are nested, as ``Sum$`` does."""
    if depth(value) == 1:
        value = ak.singletons(value)
    while depth(value) > 2:
        value = ak.flatten(value, axis=2)
    _require_lists(value)
    return reduce_level(reducer, ak.drop_none(value, axis=1))


# Flat entries


def _flatten_lists(values: list[Any], dropped: Counter[str]) -> list[Any]:
    """Broadcast the values of events to their objects, and drop the events that lack a list."""
    # awkward cannot broadcast text against missing lists, so its position stands in for it.
    values = list(values)
    texts = {}
    for i, value in enumerate(values):
        if kind(value) == TEXT and depth(value) < 2:
            texts[i] = flat_labels(value)
            values[i] = np.arange(len(texts[i]))
    columns = _without_missing(ak.broadcast_arrays(*values), dropped)
    while columns[0].ndim > 1:
        columns = _without_missing([ak.flatten(column, axis=1) for column in columns], dropped)
    flat = [flat_labels(c) if kind(c) == TEXT else ak.to_numpy(c) for c in columns]
    for i, text in texts.items():
        flat[i] = text[flat[i]]
    return flat


def _without_missing(columns: list[Any], dropped: Counter[str]) -> list[Any]:
    """Drop the outermost entries that are None in any column, and count them in ``dropped``."""
    if not any(may_be_missing(column) for column in columns):
        return columns
    absent = np.any([ak.to_numpy(ak.is_none(column)) for column in columns], axis=0)
    dropped[MISSING] += int(absent.sum())
    return [ak.drop_none(column[~absent], axis=0) for column in columns]


def _flatten(values: list[Any], events: int, dropped: Counter[str]) -> list[Any]:
    """Broadcast values to flat columns of one length, which is ``events`` if all are numbers."""
    if any(isinstance(value, ak.Array) for value in values):
        return _flatten_lists(values, dropped)
    lengths = {len(value) for value in values if np.ndim(value)}
    if len(lengths) > 1:
        raise ValueError(f"they have {sorted(lengths)} entries")
    length = lengths.pop() if lengths else events
    return [np.broadcast_to(value, length) for value in values]


def flat_entries(values: list[Any], cut: Any, events: int, dropped: Counter[str]) -> list[Any]:
    """Flatten values into columns, with the complete entries that pass a ``cut`` on objects.

    An incomplete entry is counted in ``dropped``, unless the cut would have removed it anyway.
    """
    passes, decided = filled_and_present(cut)
    complete = decided
    columns = []
    for value in values:
        filled, present = filled_and_present(value)
        columns.append(filled)
        if present is not True:
            complete = elementwise(np.logical_and, complete, present)
    if cut is True and complete is True:
        return _flatten(columns, events, dropped)
    flat = _flatten([*columns, passes, decided, complete], events, dropped)
    *columns, passes, decided, complete = flat
    dropped[MISSING] += int(np.sum((passes | ~decided) & ~complete))
    kept = passes & complete
    return [column[kept] for column in columns]
