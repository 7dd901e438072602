"""The top of a report, which says what has changed and by how much; and the pieces of a page."""

import html
import itertools
import math
from collections.abc import Iterator, Sequence

from .._text import some
from ..messages import p_text
from ..results.trend import Trend
from .history import Figures, History, as_text, range_name
from .outcome import Outcome
from .reference import ALARM, WHOLE, Agreement

OPEN_ROWS = 40  # a longer table is folded away, so that the sections below it can be found
OPEN_CHANGES = 8  # the same for the changes, which must leave the figure near the top
# These judge a slice's own free shape. Healthy runs of some thousand events fail them by chance.
ROUGHNESS_CHECKS = ("closure", "systematic")


def tag(name: str, text: str) -> str:
    """An element that holds plain text."""
    return f"<{name}>{html.escape(text)}</{name}>"


def bullets(items: Sequence[str]) -> str:
    """A list of plain texts."""
    return "<ul>" + "".join(tag("li", item) for item in items) + "</ul>"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], most: int = OPEN_ROWS) -> str:
    """A table of plain texts. One of more than ``most`` rows opens with a click."""
    lines = ["".join(tag("th", cell) for cell in header)]
    lines += ["".join(tag("td", cell) for cell in row) for row in rows]
    whole = "<div><table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"
    if len(rows) <= most:
        return whole
    return f"<details><summary>Show the {len(rows):,} rows</summary>{whole}</details>"


def ranges(names: Sequence[str], chosen: set[str]) -> str:
    """Name some of the slices in a few words, with neighbours as ranges."""
    found = []
    for is_chosen, group in itertools.groupby(range(len(names)), lambda i: names[i] in chosen):
        numbers = list(group)
        if is_chosen:
            found.append(range_name(names, range(numbers[0], numbers[-1] + 1)))
    return some(found) or "the whole"  # a check of counts may concern no one slice


def _sentence(words: str) -> str:
    return words[0].upper() + words[1:] + "."


def _box(kind: str, headline: str, parts: Sequence[str] = ()) -> str:
    return f'<section class="{kind}">{tag("b", headline)}{"".join(parts)}</section>'


def _attention(objections: list[str]) -> str:
    sentences = [_sentence(objection) for objection in objections]
    return _box("bad", "This result needs attention.", [bullets(sentences)])


def _all_passed(outcome: Outcome, has_warnings: bool) -> str:
    """Below an alarm this is not green, which would seem to call it off."""
    advice = " Read the warnings below, too." if has_warnings else ""
    if outcome.differences():
        return _box("note", "The method's own checks have passed." + advice)
    return _box("good", "Every check has passed." + advice)


# One turn-on


def verdict_on_fit(outcome: Outcome, has_warnings: bool) -> Iterator[str]:
    """The boxes with which a report opens: first what has changed, then what is in doubt."""
    agreement = outcome.agreement
    if agreement and math.isfinite(agreement.p_value):
        shift = as_text(agreement.matches[WHOLE].shift, signed=True)
        details = [tag("p", f"Shift of the 50% point: {shift}; {p_text(agreement.p_value)}.")]
        if agreement.p_value < ALARM:
            yield _box("bad", "The turn-on differs from the reference.", details)
        else:
            yield _box("good", "The turn-on agrees with the reference.", details)
    doubts = outcome.doubts()
    yield _attention(doubts) if doubts else _all_passed(outcome, has_warnings)


# A trend


def _table_of_stretches(history: History) -> str:
    header = ["slices", "50% point", "change", "width", "change"]
    steps = [None] + [change.step for change in history.changes]
    rows = []
    for stretch, step in zip(history.stretches, steps, strict=True):
        row = [range_name(history.names, stretch.numbers)]
        row.append(as_text(stretch.mean.position))
        row.append(as_text(step.position, signed=True) if step else "")
        row.append(as_text(stretch.mean.width))
        row.append(as_text(step.width, signed=True) if step else "")
        rows.append(row)
    return table(header, rows, OPEN_CHANGES + 1)


