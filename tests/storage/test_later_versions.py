"""Files of format version 2 and later give all that their release gave."""

from pathlib import Path

import pytest
from released import (
    KINDS,
    SINCE_VERSION_2,
    SINCE_VERSION_3,
    all_figures,
    assert_as_released,
    released_figures,
)

import hist_trigger as ht

DATA = Path(__file__).parents[1] / "data"
KINDS_BY_VERSION = {
    2: KINDS | SINCE_VERSION_2,
    3: KINDS | SINCE_VERSION_2 | SINCE_VERSION_3,
}
FILES = [(version, kind) for version, kinds in KINDS_BY_VERSION.items() for kind in kinds]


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
