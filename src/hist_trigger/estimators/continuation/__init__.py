"""The efficiency from continuing the online spectrum and the response below the threshold.

``online_spectrum`` and ``response`` are the two fits. ``missing`` folds them into the events that
the trigger has lost. ``efficiency`` divides, and adds the errors and the checks.
"""

from .efficiency import (
    Continued,
    continue_curve,
    estimate,
    finish,
    known_shifts,
    other_spectra,
    raised_cut_tests,
)

__all__ = [
    "Continued",
    "continue_curve",
    "estimate",
    "finish",
    "known_shifts",
    "other_spectra",
    "raised_cut_tests",
]
