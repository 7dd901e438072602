"""Files of format version 2 and later give all that their release gave."""

from pathlib import Path

import pytest
from released import ALL_KINDS, all_figures, assert_as_released, released_figures, versions_with

import hist_trigger as ht

DATA = Path(__file__).parents[1] / "data"
FILES = [(version, kind) for kind in ALL_KINDS for version in versions_with(kind)]


@pytest.mark.parametrize(("version", "kind"), FILES)
def test_every_kind_opens_whole_and_can_be_saved_again(version, kind, tmp_path):
    eff = ht.load(DATA / f"version{version}" / f"{kind}.root")
    eff.save(tmp_path / "again.root")
    then = released_figures(version, kind)
    for loaded in (eff, ht.load(tmp_path / "again.root")):
        assert (loaded.label, loaded.metadata) == (kind, {"fills": [1, 2]})
        now = all_figures(loaded)
        assert set(now) == set(then)
        assert_as_released(now, then, loaded=True)
