"""One HTML page that needs no other file: the verdict, the figures, the points, and the checks."""

import argparse
import base64
import re
import shlex
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import numpy as np

from .._text import Table, with_error
from ..results.fit import Fit
from ..results.trend import Trend
from ..storage.outputs import put
from . import pictures
from .flags import one_line
from .history import Figures, as_text
from .outcome import Outcome, Point, fit_options
from .reference import WHOLE, Agreement, Reference
from .verdict import (
    ROUGHNESS_CHECKS,
    bullets,
    ranges,
    rough_slices,
    table,
    tag,
    verdict_on_fit,
    verdict_on_trend,
)

HEAD = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="generator" content="hist-trigger">
"""
STYLE = """<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 56em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.4em }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ccc }
img { display: block; max-width: 100%; max-height: 42em; margin: 1em auto }
div { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; margin-top: .4em; font-variant-numeric: tabular-nums;
        overflow-wrap: normal }
th, td { padding: .2em 1.2em .2em .4em; border-bottom: 1px solid #e3e3e3; vertical-align: top }
th { text-align: left }
td:first-child { min-width: 7em }
.numbers td + td { white-space: nowrap }
.numbers { font-size: .9em }
summary { cursor: pointer; margin: .6em 0 }
code { display: block; padding: .6em; background: #f3f3f3; white-space: pre-wrap }
section { margin: .6em 0; padding: .6em 1em; border-left: .4em solid }
section > * { margin: .3em 0 }
.note { background: #f3f3f3; border-color: #777 }
.good { background: #e8f5e9; border-color: #2e7d32 }
.bad { background: #fdecea; border-color: #c62828 }
footer { margin-top: 3em; color: #555; font-size: .9em }
</style>
"""
# A report is passed around, so it leaves out the password and the query of a URL.
_SECRETS = re.compile(r"(?<=://)[^/@\s]*@|(?<=[^\s?])\?[\w%.-]+=[^\s:]*")
COLUMNS = (
    "The width is half the distance from the 16% to the 84% point. Weighted events are given as "
    "their effective number."
)
FLAT = (
    "This is the efficiency for a flat online spectrum, which has no systematic error. For the "
    "efficiency that counting would give, with a total error, pass --spectrum auto."
)


def _image(png: bytes, what: str) -> str:
    return f'<img alt="{what}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _without_notes(table: Table) -> str:
    """The notes are among the warnings."""
    return replace(table, notes=()).html()


def _rounded(point: Point, index: tuple[int, ...] = ()) -> tuple[str, str, str]:
    """The value, its statistical error and its total error, of the slice with this index."""
    value = float(np.asarray(point.value)[index])
    error = float(np.asarray(point.error)[index])
    total = float(np.asarray(point.total_error)[index])
    if not np.isfinite(value):
        return "no result", "", ""
    value_text, _, error_text = with_error(value, error).partition(" ± ")
    total_text = with_error(total, total).partition(" ± ")[0] if np.isfinite(total) else "none"
    return value_text, error_text, total_text


def _points_of_fit(outcome: Outcome, fit: Fit) -> Iterator[str]:
    rows = [(f"{level:.0%}", *_rounded(point)) for level, point in outcome.points.items()]
    header = ("share of the plateau", fit._label, "statistical error", "total error")
    yield Table("", header, rows).html()
    if not outcome.has_total:
        yield tag("p", FLAT)
    yield _without_notes(fit._table())


def _point_of_slice(point: Point, index: tuple[int, ...], has_total: bool) -> str:
    value, error, total = _rounded(point, index)
    if not error:
        return value
    if has_total:
        return f"{value} ± {error} ({total})"
    return f"{value} ± {error}"


def _expected(outcome: Outcome, trend: Trend, args: argparse.Namespace) -> list[Figures]:
    """For each slice, the figures of its reference when that is fitted in the same way."""
    reference = outcome.agreement.reference if outcome.agreement else Reference()
    fitted: dict[int, Figures] = {}  # by the identity of the efficiency, as slices may share one
    expected = []
    for labels in trend._places:
        eff = reference.slice_for(labels)
        if id(eff) not in fitted:
            fit = None
            # The run's own fits have warned of a poor model. One that fails draws no line.
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                fit = None if eff is None else eff.fit(trend.model, **fit_options(args))
            fitted[id(eff)] = Figures.of(fit)
        expected.append(fitted[id(eff)])
    return expected


def _figure_of_trend(
    outcome: Outcome, trend: Trend, expected: list[Figures], style: str | None
) -> str:
    assert outcome.history is not None
    if len(trend._slices.further) > 1 or trend._slices.shared is not None or trend._scatters:
        return _image(pictures.png(trend, style), "The trend")
    png = pictures.history_png(trend, outcome.history, expected, style)
    return _image(png, "The 50% point, the width and the events of each slice")


def _failed_slices(outcome: Outcome, trend: Trend) -> str:
    """Each finding once, with all the slices that share it, as pooled ones do."""
    names = trend._slices.slice_names()
    places: dict[tuple[str, str], set[str]] = {}
    unfitted = [name for i, name in enumerate(names) if i not in trend._fits]
    for name, reason in zip(unfitted, trend.failed.values(), strict=True):
        places.setdefault(("no result", one_line(reason)), set()).add(name)
    numbers = [number for number in trend._fits.problems if number in trend._fits]
    if numbers:
        first = one_line(trend._fits.problems[numbers[0]])
        reason = f"The first: {first}" if len(numbers) > 1 else first
        places["doubtful fit", reason] = {names[number] for number in numbers}
    folded = ROUGHNESS_CHECKS if rough_slices(outcome) else ()
    for check in outcome.eff.diagnostics:
        # A slice that is not measurable is among the unfitted.
        if not check.ok and check.name not in ("measurable", *folded):
            finding = (f"check {check.name!r}", one_line(check.message))
            places.setdefault(finding, set()).add(check.where)
    if not places:
        return "<p>None.</p>"
    rows = [(ranges(names, where), *finding) for finding, where in places.items()]
    return table(("slices", "failure", "reason"), rows)


def _table_of_rough_slices(outcome: Outcome) -> str:
    rows = [
        (check.where, check.name, one_line(check.message))
        for check in outcome.eff.diagnostics
        if not check.ok and check.name in ROUGHNESS_CHECKS
    ]
    return table(("slice", "check", "reason"), rows, most=0)


def _each_slice(outcome: Outcome, trend: Trend) -> Iterator[str]:
    history = outcome.history
    assert history is not None
    if trend._scatters:
        yield _without_notes(trend._table())
        return
    header = ["slice", "events", "width"] + [f"{level:.0%} point" for level in outcome.points]
    rows = []
    for number, index in enumerate(np.ndindex(trend._slices.further_shape)):
        events = history.events[number]
        row = [history.names[number], f"{events:,.0f}" if np.isfinite(events) else "not kept"]
        row.append(as_text(history.figures[number].width))
        for point in outcome.points.values():
            row.append(_point_of_slice(point, index, outcome.has_total))
        rows.append(row)
    errors = "Errors are statistical, with the total error in brackets."
    yield tag(
        "p", f"These are {trend.model} fits. {COLUMNS} {errors if outcome.has_total else FLAT}"
    )
    yield f'<div class="numbers">{table(header, rows)}</div>'


def _reference(agreement: Agreement, style: str | None) -> Iterator[str]:
    matches = agreement.table()
    yield "<h2>Reference</h2>" + tag("p", matches.title) + table(matches.header, matches.rows)
    if agreement.worst != WHOLE:
        yield tag("p", f"The figure shows {agreement.worst}, which agrees least.")
    comparison = agreement.matches[agreement.worst].bins
    yield _image(pictures.png(comparison, style), "The comparison with the reference")


def _sections(outcome: Outcome, args: argparse.Namespace) -> Iterator[str]:
    eff = outcome.eff
    result = outcome.result
    if isinstance(result, Fit):
        yield from verdict_on_fit(outcome, bool(args.warnings))
        yield _image(pictures.png(result, args.style), "The fit")
        yield "<h2>Points</h2>"
        yield from _points_of_fit(outcome, result)
    else:
        expected = _expected(outcome, result, args)
        yield from verdict_on_trend(outcome, result, expected, bool(args.warnings))
        yield _figure_of_trend(outcome, result, expected, args.style)
        yield "<h2>Points</h2>"
        yield from _each_slice(outcome, result)
        yield "<h2>Slices that failed</h2>" + _failed_slices(outcome, result)
        if rough_slices(outcome):
            yield "<h2>Slices that are rough</h2>" + _table_of_rough_slices(outcome)
    yield "<h2>Checks</h2>" + _without_notes(eff.diagnostics._table())
    if args.warnings:
        yield "<h2>Warnings</h2>" + bullets(args.warnings)
    if outcome.agreement:
        yield from _reference(outcome.agreement, args.style)
    if eff.ndim == 1 and eff._outcomes and eff._outcomes[0].curve:
        yield "<h2>The steps of the method</h2>" + _image(pictures.steps_png(eff), "The steps")


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(HEAD)) == HEAD.encode()


def write_report(outcome: Outcome, args: argparse.Namespace) -> None:
    """Write the page to ``args.report``, under the rule on replacing files."""
    title = f"{outcome.eff._slices.kind} trigger efficiency against {outcome.eff._slices.label}"
    if outcome.threshold is not None:
        title += f", threshold {outcome.threshold:g}"
    words = [_SECRETS.sub("", word) if "://" in word else word for word in args.typed]
    typed = shlex.join(words)
    parts = [
        f"{HEAD}{STYLE}{tag('title', title)}\n</head>\n<body>",
        tag("h1", title),
        *_sections(outcome, args),
        f"<footer>Made by hist-trigger {version('hist-trigger')} with",
        tag("code", f"hist-trigger {typed}") + "</footer>\n</body>\n</html>\n",
    ]
    page = "\n".join(parts).encode(errors="backslashreplace")
    put(args.report, lambda new: new.write_bytes(page), _is_report, "a report of hist-trigger")
