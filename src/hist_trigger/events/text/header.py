"""Find the separator and the line of names, among the titles and comments at the top of a file.

The head of the file is split with each separator in turn. Its "body" is the rows of the most common
length, and each record before them is a candidate for the names. The separator wins whose best
candidate explains the body best.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from .cells import Cell, classify, count_values, has_value, is_word
from .lines import SPACES, OpenQuoteError, Record, TextFile, lines_of, records, split_line, trimmed

# The lines, comments aside, in which the header is sought; rows must outnumber any title lines.
HEAD = 300
# The lines, with comments such as a dump of settings, in which the header is sought.
LONGEST_HEAD = 20_000

# The separators to try. A comma may be a decimal mark and spaces may pad, so they come last.
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_PADDING = " \t,;"  # the characters that an empty row of a spreadsheet holds
# A first line such as "sep=;", with which Excel declares the separator.
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)
_ROW_NUMBER = re.compile(r'"(?P<in_quotes>\d+)"|(?P<bare>\d+) ')
_UNITS = (
    r"[kmgt]?ev(?:ee|nr|/c\^?[2\u00b2]?)?",  # energy, momentum and mass
    r"[kmun\u03bcp]?[sv]|[km]?hz",  # time, voltage and rate
    r"[kcmun\u03bc]?m|m?rad|deg",  # length and angle
    r"adc(?: ?counts?| ?units?)?|adu|counts?|p\.?e\.?|phd|[pf]c",  # the size of a signal
    r"a\.?u\.?|arb\.?(?: units?)?|units?:?|bool",
)
# A cell in a row of units: empty, a sign, anything in brackets, or a unit of physics.
_UNIT = re.compile(rf"|[-%\u00b0]|\[.*\]|\(.*\)|(?:in )?(?:{'|'.join(_UNITS)})")


@dataclass(frozen=True)
class Header:
    """The separator and the column names of a text table, and the lines above them."""

    separator: str
    names: list[str]
    line: int
    is_text: bool
    """Whether the first rows hold only text, so that a word like "m" is no unit."""
    records: list[Record]
    """The lines down to the column names. They recur where files were joined."""
    rows_above: list[int]
    """The lines before the names that look like rows."""

    @property
    def last_line(self) -> int:
        """The number of the header's last line; a quoted column name may hold line breaks."""
        return self.line + "".join(self.names).count("\n")


def is_units(cells: list[str]) -> bool:
    """Whether a row gives the units of the columns."""
    has_word = any(is_word(cell) for cell in cells)
    return has_word and all(_UNIT.fullmatch(cell.casefold()) for cell in cells)


def words_in(line: str) -> list[str]:
    """The cells of a line in lower case, whatever separates them."""
    return re.findall(r'[^\s,;|"]+', line.lower())


def two_headers_error(path: str, first: int, second: int) -> ValueError:
    """The error for a file whose lines ``first`` and ``second`` name the columns differently."""
    return ValueError(
        f"line {second:,} of {path} names the columns in another way than line {first:,}; "
        "save each table in a file of its own"
    )


# The head, and its body of rows


def _head_lines(file: TextFile) -> list[str]:
    """The lines at the top of a file in which the column names are sought."""
    lines = []
    with_content = 0
    for _, text in file.blocks():
        for line in lines_of(text):
            lines.append(line)
            content = line.strip(_PADDING)
            if content and not content.startswith(("#", "%", "/")):
                with_content += 1
            if with_content == HEAD or len(lines) == LONGEST_HEAD:
                return lines
    return lines


def _head_records(lines: list[str], separator: str, first_line: int) -> list[Record]:
    """Split lines into cells from ``first_line`` on, skipping a line with an unclosed quote."""
    head: list[Record] = []
    while True:
        try:
            for record in records(lines[first_line - 1 :], first_line, separator):
                head.append(record)
            return head
        except OpenQuoteError as error:
            first_line = error.line + 1