def _between_slices(trend: Trend, history: History) -> str:
    test = f"Test of no drift: {p_text(trend.p_value)}."
    if history.changes:
        places = some([change.name for change in history.changes])
        note = f"Each change is from the row above. Errors are statistical. {test}"
        parts = [_table_of_stretches(history), tag("p", note)]
        return _box("bad", f"The turn-on changes at {places}.", parts)
    if trend._scatters:
        note = f"So many neighbours differ that there are no steady stretches. {test}"
        headline = f"The turn-on differs from slice to slice along {trend._title}."
        return _box("bad", headline, [tag("p", note)])
    if trend.p_value < ALARM:
        note = f"No single step stands out, so look for a slope or a scatter below. {test}"
        return _box("bad", f"The turn-on drifts along {trend._title}.", [tag("p", note)])
    if math.isnan(trend.p_value):
        note = "The test needs at least two slices with a result, which share no events."
        return _box("note", "The slices were not tested for a change.", [tag("p", note)])
    (stretch,) = history.stretches
    note = (
        f"The 50% point is {as_text(stretch.mean.position)} and the width is "
        f"{as_text(stretch.mean.width)}, with statistical errors. {test}"
    )
    headline = f"Nothing has changed in the {len(trend._fits):,} slices along {trend._title}."
    return _box("good", headline, [tag("p", note)])


def _table_of_shifts(agreement: Agreement, history: History, expected: Figures) -> str:
    """Each stretch against one reference. A short run may differ by too little to be named."""
    differing = agreement.differing
    rows = []
    for stretch in history.stretches:
        count = sum(history.names[number] in differing for number in stretch.numbers)
        shift = stretch.mean.minus(expected)
        row = [range_name(history.names, stretch.numbers), f"{count:,} of {len(stretch.numbers):,}"]
        row.append(as_text(shift.position, signed=True))
        row.append(as_text(shift.width, signed=True))
        rows.append(row)
    header = ("slices", "differing", "shift of the 50% point", "of the width")
    return table(header, rows, OPEN_CHANGES + 1)


def _against_reference(agreement: Agreement, history: History, expected: list[Figures]) -> str:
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


def rough_slices(outcome: Outcome) -> set[str]:
    """Those that ``--pool`` would help: they fit their own shapes, and only some do it badly."""
    slices = outcome.eff._slices.triggered
    options = slices.options if slices else {}
    if options.get("spectrum") != "auto" or options.get("pool"):
        return set()
    failed = [check for check in outcome.eff.diagnostics if not check.ok]
    rough = {check.where for check in failed if check.name in ROUGHNESS_CHECKS}
    return rough if len(rough) < len(outcome.eff._outcomes) else set()


def _doubts_of_trend(outcome: Outcome, trend: Trend, history: History) -> list[str]:
    """Those of ``--strict``, with the slices that they concern."""
    ignored = ROUGHNESS_CHECKS if rough_slices(outcome) else ()
    failures: dict[str, set[str]] = {}
    for check in outcome.eff.diagnostics:
        if not check.ok and check.name not in (*ignored, "measurable"):  # that one has no result
            failures.setdefault(check.name, set()).add(check.where)
    doubts = [
        f"the check {name!r} failed in {ranges(history.names, where)}"
        for name, where in failures.items()
    ]
    unfitted = {name for number, name in enumerate(history.names) if number not in trend._fits}
    if unfitted:
        doubts.append(f"there is no result for {ranges(history.names, unfitted)}")
    return doubts


def verdict_on_trend(
    outcome: Outcome, trend: Trend, expected: list[Figures], has_warnings: bool
) -> Iterator[str]:
    """The same for slices, of which a reference has ``expected`` these figures."""
    history = outcome.history
    assert history is not None
    yield _between_slices(trend, history)
    if outcome.agreement:
        yield _against_reference(outcome.agreement, history, expected)
    rough = rough_slices(outcome)
    doubts = _doubts_of_trend(outcome, trend, history)
    if doubts:
        yield _attention(doubts)
    elif not rough:
        yield _all_passed(outcome, has_warnings)
    if rough:
        headline = f"The curves of {len(rough):,} of {len(history.names):,} slices are rough."
        note = (
            "Each slice has fitted its own shape, which a short run does poorly. That does not "
            "enter the test for changes, but --strict objects to it. With --pool they share one."
        )
        yield _box("note", headline, [tag("p", note)])
