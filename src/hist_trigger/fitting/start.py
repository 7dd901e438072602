"""Start values from the data."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from .._typing import Array
from ..methods.rise import Rise
from .model import Model

TRIALS = 4000
"""The most combinations that are tried for a user's function."""


def builtin_starts(model: Model, rise: Rise, given: dict[str, float]) -> list[Array]:
    """One start for a built-in model."""
    mu, sigma = {
        "emg": (rise.middle - 0.6 * rise.width, 0.8 * rise.width),
        "logistic": (rise.middle, 0.6 * rise.width),
    }.get(model.name, (rise.middle, rise.width))
    guess = {"mu": mu, "sigma": sigma, "lam": 1.5 / rise.width, "alpha": 1.5, "n": 5}
    guess = {**guess, "plateau": rise.top, **given}
    return [np.array([guess[name] for name in model.names], dtype=float)]


def user_starts(
    model: Model, rise: Rise, given: dict[str, float], distance: Callable[[Array], float]
) -> list[Array]:
    """The best few assignments of the turn-on's own scales to a function's parameters.

    Names say nothing reliable, so each parameter is tried as a position, a width, a rate, a
    height, an offset and a pure number.
    """
    middle, width = rise.middle, rise.width
    ratio = middle / width
    roles = [middle, width, 1 / width, rise.top, 0.0, 2.5, ratio, -ratio, -1 / width]
    roles += [width**2, 1 / ratio if ratio else 1.0, middle - width]
    choices = []
    for name, limits in model.limits.items():
        low, high = limits or (-np.inf, np.inf)
        own = [rise.top] if name == "plateau" else roles
        own = [model.defaults[name], *own] if name in model.defaults else own
        inside = [value for value in own if low <= value <= high and value != low]
        fallback = (low + high) / 2 if np.isfinite(low + high) else np.clip(0, low + 1, high - 1)
        choices.append([given[name]] if name in given else inside or [float(fallback)])
    # With many parameters the rarer roles go first, and then the combinations are sampled.
    while math.prod(map(len, choices)) > TRIALS and (most := max(map(len, choices))) > 5:
        choices = [options[: most - 1] for options in choices]
    if math.prod(map(len, choices)) <= TRIALS:
        trials = np.array(list(itertools.product(*choices)))
    else:
        rng = np.random.default_rng(0)
        trials = np.column_stack([rng.choice(options, TRIALS) for options in choices])
    distances = np.array([distance(trial) for trial in trials])
    best = [i for i in np.argsort(distances, kind="stable")[:5] if np.isfinite(distances[i])]
    if not best:
        raise ValueError(
            f"model {model.name} gives no finite values for any trial parameters; "
            f"pass start= with values for {', '.join(model.names)}"
        )
    return [trials[i] for i in best]


def scales(means: Callable[[Array], Array], start: Array, rise: Rise) -> Array:
    """For each parameter, a change that moves the curve by about a third of its height."""
    centre, result = means(start), np.where(start != 0, np.abs(start), 1.0)
    for i in range(len(start)):
        most = result[i] if start[i] else np.inf
        for _ in range(12):
            moved = start.copy()
            moved[i] += 1e-3 * result[i]
            change = 1e3 * np.max(np.abs(means(moved) - centre)) / rise.top
            factor = np.clip(0.3 / max(change, 1e-30), 1e-3, 1e3) if np.isfinite(change) else 0.1
            # A position near zero says nothing about its own scale.
            most = np.inf if start[i] == rise.middle else most
            if 0.5 < factor < 2 or (result[i] >= most and factor > 1):
                break
            result[i] = min(result[i] * factor, most)
    return result
