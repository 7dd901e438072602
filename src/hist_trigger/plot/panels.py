"""Find the axes that the user means, and the lower panel that belongs to them."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

# One axes, a main and a lower one, or what an earlier plot has returned.
Where: TypeAlias = Axes | Sequence[object] | None
HEIGHTS = (3.2, 1)  # of the main and the lower panel
GAP = 0.06  # between them, in their mean height
# The panels know each other by these attributes, which outlast ``clear`` and pickling.
LOWER, MAIN = "_hist_trigger_lower", "_hist_trigger_main"


def _axes_in(given: object) -> Iterator[Axes]:
    if isinstance(given, Artist) and isinstance(given.axes, Axes):
        yield given.axes
    elif isinstance(given, list | tuple | np.ndarray):
        for part in given:
            yield from _axes_in(part)


def lower_of(main: Axes) -> Axes | None:
    """The panel below, if there is one."""
    lower: Axes | None = getattr(main, LOWER, None)
    return lower if lower in [*main.figure.axes, *main.child_axes] else None


def _join(main: Axes, lower: Axes) -> None:
    setattr(main, LOWER, lower)
    setattr(lower, MAIN, main)
    if len(lower.get_shared_x_axes().get_siblings(lower)) == 1:
        lower.sharex(main)


def main_axes(where: Where, *, new: bool = False) -> Axes:
    """The axes to draw on. Without any they are the current ones, or those of a ``new`` figure."""
    if where is None:
        # Unlike the constrained layout, this one lets the user call tight_layout afterwards.
        where = plt.subplots(layout="tight")[1] if new or not plt.get_fignums() else plt.gca()
    found = list(_axes_in(where))
    listed = isinstance(where, list | tuple | np.ndarray) and all(
        isinstance(part, Axes | np.ndarray) for part in where
    )
    if not found or (listed and len(found) > 2):
        raise TypeError(
            "ax must be one matplotlib Axes, a main and a lower one, or what an earlier plot "
            f"returned, not {f'{len(found)} axes' if found else type(where).__name__}"
        )
    if listed and len(found) == 2 and found[0] is not found[1]:
        _join(*found)
    main: Axes = getattr(found[0], MAIN, found[0])
    return main


def split(main: Axes) -> Axes:
    """The panel below ``main``, which gives up a part of its place if there is none yet."""
    if (lower := lower_of(main)) is None:
        if (spec := main.get_subplotspec()) is None:
            lower = main.inset_axes((0, -0.3, 1, 0.27), sharex=main)
        else:
            rows = spec.subgridspec(2, 1, height_ratios=HEIGHTS, hspace=GAP)
            main.set_subplotspec(rows[0])
            lower = main.figure.add_subplot(rows[1], sharex=main)
        _join(main, lower)
    main.tick_params(axis="x", which="both", labelbottom=False)
    main.xaxis.label.set_visible(False)
    return lower
