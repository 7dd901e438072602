"""From the bytes of a file to lines, and from lines to cells.

``TextFile`` gives blocks of whole lines, whatever the compression and the encoding. ``records``
splits any lines into cells, and ``even_columns`` is the quick way for a block without oddities.
"""

import bz2
import codecs
import csv
import gzip
import lzma
import re
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from ..files import TEXT, blamed_on
from ..labels import decoded
from .cells import Cell, classify

# The bytes of a text file that are read at a time; as Python strings they take ten times as much.
BLOCK = 2**20
# The bytes in the first block, which is short as pyarrow cannot read it before types are known.
FIRST_BLOCK = 2**17
LONGEST_LINE = 2**24  # bytes in a line of a million columns; a file with a longer line is no table
SNIFFED = 1024  # the first bytes of a file, from which its encoding and compression are told
# A file is UTF-16 if this fraction of its first bytes is zero; digits give one half.
UTF16_ZEROS = 0.25

SPACES = " "  # the separator of a table whose columns are aligned with any spaces and tabs

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # the first bytes of .xlsx and .xls files
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CODE_UNITS = {
    "utf-8": "u1",
    "utf-16-le": "<u2",
    "utf-16-be": ">u2",
    "utf-32-le": "<u4",
    "utf-32-be": ">u4",
}

# A cell of a table that is separated by spaces: in quotes, or bare.
_CELL_BETWEEN_SPACES = re.compile(r'"((?:[^"]|"")*)"(?![^ \t])|([^ \t]+)')
_COMMENT_SIGN = re.compile(r"\s*(?:#+|%+|//+)")
_ANY_SEPARATOR = re.compile(r"[,;|\s]")


# From bytes to lines


class Block(NamedTuple):
    """Whole lines of a file: their offset and size in unpacked bytes, and first line number."""

    offset: int
    size: int
    line: int


def _encoding(start: bytes) -> str:
    """The encoding of a file, from the byte-order mark or the zeros in its first bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > UTF16_ZEROS * len(start):
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return "utf-8"


def count_lines(raw: bytes) -> int:
    """The number of line feeds in some bytes; several times faster than ``bytes.count``."""
    return int(np.count_nonzero(np.frombuffer(raw, np.uint8) == ord("\n")))


class TextFile:
    """Reads a text file in blocks of lines, whatever its compression, encoding and line ends."""

    def __init__(self, stream: IO[bytes], path: str) -> None:
        self.path = path
        self.uses_code_page = False
        """Whether a line that has been read was not UTF-8."""
        self._stream = stream
        start = self._bytes(0, SNIFFED)
        for signature, unpack in _COMPRESSIONS.items():
            if start.startswith(signature):
                stream.seek(0)
                self._stream = unpack(stream)
                start = self._bytes(0, SNIFFED)
        if start.startswith(_SPREADSHEETS):
            raise ValueError(
                f"{path} is a spreadsheet or a zip archive, and no text; save or unpack it as CSV"
            )
        self._encoding = _encoding(start)

    def _bytes(self, offset: int, size: int) -> bytes:
        with blamed_on(self.path, TEXT):
            if self._stream.tell() != offset:
                self._stream.seek(offset)
            return self._stream.read(size)

    def _decode(self, raw: bytes, line: int) -> str:
        """Decode a block that starts at this ``line``, with a line feed at the end of each line."""
        try:
            text = raw.decode(self._encoding)
        except UnicodeDecodeError as error:
            if self._encoding != "utf-8":
                raise ValueError(
                    f"{self.path} starts as {self._encoding}, but is damaged or truncated after "
                    f"line {line:,}; copy it again, or save it as UTF-8"
                ) from error
            self.uses_code_page = True
            text = decoded(raw)
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        # Joined files have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
        for mark in "\ufeff\x1a":
            if mark in text:
                text = text.replace(mark, "")
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise ValueError(
                f"line {line:,} of {self.path} holds zero bytes, so the file is damaged or no text "
                "table; copy it again, or save it as CSV"
            )
        return text if text.endswith("\n") else text + "\n"

    def _size_of_whole_lines(self, raw: bytes) -> int:
        """The number of bytes in ``raw`` up to the end of its last complete line."""
        if self._encoding == "utf-8" and b"\n" in raw:
            return raw.rindex(b"\n") + 1
        unit = np.dtype(_CODE_UNITS[self._encoding])
        letters = np.frombuffer(raw, unit, len(raw) // unit.itemsize)
        is_end = letters == ord("\n")
        if not is_end.any():
            is_end = (letters[:-1] == ord("\r")) & (letters[1:] != ord("\r"))
        last_end = np.flatnonzero(is_end).max(initial=-1)
        return int(last_end + 1) * unit.itemsize

    def blocks(self) -> Iterator[tuple[Block, str]]:
        """The whole file from its start, as blocks with their text."""
        offset = 0
        line = 1
        pending = b""
        at_end = False
        while not at_end:
            more = self._bytes(offset + len(pending), BLOCK if offset else min(BLOCK, FIRST_BLOCK))
            at_end = not more
            pending += more
            size = len(pending) if at_end else self._size_of_whole_lines(pending)
            if size:
                text = self._decode(pending[:size], line)
                yield Block(offset, size, line), text
                offset += size
                line += count_lines(text.encode())
                pending = pending[size:]
            if len(pending) > LONGEST_LINE:
                raise ValueError(
                    f"line {line:,} of {self.path} is longer than {LONGEST_LINE:,} bytes; "
                    "write one event on each line"
                )

    def read(self, block: Block) -> str:
        """The text of a block."""
        return self._decode(self._bytes(block.offset, block.size), block.line)


def lines_of(text: str) -> list[str]:
    """The lines of a block. ``splitlines`` would also split at a form feed and the like."""
    return text.split("\n")[:-1]


# From lines to cells


class OpenQuoteError(ValueError):
    """A block of text ends within a quoted cell, which starts on the given line."""

    def __init__(self, line: int) -> None:
        super().__init__(line)
        self.line = line


class Record(NamedTuple):
    """The cells of a line that is not blank, or of several if a quoted cell holds a line break."""

    line: int
    text: str
    """Its first line, without the sign of a comment."""
    cells: list[str]
    is_comment: bool


def _split_with_quotes(lines: Iterator[str], separator: str) -> list[str]:
    """The cells of one record, which takes as many of the lines as it needs."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, without their quotes and outer spaces."""
    if separator == SPACES:
        cells = _CELL_BETWEEN_SPACES.findall(line)
        return [in_quotes.replace('""', '"').strip() or bare for in_quotes, bare in cells]
    if '"' in line:
        return _split_with_quotes(iter([line]), separator)
    return [cell.strip() for cell in line.split(separator)]


