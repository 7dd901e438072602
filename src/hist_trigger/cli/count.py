"""hist-trigger count: a turn-on from a calibration sample."""

import argparse
from typing import Any

import hist

from .._typing import AnyHist
from ..api import count_efficiency
from ..events.automatic.counted import counting_axis
from ..events.naming import split_source
from ..numerics import TINY
from . import outputs, sizes
from .events import Reader
from .histograms import named_axes, read_histogram, refuse_event_flags
from .locating import Named, locate
from .reference import Reference
from .workers import executor_for

HISTOGRAMS = ("TH1", "TH2", "TH3")


def _locate_total(source: Named, total: str | None) -> Named | None:
    """The histogram of all events, which only a histogram of the passing ones needs."""
    needed = source.classname.startswith(HISTOGRAMS)
    if needed != (total is not None):
        remedy = "give that of all events with --total NAME" if needed else "leave out --total"
        raise ValueError(f"{source.name or source.paths[0]!r} is a {source.classname}; {remedy}")
    if total is None:
        return None
    elsewhere = split_source(total)[1] or total.endswith(".root")
    given = [total] if elsewhere else [f"{path}:{total}" for path in source.paths]
    return locate(given, HISTOGRAMS, events=False)


def _from_events(reader: Reader, reference: Reference) -> tuple[AnyHist, AnyHist]:
    """The passing events and all of them, with the offline axis first."""
    if (offline := reader.given_axis("offline", reference.offline)) is None:
        values, entries = reader.sample
        label = reader.columns["offline"]
        offline = counting_axis(values["offline"], values["passed"] > 0, entries, label)
    # Zero fills the one bin of this axis, and any positive value its overflow.
    decision = hist.axis.Variable([0, TINY], name="passed")
    h: Any = reader.fill([decision, offline, *reader.by_axes(reference.by)])
    if h.variances(flow=True)[0].any():
        raise ValueError(
            f"--passed {reader.columns['passed']!r} is negative for some events, which is neither "
            "true nor false; write it as a comparison, and exclude undecided events with --cut"
        )
    return h[{0: hist.overflow}], h[{0: sum}]


def _offline_axis(total: AnyHist, args: argparse.Namespace) -> int | None:
    """The position of a stored histogram's offline axis, if the flags decide it."""
    found = named_axes(total, args, ("offline", "by"))
    if "by" in found and total.ndim == 1:
        raise ValueError("the histogram has only one axis; leave out --by")
    return found.get("offline", 1 - found["by"] if "by" in found and total.ndim == 2 else None)


def run(args: argparse.Namespace) -> int:
    source = locate(args.sources, ("TEfficiency", *HISTOGRAMS), events=True)
    other = _locate_total(source, args.total)
    outputs.check(args, source.paths + (other.paths if other else []))
    reference = Reference.read(args.reference)
    with executor_for(args) as executor:
        offline: int | None = 0
        if source.holds_events:
            reader = Reader.of(source, args, ("offline", "passed"), executor)
            passed, total = _from_events(reader, reference)
        else:
            refuse_event_flags(source, args)
            passed = read_histogram(source, None if other else "passed")
            total = read_histogram(other) if other else read_histogram(source, "total")
            offline = _offline_axis(total, args)
        eff = count_efficiency(passed, total, offline=offline)
        sizes.check_histogram(total, {"offline": eff._slices.offline})
        return outputs.finish(eff, args, reference, executor)
