"""Files that release 0.2.0 wrote give all that it gave."""

from pathlib import Path

import pytest
from released import KINDS, SINCE_VERSION_2, all_figures, assert_as_released, released_figures

import hist_trigger as ht

DATA = Path(__file__).parents[1] / "data" / "version2"


@pytest.mark.parametrize("kind", KINDS | SINCE_VERSION_2)
def test_every_kind_opens_whole_and_can_be_saved_again(kind, tmp_path):
    eff = ht.load(DATA / f"{kind}.root")
    eff.save(tmp_path / "again.root")
    then = released_figures(2, kind)
    for loaded in (eff, ht.load(tmp_path / "again.root")):
        assert (loaded.label, loaded.metadata) == (kind, {"fills": [1, 2]})
        now = all_figures(loaded)
        assert set(now) == set(then)
        assert_as_released(now, then, loaded=True)
