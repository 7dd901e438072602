"""The ROOT file around a saved result: a manifest, numbers, and histograms to look at."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from .. import _arguments
from .._typing import Array

VERSION = 1
MANIFEST = "hist_trigger"
BLOCK = 2**22
"""The most numbers in one histogram, which ROOT limits to 1 GB."""


def check_target(path: str | os.PathLike[str]) -> Path:
    """The resolved path of a file that is about to be written."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: create the folder {target.parent} first")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder; give a file name")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` only if all goes well."""
    target = check_target(path)
    temporary = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write(
    path: str | os.PathLike[str], result: Any, numbers: Array, histograms: Mapping[str, Any]
) -> None:
    """Write a result's JSON-ready description, its finite ``numbers`` and its histograms."""
    blocks = [numbers[start : start + BLOCK] for start in range(0, len(numbers), BLOCK)]
    manifest = {"format": "hist-trigger", "version": VERSION, "blocks": len(blocks)}
    text = json.dumps(manifest | {"result": result}, allow_nan=False)
    with replacing(path) as temporary, temporary.open("w+b") as sink, uproot.recreate(sink) as file:
        for name, histogram in histograms.items():
            file[name] = histogram
        for i, block in enumerate(blocks):
            file[f"numbers/block{i}"] = block, np.arange(len(block) + 1.0)
        file[MANIFEST] = text


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[tuple[Any, Array]]:
    """Yield the description and the numbers. What fails in their use is blamed on the file."""
    source = Path(path).expanduser()
    if not source.is_file():
        raise FileNotFoundError(f"there is no file {path}; check the path")
    foreign = f"{path} was not written by Efficiency.save"
    try:
        with source.open("rb") as raw, uproot.open(raw, array_cache=None) as file:
            manifest = json.loads(str(file[MANIFEST])) if MANIFEST in file else {}
            version = manifest.get("version") if manifest.get("format") == "hist-trigger" else None
            if version == VERSION:
                blocks = [file[f"numbers/block{i}"].values() for i in range(manifest["blocks"])]
                yield manifest["result"], np.concatenate(blocks, dtype=float)
                return
    except Exception as error:  # uproot raises many kinds for a damaged file
        reason = _arguments.reason(error)
        raise ValueError(f"{foreign}, or is damaged ({reason}); save it again") from error
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the {VERSION} that this "
            "hist-trigger reads; upgrade hist-trigger"
        )
    raise ValueError(f"{foreign}; read other ROOT files with uproot.open")
