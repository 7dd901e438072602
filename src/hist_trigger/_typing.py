"""Type aliases shared by the whole package."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import boost_histogram as bh
import hist
import numpy as np
from numpy.typing import NDArray
from uhi.typing.plottable import PlottableHistogram

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = NDArray[np.intp]
Function: TypeAlias = Callable[..., Any]
Axis: TypeAlias = bh.axis.Axis
AxisKey: TypeAlias = str | int
AnyHist: TypeAlias = "hist.Hist[Any]"
BoostHist: TypeAlias = "bh.Histogram[Any]"
HistLike: TypeAlias = "bh.Histogram[Any] | PlottableHistogram"
PathLike: TypeAlias = str | os.PathLike[str]
Span: TypeAlias = tuple[float, float]
