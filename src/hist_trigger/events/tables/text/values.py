"""Turn the cells of a column into an array."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .cells import FLAGS, MINUS_SIGNS, SPACERS, Cell, classify
from .kinds import Example, Kind


def _as_python_spells_them(cells: list[str], mark: str) -> list[str]:
    joined = "\0".join(cells)
    changes = dict.fromkeys(SPACERS + ("," if mark == "." else "."), "")
    changes |= dict.fromkeys(MINUS_SIGNS, "-") | {mark: ".", "d": "e", "D": "e"}  # Fortran's 1D3
    for old, new in changes.items():
        joined = joined.replace(old, new)
    return joined.split("\0")


def _numbers(cells: list[str], dtype: str) -> Any:
    if dtype in ("int64", "uint64"):
        try:
            return np.fromiter(map(int, cells), dtype, len(cells))
        except OverflowError:
            pass
    return np.fromiter(map(float, cells), float, len(cells))


def convert(cells: list[str], lines: Sequence[int], kind: Kind) -> np.ma.MaskedArray[Any, Any]:
    """The values, with the missing ones masked. A ValueError wants the column's name before it."""
    if kind.dtype == "str":
        labels = np.array([cell.strip() for cell in cells])
        return np.ma.MaskedArray(labels, labels == "")
    gaps = Cell.MISSING | Cell.NOT_FINITE if kind.dtype == "bool" else Cell.MISSING
    missing = {cell for cell in kind.census.special if classify(cell) in gaps}
    flags = {cell for cell in kind.census.special if classify(cell) == Cell.FLAG}
    stand_ins = {cell: str(int(FLAGS[cell.strip().lower()])) for cell in flags}
    stand_ins |= dict.fromkeys(missing, "0")
    plain = [stand_ins.get(cell, cell) for cell in cells] if stand_ins else cells
    values = _numbers(_as_python_spells_them(plain, kind.mark), kind.dtype)
    if kind.dtype == "bool":
        if len(others := np.flatnonzero((values != 0) & (values != 1))):
            number = Example(lines[others[0]], cells[others[0]])
            raise ValueError(
                f"has the flag {kind.census.first[Cell.FLAG]} and the number {number}; "
                "correct the cell that is wrong"
            )
        values = values == 1
    return np.ma.MaskedArray(values, [cell in missing for cell in cells] if missing else False)
