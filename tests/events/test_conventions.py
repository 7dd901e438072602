"""Conventions of ROOT, netCDF and Parquet that the libraries which read them leave to us."""

import h5py
import hist
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from truth import caught
from uproot.writing import identify

import hist_trigger as ht
from hist_trigger.cli import main

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_regions(labels, passed, storage="double"):
    """Write 100 events in each region that has any. ``labels`` is {bin: text}, as they were set."""
    axes = hist.axis.Regular(2, 0, 2), hist.axis.Regular(len(passed), 0, len(passed))
    with uproot.recreate("h.root") as file:
        for name, counts in (("passed", passed), ("total", 100 * np.sign(passed))):
            h = hist.Hist(*axes, storage=storage)
            y = np.repeat(np.arange(len(passed)), counts)
            h.fill(1, y, weight=0.5 if storage == "weight" else None)
            stored = identify.to_writable(h)
            items = identify.to_THashList([identify.to_TObjString(x) for x in labels.values()])
            for item, number in zip(items, labels, strict=True):
                item._bases[0]._members["@fUniqueID"] = number
            stored.axes[-1]._members["fLabels"] = items
            file[name] = stored


@pytest.mark.parametrize("storage", ["double", "weight"])
@pytest.mark.parametrize(
    ("labels", "passed", "expected"),
    [
        ({3: "c", 1: "a", 2: "b"}, [80, 60, 40], {"a": 0.8, "b": 0.6, "c": 0.4}),
        ({1: "a", 3: "c"}, [80, 0, 40, 0], {"a": 0.8, "c": 0.4}),
        ({1: "2024_1", 2: "007"}, [80, 60], {"2024_1": 0.8, "007": 0.6}),
        ({2: "-7", 1: "10"}, [80, 60], {10: 0.8, -7: 0.6}),
        ({1: "start"}, [80, 60], {(0, 1): 0.8, (1, 2): 0.6}),
        ({1: "a", 2: "a"}, [80, 60], {(0, 1): 0.8, (1, 2): 0.6}),
    ],
)
def test_roots_labels_stay_on_their_bins(labels, passed, expected, storage):
    write_regions(labels, passed, storage)
    with uproot.open("h.root") as file:
        eff = ht.count_efficiency(file["passed"], file["total"], offline=0)
    main(["count", "h.root:passed", "--total", "total", "--offline", "0", "--output", "e.root"])
    for result in (eff, ht.load("e.root")):
        assert dict(zip(result.axes[1], result.values()[-1], strict=True)) == expected


NETCDF = {"_Netcdf4Coordinates": np.int32([0])}


@pytest.mark.parametrize(
    ("stored", "fillvalue", "attributes", "expected"),
    [
        (np.int16([3000, 5000]), None, {"scale_factor": np.float32(0.01)}, [30, 50]),
        (np.float32([5, -9, 50, 99]), None, {"valid_range": np.float32([0, 50])}, [5, 50]),
        (np.float32([5, -9, 99]), None, {"valid_min": 0.0}, [5, 99]),
        (np.int16([10, 90]), None, {"scale_factor": 0.5, "valid_max": np.int16(80)}, [5]),
        (np.int16([10, 90, 170]), None, {"scale_factor": 0.5, "valid_max": 80.0}, [5, 45]),
        (np.float32([1, 9.96921e36]), np.float32(9.96921e36), NETCDF, [1]),
        (np.int16([1, -32767]), -32767, NETCDF, [1]),
        (np.int16([1, 7]), 7, {}, [1, 7]),
    ],
)
def test_netcdfs_attributes(stored, fillvalue, attributes, expected):
    with h5py.File("t.h5", "w") as file:
        file.create_dataset("g/v", data=stored, fillvalue=fillvalue).attrs.update(attributes)
    empty = hist.new.Var(range(101), name="v").Weight()
    with caught() as warnings:
        h = ht.fill(empty, "t.h5:g", columns={"v": "v"})
    assert h == empty.fill(expected)
    assert len(warnings) == (len(expected) < len(stored))


@pytest.mark.parametrize("labels", [["1.1", "1.2", "1.10", "1.11"], ["1", "2", "02", "b"]])
def test_a_nested_partition_has_one_type(labels):
    table = pa.table({"v": [1.0, 2, 3, 4], "year": [2023, 2023, 2024, 2024], "fw": labels})
    pq.write_to_dataset(table, "d", partition_cols=["year", "fw"])
    h = ht.fill(hist.new.StrCat([], growth=True, name="fw").Weight(), "d", columns={"fw": "fw"})
    assert dict(zip(h.axes[0], h.values(), strict=True)) == dict.fromkeys(labels, 1)
