"""Counts in, a curve out. docs/method.md has the equations that these modules cite.

``paper``, ``truncation``, ``continuation`` and ``counting`` are the methods, and ``auto`` weighs
the second and the third. The other modules hold what several of them share.
"""

from ..binning import Counts
from ..messages import Message, text_of
from ..warnings import EmptySliceError, NotApplicableError
from . import auto, continuation, paper
from .online_cut import SWAPPED, cut_is_offline
from .options import Options
from .outcome import Outcome


def _estimate(counts: Counts, threshold: float, options: Options) -> Outcome:
    if options.spectrum is None:
        return paper.estimate(counts, threshold, options)
    if options.spectrum == "auto":
        return auto.estimate(counts, threshold, options)
    return continuation.estimate(counts, threshold, options)


def measure(counts: Counts, threshold: float, options: Options) -> Outcome:
    """The curve of one slice of triggered events, or the reason why there is none."""
    try:
        return _estimate(counts, threshold, options)
    except EmptySliceError as error:
        return Outcome(None, threshold, refusal=text_of(error), empty=True)
    except NotApplicableError as error:
        refusal = text_of(error)
    if cut_is_offline(counts, threshold):  # the true cause of many refusals
        remedy = SWAPPED.remedy + " (as they are, " + refusal + ")"
        refusal = Message(SWAPPED.cause, remedy, ": ")
    return Outcome(None, threshold, refusal=refusal)
