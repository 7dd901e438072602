"""Labels, metadata and infinite bins come back whole."""

import hist
import matplotlib.pyplot as plt
import numpy as np
import pytest
import uproot

import hist_trigger as ht

PT = hist.axis.Regular(2, 0, 100, name="pt")
SIGN = hist.axis.Variable([-np.inf, 0, np.inf], name="eta")


def known(*axes):
    shape = [axis.size for axis in axes]
    passed = 10 + 7 * np.arange(np.prod(shape)).reshape(shape)
    return ht.count_efficiency(
        hist.Hist(*axes, data=passed), hist.Hist(*axes, data=0 * passed + 50)
    )


def again(eff, folder):
    eff.save(folder / "e.root")
    return ht.load(folder / "e.root")


def test_a_new_label_reaches_files_slices_and_plots(tmp_path):
    for eff in (known(PT), known(PT) * known(PT)):
        eff.axes[0].label = "Jet pt [GeV]"
        assert again(eff, tmp_path).axes[0].label == eff[:1].axes[0].label == "Jet pt [GeV]"
        eff.plot()
        assert plt.gca().get_xlabel() == "Jet pt [GeV]"
    assert PT.label == "pt"


@pytest.mark.parametrize(
    "metadata",
    [
        {355100: 0.25, (1, 2): [None, True], "nested": {1.5: "x"}},
        ("a", 1, {2}),
        [np.inf, np.nan, 2**70, ht.Estimate(1.0, 0.1)],
        {"@hist_trigger": "mine", "number": "1"},
        np.arange(6, dtype="f4").reshape(2, 3),
    ],
    ids=["keys", "collections", "numbers", "our own keys", "array"],
)
def test_metadata_comes_back_with_its_types(metadata, tmp_path):
    eff = known(PT)
    eff.metadata = metadata
    eff.axes[0].metadata = metadata
    loaded = again(eff, tmp_path)
    assert repr(loaded.metadata) == repr(loaded.axes[0].metadata) == repr(metadata)


@pytest.mark.parametrize(
    "axes", [(PT, SIGN), (SIGN,), (hist.axis.Variable([-np.inf, np.inf]), PT)], ids=str
)
def test_axes_of_only_infinite_bins(axes, tmp_path):
    eff = known(*axes)
    assert again(eff, tmp_path) == eff
    squared = again(eff * eff, tmp_path)
    np.testing.assert_allclose(squared.values(), eff.values() ** 2)
    assert [path.name for path in tmp_path.iterdir()] == ["e.root"]


@pytest.mark.parametrize(
    "axis", [hist.axis.Regular(2, 0, 0.1, name="pt"), hist.axis.Regular(2, 0, 100, label="mine")]
)
def test_a_file_with_an_edited_axis_is_kept(axis, tmp_path):
    eff = known(PT)
    eff.save(tmp_path / "e.root")
    with uproot.update(tmp_path / "e.root") as file:
        del file["efficiency"]
        file["efficiency"] = hist.Hist(axis, storage="weight", data=eff.view())
    edited = (tmp_path / "e.root").read_bytes()
    with pytest.warns(ht.TriggerWarning):
        eff.save(tmp_path / "e.root")
    assert edited in [path.read_bytes() for path in tmp_path.iterdir()]
