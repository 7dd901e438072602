"""hist-trigger demo: fit the paper's first example."""

import argparse

from .. import toys
from .._text import Table, with_error
from ..api import trigger_efficiency
from .pictures import draw


def run(args: argparse.Namespace) -> int:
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
