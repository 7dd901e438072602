"""Write what the flags ask for, and give the exit status."""

import argparse
import sys
from typing import Any

from ..events.paths import file_on_disk
from ..results.efficiency import Efficiency
from ..storage import exports
from ..storage.outputs import resolve_target
from ..warnings import _warn
from . import pictures, printing
from .outcome import Outcome
from .reference import Reference
from .report import write_report

FIT_FAILED, OBJECTED = 3, 4


def check(args: argparse.Namespace, sources: list[str]) -> None:
    """Refuse, before any work, a file that cannot be written or that is also read."""
    sources = sources + [args.reference] * (args.reference is not None)
    taken = [path for path in map(file_on_disk, sources) if path is not None]
    for flag in ("output", "plot", "export", "report"):
        if (name := getattr(args, flag)) is not None:
            path = resolve_target(name)
            for other in taken:
                if path == other or (path.exists() and other.exists() and path.samefile(other)):
                    raise ValueError(
                        f"--{flag} {name} would write over {other}; choose another name"
                    )
            taken.append(path)
    if args.plot is not None:
        pictures.picture_format(args.plot)
    if args.style is not None:
        pictures.find_style(args.style)
    if args.export is not None:
        exports.check(args.export)


def _export(outcome: Outcome, path: str) -> None:
    if exports.check(path) not in (".json", ".json.gz"):
        outcome.eff.export(path)
    elif outcome.fitted:
        outcome.result.export(path)
    else:
        _warn(f"{path} is not written, since the fit failed; try another --model")


def finish(eff: Efficiency, args: argparse.Namespace, reference: Reference, executor: Any) -> int:
    """Fit or track the efficiency, and write every result."""
    eff.diagnostics._warn()
    if args.output is not None:
        eff.save(args.output)
    outcome = Outcome.of(eff, args, reference, executor)
    if args.plot is not None:
        compared = (
            outcome.agreement.matches[""].bins if outcome.agreement and eff.ndim == 1 else None
        )
        pictures.draw(compared or outcome.result, args.plot, args.style)
    print(printing.as_json(outcome) if args.json else printing.as_text(outcome))
    if args.export is not None:
        _export(outcome, args.export)
    if args.report is not None:
        write_report(outcome, args)
    if not outcome.fitted:
        return FIT_FAILED
    if args.strict and (objections := outcome.objections()):
        print(f"hist-trigger: --strict: {'; '.join(objections)}", file=sys.stderr)
        return OBJECTED
    return 0
