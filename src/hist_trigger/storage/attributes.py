"""The names, labels and metadata of a histogram and of its axes, as JSON and back.

JSON has no tuples, sets, arrays or infinite numbers, and only text as keys. Each of those stands
as its kind under the key TAG, with its items beside it.
"""

import math
from typing import Any

import numpy as np

from .._text import Estimate
from ..warnings import _warn

TAG = "@hist_trigger"
COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {TAG: "float", "items": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, dict):
        if TAG not in value and all(isinstance(key, str) for key in value):
            return {key: _encode(item) for key, item in value.items()}
        return {TAG: "dict", "items": [_encode(list(pair)) for pair in value.items()]}
    if type(value) is np.ndarray and value.dtype.kind in "biufU":
        items = _encode(value.ravel().tolist())
        return {TAG: "array", "items": items, "type": value.dtype.str, "shape": list(value.shape)}
    if type(value) is Estimate:
        return {TAG: "Estimate", "items": _encode(list(value))}
    if type(value) in COLLECTIONS.values():
        return {TAG: type(value).__name__, "items": _encode(list(value))}
    raise TypeError(f"JSON cannot hold a {type(value).__name__}")


def decode(saved: Any) -> Any:
    """The inverse of ``encode``."""
    if isinstance(saved, list):
        return [decode(item) for item in saved]
    if not isinstance(saved, dict):
        return saved
    if TAG not in saved:
        return {key: decode(item) for key, item in saved.items()}
    kind = saved[TAG]
    items = decode(saved["items"])
    if kind == "array":
        return np.array(items, saved["type"]).reshape(saved["shape"])
    if kind == "Estimate":
        return Estimate(*items)
    return {"float": float, "dict": dict, **COLLECTIONS}[kind](items)


def encode(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes that can come back as they are. The others are reported."""
    kept = {}
    for key, value in attributes.items():
        try:
            kept[key] = _encode(value)
        except (TypeError, RecursionError):
            _warn(f"the attribute {key!r} is not saved; use text, numbers, lists and dicts only")
    return kept
