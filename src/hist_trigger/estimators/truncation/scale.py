"""Scales u(x) and v(y) on which the turn-on is near zero and the resolution near one."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics import TINY, centres, first_true, group_sums
from ...warnings import NotApplicableError
from .sample import Sample

MOST_GROWTH = 0.4  # of the resolution for each resolution; more is no longer a measurement of y
WIDEST = 0.5  # a resolution of a larger share of the threshold does not place the scale's zero
STRAIGHT_BELOW = 0.3  # of the threshold: a power of less would stretch the foot without bound
LEVELS = (0.16, 0.5, 0.84)  # the quantiles that give the start
RUNS, RUN_ENTRIES = 100, (20, 300)  # they are taken in so many runs of bins, within these entries
CLEAR = (1.8, 5)  # medians so many widths above the cut are free of it, and near enough to use
NEARLY = 0.85  # a band too wide for that uses the runs with this share of its best clearance
TRUSTED_ENTRIES = 1000  # a run with more is limited by the straight line, not by its events
LEAST_RISE = 0.5  # in widths over all offline bins; less is no band
LEAST_RUNS = 3  # for a line, and one more


@dataclass(frozen=True)
class Scale:
    """A Box-Cox transform of r = 1 + relative (x - origin) / resolution, in resolutions.

    It makes a resolution constant that grows as r^(1 - power).
    """

    origin: float
    resolution: float
    relative: float
    power: float

    def __call__(self, x: Array) -> Array:
        r = 1 + self.relative * (x - self.origin) / self.resolution
        straight = np.minimum(r - STRAIGHT_BELOW, 0) * STRAIGHT_BELOW ** (self.power - 1)
        curved = special.boxcox(np.maximum(r, STRAIGHT_BELOW), self.power)
        return np.asarray((curved + straight) / self.relative)

    def inverse(self, u: Array | float) -> Array:
        """The value whose transform is ``u``."""
        t, joint = np.asarray(u) * self.relative, special.boxcox(STRAIGHT_BELOW, self.power)
        r = special.inv_boxcox(np.maximum(t, joint), self.power)
        r = r + np.minimum(t - joint, 0) * STRAIGHT_BELOW ** (1 - self.power)
        return np.asarray(self.origin + (r - 1) * self.resolution / self.relative)


def scales(
    cut: float, width: float, middle: float, y_width: float, far: Array
) -> tuple[Scale, Scale]:
    """Both scales, from the turn-on's place and width on each axis, and one x and width ``far`` up.

    If the resolution grows as a power of x, as for a count or a calorimeter, that power is used.
    Otherwise it is taken to grow linearly.
    """
    distance, ratio = max((far[0] - cut) / width, 1), max(far[1] / width, 1)
    growth = min((ratio - 1) / distance, MOST_GROWTH)
    relative = max(
        growth / 2, min(width / cut, WIDEST) if cut > 0 else 0, np.sqrt(np.finfo(float).eps)
    )
    power = float(np.clip(1 - np.log(ratio) / np.log1p(relative * distance), 0, 1))
    return Scale(cut, width, relative, power), Scale(middle, y_width, relative, power)


def _quantiles(sample: Sample) -> tuple[Array, Array, Array]:
    """For runs of offline bins: the entries, the mean y, and the quantiles of x."""
    total, before = sample.entries.sum(), np.append(0, np.cumsum(sample.entries))
    steps = np.arange(0, total, np.clip(total / RUNS, *RUN_ENTRIES))
    bounds = np.unique(np.searchsorted(before, steps))
    if len(bounds) <= LEAST_RUNS:
        raise NotApplicableError(
            f"the {total:.0f} triggered events on the offline axis fill too few of its bins to "
            "show how the online value rises; use more events, or finer offline bins that hold "
            "the band"
        )
    entries = group_sums(sample.entries, bounds)
    y = group_sums(sample.entries * centres(sample.y_edges), bounds) / np.maximum(entries, TINY)
    below = np.maximum.accumulate(np.cumsum(group_sums(sample.sumw, bounds), axis=0), axis=0)
    shares = np.pad(below[:-1] / np.maximum(below[-1], TINY), [(1, 0), (0, 0)])
    x = np.array([np.interp(LEVELS, share, sample.x_edges, right=np.nan) for share in shares.T])
    known = np.isfinite(x).all(axis=1) & (entries > 0)
    return entries[known], y[known], x[known]


def first_scales(sample: Sample) -> tuple[Scale, Scale]:
    """Rough scales, from straight lines through the offline bins that lie clear of the cut."""
    from scipy.optimize import isotonic_regression

    (entries, y, x), cut = _quantiles(sample), float(sample.x_edges[0])
    if len(y) < LEAST_RUNS:
        raise NotApplicableError(
            f"the online axis ends at {sample.x_edges[-1]:g}, inside the band of nearly every "
            "offline bin; extend it to several resolutions above the threshold"
        )
    median, widths = x[:, 1], (x[:, 2] - x[:, 0]) / 2
    clearance = isotonic_regression((median - cut) / widths, weights=entries).x
    first = min(first_true(clearance >= min(CLEAR[0], NEARLY * clearance[-1])), len(y) - LEAST_RUNS)
    used = slice(first, max(first_true(clearance >= CLEAR[1]), first + LEAST_RUNS))
    weights = np.sqrt(np.minimum(entries, TRUSTED_ENTRIES))[used] / widths[used]
    slope, above = np.polyfit(y[used] - y[first], median[used] - cut, 1, w=weights)
    if not slope * np.ptp(y) > LEAST_RISE * widths[first]:
        raise NotApplicableError(
            "the online value does not rise with the offline value; both axes must estimate the "
            "same quantity, over a range of several resolutions, in bins that show the band's width"
        )
    growth = np.clip(np.polyfit(median[used] - cut, widths[used], 1, w=weights)[0], 0, MOST_GROWTH)
    width = np.average(widths[used] - growth * (median[used] - cut), weights=weights**2)
    # Noise can make the line steep, but a resolution hardly grows faster than the value itself.
    width = max(width, widths[first] * max(cut / median[first] if cut > 0 else 0, MOST_GROWTH))
    far = np.array([cut, width]) + width * CLEAR[1] * np.array([1, growth])
    return scales(cut, width, y[first] - max(above, width) / slope, width / slope, far)
