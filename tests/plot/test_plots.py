import io

import hist
import matplotlib.pyplot as plt
import mplhep
import numpy as np
import pytest
from truth import X, caught, events, filled, sample

import hist_trigger as ht


def labelled(label):
    return filled(*events(), y_axis=hist.axis.Regular(70, 0, 70, label=label)).trigger_efficiency(
        100
    )


def render():
    plt.savefig(io.BytesIO(), format="png", dpi=40)


@pytest.mark.parametrize("weight", [1, 1e-9])
def test_points_stand_at_the_centres_with_their_intervals(weight):
    eff = filled(*events(), weight=weight).trigger_efficiency(100, online_efficiency=1e-3)
    _, ax = plt.subplots()
    (artists,) = eff.plot(ax, color="red", label="mine")
    points, _, (bars,) = artists.errorbar.lines
    np.testing.assert_allclose(
        points.get_xydata().T.astype(float), [eff.axes[0].centers, eff.values()]
    )
    ends = np.array([bar[:, 1] for bar in bars.get_segments() if len(bar)])
    np.testing.assert_allclose(ends.T, eff.interval()[:, eff.valid], atol=1e-15)
    assert points.get_color() == "red"
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "Efficiency")
    assert ax.get_legend_handles_labels()[1] == ["mine"]


@pytest.mark.parametrize("layout", [None, 1, 2])
def test_a_fit_has_points_curve_band_and_pulls(layout):
    fit = labelled("$p_T$ [GeV]").fit("erf")
    with plt.style.context(mplhep.style.CMS):
        artists = fit.plot(layout and plt.subplots(layout)[1])
        render()
    main, lower = plt.gcf().axes
    y, values = artists.curve.get_data()
    np.testing.assert_array_equal(values, fit(y))
    assert artists.band in main.collections
    assert np.nanstd(artists.pulls.datavalues) == pytest.approx(1, abs=0.35)
    assert lower.get_xlabel() == "$p_T$ [GeV]"


def test_two_fits_share_their_panels():
    _, ax = plt.subplots()
    for sigma in (2, 3):
        sample(sigma=sigma).trigger_efficiency(100).fit("erf").plot(ax, label=f"run {sigma}")
    assert len(ax.figure.axes) == 2
    assert {"run 2", "run 3"} < {text.get_text() for text in ax.get_legend().get_texts()}


def test_a_label_that_is_no_formula_stays_text():
    eff = labelled(r"cost in $\nonsense{ and $")
    for draw in (eff.plot, eff.plot_steps, eff.fit("erf").plot, eff.compare(eff).plot):
        plt.figure()
        draw()
        render()
        assert any("nonsense" in ax.get_xlabel() for ax in plt.gcf().axes)


@pytest.mark.parametrize(
    ("name", "spectrum"), [("emg", None), ("emg", "power"), ("curved-width", None)]
)
def test_the_four_steps(name, spectrum):
    with caught():
        eff = ht.toys.paper(name).sample(1e5, seed=0).trigger_efficiency(100, spectrum=spectrum)
    artists = eff.plot_steps()
    render()
    assert [ax.get_title("left")[:1] for ax in artists.figure.axes[:4]] == list("1234")
    drawn = artists.projection[0].errorbar.lines[0].get_ydata().astype(float)
    np.testing.assert_allclose(drawn, eff.projection.values())


def test_further_axes():
    h = hist.Hist(X, hist.axis.Regular(70, 0, 70), hist.axis.StrCategory(["_a", "$b"], name="era"))
    eff = h.fill(*events(), "_a").fill(*events(seed=1), "$b").trigger_efficiency(100)
    assert len(eff.plot()) == 2
    assert [text.get_text() for text in plt.gca().get_legend().get_texts()] == ["_a", r"\$b"]
    trend, ax = eff.track("era"), plt.subplots()[1]
    (artists,) = trend.plot(ax, level=0.9)
    render()
    assert artists.errorbar.lines[0].get_ydata().tolist() == trend.point(0.9).values().tolist()
    assert ax.get_xticklabels()[0].get_text() == "_a"
