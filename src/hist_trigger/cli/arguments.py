"""The command's flags."""

import argparse
import re
from importlib.metadata import version
from typing import NoReturn

from .. import models

EVENT_FLAGS = ("online_bins", "offline_bins", "by_bins", "cut", "weight", "passed")
EVENTS = "events: FILE.root:TREE, FILE.h5:GROUP, or a Parquet, CSV or TSV file"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hist-trigger: error: {message}; see '{self.prog} --help'\n")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} must be like plateau=0.95") from None


def _add_method(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("method").add_argument
    add("--plateau", type=float, nargs=2, metavar=("LO", "HI"), help="offline range; else found")
    add("--spectrum", metavar="FORM", help="auto, power, exponential, or FILE:NAME of a TH1")
    add("--linearize", action="store_true", help="allow for a curved response")
    add("--online-efficiency", default="1", metavar="E", help="a number, or an expression in x")


def _add_events(command: argparse.ArgumentParser, roles: tuple[str, ...]) -> None:
    add = command.add_argument_group("trees and tables").add_argument
    for role in roles:
        note = "each whole number or word, or a few ranges" if role == "by" else "chosen for you"
        add(f"--{role}-bins", type=float, nargs=3, metavar=("N", "LO", "HI"), help=f"else {note}")
    add("--cut", metavar="EXPR", help="keep the entries for which this is true")
    add("--weight", metavar="EXPR", help="the weight of each entry")


def _add_shared(command: argparse.ArgumentParser) -> None:
    # Before Python 3.13, argparse takes -1e3 for a flag.
    command._negative_number_matcher = re.compile(r"^-\.?\d")
    add = command.add_argument_group("fit").add_argument
    names = (*models.__all__, "smooth", "best")
    add("--model", default="erf", choices=names, help="the fitted curve (default: erf)")
    add("--floor", action="store_true", help="free the efficiency far below the threshold")
    add("--range", type=float, nargs=2, metavar=("LO", "HI"), help="the offline range to fit")
    add("--fixed", type=_assignment, action="append", metavar="NAME=VALUE", help="hold a parameter")

    add = command.add_argument_group("monitoring").add_argument
    add("--reference", metavar="FILE.root", help="compare with this saved efficiency")
    add("--strict", action="store_true", help="exit with 4 for a failed check, drift or mismatch")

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


def _add_measure(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("sources", nargs="+", metavar="FILES:NAME", help=f"a TH2 or TH3, or {EVENTS}")
    add("--threshold", type=float, required=True, metavar="T", help="the trigger's online cut")
    add("--online", metavar="AXIS", help="an axis position or name; for events, an expression")
    add("--offline", metavar="AXIS", help="likewise")
    add("--by", metavar="AXIS", help="likewise: track the turn-on over this")
    _add_method(command)
    _add_events(command, ("online", "offline", "by"))


def _add_count(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    kinds = f"a TEfficiency, the histogram of the passing events, or {EVENTS}"
    add("sources", nargs="+", metavar="FILES:NAME", help=kinds)
    add("--total", metavar="NAME", help="the histogram of all events; FILES:NAME if elsewhere")
    add("--passed", metavar="EXPR", help="for events: true if the trigger fired")
    add("--offline", metavar="AXIS", help="an axis position or name; for events, an expression")
    add("--by", metavar="AXIS", help="likewise: track the turn-on over this")
    _add_events(command, ("offline", "by"))


def _add_show(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE.root", help="as --output or eff.save wrote it")


def parser() -> argparse.ArgumentParser:
    """The parser of all subcommands. Each is run by the module of its name."""
    top = _Parser(prog="hist-trigger", description="Trigger turn-on curves without a calibration.")
    top.add_argument("--version", action="version", version=version("hist-trigger"))
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the paper's first example, and draw it into a PNG here")
    for name, add_own, job in (
        ("measure", _add_measure, "measure a turn-on from the triggered events alone"),
        ("count", _add_count, "count a turn-on in a calibration sample"),
        ("show", _add_show, "fit, print, plot or export a saved efficiency"),
    ):
        command = commands.add_parser(name, help=job, description=job, allow_abbrev=False)
        add_own(command)
        _add_shared(command)
    return top
