"""hist-trigger show: a saved efficiency."""

import argparse

from ..api import load
from . import outputs
from .reference import Reference
from .workers import executor_for


def run(args: argparse.Namespace) -> int:
    outputs.check(args, [args.file])
    eff, reference = load(args.file), Reference.read(args.reference)
    with executor_for(args) as executor:
        return outputs.finish(eff, args, reference, executor)
