"""A function of NumPy arrays, applied to numbers, pandas and awkward arrays in their structure.

Each input first becomes floats in its own structure, with NaN for whatever is missing. Then the
inputs are paired. A value for each event goes with that event's row.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._text import some
from .._typing import Array
from ..binning import holds_dates, unix_seconds
from ..messages import Message
from .inputs import Input

Convert = Callable[[Any], Array]  # from a NumPy array of any type, in its shape

UNKNOWN = -1.0  # the bin number of a label that the axis does not have


def comes_from(value: object, library: str) -> bool:
    """Whether ``value`` is of a type from ``library``, which is not imported to find out."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def _is_table(value: object) -> bool:
    """Whether the value is a pandas Series or DataFrame."""
    return comes_from(value, "pandas") and hasattr(value, "iloc")


# From any type to floats


def _floats(name: str, array: Any) -> Array:
    kinds = set(map(type, array.flat)) if array.dtype.kind == "O" else {array.dtype.type}
    if kinds & {np.datetime64, np.timedelta64}:
        cause = f"{name} holds dates or times, and an axis holds numbers"
        raise TypeError(Message(cause, "convert them to the axis' unit, such as Unix seconds"))
    if array.dtype.kind == "c":
        raise TypeError(Message(f"{name} holds complex numbers", "give real ones"))
    try:
        return np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        remedy = "give numbers, and lists of any length as an awkward array"
        raise TypeError(Message(f"{name} is not numerical ({error})", remedy)) from None


def _not_found(label: Any) -> float:
    """NaN for the missing values of NumPy and pandas."""
    return np.nan if comes_from(label, "pandas") or label != label else UNKNOWN


def _bin_numbers(named: Input, array: Any) -> Array:
    """The bin of each label. The time grows at most with the logarithm of the number of bins."""
    labels = np.array(named.labels)
    if array.dtype.kind in "OT":
        numbers: dict[Any, float] = {label: i for i, label in enumerate(labels.tolist())}
        numbers |= {label.encode(): i for label, i in numbers.items() if isinstance(label, str)}
        numbers[None] = np.nan
        found = [numbers[x] if x in numbers else _not_found(x) for x in array.ravel().tolist()]
        return np.array(found, float).reshape(array.shape)
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="replace")
    is_text = array.dtype.kind == "U"
    if not is_text:
        array = _floats(named.name, array)
    bins = np.full(array.shape, UNKNOWN)
    if is_text == (labels.dtype.kind == "U"):
        order = np.argsort(labels)
        nearest = order[np.searchsorted(labels[order], array).clip(max=len(labels) - 1)]
        bins = np.where(labels[nearest] == array, nearest, UNKNOWN)
    return bins if is_text else np.where(np.isnan(array), np.nan, bins)


def _converted_awkward(array: Any, convert: Convert) -> Any:
    import awkward as ak

    if array.fields:
        raise TypeError(f"got records with the fields {array.fields}; give one field of them")

    def at_leaves(layout: Any, **_: object) -> Any:
        is_text = layout.parameter("__array__") in ("string", "bytestring")
        if is_text or layout.is_numpy or layout.is_unknown:
            return ak.contents.NumpyArray(convert(ak.to_numpy(layout)))
        return None

    return ak.without_parameters(ak.transform(at_leaves, array))


def _converted_column(column: Any, convert: Convert) -> Array:
    """A pandas Series or Index as floats."""
    if column.dtype.kind in "biuf":
        numbers = convert(column.to_numpy(dtype=float, na_value=np.nan))
        is_nullable = not isinstance(column.dtype, np.dtype)
        return np.where(column.isna(), np.nan, numbers) if is_nullable else numbers
    if column.dtype.kind in "mM":
        return convert(np.zeros(len(column), "datetime64[s]"))  # is refused, as any time is
    return convert(np.where(column.isna(), None, column.to_numpy(dtype=object)))


