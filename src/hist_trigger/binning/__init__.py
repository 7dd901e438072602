"""Histograms and their axes, to arrays and back."""

from .axes import (
    axis_label,
    axis_name,
    bin_labels,
    describe,
    finite_bins,
    finite_edges,
    inner,
    is_category,
    onto,
    with_flow,
)
from .counts import Counts, split
from .histograms import Cells, build, read
from .roles import EDGE_TOLERANCE, choose_axes, find_axis, place_threshold, require_scale

__all__ = [
    "EDGE_TOLERANCE",
    "Cells",
    "Counts",
    "axis_label",
    "axis_name",
    "bin_labels",
    "build",
    "choose_axes",
    "describe",
    "find_axis",
    "finite_bins",
    "finite_edges",
    "inner",
    "is_category",
    "onto",
    "place_threshold",
    "read",
    "require_scale",
    "split",
    "with_flow",
]
