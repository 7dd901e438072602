"""A result as a HEPData table, with statistical and systematic errors apart."""

import hashlib
import math
import re
from typing import Any

import numpy as np

from .tables import Quantity, Rows, optional

SIGNATURE = "# Written by hist-trigger. SHA-256 of the lines below: "
NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
RANGE = re.compile(rf"\s*{NUMBER}\s*-+\s*{NUMBER}\s*")  # HEPData refuses a label such as 1-2


def _place(place: Any) -> dict[str, Any]:
    if isinstance(place, tuple):
        if all(map(math.isinf, place)):
            return {"value": "all"}
        return {"low": place[0], "high": place[1]}
    if isinstance(place, bool):
        return {"value": str(place)}
    return {"value": f"({place})" if isinstance(place, str) and RANGE.fullmatch(place) else place}


def _entries(quantity: Quantity) -> list[dict[str, Any]]:
    arrays = (quantity.values, *quantity.bounds, *quantity.shifts.values())
    entries: list[dict[str, Any]] = []
    for value, low, high, *shifts in np.column_stack([np.ravel(a) for a in arrays]).tolist():
        if not all(map(math.isfinite, (value, low, high, *shifts))):
            entries.append({"value": "-"})
            continue
        errors = [{"label": "stat", "asymerror": {"plus": high - value, "minus": low - value}}]
        errors += [
            {"label": f"sys,{source}", "asymerror": {"plus": shift, "minus": -shift}}
            for source, shift in zip(quantity.shifts, shifts, strict=True)
        ]
        exact = low == value == high and not any(shifts)  # HEPData refuses errors that are all 0
        entries.append({"value": value} if exact else {"value": value, "errors": errors})
    return entries


def _sign(body: str) -> str:
    return f"{SIGNATURE}{hashlib.sha256(body.encode()).hexdigest()}\n{body}"


def to_yaml(rows: Rows, name: str | None) -> str:
    """The text of a HEPData data file. ``name`` becomes a qualifier."""
    yaml = optional("yaml", "hepdata", "a HEPData table")
    document = {
        "independent_variables": [
            {"header": {"name": coordinate.title}, "values": list(map(_place, places))}
            for coordinate, places in zip(rows.coordinates, rows.places(), strict=True)
        ],
        "dependent_variables": [
            {"header": {"name": quantity.name}}
            | ({"qualifiers": [{"name": "Name", "value": name}]} if name else {})
            | {"values": _entries(quantity)}
            for quantity in rows.quantities
        ],
    }
    return _sign(yaml.safe_dump(document, sort_keys=False, allow_unicode=True))


def is_own_yaml(text: str) -> bool:
    """Whether ``to_yaml`` wrote this text, and nobody has edited it."""
    return text == _sign(text.partition("\n")[2])
