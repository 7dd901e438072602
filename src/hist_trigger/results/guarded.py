"""A histogram whose chained calls keep its slices true, or give them up openly."""

import copy
from typing import Any, NoReturn, Self, cast

import boost_histogram as bh
import hist
import numpy as np

from .. import binning
from .._typing import AnyHist, Array, AxisKey, BoostHist, Function
from ..slices.base import NO_SUM, Slices

KEY = "@state"  # where the slices are kept; UHI does not export attributes that start with @


def _on_plain_copy(name: str) -> Function:
    def method(self: "Guarded", *args: Any) -> Any:
        return getattr(self._plain(), name)(*args)

    method.__name__, method.__doc__ = name, f"``Hist.{name}`` of a plain copy."
    return method


class Guarded(hist.Hist[hist.storage.Weight], family=hist):
    """A read-only Weight histogram that is computed from Slices."""

    @classmethod
    def _from_slices(cls, slices: Slices, attributes: dict[str, Any] | None = None) -> Self:
        result = binning.build(slices.axes, *slices.values(), kind=cls, flow=np.nan)
        vars(result).update({**(attributes or {}), KEY: slices})
        return cast(Self, result)

    @property
    def _slices(self) -> Slices:
        if KEY not in self.__dict__:
            raise TypeError(
                "an Efficiency is made by trigger_efficiency, count_efficiency, scan or load"
            )
        return cast(Slices, self.__dict__[KEY])

    def _plain(self) -> AnyHist:
        return hist.Hist(self, name=self.name, label=self.label)

    @classmethod
    def _export_bh_(cls, self: BoostHist) -> None:
        """A conversion to another class would share our memory and inherit our slices."""
        if not isinstance(self, Guarded):
            self.__dict__.pop(KEY, None)
            self._hist = copy.deepcopy(self._hist)
            self.axes = self._generate_axes_()

    def view(self, flow: bool = False) -> Any:
        """A read-only view of the values and variances."""
        view = super().view(flow)
        view.flags.writeable = False
        return view

    def values(self, flow: bool = False) -> Array:
        """The efficiencies; NaN where nothing can be measured."""
        return np.array(self.view(flow)["value"])

    def variances(self, flow: bool = False) -> Array:
        """The variances of the efficiencies; NaN where nothing can be measured."""
        return np.array(self.view(flow)["variance"])

    def __getitem__(self, index: Any) -> Any:
        plain = self._plain()[index]  # hist checks the index, and words the error
        slices = self._slices.select(index)
        return plain if slices is None else self._from_slices(slices, vars(self))

    def project(self, *args: AxisKey, **options: object) -> Self:
        """Reorder the axes. Leaving one out would add efficiencies, and is refused."""
        order = [binning.find_axis(self.axes, key, "axis") for key in args]
        if sorted(order) != list(range(self.ndim)):
            raise ValueError(NO_SUM)
        return self._from_slices(self._slices.reordered(order), vars(self))

    def _refuse(self, *args: object, **options: object) -> NoReturn:
        """An Efficiency cannot be changed."""
        raise TypeError(
            "an Efficiency cannot be filled or changed, as its errors would no longer hold; "
            "change the histogram of events and measure again, or work on hist.Hist(eff)"
        )

    fill = reset = __setitem__ = _refuse

    __add__ = __iadd__ = _on_plain_copy("__add__")
    __sub__ = __isub__ = _on_plain_copy("__sub__")
    __mul__ = __imul__ = _on_plain_copy("__mul__")
    __truediv__ = __itruediv__ = _on_plain_copy("__truediv__")
    __rtruediv__ = _on_plain_copy("__rtruediv__")
    profile = _on_plain_copy("profile")

    def __eq__(self, other: object) -> bool:
        """Equal axes and contents, where NaN equals NaN."""
        return (
            isinstance(other, bh.Histogram)
            and self.axes == other.axes
            and np.array_equal(self.values(), other.values(), equal_nan=True)
            and np.array_equal(self.variances(), np.array(other.variances(), float), equal_nan=True)
        )

    def __ne__(self, other: object) -> bool:
        return not self == other
