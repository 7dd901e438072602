"""ROOT titles are typeset, and any other label stays as typed."""

import hist
import matplotlib.pyplot as plt
import pytest
from drawn import PT, STYLES, counted, entries, render
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure

from hist_trigger.plot.labels import text

ROOT = {
    "E_{T}^{miss} (#mu)": r"$\mathrm{E_{T}^{miss}}$ ($\mathrm{\mu}$)",
    "#sqrt{s} = 13 TeV": r"$\mathrm{\sqrt{s}}$ = 13 TeV",
    "t#bar{t}": r"t$\mathrm{\overline{t}}$",
    "#it{p}_{T} [GeV/#it{c}]": r"$\mathrm{\mathit{p}_{T}}$ [GeV/$\mathrm{\mathit{c}}$]",
    "|#eta| #geq 2": r"|$\mathrm{\eta}$| $\mathrm{\geq}$ 2",
    "#DeltaR(#mu#mu)": r"$\mathrm{\Delta}$R($\mathrm{\mu \mu}$)",
    "N_{b jets, 70%}": r"$\mathrm{N_{b\ jets,\ 70\%}}$",
    "#font[52]{x} $p_T$": r"$\mathrm{{x}}$ $p_T$",
}
AS_TYPED = ["jet_pt", "50% & more", "#muons", "# of hits", "E_{T", "a}^{", "x^{1}^{2}", "#frac{a}"]
AS_TYPED += ["$p_T$ [GeV]", r"$\frac{E_{T}^{miss}}{2}$", "$x$", r"C:\data", "two\nlines"]
DOLLARS = ["$", "5 $ or 6 $", "$5-$10", r"$\nonsense$", "$50%$", "$a_{$", "Sum$(a)/Max$(b)"]


@pytest.mark.parametrize("title", ROOT)
def test_root_titles(title):
    assert text(title) == ROOT[title]


def test_other_labels_stay_as_typed():
    assert [text(label) for label in AS_TYPED] == AS_TYPED
    assert [text(label) for label in DOLLARS] == [label.replace("$", r"\$") for label in DOLLARS]


def test_latex_gets_its_special_characters_escaped():
    with plt.rc_context({"text.usetex": True}):
        assert text("jet_pt ≥ 5% #mu $a_1$") == r"jet\_pt $\geq$ 5\% $\mathrm{\mu}$ $a_1$"


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*"$_^{}#%\\ a1&\n", "#mu", "#bar{", "_{", r"\alpha"]), max_size=9))
def test_no_label_breaks_drawing(parts):
    label = Figure().text(0, 0, text("".join(parts)))
    assert label.get_window_extent().width >= 0


@pytest.mark.parametrize("style", STYLES)
def test_labels_are_drawn_in_every_place(style):
    names = [*ROOT, "_first", *DOLLARS]
    axis = hist.axis.StrCategory(names, label="#eta_{ $")
    with plt.style.context(STYLES[style]):
        counted(axes=(PT, axis)).plot()
        plt.tight_layout()
        render()
        shown = [entry.replace("\n", " ") for entry in entries()]
        assert shown == list(map(text, names))
        assert plt.gca().get_xlabel() == r"$\mathrm{p_{T}}$ [GeV]"
        assert [t.get_text().strip() for t in plt.legend().get_texts()] == shown


def test_a_long_label_fits_its_axis():
    label = "Transverse momentum $p_T + E_T$ of the leading jet after all corrections " * 2
    with plt.style.context(STYLES["CMS"]):
        counted(axes=[hist.axis.Regular(25, 0, 1, label=label)]).plot()
        render()
        ax = plt.gca()
        assert ax.xaxis.label.get_window_extent().width < ax.bbox.width
        assert ax.get_xlabel().split() == label.split()
        assert "$p_T + E_T$" in ax.get_xlabel()
