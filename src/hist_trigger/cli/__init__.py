"""The hist-trigger command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import parser
from .sizes import check_flags

__all__ = ["main"]


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


def _show(message: Warning | str, category: type[Warning], *rest: Any, **options: Any) -> None:
    print(f"{category.__name__}: {_one_line(message)}", file=sys.stderr)


def _run(args: argparse.Namespace) -> int:
    if args.command == "measure":
        check_flags(args)  # before the slow imports
    from . import commands

    return commands.demo() if args.command == "demo" else commands.measure(args)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show
        try:
            return _run(args)
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            print(f"hist-trigger: error: {_one_line(error)}", file=sys.stderr)
            return 1
        except MemoryError:
            print("hist-trigger: error: out of memory; use fewer bins or slices", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
