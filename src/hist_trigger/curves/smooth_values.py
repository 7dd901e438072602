"""A fitted efficiency and the ratio of two, as functions of the offline value with variations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._typing import Array
from .comparison import ratio_bounds
from .curve import Curve
from .rise import Rise

Function = Callable[[Array], Array]
SIGNS = {"up": 1, "down": -1}
# Below this share of the lower plateau a fitted efficiency counts as vanished: the ratio of two
# tails is only the model's.
VANISHED = 1e-3


@dataclass(frozen=True)
class SmoothValues:
    """One function for each variation, and the rise around which they change."""

    functions: dict[str, Function]
    rise: Rise

    def __getitem__(self, variation: str) -> Function:
        """A systematic that this slice lacks leaves it as it is."""
        return self.functions.get(variation, self.functions["nominal"])


def shifted(values: Array, shift: Array) -> Array:
    """Efficiencies after a systematic shift, which does not take them out of [0, 1]."""
    return np.asarray(np.clip(values + shift, np.minimum(values, 0), np.maximum(values, 1)))


def fitted_efficiency(fit: Function, band: Function, curve: Curve, rise: Rise) -> SmoothValues:
    """The ``fit`` to ``curve``, with the curve's systematic shifts interpolated between bins."""

    def moved(shift: Array, y: Array) -> Array:
        return shifted(fit(y), np.interp(y, curve.centres[curve.valid], shift[curve.valid]))

    functions = {"nominal": fit, "down": lambda y: band(y)[0], "up": lambda y: band(y)[1]}
    for source, shift in (curve.shifts() if curve.has_systematics else {}).items():
        functions |= {f"{source}_{way}": partial(moved, s * shift) for way, s in SIGNS.items()}
    return SmoothValues(functions, rise)


def fitted_ratio(a: SmoothValues, b: SmoothValues) -> SmoothValues:
    """``a / b``, with both kept from vanishing, so that it is 1 where they do."""
    least = VANISHED * min(a.rise.top, b.rise.top)

    def ratio(above: str, below: str, y: Array) -> Array:
        return np.asarray(np.maximum(a[above](y), least) / np.maximum(b[below](y), least))

    def bound(side: int, y: Array) -> Array:
        rows = [[part[name](y) for name in ("nominal", "down", "up")] for part in (a, b)]
        above, below = np.maximum(rows, least)
        value, own = (
            above[0] / below[0],
            ratio_bounds(above[0], above[1:], below[0], below[1:])[side],
        )
        # As for bins, the bounds open to 0 and 2 where nothing is measured.
        unknown = value * (least / np.maximum(above[0], below[0])) ** 2
        return np.asarray(np.maximum(value + (2 * side - 1) * np.hypot(own - value, unknown), 0))

    functions: dict[str, Function] = {
        "nominal": partial(ratio, "nominal", "nominal"),
        "down": partial(bound, 0),
        "up": partial(bound, 1),
    }
    own, theirs = ([name for name in part.functions if name not in functions] for part in (a, b))
    functions |= {f"first_{name}": partial(ratio, name, "nominal") for name in own}
    functions |= {f"second_{name}": partial(ratio, "nominal", name) for name in theirs}
    return SmoothValues(functions, b.rise)