def _converted(values: Any, convert: Convert) -> Any:
    """The values as floats, in the same structure."""
    if comes_from(values, "awkward"):
        return _converted_awkward(values, convert)
    if _is_table(values):
        import pandas as pd  # type: ignore[import-untyped,import-not-found,unused-ignore]

        if values.ndim == 1:
            return pd.Series(_converted_column(values, convert), index=values.index)
        columns = [_converted_column(column, convert) for _, column in values.items()]
        return pd.DataFrame(np.column_stack(columns), index=values.index, columns=values.columns)
    if comes_from(values, "pandas") and hasattr(values, "dtype"):
        return _converted_column(values, convert)
    if comes_from(values, "pyarrow") and hasattr(getattr(values, "type", None), "index_type"):
        values = values.cast(values.type.value_type)  # NumPy would give a dictionary's null a label
    if comes_from(values, "pyarrow") and hasattr(getattr(values, "type", None), "value_field"):
        import awkward as ak

        return _converted_awkward(ak.from_arrow(values), convert)
    if np.ma.isMaskedArray(values):
        result = np.full(values.shape, np.nan)
        present = ~np.ma.getmaskarray(values)
        result[present] = convert(np.ma.getdata(values)[present])
        return result
    try:
        array = np.asarray(values)
    except ValueError:  # lists of different lengths
        import awkward as ak

        return _converted_awkward(ak.Array(values), convert)
    if array.dtype.kind == "U" and isinstance(values, list | tuple):
        array = np.array(values, dtype=object)  # or a NaN among texts would become "nan"
    return convert(array)


def flat(values: Any) -> Array:
    """All the floats of a structure in one row."""
    if comes_from(values, "awkward"):
        import awkward as ak

        return np.asarray(ak.to_numpy(ak.flatten(values, axis=None)), dtype=float)
    return np.ravel(values)


def _first_unknown(values: Any, numbers: Any) -> Any:
    """The first label that has become ``UNKNOWN``."""
    place = int(np.argmax(flat(numbers) == UNKNOWN))
    if comes_from(numbers, "awkward"):
        import awkward as ak

        return ak.flatten(ak.Array(values), axis=None)[place : place + 1].to_list()[0]
    return np.asarray(values, dtype=object).ravel()[place]


def as_numbers(named: Input, values: Any, outside: str | None) -> Any:
    """Floats in the structure of ``values``. Labels become the numbers of their bins.

    With ``outside="nan"``, values beyond the axis and unknown labels become NaN.
    """

    def convert(array: Any) -> Array:
        if named.takes_labels:
            numbers = _bin_numbers(named, array)
            return np.where(numbers == UNKNOWN, np.nan, numbers) if outside == "nan" else numbers
        numbers = _floats(named.name, array)
        if outside == "nan":
            return np.where(named.beyond(numbers.ravel()).reshape(numbers.shape), np.nan, numbers)
        return numbers

    seconds = unix_seconds(values) if holds_dates(named.axis) else None
    numbers = _converted(values if seconds is None else seconds, convert)
    if named.takes_labels and (flat(numbers) == UNKNOWN).any():
        cause = f"{named.name} has no category {_first_unknown(values, numbers)!r}"
        known = some([repr(label) for label in named.labels or ()])
        raise ValueError(Message(cause, f'select the events in {known}, or use outside="nan"'))
    return numbers


def plain_numbers(name: str, values: Any) -> Any:
    """Floats in the structure of ``values``."""
    return _converted(values, partial(_floats, name))


# Pairing the inputs


def _paired_awkward(values: Sequence[Any]) -> list[Any]:
    import awkward as ak

    arrays = [v if comes_from(v, "awkward") else np.asarray(v)[()] for v in values]
    if len({array.ndim for array in arrays} - {0}) > 1:
        # awkward would pair lists of fixed size from the right, and so a row with a column.
        arrays = [ak.from_regular(a, axis=None) if a.ndim > 1 else a for a in arrays]
    return list(ak.broadcast_arrays(*arrays))


def _at_leaves(function: Callable[..., Array], arrays: Sequence[Any]) -> Any:
    """Apply ``function`` to the values that are not None."""
    import awkward as ak

    def at_leaves(layouts: Any, **_: object) -> Any:
        if not all(layout.is_numpy or layout.is_unknown for layout in layouts):
            return None
        columns = [np.asarray(ak.to_numpy(layout)) for layout in layouts[1:]]
        result = function(*(column.ravel() for column in columns))
        return ak.contents.NumpyArray(result.reshape(columns[0].shape))

    # Packing drops the values that a selection has hidden. Those under a None are dropped only
    # when there are several arrays, so the first is given twice.
    packed = [ak.to_packed(array) for array in arrays]
    return ak.transform(at_leaves, packed[0], *packed)


