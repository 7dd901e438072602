"""Efficiencies to draw, and what a finished figure shows."""

import io

import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
from scipy import stats

import hist_trigger as ht

STYLES = {"default": "default", "CMS": mplhep.style.CMS, "ATLAS": mplhep.style.ATLAS}
LABELS = {"default": mplhep.cms.label, "CMS": mplhep.cms.label, "ATLAS": mplhep.atlas.label}
PT = hist.axis.Regular(25, 0, 200, name="pt", label="p_{T} [GeV]")
ETA = hist.axis.Variable([0, 1.2, 2.4], name="eta", label="|#eta|")


def rise(bins=25, middle=0.35, width=0.07, top=0.97):
    """A turn-on whose middle and width are shares of the axis."""
    return top * stats.norm(middle, width).cdf((np.arange(bins) + 0.5) / bins)


def counted(shares=None, axes=(PT,), total=4000):
    """Counts with no fluctuation. A single curve is repeated along any further axes."""
    shares, shape = np.asarray(rise() if shares is None else shares), [a.size for a in axes]
    shares = np.broadcast_to(shares.reshape(shares.shape + (1,) * (len(axes) - shares.ndim)), shape)
    passed = hist.Hist(*axes, data=np.rint(total * shares))
    return ht.count_efficiency(passed, hist.Hist(*axes, data=np.full(shape, float(total))))


def render():
    figure = plt.gcf()
    figure.savefig(io.BytesIO(), format="png", dpi=figure.dpi)


def entries(ax=None):
    return [text.get_text() for text in (ax or plt.gca()).get_legend().get_texts()]


def tick_labels(axis):
    """Those that are in view, and not blank."""
    low, high = axis.get_view_interval()
    ticks = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    ticks = [*ticks, *zip(axis.get_minorticklocs(), axis.get_minorticklabels(), strict=False)]
    return [label for at, label in ticks if low <= at <= high and label.get_text()]


def overlap(texts):
    boxes = [text.get_window_extent() for text in texts]
    return any(box.count_overlaps(boxes[:i]) for i, box in enumerate(boxes))


def assert_legend_is_clear(ax):
    """It lies inside the axes, and on no point, error bar, curve or label."""
    render()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.contains(*box.p0)
    assert ax.bbox.contains(*box.p1)
    places = [line.get_transform().transform(line.get_xydata()) for line in ax.lines]
    for bars in ax.collections:
        ends = [bar for bar in getattr(bars, "get_segments", list)() if len(bar) == 2]
        places += [ax.transData.transform(np.linspace(*bar, 20)) for bar in ends]
    assert box.count_contains(np.concatenate(places)) == 0
    assert box.count_overlaps([t.get_window_extent() for t in ax.texts if t.get_text()]) == 0
