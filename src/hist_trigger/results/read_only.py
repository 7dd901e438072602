"""An Efficiency as a histogram: hist's calls keep its slices true, or give them up openly."""

import copy
import sys
from typing import Any, NoReturn, Self, cast

import boost_histogram as bh
import hist
import numpy as np

from .. import binning
from .._text import Estimate
from .._typing import AnyHist, Array, Axis, AxisKey, BoostHist, Function
from ..combination.derived import of_independent, times_estimate
from ..curves.propagation import both, either
from ..messages import Message
from ..numerics import ONE_SIGMA
from ..slices.base import Slices
from ..warnings import _warn

KEY = "@state"  # where the slices are kept; UHI does not export attributes that start with @


def _as_counts(name: str, better_call: str) -> Function:
    """A plot of hist's whose errors or shares are those of counts."""

    def method(self: "ReadOnlyHist", *args: Any, **options: Any) -> Any:
        cause = f"{name} takes the bins for independent counts, which they are not"
        message = Message(cause, f"use {better_call}")
        if np.isnan(self.values()).any() and name != "plot_ratio":  # only that one skips NaN
            raise ValueError(message)
        _warn(message)
        return getattr(self._plain(), name)(*args, **options)

    method.__name__ = name
    method.__doc__ = f"``Hist.{name}``, with a warning to use {better_call}."
    return method


def _same_attributes(axis: Axis, other: Axis) -> bool:
    """Metadata may be anything, so it counts as changed if it is another object."""
    ours = vars(axis)
    theirs = vars(other)
    return ours.keys() == theirs.keys() and all(ours[key] is theirs[key] for key in ours)


def _refuse_histogram(other: object) -> None:
    if isinstance(other, bh.Histogram):
        cause = "an Efficiency cannot be divided by a histogram, or multiplied by a plain one"
        remedy = "use eff.compare(other).ratio for a ratio, or work on .values() and .variances()"
        raise TypeError(Message(cause, remedy))


def _refuse_estimate(other: object) -> None:
    """NumPy would take its value and its error for an array of two."""
    if isinstance(other, Estimate):
        cause = "an Efficiency can only be multiplied by an Estimate"
        raise TypeError(Message(cause, "work on .values() and .variances() for anything else"))


def _in_place(operation: Function) -> Function:
    """An operator such as ``*=``, which gives a new histogram and leaves the efficiency as it is.

    ``hist.Stack`` drops that new histogram, so there the operator would do nothing in silence.
    """

    def method(self: "ReadOnlyHist", other: Any) -> Any:
        if sys._getframe(1).f_globals.get("__name__") == hist.Stack.__module__:
            cause = "a stack of efficiencies cannot be changed in place"
            raise TypeError(Message(cause, "write stack = stack * 100, or stack hist.Hist(eff)"))
        return operation(self, other)

    return method


