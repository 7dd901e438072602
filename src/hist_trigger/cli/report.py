"""One HTML page that needs no other file: the verdict, the figures, the points, and the checks."""

import argparse
import base64
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np

from .._text import Table, to_digits_of
from ..results.fit import Fit
from ..results.trend import Trend
from ..storage.outputs import put
from ..warnings import _silenced
from . import pictures
from .findings import Findings, Point, fit_options
from .flags import one_line
from .history import Figures
from .reference import WHOLE, Agreement, Reference
from .verdict import (
    ROUGHNESS_CHECKS,
    bullets,
    rough_slices,
    table,
    tag,
    verdict_on_fit,
    verdict_on_trend,
)

# The start of every report, by which an earlier one is recognised and may be replaced.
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
    """An HTML image with the PNG embedded in it, and ``what`` as its alternative text."""
    return f'<img alt="{what}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _without_notes(table: Table) -> str:
    """A table as HTML without its notes, which the report lists among the warnings."""
    return replace(table, notes=()).html()


def _rounded(point: Point) -> tuple[str, str, str]:
    """A fit's point as three cells of a table: its value, statistical and total uncertainty."""
    value, error, total = map(float, point)
    if not np.isfinite(value):
        return "no result", "", ""
    total_text = to_digits_of(total, total) if np.isfinite(total) else "none"
    return to_digits_of(value, error), to_digits_of(error, error), total_text


def _points_of_fit(findings: Findings, fit: Fit) -> Iterator[str]:
    """The HTML for a single fit's points, such as the 50% point, and for its parameters."""
    rows = [(f"{level:.0%}", *_rounded(point)) for level, point in findings.points.items()]
    yield table(("share of the plateau", fit._label, "statistical error", "total error"), rows)
    if not findings.has_total:
        yield tag("p", FLAT)
    yield _without_notes(fit._table())


def _expected(findings: Findings, trend: Trend, args: argparse.Namespace) -> list[Figures]:
    """For each slice, the figures of its reference, fitted in the same way."""
    reference = findings.agreement.reference if findings.agreement else Reference()
    fitted: dict[int, Figures] = {}  # by the identity of the efficiency, as slices may share one
    expected = []
    for labels in trend._places:
        eff = reference.slice_for(labels)
        if id(eff) not in fitted:
            fit = None
            # The run's own fits have warned of a poor model. One that fails draws no line.
            with suppress(ValueError), _silenced():
                fit = None if eff is None else eff.fit(trend.model, **fit_options(args))
            fitted[id(eff)] = Figures.of(fit)
        expected.append(fitted[id(eff)])
    return expected


def _figure_of_trend(
    findings: Findings, trend: Trend, expected: list[Figures], style: str | None
) -> str:
    """The report's main figure for a trend: the history along one axis, or else its own plot."""
    assert findings.history is not None
    if len(trend._slices.further) > 1 or trend._slices.shared is not None or trend._scatters:
        return _image(pictures.png(trend.plot, style), "The trend")
    png = pictures.history_png(trend, findings.history, expected, style)
    return _image(png, "The 50% point, the width and the events of each slice")


def _failed_slices(findings: Findings, trend: Trend) -> str:
    """An HTML table of the failed fits and checks, each listed once with all its slices."""
    assert findings.history is not None
    names = findings.history.names
    places: dict[tuple[str, str], set[str]] = {}
    unfitted = [name for i, name in enumerate(names) if i not in trend._fits]
    for name, reason in zip(unfitted, trend.failed.values(), strict=True):
        places.setdefault(("no result", one_line(reason)), set()).add(name)
    numbers = [number for number in trend._fits.problems if number in trend._fits]
    if numbers:
        first = one_line(trend._fits.problems[numbers[0]])
        reason = f"The first: {first}" if len(numbers) > 1 else first
        places["doubtful fit", reason] = {names[number] for number in numbers}
    folded = ROUGHNESS_CHECKS if rough_slices(findings) else ()
    for check in findings.eff.diagnostics:
        # A slice that is not measurable is among the unfitted.
        if not check.ok and check.name not in ("measurable", *folded):
            finding = (f"check {check.name!r}", one_line(check.message))
            places.setdefault(finding, set()).add(check.where)
    if not places:
        return "<p>None.</p>"
    rows = [(findings.history.name_slices(where), *finding) for finding, where in places.items()]
    return table(("slices", "failure", "reason"), rows)


