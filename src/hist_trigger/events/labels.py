"""Columns of text: from stored bytes to labels, and from those to flat arrays."""

from collections.abc import Sequence
from typing import Any

import awkward as ak
import numpy as np

WIDEST = 64  # letters; NumPy gives every label the room of the longest

# For each byte that is no UTF-8, as "surrogateescape" gives it, its letter in Western Windows.
_CODE_PAGE = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}
CODE_PAGE_NOTE = (
    "{example} is not UTF-8, and was read in the Western European code page of Windows; if that is "
    "wrong, save it as UTF-8"
)


def decoded(raw: bytes) -> str:
    """UTF-8, with any other bytes read in the code page."""
    return raw.decode(errors="surrogateescape").translate(_CODE_PAGE)


def is_utf8(raw: bytes) -> bool:
    return raw.decode(errors="ignore").encode() == raw


def label_array(labels: Sequence[str]) -> Any:
    """A NumPy array of text, or of Python's strings if one is long."""
    is_narrow = max(map(len, labels), default=0) <= WIDEST
    return np.array(labels, dtype=str if is_narrow else object)


def flat_labels(texts: Any) -> Any:
    """The ``label_array`` of one text, or of a flat NumPy or awkward array of them."""
    if not isinstance(texts, ak.Array):
        return np.ravel(texts)
    lengths = ak.num(ak.without_parameters(texts), axis=1)
    if len(texts) and ak.max(lengths) > WIDEST:
        return np.array(texts.to_list(), dtype=object)
    return ak.to_numpy(texts)


def as_awkward(values: Any) -> Any:
    """A NumPy array, which may be a ``label_array``."""
    if values.dtype.kind != "O":
        return ak.from_numpy(values)
    array = ak.from_iter(values.ravel().tolist())
    for length in reversed(values.shape[1:]):
        array = ak.unflatten(array, length)
    return array