def comment_in(line: str) -> str | None:
    """The text of a line after its comment sign, or None. A spreadsheet's #N/A is no comment."""
    sign = _COMMENT_SIGN.match(line)
    if sign is None:
        return None
    first_cell = _ANY_SEPARATOR.split(line.lstrip(), maxsplit=1)[0]
    if classify(first_cell) == Cell.MISSING:
        return None
    return line[sign.end() :]


def records(lines: list[str], first_line: int, separator: str) -> Iterator[Record]:
    """Split lines into cells, skipping blank ones. ``first_line`` is the number of the first."""
    numbered = enumerate(lines, first_line)

    def this_and_following(number: int, line: str) -> Iterator[str]:
        """The lines that are taken from here are gone for the loop below."""
        yield line + "\n"
        for _, following in numbered:
            yield following + "\n"
        raise OpenQuoteError(number)

    for number, line in numbered:
        is_blank = not line.strip() and (separator == SPACES or separator not in line)
        if is_blank:
            continue
        comment = comment_in(line)
        text = line if comment is None else comment
        try:
            if comment is None and separator != SPACES and '"' in line:
                cells = _split_with_quotes(this_and_following(number, line), separator)
            else:
                cells = split_line(text, separator)
        except csv.Error:  # the cell has become longer than the csv module allows
            raise OpenQuoteError(number) from None
        yield Record(number, text, cells, comment is not None)


def by_column(rows: list[list[str]], width: int) -> list[list[str]]:
    """Transpose rows of cells into their first ``width`` columns."""
    return [[row[i] for row in rows] for i in range(width)]


def _even_columns_with_quotes(text: str, separator: str) -> list[list[str]]:
    """Split text with quoted cells into columns, unless its lines have unequal numbers of cells."""
    lines = lines_of(text)
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return []
    widths = {len(row) for row in rows}
    if len(rows) != len(lines) or len(widths) != 1:
        return []
    return by_column(rows, widths.pop())


def even_columns(text: str, separator: str) -> list[list[str]]:
    """Split a block quickly into columns, unless its lines have unequal numbers of cells."""
    if separator == SPACES:
        if not text.isascii() or '"' in text:
            return []
        separator = "\t"
        text = "\n".join(["\t".join(line.split()) for line in text.split("\n")])
    if '"' in text:
        return _even_columns_with_quotes(text, separator)
    rows = text.count("\n")
    width = text.count(separator, 0, text.index("\n")) + 1
    # One split of the whole text is several times faster than one of each line. The end of each
    # line becomes a cell, and these line up only if all lines have one length.
    cells = text.replace("\n", f"{separator}\n{separator}").split(separator)
    cells.pop()
    stride = width + 1
    if len(cells) != rows * stride or cells[width::stride].count("\n") != rows:
        return []
    return [cells[i::stride] for i in range(width)]


def trimmed(cells: list[str]) -> list[str]:
    """The cells without the empty ones that separators at the end of a line give."""
    count = len(cells)
    while count and not cells[count - 1]:
        count -= 1
    return cells[:count]
