"""Ticks for logarithmic axes: 20, 50, 100 in place of crowded powers of ten."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis

# Up to so many decades, these multiples of the powers of ten are labelled. Less than the first
# range is nearly linear, and has evenly spaced values.
NEARLY_LINEAR = 0.7
MULTIPLES = ((1.4, (1, 2, 3, 5)), (2.4, (1, 2, 5)), (np.inf, (1,)))
PLAIN = (1e-3, 2e4)  # between these a number is no longer than its power of ten


class _Locator(ticker.LogLocator):
    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        decades = abs(np.log10(vmax / vmin)) if min(vmin, vmax) > 0 else np.inf
        if decades < NEARLY_LINEAR:
            even = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(vmin, vmax)
            return [tick for tick in even if tick > 0]
        self.set_params(subs=next(subs for most, subs in MULTIPLES if decades <= most))
        return super().tick_values(vmin, vmax)


class _Formatter(ticker.Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval()) if self.axis else (x, x)
        if x <= 0 or (PLAIN[0] <= low and high <= PLAIN[1]):
            return f"{x:g}"
        factor, power = f"{x:e}".split("e")
        factor = rf"{float(factor):g}{{\times}}" * (float(factor) != 1)
        return rf"$\mathdefault{{{factor}10^{{{int(power)}}}}}$"


def tidy_logarithmic(axis: Axis) -> None:
    """Give a logarithmic axis clean ticks, unless the user has chosen some."""
    if axis.get_scale() == "log" and axis.isDefault_majloc and axis.isDefault_majfmt:
        axis.set_major_locator(_Locator())
        axis.set_major_formatter(_Formatter())
        if axis.isDefault_minfmt:
            axis.set_minor_formatter(ticker.NullFormatter())
