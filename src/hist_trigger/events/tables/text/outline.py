"""The first pass over a file: where its rows are, and what its columns hold."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from .decoding import Span, TextFile
from .header import Header, find_header
from .kinds import Census, Kind, kinds_of
from .records import LONGEST_CELL, OpenQuoteError
from .rows import ABOVE, TOTALS, Rows, Splitter, open_quote

FEW_TOTALS = 3  # rows, such as a sum and a mean; so many are totals in a table of any length
RARE_TOTALS = 0.01  # in a larger share of the rows, a word like "total" is one label among others


@dataclass
class Outline:
    """All that is needed to read any rows of a file. It is small enough to send to a worker."""

    header: Header
    totals: bool
    """Whether rows that start with a word like "total" are left out."""
    kinds: list[Kind] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    firsts: list[int] = field(default_factory=lambda: [0])
    """The first row of each span, and then the number of rows."""
    left_out: Counter[str] = field(default_factory=Counter)
    examples: dict[str, int] = field(default_factory=dict)
    """The first line that was left out for each reason."""
    uses_code_page: bool = False

    def leave_out(self, why: str, lines: list[int]) -> None:
        """Count lines that hold no event."""
        if lines:
            self.left_out[why] += len(lines)
            self.examples.setdefault(why, lines[0])


def _blocks(file: TextFile, splitter: Splitter) -> Iterator[tuple[Span, Rows]]:
    """The rows of each block. One that ends within a quoted cell is joined with the next."""
    blocks = file.blocks()
    for span, text in blocks:
        while True:
            try:
                rows = splitter.split(text, span.line)
                break
            except OpenQuoteError as error:
                in_cell = len(text.split("\n", error.line - span.line)[-1])
                if in_cell > LONGEST_CELL or not (following := next(blocks, None)):
                    raise open_quote(error.line, file.path) from None
                span, text = span._replace(size=span.size + following[0].size), text + following[1]
        yield span, rows


def _survey(file: TextFile, header: Header, totals: bool) -> Outline:
    outline, censuses = Outline(header, totals), [Census() for _ in header.names]
    outline.leave_out(ABOVE, header.rows_above)
    for span, rows in _blocks(file, Splitter(header, file.path, totals)):
        for why, lines in rows.left_out.items():
            outline.leave_out(why, lines)
        if rows.lines:
            outline.spans.append(span)
            outline.firsts.append(outline.firsts[-1] + len(rows.lines))
            for census, cells in zip(censuses, rows.columns, strict=True):
                census.add(cells, rows.lines)
    outline.kinds = kinds_of(censuses, header.separator)
    outline.uses_code_page = file.uses_code_page
    return outline


def outline_of(file: TextFile) -> Outline:
    """Read a whole file."""
    header = find_header(file)
    outline = _survey(file, header, totals=True)
    if outline.left_out[TOTALS] > max(FEW_TOTALS, RARE_TOTALS * outline.firsts[-1]):
        return _survey(file, header, totals=False)
    return outline
