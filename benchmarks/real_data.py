"""Figures on public data: python benchmarks/real_data.py FOLDER (see docs/validation.md)"""

import sys
import warnings
from pathlib import Path

import hist
import numpy as np
import uproot

import hist_trigger as ht

LEVELS = (0.16, 0.5)


def quiet():
    return warnings.catch_warnings(action="ignore", category=ht.TriggerWarning)


def jet_counts(folder, threshold):
    """The jets, and the efficiency counted in the file or, for an emulated cut, in the jets."""
    file = uproot.open(folder / "atlas_jets.root")
    h = file["scat_j150"].to_hist()
    if threshold == 110:
        return h, ht.count_efficiency(file["HLT_j110"])
    return h, ht.count_efficiency(h[:, hist.loc(threshold + 1) :: sum], h[:, sum])


def jet_differences(folder, threshold, spectrum):
    """Measured less counted from 0.8 to 1.3 times the threshold, and that of the 50% points."""
    h, counted = jet_counts(folder, threshold)
    with quiet():
        eff = h.trigger_efficiency(threshold, online=1, spectrum=spectrum)
    y = counted.axes[0].centers
    bins = np.flatnonzero((y >= 0.8 * threshold) & (y <= 1.3 * threshold))
    shift = eff.point(0.5).value - counted.point(0.5).value
    return eff.values()[bins] - counted.values()[bins], shift


def jet_resampling(folder, experiments):
    """The error of two points of the curve, and their spread when every cell is drawn anew."""
    h, _ = jet_counts(folder, 110)
    rng, again, values = np.random.default_rng(0), hist.Hist(*h.axes), []
    with quiet():
        eff = h.trigger_efficiency(110, online=1)
        for _ in range(experiments):
            again.view(flow=True)[...] = rng.poisson(h.values(flow=True))
            other = again.trigger_efficiency(110, online=1)
            values.append([other.point(level).value for level in LEVELS])
    spreads = np.std(values, axis=0)
    return {p: (eff.point(p).error, spread) for p, spread in zip(LEVELS, spreads, strict=True)}


def germanium(folder, width):
    """The fit to the events from 8000 up, and the uncut data's median response at 8000."""
    with np.load(folder / "legend_germanium.npz") as file:
        x, y = file["online"].astype(float), file["offline"].astype(float)
    edges = np.arange(8000, 9201, width) - 0.5
    h = hist.new.Var(edges).Reg(260, 5500, 6540).Double().fill(x[x >= 8000], y[x >= 8000])
    with quiet():
        fit = h.trigger_efficiency(edges[0]).fit("erf")
    return fit, np.median((y - 0.6997 * (x - edges[0]))[np.abs(x - 8000) < 200])


def main(folder):
    print('| cut [GeV] | default | spectrum="power" |\n|---|---|---|')
    for threshold in (110, 130, 150, 175, 200):
        results = (jet_differences(folder, threshold, spectrum) for spectrum in (None, "power"))
        cells = [f"{np.abs(d).max():.3f}, {shift:+.2f} GeV" for d, shift in results]
        print(f"| {threshold} | " + " | ".join(cells) + " |")
    for name, (error, spread) in jet_resampling(folder, 1000).items():
        print(f"jets, {name}: error {error:.4f}, spread {spread:.4f}")
    for width in (12, 1):
        fit, true = germanium(folder, width)
        print(f"germanium, columns of {width}: midpoint {fit.point(0.5)}, uncut {true:.1f}")
    met = uproot.open(folder / "cms_met_counts.root")["metTrigAnalyzerNanoAOD"]
    with quiet():
        print(ht.count_efficiency(met["h_met_pt_passed"], met["h_met_pt_all"]).fit())
        jets = jet_counts(folder, 110)[1]
        print(jets.fit(), "from the bins:", jets.point(0.99))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
