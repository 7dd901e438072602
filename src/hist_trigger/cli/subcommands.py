"""The subcommands. Each gets an efficiency in its own way, and returns the exit status.

``measure`` takes the triggered events alone, ``count`` a calibration sample, ``show`` a saved
efficiency, and ``demo`` the paper's first example.
"""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from typing import Any

import hist
import numpy as np

from .. import _arguments, binning, toys
from .._text import Table, with_error
from .._typing import AnyHist, Array
from ..api import count_efficiency, load, trigger_efficiency
from ..estimators.options import SPECTRUM_NAMES, OnlineEfficiency
from ..events.automatic.axes import Events, MethodAxes, method_axes
from ..events.automatic.counting import (
    axis_without_rise,
    counting_axis,
    scan_axis,
    warn_of_points_in_bins,
)
from ..events.expressions import Expression
from ..events.files import split_source
from ..numerics import TINY
from ..results.efficiency import Efficiency
from ..warnings import _warn
from . import outputs, pictures
from .flags import NO_FIT
from .reference import Reference, triggered_entries
from .sources import (
    EventSource,
    Source,
    bracketed,
    check_size,
    locate,
    named_axes,
    read_histogram,
    read_template,
    refuse_event_flags,
    with_roles,
)

# Seconds to wait for a dask scheduler; a running one answers well within that.
SCHEDULER_TIMEOUT = 10
HISTOGRAMS = ("TH1", "TH2", "TH3")


@contextmanager
def _executor(args: argparse.Namespace) -> Iterator[Any]:
    """The executor that --workers or --scheduler asks for, or None to work in this process."""
    if args.scheduler:
        distributed = _arguments.import_extra("distributed", "dask", "--scheduler")
        with distributed.Client(args.scheduler, timeout=SCHEDULER_TIMEOUT) as client:
            yield client
    elif args.workers is None or args.workers == 1:
        yield None
    elif args.workers < 1:
        raise ValueError(f"--workers {args.workers} must be at least 1")
    else:
        with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
            yield pool


# measure


def measure(args: argparse.Namespace) -> int:
    """Run ``measure``: a turn-on from the triggered events alone."""
    threshold = _arguments.number(args.threshold, "--threshold")
    source = locate(args.sources, ("TH2", "TH3"), events=True)
    reference = Reference.read(args.reference)
    spectrum, spectrum_paths = _read_spectrum(_chosen_spectrum(args, reference, threshold))
    template, template_paths = read_template(args.template)
    outputs.check(args, source.paths + spectrum_paths + template_paths)
    online_efficiency = _read_online_efficiency(args.online_efficiency)
    with _executor(args) as executor:

        def measured(
            h: AnyHist, positions: dict[str, int], template_used: "AnyHist | None"
        ) -> Efficiency:
            return trigger_efficiency(
                h,
                threshold,
                args.plateau,
                online=positions["online"],
                offline=positions["offline"],
                spectrum=spectrum,
                linearize=args.linearize,
                online_efficiency=online_efficiency,
                pool=positions.get("by") if args.pool else None,
                template=template_used,
                executor=executor,
            )

        h, positions = _read_band(source, args, reference, spectrum is not None, executor)
        is_auto = isinstance(spectrum, str) and spectrum == "auto"
        if template is not None:
            eff = measured(h, positions, with_roles(template, h, positions))
        elif is_auto and reference.is_auto(threshold):
            eff, reference = reference.use_as_template(h, positions, threshold, measured)
        else:
            eff = measured(h, positions, None)
        events = _triggered_events(h, positions, threshold)
        return outputs.finish(eff, args, reference, executor, events)


def _chosen_spectrum(
    args: argparse.Namespace, reference: Reference, threshold: float
) -> str | None:
    """The value of --spectrum, or "auto" if --pool, --template or the reference implies it."""
    given: str | None = args.spectrum
    for flag, is_used in (("--pool", args.pool), ("--template", args.template is not None)):
        if is_used and given not in (None, "auto"):
            raise ValueError(
                f"{flag} shares the band's shape, which only --spectrum auto fits; leave out "
                f"--spectrum {given}, or {flag}"
            )
        if is_used:
            return "auto"
    # The curve for a flat spectrum is another quantity, and would not match such a reference.
    if given is None and reference.is_auto(threshold):
        return "auto"
    return given


