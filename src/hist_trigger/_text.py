"""Numbers with errors, and tables as text and as HTML."""

import html
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


def with_error(value: float, error: float) -> str:
    """``value ± error``, to two digits of the error."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    place = math.floor(math.log10(float(f"{error:.1e}"))) - 1
    if -7 < place < 5:
        return f"{value:.{max(-place, 0)}f} ± {error:.{max(-place, 0)}f}"
    digits = math.floor(math.log10(max(abs(value), error))) - place
    return f"{value:.{min(digits, 15)}e} ± {error:.1e}"


def to_digits_of(value: float, error: float) -> str:
    """The value alone, as ``with_error`` rounds it."""
    return with_error(value, error).partition(" ")[0]


def with_errors(value: float, error: float, total: float) -> str:
    """``value ± error``, followed by the total error."""
    return f"{with_error(value, error)} (total ± {to_digits_of(total, total)})"


def some(names: Sequence[str], most: int = 5, separator: str = ", ") -> str:
    """A list of names that stays short."""
    shown = separator.join(names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown


class Estimate(NamedTuple):
    """A value with its standard error.

    Attributes
    ----------
    value, error
        Floats, or arrays over the further axes where a call says so.

    Examples
    --------
    >>> import hist_trigger as ht
    >>> print(ht.Estimate(127.94, 0.62))
    127.94 ± 0.62
    """

    value: float
    error: float

    def __str__(self) -> str:
        return self._each(with_error)

    def _each(self, text_of: Callable[[float, float], str]) -> str:
        """The text of one value and its error, or a list of those of arrays."""
        if not np.ndim(self.value):
            return text_of(*self)
        texts = np.vectorize(text_of, otypes=[object])(*self)
        return np.array2string(texts, separator=", ", formatter={"all": str})

    def __format__(self, spec: str) -> str:
        """A spec such as ".2f" applies to both numbers; one such as ">20" pads the whole."""
        if re.fullmatch(r"(.?[<>^])?([1-9]\d*)?s?", spec):
            return format(str(self), spec)

        def text_of(value: float, error: float) -> str:
            return f"{value:{spec}} ± {format(error, spec).removeprefix('+')}"

        return self._each(text_of)


@dataclass(frozen=True)
class Table:
    """A title, rows under a header, and notes."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self, notes: bool = True) -> str:
        """As aligned plain text."""
        rows = [row for row in (self.header, *self.rows) if row] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, *(f"! {note}" for note in self.notes if notes)])

    def html(self) -> str:
        """As HTML, with everything escaped."""

        def line(tag: str, row: Sequence[str]) -> str:
            cells = (f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in row)
            return f"<tr>{''.join(cells)}</tr>"

        rows = line("th", self.header) + "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>&#9888; {html.escape(note)}</p>" for note in self.notes)
        table = f"<table>{rows}</table>" if self.rows else ""
        return f"<div><b>{html.escape(self.title)}</b>{table}{notes}</div>"


class Tabulated:
    """Gives a result its text and Jupyter forms from one table."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
