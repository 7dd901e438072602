"""Arithmetic on an efficiency, which gives a plain Hist. A number or an array is exact."""

from typing import Any

import boost_histogram as bh
import numpy as np

from .._typing import AnyHist, Function


def sum_operator(name: str) -> Function:
    """``Hist`` would take a number for a weight, and add to the variance."""

    def method(self: Any, other: Any) -> AnyHist:
        if name == "__sub__" and isinstance(other, bh.Histogram):  # Weight storage can only add
            return sum_operator("__add__")(self, other * -1)  # type: ignore[no-any-return]
        result: AnyHist = getattr(self._plain(), name)(other)
        if not isinstance(other, bh.Histogram):
            view: Any = np.asarray(result.view(flow=True))
            view["variance"] = self.view(flow=True)["variance"]
        return result

    return method


def scale_operator(name: str) -> Function:
    """A product or a quotient with numbers."""

    def method(self: Any, other: Any) -> AnyHist:
        if isinstance(other, bh.Histogram):
            raise TypeError(
                "an Efficiency cannot be multiplied or divided by a histogram; use "
                "eff.compare(other).ratio for a ratio, or work on .values() and .variances()"
            )
        result: AnyHist = getattr(self._plain(), name)(other)
        return result

    return method


def number_over(self: Any, other: Any) -> AnyHist:
    """``other / self`` with its linear error; NaN where the efficiency is zero."""
    if isinstance(other, bh.Histogram):
        return NotImplemented  # type: ignore[no-any-return]
    result: AnyHist = self._plain()
    view: Any = np.asarray(result.view())
    below = np.where(view["value"] == 0, np.nan, view["value"])
    view["value"] = other / below
    view["variance"] *= (other / below**2) ** 2
    return result