def _read_band(
    source: Source,
    args: argparse.Namespace,
    reference: Reference,
    has_spectrum: bool,
    executor: Any,
) -> tuple[AnyHist, dict[str, int]]:
    """Read or fill the online-offline histogram; also return the position of each axis."""
    if source.holds_events:
        if args.pool and args.by is None:
            raise ValueError("--pool needs slices to pool; give --by, such as a run number")
        events = EventSource(source, args, ("online", "offline"), executor)
        h = _fill_band(events, args.threshold, reference, has_spectrum)
        positions = {role: position for position, role in enumerate(h.axes.name)}
    else:
        refuse_event_flags(source, args)
        h = read_histogram(source)
        positions = _roles_of_axes(h, args)
    check_size(h, positions)
    return h, positions


def _triggered_events(h: AnyHist, positions: dict[str, int], threshold: float) -> Array:
    """The effective number of triggered events in each slice of a histogram."""
    online = positions["online"]
    offline = positions["offline"]
    cut = binning.place_threshold(threshold, h.axes[online], h.axes[offline])
    slices = binning.split(binning.read(h), online, offline)
    return np.array([triggered_entries(counts, cut) for counts in slices])


def _read_spectrum(text: str | None) -> tuple[Any, list[str]]:
    """The name or the histogram of ``--spectrum``, and the files that were read for it."""
    if text is None or text in SPECTRUM_NAMES:
        return text, []
    if ":" not in text:
        raise ValueError(f"--spectrum {text} must be auto, power, exponential or FILE:NAME")
    source = locate([text], ("TH1",), events=False)
    return read_histogram(source), source.paths


def _evaluate_in_x(text: str, x: Array) -> Array:
    """Evaluate the formula of --online-efficiency at the online values ``x``."""
    return np.asarray(Expression(text, ("x",))(lambda name: x), dtype=float)


def _read_online_efficiency(text: str) -> OnlineEfficiency:
    """Parse --online-efficiency: "auto", a number, or a function of x that can be pickled."""
    if text == "auto":
        return "auto"
    names = Expression(text, ("x",)).names
    if not names:
        return float(_evaluate_in_x(text, np.empty(0)))
    if names != ["x"]:
        raise ValueError(f"--online-efficiency {text!r} must be auto, a number or a formula in x")
    return partial(_evaluate_in_x, text)


def _roles_of_axes(h: AnyHist, args: argparse.Namespace) -> dict[str, int]:
    """The positions of a stored histogram's online, offline and by axis: by flag, or in order."""
    if args.pool and h.ndim == 2:
        raise ValueError("--pool needs slices to pool, and the histogram has only 2 axes")
    if (h.ndim == 3) != (args.by is not None or args.pool):
        raise ValueError(
            f"the histogram has {h.ndim} axes; --by AXIS is needed with three and only with three"
        )
    roles = ("online", "offline", "by")[: h.ndim]
    named = named_axes(h, args, roles)
    unnamed = [position for position in range(h.ndim) if position not in named.values()]
    positions = {}
    for role in roles:
        positions[role] = named[role] if role in named else unnamed.pop(0)
    return positions


def _fill_band(
    events: EventSource, threshold: float, reference: Reference, has_spectrum: bool
) -> AnyHist:
    """Fill the online-offline histogram, on bins from the flags, the reference or a sample."""
    online = events.given_axis("online")
    offline = events.given_axis("offline", reference.offline)
    by_axes = events.by_axes(reference.by)
    cuts: tuple[str, ...] = ()
    if online is None or offline is None:
        slices = 1
        if by_axes:  # a growing axis is still empty
            slices = by_axes[0].size or len(np.unique(events.sample.values["by"]))
        chosen = _choose_axes(events, threshold, slices)
        cuts = _cuts_against_sentinels(events, chosen)
        if online is None and has_spectrum:
            online = events.given_axis("online", reference.online(threshold, slices))
        if online is None:
            online = chosen.online
        if offline is None:
            offline = chosen.offline
    binning.place_threshold(threshold, online, offline)  # refuses bad bins before the long read
    return events.fill([online, offline, *by_axes], cuts)


