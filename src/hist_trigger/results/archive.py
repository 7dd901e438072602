"""Save and load the state of an Efficiency.

The names in RECORDS and their fields are the file format (docs/format.md). To change one, raise
the container's VERSION and migrate the older versions in ``load``.
"""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import hist
import numpy as np

from .. import binning
from .._typing import Array
from ..methods.band import Band
from ..methods.checks import Check
from ..methods.columns import Columns
from ..methods.corrected import CorrectedMeasurement
from ..methods.covariance import Covariance
from ..methods.paper import PaperMeasurement
from ..methods.plateau import Plateau
from ..methods.polynomial import Polynomial
from ..methods.shape import Shape
from ..storage import container, records
from ..storage.axes import plain_attributes
from .counted import Counted
from .measured import Measured
from .state import State

RECORDS: dict[str, type] = {
    "band": Band,
    "check": Check,
    "columns": Columns,
    "corrected": CorrectedMeasurement,
    "counted": Counted,
    "covariance": Covariance,
    "measured": Measured,
    "paper": PaperMeasurement,
    "plateau": Plateau,
    "polynomial": Polynomial,
    "shape": Shape,
}


def _drawable(
    name: str, axes: Sequence[Any], values: Array, variances: Array
) -> Iterator[tuple[str, Any]]:
    """Histograms within ROOT's limits: three axes, finite ascending edges and no NaN."""
    simple: list[Any] = []
    index = []
    for axis in axes:
        label = binning.axis_label(axis, "") or " "
        if binning.is_category(axis):
            simple.append(hist.axis.StrCategory(list(map(str, axis)), label=label))
        else:
            simple.append(hist.axis.Variable(binning.finite_edges(axis), label=label))
        index.append(slice(None) if binning.is_category(axis) else binning.finite_bins(axis))
    values, variances = (np.nan_to_num(array[tuple(index)]) for array in (values, variances))
    for rest in np.ndindex(values.shape[3:]):
        part = binning.build(simple[:3], values[..., *rest], variances[..., *rest])
        yield "_".join([name, *map(str, rest)]), part


def save(path: str | os.PathLike[str], state: State, attributes: dict[str, Any]) -> None:
    """Write a state, with the histogram's own attributes."""
    values, variances = state.values()
    views: dict[str, Any] = {
        "efficiency": (values, variances),
        "valid": (np.isfinite(values) * 1.0, 0 * values),
    }
    if isinstance(state, Counted):
        for name, h in (("passed", state.passed), ("total", state.total)):
            views[name] = h.values(), h.variances()
    histograms = {
        key: h for name, arrays in views.items() for key, h in _drawable(name, state.axes, *arrays)
    }
    encode = records.Encoder(RECORDS)
    result = {"state": encode(state), "attributes": plain_attributes(attributes)}
    container.write(path, result, encode.numbers(), histograms)


def load(path: str | os.PathLike[str]) -> tuple[State, dict[str, Any]]:
    """Read what ``save`` has written."""
    with container.reading(path) as (result, numbers):
        state: State = records.decode(result["state"], numbers, RECORDS)
        state.values()  # a damaged state fails here, where the error can name the file
        return state, dict(result["attributes"])