class _Body(NamedTuple):
    """The rows of the most common length at the top of a file, and which columns are numerical."""

    rows: list[Record]
    numerical: list[int]

    def is_row(self, record: Record) -> bool:
        """Whether a line has values, and no word, in the numerical columns."""
        cells = [record.cells[i] for i in self.numerical if i < len(record.cells)]
        if record.is_comment or len(cells) < len(self.numerical):
            return False
        return has_value(cells) and not any(is_word(cell) for cell in cells)

    def fits(self, names: list[str]) -> bool:
        """Whether most rows have exactly one cell for each of these column names."""
        fitting = sum(len(trimmed(row.cells)) <= len(names) <= len(row.cells) for row in self.rows)
        return fitting >= len(self.rows) / 2

    def has_index(self, names: Record) -> bool:
        """Whether the rows are numbered: in quotes as by R, or left of the names as by pandas."""
        indent = len(names.text) - len(names.text.lstrip(" "))
        for row in self.rows:
            number = _ROW_NUMBER.match(row.text)
            if number is None or (number["bare"] and len(number["bare"]) >= indent):
                return False
        return True


def _find_body(head: list[Record]) -> _Body:
    """Find the rows of the most common length among the top lines, and their numerical columns."""
    uncommented = [record for record in head if not record.is_comment]
    rows = [record for record in uncommented if has_value(record.cells)]
    if not rows:  # a table of only text
        rows = uncommented[1:]
    lengths = Counter(len(row.cells) for row in rows)
    lengths_of_names = {len(record.cells) for record in head if not has_value(record.cells)}

    def merit(length: int) -> tuple[int, bool, int]:
        return lengths[length], length in lengths_of_names, length

    width = max(lengths, key=merit, default=0)
    rows = [row for row in rows if len(row.cells) == width]
    numerical = []
    for position in range(width):
        cells = [row.cells[position] for row in rows]
        values = count_values(cells)
        if values and values >= sum(is_word(cell) for cell in cells):
            numerical.append(position)
    return _Body(rows, numerical)


# The names, for one separator


class _Candidate(NamedTuple):
    """A line that may hold the column names. Candidates sort so that the best one is last."""

    fits: bool
    has_no_number: bool
    words: int
    is_no_comment: bool
    line: int
    names: list[str]


def _readings(record: Record, separator: str, body: _Body) -> Iterator[list[str]]:
    """The lists of column names that a line may be split into, the most likely first."""
    names = trimmed(record.cells)
    yield names
    if separator == SPACES:
        yield re.split(r"\s\s+|\t", record.text.strip())  # the names have spaces in them
        yield re.split(r"\s+(?![\[(\s])", record.text.strip())  # or units after them
    if record.is_comment:  # numpy.savetxt writes its header as it was typed
        yield split_line(record.text, ",")
        yield split_line(record.text, SPACES)
        yield ["#", *names]
    elif body.has_index(record):
        yield ["", *names]


def _as_candidate(record: Record, separator: str, body: _Body) -> _Candidate | None:
    """A line as a candidate for the column names, if it has a word above a numerical column."""
    readings = list(_readings(record, separator, body))
    fitting = next((names for names in readings if body.fits(names)), None)
    fits = fitting is not None
    names = readings[0] if fitting is None else fitting
    word_positions = {i for i, name in enumerate(names) if is_word(name)}
    names_a_column = bool(
        word_positions & set(body.numerical) if body.numerical else word_positions
    )
    # Several words that do not fit are kept, so that the error can say how the rows differ.
    is_misfit = not fits and len(word_positions) == len(names) > 1
    if not (names_a_column or is_misfit):
        return None
    has_number = any(Cell.NUMBER in classify(names[i]) for i in body.numerical if i < len(names))
    # The first column may be an unnamed index, which a title fills.
    words = len(word_positions - {0})
    return _Candidate(fits, not has_number, words, not record.is_comment, record.line, names)


def _are_alike(names: list[str], others: list[str]) -> bool:
    return [name.lower() for name in names] == [name.lower() for name in others]


