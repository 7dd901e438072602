"""The command's flags, the limits on its numbers of bins, and its wording of a message.

Nothing slow is imported here, so that wrong flags are refused at once.
"""

import argparse
import math
import re
from importlib.metadata import version
from typing import NoReturn

from .. import models
from ..events.histograms import MOST_SLICES, check_cells
from ..messages import for_command

NO_FIT = "none"  # the value of --model that gives only the bins
WRONG_FLAGS = 2  # the exit status for wrong flags, as in argparse

# The most bins that the command accepts on each axis.
MOST_BINS = {
    "online": 1_000_000,  # more than the steps of any trigger's digital scale
    "offline": 10_000,  # over a thousand for each resolution of any turn-on
    "by": MOST_SLICES,
}

_EVENTS = "events: FILE.root:TREE, FILE.h5:GROUP, or a Parquet, CSV or TSV file"
_AXIS = "an axis position or name; for events, an expression"
_BY = "likewise: track the turn-on over this"


def one_line(message: str | BaseException) -> str:
    """A text, an error or a warning as the command prints it: with flags, and on one line."""
    return " ".join(for_command(message).split())


class _Parser(argparse.ArgumentParser):
    """An argument parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(WRONG_FLAGS, f"hist-trigger: error: {message}; see '{self.prog} --help'\n")


def _name_and_value(text: str) -> tuple[str, float]:
    """Parse the value of ``--fixed``, such as "plateau=0.95"."""
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be like plateau=0.95") from None


def _add_measure(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("sources", nargs="+", metavar="FILES:NAME", help=f"a TH2 or TH3, or {_EVENTS}")
    add("--threshold", type=float, required=True, metavar="T", help="the trigger's online cut")
    add("--online", metavar="AXIS", help=_AXIS)
    add("--offline", metavar="AXIS", help="likewise")
    add("--by", metavar="AXIS", help=_BY)

    add = command.add_argument_group("method").add_argument
    add("--plateau", type=float, nargs=2, metavar=("LO", "HI"), help="offline range; else found")
    add("--spectrum", metavar="FORM", help="auto, power, exponential, or FILE:NAME of a TH1")
    add("--pool", action="store_true", help="the slices share one shape; implies --spectrum auto")
    add("--template", metavar="FILE:NAME", help="take the shape of an uncut TH2 or a saved result")
    add("--linearize", action="store_true", help="allow for a curved response")
    add("--online-efficiency", default="1", metavar="E", help="a number, a formula in x, or auto")

    _add_event_flags(command, ("online", "offline", "by"))


def _add_count(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    kinds = f"a TEfficiency or TProfile, the histogram of the passing events, or {_EVENTS}"
    add("sources", nargs="+", metavar="FILES:NAME", help=kinds)
    add("--total", metavar="NAME", help="the histogram of all events, or a table's trials")
    add("--passed", metavar="EXPR", help="true if the trigger fired; with --total, the hits")
    add("--offline", metavar="AXIS", help=_AXIS)
    add("--by", metavar="AXIS", help=_BY)

    _add_event_flags(command, ("offline", "by"))


def _add_show(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE.root", help="as --output or eff.save wrote it")


def _add_event_flags(command: argparse.ArgumentParser, roles: tuple[str, ...]) -> None:
    """Add the flags that apply only to trees and tables, with bins for the axes in ``roles``."""
    add = command.add_argument_group("trees and tables").add_argument
    for role in roles:
        note = "each whole number or word, or a few ranges" if role == "by" else "chosen for you"
        add(f"--{role}-bins", type=float, nargs=3, metavar=("N", "LO", "HI"), help=f"else {note}")
    add("--cut", metavar="EXPR", help="keep the entries for which this is true")
    add("--weight", metavar="EXPR", help="the weight of each entry")


def _add_shared_flags(command: argparse.ArgumentParser) -> None:
    """Add the flags for the fit, monitoring and outputs, which all subcommands have."""
    add = command.add_argument_group("fit").add_argument
    names = (*models.__all__, "smooth", "best", NO_FIT)
    add("--model", default="erf", choices=names, help="the fitted curve, or none (default: erf)")
    add("--floor", action="store_true", help="free the efficiency far below the threshold")
    add("--range", type=float, nargs=2, metavar=("LO", "HI"), help="the offline range to fit")
    add(
        "--fixed",
        type=_name_and_value,
        action="append",
        metavar="NAME=VALUE",
        help="hold a parameter",
    )

    add = command.add_argument_group("monitoring").add_argument
    add("--reference", metavar="FILE.root", help="judge by this saved efficiency")
    add("--strict", action="store_true", help="exit with 4 for a failed check, change or mismatch")

    add = command.add_argument_group("results").add_argument
    add("--plot", metavar="PNG", help="draw the fit, trend or comparison into this file")
    add("--style", metavar="NAME", help="draw in a style of mplhep, such as CMS or ATLAS")
    add("--report", metavar="FILE.html", help="write one page with the figures and the checks")
    add("--output", metavar="FILE.root", help="save the efficiency, for 'show' and ht.load")
    add("--export", metavar="FILE", help="the fit as .json or .json.gz; the bins as .csv or .yaml")
    add("--json", action="store_true", help="print JSON in place of text")

    add = command.add_argument_group("many cores").add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="read and fit with this many processes")
    add("--scheduler", metavar="ADDRESS", help="read and fit on this dask cluster")


def make_parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    description = "Trigger turn-on curves without a calibration."
    parser = _Parser(prog="hist-trigger", description=description)
    parser.add_argument("--version", action="version", version=version("hist-trigger"))
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the paper's first example, and draw it into a PNG here")
    for name, add_flags, job in (
        ("measure", _add_measure, "measure a turn-on from the triggered events alone"),
        ("count", _add_count, "count a turn-on in a calibration sample"),
        ("show", _add_show, "fit, print, plot or export a saved efficiency"),
    ):
        command = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        # Before Python 3.13, argparse takes -1e3 for a flag.
        command._negative_number_matcher = re.compile(r"^-\.?\d")
        add_flags(command)
        _add_shared_flags(command)
    return parser


def check_bin_count(role: str, count: float, what: str, remedy: str) -> None:
    """Refuse more bins than the online, offline or by axis may have, as ``role`` says."""
    if count > MOST_BINS[role]:
        unit = "slices" if role == "by" else f"{role} bins"
        raise ValueError(
            f"{what} {count:,.12g} {unit}, and the limit is {MOST_BINS[role]:,}; {remedy}"
        )


def check_bins(args: argparse.Namespace) -> None:
    """Refuse an ``--online-bins`` or the like that makes no sense or is past a limit."""
    shape = []
    for role in MOST_BINS:
        bins = getattr(args, f"{role}_bins", None)
        if bins is None:
            continue
        count, low, high = bins
        is_finite = all(math.isfinite(number) for number in bins)
        if not (is_finite and count >= 1 and count % 1 == 0 and low < high):
            raise ValueError(
                f"--{role}-bins {count:g} {low:g} {high:g} must be a whole number of bins, "
                "then a lower and a higher end"
            )
        check_bin_count(role, count, f"--{role}-bins asks for", "use fewer")
        shape.append(count + 2)  # with the flow bins
    check_cells(shape, "the bins ask for", "use fewer")
