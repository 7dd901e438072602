"""Fit every slice of an efficiency, for trends and scale factors."""

from typing import Any

from .._progress import progress_bar
from ..fitting.choice import FitOptions, fit_many
from ..fitting.model import BEST
from ..slices.base import Slices
from .fit import Fit


def fit_slices(
    slices: Slices, options: FitOptions, progress: bool | None, executor: Any = None
) -> list[Fit | str]:
    """The fit of each slice, which may have failed, or the reason why none was tried."""
    curves, axis, choosing = (
        slices.curves(),
        slices.axes[slices.offline],
        options.model.is_named(BEST),
    )
    with progress_bar(len(curves), "fits", progress, fractions=choosing) as advance:
        results = fit_many(curves, options, executor, advance)
    return [
        str(result)
        if isinstance(result, str) or isinstance(curve, str)
        else Fit(result, curve, axis)
        for curve, result in zip(curves, results, strict=True)
    ]
