"""Write what the flags ask for, print the findings as text or JSON, and give the exit status."""

import argparse
import json
import math
import sys
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._typing import Array
from ..events.files import file_on_disk
from ..results.efficiency import Efficiency
from ..results.fit import Fit
from ..results.trend import Trend
from ..storage import exports
from ..storage.outputs import resolve_target
from ..warnings import _warn
from . import pictures
from .findings import Findings, Point
from .flags import NO_FIT, one_line
from .history import Change, History
from .reference import WHOLE, Agreement, Match, Reference
from .report import write_report

FIT_FAILED = 3  # the exit status if the fit has failed, or that of every slice
OBJECTED = 4  # the exit status if --strict has found a failed check, a change or a mismatch


def _is_same_file(path: Path, other: Path) -> bool:
    return path == other or (path.exists() and other.exists() and path.samefile(other))


def check(args: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse, before any work, an output file that cannot be written or is also read."""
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

    ``events`` is the number of events in each slice, which an efficiency does not keep for a slice
    that has failed.
    """
    eff.diagnostics._warn()
    if args.output is not None:
        eff.save(args.output)
    findings = Findings.of(eff, args, reference, executor, events)
    if args.plot is not None:
        pictures.draw(_to_plot(findings), args.plot, args.style)
    print(_as_json(findings) if args.json else _as_text(findings))
    if args.export is not None:
        _export(findings, args.export)
    if args.report is not None:
        write_report(findings, args)
    if not findings.fitted:
        return FIT_FAILED
    objections = findings.objections() if args.strict else []
    if objections:
        print(f"hist-trigger: --strict: {'; '.join(objections)}", file=sys.stderr)
        return OBJECTED
    return 0


def _to_plot(findings: Findings) -> pictures.Plot:
    """What --plot draws: the comparison of a single curve with its reference, or else the fit."""
    if findings.agreement and findings.eff.ndim == 1:
        return findings.agreement.matches[WHOLE].bins.plot
    if findings.has_regions and findings.result:
        return partial(findings.result.plot, kind="curves")
    return (findings.result or findings.eff).plot


def _export(findings: Findings, path: str) -> None:
    """Write --export: the fit or trend for a JSON file, and the efficiency's bins otherwise."""
    if exports.check(path) not in (".json", ".json.gz") or findings.result is None:
        findings.eff.export(path)
    elif findings.fitted:
        findings.result.export(path)
    else:
        _warn(f"{path} is not written, since the fit failed; try another --model")


# Text


def _as_text(findings: Findings) -> str:
    """The text that the command prints. The tables' notes have gone to stderr as warnings."""
    eff = findings.eff
    tables = [eff._table(), eff.diagnostics._table(), findings.table()]
    if findings.history and findings.history.changes:
        tables.append(findings.history.table_of_changes())
    if findings.agreement:
        tables.append(findings.agreement.table())
    paragraphs = [table.text(notes=False) for table in tables]
    if isinstance(findings.result, Fit) and findings.result.valid:
        lines = [
            f"{level:.0%} point: {point.text(eff._slices.has_systematics)}"
            for level, point in findings.points.items()
        ]
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


# JSON


def _as_json(findings: Findings) -> str:
    """The JSON document that --json prints."""
    eff = findings.eff
    model = findings.result.model if findings.result else NO_FIT
    document: dict[str, Any] = {"threshold": findings.threshold, "model": model}
    if isinstance(findings.result, Fit):
        document["fit"] = _fit_as_dict(findings.result)
    elif findings.result and findings.history:
        document["trend"] = _trend_as_dict(findings.result, findings.history)
    document["points"] = {
        level: _point_as_dict(point, findings.has_total) for level, point in findings.points.items()
    }
    document["plateau"] = asdict(eff._plateau())
    if eff.edge:
        document["edge"] = {name: value._asdict() for name, value in vars(eff.edge).items()}
    document["efficiency"] = _bins_as_dict(eff, findings.has_total)
    checks = [asdict(check) | {"message": one_line(check.message)} for check in eff.diagnostics]
    document["diagnostics"] = {"ok": eff.diagnostics.ok, "checks": checks}
    if findings.agreement:
        document["reference"] = _agreement_as_dict(findings.agreement)
    document["objections"] = findings.objections()
    return json.dumps(_in_json_types(document), allow_nan=False)


def _in_json_types(value: Any) -> Any:
    """Convert nested NumPy values to the types of JSON, with null for NaN and infinity."""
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
    sizes = {"shift": step.position, "width": step.width, "plateau": step.plateau}
    return {"label": change.label} | {name: size._asdict() for name, size in sizes.items()}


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
    """The efficiency's bins for the JSON output. In each array, the offline axis is the last."""
    offline = eff._slices.offline
    variances = np.moveaxis(eff.variances(), offline, -1)
    bins: dict[str, Any] = {
        "edges": eff.axes[offline].edges,
        "values": np.moveaxis(eff.values(), offline, -1),
        "errors": np.sqrt(variances),
        "interval": np.moveaxis(eff.interval(), offline + 1, -1),  # its two ends come first
    }
    if has_total:
        shifts = {name: np.moveaxis(a, offline, -1) for name, a in eff._slices.shifts().items()}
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
    shared = {"is_template": agreement.reference.is_template}
    if WHOLE in agreement.matches:
        return _match_as_dict(agreement.matches[WHOLE]) | shared
    slices = {name: _match_as_dict(match) for name, match in agreement.matches.items()}
    return {"p_value": agreement.p_value, "slices": slices} | shared