def _choose_axes(events: EventSource, threshold: float, slices: int) -> MethodAxes:
    """Choose the online and the offline bins from a sample of the events."""
    values, entries = events.sample
    return method_axes(
        Events(values["online"], values["offline"], values.get("weight"), entries),
        threshold,
        online_label=events.expressions["online"],
        offline_label=events.expressions["offline"],
        slices=slices,
    )


def _cuts_against_sentinels(events: EventSource, chosen: MethodAxes) -> tuple[str, ...]:
    """The cuts that leave out sentinel values such as -9999. Warns if there are any."""
    values, entries = events.sample
    cuts = []
    share = 0.0
    for role, sentinels in chosen.sentinels.items():
        cuts += [f"{bracketed(events.expressions[role])} != {value!r}" for value in sentinels]
        share += np.isin(values[role], sentinels).mean()
    if cuts:
        _warn(
            f"about {max(share * entries, 1):,.0f} entries have {chosen.describe_sentinels()}, "
            "and are left out; exclude them with --cut if that is expected"
        )
    return tuple(cuts)


# count


def count(args: argparse.Namespace) -> int:
    """Run ``count``: a turn-on from the passing and all events of a calibration sample."""
    source = locate(args.sources, ("TEfficiency", "TProfile", *HISTOGRAMS), events=True)
    total_source = None if source.holds_events else _locate_total(source, args.total)
    total_paths = total_source.paths if total_source else []
    outputs.check(args, source.paths + total_paths)
    reference = Reference.read(args.reference)
    with _executor(args) as executor:
        offline: int | None = 0
        if source.holds_events and args.total is not None:
            events = EventSource(source, args, ("offline",), executor)
            passed, total = _fill_hits_and_trials(events, reference, args)
        elif source.holds_events:
            events = EventSource(source, args, ("offline", "passed"), executor)
            passed, total = _fill_passed_and_total(events, reference, args)
        else:
            refuse_event_flags(source, args)
            passed, total = _read_passed_and_total(source, total_source)
            offline = _offline_position(total, args)
        eff = count_efficiency(passed, total, offline=offline)
        check_size(total, {"offline": eff._slices.offline})
        return outputs.finish(eff, args, reference, executor)


def _locate_total(source: Source, total: str | None) -> Source | None:
    """Find the histogram of --total, which is needed only with a histogram of passing events."""
    is_needed = source.classname.startswith(HISTOGRAMS)
    if is_needed != (total is not None):
        remedy = (
            "give the histogram of all events with --total NAME"
            if is_needed
            else "leave out --total"
        )
        raise ValueError(f"{source.name or source.paths[0]!r} is a {source.classname}; {remedy}")
    if total is None:
        return None
    _, name = split_source(total)
    if name or total.endswith(".root"):
        return locate([total], HISTOGRAMS, events=False)
    return locate([f"{path}:{total}" for path in source.paths], HISTOGRAMS, events=False)


def _read_passed_and_total(source: Source, total_source: Source | None) -> tuple[AnyHist, AnyHist]:
    if total_source is None:  # a TEfficiency or a TProfile holds both
        return read_histogram(source, "passed"), read_histogram(source, "total")
    return read_histogram(source), read_histogram(total_source)


def _offline_position(total: AnyHist, args: argparse.Namespace) -> int | None:
    """The position of a stored histogram's offline axis, if the flags decide it."""
    named = named_axes(total, args, ("offline", "by"))
    if "by" in named and total.ndim == 1:
        raise ValueError("the histogram has only one axis; leave out --by")
    if "offline" in named:
        return named["offline"]
    if "by" in named and total.ndim == 2:
        return 1 - named["by"]
    return None


