"""What an estimator hands back for one slice: the curve, its checks, and the steps on the way."""

from collections.abc import Iterable
from dataclasses import dataclass

from .._text import Estimate
from .._typing import Array, Axis, Mask
from ..binning import Counts
from ..curves.curve import Curve
from ..messages import AUTO_SPECTRUM, Message, join, text_of
from ..warnings import EmptySliceError, NotApplicableError
from .check_table import CHECKS
from .closure import ClosureTest
from .columns import Projection
from .online_cut import SWAPPED, cut_is_offline


@dataclass(frozen=True)
class Check:
    """One condition of the method, with its figure and verdict.

    Attributes
    ----------
    name
        The key of the check in ``Efficiency.diagnostics``, such as "flatness".
    figure
        What the value measures.
    value
        The size of the effect.
    limit
        The size beyond which the effect matters.
    ok
        False if the effect is both beyond the limit and statistically significant.
    message
        What is wrong and what to do; empty if the check has passed.
    category
        The name of the warning class.
    where
        The slice, if the efficiency has further axes.
    """

    name: str
    figure: str
    value: float
    limit: float
    ok: bool
    message: str
    category: str = "TriggerWarning"
    where: str = ""


def judge(key: str, value: float, message: str = "", *, significant: object = True) -> Check:
    """The verdict on a ``value``, by the row of CHECKS with this ``key``.

    The check fails if the value is beyond the row's limit in size, and statistically significant.
    """
    figure, limit, warning = CHECKS[key]
    name, _, _ = key.partition(":")
    ok = not (abs(value) > limit and significant)
    return Check(name, figure, float(value), limit, ok, "" if ok else message, warning.__name__)


@dataclass(frozen=True)
class Edge:
    """Where the trigger opens in the recorded online value, as ``Efficiency.edge`` gives it.

    The estimates hold floats, or arrays over the further axes if the efficiency has any.

    Attributes
    ----------
    midpoint
        The mean of the thresholds that the events have met, in online units.
    width
        Their standard deviation.
    """

    midpoint: Estimate
    width: Estimate


@dataclass(frozen=True)
class MeasuredEdge(Edge):
    """One slice's edge, on the online bins between ``edges`` that were fitted."""

    edges: Array
    kept: Array  # the share of each bin's events that fires
    uncut: Array  # the events that each would hold without the trigger


@dataclass(frozen=True)
class Outcome:
    """One slice's curve on the bins of the input, or the ``refusal`` that stands in its place."""

    curve: Curve | None
    threshold: float | None = None  # files of format version 1 do not have it
    checks: tuple[Check, ...] = ()
    projection: Projection | None = None  # it leads back to the triggered events
    closure: tuple[ClosureTest, ...] = ()
    refusal: str = ""
    empty: bool = False  # whether it was refused for having no events
    edge: MeasuredEdge | None = None  # with online_efficiency="auto"


@dataclass(frozen=True)
class OnlineInput:
    """The online axis and the options of the call that measured a result."""

    axis: Axis  # the online one
    stood_first: bool  # whether it stood before the offline axis in the input
    options: dict[str, object] | None  # None in files of format version 1


def refused(
    counts: Counts, threshold: float, error: NotApplicableError, checks: Iterable[Check] = ()
) -> Outcome:
    """The outcome of a slice to which the method does not apply.

    Its message gives the ``error``, after any failed ``checks`` that may explain it.
    """
    refusal = text_of(error)
    failed = [check.message for check in checks if not check.ok]
    if failed:
        refusal = join([join(failed, ". Besides, "), refusal], ". As it is, ")
    if cut_is_offline(counts, threshold):  # the true cause of many refusals
        remedy = SWAPPED.remedy + " (as they are, " + refusal + ")"
        refusal = Message(SWAPPED.cause, remedy, ": ")
    return Outcome(None, threshold, refusal=refusal, empty=isinstance(error, EmptySliceError))


def require_valid_bin(valid: Mask, is_auto: bool = False) -> None:
    """Refuse a curve that would be NaN everywhere."""
    if not valid.any():
        cause = "no offline bin is valid, as each misses events beyond the last usable online bin"
        or_auto = "" if is_auto else ", or use " + AUTO_SPECTRUM
        raise NotApplicableError(Message(cause, "extend the online axis" + or_auto))
