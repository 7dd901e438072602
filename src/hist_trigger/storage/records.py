"""Dataclasses of arrays as JSON-ready data and one flat array of finite numbers."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import boost_histogram as bh
import numpy as np

from .. import binning
from .._typing import Array
from ..methods.covariance import by_column
from . import axes

_DTYPES = {"f": float, "i": np.intp, "b": bool}


class Encoder:
    """Collects the arrays of the objects that it describes."""

    def __init__(self, records: Mapping[str, type]) -> None:
        self._names = {kind: name for name, kind in records.items()}
        self._parts: list[Array] = []
        self._size = 0

    def numbers(self) -> Array:
        """All arrays, one after the other."""
        return np.concatenate(self._parts)

    def _array(self, array: Any) -> dict[str, Any]:
        # Keeping the order in memory keeps the rounding of sums, so results come back bit for bit.
        order: Any = "F" if by_column(array) else "C"
        flat = array.astype(float).flatten(order)
        odd = np.flatnonzero(~np.isfinite(flat))
        described = {"start": self._size, "shape": array.shape, "type": array.dtype.kind}
        described["order"] = order
        described["nonfinite"] = {str(i): repr(float(flat[i])) for i in odd}
        flat[odd] = 0
        self._parts.append(flat)
        self._size += len(flat)
        return described

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, np.ndarray):
            return {"array": self._array(value)}
        if isinstance(value, bh.axis.Axis):
            return {"axis": axes.encode(value)}
        if isinstance(value, bh.Histogram):
            return {"hist": self((tuple(value.axes), value.values(True), value.variances(True)))}
        if type(value) in self._names:
            fields = {f.name: self(getattr(value, f.name)) for f in dataclasses.fields(value)}
            return {"record": self._names[type(value)], "fields": fields}
        if isinstance(value, tuple):
            return [self(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        return value


def decode(data: Any, numbers: Array, records: Mapping[str, type]) -> Any:
    """The inverse of an Encoder. It builds only the classes in ``records``."""
    if isinstance(data, list):
        return tuple(decode(item, numbers, records) for item in data)
    if not isinstance(data, dict):
        return data
    if "array" in data:
        array = data["array"]
        flat = numbers[array["start"] : array["start"] + math.prod(array["shape"])].copy()
        for i, text in array["nonfinite"].items():
            flat[int(i)] = float(text)
        return flat.reshape(array["shape"], order=array["order"]).astype(
            _DTYPES[array["type"]], copy=False
        )
    if "axis" in data:
        return axes.decode(data["axis"])
    if "hist" in data:
        return binning.build(*decode(data["hist"], numbers, records))
    if "float" in data:
        return float(data["float"])
    fields = {name: decode(item, numbers, records) for name, item in data["fields"].items()}
    return records[data["record"]](**fields)
