"""Start values from the turn-on's rough midpoint, width and height."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from .._typing import Array
from ..curves.rise import Rise
from ..numerics import TINY
from .model import Model

# In widths: how far mu lies below the midpoint, and sigma, if the 16% and 84% points are to match.
CORES = {"emg": (0.6, 0.8), "logistic": (0, 0.6)}
TAIL_RATE, KNEE, POWER = 1.5, 1.5, 5  # lam times the width, alpha and n of a moderate tail
PURE_NUMBER = 2.5  # serves as an exponent, which must be neither 1 nor whole
TRIALS, BEST = 4000, 5  # the combinations that are tried for a user's function, and then minimised
COMMON_ROLES = 5  # position, width, rate, height and offset are tried however many parameters
LARGE = 0.3  # a parameter's scale moves the curve by this share of its height, within a factor 2
PROBE, PROBES = 1e-3, 12  # the share of a scale that tests it; so many reach any units


def builtin_start(model: Model, rise: Rise, given: dict[str, float]) -> Array:
    """The start of a built-in model."""
    below, sigma = CORES.get(model.name, (0, 1))
    guess = {"mu": rise.middle - below * rise.width, "sigma": sigma * rise.width}
    guess |= {"lam": TAIL_RATE / rise.width, "alpha": KNEE, "n": POWER, "plateau": rise.top}
    return np.array([(guess | given)[name] for name in model.names], dtype=float)


def user_starts(
    model: Model, rise: Rise, given: dict[str, float], distance: Callable[[Array], float]
) -> list[Array]:
    """The best few assignments of the turn-on's own scales to a function's parameters.

    Names say nothing reliable, so each parameter is tried as a position, a width, a rate, a
    height, an offset and a pure number.
    """
    middle, width, ratio = rise.middle, rise.width, rise.middle / rise.width
    roles = [middle, width, 1 / width, rise.top, 0.0, PURE_NUMBER, ratio, -ratio, -1 / width]
    roles += [width**2, 1 / ratio if ratio else 1.0, middle - width]
    choices = []
    for name, limits in model.limits.items():
        low, high = limits or (-np.inf, np.inf)
        own = {"plateau": [rise.top], "floor": [PROBE * rise.top, rise.top / 3]}.get(name, roles)
        own = [model.defaults[name], *own] if name in model.defaults else own
        inside = [value for value in own if low < value <= high]
        fallback = (low + high) / 2 if np.isfinite(low + high) else np.clip(0, low + 1, high - 1)
        choices.append([given[name]] if name in given else inside or [float(fallback)])
    # With many parameters the rarer roles go first, and then the combinations are sampled.
    while (count := math.prod(map(len, choices))) > TRIALS:
        if (most := max(map(len, choices))) <= COMMON_ROLES:
            break
        choices = [options[: most - 1] for options in choices]
    if count <= TRIALS:
        trials = np.array(list(itertools.product(*choices)))
    else:
        rng = np.random.default_rng(0)
        trials = np.column_stack([rng.choice(options, TRIALS) for options in choices])
    distances = np.array([distance(trial) for trial in trials])
    best = [i for i in np.argsort(distances, kind="stable")[:BEST] if np.isfinite(distances[i])]
    if not best:
        raise ValueError(
            f"model {model.name} gives no finite values for any trial parameters; "
            f"pass start= with values for {', '.join(model.names)}"
        )
    return [trials[i] for i in best]


def user_scales(means: Callable[[Array], Array], start: Array, rise: Rise) -> Array:
    """For each parameter of a user's function, the size of a large change."""
    centre, result = means(start), np.where(start != 0, np.abs(start), 1.0)
    for i in range(len(start)):
        # A parameter's own size bounds its scale, unless it is zero or a position.
        most = np.inf if start[i] in (0, rise.middle) else result[i]
        for _ in range(PROBES):
            moved = start + PROBE * result[i] * (np.arange(len(start)) == i)
            change = np.max(np.abs(means(moved) - centre)) / (PROBE * rise.top)
            factor = np.clip(LARGE / max(change, TINY), PROBE, 1 / PROBE)
            factor = factor if np.isfinite(change) else 0.1
            if 0.5 < factor < 2 or (result[i] >= most and factor > 1):
                break
            result[i] = min(result[i] * factor, most)
    return result
