"""Histogram axes as plain data. A ROOT histogram alone loses their names and types."""

import itertools
import json
from typing import Any

import boost_histogram as bh
import hist
import numpy as np

from .._typing import Axis
from ..warnings import _warn

_TRANSFORMS = {"log": hist.axis.transform.log, "sqrt": hist.axis.transform.sqrt}


def plain_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes that JSON can hold. The others are reported."""
    kept = {}
    for key, value in attributes.items():
        try:
            kept[key] = json.loads(json.dumps(value, allow_nan=False))
        except (TypeError, ValueError):
            _warn(f"the attribute {key!r} is not saved; use text, numbers, lists and dicts only")
    return kept


def _regular(axis: bh.axis.Regular, flags: dict[str, bool]) -> dict[str, Any] | None:
    """Arguments that give this very axis again, which its rounded edges need not."""
    power = getattr(axis.transform, "power", None)
    ends = [
        (float(f"{end:.14g}"), end, np.nextafter(end, -np.inf), np.nextafter(end, np.inf))
        for end in np.asarray(axis.edges)[[0, -1]].tolist()
    ]
    names = [None] if axis.transform is None else [power] if power else list(_TRANSFORMS)
    for name, start, stop in itertools.product(names, *ends):
        given = {"bins": axis.size, "start": float(start), "stop": float(stop), "transform": name}
        try:
            again = decode_axis({"kind": "Regular", "flags": flags, "attributes": {}, **given})
        except ValueError:
            continue
        if np.array_equal(again.edges, axis.edges):
            return given
    return None


def encode_axis(axis: Axis) -> dict[str, Any]:
    """Describe an axis."""
    traits = axis.traits
    flags = {"growth": traits.growth, "overflow": traits.overflow}
    fields: dict[str, Any]
    if isinstance(axis, bh.axis.Boolean):
        kind, fields, flags = "Boolean", {}, {}
    elif isinstance(axis, bh.axis.StrCategory | bh.axis.IntCategory):
        kind = "StrCategory" if isinstance(axis, bh.axis.StrCategory) else "IntCategory"
        fields = {"categories": list(axis)}
    else:
        flags |= {"underflow": traits.underflow, "circular": traits.circular}
        if isinstance(axis, bh.axis.Integer):
            kind, fields = "Integer", {"start": int(axis.edges[0]), "stop": int(axis.edges[-1])}
        elif isinstance(axis, bh.axis.Regular) and (regular := _regular(axis, flags)):
            kind, fields = "Regular", regular
        else:
            kind, fields = "Variable", {"edges": [repr(edge) for edge in axis.edges.tolist()]}
    return {"kind": kind, "flags": flags, "attributes": plain_attributes(vars(axis)), **fields}


def decode_axis(data: dict[str, Any]) -> Axis:
    """The axis that ``encode_axis`` has described."""
    kind, flags = data["kind"], data["flags"]
    axis: Axis
    if kind == "Regular":
        name = data["transform"]
        transform = name and (_TRANSFORMS.get(name) or hist.axis.transform.Pow(name))
        axis = hist.axis.Regular(
            data["bins"], data["start"], data["stop"], transform=transform, **flags
        )
    elif kind == "Variable":
        axis = hist.axis.Variable([float(edge) for edge in data["edges"]], **flags)
    elif kind == "Integer":
        axis = hist.axis.Integer(data["start"], data["stop"], **flags)
    elif kind == "Boolean":
        axis = hist.axis.Boolean()
    else:
        category = {"StrCategory": hist.axis.StrCategory, "IntCategory": hist.axis.IntCategory}
        axis = category[kind](data["categories"], **flags)
    vars(axis).clear()
    vars(axis).update(data["attributes"])
    return axis
