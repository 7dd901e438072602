"""Counts in, a curve out: one folder for each method, and the table that chooses among them."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .. import _arguments, binning
from .._typing import Function, HistLike, Span
from ..curves.calibration_free import CalibrationFreeCurve
from . import auto, continuation, paper
from .options import Options, SpectrumHistogram

Estimator = Callable[[binning.Counts, float, Options], CalibrationFreeCurve]
SpectrumOption: TypeAlias = "str | Function | HistLike | None"

# By the value of spectrum=. A spectrum that the user knows is continued too.
ESTIMATORS: dict[str | None, Estimator] = {
    None: paper.estimate,
    "auto": auto.estimate,
    "power": continuation.estimate,
    "exponential": continuation.estimate,
}
SPECTRUM_NAMES = tuple(name for name in ESTIMATORS if name)


def estimate(counts: binning.Counts, threshold: float, options: Options) -> CalibrationFreeCurve:
    """The curve of one slice. Raises NotApplicableError, with the reason, if there is none."""
    name = options.spectrum
    method = ESTIMATORS[name] if isinstance(name, str | None) else continuation.estimate
    return method(counts, threshold, options)


def _spectrum(spectrum: SpectrumOption) -> str | Function | SpectrumHistogram | None:
    if isinstance(spectrum, str) and spectrum not in ESTIMATORS:
        names = ", ".join(f'"{name}"' for name in SPECTRUM_NAMES)
        raise ValueError(
            f"spectrum={spectrum!r} is unknown; use {names}, or a function or a "
            "one-dimensional histogram of the online value"
        )
    if isinstance(spectrum, str | None) or callable(spectrum):
        return spectrum
    cells = binning.read(spectrum, "spectrum, if it is no name or function,")
    if len(cells.axes) != 1:
        raise ValueError(f"spectrum has {len(cells.axes)} axes; project it onto the online value")
    binning.require_scale(axis := cells.axes[0], "spectrum")
    sums = (binning.with_flow(a, axis, 0)[1:-1].copy() for a in (cells.sumw, cells.sumw2))
    return SpectrumHistogram(binning.finite_edges(axis), *sums)


def read_options(
    plateau: Span | None,
    spectrum: SpectrumOption,
    linearize: bool,
    online_efficiency: float | Function,
) -> Options:
    """The options of ``trigger_efficiency``, or an error that says what is wrong with one."""
    if not isinstance(linearize, bool | np.bool_):
        raise TypeError(f"linearize must be True or False, not {linearize!r}")
    if not callable(online_efficiency):
        online_efficiency = _arguments.number(online_efficiency, "online_efficiency")
        if not 0 < online_efficiency <= 1:
            raise ValueError(
                f"online_efficiency={online_efficiency:g} must be above 0 and at most 1; "
                "for a prescale of n pass 1 / n"
            )
    span = None if plateau is None else _arguments.span(plateau, "plateau")
    return Options(span, _spectrum(spectrum), bool(linearize), online_efficiency)
