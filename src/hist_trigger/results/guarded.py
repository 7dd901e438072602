"""A histogram whose chained calls keep its slices true, or give them up openly."""

import copy
import inspect
from typing import Any, NoReturn, Self, cast

import boost_histogram as bh
import hist
import numpy as np

from .. import binning
from .._typing import AnyHist, Array, AxisKey, BoostHist, Function
from ..numerics import ONE_SIGMA
from ..slices.base import Slices
from ..warnings import _warn
from .operators import number_over, scale_operator, sum_operator

KEY = "@state"  # where the slices are kept; UHI does not export attributes that start with @


def _as_counts(name: str, remedy: str) -> Function:
    """A plot of hist's whose errors or shares are those of counts."""

    def method(self: "Guarded", *args: Any, **options: Any) -> Any:
        message = f"{name} takes the bins for independent counts, which they are not; use {remedy}"
        if np.isnan(self.values()).any() and name != "plot_ratio":  # only that one skips NaN
            raise ValueError(message)
        _warn(message)
        return getattr(self._plain(), name)(*args, **options)

    method.__name__, method.__doc__ = name, f"``Hist.{name}``, with a warning to use {remedy}."
    return method


def _asked_by_mplhep() -> bool:
    """Whether the caller's caller is mplhep, which has no other way to learn of an interval."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame.f_back if frame else None
    return bool(frame and frame.f_globals.get("__name__", "").partition(".")[0] == "mplhep")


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
        """The variances of the efficiencies; NaN where nothing can be measured.

        They vanish at 0 and 1. So that mplhep still draws a bar there, it is given the squared
        length of the 68% interval.
        """
        variances = np.array(self.view(flow)["variance"])
        if not flow and _asked_by_mplhep():
            low, high = self._slices.interval(ONE_SIGMA, None, False)
            return np.where(variances == 0, (high - low) ** 2, variances)
        return variances

    def plot1d(self, **options: Any) -> Any:
        """``Hist.plot1d``, with the 68% intervals as the error bars."""
        if self.ndim == 1 and options.get("yerr", True) is True and "w2" not in options:
            distances = (self._slices.interval(ONE_SIGMA, None, False) - self.values()) * [
                [-1],
                [1],
            ]
            options["yerr"] = np.maximum(np.nan_to_num(distances), 0)
        if self.ndim == 2 and options.get("overlay") is None:
            options["overlay"] = self._slices.further[0]
        return super().plot1d(**options)

    def _measured(self) -> AnyHist:
        """A plain copy with zeros in place of NaN."""
        return binning.build(self.axes, *np.nan_to_num([self.values(), self.variances()]))

    def density(self) -> Array:
        """``Hist.density`` over the measured bins."""
        return np.where(np.isnan(self.values()), np.nan, self._measured().density())

    def sum(self, flow: bool = False) -> Any:
        """The sum of the measured bins, with their correlations along the offline axis."""
        result: Any = self._measured().sum()
        curves = [c for c in self._slices.curves() if not isinstance(c, str)]
        beyond = [c.variance_of(c.valid.astype(float)) - np.nansum(c.variances) for c in curves]
        return type(result)(result.value, max(result.variance + np.sum(beyond), 0))

    def profile(self, axis: AxisKey) -> Any:
        """``Hist.profile`` over the measured bins, as a plain histogram."""
        return self._measured().profile(axis)

    def allclose(self, other: object, **options: Any) -> bool:
        """``Hist.allclose``, in which bins that neither has measured are equal."""
        other = other._plain() if isinstance(other, Guarded) else other
        return self._plain().allclose(other, **{"equal_nan": True, **options})

    def __getitem__(self, index: Any) -> Any:
        plain = self._plain()[index]  # hist checks the index, and words the error
        slices = self._slices.select(index)
        return plain if slices is None else self._from_slices(slices, vars(self))

    def project(self, *args: AxisKey, flow: bool = True) -> Self:
        """Keep these axes, in this order. Only counts can be summed over the others."""
        order = [binning.find_axis(self.axes, key, "axis") for key in args]
        if len(set(order)) < len(order):
            raise ValueError(f"project{args} names an axis twice; give each once")
        return self._from_slices(self._slices.project(order, flow), vars(self))

    def _refuse(self, *args: object, **options: object) -> NoReturn:
        """An Efficiency cannot be changed."""
        raise TypeError(
            "an Efficiency cannot be filled or changed, as its errors would no longer hold; "
            "change the histogram of events and measure again, or work on hist.Hist(eff)"
        )

    fill = fill_flattened = reset = __setitem__ = _refuse

    __array_priority__ = 1  # a NumPy number on the left leaves the operation to us
    __add__ = __iadd__ = __radd__ = sum_operator("__add__")
    __sub__ = __isub__ = sum_operator("__sub__")
    __rsub__ = sum_operator("__rsub__")
    __mul__ = __imul__ = scale_operator("__mul__")
    __truediv__ = __itruediv__ = scale_operator("__truediv__")
    __rtruediv__ = number_over  # type: ignore[assignment]
    plot_pie = _as_counts("plot_pie", "eff.plot()")
    plot_pull = _as_counts("plot_pull", "eff.fit(model).plot()")
    plot_ratio = _as_counts("plot_ratio", "eff.compare(other).plot() or eff.fit(model).plot()")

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
