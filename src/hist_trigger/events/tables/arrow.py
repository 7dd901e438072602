"""Turn Arrow arrays into plain awkward ones.

``ak.from_arrow`` fails on the categories of pandas, and misplaces the values of some sliced arrays.
It also allows for nulls wherever Arrow does, which makes each expression slower.
"""

from typing import Any

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


def _offsets(lengths: Any) -> Any:
    return ak.index.Index64(np.concatenate([[0], np.cumsum(lengths.to_numpy(), dtype=np.int64)]))


def _strings(array: Any) -> Any:
    array = array.cast(pa.large_binary())
    _, offsets, letters = array.buffers()
    ends = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    content = np.frombuffer(letters or b"", np.uint8)
    return ak.contents.ListOffsetArray(
        ak.index.Index64(ends),
        ak.contents.NumpyArray(content, parameters={"__array__": "char"}),
        parameters={"__array__": "string"},
    )


def to_layout(array: Any) -> Any:
    """The awkward layout of an Arrow array. It allows for missing values only if it has some."""
    array = getattr(array, "storage", array)
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if array.null_count:
        present = array.is_valid().to_numpy(zero_copy_only=False)
        places = ak.index.Index64(np.where(present, np.cumsum(present) - 1, -1))
        return ak.contents.IndexedOptionArray(places, to_layout(array.drop_null()))
    if pa.types.is_struct(kind):
        members = [to_layout(member) for member in array.flatten()]
        return ak.contents.RecordArray(members, [field.name for field in kind], len(array))
    if pa.types.is_map(kind):
        return to_layout(array.view(pa.list_(kind.field(0))))
    if pa.types.is_nested(kind):
        lengths = pc.list_value_length(array)
        return ak.contents.ListOffsetArray(_offsets(lengths), to_layout(array.flatten()))
    if pa.types.is_decimal(kind):  # a direct cast may miss the nearest double
        return to_layout(array.cast(pa.string()).cast(pa.float64()))
    if pa.types.is_null(kind):
        return ak.contents.NumpyArray(np.empty(0))
    if "string" in str(kind) or "binary" in str(kind):
        return _strings(array)
    return ak.contents.NumpyArray(array.to_numpy(zero_copy_only=False))
