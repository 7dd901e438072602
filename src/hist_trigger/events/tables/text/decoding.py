"""Turn the bytes of a file into blocks of whole lines, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import lzma
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from ...files import blamed_on
from ...formats import TEXT

BLOCK = 1 << 20  # bytes; the cells of a block take about ten times that as Python strings
LONGEST_LINE = 1 << 24  # bytes: a million columns, so a file with a longer one is no table
SNIFFED = 1024  # bytes in which to look for the zeros of UTF-16, of which each digit has one

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_UNITS = {"utf-32-le": "<u4", "utf-32-be": ">u4", "utf-16-le": "<u2", "utf-16-be": ">u2"}
# For each byte that is no UTF-8, as "surrogateescape" gives it, its letter in Western Windows.
_CODE_PAGE = {0xDC00 + i: bytes([i]).decode("cp1252", errors="replace") for i in range(128, 256)}


class Span(NamedTuple):
    """Whole lines of a file, by their place in the unpacked bytes and the number of the first."""

    offset: int
    size: int
    line: int


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


class TextFile:
    """A file whose lines all end with a line feed, once they are read."""

    def __init__(self, stream: IO[bytes], path: str) -> None:
        self.path, self._stream = path, stream
        self.uses_code_page = False
        """Whether a line that has been read was not UTF-8."""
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
        try:
            text = raw.decode(self._encoding)
        except UnicodeDecodeError as error:
            if self._encoding != "utf-8":
                raise ValueError(
                    f"{self.path} starts as {self._encoding}, but is damaged or truncated after "
                    f"line {line:,}; copy it again, or save it as UTF-8"
                ) from error
            self.uses_code_page = True
            text = raw.decode(errors="surrogateescape").translate(_CODE_PAGE)
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        # Joined files have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
        text = text.replace("\ufeff", "").replace("\x1a", "")
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise ValueError(
                f"line {line:,} of {self.path} holds zero bytes, so the file is damaged or no text "
                "table; copy it again, or save it as CSV"
            )
        return text if text.endswith("\n") else text + "\n"

    def _whole_lines(self, raw: bytes) -> int:
        """The number of bytes up to the last end of a line that no further byte can belong to."""
        unit = np.dtype(_UNITS.get(self._encoding, "u1"))
        letters = np.frombuffer(raw, unit, len(raw) // unit.itemsize)
        ends = letters == ord("\n")
        if not ends.any():
            ends = (letters[:-1] == ord("\r")) & (letters[1:] != ord("\r"))
        return int(np.flatnonzero(ends).max(initial=-1) + 1) * unit.itemsize

    def blocks(self) -> Iterator[tuple[Span, str]]:
        """The whole file, from its start."""
        offset, line, raw = 0, 1, b""
        while True:
            more = self._bytes(offset + len(raw), BLOCK)
            raw += more
            if size := self._whole_lines(raw) if more else len(raw):
                text = self._decode(raw[:size], line)
                yield Span(offset, size, line), text
                offset, line, raw = offset + size, line + text.count("\n"), raw[size:]
            if not more:
                return
            if len(raw) > LONGEST_LINE:
                raise ValueError(
                    f"line {line:,} of {self.path} is longer than {LONGEST_LINE:,} bytes; "
                    "write one event on each line"
                )

    def read(self, span: Span) -> str:
        """The text of a span."""
        return self._decode(self._bytes(span.offset, span.size), span.line)
