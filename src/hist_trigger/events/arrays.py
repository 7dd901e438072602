"""Treat numbers, flat arrays and lists of objects alike, with or without missing values."""

from collections.abc import Callable
from typing import Any

import awkward as ak
import numpy as np

TEXT, RECORD = "U", "O"


def _dtype(value: Any) -> np.dtype[Any]:
    if not isinstance(value, ak.Array):
        return np.dtype(np.int64) if type(value) is int else np.asarray(value).dtype
    layout = value.layout
    while layout.is_list or layout.is_option or layout.is_indexed:
        if layout.parameter("__array__") in ("string", "bytestring"):
            return np.dtype(TEXT)
        layout = layout.content
    return np.dtype(
        layout.dtype if layout.is_numpy else np.float64 if layout.is_unknown else RECORD
    )


def kind(value: Any) -> str:
    """NumPy's letter for the type of the innermost values."""
    return _dtype(value).kind


def depth(value: Any) -> int:
    """0 for a number, 1 for a value in each event, 2 for a list in each event, and so on."""
    return int(getattr(value, "ndim", 0))


def may_be_missing(value: Any) -> bool:
    """Whether the array's type allows None."""
    return isinstance(value, ak.Array) and any(m in str(value.type) for m in ("?", "option["))


def simple(value: Any) -> Any:
    """A flat array as NumPy, which is faster, and any other as lists of variable length.

    Lists of fixed size would be broadcast from the right, and so mix events with objects.
    """
    if isinstance(value, list | np.ma.MaskedArray) or depth(value) > 1:
        value = ak.from_regular(ak.Array(value), axis=None)
    if isinstance(value, ak.Array) and value.layout.is_numpy and value.ndim == 1:
        return value.layout.data
    return value


def widened(value: Any) -> Any:
    """Numbers in 64 bits, so that no result depends on how tightly a branch is stored."""
    dtype = _dtype(value)
    if dtype.kind not in "iuf" or dtype.itemsize == 8:
        return value
    wide = np.float64 if dtype.kind == "f" else np.int64
    return ak.values_astype(value, wide) if isinstance(value, ak.Array) else wide(value)


def each(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function of flat arrays to each object. It never sees a missing one.

    It may return an awkward layout in place of an array.
    """
    places = [i for i, value in enumerate(values) if depth(value)]
    if not any(isinstance(value, ak.Array) for value in values):
        result = function(*values)
        if isinstance(result, ak.contents.Content):
            return ak.Array(result)
        return result.item() if not places and hasattr(result, "item") else result

    def at_the_leaves(layouts: Any, **_: Any) -> Any:
        if not all(layout.is_numpy for layout in layouts):
            return None
        flat = {i: layout.data for i, layout in zip(places, layouts, strict=False)}
        result = function(*(flat.get(i, value) for i, value in enumerate(values)))
        return result if isinstance(result, ak.contents.Content) else ak.contents.NumpyArray(result)

    arrays = [ak.Array(values[i]) for i in places]
    # Only broadcasting sets missing values aside, and it takes two arrays.
    return simple(ak.transform(at_the_leaves, *(arrays * 2 if len(arrays) == 1 else arrays)))


def split(value: Any) -> tuple[Any, Any]:
    """The values with zero for a missing one, and where they are present."""
    if not may_be_missing(value):
        return value, True
    zero = "" if kind(value) == TEXT else _dtype(value).type(0)
    return simple(ak.fill_none(value, zero, axis=-1)), simple(~ak.is_none(value, axis=-1))


def masked(values: Any, present: Any) -> Any:
    """Inside ``each``: flat values that are missing where they are not present."""
    values, present = np.broadcast_arrays(values, present)
    if present.all():
        return values.copy()
    return ak.from_numpy(np.ma.array(values, mask=~present, copy=True)).layout
