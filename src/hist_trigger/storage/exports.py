"""A result for other programs: as CSV, HEPData or correctionlib files."""

import csv
import datetime
import gzip
import hashlib
import io
import json
import math
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._arguments import import_extra
from .._typing import PathLike
from ..curves.curve import SIGNS, named_sources, shift_of
from ..evaluate.rows import Quantity, Rows
from ..messages import Message, Text
from . import outputs

SUFFIXES = (".json", ".json.gz", ".csv", ".yaml", ".yml")
# An existing file of more bytes is kept, and not read into memory to see whose it is.
LARGEST_OWN = 2**28
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet evaluates a cell that starts so
JSON_DESCRIPTION = "Written by hist-trigger"
YAML_SIGNATURE = "# Written by hist-trigger. SHA-256 of the lines below: "
NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
LIKE_A_RANGE = re.compile(rf"\s*{NUMBER}\s*-+\s*{NUMBER}\s*")  # HEPData refuses a label such as 1-2


# CSV


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
        return "'" + value
    return "" if isinstance(value, float) and math.isnan(value) else value


def _to_csv(rows: Rows, fill: float | None) -> str:
    """Text that looks like a formula gets an apostrophe in front."""
    columns = rows.columns()
    for name in [quantity.name for quantity in rows.quantities if fill is not None]:
        columns[name] = [fill if math.isnan(value) else value for value in columns[name]]
    text = io.StringIO()
    writer = csv.writer(text)
    for line in [list(columns), *zip(*columns.values(), strict=True)]:
        writer.writerow([_csv_cell(value) for value in line])
    return text.getvalue()


def _is_own_csv(text: str) -> bool:
    """Whether the columns are those that we write, with none added at the end."""
    header, _, _ = text.partition("\r\n")
    return header.endswith(",valid") and "stat_error," in header and "stat_upper," in header


# HEPData


def _hepdata_place(place: Any) -> dict[str, Any]:
    if isinstance(place, tuple):
        low, high = place
        if isinstance(low, datetime.datetime):
            return {"value": f"{low} to {high}"}
        return {"value": "all"} if np.isinf(place).all() else {"low": low, "high": high}
    if isinstance(place, bool):
        return {"value": str(place)}
    if isinstance(place, str) and LIKE_A_RANGE.fullmatch(place):
        return {"value": f"({place})"}
    return {"value": place}


def _hepdata_entries(quantity: Quantity, fill: float | None) -> list[dict[str, Any]]:
    sources = named_sources(quantity.shifts)
    changes = [shift_of(quantity.shifts, source, way) for source in sources for way in SIGNS]
    arrays = (quantity.values, *quantity.bounds, *changes)
    entries: list[dict[str, Any]] = []
    for row in np.column_stack([np.ravel(array) for array in arrays]).tolist():
        if not all(math.isfinite(number) for number in row):
            entries.append({"value": "-" if fill is None else fill})
            continue
        value, low, high, *shifts = row
        errors = [{"label": "stat", "asymerror": {"plus": high - value, "minus": low - value}}]
        errors += [
            {"label": f"sys,{source}", "asymerror": {"plus": up, "minus": down}}
            for source, up, down in zip(sources, shifts[::2], shifts[1::2], strict=True)
        ]
        exact = low == value == high and not any(shifts)  # HEPData refuses errors that are all 0
        entries.append({"value": value} if exact else {"value": value, "errors": errors})
    return entries


def _signed(body: str) -> str:
    return f"{YAML_SIGNATURE}{hashlib.sha256(body.encode()).hexdigest()}\n{body}"


def _to_yaml(rows: Rows, name: str | None, fill: float | None) -> str:
    """The text of a HEPData data file. ``name`` becomes a qualifier."""
    yaml = import_extra("yaml", "hepdata", "a HEPData table")
    independent = [
        {"header": {"name": coordinate.title}, "values": [_hepdata_place(x) for x in places]}
        for coordinate, places in zip(rows.coordinates, rows.places(), strict=True)
    ]
    dependent = []
    for quantity in rows.quantities:
        variable: dict[str, Any] = {"header": {"name": quantity.name}}
        if name:
            variable["qualifiers"] = [{"name": "Name", "value": str(name)}]
        variable["values"] = _hepdata_entries(quantity, fill)
        dependent.append(variable)
    document = {"independent_variables": independent, "dependent_variables": dependent}
    return _signed(yaml.safe_dump(document, sort_keys=False, allow_unicode=True))


def _is_own_yaml(text: str) -> bool:
    """Whether we wrote this text, and nobody has edited it."""
    _, _, body = text.partition("\n")
    return text == _signed(body)


# correctionlib


def _to_json(correction: Any) -> str:
    plain = correction.model_dump(exclude_none=True, by_alias=True)
    document = {"schema_version": 2, "description": JSON_DESCRIPTION, "corrections": [plain]}
    return json.dumps(document, allow_nan=False)


def _is_own_json(text: str) -> bool:
    match json.loads(text):
        case {"description": description, "corrections": [_], "schema_version": 2, **added}:
            return bool(description == JSON_DESCRIPTION) and not added
    return False


# The file


def suffix_of(path: PathLike) -> str | None:
    """The one of SUFFIXES that ``path`` ends in."""
    name = Path(path).name.lower()
    return next((suffix for suffix in SUFFIXES if name.endswith(suffix)), None)


def check(path: PathLike, can_be_saved: bool = True) -> str:
    """The suffix of ``path``, if it names a format whose library is installed."""
    suffix = suffix_of(path)
    if suffix is None:
        remedy = "end the name in .json or .json.gz (correctionlib), .csv, or .yaml (HEPData)"
        if can_be_saved:
            remedy += "; for a ROOT file use " + Text("save", "--output")
        raise ValueError(Message(f"cannot export to {path}", remedy, ": "))
    if suffix.startswith(".json"):
        import_extra("correctionlib", "correctionlib", f"a {suffix} file")
    elif suffix != ".csv":
        import_extra("yaml", "hepdata", "a HEPData table")
    return suffix


def export(
    path: PathLike,
    name: str | None,
    rows: Callable[[], Rows],
    correction: Callable[[], Any],
    fill: float | None = None,
) -> None:
    """Write ``rows()`` or ``correction()``, in the format that the suffix names."""
    if name is not None and not (isinstance(name, str) and name):
        raise ValueError(f"name must be a text that is not empty, not {name!r}")
    suffix = check(path, can_be_saved=False)
    outputs.resolve_target(path)
    if suffix == ".csv":
        text = _to_csv(rows(), fill)
        is_own_text = _is_own_csv
    elif suffix.startswith(".json"):
        text = _to_json(correction())
        is_own_text = _is_own_json
    else:
        text = _to_yaml(rows(), name, fill)
        is_own_text = _is_own_yaml
    packed = suffix.endswith(".gz")

    def is_own(old: Path) -> bool:
        try:
            with gzip.open(old) if packed else old.open("rb") as file:
                content = file.read(LARGEST_OWN)
            return len(content) < LARGEST_OWN and is_own_text(content.decode())
        except (ValueError, EOFError, RecursionError, zlib.error):
            return False

    content = gzip.compress(text.encode(), mtime=0) if packed else text.encode()
    outputs.put(path, lambda new: new.write_bytes(content), is_own, f"an exported {suffix} file")