class ReadOnlyHist(hist.Hist[hist.storage.Weight], family=hist):
    """A read-only Weight histogram that is computed from Slices."""

    @classmethod
    def _from_slices(cls, slices: Slices, attributes: dict[str, Any] | None = None) -> Self:
        result = binning.build(slices.axes, slices.values(), slices.variances(), cls)
        vars(result).update({**(attributes or {}), KEY: slices})
        return cast(Self, result)

    @property
    def _slices(self) -> Slices:
        if KEY not in self.__dict__:
            raise TypeError(
                "an Efficiency is made by trigger_efficiency, count_efficiency, scan or load"
            )
        slices = cast(Slices, self.__dict__[KEY])
        if not all(map(_same_attributes, self.axes, slices.axes)):  # the user has set a label
            slices = slices.with_axes(tuple(copy.copy(axis) for axis in self.axes))
            self.__dict__[KEY] = slices
        return slices

    def _plain(self) -> AnyHist:
        return hist.Hist(self, name=self.name, label=self.label)

    @classmethod
    def _export_bh_(cls, self: BoostHist) -> None:
        """A conversion to another class would share our memory and inherit our slices."""
        if not isinstance(self, ReadOnlyHist):
            self.__dict__.pop(KEY, None)
            self._hist = copy.deepcopy(self._hist)
            self.axes = self._generate_axes_()

    # Reading

    def view(self, flow: bool = False) -> Any:
        """A read-only view of the values and variances."""
        view = super().view(flow)
        view.flags.writeable = False
        return view

    def values(self, flow: bool = False) -> Array:
        """The efficiency in each bin.

        Parameters
        ----------
        flow
            Include the flow bins. They are not measured, and are empty so that no plot marks them.

        Returns
        -------
        numpy.ndarray
            NaN where nothing can be measured.
        """
        return np.array(self.view(flow)["value"])

    def variances(self, flow: bool = False) -> Array:
        """The statistical variance of each bin.

        Where no event has passed, or none has failed, the observed variance would be zero. Such a
        bin has the squared length of its 68% interval instead.

        Parameters
        ----------
        flow
            Include the flow bins, which are empty.

        Returns
        -------
        numpy.ndarray
            NaN where nothing can be measured.
        """
        return np.array(self.view(flow)["variance"])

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

    # hist's summaries, over the measured bins

    def _measured(self) -> AnyHist:
        """A plain copy with zeros in place of NaN."""
        values = np.nan_to_num(self.values())
        return binning.build(self.axes, values, np.nan_to_num(self.variances()))

    def density(self) -> Array:
        """``Hist.density`` over the measured bins."""
        return np.where(np.isnan(self.values()), np.nan, self._measured().density())

    def sum(self, flow: bool = False) -> Any:
        """The sum of the measured bins. Its variance is the sum of their covariance matrix."""
        result: Any = self._measured().sum()
        curves = [curve for curve in self._slices.with_every_bin().curves() if curve]
        variance = np.sum([curve.variance_of(curve.valid.astype(float)) for curve in curves])
        return type(result)(result.value, max(variance, 0))

    def profile(self, axis: AxisKey) -> Any:
        """``Hist.profile`` over the measured bins, as a plain histogram."""
        return self._measured().profile(axis)

    def allclose(self, other: object, **options: Any) -> bool:
        """``Hist.allclose``, in which bins that neither has measured are equal."""
        other = other._plain() if isinstance(other, ReadOnlyHist) else other
        return self._plain().allclose(other, **{"equal_nan": True, **options})

    # hist's plots

    def plot1d(self, **options: Any) -> Any:
        """``Hist.plot1d``, with the 68% intervals as the error bars."""
        if self.ndim == 2:
            overlay = options.pop("overlay", None)
            along = self._slices.further[0] if overlay is None else overlay
            return self._overlay(binning.find_axis(self.axes, along, "overlay"), options)
        if options.get("yerr", True) is True and "w2" not in options:
            options["yerr"] = self._error_bars()
        return super().plot1d(**options)

    def _error_bars(self) -> Array:
        """The distances down and up to the ends of the 68% intervals."""
        low, high = self._slices.interval(ONE_SIGMA)
        return np.asarray(np.maximum(np.nan_to_num([self.values() - low, high - self.values()]), 0))

    def _overlay(self, position: int, options: dict[str, Any]) -> Any:
        """One curve for each bin of an axis."""
        if options.get("yerr", True) is True and "w2" not in options:
            options["yerr"] = np.moveaxis(self._error_bars(), position + 1, 0)
        return self._plain().plot1d(overlay=position, **options)

    plot_pie = _as_counts("plot_pie", "eff.plot()")
    plot_pull = _as_counts("plot_pull", "eff.fit(model).plot()")
    plot_ratio = _as_counts("plot_ratio", "eff.compare(other).plot() or eff.fit(model).plot()")

    # Chaining

    def __getitem__(self, index: Any) -> Any:
        plain = self._plain()[index]  # hist checks the index, and words the error
        slices = self._slices.select(index)
        return plain if slices is None else self._from_slices(slices, vars(self))

    def project(self, *args: AxisKey, flow: bool = True) -> Self:
        """Keep these axes, in this order. Only counts can be summed over the others."""
        order = [binning.find_axis(self.axes, key, "axis") for key in args]
        if len(set(order)) < len(order):
            raise ValueError(Message(f"project{args} names an axis twice", "give each once"))
        return self._from_slices(self._slices.project(order, flow), vars(self))

    def _refuse(self, *args: object, **options: object) -> NoReturn:
        """An Efficiency cannot be changed."""
        cause = "an Efficiency cannot be filled or changed, as its errors would no longer hold"
        remedy = "change the histogram of events and measure again, or work on hist.Hist(eff)"
        raise TypeError(Message(cause, remedy))

    fill = _refuse
    fill_flattened = _refuse
    reset = _refuse
    __setitem__ = _refuse

    # Arithmetic with a number or an array, which is exact, gives a plain Hist.

    __array_priority__ = 1  # a NumPy number on the left leaves the operation to us

    def _with_our_variances(self, result: AnyHist) -> AnyHist:
        """``Hist`` takes a number for a weight, and adds it to the variance and the flow bins."""
        values = np.array(result.values())
        result.reset()
        view: Any = np.asarray(result.view())
        view["value"] = values
        view["variance"] = self.variances()
        return result

    def __add__(self, other: Any) -> Any:
        _refuse_estimate(other)
        result = self._plain() + other
        return result if isinstance(other, bh.Histogram) else self._with_our_variances(result)

    def __sub__(self, other: Any) -> Any:
        _refuse_estimate(other)
        if isinstance(other, bh.Histogram):
            return self + other * -1  # Weight storage can only add
        return self._with_our_variances(self._plain() - other)

    def __rsub__(self, other: Any) -> Any:
        _refuse_estimate(other)
        result = self._plain() * -1 + other
        return result if isinstance(other, bh.Histogram) else self._with_our_variances(result)

    def __mul__(self, other: Any) -> Any:
        """With an Efficiency or an Estimate: the efficiency of both, if they are independent."""
        if isinstance(other, ReadOnlyHist):
            return self._from_slices(of_independent(both, self._slices, other._slices))
        if isinstance(other, Estimate):
            return self._from_slices(times_estimate(self._slices, other), vars(self))
        _refuse_histogram(other)
        return self._plain() * other

    def __rmul__(self, other: Any) -> Any:
        return self * other

    def __or__(self, other: Any) -> Any:
        """The efficiency of either of two independent conditions."""
        if not isinstance(other, ReadOnlyHist):
            cause = f"| joins two efficiencies, and the other is a {type(other).__name__}"
            raise TypeError(Message(cause, "make one with count_efficiency(passed, total)"))
        return self._from_slices(of_independent(either, self._slices, other._slices))

    def __truediv__(self, other: Any) -> Any:
        _refuse_histogram(other)
        _refuse_estimate(other)
        return self._plain() / other

    def __rtruediv__(self, other: Any) -> Any:
        """A number over the efficiency, with its linear error; NaN where the efficiency is zero."""
        if isinstance(other, bh.Histogram):
            return NotImplemented
        _refuse_estimate(other)
        result = self._plain()
        view: Any = np.asarray(result.view())
        denominator = np.where(view["value"] == 0, np.nan, view["value"])
        view["value"] = other / denominator
        view["variance"] *= (other / denominator**2) ** 2
        return result

    __radd__ = __add__
    __iadd__ = _in_place(__add__)
    __isub__ = _in_place(__sub__)
    __imul__ = _in_place(__mul__)
    __itruediv__ = _in_place(__truediv__)
