"""The warnings of hist-trigger, as classes that can be filtered."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

__all__ = ["FitWarning", "PlateauWarning", "SpectrumWarning", "TriggerWarning"]


class TriggerWarning(UserWarning):
    """The data do not meet a condition of the method. Base of all our warnings."""


class PlateauWarning(TriggerWarning):
    """The plateau is not flat or is misplaced, so the curve's scale is uncertain."""


class SpectrumWarning(TriggerWarning):
    """The online spectrum moves the curve, or cannot be continued below the threshold."""


class FitWarning(TriggerWarning):
    """A fit failed, left a parameter unconstrained or describes the data badly."""


class NotApplicableError(ValueError):
    """The method does not apply to this slice of the histogram. Other slices go on."""


class EmptySliceError(NotApplicableError):
    """The slice has no triggered events, which says least about why the others have failed."""


_is_silenced = ContextVar("is_silenced", default=False)


@contextmanager
def _silenced() -> Iterator[None]:
    """Drop our warnings in this thread. ``catch_warnings`` would drop those of all threads."""
    token = _is_silenced.set(True)
    try:
        yield
    finally:
        _is_silenced.reset(token)


def _warn(message: str, category: type[TriggerWarning] = TriggerWarning) -> None:
    """Warn at the user's own line, however deep in the package the call is."""
    if _is_silenced.get():
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "hist_trigger":
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
