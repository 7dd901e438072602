"""Draw each plot in the default, CMS and ATLAS styles: python docs/gallery.py [FOLDER to write]"""

import io
import sys
import warnings
from functools import cache
from pathlib import Path

import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
from PIL import Image

import hist_trigger as ht

HEIGHT = 480  # the height of each picture on a sheet, in pixels
COLOURS = 256  # a palette of this size keeps the files small, and colour bars still smooth
STYLES = {
    "default": ("default", lambda: None),
    "CMS": (mplhep.style.CMS, lambda: mplhep.cms.label(data=False, com=13.6)),
    "ATLAS": (mplhep.style.ATLAS, lambda: mplhep.atlas.label(data=False, com=13.6)),
}
ONLINE = hist.axis.Regular(130, 40, 300, name="online", label="Online E_{T} [GeV]")
OFFLINE = hist.axis.Regular(60, 40, 280, name="offline", label="Offline E_{T}^{jet} [GeV]")
COARSE = hist.axis.Variable(
    [70, 90, 100, 110, 120, 140, 180, np.inf], name="offline", label=OFFLINE.label
)
ETA = hist.axis.Variable([0, 0.8, 1.4, 2.1, 2.8], name="eta", label="|#eta|")


def jets(count, seed, shift=0.0, width=8.0):
    """Online and offline energies on a falling spectrum, and eta, with which they get worse."""
    rng = np.random.default_rng(seed)
    online, eta = 40 + rng.exponential(60, count), rng.uniform(0, 2.8, count)
    return online, online + shift + 1.5 * eta**2 + rng.normal(0, width + eta), eta


def triggered(count=300_000, seed=1, **options):
    online, offline, _ = jets(count, seed, **options)
    fired = online >= 100
    return hist.Hist(ONLINE, OFFLINE).fill(online[fired], offline[fired])


def counted(axes, count, seed, plateau=0.98, **options):
    online, *columns = jets(count, seed, **options)
    fired = (online >= 100) & (np.random.default_rng(seed + 1).random(count) < plateau)
    columns = columns[: len(axes)]
    passed = hist.Hist(*axes).fill(*(column[fired] for column in columns))
    return ht.count_efficiency(passed, hist.Hist(*axes).fill(*columns))


@cache
def estimated():
    return triggered(40_000).trigger_efficiency(100, spectrum="auto")


def efficiency():
    estimated()[60j:180j].plot(label="Triggered events", threshold=True)


def fit():
    estimated()[60j:200j].fit("erf").plot(threshold=True, points=(0.5, 0.99))


def overlay():
    drawn = None
    for seed, year in enumerate(("2022", "2023", "2024")):
        eff = counted([OFFLINE], 30_000, seed, shift=12 * seed, width=7 + 2 * seed)
        drawn = eff[60j:220j].fit("erf").plot(drawn, label=year)


def slices():
    counted([OFFLINE, ETA], 100_000, 1)[60j:200j, :].plot()


def efficiency_map():
    counted([COARSE, ETA], 100_000, 1).plot(kind="map")


def comparison():
    data = counted([OFFLINE], 200_000, 1, plateau=0.96, shift=0.6)[72j:220j]
    simulation = counted([OFFLINE], 600_000, 3)[72j:220j]
    data.compare(simulation).plot(label=("Data", "Simulation"))


def scale_factors():
    data = counted([COARSE, ETA], 200_000, 1, plateau=0.96, shift=0.6)[1:, :]
    data.compare(counted([COARSE, ETA], 600_000, 3)[1:, :]).plot(label=("Data", "Simulation"))


def combination():
    ht.combine(estimated(), counted([OFFLINE], 1000, 4, plateau=0.9))[60j:200j].plot()


def trend():
    runs = hist.axis.Integer(380_001, 380_017, name="run", label="Run")
    h = hist.Hist(ONLINE, OFFLINE, runs)
    for run in set(runs) - {380_005, 380_012}:
        online, offline, _ = jets(60_000, run, shift=1.2 * (run > 380_012))
        h.fill(online[online >= 100], offline[online >= 100], run)
    with warnings.catch_warnings(action="ignore", category=ht.TriggerWarning):  # the empty runs
        h.trigger_efficiency(100).track("run").plot()


def chip():
    charge = hist.axis.Integer(0, 40, name="charge", label="Charge [DAC]")
    column = hist.axis.Integer(0, 64, name="column", label="Column")
    row = hist.axis.Integer(0, 64, name="row", label="Row")
    rng = np.random.default_rng(1)
    thresholds = rng.normal(18 + column.centers[:, None, None] / 16, 0.8, (64, 64, 1))
    thresholds[40, :24] = 1000  # dead pixels
    hits = rng.binomial(100, ht.models.erf(np.arange(40) - thresholds, 0, 2))
    scan = (hist.Hist(column, row, charge, data=n) for n in (hits, np.full(hits.shape, 100)))
    with warnings.catch_warnings(action="ignore", category=ht.FitWarning):
        ht.count_efficiency(*scan).track(("column", "row")).plot()


def corrected():
    estimated()[60j:].correct(total=True).plot()


def logarithmic():
    axis = hist.axis.Regular(30, 50, 600, transform=hist.axis.transform.log, label=OFFLINE.label)
    counted([axis], 100_000, 1).plot(label="Calibration sample", threshold=100)


def steps():
    online, offline, _ = jets(400_000, 1)
    fired = online >= np.random.default_rng(2).normal(100, 3, len(online))
    h = hist.Hist(ONLINE, OFFLINE).fill(online[fired], offline[fired])
    h.trigger_efficiency(100, spectrum="auto", online_efficiency="auto").plot_steps()


PLOTS = [efficiency, fit, overlay, slices, efficiency_map, comparison, scale_factors]
PLOTS += [combination, trend, chip, corrected, logarithmic, steps]


def picture(plot, style, height):
    """One plot in one style, with the experiment's label and nothing else."""
    rc, label = STYLES[style]
    with plt.style.context(["default", rc]):
        plot()
        label()
        figure = plt.gcf()
        figure.savefig(file := io.BytesIO(), dpi=height / figure.get_figheight())
        plt.close(figure)
    return np.asarray(Image.open(file).convert("RGB"))[:height]


def sheet(plot):
    """The three styles side by side, or for the wide figure of the steps one below another."""
    if plot is not steps:
        return np.hstack([picture(plot, style, HEIGHT) for style in STYLES])
    parts = [picture(plot, style, round(1.5 * HEIGHT)) for style in STYLES]
    width = max(part.shape[1] for part in parts)
    gaps = ([(0, 20), (0, width - part.shape[1]), (0, 0)] for part in parts)
    return np.vstack([np.pad(*both, constant_values=255) for both in zip(parts, gaps, strict=True)])


def draw(folder, plots=PLOTS):
    folder.mkdir(exist_ok=True)
    for plot in plots:
        image = Image.fromarray(sheet(plot)).quantize(COLOURS, Image.Quantize.MAXCOVERAGE)
        image.save(folder / f"{plot.__name__.replace('_', '-')}.png", optimize=True)


if __name__ == "__main__":
    draw(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_suffix(""))