def _best_names(head: list[Record], separator: str, body: _Body) -> _Candidate | None:
    """The line of column names: of those above the rows, the last that names the most columns."""
    candidates: list[_Candidate] = []
    for record in head:
        if body.is_row(record) and any(candidate.fits for candidate in candidates):
            break
        candidate = _as_candidate(record, separator, body)
        if candidate is None:
            continue
        if any(_are_alike(candidate.names, earlier.names) for earlier in candidates):
            continue
        follows_names = bool(candidates) and candidates[-1].fits and candidates[-1].words > 0
        if not (follows_names and is_units(candidate.names)):
            candidates.append(candidate)
        if not body.numerical and candidate.fits and candidate.is_no_comment:
            break  # in a table of only text, nothing tells the names from the rows
    first_row = next((record.line for record in head if body.is_row(record)), LONGEST_HEAD)
    eligible = [
        candidate for candidate in candidates if candidate.fits or candidate.line < first_row
    ]
    return max(eligible, default=None)


# The separator


class _Layout(NamedTuple):
    """The top of a file as one separator splits it, with the best line of column names."""

    separator: str
    head: list[Record]
    body: _Body
    best: _Candidate


class _Merit(NamedTuple):
    """How well a separator explains the top of a file. The best one sorts last."""

    finds_the_rows: bool
    fits: bool
    has_several_columns: bool


def _merit(layout: _Layout, most_rows: int) -> _Merit:
    """Rate a separator. ``most_rows`` is the most rows of values that any separator gives."""
    body = layout.body
    first_name = layout.best.names[0]
    width = len(body.rows[0].cells) if body.rows else len(layout.best.names)
    fits = layout.best.fits
    if width <= 1:
        # One column is read as if it had tabs. Its name must not be several that lack their cells.
        fits = fits and layout.separator == "\t" and not re.search("[,;]", first_name)
    if first_name.endswith((",", ";")):  # then the tab after it only pads
        fits = False
    finds_the_rows = bool(body.numerical) and len(body.rows) >= most_rows / 2
    return _Merit(finds_the_rows, fits, width > 1)


def _best_layout(lines: list[str]) -> _Layout | None:
    """Split the top lines with the separator that suits best; None if none gives column names."""
    declared = _DECLARED_SEPARATOR.fullmatch(lines[0]) if lines else None
    separators = [declared[1]] if declared else _SEPARATORS
    first_line = 2 if declared else 1
    layouts = []
    most_rows = 0
    for separator in separators:
        head = _head_records(lines, separator, first_line)
        body = _find_body(head)
        if body.numerical:
            most_rows = max(most_rows, len(body.rows))
        best = _best_names(head, separator, body)
        if best is not None:
            layouts.append(_Layout(separator, head, body, best))
    if not layouts:
        return None
    winner = max(layouts, key=lambda layout: _merit(layout, most_rows))
    if most_rows and not _merit(winner, most_rows).finds_the_rows:
        return None
    return winner


def _is_mostly_numbers(record: Record) -> bool:
    """Whether a line has several numbers and little else, whatever separates them."""
    words = words_in(record.text)
    values = count_values(words)
    return not record.is_comment and values > max(len(words) - values, 1)


def _refuse_earlier_table(path: str, above: list[Record], best: _Candidate) -> None:
    """Refuse a file in which a table with some of the same columns lies above the names."""
    names = set(words_in(" ".join(best.names)))
    for record, following in pairwise(above):
        words = words_in(record.text)
        cells = words_in(following.text)
        is_header = len(names.intersection(words)) > max(len(words) / 2, 1)
        has_row_below = len(words) <= len(cells) <= 2 * count_values(cells)
        if is_header and has_row_below and not following.is_comment:
            raise two_headers_error(path, record.line, best.line)


def find_header(file: TextFile) -> Header:
    """Find the separator and the column names of a text table."""
    lines = _head_lines(file)
    layout = _best_layout(lines)
    if layout is None:
        if any(line.strip(_PADDING) for line in lines):
            raise ValueError(
                f"{file.path} has no line of column names above its rows; add one, such as "
                '"online,offline", with the separator of the rows'
            )
        return Header(",", names=[], line=len(lines), is_text=True, records=[], rows_above=[])
    separator, head, body, best = layout
    up_to_names = [record for record in head if record.line <= best.line]
    above = up_to_names[:-1]
    _refuse_earlier_table(file.path, above, best)
    rows_above = [
        record.line for record in above if body.is_row(record) or _is_mostly_numbers(record)
    ]
    return Header(separator, best.names, best.line, not body.numerical, up_to_names, rows_above)
