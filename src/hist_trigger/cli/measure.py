"""hist-trigger measure: a turn-on from the triggered events alone."""

import argparse
from functools import partial
from typing import Any

import numpy as np

from .. import _arguments, binning
from .._typing import AnyHist, Array, Function
from ..api import trigger_efficiency
from ..estimators import SPECTRUM_NAMES
from ..events.automatic.axes import Events, method_axes
from ..events.automatic.stand_ins import describe
from ..events.expressions import Expression
from ..warnings import _warn
from . import outputs, sizes
from .events import Reader, bracketed
from .histograms import named_axes, read_histogram, refuse_event_flags
from .locating import Named, locate
from .reference import Reference
from .workers import executor_for

ROLES = ("online", "offline")


def _in_x(text: str, x: Array) -> Array:
    return np.asarray(Expression(text, ("x",))(lambda name: x), dtype=float)


def _online_efficiency(text: str) -> float | Function:
    """A number, or a function from an expression in x, which can be sent to workers."""
    expression = Expression(text, ("x",))
    if set(expression.names) - {"x"}:
        raise ValueError(f"--online-efficiency {text!r} must be a number or an expression in x")
    return partial(_in_x, text) if expression.names else float(expression(str))


def _from_events(reader: Reader, threshold: float, reference: Reference) -> AnyHist:
    """Fill on the bins that are given, and choose the others from a sample of the events."""
    online, offline = reader.given_axis("online"), reader.given_axis("offline", reference.offline)
    by, cuts = reader.by_axes(reference.by), tuple[str, ...]()
    if online is None or offline is None:
        values, entries = reader.sample
        events = Events(values["online"], values["offline"], values.get("weight"), entries)
        slices = (by[0].size or len(np.unique(values["by"]))) if by else 1
        labels = reader.columns["online"], reader.columns["offline"]
        choice = method_axes(events, threshold, labels, slices)
        online = choice.axes[0] if online is None else online
        offline = choice.axes[1] if offline is None else offline
        cuts = tuple(
            f"{bracketed(reader.columns[role])} != {value!r}"
            for role, found in choice.stand_ins.items()
            for value in found
        )
        if cuts:
            share = sum(np.isin(values[r], found).mean() for r, found in choice.stand_ins.items())
            _warn(
                f"about {max(share * entries, 1):,.0f} entries have {describe(choice.stand_ins)}, "
                "which seems to stand for a missing one, and are left out; exclude them with --cut "
                "if that is expected"
            )
    binning.place_threshold(threshold, online, offline)
    return reader.fill([online, offline, *by], cuts)


def _from_histogram(source: Named, args: argparse.Namespace) -> tuple[AnyHist, dict[str, int]]:
    """The histogram, and the positions of its online and its offline axis."""
    refuse_event_flags(source, args)
    h = read_histogram(source)
    if (h.ndim == 3) != (args.by is not None):
        raise ValueError(
            f"the histogram has {h.ndim} axes; --by AXIS is needed with three and only with three"
        )
    found = named_axes(h, args, (*ROLES, "by"))
    free = [i for i in range(h.ndim) if i not in found.values()]
    return h, {role: found[role] if role in found else free.pop(0) for role in ROLES}


def run(args: argparse.Namespace) -> int:
    threshold = _arguments.number(args.threshold, "--threshold")
    source, spectrum = locate(args.sources, ("TH2", "TH3"), events=True), args.spectrum
    read = list(source.paths)
    if spectrum is not None and spectrum not in SPECTRUM_NAMES:
        if ":" not in spectrum:
            raise ValueError(f"--spectrum {spectrum} must be auto, power, exponential or FILE:NAME")
        template = locate([spectrum], ("TH1",), events=False)
        spectrum, read = read_histogram(template), read + template.paths
    outputs.check(args, read)
    reference = Reference.read(args.reference)
    options: dict[str, Any] = {"spectrum": spectrum, "linearize": args.linearize}
    options["online_efficiency"] = _online_efficiency(args.online_efficiency)
    with executor_for(args) as executor:
        if source.holds_events:
            h = _from_events(Reader.of(source, args, ROLES, executor), threshold, reference)
            roles = {role: i for i, role in enumerate(ROLES)}
        else:
            h, roles = _from_histogram(source, args)
        sizes.check_histogram(h, roles)
        options |= roles
        eff = trigger_efficiency(h, threshold, args.plateau, executor=executor, **options)
        return outputs.finish(eff, args, reference, executor)
