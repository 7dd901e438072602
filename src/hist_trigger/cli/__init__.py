"""The hist-trigger command."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import parser
from .phrases import for_command
from .sizes import check_flags

__all__ = ["main"]


def _run(args: argparse.Namespace) -> int:
    check_flags(args)  # before the slow imports
    return int(importlib.import_module(f".{args.command}", __name__).run(args))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parser().parse_args(argv)
    args.typed, args.warnings = list(sys.argv[1:] if argv is None else argv), []

    def show(message: Warning | str, category: type[Warning], *rest: Any, **options: Any) -> None:
        if (line := f"{category.__name__}: {for_command(message)}") not in args.warnings:
            args.warnings.append(line)
            print(line, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show
        try:
            return _run(args)
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            print(f"hist-trigger: error: {for_command(error)}", file=sys.stderr)
            return 1
        except MemoryError:
            print("hist-trigger: error: out of memory; use fewer bins or slices", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
