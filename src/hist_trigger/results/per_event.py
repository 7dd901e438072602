"""A function of NumPy arrays, applied to numbers, pandas and awkward arrays in their structure."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._text import some
from .._typing import Array
from ..curves.lookup import Input
from ..messages import Message


def comes_from(value: object, library: str) -> bool:
    """Whether ``value`` is of a type from ``library``, which is not imported to find out."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def as_bin_numbers(axis: Input, values: Any) -> Any:
    """Categories as the numbers of their bins, in the same structure. Other values stay."""
    labels = axis.labels
    if labels is None:
        return values
    jagged = comes_from(values, "awkward")
    if not jagged and not comes_from(values, "pandas"):
        values = np.asarray(values)
    # Comparing and adding is what all three libraries can do alike. No match leaves -1.
    numbers = sum((values == label) * (i + 1) for i, label in enumerate(labels)) - 1
    if jagged:
        import awkward as ak

        unknown = ak.drop_none(ak.ravel(values[numbers < 0]))[:1].to_list()
    else:
        unknown = np.asarray(values)[np.asarray(numbers) < 0][:1].tolist()
    if unknown:
        remedy = f"select the events that are in {some([repr(label) for label in labels])}"
        raise ValueError(Message(f"{axis.name} has no category {unknown[0]!r}", remedy))
    return numbers


def _numbers(value: Any) -> Array:
    """Floats, with NaN for whatever is missing."""
    if comes_from(value, "pandas"):
        return np.asarray(value.to_numpy(dtype=float, na_value=np.nan))
    if np.ma.isMaskedArray(value):
        return np.asarray(np.ma.filled(value.astype(float), np.nan))
    return np.asarray(value, dtype=float)


def _on_awkward(function: Callable[..., Array], values: tuple[Any, ...]) -> Any:
    import awkward as ak

    def at_leaves(layouts: Any, **_: object) -> Any:
        layouts = layouts if isinstance(layouts, list | tuple) else [layouts]
        if not all(layout.is_numpy or layout.is_unknown for layout in layouts):
            return None
        flat = [_numbers(ak.to_numpy(layout)) for layout in layouts]
        return ak.contents.NumpyArray(function(*np.broadcast_arrays(*flat)))

    arrays = ak.broadcast_arrays(
        *(v if comes_from(v, "awkward") else _numbers(v)[()] for v in values)
    )
    if fields := [field for array in arrays for field in array.fields]:
        raise TypeError(f"got records with the fields {fields}; give one field of them")
    # Packing drops the values that a selection has only hidden.
    return ak.transform(at_leaves, *map(ak.to_packed, arrays))


def per_event(function: Callable[..., Array], *values: Any) -> Any:
    """Call ``function`` with float arrays of one shape, and give its result their structure."""
    if any(comes_from(value, "awkward") for value in values):
        return _on_awkward(function, values)
    result = function(*np.broadcast_arrays(*map(_numbers, values)))
    tables = [value for value in values if comes_from(value, "pandas") and hasattr(value, "iloc")]
    if not tables:
        return result[()]
    import pandas as pd  # type: ignore[import-untyped,import-not-found,unused-ignore]

    first = tables[0]
    if not all(table.index.equals(first.index) for table in tables):
        raise ValueError("the pandas inputs have different indices; take them from the same rows")
    if first.ndim == 1:
        return pd.Series(result, index=first.index)
    return pd.DataFrame(result, index=first.index, columns=first.columns)
