"""The small picture beside each result's table."""

import base64
import io
import re

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
from drawn import ETA, PT, STYLES, counted
from PIL import Image

import hist_trigger as ht

RUN = hist.axis.Integer(0, 7, name="run")
USES = {
    "efficiency": lambda eff: eff,
    "comparison": lambda eff: eff.compare(eff),
    "corrected": lambda eff: eff.correct(),
    "fit": lambda eff: eff.track(eff.axes.name[1:]) if eff.ndim > 1 else eff.fit("erf"),
}


@pytest.mark.slow
@pytest.mark.parametrize("axes", [(PT,), (PT, RUN), (PT, ETA, RUN)], ids=len)
@pytest.mark.parametrize("use", USES)
def test_each_result_has_a_picture_beside_its_table(use, axes):
    result = USES[use](counted(axes=axes))
    page = result._repr_html_()
    (source,) = re.findall(r'src="data:image/png;base64,([^"]*)"', page)
    image = Image.open(io.BytesIO(base64.b64decode(source)))
    assert len(page) < 100_000
    assert np.ptp(np.asarray(image.convert("RGB")), axis=2).any()  # some data, in colour
    assert result._table().html() in page
    assert "<img" not in result._table().html()
    assert plt.get_fignums() == []


def test_the_users_figure_and_style_stay_as_they_are():
    fit = counted().fit("erf")
    plain = fit._repr_html_()
    with plt.style.context(STYLES["CMS"]):
        _, ax = plt.subplots()
        assert fit._repr_html_() == plain
        assert (plt.gca(), len(plt.get_fignums()), ax.has_data()) == (ax, 1, False)
        assert plt.rcParams["font.size"] == 26


def test_a_picture_that_fails_leaves_the_table(monkeypatch):
    fit = counted().fit("erf")
    monkeypatch.setattr(ht.Fit, "plot", lambda *_: 1 / 0)
    assert fit._repr_html_() == fit._table().html()