def _fill_hits_and_trials(
    events: EventSource, reference: Reference, args: argparse.Namespace
) -> tuple[AnyHist, AnyHist]:
    """Add up a table's columns of hits and of trials, with the offline axis first."""
    if args.passed is None or args.weight is not None:
        raise ValueError(
            "--total gives a table's trials; give its hits with --passed, and no --weight"
        )
    offline = events.given_axis("offline", reference.offline)
    if offline is None:
        offline = scan_axis(events.sample.values["offline"], events.expressions["offline"])
    axes = [offline, *events.by_axes(reference.by)]
    sums = []
    for column, other in ((args.passed, args.total), (args.total, args.passed)):
        # A row that lacks one of the two counts must be left out of both.
        h = events.fill(axes, weight=f"{bracketed(column)} + 0 * {bracketed(other)}")
        counts = np.array(h.values(flow=True), float)
        if np.any(counts != np.abs(np.rint(counts))):
            raise ValueError(f"{column!r} is no count; give whole numbers of hits and of trials")
        sums.append(binning.build(h.axes, counts, counts))
    return sums[0], sums[1]


def _fill_passed_and_total(
    events: EventSource, reference: Reference, args: argparse.Namespace
) -> tuple[AnyHist, AnyHist]:
    """Fill the histograms of the passing events and of all events, with the offline axis first."""
    offline = events.given_axis("offline", reference.offline)
    if offline is None:
        values, entries = events.sample
        label = events.expressions["offline"]
        if args.model == NO_FIT:
            offline = axis_without_rise(values["offline"], entries, label)
        else:
            offline = counting_axis(values["offline"], values["passed"] > 0, entries, label)
    elif args.offline_bins and args.model != NO_FIT:
        values, _ = events.sample
        warn_of_points_in_bins(values["offline"], values["passed"] > 0, offline)
    # Zero fills the one bin of this axis, a positive value its overflow, a negative its underflow.
    decision = hist.axis.Variable([0, TINY], name="passed")
    h: Any = events.fill([decision, offline, *events.by_axes(reference.by)])
    underflow = h.variances(flow=True)[0]
    if underflow.any():
        raise ValueError(
            f"--passed {events.expressions['passed']!r} is negative for some events, which is "
            "neither true nor false; write it as a comparison, and exclude undecided events with "
            "--cut"
        )
    passed = h[{0: hist.overflow}]
    total = h[{0: sum}]
    return passed, total


# show and demo


def show(args: argparse.Namespace) -> int:
    """Run ``show``: fit, print, plot or export a saved efficiency."""
    outputs.check(args, [args.file])
    eff = load(args.file)
    reference = Reference.read(args.reference)
    with _executor(args) as executor:
        return outputs.finish(eff, args, reference, executor)


def demo(args: argparse.Namespace) -> int:
    """Run ``demo``: fit the paper's first example, and print the result beside its truth."""
    toy = toys.paper("first")
    eff = trigger_efficiency(toy.sample(1_000_000, seed=1), toy.threshold)
    fit = eff.fit("emg")
    slope = toy.mean[1]
    truths = {"mu": slope * toy.threshold, "sigma": toy.sigma, "lam": toy.lam}
    rows = [
        (name, with_error(fit.values[name], fit.errors[name]), str(truth))
        for name, truth in truths.items()
    ]
    height = with_error(eff.plateau.height, eff.plateau.error)
    rows.append(("plateau height", height, f"{1 / slope}"))
    title = "The first example of arXiv:1901.10767, from 1,000,000 triggered events"
    print(Table(title, ("", "fit", "truth"), rows).text())
    path = "hist-trigger-demo.png"
    pictures.draw(fit.plot, path)
    print(f"Wrote {path}")
    return 0


SUBCOMMANDS: dict[str, Callable[[argparse.Namespace], int]] = {
    "measure": measure,
    "count": count,
    "show": show,
    "demo": demo,
}
