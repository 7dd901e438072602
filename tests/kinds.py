"""Every kind of result, made from the same events in any units, order and weights.

The laws in ``test_laws.py`` run on each of ``KINDS``. A new kind joins by one line there.
"""

from dataclasses import dataclass
from functools import cache

import hist
import numpy as np
from truth import caught

import hist_trigger as ht

RUNS = ("run1", "run2", "run10")
ONLINE = np.linspace(60, 260, 51)
OFFLINE = np.linspace(40, 240, 41)


@cache
def cells(seed, weighted, gains):
    """Sums of weights and of their squares, by selection, online bin, offline bin and run.

    The selections are all events, those behind a hard cut at 100, and those behind a soft one.
    """
    rng = np.random.default_rng(seed)
    y = 40 + rng.exponential(45, 240_000)
    run = rng.integers(3, size=len(y))
    x = rng.normal(y, 10) * np.array(gains)[run]
    weight = rng.uniform(0.5, 1.5, len(y)) if weighted else np.ones(len(y))
    axes = hist.axis.Variable(ONLINE), hist.axis.Variable(OFFLINE), hist.axis.Integer(0, 3)
    sums = []
    for fired in (y > 0, x >= 100, x >= rng.normal(100, 3, len(y))):
        h = hist.Hist(*axes, storage="weight").fill(
            x[fired], y[fired], run[fired], weight=weight[fired]
        )
        sums.append([h.values(flow=True)[..., 1:-1], h.variances(flow=True)[..., 1:-1]])
    return np.array(sums)


@dataclass(frozen=True)
class Sample:
    """Three runs on a falling spectrum, as a user might have filled them."""

    seed: int = 1
    weighted: bool = False
    by_run: bool = True
    gains: tuple = (1, 1, 1)
    unit: float = 1  # of the offline value
    online_unit: float = 1
    zero: float = 0  # of the online scale
    weight: float = 1
    runs: tuple = RUNS
    order: tuple = ("online", "offline", "run")

    def online(self, x):
        return (x - self.zero) * self.online_unit

    def filled(self, selection, seed=0):
        sums = cells(self.seed + seed, self.weighted, self.gains)[selection]
        sums = sums[..., [RUNS.index(run) for run in self.runs]]
        h = hist.Hist(
            hist.axis.Variable(self.online(ONLINE), name="online"),
            hist.axis.Variable(OFFLINE * self.unit, name="offline"),
            hist.axis.StrCategory(self.runs, name="run", overflow=False),
            storage="weight",
        )
        h.view(flow=True).value = sums[0] * self.weight
        h.view(flow=True).variance = sums[1] * self.weight**2
        return h.project(*(name for name in self.order if self.by_run or name != "run"))

    def measured(self, selection=1, **options):
        return self.filled(selection).trigger_efficiency(self.online(100), **options)

    def counted(self, seed=100):
        names = [name for name in self.filled(0).axes.name if name != "online"]
        return ht.count_efficiency(*(self.filled(i, seed).project(*names) for i in (1, 0)))

    def template(self):
        return self.filled(0, seed=200).project("online", "offline")


def scanned(sample):
    thresholds = [sample.online(100), sample.online(112)]
    return ht.scan(sample.filled(1), thresholds, spectrum="exponential")[{"threshold": 1}]


KINDS = {
    "Pollmann": lambda s: s.measured(),
    "auto": lambda s: s.measured(spectrum="auto"),
    "named spectrum": lambda s: s.measured(spectrum="exponential"),
    "pooled": lambda s: s.measured(spectrum="auto", pool="run" if s.by_run else None),
    "templated": lambda s: s.measured(template=s.template()),
    "soft edge": lambda s: s.measured(2, spectrum="auto", online_efficiency="auto"),
    "counted": lambda s: s.counted(),
    "from values": lambda s: ht.from_values(hist.Hist(s.counted())),
    "scanned": scanned,
    "combined counts": lambda s: ht.combine(s.counted(), s.counted(101)),
    "combined": lambda s: ht.combine(s.measured(spectrum="exponential"), s.counted()),
    "product": lambda s: s.counted() * s.counted(101),
    "scaled": lambda s: s.measured(spectrum="exponential") * ht.Estimate(0.9, 0.01),
}


@cache
def made(kind, sample):
    with caught():
        return KINDS[kind](sample)


def curves_of(eff):
    """The one-dimensional efficiency of each run, in the natural order of the runs."""
    if eff.ndim == 1:
        return [eff]
    return [eff[{"run": run}] for run in RUNS]
