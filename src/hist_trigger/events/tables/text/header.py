"""Find the separator and the line of names, among the titles and comments at the top of a file."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from .cells import Cell, classify, is_value
from .decoding import TextFile
from .records import SPACES, OpenQuoteError, Record, records, split_line, trimmed

HEAD = 300  # lines, without comments; the rows among them must outnumber those of any title
LONGEST_HEAD = 20_000  # lines with the comments, as of a dump of settings

# A comma may also be a decimal mark, and spaces may also pad cells, so these two come last.
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_DECLARED = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)  # as Excel reads it
_UNIT = re.compile(
    r"|[-%\u00b0]|\[.*\]|\(.*\)|(?:in )?(?:[kmgt]?ev(?:ee|nr|/c\^?[2\u00b2]?)?|[kmun\u03bcp]?[sv]"
    r"|[kcmun\u03bc]?m|[km]?hz|m?rad|deg|adc(?: ?counts?| ?units?)?|adu|counts?|p\.?e\.?|phd|[pf]c"
    r"|a\.?u\.?|arb\.?(?: units?)?|units?:?|bool)"
)


@dataclass(frozen=True)
class Header:
    """How the rows of a file are laid out."""

    separator: str
    names: list[str]
    line: int
    is_text: bool
    """Whether the first rows hold only text, so that a word like "m" is no unit."""
    above: list[Record]
    """The records before the names, and that of the names. They recur where files were joined."""
    rows_above: list[int]
    """The lines before the names that look like rows."""

    @property
    def end(self) -> int:
        """The last line of the names, which may hold line breaks."""
        return self.line + "".join(self.names).count("\n")


def is_units(cells: list[str]) -> bool:
    """Whether a row gives the units of the columns."""
    worded = any(classify(cell) == Cell.WORD for cell in cells)
    return worded and all(_UNIT.fullmatch(cell.casefold()) for cell in cells)


def words_in(line: str) -> list[str]:
    """The cells of a line in lower case, whatever separates them."""
    return re.findall(r'[^\s,;|"]+', line.lower())


def other_columns(path: str, first: int, second: int) -> ValueError:
    """The error for a file that has two headers."""
    return ValueError(
        f"line {second:,} of {path} names the columns in another way than line {first:,}; "
        "save each table in a file of its own"
    )


class _Body(NamedTuple):
    """The rows of the most common length, and the positions at which they mostly hold values."""

    rows: list[Record]
    numeric: list[int]

    @classmethod
    def of(cls, head: list[Record]) -> "_Body":
        plain = [record for record in head if not record.is_comment]
        rows = [record for record in plain if any(map(is_value, record.cells))] or plain[1:]
        lengths = Counter(len(row.cells) for row in rows)
        named = {len(record.cells) for record in head if not any(map(is_value, record.cells))}
        length = max(lengths, key=lambda n: (lengths[n], n in named, n), default=0)
        rows = [row for row in rows if len(row.cells) == length]
        numeric = []
        for position, cells in enumerate(zip(*(row.cells for row in rows), strict=True)):
            values, words = sum(map(is_value, cells)), [*map(classify, cells)].count(Cell.WORD)
            numeric += [position] if values and values >= words else []
        return cls(rows, numeric)

    def is_row(self, record: Record) -> bool:
        """Whether a record has values, and no word, where the rows have values."""
        cells = [record.cells[i] for i in self.numeric if i < len(record.cells)]
        if record.is_comment or len(cells) < len(self.numeric):
            return False
        return any(map(is_value, cells)) and Cell.WORD not in map(classify, cells)

    def fits(self, names: list[str]) -> bool:
        """Whether most rows have a cell for each name, and no more."""
        fitting = sum(len(trimmed(r.cells)) <= len(names) <= len(r.cells) for r in self.rows)
        return 2 * fitting >= len(self.rows)

    def has_index(self, names: Record) -> bool:
        """Whether the rows are numbered: in quotes as by R, or left of the names as by pandas."""
        indent = len(names.text) - len(names.text.lstrip(" "))
        starts = [re.match(r'"(\d+)"|(\d+) ', row.text) for row in self.rows]
        return all(start and (start[1] or len(start[2]) < indent) for start in starts)


def _readings(record: Record, separator: str, body: _Body) -> Iterator[list[str]]:
    """The names that a record may give, the most likely first."""
    names = trimmed(record.cells)
    yield names
    if separator == SPACES:
        yield re.split(r"\s\s+|\t", record.text.strip())  # the names have spaces in them
        yield re.split(r"\s+(?![\[(\s])", record.text.strip())  # or units after them
    if record.is_comment:  # numpy.savetxt writes its header as it was typed
        yield from (split_line(record.text, other) for other in (",", SPACES))
        yield ["#", *names]
    elif body.has_index(record):
        yield ["", *names]


class _Candidate(NamedTuple):
    """A record that may hold the names. The best one sorts last."""

    fits: bool
    has_no_number: bool
    words: int
    is_plain: bool
    line: int
    names: list[str]


def _candidate(record: Record, separator: str, body: _Body) -> _Candidate | None:
    readings = list(_readings(record, separator, body))
    names = next(filter(body.fits, readings), readings[0])
    words = {i for i, name in enumerate(names) if classify(name) == Cell.WORD}
    is_short = len(words) == len(names) > 1 and not body.fits(names)  # serves the message only
    if not (is_short or (words.intersection(body.numeric) if body.numeric else words)):
        return None
    has_number = any(Cell.NUMBER in classify(names[i]) for i in body.numeric if i < len(names))
    count = len(words - {0})  # the first column may be an unnamed index, which a title fills
    is_plain = not record.is_comment
    return _Candidate(body.fits(names), not has_number, count, is_plain, record.line, names)


def _are_alike(names: list[str], others: list[str]) -> bool:
    return [name.lower() for name in names] == [name.lower() for name in others]


def _best(head: list[Record], separator: str, body: _Body) -> _Candidate | None:
    """The names: of the records before the rows, the last of those that name the most columns."""
    found: list[_Candidate] = []
    for record in head:
        if body.is_row(record) and any(candidate.fits for candidate in found):
            break
        candidate = _candidate(record, separator, body)
        if candidate is None or any(_are_alike(candidate.names, other.names) for other in found):
            continue
        if not (found and found[-1].fits and found[-1].words and is_units(candidate.names)):
            found.append(candidate)
        if not body.numeric and candidate.fits and candidate.is_plain:
            break  # in a table of only text, nothing tells the names from the rows
    first_row = next((record.line for record in head if body.is_row(record)), LONGEST_HEAD)
    return max((each for each in found if each.fits or each.line < first_row), default=None)


def _head(file: TextFile) -> list[str]:
    lines, plain = list[str](), 0
    for _, text in file.blocks():
        for line in text.split("\n")[:-1]:
            lines.append(line)
            plain += line.strip(" \t,;")[:1] not in ("", "#", "%", "/")
            if plain == HEAD or len(lines) == LONGEST_HEAD:
                return lines
    return lines


def _records(lines: list[str], separator: str, first: int = 1) -> list[Record]:
    """The records of the head. A quote that is never closed is passed over here."""
    found: list[Record] = []
    while True:
        try:
            found.extend(records(lines[first - 1 :], first, separator))
            return found
        except OpenQuoteError as error:
            first = error.line + 1


def _rank(separator: str, best: _Candidate, body: _Body, most: int) -> tuple[bool, ...]:
    """How well a separator explains the head. ``most`` is the most rows that any gives."""
    widths = [len(row.cells) for row in body.rows[:1]] or [len(best.names)]
    is_split = widths[0] > 1
    # One column is read as if it had tabs. Its name must not be several that lack their cells.
    fits = best.fits and (is_split or (separator == "\t" and not re.search("[,;]", best.names[0])))
    fits &= not best.names[0].endswith((",", ";"))  # then the tab after it only pads
    return bool(body.numeric) and 2 * len(body.rows) >= most, fits, is_split


def _is_numbers(record: Record) -> bool:
    """Whether a line has several numbers and little else, whatever separates them."""
    words = words_in(record.text)
    values = sum(map(is_value, words))
    return not record.is_comment and values > max(len(words) - values, 1)


def _check_single(path: str, above: list[Record], best: _Candidate) -> None:
    """Refuse a file in which a table with some of the same columns lies above the names."""
    names = set(words_in(" ".join(best.names)))
    for record, following in pairwise(above):
        words, cells = words_in(record.text), words_in(following.text)
        is_header = len(names.intersection(words)) > max(len(words) / 2, 1)
        is_row = len(words) <= len(cells) <= 2 * sum(map(is_value, cells))
        if is_header and is_row and not following.is_comment:
            raise other_columns(path, record.line, best.line)


def find_header(file: TextFile) -> Header:
    """The separator and the names of a file."""
    lines = _head(file)
    declared = _DECLARED.fullmatch(lines[0]) if lines else None
    separators = [declared[1]] if declared else _SEPARATORS
    heads = {each: _records(lines, each, 2 if declared else 1) for each in separators}
    bodies = {separator: _Body.of(head) for separator, head in heads.items()}
    most = max(len(body.rows) if body.numeric else 0 for body in bodies.values())
    found = {each: best for each in separators if (best := _best(heads[each], each, bodies[each]))}
    ranks = {each: _rank(each, best, bodies[each], most) for each, best in found.items()}
    if not ranks or (most and not max(ranks.values())[0]):
        if not any(line.strip(" \t,;") for line in lines):
            return Header(",", [], len(lines), True, [], [])
        raise ValueError(
            f"{file.path} has no line of column names above its rows; add one, such as "
            '"online,offline", with the separator of the rows'
        )
    separator = max(ranks, key=ranks.__getitem__)
    best, body = found[separator], bodies[separator]
    above = [record for record in heads[separator] if record.line <= best.line]
    _check_single(file.path, above[:-1], best)
    rows_above = [r.line for r in above[:-1] if body.is_row(r) or _is_numbers(r)]
    return Header(separator, best.names, best.line, not body.numeric, above, rows_above)
