"""Turn values for events and for their objects into flat entries."""

from collections import Counter
from functools import partial, reduce
from typing import Any

import awkward as ak
import numpy as np

from . import remarks
from .arrays import TEXT, depth, each, kind, may_be_missing, split


def _flatten(values: list[Any], length: int, dropped: Counter[str]) -> list[Any]:
    """Broadcast per-event values to the objects, and drop the events that lack a list."""
    if not any(isinstance(value, ak.Array) for value in values):
        lengths = {len(value) for value in values if np.ndim(value)} or {length}
        if len(lengths) > 1:
            raise ValueError(f"they have {sorted(lengths)} entries")
        return [np.broadcast_to(value, tuple(lengths)) for value in values]
    # awkward cannot broadcast text against missing lists, so its position stands in for it.
    texts = {i: np.asarray(v) for i, v in enumerate(values) if kind(v) == TEXT and depth(v) < 2}
    positions = {i: np.arange(text.size) for i, text in texts.items()}
    columns = ak.broadcast_arrays(*(positions.get(i, value) for i, value in enumerate(values)))
    while True:
        if any(map(may_be_missing, columns)):
            absent = np.any([ak.to_numpy(ak.is_none(column)) for column in columns], axis=0)
            dropped[remarks.MISSING] += int(absent.sum())
            columns = [ak.drop_none(column[~absent], axis=0) for column in columns]
        if columns[0].ndim == 1:
            flat = enumerate(map(ak.to_numpy, columns))
            return [texts[i].ravel()[column] if i in texts else column for i, column in flat]
        columns = [ak.flatten(column, axis=1) for column in columns]


def flat_entries(values: list[Any], cut: Any, length: int, dropped: Counter[str]) -> list[Any]:
    """The flat entries that pass a cut on objects. Only those can count as missing."""
    filled, present = map(list, zip(*map(split, values), strict=True))
    passes, decided = split(cut)
    flags = [flag for flag in (*present, decided) if flag is not True]
    if cut is True and not flags:
        return _flatten(filled, length, dropped)
    *columns, passes, decided, complete = _flatten(
        [*filled, passes, decided, reduce(partial(each, np.logical_and), flags, True)],
        length,
        dropped,
    )
    dropped[remarks.MISSING] += int(np.sum((passes | ~decided) & ~complete))
    return [column[passes & complete] for column in columns]
