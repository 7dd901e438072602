"""Evaluate the columns, the cut and the weight on a range of entries, which is called a chunk.

A ``Job`` says what to fill. It opens a file as a ``Filler``, which turns chunks into flat entries.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import awkward as ak
import boost_histogram as bh
import numpy as np

from .. import _arguments, binning
from .._typing import AnyHist, Axis, Function
from ..messages import Message, Text, option
from . import arrays, files
from .arrays import FLAG, REAL, TEXT, depth, kind, simplified
from .expressions import Expression, truth
from .hdf5 import open_hdf5
from .histograms import enter
from .parquet import open_parquet
from .reader import MISSING, Ranges, Reader, Remarks, TextAsNumberError, without_nan
from .syntax import quoted
from .text.table import open_text
from .trees import open_tree

Formula = str | Function  # an expression, or a function of a chunk

_WEIGHT_IN_CUT = Message(
    "the cut takes values other than 0 and 1, such as {example}. TTree::Draw would use them as "
    "weights, but here a cut only selects",
    "pass the factor as " + option("weight") + ", or write the cut as (...) != 0",
)


class Chunk:
    """A range of entries whose branches are read when they are first used.

    ``chunk["Jet_pt"]`` and ``chunk.Jet_pt`` give an awkward array, ``chunk[["a", "b"]]`` an array
    of records, and ``chunk[mask]`` the chunk of the selected events.
    """

    def __init__(self, read: Callable[[str], Any], fields: list[str], length: int) -> None:
        self.fields = fields
        self._read = read
        self._length = length
        self._arrays: dict[str, Any] = {}

    def __len__(self) -> int:
        return self._length

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name not in vars(self).get("fields", ()):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self._arrays:
                self._arrays[key] = self._read(key)
            return self._arrays[key]
        if isinstance(key, list) and all(isinstance(name, str) for name in key):
            return ak.zip({name: self[name] for name in key}, depth_limit=1)
        selected = ak.Array(np.empty(self._length, dtype=bool))[key]
        return Chunk(lambda name: self[name][key], self.fields, len(selected))


def in_order_of_axes(
    axes: tuple[Axis, ...], columns: Mapping[Any, Any], what: str
) -> tuple[Any, ...]:
    """Order the values of a mapping by the axes that its keys name. ``what`` is for errors."""
    by_position = {}
    for key, column in columns.items():
        by_position[binning.find_axis(axes, key, f"a key of {what}")] = column
    absent = [binning.axis_name(axis) or i for i, axis in enumerate(axes) if i not in by_position]
    if absent or len(by_position) < len(columns):
        raise ValueError(f"{what} must have exactly one entry for each axis, and lacks {absent}")
    return tuple(by_position[i] for i in range(len(axes)))


def _open_reader(path: str, name: str | None, outline: Any) -> AbstractContextManager[Reader]:
    """Open a tree or a table with the reader for its file format."""
    match files.format_of(path):
        case files.PARQUET:
            return open_parquet(path)
        case files.HDF5:
            return open_hdf5(path, name)
        case files.TEXT:
            return open_text(path, outline)
    return open_tree(path, name)


@dataclass(frozen=True)
class Job:
    """The axes, expressions and options of a fill, without bin contents, as workers get them."""

    axes: tuple[Axis, ...]
    storage: bh.storage.Storage
    tree: str | None
    columns: tuple[Formula, ...] | Function
    cut: Formula | None
    weight: Formula | None
    step: int | None

    @contextmanager
    def open(self, path: str, outline: Any = None) -> Iterator["Filler"]:
        """Open a file, and check the expressions against it.

        ``outline`` is what an earlier reader has learnt about a text file, which saves a pass.
        """
        with _open_reader(path, self.tree, outline) as reader:
            yield Filler(self, reader)


class Filler:
    """Evaluates a fill's expressions on one open tree or table, chunk by chunk."""

    def __init__(self, job: Job, reader: Reader) -> None:
        self.reader = reader
        self._job = job
        self._stored_names: set[str] = set()  # the stored branches that the expressions need
        self._used_names: set[str] = set()  # those, and all read from the last chunk
        self._cut: Function | None = None
        self._weight: Function | None = None
        self._columns: list[Function] = []
        self._cut_is_arithmetic = False
        if reader.entries == 0:  # an empty file needs no columns
            return
        if job.cut is not None:
            self._cut = self._compile(job.cut)
        if isinstance(job.cut, str):
            self._cut_is_arithmetic = Expression(job.cut, reader.branches).is_arithmetic
        if job.weight is not None:
            self._weight = self._compile(job.weight)
        if not callable(job.columns):
            self._columns = [self._compile(column) for column in job.columns]

    def _compile(self, formula: Formula) -> Function:
        """Turn an expression into a function of a chunk, and check the names in it."""
        if callable(formula):
            return formula
        expression = Expression(formula, self.reader.branches, self.reader.is_table)
        for name in expression.names:
            self._stored_names.update(self.reader.check(name))
        return lambda chunk: expression(chunk.__getitem__)

    def ranges(self, pieces: int) -> Ranges:
        """Split the file's entries into about ``pieces`` chunks, or more if memory needs it."""
        if self.reader.entries == 0:
            return []
        names = [] if callable(self._job.columns) else sorted(self._stored_names)
        return self.reader.ranges(names, self._job.step, pieces)

    def fill(self, h: AnyHist, start: int, stop: int, remarks: Remarks) -> None:
        """Fill the entries from ``start`` to ``stop`` into ``h``."""
        columns = self.flat_columns(start, stop, remarks)
        remarks.entries[self.reader.path] += stop - start
        weight = columns.pop() if self._weight else None
        if len(columns[0]):
            with self._explaining_text():
                enter(h, columns, weight)

    def flat_columns(self, start: int, stop: int, remarks: Remarks) -> list[Any]:
        """The columns of one chunk, after the cut and without NaN, followed by any weight."""

        def read(name: str) -> Any:
            self._used_names.add(name)
            return self.reader.read(name, start=start, stop=stop)

        self._used_names = set(self._stored_names)
        chunk = Chunk(read, list(self.reader.branches), stop - start)
        with self._explaining_text():
            columns = self._evaluate(chunk, remarks)
        self.reader.remark(self._used_names, start, remarks)
        return without_nan(columns, bool(self._weight), remarks.dropped)

    def _evaluate(self, chunk: Chunk, remarks: Remarks) -> list[Any]:
        """The flat columns of the entries that pass the cut, followed by any weight."""
        cut_on_objects = True
        if self._cut:
            cut = self._condition(simplified(self._cut(chunk)), remarks)
            if depth(cut) < 2:
                chunk = _passing_events(chunk, cut, remarks)
            else:
                cut_on_objects = cut
        if callable(self._job.columns):
            values = self._columns_from_function(self._job.columns, chunk)
        else:
            values = [column(chunk) for column in self._columns]
        values = [simplified(value) for value in values]
        if self._weight:
            weight = simplified(self._weight(chunk))
            if kind(weight) == TEXT:
                formula = quoted(str(self._job.weight))
                raise TextAsNumberError(f"the weight {formula} is text, and no number")
            values.append(weight)
        try:
            return arrays.flat_entries(values, cut_on_objects, len(chunk), remarks.dropped)
        except ValueError as error:
            raise self._misaligned(error) from error

    def _condition(self, cut: Any, remarks: Remarks) -> Any:
        """Convert the value of the cut to true, false or missing, which a NaN is."""
        if kind(cut) == TEXT:
            formula = quoted(str(self._job.cut))
            raise TextAsNumberError(f"the cut {formula} is text; compare it with ==")
        may_be_weight = kind(cut) == REAL or (self._cut_is_arithmetic and kind(cut) != FLAG)
        if not may_be_weight:
            return truth(cut)
        as_array = cut if depth(cut) else np.array([cut])
        numbers = ak.to_numpy(ak.flatten(cut, axis=None)) if depth(cut) else as_array
        numbers = numbers.astype(float)
        factors = numbers[(numbers != 0) & (numbers != 1) & ~np.isnan(numbers)]
        if len(factors):
            remarks.note(_WEIGHT_IN_CUT, f"{factors[0]:g}")
        if np.isnan(numbers).any():
            return arrays.elementwise(_truth_unless_nan, as_array)
        return truth(cut)

    def _columns_from_function(self, function: Function, chunk: Chunk) -> list[Any]:
        """Call the user's columns function, and put its arrays in the order of the axes."""
        columns = function(chunk)
        if isinstance(columns, ak.Array) and columns.fields:
            columns = {name: columns[name] for name in columns.fields}
        if isinstance(columns, tuple | list):
            columns = dict(enumerate(columns))
        if not isinstance(columns, Mapping):
            raise TypeError(
                f"the columns function returned {type(columns).__name__}; "
                "it must return a dict from axis names to arrays"
            )
        return list(in_order_of_axes(self._job.axes, columns, "the result of the columns function"))

    def _misaligned(self, error: ValueError) -> ValueError:
        """The error for columns whose lists of objects cannot be broadcast together."""
        reason = _arguments.reason(error)
        cause = f"the columns, cut and weight do not line up in {self.reader.path} ({reason})"
        match = Text(
            "match objects in a columns function", "match the objects in Python with ht.fill"
        )
        remedy = "lists must come from one collection, so " + match
        return ValueError(Message(cause, remedy + ", and keep one list for each event"))

    @contextmanager
    def _explaining_text(self) -> Iterator[None]:
        """If text is taken for a number, point to any stray word that has made a column text."""
        try:
            yield
        except (TypeError, ValueError) as error:
            # In a user's function, NumPy and awkward raise a plain ValueError for a string.
            # Our own errors, which have a cause, may quote that word from an expression.
            is_about_text = isinstance(error, TypeError | TextAsNumberError)
            is_about_text |= error.__cause__ is None and "string" in str(error)
            message = self.reader.why_text(sorted(self._used_names)) if is_about_text else None
            if message:
                raise ValueError(message) from error
            raise


def _truth_unless_nan(numbers: Any) -> Any:
    return arrays.masked(numbers != 0, present=~np.isnan(numbers))


def _passing_events(chunk: Chunk, cut: Any, remarks: Remarks) -> Any:
    """The part of a chunk that passes a cut. Events whose cut is missing count as dropped."""
    passes, decided = arrays.filled_and_present(cut)
    passes = np.broadcast_to(np.asarray(passes), len(chunk))
    decided = np.broadcast_to(np.asarray(decided), len(chunk))
    remarks.dropped[MISSING] += int(np.sum(~decided))
    return chunk[passes]
