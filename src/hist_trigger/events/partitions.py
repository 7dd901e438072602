"""Partitioned Parquet tables: folders with a column's value in their name, such as run=7/."""

import glob
import re
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"  # the folder name for a missing value

_PARTITION = re.compile(r"([^=]+)=(.*)")
_FLAGS = {"true": True, "false": False}
_WHOLE = re.compile(r"-?[0-9]{1,18}")
_REAL = re.compile(r"-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


def parts_in(folder: Path) -> list[Path]:
    """The files below a folder, without hidden ones and notes such as _SUCCESS."""
    return sorted(
        path
        for path in folder.rglob("*")
        if not any(name.startswith((".", "_")) for name in path.relative_to(folder).parts)
        and not path.is_dir()
    )


def partition_of(path: str) -> dict[str, str]:
    """The partition columns in the folder names right above a file, with their values as text."""
    columns: dict[str, str] = {}
    for folder in Path(path.partition("?")[0] if "://" in path else path).parents:
        found = _PARTITION.fullmatch(folder.name)
        if not found:
            break
        columns.setdefault(unquote(found[1]), unquote(found[2]))
    return columns


def _texts_of(path: str, column: str) -> list[str]:
    """The values of a partition column in all folders of the table that holds a file."""
    folders = list(takewhile(lambda folder: _PARTITION.fullmatch(folder.name), Path(path).parents))
    found = [folders[-1].parent] if folders and folders[-1].is_dir() else []
    for folder in reversed(folders):  # from the table's top down to the column's level
        name, _, _ = folder.name.partition("=")
        found = [part for above in found for part in above.glob(f"{glob.escape(name)}=*")]
        if unquote(name) == column:
            break
    return [unquote(part.name.partition("=")[2]) for part in found]


def partition_value(path: str, column: str) -> Any:
    """The value of a partition column for a file, or None if it is missing.

    It is a boolean or a number if all values of the column are, and otherwise text. Labels such as
    1.1 and 1.10, which would be one number, stay text.
    """
    text = partition_of(path)[column]
    if text == NO_VALUE:
        return None
    texts = {text, *_texts_of(path, column)} - {NO_VALUE}
    if all(other.lower() in _FLAGS for other in texts):
        return _FLAGS[text.lower()]
    for pattern, number in ((_WHOLE, int), (_REAL, float)):
        if all(pattern.fullmatch(other) for other in texts):
            stay_apart = len({number(other) for other in texts}) == len(texts)
            return number(text) if stay_apart else text
    return text
