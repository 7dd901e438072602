"""Files that release 0.2.0 wrote give all that it gave."""

import json
from pathlib import Path

import numpy as np
import pytest
from released import KINDS, SINCE_VERSION_2, figures_of_version_2

import hist_trigger as ht

DATA = Path(__file__).parents[1] / "data" / "version2"


@pytest.mark.parametrize("kind", KINDS | SINCE_VERSION_2)
def test_every_kind_opens_whole(kind):
    eff = ht.load(DATA / f"{kind}.root")
    now = figures_of_version_2(eff)
    assert (eff.label, eff.metadata) == (kind, {"fills": [1, 2]})
    with np.load(DATA / f"{kind}.npz") as then:
        checks = (json.loads(str(text)) for text in (now.pop("checks"), then["checks"]))
        for new, old in zip(*checks, strict=True):
            assert new == old | {"value": pytest.approx(old["value"], abs=1e-9)}
        assert set(now) == set(then) - {"checks"}
        for name, values in now.items():
            size = 1e-9 * np.nanmax(np.abs(then[name]))
            np.testing.assert_allclose(values, then[name], 1e-7, size, err_msg=name)
