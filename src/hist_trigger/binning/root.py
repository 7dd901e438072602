"""ROOT's histograms as uproot reads them, converted with the right label on each bin.

uproot's own ``to_hist`` takes an axis' labels in the order in which they were set, fails if some
bins have none, and reads a label such as "2024_1" as a number.
"""

import re
from typing import Any

import hist
import numpy as np

from .._typing import AnyHist, Array, Axis, Mask

WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,8}")  # as an IntCategory holds it and writes it back


def _labels(stored: Any) -> dict[int, str]:
    """The labels of a TAxis by ROOT's bin number, which each label keeps as its unique ID."""
    items = stored.member("fLabels", none_if_missing=True) or []
    numbers = [item.member("@fUniqueID", none_if_missing=True) for item in items]
    if not all(numbers):  # early versions of uproot wrote none
        numbers = list(range(1, len(items) + 1))
    pairs = sorted(zip(numbers, map(str, items), strict=True))
    return {number: text for number, text in pairs if text and number <= len(stored)}


def _axis(stored: Any, filled: Mask) -> tuple[Axis, list[int]]:
    """A TAxis as an axis of hist, and ROOT's number for each of its bins, flow included.

    It is a category if each ``filled`` bin has a label of its own. Bins without one are dropped.
    """
    names = {"name": stored.member("fName"), "label": stored.member("fTitle")}
    labels = _labels(stored)
    texts = list(labels.values())
    size = len(stored)
    labels_all = set(np.flatnonzero(filled[1:-1]) + 1) <= set(labels)
    if texts and labels_all and len(set(texts)) == len(texts):
        if all(WHOLE_NUMBER.fullmatch(text) for text in texts):
            return hist.axis.IntCategory(list(map(int, texts)), **names), [*labels, size + 1]
        return hist.axis.StrCategory(texts, **names), [*labels, size + 1]
    if len(stored.member("fXbins")) == size + 1:
        return hist.axis.Variable(stored.edges(), **names), list(range(size + 2))
    return hist.axis.Regular(size, stored.low, stored.high, **names), list(range(size + 2))


def on_root_axes(stored: Any, sums: Array) -> tuple[list[Axis], Array]:
    """The axes of a ROOT histogram, and on their bins the ``sums``, which has rows of its cells."""
    axes = []
    for position, root_axis in enumerate(stored.axes, start=1):
        others = tuple(i for i in range(sums.ndim) if i != position)
        axis, bins = _axis(root_axis, np.asarray(sums.any(axis=others)))
        axes.append(axis)
        sums = sums.take(bins, axis=position)
    return axes, sums


def to_hist(source: Any) -> AnyHist:
    """What ``source.to_hist()`` should give."""
    is_root = re.fullmatch(r"TH[123]\w", str(getattr(source, "classname", "")))
    if not (is_root and any(map(_labels, source.axes))):
        return source.to_hist()  # type: ignore[no-any-return]
    axes, sums = on_root_axes(
        source, np.array([source.values(True), source.variances(True)], float)
    )
    if source.weighted:
        return hist.Hist(*axes, storage=hist.storage.Weight(), data=np.stack(list(sums), axis=-1))
    return hist.Hist(*axes, data=sums[0])
