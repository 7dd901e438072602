"""The command's flags."""

import argparse
import re
from importlib.metadata import version
from typing import NoReturn

from .. import models

TREE_FLAGS = ("online_bins", "offline_bins", "by_bins", "cut", "weight", "workers", "scheduler")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hist-trigger: error: {message}; see '{self.prog} --help'\n")


def parser() -> argparse.ArgumentParser:
    """The parser of all subcommands."""
    top = _Parser(prog="hist-trigger", description="Trigger turn-on curves without a calibration.")
    top.add_argument("--version", action="version", version=version("hist-trigger"))
    commands = top.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the paper's first example, and draw it into a PNG here")
    measure = commands.add_parser(
        "measure", help="measure a turn-on from a histogram or from trees", allow_abbrev=False
    )
    # Before Python 3.13, argparse takes -1e3 for a flag.
    measure._negative_number_matcher = re.compile(r"^-\.?\d")
    add = measure.add_argument
    add("sources", nargs="+", metavar="FILES:NAME", help="a path or a glob, and a TH2, TH3 or tree")
    add("--threshold", type=float, required=True, metavar="T", help="the trigger's online cut")
    add("--online", metavar="AXIS", help="an axis position or name; for a tree, an expression")
    add("--offline", metavar="AXIS", help="likewise")
    add("--by", metavar="AXIS", help="likewise: track the turn-on over this")

    add = measure.add_argument_group("method").add_argument
    add("--plateau", type=float, nargs=2, metavar=("LO", "HI"), help="offline range; else found")
    add("--spectrum", metavar="FORM", help="auto, power, exponential, or FILE:NAME of a TH1")
    add("--linearize", action="store_true", help="allow for a curved response")
    add("--online-efficiency", default="1", metavar="E", help="a number, or an expression in x")
    add(
        "--model",
        default="erf",
        choices=(*models.__all__, "smooth", "best"),
        help="the fitted curve (default: erf)",
    )
    add("--floor", action="store_true", help="free the efficiency far below the threshold")

    group = measure.add_argument_group("trees")
    for name in ("online", "offline", "by"):
        note = "(default: each whole number)" if name == "by" else "(required)"
        group.add_argument(
            f"--{name}-bins", type=float, nargs=3, metavar=("N", "LO", "HI"), help=f"bins {note}"
        )
    group.add_argument("--cut", metavar="EXPR", help="keep the entries for which this is true")
    group.add_argument("--weight", metavar="EXPR", help="the weight of each entry")
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=int, metavar="N", help="read with this many processes")
    add("--scheduler", metavar="ADDRESS", help="read on this dask cluster")

    add = measure.add_argument_group("results").add_argument
    add("--plot", metavar="PNG", help="draw the fit or the trend into this file")
    add("--output", metavar="FILE.root", help="save the efficiency, for ht.load")
    add("--export", metavar="FILE", help="the fit as .json or .json.gz; the bins as .csv or .yaml")
    add("--json", action="store_true", help="print JSON in place of text")
    return top
