"""Write what the flags ask for, print the outcome as text or JSON, and give the exit status."""

import argparse
import json
import math
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._text import with_error, with_errors
from .._typing import Array
from ..events.files import file_on_disk
from ..results.efficiency import Efficiency
from ..results.fit import Fit
from ..results.trend import Trend
from ..storage import exports
from ..storage.outputs import resolve_target
from ..warnings import _warn
from . import pictures
from .flags import one_line
from .history import Change, History
from .outcome import Outcome, Point
from .reference import WHOLE, Agreement, Match, Reference
from .report import write_report

# Exit statuses
FIT_FAILED = 3
OBJECTED = 4


def _is_same_file(path: Path, other: Path) -> bool:
    return path == other or (path.exists() and other.exists() and path.samefile(other))


def check(args: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse, before any work, a file that cannot be written or that is also read."""
    if args.reference is not None:
        inputs = [*inputs, args.reference]
    on_disk = [file_on_disk(name) for name in inputs]
    taken = [path for path in on_disk if path is not None]
    for flag in ("output", "plot", "export", "report"):
        name = getattr(args, flag)
        if name is None:
            continue
        path = resolve_target(name)
        for other in taken:
            if _is_same_file(path, other):
                raise ValueError(f"--{flag} {name} would write over {other}; choose another name")
        taken.append(path)
    if args.plot is not None:
        pictures.picture_format(args.plot)
    if args.style is not None:
        pictures.find_style(args.style)
    if args.export is not None:
        exports.check(args.export)


def finish(
    eff: Efficiency,
    args: argparse.Namespace,
    reference: Reference,
    executor: Any,
    events: Array | None = None,
) -> int:
    """Fit or track the efficiency, write every result, and return the exit status.

    ``events`` are those of each slice, which an efficiency does not keep for one that has failed.
    """
    eff.diagnostics._warn()
    if args.output is not None:
        eff.save(args.output)
    outcome = Outcome.of(eff, args, reference, executor, events)
    if args.plot is not None:
        pictures.draw(_to_plot(outcome), args.plot, args.style)
    print(_as_json(outcome) if args.json else _as_text(outcome))
    if args.export is not None:
        _export(outcome, args.export)
    if args.report is not None:
        write_report(outcome, args)
    if not outcome.fitted:
        return FIT_FAILED
    objections = outcome.objections() if args.strict else []
    if objections:
        print(f"hist-trigger: --strict: {'; '.join(objections)}", file=sys.stderr)
        return OBJECTED
    return 0


def _to_plot(outcome: Outcome) -> pictures.Drawable:
    if outcome.agreement and outcome.eff.ndim == 1:
        return outcome.agreement.matches[WHOLE].bins
    return outcome.result


def _export(outcome: Outcome, path: str) -> None:
    if exports.check(path) not in (".json", ".json.gz"):
        outcome.eff.export(path)
    elif outcome.fitted:
        outcome.result.export(path)
    else:
        _warn(f"{path} is not written, since the fit failed; try another --model")


# Text


def _point_as_text(point: Point, has_systematics: bool) -> str:
    value = float(point.value)
    total_error = float(point.total_error)
    if not math.isfinite(value):
        return "not reached"
    if has_systematics and math.isfinite(total_error):
        return with_errors(value, float(point.error), total_error)
    return with_error(value, float(point.error))


def _as_text(outcome: Outcome) -> str:
    """The tables, without their notes, which have gone to stderr as warnings."""
    eff = outcome.eff
    tables = [eff._table(), eff.diagnostics._table(), outcome.result._table()]
    if outcome.history and outcome.history.changes:
        tables.append(outcome.history.table_of_changes())
    if outcome.agreement:
        tables.append(outcome.agreement.table())
    paragraphs = [table.text(notes=False) for table in tables]
    if isinstance(outcome.result, Fit) and outcome.result.valid:
        lines = [
            f"{level:.0%} point: {_point_as_text(point, eff._slices.has_systematics)}"
            for level, point in outcome.points.items()
        ]
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


# JSON


def _as_json(outcome: Outcome) -> str:
    """Everything that was found, for other programs."""
    eff = outcome.eff
    document: dict[str, Any] = {"threshold": outcome.threshold, "model": outcome.result.model}
    if isinstance(outcome.result, Fit):
        document["fit"] = _fit_as_dict(outcome.result)
    else:
        assert outcome.history is not None
        document["trend"] = _trend_as_dict(outcome.result, outcome.history)
    document["points"] = {
        level: _point_as_dict(point, outcome.has_total) for level, point in outcome.points.items()
    }
    document["plateau"] = asdict(eff._plateau())
    if eff.edge:
        document["edge"] = {name: value._asdict() for name, value in vars(eff.edge).items()}
    document["efficiency"] = _bins_as_dict(eff, outcome.has_total)
    checks = [asdict(check) | {"message": one_line(check.message)} for check in eff.diagnostics]
    document["diagnostics"] = {"ok": eff.diagnostics.ok, "checks": checks}
    if outcome.agreement:
        document["reference"] = _agreement_as_dict(outcome.agreement)
    document["objections"] = outcome.objections()
    return json.dumps(_in_json_types(document), allow_nan=False)


def _in_json_types(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _in_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_in_json_types(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _fit_as_dict(fit: Fit) -> dict[str, Any]:
    return {
        "valid": fit.valid,
        "values": fit.values,
        "errors": fit.errors,
        "chi2": fit.chi2,
        "ndof": fit.ndof,
        "p_value": fit.p_value,
    }


def _change_as_dict(change: Change) -> dict[str, Any]:
    step = change.step
    return {"label": change.label, "shift": step.position._asdict(), "width": step.width._asdict()}


def _trend_as_dict(trend: Trend, history: History) -> dict[str, Any]:
    parameters = {}
    for name in trend._model.names:
        h = trend.parameter(name)
        parameters[name] = {"value": h.values(), "error": np.sqrt(np.asarray(h.variances()))}
    return {
        "labels": [labels if len(labels) > 1 else labels[0] for labels in trend._places],
        "events": history.events,
        "p_value": trend.p_value,
        "changes": trend.changes,
        "steps": [_change_as_dict(change) for change in history.changes],
        "failed": {label: one_line(reason) for label, reason in trend.failed.items()},
        "doubtful": {label: one_line(reason) for label, reason in trend.doubtful.items()},
        "parameters": parameters,
    }


def _point_as_dict(point: Point, has_total: bool) -> dict[str, Any]:
    numbers = {"value": point.value, "error": point.error}
    if has_total:
        numbers["total_error"] = point.total_error
    return numbers


def _bins_as_dict(eff: Efficiency, has_total: bool) -> dict[str, Any]:
    """In each array, the offline axis is the last."""
    offline = eff._slices.offline
    variances = np.moveaxis(eff.variances(), offline, -1)
    bins: dict[str, Any] = {
        "edges": eff.axes[offline].edges,
        "values": np.moveaxis(eff.values(), offline, -1),
        "errors": np.sqrt(variances),
        "interval": np.moveaxis(eff.interval(), offline + 1, -1),  # its two ends come first
    }
    if has_total:
        shifts = {name: np.moveaxis(shift, offline, -1) for name, shift in eff.systematics.items()}
        bins["systematics"] = shifts
        bins["total_errors"] = np.sqrt(variances + sum(shift**2 for shift in shifts.values()))
    return bins


def _match_as_dict(match: Match) -> dict[str, Any]:
    return {
        "p_value": match.p_value,
        "test": "events" if match.on_events else "bins",
        "chi2": match.bins.chi2,
        "ndof": match.bins.ndof,
        "shift": match.shift._asdict(),
        "ratio": match.bins.ratio.values(),
    }


def _agreement_as_dict(agreement: Agreement) -> dict[str, Any]:
    shared = {"is_template": agreement.reference.has_lent}
    if WHOLE in agreement.matches:
        return _match_as_dict(agreement.matches[WHOLE]) | shared
    slices = {name: _match_as_dict(match) for name, match in agreement.matches.items()}
    return {"p_value": agreement.p_value, "slices": slices} | shared