def _table_of_rough_slices(findings: Findings) -> str:
    """A folded HTML table of the slices that fail the closure or the systematic check."""
    rows = [
        (check.where, check.name, one_line(check.message))
        for check in findings.eff.diagnostics
        if not check.ok and check.name in ROUGHNESS_CHECKS
    ]
    return table(("slice", "check", "reason"), rows, most=0)


def _each_slice(findings: Findings, trend: Trend) -> Iterator[str]:
    """The HTML table of each slice's events, width and points."""
    history = findings.history
    assert history is not None
    if trend._scatters:
        yield _without_notes(trend._table())
        return
    header = ["slice", "events", *history.titles[1:]] + [
        f"{level:.0%} point" for level in findings.points
    ]
    rows = []
    for number in history.order:
        index = tuple(map(int, np.unravel_index(number, trend._slices.further_shape)))
        events = history.events[number]
        row = [history.names[number], f"{events:,.0f}" if np.isfinite(events) else "not kept"]
        row += history.texts(history.figures[number])[1:]
        for point in findings.points.values():
            row.append(point.text(findings.has_total, index))
        rows.append(row)
    errors = "Errors are statistical, with the total error in brackets."
    yield tag(
        "p", f"These are {trend.model} fits. {COLUMNS} {errors if findings.has_total else FLAT}"
    )
    yield f'<div class="numbers">{table(header, rows)}</div>'


def _reference(agreement: Agreement, style: str | None) -> Iterator[str]:
    """The report's section on the reference: the test of each slice, and a plot of the worst."""
    matches = agreement.table()
    yield "<h2>Reference</h2>" + tag("p", matches.title) + table(matches.header, matches.rows)
    if agreement.worst != WHOLE:
        yield tag("p", f"The figure shows {agreement.worst}, which agrees least.")
    comparison = agreement.matches[agreement.worst].bins
    yield _image(pictures.png(comparison.plot, style), "The comparison with the reference")


def _sections(findings: Findings, args: argparse.Namespace) -> Iterator[str]:
    """The HTML of the report's body, piece by piece."""
    eff = findings.eff
    result = findings.result
    if isinstance(result, Fit):
        yield from verdict_on_fit(findings, bool(args.warnings))
        yield _image(pictures.png(result.plot, args.style), "The fit")
        yield "<h2>Points</h2>"
        yield from _points_of_fit(findings, result)
    elif result is None:
        yield from verdict_on_fit(findings, bool(args.warnings))
        if eff.ndim <= 2:
            yield _image(pictures.png(eff.plot, args.style), "The efficiency")
        bins = findings.table()
        yield tag("h2", bins.title) + table(bins.header, bins.rows)
    else:
        expected = _expected(findings, result, args)
        yield from verdict_on_trend(findings, result, expected, bool(args.warnings))
        if findings.has_regions:
            curves = partial(result.plot, kind="curves")
            yield _image(pictures.png(curves, args.style), "The turn-on of each slice")
        yield _figure_of_trend(findings, result, expected, args.style)
        yield "<h2>Points</h2>"
        yield from _each_slice(findings, result)
        yield "<h2>Slices that failed</h2>" + _failed_slices(findings, result)
        if rough_slices(findings):
            yield "<h2>Slices that are rough</h2>" + _table_of_rough_slices(findings)
    yield "<h2>Checks</h2>" + _without_notes(eff.diagnostics._table())
    if args.warnings:
        yield "<h2>Warnings</h2>" + bullets(args.warnings)
    if findings.agreement:
        yield from _reference(findings.agreement, args.style)
    if eff.ndim == 1 and eff._outcomes and eff._outcomes[0].curve:
        yield "<h2>The steps of the method</h2>" + _image(pictures.steps_png(eff), "The steps")


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(HEAD)) == HEAD.encode()


def write_report(findings: Findings, args: argparse.Namespace) -> None:
    """Write the HTML page to ``args.report``. Only an earlier report may be replaced."""
    title = f"{findings.eff._slices.kind} trigger efficiency against {findings.eff._slices.label}"
    if findings.threshold is not None:
        title += f", threshold {findings.threshold:g}"
    words = [_SECRETS.sub("", word) if "://" in word else word for word in args.typed]
    typed = shlex.join(words)
    parts = [
        f"{HEAD}{STYLE}{tag('title', title)}\n</head>\n<body>",
        tag("h1", title),
        *_sections(findings, args),
        f"<footer>Made by hist-trigger {version('hist-trigger')} with",
        tag("code", f"hist-trigger {typed}") + "</footer>\n</body>\n</html>\n",
    ]
    page = "\n".join(parts).encode(errors="backslashreplace")
    put(args.report, lambda new: new.write_bytes(page), _is_report, "a report of hist-trigger")
