"""Each plot of the gallery needs only the experiment's label."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import mplhep
import pytest
from drawn import LABELS, STYLES, assert_legend_is_clear, counted, entries, render
from PIL import Image

DOCS = Path(__file__).parents[2] / "docs"
GALLERY = runpy.run_path(str(DOCS / "gallery.py"))
PLOTS = {plot.__name__.replace("_", "-"): plot for plot in GALLERY["PLOTS"]}


@pytest.mark.slow
@pytest.mark.parametrize("style", ["CMS", "ATLAS"])
@pytest.mark.parametrize("name", PLOTS)
def test_the_label_and_a_later_legend_go_to_the_main_panel(name, style):
    with plt.style.context(STYLES[style]):
        PLOTS[name]()
        figure, main = plt.gcf(), plt.gca()
        assert main is figure.axes[4 if name == "steps" else 0]
        LABELS[style](com=13.6)
        plt.tight_layout()
        if main.get_legend() is None:
            render()
            assert (
                not main.texts[-1]
                .get_window_extent()
                .count_overlaps(
                    [text.get_window_extent() for text in main.texts if "±" in text.get_text()]
                )
            )
            return
        assert_legend_is_clear(main)
        for label in main.texts:
            points = [line.get_transform().transform(line.get_xydata()) for line in main.lines]
            assert not any(map(label.get_window_extent().count_contains, points))
        ours = entries()
        assert sorted(text.get_text() for text in plt.legend().get_texts()) == sorted(ours)


@pytest.mark.slow
@pytest.mark.parametrize("style", ["ALICE", "LHCb2", "ROOT", "DUNE"])
def test_other_styles_on_axes_as_the_command_gives_them(style):
    eff = counted()
    with plt.style.context(getattr(mplhep.style, style)):
        for result in (eff.fit("erf"), eff.compare(eff)):
            _, ax = plt.subplots(layout="constrained")
            result.plot(ax)
            assert_legend_is_clear(ax)


@pytest.mark.slow
def test_the_page_shows_every_sheet_that_the_script_draws(tmp_path):
    shown = re.findall(r"\(gallery/([\w-]+)\.png\)", (DOCS / "gallery.md").read_text("utf-8"))
    assert shown == list(PLOTS)
    GALLERY["draw"](tmp_path, [PLOTS["slices"]])
    with Image.open(tmp_path / "slices.png") as new, Image.open(DOCS / "gallery/slices.png") as old:
        assert new.size == old.size