def _paired_numpy(values: Sequence[Any], rows_are_events: bool) -> Sequence[Array]:
    """NumPy pairs from the right. An array that has one value for each row goes with the rows."""
    arrays = [np.asarray(value) for value in values]
    shape = max((array.shape for array in arrays), key=len)
    for i, array in enumerate(arrays):
        if not 0 < array.ndim < len(shape):
            continue
        fits_rows = array.shape == shape[: array.ndim] and shape[-1] != 1
        if fits_rows and not rows_are_events and array.shape == shape[-array.ndim :]:
            cause = f"values of shape {array.shape} fit the rows of {shape}, and also its columns"
            remedy = "write values[:, None] for one in each row, or values[None, :]"
            raise ValueError(Message(cause, remedy))
        if fits_rows or rows_are_events:
            arrays[i] = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
    try:
        return np.broadcast_arrays(*arrays)
    except ValueError:
        cause = f"the inputs have the shapes {[np.shape(value) for value in values]}"
        raise ValueError(Message(cause, "give each a value for every event")) from None


def _with_index(result: Array, values: Sequence[Any]) -> Any:
    """The result as a Series or a DataFrame, if any of the inputs is one."""
    tables = [value for value in values if _is_table(value)]
    if not tables:
        return result[()]
    import pandas as pd

    if result.ndim == 1:
        return pd.Series(result, index=tables[0].index)
    columns = next((table.columns for table in tables if table.ndim == 2), None)
    return pd.DataFrame(result, index=tables[0].index, columns=columns)


def _require_same_rows(values: Sequence[Any]) -> None:
    indices = [value.index for value in values if _is_table(value)]
    if not all(index.equals(indices[0]) for index in indices):
        raise ValueError("the pandas inputs have different indices; take them from the same rows")
    columns = [list(value.columns) for value in values if _is_table(value) and value.ndim == 2]
    if any(names != columns[0] and set(names) == set(columns[0]) for names in columns):
        cause = f"the tables have the columns {columns[0]} in different orders"
        raise ValueError(Message(cause, "give them in the same order"))


def per_value(function: Callable[..., Array], *values: Any) -> Any:
    """Call ``function`` with flat arrays of one length, and give its result their structure."""
    _require_same_rows(values)
    if any(comes_from(value, "awkward") for value in values):
        return _at_leaves(function, _paired_awkward(values))
    arrays = _paired_numpy(values, rows_are_events=any(map(_is_table, values)))
    result = function(*(array.ravel() for array in arrays))
    return _with_index(result.reshape(arrays[0].shape), values)


def _is_none(array: Any) -> Array:
    """1 for each None in a NumPy array of any type, and else 0."""
    if array.dtype.kind != "O":
        return np.zeros(array.shape)
    return np.reshape([float(item is None) for item in array.flat], array.shape)


def _may_hold_none(given: Any) -> bool:
    """False only for an awkward array whose type has no option, which is written ? or option."""
    kind = getattr(given, "typestr", "?")
    return "?" in kind or "option" in kind


def per_list(function: Callable[..., Array], values: Sequence[Any], given: Sequence[Any]) -> Any:
    """One result for each innermost list, from the lists' lengths and their flat values.

    ``values`` are the floats of the ``given`` inputs. A None, a masked entry or pandas' NA in a
    list is no member of it, while a NaN is.
    """
    _require_same_rows(values)
    depth = max(value.ndim for value in values)
    if depth < 2:
        remedy = "give a list of objects for each event, as an awkward array or as rows"
        raise ValueError(Message("at_least needs several values for each event", remedy))
    # Each input that has a value for each object says where one is absent: by 1, NaN or None.
    of_objects = [g for g, v in zip(given, values, strict=True) if v.ndim == depth]
    # Leaving the marks out where none can be set halves the time.
    marks = [_converted(g, _is_none) for g in of_objects] if any(map(_may_hold_none, given)) else []
    if not any(comes_from(value, "awkward") for value in values):
        arrays = _paired_numpy([*values, *marks], rows_are_events=True)
        present = ~np.any(arrays[len(values) :], axis=0)
        counts = present.sum(axis=-1)
        result = function(counts.ravel(), *(array[present] for array in arrays[: len(values)]))
        return _with_index(result.reshape(counts.shape), values)
    import awkward as ak

    arrays = [ak.from_regular(array, axis=None) for array in _paired_awkward([*values, *marks])]
    if marks:
        present = ak.fill_none(sum(arrays[len(values) :]) == 0, False, axis=-1)
        arrays = [array[present] for array in arrays[: len(values)]]
    columns = [flat(array) for array in arrays]
    return _at_leaves(lambda counts: function(counts, *columns), [ak.num(arrays[0], axis=-1)])
