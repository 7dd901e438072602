"""Evaluate the columns, the cut and the weight on a range of entries."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import awkward as ak
import numpy as np

from .. import _arguments
from .._typing import AnyHist, Function
from . import remarks
from .arrays import TEXT, depth, each, kind, masked, simple, split
from .entering import enter
from .expressions import Expression, quoted
from .flattening import flat_entries
from .job import Formula, Job, by_axis
from .operations import truth
from .reading import Chunks, Reader
from .sources import Chunk


class Filler:
    """A job's expressions, checked against one tree or table."""

    def __init__(self, job: Job, source: Reader) -> None:
        self.job, self.source, self.names = job, source, list[str]()
        self._asked = set[str]()
        self._cut, self._weight = (f and self._compile(f) for f in (job.cut, job.weight))
        self._cut_is_arithmetic = (
            isinstance(job.cut, str) and Expression(job.cut, source.branches).is_arithmetic
        )
        self._columns = [] if callable(job.columns) else list(map(self._compile, job.columns))

    def _compile(self, formula: Formula) -> Function:
        if callable(formula):
            return formula
        expression = Expression(formula, self.source.branches, self.source.is_table)
        for name in expression.names:
            self.names += self.source.check(name)
        return lambda chunk: expression(chunk.__getitem__)

    def ranges(self, pieces: int) -> Chunks:
        """The chunks of all entries."""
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

    def _condition(self, value: Any, dropped: Counter[str]) -> Any:
        """The value of the cut as true, false or missing. A NaN decides nothing."""
        if kind(value) == TEXT:
            raise ValueError(f"the cut {quoted(str(self.job.cut))} is text; compare it with ==")
        if kind(value) == "f" or (self._cut_is_arithmetic and kind(value) != "b"):
            flat = ak.to_numpy(ak.flatten(value, axis=None)) if depth(value) else np.array([value])
            flat = flat.astype(float)
            if len(factors := flat[(flat != 0) & (flat != 1) & ~np.isnan(flat)]):
                remarks.note(dropped, remarks.WEIGHT_IN_CUT, f"{factors[0]:g}")
            if np.isnan(flat).any():
                value = value if depth(value) else np.array([value])
                return each(lambda number: masked(number != 0, ~np.isnan(number)), value)
        return truth(value)

    def _evaluate(self, chunk: Chunk, dropped: Counter[str]) -> list[Any]:
        """The flat columns of the entries that pass the cut, followed by any weight."""
        cut = self._condition(simple(self._cut(chunk)), dropped) if self._cut else True
        if self._cut and depth(cut) < 2:
            passes, decided = (np.broadcast_to(np.asarray(v), len(chunk)) for v in split(cut))
            dropped[remarks.MISSING] += int(np.sum(~decided))
            chunk, cut = chunk[passes], True
        if callable(self.job.columns):
            values = self._from_function(self.job.columns, chunk)
        else:
            values = [column(chunk) for column in self._columns]
        values += [self._weight(chunk)] if self._weight else []
        values = [simple(value) for value in values]
        if self._weight and kind(values[-1]) == TEXT:
            raise ValueError(f"the weight {quoted(str(self.job.weight))} is text, and no number")
        try:
            return flat_entries(values, cut, len(chunk), dropped)
        except ValueError as error:
            reason = _arguments.reason(error)
            raise ValueError(
                f"the columns, cut and weight do not line up in {self.source.path} ({reason}); "
                "lists must come from one collection, so match objects in a columns function, "
                "and keep one list for each event"
            ) from error

    @contextmanager
    def _stray_words(self) -> Iterator[None]:
        """Where text was taken for a number, point to the cell that made its column text."""
        try:
            yield
        except (TypeError, ValueError) as error:
            about_text = isinstance(error, TypeError) or re.search("text|string", str(error))
            if about_text and (message := self.source.why_text(sorted(self._asked))):
                raise ValueError(message) from error
            raise

    def values(self, start: int, stop: int, dropped: Counter[str]) -> list[Any]:
        """The flat columns of one chunk, after the cut and without NaN, followed by any weight."""

        def read(name: str) -> Any:
            self._asked.add(name)
            return self.source.read(name, start=start, stop=stop)

        self._asked = set(self.names)
        with self._stray_words():
            values = self._evaluate(Chunk(read, list(self.source.branches), stop - start), dropped)
        self.source.remark(self._asked, start, dropped)
        count = len(values) - bool(self._weight)
        tests = [np.isnan(column) for column in values[:count] if kind(column) == "f"]
        tests += [~np.isfinite(column) for column in values[count:]]
        if any(test.any() for test in tests):
            bad = np.any(tests, axis=0)
            dropped[remarks.NAN] += int(bad.sum())
            values = [column[~bad] for column in values]
        return values

    def fill(self, h: AnyHist, start: int, stop: int, dropped: Counter[str]) -> None:
        """Add one chunk to ``h``."""
        values = self.values(start, stop, dropped)
        if len(values[0]):
            with self._stray_words():
                enter(h, values[: h.ndim], values[-1] if self._weight else None)
