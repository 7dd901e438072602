"""Save and load an efficiency, with histograms that plain ROOT can draw."""

from collections.abc import Iterator, Sequence

import hist
import numpy as np

from .. import binning
from .._typing import AnyHist, Array, Axis, PathLike
from ..slices.base import Slices
from ..slices.counted import CountedSlices
from ..warnings import _warn
from . import container, exports, schema
from .axes import plain_attributes


def _drawable(name: str, axes: Sequence[Axis], *sums: Array) -> Iterator[tuple[str, AnyHist]]:
    """Histograms within ROOT's limits: three axes, finite ascending edges and no NaN."""
    simple, index = list[Axis](), []
    for axis in axes:
        label = binning.axis_label(axis, "") or " "
        if binning.is_category(axis):
            simple.append(hist.axis.StrCategory(list(map(str, axis)), label=label))
        else:
            simple.append(hist.axis.Variable(binning.finite_edges(axis), label=label))
        index.append(slice(None) if binning.is_category(axis) else binning.finite_bins(axis))
    values, variances = (np.nan_to_num(array[tuple(index)]) for array in sums)
    for rest in np.ndindex(values.shape[3:]):
        part = binning.build(simple[:3], values[..., *rest], variances[..., *rest])
        yield "_".join([name, *map(str, rest)]), part


def save(path: PathLike, slices: Slices, attributes: schema.Document) -> None:
    """Write an efficiency, with its histogram's own attributes."""
    values, variances = slices.values()
    views = {"efficiency": (values, variances), "valid": (np.isfinite(values) * 1.0, 0 * values)}
    if isinstance(slices, CountedSlices):
        views |= {"passed": tuple(slices.sums[:2]), "total": tuple(slices.sums[2:])}
    drawn = dict(item for key, sums in views.items() for item in _drawable(key, slices.axes, *sums))
    document = {"attributes": plain_attributes(attributes), **schema.encode(slices)}
    container.write(path, document, drawn)
    if suffix := exports.suffix_of(path):
        _warn(f"{path} is a ROOT file, since save writes no other; for {suffix} use export")


def load(path: PathLike) -> tuple[Slices, schema.Document]:
    """Read what ``save`` has written, in this or an earlier release."""
    with container.reading(path) as saved:
        return schema.decode(saved), dict(saved["attributes"])
