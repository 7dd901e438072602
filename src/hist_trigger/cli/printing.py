"""An outcome as text or as JSON."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from .._text import with_error, with_errors
from ..results.fit import Fit
from ..results.trend import Trend
from .outcome import Outcome
from .phrases import for_command
from .reference import Match


def as_text(outcome: Outcome) -> str:
    """The tables, without their notes, which have gone to stderr as warnings."""
    eff, result, agreement = outcome.eff, outcome.result, outcome.agreement
    tables = [part._table() for part in (eff, eff.diagnostics, result)]
    parts = [
        table.text(notes=False) for table in tables + ([agreement.table()] if agreement else [])
    ]
    if isinstance(result, Fit) and result.valid:
        lines = []
        for level, point in outcome.points.items():
            value, error, total = map(float, point)
            both = eff._slices.has_systematics and math.isfinite(total)
            text = with_errors(value, error, total) if both else with_error(value, error)
            lines.append(f"{level:.0%} point: {text if math.isfinite(value) else 'not reached'}")
        parts.append("\n".join(lines))
    return "\n\n".join(parts)


def _plain(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _trend(trend: Trend) -> dict[str, Any]:
    parameters = {name: trend.parameter(name) for name in trend._model.names}
    return {
        "labels": [place if len(place) > 1 else place[0] for place in trend._places],
        "p_value": trend.p_value,
        "failed": {label: for_command(reason) for label, reason in trend.failed.items()},
        "parameters": {
            name: {"value": h.values(), "error": np.sqrt(np.asarray(h.variances()))}
            for name, h in parameters.items()
        },
    }


def _bins(outcome: Outcome) -> dict[str, Any]:
    eff, offline = outcome.eff, outcome.eff._slices.offline
    values, variances = (np.moveaxis(a, offline, -1) for a in (eff.values(), eff.variances()))
    bins: dict[str, Any] = {"edges": eff.axes[offline].edges, "values": values}
    bins |= {"errors": variances**0.5, "interval": np.moveaxis(eff.interval(), offline + 1, -1)}
    if outcome.has_total:
        shifts = {name: np.moveaxis(s, offline, -1) for name, s in eff.systematics.items()}
        bins["systematics"] = shifts
        bins["total_errors"] = np.sqrt(variances + sum(shift**2 for shift in shifts.values()))
    return bins


def _match(match: Match) -> dict[str, Any]:
    found = {"p_value": match.p_value, "chi2": match.bins.chi2, "ndof": match.bins.ndof}
    return found | {"shift": match.shift._asdict(), "ratio": match.bins.ratio.values()}


def as_json(outcome: Outcome) -> str:
    """Everything that was found, for other programs."""
    eff, result, agreement = outcome.eff, outcome.result, outcome.agreement
    found: dict[str, Any] = {"threshold": outcome.threshold, "model": result.model}
    if isinstance(result, Fit):
        names = ("valid", "values", "errors", "chi2", "ndof", "p_value")
        found["fit"] = {name: getattr(result, name) for name in names}
    else:
        found["trend"] = _trend(result)
    found["points"] = {
        level: dict(zip(point._fields[: 2 + outcome.has_total], point, strict=False))
        for level, point in outcome.points.items()
    }
    checks = [asdict(check) | {"message": for_command(check.message)} for check in eff.diagnostics]
    found |= {"plateau": asdict(eff._plateau()), "efficiency": _bins(outcome)}
    found["diagnostics"] = {"ok": eff.diagnostics.ok, "checks": checks}
    if agreement:
        each = {name: _match(match) for name, match in agreement.matches.items()}
        found["reference"] = each.get("") or {"p_value": agreement.p_value, "slices": each}
    found["objections"] = outcome.objections()
    return json.dumps(_plain(found), allow_nan=False)
