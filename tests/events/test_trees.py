"""What a tree holds beside plain branches, and what the user is told while it is read."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from truth import caught

import hist_trigger as ht

TREES = Path(__file__).parent / "data" / "trees.root"  # see trees.C beside it
H = hist.Hist.new.Reg(100, -0.5, 99.5, name="v").Weight()


def entries(path, column, tree="T", **options):
    h = ht.fill(H, path, tree=tree, columns={"v": column}, **options)
    return {i: value for i, value in enumerate(h.values().tolist()) if value}


@pytest.fixture(scope="module", params=["mktree", "mkrntuple"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("trees") / "events.root"
    branches = {
        "a": np.array([5, 6, 7]),
        "w": np.array([0.5, 2.0, 0.0]),
        "holes": np.array([1.0, np.nan, 0.0]),
        "prescale": np.array([1, 25, 0]),
        "fixed": np.arange(9, dtype="f4").reshape(3, 3),
        "pt": ak.Array([[40.0, 30.0], [50.0, 20.0], [60.0]]),
        "match": ak.Array([[0, -1], [-1], [3]]),
        "L1:pt": np.array([1, 2, 3]),
    }
    with uproot.recreate(path) as file:
        getattr(file, request.param)("T", branches)
    return path


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("a", [0, 1, 2]),  # also the name of a leaf of `other`
        ("point.x", [20, 21, 22]),
        ("y", [30, 31, 32]),
        ("`point/y`", [30, 31, 32]),
        ("point.z[1]", [40, 41, 42]),
        ("energy", [10, 11, 12]),
        ("calo.energy", [10, 11, 12]),
        ("Sum$(grid)", [15, 21, 27]),
        ("left.fLineWidth", [50, 51, 52]),
        ("`right/fLineWidth` + 0", [60, 61, 62]),
        ("mark.fMarkerStyle", [70, 71, 72]),
        ("next * 3", [3, 6, 9]),
        ("twice", [2, 4, 6]),
        (lambda chunk: chunk.twice + chunk["point"].y, [32, 35, 38]),
    ],
)
def test_leaves_members_and_aliases(column, values):
    assert entries(TREES, column, step=2) == dict.fromkeys(values, 1)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("fLineWidth", "ambiguous.*`left/fLineWidth` or `right/fLineWidth`"),
        (lambda chunk: chunk.fLineWidth, "ambiguous"),
        ("x + 1", "ambiguous.*`point/x` or `other/x`"),
        ("point", "leaf list.*point.x"),
        ("hits.q", "leaf list that uproot cannot read"),
        ("theirs", r"friend trees \(Partner\) are not read"),
        ("hen", "alias 'hen'.*refers to itself"),
        ("stale", "alias 'stale'.*no branch 'gone'"),
        ("Entry$ % 2", "special name"),
    ],
)
def test_what_cannot_be_read_is_called_what_it_is(column, message):
    with pytest.raises(ValueError, match=message):
        entries(TREES, column)


def test_the_weight_of_a_tree_is_applied_on_request():
    with pytest.warns(ht.TriggerWarning, match=r"weight of its own \(2\.5 .*Weight\$"):
        assert entries(TREES, "a", "Weighted") == {0: 1, 1: 1, 2: 1}
    assert entries(TREES, "a", "Weighted", weight="a * Weight$") == {1: 2.5, 2: 5}
    assert entries(TREES, "a", weight="Weight$") == {0: 1, 1: 1, 2: 1}


def test_each_warning_of_the_workers_is_given_once():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, caught() as found:
        entries(TREES, "sqrt(a - 1)", "Weighted", cut="a + 2.5", step=1, executor=pool)
    cut, weight, dropped = (str(warning.message) for warning in found)
    assert "such as 2.5" in cut
    assert "weight of its own" in weight
    assert dropped.startswith("dropped 1 entries")


@pytest.mark.parametrize(
    "cut", ["w * (a > 0)", "(prescale * (a > 0))", "w", "w * (pt[0] > 0)", lambda chunk: chunk.w]
)
def test_a_weight_inside_the_cut(path, cut):
    with pytest.warns(ht.TriggerWarning, match="weight="):
        assert entries(path, "a", cut=cut) == {5: 1, 6: 1}


@pytest.mark.parametrize(
    ("column", "cut", "expected"),
    [
        ("a", "(a > 5) * (w > 0)", {6: 1}),
        ("a", "prescale & 8", {6: 1}),
        ("pt[match]", "match >= 0 && match < Length$(pt)", {40: 1}),
        ("Sum$(fixed * a)", None, {15: 1, 72: 1}),
        ("a", "fixed > 4", {6: 1, 7: 3}),
        ("fixed", "fixed > a", {8: 1}),
        ("2 * `L1:pt`", "a > 5", {4: 1, 6: 1}),
    ],
)
def test_sound_selections_are_quiet(path, column, cut, expected):
    assert entries(path, column, cut=cut) == expected


@pytest.mark.parametrize(
    ("column", "cut", "expected", "lost"),
    [
        ("pt[match]", None, {40: 1}, 3),
        ("pt[match]", "match >= 0", {40: 1}, 1),
        ("a", "pt[match] > 0", {5: 1}, 3),
        ("pt[match[0]]", None, {40: 1}, 2),
        ("a", "holes", {5: 1}, 1),
    ],
)
def test_only_selected_entries_count_as_dropped(path, column, cut, expected, lost):
    with pytest.warns(ht.TriggerWarning, match=f"dropped {lost} entries"):
        assert entries(path, column, cut=cut) == expected


def test_a_fixed_label_beside_lists_that_may_be_missing(path):
    h = hist.Hist(hist.axis.StrCategory([], name="origin", growth=True), *H.axes)
    with pytest.warns(ht.TriggerWarning, match="dropped 1 entries"):
        h = ht.fill(h, path, tree="T", columns={"origin": "'data'", "v": "pt - pt[1]"})
    assert h["data", :].values()[[0, 10, 30]].tolist() == [2, 1, 1]
