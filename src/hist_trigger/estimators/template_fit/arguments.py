"""Read the arguments ``pool=`` and ``template=`` into the estimators' options."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median
from typing import NamedTuple, TypeAlias

from ... import binning
from ..._typing import Axis, AxisKey, HistLike
from ...messages import AUTO_SPECTRUM, Message, option
from ..options import Options, Template
from ..outcome import Outcome
from .from_histogram import HistogramTemplate
from .pooling import template_from_slices

Pool: TypeAlias = AxisKey | tuple[AxisKey, ...] | None


class EarlierResult(NamedTuple):
    """What is needed of an efficiency that is passed as ``template=``."""

    options: dict[str, object]  # of the call that measured it; empty unless from triggered events
    outcomes: Sequence[Outcome]
    has_several_thresholds: bool


def _from_result(result: EarlierResult, options: Options) -> Template:
    """Fit a template to the triggered events that a result has kept, of all its slices together."""
    recorded = result.options
    if recorded.get("spectrum") != "auto":
        cause = option("template") + " is an efficiency that was not measured with " + AUTO_SPECTRUM
        raise ValueError(Message(cause, "measure it so, or pass an uncut histogram of events"))
    if recorded.get("template"):
        cause = option("template") + " is an efficiency that was itself measured with a template"
        raise ValueError(Message(cause, "pass the template with which it was measured"))
    measured = [outcome for outcome in result.outcomes if outcome.projection]
    if not measured or result.has_several_thresholds:
        cause = option("template") + " has no curve, or curves at several thresholds"
        raise ValueError(Message(cause, "pick one slice of it that was measured"))
    threshold = min(outcome.threshold for outcome in measured if outcome.threshold is not None)

    # A function is not kept with a result, so the present one is taken to hold for it too.
    kept = recorded["online_efficiency"]
    options = replace(options, measures_edge=kept == "auto", steps=None)
    if kept == "auto":
        threshold = median([outcome.edge.midpoint.value for outcome in measured if outcome.edge])
        options = replace(options, online_efficiency=1.0)
    elif isinstance(kept, int | float):
        options = replace(options, online_efficiency=kept)
    elif not callable(options.online_efficiency):
        cause = option("template") + " was measured with a function as its online efficiency"
        raise ValueError(
            Message(cause, "pass that function again as " + option("online_efficiency"))
        )
    counts = [outcome.projection.columns.counts for outcome in measured if outcome.projection]
    return template_from_slices(counts, threshold, replace(options, plateau=None))


def _from_histogram(
    h: HistLike, axes: Sequence[Axis], roles: tuple[int, int], threshold: float
) -> Template:
    """A template from an uncut histogram.

    Its axes are matched with the data's by name, or else they stand in the same order.
    """
    cells = binning.read(h, "template")
    if len(cells.axes) != 2:
        cause = option("template") + f" has {len(cells.axes)} axes"
        raise ValueError(Message(cause, "project it onto the online and the offline value"))
    names = [binning.axis_name(axis) for axis in cells.axes]
    online_name, offline_name = (binning.axis_name(axes[position]) for position in roles)
    online: AxisKey | None = 0 if roles[0] < roles[1] else 1
    if online_name and {online_name, offline_name} == set(names):
        online = online_name
    elif {"online", "offline"} & set(names):
        online = None
    (counts,) = binning.split(cells, *binning.choose_axes(cells.axes, online, None))
    template = HistogramTemplate(counts)
    template.require_uncut(threshold)
    template.require_turn_on(threshold)
    return template


def with_template(
    options: Options,
    pool: Pool,
    template: "HistLike | EarlierResult | None",
    axes: Sequence[Axis],
    roles: tuple[int, int],
    threshold: float,
) -> tuple[Options, dict[str, object]]:
    """The options with any template in them, and their record for a saved file.

    ``roles`` are the positions of the online and the offline axis among the data's ``axes``.
    """
    if template is not None and options.spectrum is None:
        options = replace(options, spectrum="auto")
    for name, value in (("pool", pool), ("template", template)):
        if value is not None and options.spectrum != "auto":
            cause = option(name) + " shares the band's shape, which only " + AUTO_SPECTRUM + " fits"
            raise ValueError(Message(cause, "pass that as well, and no other spectrum"))

    record = options.record()
    if pool is not None:
        record["pool"] = list(pool) if isinstance(pool, tuple | list) else [pool]
    if isinstance(template, EarlierResult):
        record["template"] = "result"
        options = replace(options, template=_from_result(template, options))
    elif template is not None:
        record["template"] = "histogram"
        options = replace(options, template=_from_histogram(template, axes, roles, threshold))
    return options, record
