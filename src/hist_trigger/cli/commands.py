"""What the subcommands do and print."""

import argparse
import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from .. import binning, toys
from .._text import Estimate, Table, with_error
from .._typing import AnyHist
from ..api import trigger_efficiency
from ..estimators import SPECTRUM_NAMES
from ..events.paths import file_on_disk
from ..results.efficiency import Efficiency
from ..results.fit import SHOWN_POINTS, Fit
from ..results.trend import Trend
from ..storage import exports
from ..storage.outputs import resolve_target
from ..warnings import _warn
from . import inputs, sizes
from .locating import locate
from .pictures import draw, picture_format

FIT_FAILED = 3


def demo() -> int:
    """Fit the paper's first example."""
    toy, path = toys.paper("first"), "hist-trigger-demo.png"
    eff = trigger_efficiency(toy.sample(1_000_000, seed=1), toy.threshold)
    fit, slope = eff.fit("emg"), toy.mean[1]
    truth = {"mu": slope * toy.threshold, "sigma": toy.sigma, "lam": toy.lam}
    rows = [(k, with_error(fit.values[k], fit.errors[k]), str(v)) for k, v in truth.items()]
    height = with_error(eff.plateau.height, eff.plateau.error)
    rows.append(("plateau height", height, f"{1 / slope}"))
    title = "The first example of arXiv:1901.10767, from 1,000,000 triggered events"
    print(Table(title, ("", "fit", "truth"), rows).text())
    draw(fit, path)
    print(f"Wrote {path}")
    return 0


def _check_outputs(args: argparse.Namespace, sources: list[str]) -> None:
    """Refuse, before any work, a file that cannot be written or that is also read."""
    taken = [path for path in map(file_on_disk, sources) if path is not None]
    for flag in ("output", "plot", "export"):
        if (name := getattr(args, flag)) is not None:
            path = resolve_target(name)
            for other in taken:
                if path == other or (path.exists() and other.exists() and path.samefile(other)):
                    raise ValueError(
                        f"--{flag} {name} would write over {other}; choose another name"
                    )
            taken.append(path)
    if args.plot is not None:
        picture_format(args.plot)
    if args.export is not None:
        try:
            exports.check(args.export)
        except ImportError as error:
            raise ValueError(str(error)) from None


def _plain(value: Any) -> Any:
    """JSON has no NaN, so it becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _summary(eff: Efficiency, result: Fit | Trend, args: argparse.Namespace) -> dict[str, Any]:
    summary: dict[str, Any] = {"threshold": args.threshold, "model": result.model}
    if isinstance(result, Fit):
        names = ("valid", "values", "errors", "chi2", "ndof", "p_value")
        summary["fit"] = {name: getattr(result, name) for name in names}
        summary["points"] = {level: result.point(level)._asdict() for level in SHOWN_POINTS}
    else:

        def series(h: AnyHist) -> dict[str, Any]:
            return {"value": h.values(), "error": np.sqrt(np.asarray(h.variances()))}

        summary["trend"] = {
            "labels": binning.bin_labels(result.point(0.5).axes[0]),
            "p_value": result.p_value,
            "failed": result.failed,
            "parameters": {name: series(result.parameter(name)) for name in result._model.names},
        }
        summary["points"] = {level: series(result.point(level)) for level in SHOWN_POINTS}
    for level, point in summary["points"].items() if args.spectrum is not None else ():
        total = result.point(level, total=True)
        point["total_error"] = (
            total.error if isinstance(total, Estimate) else np.sqrt(np.asarray(total.variances()))
        )
    edges = eff.axes[offline := eff._slices.offline].edges
    values, variances = (np.moveaxis(a, offline, -1) for a in (eff.values(), eff.variances()))
    bins = {"edges": edges, "values": values, "errors": variances**0.5}
    if args.spectrum is not None:
        shifts = {name: np.moveaxis(s, offline, -1) for name, s in eff.systematics.items()}
        bins["systematics"] = shifts
        bins["total_errors"] = np.sqrt(variances + sum(shift**2 for shift in shifts.values()))
    return summary | {
        "plateau": asdict(eff.plateau),
        "efficiency": bins,
        "diagnostics": {"ok": eff.diagnostics.ok, "checks": list(map(asdict, eff.diagnostics))},
    }


def _roles(h: AnyHist, keys: dict[str, Any]) -> dict[str, Any]:
    """Give the axes that the user has not named the roles that are left."""
    if (h.ndim == 3) != (keys["by"] is not None):
        raise ValueError(
            f"the histogram has {h.ndim} axes; --by AXIS is needed with three and only with three"
        )
    found = {r: binning.find_axis(h.axes, k, f"--{r}") for r, k in keys.items() if k is not None}
    if len(set(found.values())) < len(found):
        raise ValueError(
            "two of --online, --offline and --by are the same axis; give different ones"
        )
    free = [i for i in range(h.ndim) if i not in found.values()]
    return {role: found[role] if role in found else free.pop(0) for role in ("online", "offline")}


def measure(args: argparse.Namespace) -> int:
    """Measure, fit or track, and report."""
    source, spectrum = locate(args.sources, ("TH2", "TH3")), args.spectrum
    read = list(source.paths)
    if spectrum is not None and spectrum not in SPECTRUM_NAMES:
        if ":" not in spectrum:
            raise ValueError(f"--spectrum {spectrum} must be auto, power, exponential or FILE:NAME")
        template = locate([spectrum], ("TH1",))
        spectrum, read = inputs.read_histogram(template), read + template.paths
    _check_outputs(args, read)
    options = {"spectrum": spectrum, "linearize": args.linearize}
    options["online_efficiency"] = inputs.online_efficiency(args.online_efficiency)
    h, keys = inputs.events(source, args)
    roles = _roles(h, keys)
    sizes.check_histogram(h, **roles)
    eff = trigger_efficiency(h, args.threshold, args.plateau, **roles, **options)
    if args.output is not None:
        eff.save(args.output)
    result: Fit | Trend
    if eff.ndim == 1:
        result = eff.fit(args.model, floor=args.floor)
    else:
        result = eff.track(eff._slices.further[0], args.model, floor=args.floor)
    if args.plot is not None:
        draw(result, args.plot)
    if args.json:
        print(json.dumps(_plain(_summary(eff, result, args)), allow_nan=False))
    else:
        # The notes of the tables have gone to stderr as warnings.
        for part in (eff, eff.diagnostics, result):
            print(part._table().text(notes=False), end="\n\n")
        if isinstance(result, Fit) and result.valid:
            print(*(f"{p:.0%} point: {result._point_text(p)}" for p in SHOWN_POINTS), sep="\n")
    fitted = (
        result.valid if isinstance(result, Fit) else np.isfinite(result.point(0.5).values()).any()
    )
    if args.export is not None:
        if exports.check(args.export) not in (".json", ".json.gz"):
            eff.export(args.export)
        elif fitted:
            result.export(args.export)
        else:
            _warn(f"{args.export} is not written, since the fit failed; try another --model")
    return 0 if fitted else FIT_FAILED
