"""Files that release 0.1.0 wrote give all that it gave."""

from pathlib import Path

import numpy as np
import pytest
from released import KINDS, assert_as_released, figures, released_figures

import hist_trigger as ht

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_opens_whole_and_can_be_saved_again(kind, tmp_path):
    eff = ht.load(DATA / "version1" / f"{kind}.root")
    eff.save(tmp_path / "again.root")
    for loaded in (eff, ht.load(tmp_path / "again.root")):
        assert (loaded.label, loaded.metadata) == (kind, {"fills": [1, 2]})
        assert_as_released(figures(loaded), released_figures(1, kind), loaded=True)


@pytest.mark.parametrize("kind", ["paper", "spectrum", "counted"])
def test_files_of_a_known_turn_on(kind):
    """Each was written from the expected counts of a Gaussian turn-on at 20 with a width of 3."""
    eff = ht.load(DATA / f"version1-{kind}.root")
    assert eff.axes[0].label == "Offline value y"
    assert eff.diagnostics.ok
    assert list(eff.fit("erf").values.values()) == pytest.approx([20, 3, 1], abs=0.01)
    half = np.ptp(eff.interval()[:, 7]) / 2
    assert np.sqrt(eff.covariance()[7, 7]) == pytest.approx(half, rel=0.02)
