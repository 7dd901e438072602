"""The verdict at the top of a report, which says what has changed; and helpers for its HTML."""

import html
import itertools
import math
from collections.abc import Iterator, Sequence

from .._text import Table, some
from ..messages import p_text
from ..results.trend import Trend
from .findings import Findings
from .history import Figures, History, as_text, range_name
from .reference import ALARM, WHOLE, Agreement

OPEN_ROWS = 40  # a report's table of more rows is folded, so that the sections below can be found
OPEN_CHANGES = 8  # a table of more changes is folded, so that the figure stays near the top
# The checks of a shape that was fitted to one slice alone. Healthy runs of a few thousand events
# fail them by chance.
ROUGHNESS_CHECKS = ("closure", "systematic")


def tag(name: str, text: str) -> str:
    """An HTML element that holds escaped text."""
    return f"<{name}>{html.escape(text)}</{name}>"


def bullets(items: Sequence[str]) -> str:
    """An HTML list of escaped texts."""
    return "<ul>" + "".join(tag("li", item) for item in items) + "</ul>"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], most: int = OPEN_ROWS) -> str:
    """An HTML table of plain texts. One of more than ``most`` rows opens with a click."""
    whole = Table("", header, rows).html()
    if len(rows) <= most:
        return whole
    return f"<details><summary>Show the {len(rows):,} rows</summary>{whole}</details>"


def _box(kind: str, headline: str, parts: Sequence[str] = ()) -> str:
    """A coloured box of the verdict. ``kind`` is "good", "bad" or "note"."""
    return f'<section class="{kind}">{tag("b", headline)}{"".join(parts)}</section>'


def _verdict_on_checks(findings: Findings, has_warnings: bool) -> Iterator[str]:
    """The boxes that say whether the method's own checks and the fits have passed."""
    rough = rough_slices(findings)
    # A slice that fails the check "measurable" is listed among those without a fit.
    problems = findings.problems(("measurable", *ROUGHNESS_CHECKS) if rough else ("measurable",))
    advice = " Read the warnings below, too." if has_warnings else ""
    if problems:
        sentences = [f"{problem[0].upper()}{problem[1:]}." for problem in problems]
        yield _box("bad", "This result needs attention.", [bullets(sentences)])
    if rough:
        headline = (
            f"The curves of {len(rough):,} of {findings.eff._slices.count:,} slices are rough."
        )
        note = (
            "Each slice has fitted its own shape, which a short run does poorly. That does not "
            "enter the test for changes, but --strict objects to it. With --pool they share one."
        )
        yield _box("note", headline, [tag("p", note)])
    if problems or rough:
        return
    if findings.differences():  # a green box below an alarm would seem to call it off
        yield _box("note", "The method's own checks have passed." + advice)
    else:
        yield _box("good", "Every check has passed." + advice)


# One turn-on


def verdict_on_fit(findings: Findings, has_warnings: bool) -> Iterator[str]:
    """The boxes that open the report of a single fit: the reference first, then the checks."""
    agreement = findings.agreement
    if agreement and WHOLE in agreement.matches and math.isfinite(agreement.p_value):
        shift = as_text(agreement.matches[WHOLE].shift, signed=True)
        details = [tag("p", f"Shift of the 50% point: {shift}; {p_text(agreement.p_value)}.")]
        if agreement.p_value < ALARM:
            yield _box("bad", "The turn-on differs from the reference.", details)
        else:
            yield _box("good", "The turn-on agrees with the reference.", details)
    yield from _verdict_on_checks(findings, has_warnings)


# A trend


def _table_of_periods(history: History) -> str:
    """An HTML table of the stable periods, each with its change from the one before."""
    header = ["slices", *(cell for title in history.titles for cell in (title, "change"))]
    steps = [[""] * len(history.titles)]
    steps += [history.texts(change.step, signed=True) for change in history.changes]
    rows = []
    for period, step in zip(history.periods, steps, strict=True):
        pairs = zip(history.texts(period.mean), step, strict=True)
        rows.append([range_name(history.names, period.numbers), *itertools.chain(*pairs)])
    return table(header, rows, OPEN_CHANGES + 1)


