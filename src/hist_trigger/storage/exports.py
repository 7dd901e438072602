"""Write a result for other programs, in the format that the file's suffix names."""

import gzip
import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._typing import PathLike
from . import hepdata, outputs, tables

SUFFIXES = (".json", ".json.gz", ".csv", ".yaml", ".yml")
DESCRIPTION = "Written by hist-trigger"
LARGEST_OWN = 2**28  # bytes; a larger file is kept, and not read into memory to see whose it is


def suffix_of(path: PathLike) -> str | None:
    """The one of SUFFIXES that ``path`` ends in."""
    return next((s for s in SUFFIXES if Path(path).name.lower().endswith(s)), None)


def check(path: PathLike) -> str:
    """The suffix of ``path``, if it names a format whose library is installed."""
    if (suffix := suffix_of(path)) is None:
        raise ValueError(
            f"cannot export to {path}: end the name in .json or .json.gz (correctionlib), .csv, "
            "or .yaml (HEPData); for a ROOT file use save"
        )
    if suffix.startswith(".json"):
        tables.optional("correctionlib", "correctionlib", f"a {suffix} file")
    elif suffix != ".csv":
        tables.optional("yaml", "hepdata", "a HEPData table")
    return suffix


def _correction_set(correction: Any) -> str:
    plain = correction.model_dump(exclude_none=True, by_alias=True)
    document = {"schema_version": 2, "description": DESCRIPTION, "corrections": [plain]}
    return json.dumps(document, allow_nan=False)


def _is_own_json(text: str) -> bool:
    match json.loads(text):
        case {"description": description, "corrections": [_], "schema_version": 2, **added}:
            return bool(description == DESCRIPTION) and not added
    return False


def export(
    path: PathLike,
    name: str | None,
    rows: Callable[[], tables.Rows],
    correction: Callable[[], Any],
) -> None:
    """Write ``rows()`` or ``correction()``, under the rule of ``outputs.put``."""
    suffix = check(path)
    outputs.resolve_target(path)
    if suffix == ".csv":
        text, recognise = tables.to_csv(rows()), tables.is_own_csv
    elif suffix.startswith(".json"):
        text, recognise = _correction_set(correction()), _is_own_json
    else:
        text, recognise = hepdata.to_yaml(rows(), name), hepdata.is_own_yaml
    packed = suffix.endswith(".gz")

    def is_own(old: Path) -> bool:
        try:
            with gzip.open(old) if packed else old.open("rb") as file:
                content = file.read(LARGEST_OWN)
            return len(content) < LARGEST_OWN and recognise(content.decode())
        except (ValueError, EOFError, RecursionError, zlib.error):
            return False

    content = gzip.compress(text.encode(), mtime=0) if packed else text.encode()
    outputs.put(path, lambda new: new.write_bytes(content), is_own, f"an exported {suffix} file")
