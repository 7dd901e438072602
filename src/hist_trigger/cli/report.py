"""One HTML page that needs no other file: the figures, the points, the checks and the slices."""

import argparse
import base64
import html
import re
import shlex
from collections.abc import Iterator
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
from .outcome import Outcome, Point
from .reference import ALARM, WHOLE, Agreement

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
h2 { margin-top: 1.6em; border-bottom: 1px solid #ccc }
img { display: block; max-width: 100%; max-height: 36em; margin: 1em auto }
div { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; margin-top: .4em; font-variant-numeric: tabular-nums;
        overflow-wrap: normal }
th, td { padding: .2em 1.2em .2em .4em; border-bottom: 1px solid #e3e3e3; vertical-align: top }
td:first-child { white-space: nowrap }
code { display: block; padding: .6em; background: #f3f3f3; white-space: pre-wrap }
.good, .bad { padding: .6em 1em; border-left: .4em solid }
.good { background: #e8f5e9; border-color: #2e7d32 }
.bad { background: #fdecea; border-color: #c62828 }
footer { margin-top: 3em; color: #555; font-size: .9em }
</style>
"""
# A report is passed around, so it leaves out the password and the query of a URL.
_SECRETS = re.compile(r"(?<=://)[^/@\s]*@|(?<=[^\s?])\?[\w%.-]+=[^\s:]*")
FLAT = (
    "This is the efficiency for a flat online spectrum, which has no systematic error. For the "
    "efficiency that counting would give, with a total error, pass --spectrum auto."
)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"


def _list(items: list[str]) -> str:
    return "<ul>" + "".join(_tag("li", item) for item in items) + "</ul>"


def _image(png: bytes, what: str) -> str:
    return f'<img alt="{what}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _without_notes(table: Table) -> str:
    """The notes are among the warnings."""
    return replace(table, notes=()).html()


def _verdict(outcome: Outcome, has_warnings: bool) -> str:
    objections = outcome.objections()
    if objections:
        sentences = [objection[0].upper() + objection[1:] for objection in objections]
        return f'<div class="bad"><b>This result needs attention.</b>{_list(sentences)}</div>'
    verdict = "Every check has passed."
    if has_warnings:
        verdict += " Read the warnings below, too."
    return f'<div class="good">{verdict}</div>'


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
        yield _tag("p", FLAT)
    yield _without_notes(fit._table())


def _point_of_slice(point: Point, index: tuple[int, ...], has_total: bool) -> str:
    value, error, total = _rounded(point, index)
    if not error:
        return value
    if has_total:
        return f"{value} ± {error} ({total})"
    return f"{value} ± {error}"


def _points_of_trend(outcome: Outcome, trend: Trend) -> Iterator[str]:
    slices = outcome.eff._slices
    points = outcome.points.values()
    rows = []
    for name, index in zip(slices.slice_names(), np.ndindex(slices.further_shape), strict=True):
        rows.append([name] + [_point_of_slice(point, index, outcome.has_total) for point in points])
    header = ["slice"] + [f"{level:.0%} point" for level in outcome.points]
    if outcome.has_total:
        yield _tag("p", "Errors are statistical, with the total error in brackets.")
    else:
        yield _tag("p", FLAT)
    yield Table(trend._table().title, header, rows).html()


def _failed_slices(outcome: Outcome, trend: Trend) -> str:
    names = outcome.eff._slices.slice_names()
    unfitted = [name for i, name in enumerate(names) if i not in trend._fits]
    rows = []
    for name, reason in zip(unfitted, trend.failed.values(), strict=True):
        rows.append((name, "no result", one_line(reason)))
    for check in outcome.eff.diagnostics:
        if not check.ok and check.name != "measurable":  # such a slice is among the unfitted
            rows.append((check.where, f"check {check.name!r}", one_line(check.message)))
    matches = outcome.agreement.matches if outcome.agreement else {}
    for name, match in matches.items():
        if match.p_value * len(matches) < ALARM:
            reason = f"it differs from the reference, with p = {match.p_value:.1g}"
            rows.append((name, "reference", reason))
    if not rows:
        return "<p>None.</p>"
    return Table("", ("slice", "failure", "reason"), rows).html()


def _reference(agreement: Agreement, style: str | None) -> Iterator[str]:
    yield "<h2>Reference</h2>" + agreement.table().html()
    if agreement.worst != WHOLE:
        yield _tag("p", f"The figure shows {agreement.worst}.")
    comparison = agreement.matches[agreement.worst].bins
    yield _image(pictures.png(comparison, style), "The comparison with the reference")


def _sections(outcome: Outcome, args: argparse.Namespace) -> Iterator[str]:
    eff = outcome.eff
    result = outcome.result
    yield _verdict(outcome, bool(args.warnings))
    yield _image(pictures.png(result, args.style), "The fit or the trend")
    yield "<h2>Points</h2>"
    if isinstance(result, Fit):
        yield from _points_of_fit(outcome, result)
    else:
        yield from _points_of_trend(outcome, result)
        yield "<h2>Slices that failed</h2>" + _failed_slices(outcome, result)
    yield "<h2>Checks</h2>" + _without_notes(eff.diagnostics._table())
    if args.warnings:
        yield "<h2>Warnings</h2>" + _list(args.warnings)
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
        f"{HEAD}{STYLE}{_tag('title', title)}\n</head>\n<body>",
        _tag("h1", title),
        *_sections(outcome, args),
        f"<footer>Made by hist-trigger {version('hist-trigger')} with",
        _tag("code", f"hist-trigger {typed}") + "</footer>\n</body>\n</html>\n",
    ]
    page = "\n".join(parts).encode(errors="backslashreplace")
    put(args.report, lambda new: new.write_bytes(page), _is_report, "a report of hist-trigger")
