"""Bring two histograms onto the same bins, or say why that cannot be done."""

from collections.abc import Sequence

import numpy as np

from .. import binning
from .._text import some
from .._typing import Axis


def require_same_bins(first: Sequence[Axis], second: Sequence[Axis], *names: str) -> None:
    """Refuse histograms whose bins differ."""
    remedy = "; slice or rebin them to the same bins"
    if len(first) != len(second):
        raise ValueError(f"{names[0]} has {len(first)} axes and {names[1]} {len(second)}{remedy}")
    titles = [[binning.axis_name(axis) for axis in axes] for axes in (first, second)]
    if titles[0] != titles[1] and sorted(titles[0]) == sorted(titles[1]):
        raise ValueError(
            f"{names[0]} has the axes {titles[0]} and {names[1]} {titles[1]}; "
            "put them in the same order with .project()"
        )
    for i, (a, b) in enumerate(zip(first, second, strict=True)):
        if a == b:
            continue
        if a.size != b.size or binning.is_category(a) != binning.is_category(b):
            same = False
        elif binning.is_category(a):
            same = list(a) == list(b)
        else:
            tolerance = binning.EDGE_TOLERANCE * np.nan_to_num(np.abs(a.widths).min(), posinf=0)
            same = np.allclose(a.edges, b.edges, rtol=0, atol=tolerance)
        if not same:
            name = f" ({titles[0][i]!r})" if titles[0][i] else ""
            own, other = binning.describe(a), binning.describe(b)
            other += " with other edges or labels" * (own == other)
            raise ValueError(
                f"axis {i}{name} differs: {names[0]} has {own}, and {names[1]} {other}{remedy}"
            )


def _labelled_alike(mine: Axis, theirs: Axis) -> bool:
    """Whether both axes name their bins, as growing axes do in the order that they meet them."""
    growing = mine.traits.growth and theirs.traits.growth
    named = binning.is_category(mine) and binning.is_category(theirs)
    return bool(named or (growing and mine.traits.discrete and theirs.traits.discrete))


def by_label(passed: binning.Cells, axes: Sequence[Axis]) -> binning.Cells:
    """Put the categories of ``passed`` in the order of those of the total, on ``axes``."""
    own, names = list(passed.axes), list(map(binning.axis_name, axes))
    if own == list(axes) or list(map(binning.axis_name, own)) != names:
        return passed
    sums = np.array([passed.sumw, passed.sumw2])
    for i, (mine, theirs) in enumerate(zip(own, axes, strict=True)):
        if not _labelled_alike(mine, theirs) or list(mine) == list(theirs):
            continue
        old, places = np.moveaxis(sums, i + 1, 0), {label: j for j, label in enumerate(theirs)}
        new = np.zeros((theirs.extent, *old.shape[1:]))
        strangers = [
            repr(x) for x, part in zip(mine, old, strict=False) if x not in places and part.any()
        ]
        hidden = old[mine.size :].any() and not set(places) <= set(mine)
        if strangers or hidden:
            problem = f"has {some(strangers)}, which total lacks" if strangers else "lacks labels"
            raise ValueError(
                f"axis {binning.axis_name(mine) or i!r} differs: passed {problem}; give both the "
                "same labels, and fill total with every event that is in passed"
            )
        for label, part in zip(mine, old, strict=False):
            if label in places:
                new[places[label]] = part
        new[theirs.size :] = old[mine.size :].sum(axis=0)
        own[i], sums = theirs, np.moveaxis(new, 0, i + 1)
    return binning.Cells(tuple(own), sums[0], sums[1], passed.doubtful)