def _between_slices(trend: Trend, history: History) -> str:
    """The box that says whether the turn-on changes, drifts or scatters between slices."""
    test = f"Test of no drift: {p_text(trend.p_value)}."
    if history.changes:
        places = some([change.name for change in history.changes])
        note = f"Each change is from the row above. Errors are statistical. {test}"
        parts = [_table_of_periods(history), tag("p", note)]
        return _box("bad", f"The turn-on changes at {places}.", parts)
    if trend._scatters:
        note = f"Too many neighbours differ for there to be stable periods. {test}"
        headline = f"The turn-on differs from slice to slice along {trend._title}."
        return _box("bad", headline, [tag("p", note)])
    if trend.p_value < ALARM:
        note = f"No single step stands out, so look for a slope or a scatter below. {test}"
        return _box("bad", f"The turn-on drifts along {trend._title}.", [tag("p", note)])
    if math.isnan(trend.p_value):
        note = "The test needs at least two slices with a result, which share no events."
        return _box("note", "The slices were not tested for a change.", [tag("p", note)])
    (period,) = history.periods
    pairs = zip(history.titles, history.texts(period.mean), strict=True)
    means = " and the ".join(f"{title} is {text}" for title, text in pairs)
    note = f"The {means}, with statistical errors. {test}"
    headline = f"Nothing has changed in the {len(trend._fits):,} slices along {trend._title}."
    return _box("good", headline, [tag("p", note)])


def _table_of_shifts(agreement: Agreement, history: History, expected: Figures) -> str:
    """An HTML table of each stable period's shift from a single reference.

    The mean of a period shows a shift that is not significant in any one of its short runs.
    """
    differing = agreement.differing
    rows = []
    for period in history.periods:
        count = sum(history.names[number] in differing for number in period.numbers)
        shift = period.mean.minus(expected)
        row = [range_name(history.names, period.numbers), f"{count:,} of {len(period.numbers):,}"]
        rows.append(row + history.texts(shift, signed=True))
    header = ["slices", "differing", "shift of the 50% point"]
    header += [f"of the {title}" for title in history.titles[1:]]
    return table(header, rows, OPEN_CHANGES + 1)


def _against_reference(agreement: Agreement, history: History, expected: list[Figures]) -> str:
    """The box that says which slices differ from the reference."""
    if math.isnan(agreement.p_value):
        return _box("note", "The slices could not be tested against the reference.")
    if agreement.p_value >= ALARM:
        return _box("good", f"No slice differs from the reference ({p_text(agreement.p_value)}).")
    differing = agreement.differing
    count = f"{len(differing):,} of {len(agreement.matches):,} slices"
    headline = f"The turn-on differs from the reference in {count}."
    if history.changes and agreement.reference.slice_for(()) is not None:
        return _box("bad", headline, [_table_of_shifts(agreement, history, expected[0])])
    rows = [
        (name, as_text(match.shift, signed=True))
        for name, match in agreement.matches.items()
        if name in differing
    ]
    return _box("bad", headline, [table(("slice", "shift of the 50% point"), rows, OPEN_CHANGES)])


def rough_slices(findings: Findings) -> set[str]:
    """The slices whose own shape fails a check, if ``--pool`` would help them.

    It would if the slices were not pooled, and some of them pass.
    """
    slices = findings.eff._slices.triggered
    options = slices.options if slices else {}
    if options.get("spectrum") != "auto" or options.get("pool"):
        return set()
    failed = [check for check in findings.eff.diagnostics if not check.ok]
    rough = {check.where for check in failed if check.name in ROUGHNESS_CHECKS}
    return rough if len(rough) < len(findings.eff._outcomes) else set()


def verdict_on_trend(
    findings: Findings, trend: Trend, expected: list[Figures], has_warnings: bool
) -> Iterator[str]:
    """The boxes that open the report of a trend: changes, the reference, then the checks.

    ``expected`` holds the reference's figures for each slice.
    """
    history = findings.history
    assert history is not None
    yield _between_slices(trend, history)
    if findings.agreement:
        yield _against_reference(findings.agreement, history, expected)
    yield from _verdict_on_checks(findings, has_warnings)
