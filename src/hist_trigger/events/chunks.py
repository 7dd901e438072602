"""Evaluate the columns, the cut and the weight on a range of entries."""

from collections import Counter
from collections.abc import Mapping
from functools import partial
from typing import Any

import awkward as ak
import numpy as np

from .. import _arguments
from .._typing import AnyHist, Function
from .entering import enter
from .expressions import Expression
from .job import Formula, Job, by_axis
from .operations import kind, may_be_missing, truth
from .sources import Chunk, Source

MISSING = "a missing value"
NAN = "a NaN value or a weight that is not finite"


def _simple(value: Any) -> Any:
    """A flat awkward array as NumPy, which is faster to work with."""
    if isinstance(value, ak.Array) and value.layout.is_numpy and value.ndim == 1:
        return value.layout.data
    return ak.Array(value) if isinstance(value, list) or getattr(value, "ndim", 0) > 1 else value


def _flatten(values: list[Any], length: int, dropped: Counter[str]) -> list[Any]:
    """Broadcast per-event values to the objects, and drop the entries that lack a value."""
    if not any(isinstance(value, ak.Array) for value in values):
        lengths = {len(value) for value in values if np.ndim(value)} or {length}
        if len(lengths) > 1:
            raise ValueError(f"they have {sorted(lengths)} entries")
        return [np.broadcast_to(value, tuple(lengths)) for value in values]
    # Fixed-size lists would otherwise be broadcast from the right, as in NumPy.
    values = [ak.from_regular(v, axis=None) if isinstance(v, ak.Array) else v for v in values]
    columns = ak.broadcast_arrays(*values)
    while True:
        if any(map(may_be_missing, columns)):
            absent = np.any([ak.to_numpy(ak.is_none(column)) for column in columns], axis=0)
            dropped[MISSING] += int(absent.sum())
            columns = [ak.drop_none(column[~absent], axis=0) for column in columns]
        if columns[0].ndim == 1:
            return [ak.to_numpy(column) for column in columns]
        columns = [ak.flatten(column, axis=1) for column in columns]


class Filler:
    """A job's expressions, checked against one tree."""

    def __init__(self, job: Job, source: Source) -> None:
        self.job, self.source, self.names = job, source, list[str]()
        self._cut, self._weight = (f and self._compile(f) for f in (job.cut, job.weight))
        self._columns = [] if callable(job.columns) else list(map(self._compile, job.columns))

    def _compile(self, formula: Formula) -> Function:
        if callable(formula):
            return formula
        expression = Expression(formula, self.source.branches)
        for name in expression.names:
            self.source.check(name)
        self.names += expression.names
        return lambda chunk: expression(lambda name: _simple(chunk[name]))

    def ranges(self, pieces: int) -> list[tuple[int, int]]:
        """The chunks of the whole tree."""
        names = [] if callable(self.job.columns) else sorted(set(self.names))
        return self.source.ranges(names, self.job.step, pieces) if self.source.entries else []

    def _from_function(self, function: Function, chunk: Chunk) -> list[Any]:
        columns, axes = function(chunk), self.job.axes
        if isinstance(columns, ak.Array) and columns.fields:
            columns = {name: columns[name] for name in columns.fields}
        if isinstance(columns, tuple | list):
            columns = dict(enumerate(columns))
        if not isinstance(columns, Mapping):
            raise TypeError(
                f"the columns function returned {type(columns).__name__}; "
                "it must return a dict from axis names to arrays"
            )
        return list(by_axis(axes, columns, "the result of the columns function"))

    def _evaluate(self, chunk: Chunk, dropped: Counter[str]) -> list[Any]:
        """The flat columns of the entries that pass the cut, followed by any weight."""
        cut = truth(_simple(self._cut(chunk))) if self._cut else None
        if cut is not None and getattr(cut, "ndim", 0) < 2:
            if may_be_missing(cut):
                dropped[MISSING] += int(ak.sum(ak.is_none(cut)))
                cut = ak.fill_none(cut, False)
            chunk, cut = chunk[np.broadcast_to(np.asarray(cut), len(chunk))], None
        if callable(self.job.columns):
            values = self._from_function(self.job.columns, chunk)
        else:
            values = [column(chunk) for column in self._columns]
        values += [self._weight(chunk)] if self._weight else []
        values = [_simple(value) for value in values]
        try:
            if cut is not None:
                *values, cut = ak.broadcast_arrays(*values, cut)
                values = [value[ak.fill_none(cut, True)] for value in values]
            return _flatten(values, len(chunk), dropped)
        except ValueError as error:
            reason = _arguments.reason(error)
            raise ValueError(
                f"the columns, cut and weight do not line up in {self.source.path} ({reason}); "
                "lists must come from one collection, so match objects in a columns function, "
                "and keep one list for each event"
            ) from error

    def fill(self, h: AnyHist, start: int, stop: int, dropped: Counter[str]) -> None:
        """Add one chunk to ``h``."""
        read = partial(self.source.read, start=start, stop=stop)
        values = self._evaluate(Chunk(read, list(self.source.branches), stop - start), dropped)
        tests = [np.isnan(column) for column in values[: h.ndim] if kind(column) == "f"]
        tests += [~np.isfinite(column) for column in values[h.ndim :]]
        if any(test.any() for test in tests):
            bad = np.any(tests, axis=0)
            dropped[NAN] += int(bad.sum())
            values = [column[~bad] for column in values]
        if len(values[0]):
            enter(h, values[: h.ndim], values[-1] if self._weight else None)
