"""The user's arrays as flat NumPy columns of one length, without the incomplete entries."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import _arguments
from ...results.per_event import comes_from
from ...warnings import _warn
from .. import remarks

NUMERICAL = ("online", "offline", "weight")


def label_of(values: object, default: str) -> str:
    """The name of a column of a table."""
    name = None if comes_from(values, "awkward") else getattr(values, "name", None)
    return name if isinstance(name, str) and name.strip() else default


def _from_objects(array: NDArray[Any]) -> Any:
    """Python objects as numbers or text, with None and NaN masked. None if there are lists."""
    if any(isinstance(item, list | tuple | np.ndarray) for item in array):
        return None
    missing = np.array([item is None or item != item for item in array], bool)
    present = np.array(array[~missing].tolist())
    present = present.astype(str) if present.dtype.kind == "O" else present
    result = np.zeros(len(array), present.dtype)
    result[~missing] = present
    return np.ma.array(result, mask=missing)


def _as_array(values: Any) -> Any:
    """A NumPy array, which may be masked, or an awkward array if there are lists of objects."""
    if comes_from(values, "awkward") or np.ma.isMaskedArray(values):
        return values
    if comes_from(values, "pandas") and not (
        isinstance(values.dtype, np.dtype) and values.dtype != object
    ):
        values = np.where(values.isna(), None, np.asarray(values.astype(object)))  # type: ignore[call-overload]
    elif comes_from(values, "pyarrow") and hasattr(values.type, "value_type"):
        values = values.to_pylist()
    try:
        array = np.asarray(values)
        if array.dtype.kind != "O" or array.ndim != 1:
            return array
        if (flat := _from_objects(array)) is not None:
            return flat
    except ValueError:  # NumPy takes no lists of unequal length
        pass
    import awkward as ak

    return ak.from_iter(values)


def _require_same_rows(given: dict[str, Any]) -> None:
    for name, values in given.items():
        if getattr(values, "fields", None) or hasattr(values, "columns"):
            raise TypeError(f"{name} is a whole table; give one column of it, such as events['pt']")
    series = [(n, v.index) for n, v in given.items() if hasattr(v, "iloc")]
    for name, index in series[1:]:
        if len(index) == len(series[0][1]) and not index.equals(series[0][1]):
            raise ValueError(
                f"{series[0][0]} and {name} have different pandas indices; take them from the same "
                "rows, or pair them by position with .to_numpy()"
            )


def _flatten(arrays: dict[str, Any], dropped: Counter[str]) -> list[Any]:
    """One entry for each object, to which the values for each event are broadcast."""
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1 or not {"online", "offline"} <= set(lengths):
        sizes = ", ".join(f"{name} has {lengths.get(name, 1)}" for name in arrays)
        raise ValueError(f"give arrays with one value for each event; {sizes}")
    if all(isinstance(array, np.ndarray) and array.ndim < 2 for array in arrays.values()):
        missing = np.zeros(lengths["online"], bool)
        for array in arrays.values():
            missing |= np.ma.getmask(array)
        dropped[remarks.MISSING] += int(missing.sum())
        columns = [np.broadcast_to(np.ma.getdata(a), missing.shape) for a in arrays.values()]
        return [column[~missing] for column in columns] if missing.any() else columns
    from ..arrays import simple
    from ..flattening import flat_entries

    values = [simple(array) if array.ndim else array.item() for array in arrays.values()]
    try:
        return flat_entries(values, True, lengths["online"], dropped)
    except ValueError as error:
        raise ValueError(
            f"the lists in {', '.join(arrays)} do not line up ({_arguments.reason(error)}); match "
            "each offline object to its online one first"
        ) from error


def flat_columns(given: dict[str, Any]) -> dict[str, NDArray[Any]]:
    """The complete entries of the arrays, by name. Warns with the number of the others."""
    _require_same_rows(given)
    dropped = Counter[str]()
    arrays = {name: _as_array(values) for name, values in given.items()}
    columns = dict(zip(given, map(np.asarray, _flatten(arrays, dropped)), strict=True))
    columns |= {
        n: np.char.decode(c, errors="replace") for n, c in columns.items() if c.dtype.kind == "S"
    }
    bad = np.zeros(len(columns["online"]), bool)
    for name, column in columns.items():
        if column.dtype.kind not in ("biuf" if name in NUMERICAL else "biufSU"):
            example = (
                f", such as {column[0].item()!r}"
                if column.dtype.kind in "SUM" and len(column)
                else ""
            )
            raise TypeError(
                f"{name} holds values of type {column.dtype}{example}; convert them to numbers"
            )
        if column.dtype.kind == "f":
            bad |= ~np.isfinite(column) if name == "weight" else np.isnan(column)
    dropped[remarks.NAN] += int(bad.sum())
    if reasons := [f"{count} with {why}" for why, count in (+dropped).items()]:
        _warn(
            f"dropped {dropped.total()} entries ({' and '.join(reasons)}) and kept {np.sum(~bad)}; "
            "leave them out beforehand if that is expected"
        )
    return {name: column[~bad] for name, column in columns.items()} if bad.any() else columns
