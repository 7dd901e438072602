"""The sample from which bins are chosen, against the arrays that the files hold."""

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot

from hist_trigger.events import sampling
from hist_trigger.events.sampling import sample

N = 60_000
X = np.sort(np.random.default_rng(0).exponential(10, N))
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]


@pytest.fixture(autouse=True)
def _small_sample(monkeypatch):
    for name, value in {"SAMPLE_SIZE": 2000, "WINDOW": 50, "WINDOWS": 100, "FILES": 16}.items():
        monkeypatch.setattr(sampling, name, value)


def write(folder, parts, suffix="parquet"):
    paths = [str(folder / f"{i}.{suffix}") for i in range(len(parts))]
    for path, part in zip(paths, parts, strict=True):
        getattr(pd.DataFrame({"x": part}), f"to_{suffix}")(path)
    return paths


def draw(paths, cut=None):
    return sample(paths, tree=None, columns={"online": "x"}, cut=cut, weight=None)


@pytest.mark.parametrize(
    ("cuts", "suffix"), [(1, "parquet"), (1, "csv"), ([0, 500, 50_000], "parquet"), (60, "parquet")]
)
def test_sorted_files_are_sampled_all_over(tmp_path, cuts, suffix):
    paths = write(tmp_path, np.split(X, cuts), suffix)
    values, entries = draw(paths)
    assert (len(values["online"]), entries) == (2000, N)
    shares = np.searchsorted(X, np.quantile(values["online"], LEVELS)) / N
    np.testing.assert_allclose(shares, LEVELS, atol=0.05)
    np.testing.assert_array_equal(draw(paths).values["online"], values["online"])


@pytest.mark.parametrize("files", [1, 60])
def test_a_tight_cut_reads_on(tmp_path, files):
    paths = write(tmp_path, np.split(X, files))
    values, entries = draw(paths, "20 < x < 20.5")
    np.testing.assert_array_equal(np.sort(values["online"]), X[(X > 20) & (X < 20.5)])
    assert entries == len(values["online"])
    values, entries = draw(paths, "x < 0")
    assert (len(values["online"]), entries) == (0, 0)


def test_the_entries_after_a_cut_are_estimated(tmp_path):
    assert draw(write(tmp_path, [X]), "x > 5").entries == pytest.approx(np.sum(X > 5), rel=0.03)


def test_objects_and_weights_without_nan_or_warnings(tmp_path):
    with uproot.recreate(tmp_path / "t.root") as file:
        file.mktree("T", {"pt": ak.Array([[1, np.nan], [], [2, 3]]), "w": np.array([4.0, 5, 6])})
    values, entries = sample([str(tmp_path / "t.root")], tree="T", columns={"a": "pt"}, weight="w")
    assert {key: v.tolist() for key, v in values.items()} == {"a": [1, 2, 3], "weight": [4, 6, 6]}
    assert entries == 3


def test_a_word_among_numbers_is_named_unless_they_are_labels(tmp_path):
    paths = write(tmp_path, [["1", "oops"]], "csv")
    with pytest.raises(ValueError, match="'oops' on line 3"):
        draw(paths)
    assert sample(paths, tree=None, columns={"by": "x"}).values["by"].tolist() == ["1", "oops"]
