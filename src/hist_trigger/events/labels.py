"""Columns of text: from stored bytes to labels, and from those to flat arrays."""

from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np

# Labels of more letters are kept as Python strings, because a NumPy array of text gives every label
# the memory of the longest.
WIDEST = 64

# The Windows-1252 letter for each byte that UTF-8 decoding with "surrogateescape" has left.
_CODE_PAGE = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}
CODE_PAGE_NOTE = (
    "{example} is not UTF-8, and was read in the Western European code page of Windows; if that is "
    "wrong, save it as UTF-8"
)


def decoded(raw: bytes) -> str:
    """Decode bytes as UTF-8, and any that are not valid there as Windows-1252."""
    return raw.decode(errors="surrogateescape").translate(_CODE_PAGE)


def is_utf8(raw: bytes) -> bool:
    return raw.decode(errors="ignore").encode() == raw


def label_array(labels: Sequence[str]) -> Any:
    """Labels as a NumPy array: of fixed-width text, or of Python strings if one is long."""
    is_narrow = max(map(len, labels), default=0) <= WIDEST
    return np.array(labels, dtype=str if is_narrow else object)


def flat_labels(texts: Any) -> Any:
    """Convert one text, or a flat NumPy or awkward array of texts, to a flat NumPy array."""
    if not isinstance(texts, ak.Array):
        return np.ravel(texts)
    lengths = ak.num(ak.without_parameters(texts), axis=1)
    if len(texts) and ak.max(lengths) > WIDEST:
        return np.array(texts.to_list(), dtype=object)
    return ak.to_numpy(texts)


def as_awkward(values: Any) -> Any:
    """Convert a NumPy array to an awkward array, also if it holds Python strings."""
    if values.dtype.kind != "O":
        return ak.from_numpy(values)
    array = ak.from_iter(values.ravel().tolist())
    for length in reversed(values.shape[1:]):
        array = ak.unflatten(array, length)
    return array
