"""Type aliases shared by the whole package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import hist
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Index: TypeAlias = NDArray[np.intp]
Function: TypeAlias = Callable[..., Any]
AnyHist: TypeAlias = "hist.Hist[Any]"
