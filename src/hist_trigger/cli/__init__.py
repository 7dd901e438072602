"""The hist-trigger command: run a subcommand, and print its warnings and errors as single lines."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .flags import check_bins, make_parser, one_line

__all__ = ["main"]

BAD_INPUT = 1  # the exit status if the input is bad or the method does not apply
INTERRUPTED = 130  # the exit status after Ctrl-C, as in a shell


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = make_parser().parse_args(argv)
    # The report repeats the command line and the warnings.
    args.typed = list(sys.argv[1:] if argv is None else argv)
    args.warnings = []

    def show_once(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        line = f"{category.__name__}: {one_line(message)}"
        if line not in args.warnings:
            args.warnings.append(line)
            print(line, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show_once
        try:
            check_bins(args)
            from .subcommands import SUBCOMMANDS  # slow, so bad flags are refused first

            return SUBCOMMANDS[args.command](args)
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            print(f"hist-trigger: error: {one_line(error)}", file=sys.stderr)
            return BAD_INPUT
        except MemoryError:
            print("hist-trigger: error: out of memory; use fewer bins or slices", file=sys.stderr)
            return BAD_INPUT
        except KeyboardInterrupt:
            return INTERRUPTED
