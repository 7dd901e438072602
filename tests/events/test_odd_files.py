"""Files whose bytes are not simply their values: copies, packing, links, partitions and labels."""

import shutil
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import h5py
import hist
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hist_trigger as ht
from hist_trigger.cli import main
from hist_trigger.events import copies


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(files, column="x", **options):
    h = ht.fill(hist.new.Int(0, 100, name="v").Double(), files, columns={"v": column}, **options)
    return np.repeat(np.arange(100), h.values().astype(int)).tolist()


def labels(files, column="era", **options):
    h = hist.new.StrCat([], growth=True, name="v").Double()
    h = ht.fill(h, files, columns={"v": column}, **options)
    return dict(zip(h.axes[0], h.values(), strict=True))


def write_h5(path, x, **attributes):
    with h5py.File(path, "w") as file:
        file["x"] = x
        file["x"].attrs.update(attributes)
    return path


def test_a_copy_is_named_and_only_suspects_are_read_whole(monkeypatch):
    x = np.zeros(100_000)
    for i in range(3):
        x[-1] = i
        write_h5(f"{i}.h5", x)
    x[25_000] = 1  # where no glimpse falls
    write_h5("3.h5", x)
    read_whole = []
    whole = copies._full_hash
    monkeypatch.setattr(
        copies, "_full_hash", lambda path: read_whole.append(path.name) or whole(path)
    )
    values("*.h5")
    assert read_whole == ["2.h5", "3.h5"]
    shutil.copy("1.h5", "retry.h5")
    with pytest.warns(ht.TriggerWarning, match=r"retry\.h5 is an identical copy of \S*1\.h5"):
        values("*.h5")


def test_a_process_pool_refuses_a_lambda():
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="your function"):
        values(write_h5("t.h5", [5]), cut=lambda chunk: chunk.x > 0, executor=pool)


# HDF5


@pytest.mark.parametrize(
    ("second", "rows", "problem"),
    [
        ([7, 8], 4, None),
        (None, 4, "b.h5:x is missing"),
        ([7], 4, "short"),
        ([7, 8], 5, "no source"),
    ],
)
def test_virtual_datasets(second, rows, problem):
    Path("data").mkdir()
    write_h5("data/a.h5", [5, 6])
    if second:
        write_h5("data/b.h5", second)
    layout = h5py.VirtualLayout((rows,), "i8")
    layout[:2] = h5py.VirtualSource("a.h5", "x", (2,))
    layout[2:4] = h5py.VirtualSource("b.h5", "x", (2,))[0:2]
    with h5py.File("data/all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    if problem is None:
        assert values("data/all.h5") == [5, 6, 7, 8]
        return
    with pytest.raises(OSError, match=f"virtual dataset, and .*{problem}"):
        values("data/all.h5")


@pytest.mark.parametrize("dtype", [">f8", ">f4", ">i2", "<i4"])
@pytest.mark.parametrize("compound", [False, True])
def test_lists_in_either_byte_order(dtype, compound):
    lists = h5py.vlen_dtype(np.dtype(dtype))
    rows = np.array([np.array(row, dtype) for row in ([5, 6], [], [7])], lists)
    with h5py.File("t.h5", "w") as file:
        file["x"] = np.rec.fromarrays([rows], dtype=[("x", lists)]) if compound else rows
    assert values("t.h5", step=1) == values("t.h5") == [5, 6, 7]


def test_packing_and_fill_values():
    stored = np.array([10, -1, 120], "i1")
    with pytest.warns(ht.TriggerWarning, match="dropped 1"):
        assert values(write_h5("t.h5", stored, scale_factor=0.5, add_offset=30, _FillValue=-1)) == [
            35,
            90,
        ]
    with pytest.warns(ht.TriggerWarning, match="dropped 1"):
        assert values(write_h5("t.h5", np.float32([5, 9.9]), missing_value=9.9)) == [5]
    with pytest.warns(ht.TriggerWarning, match="'BSCALE' .* not applied"):
        values(write_h5("t.h5", [5], BSCALE=0.1))
    assert values(write_h5("t.h5", [5], BSCALE=1, BZERO=0, scale="linear")) == [5]
    table = write_h5("t.h5", np.array([(5, 6)], [("a", "i4"), ("b", "i4")]), b_TRANSFORM_SCALE=10)
    assert values(table, "a") == [5]
    with pytest.warns(ht.TriggerWarning, match="b_TRANSFORM_SCALE"):
        values(table, "b")


def test_packing_that_cannot_be_applied_is_named():
    for attributes in ({"scale_factor": "0.5"}, {"scale_factor": [0.5, 2]}, {"_Unsigned": "true"}):
        with pytest.warns(ht.TriggerWarning, match="not applied"):
            values(write_h5("t.h5", np.array([10], "i1"), **attributes))
    with pytest.warns(ht.TriggerWarning, match="not applied"):
        values(write_h5("t.h5", np.array([(10,)], [("a", "i2")]), scale_factor=0.5), "a")
    layout = h5py.VirtualLayout((1,), "i8")
    layout[:] = h5py.VirtualSource(write_h5("source.h5", [10], scale_factor=0.5), "x", (1,))
    with h5py.File("virtual.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    with pytest.warns(ht.TriggerWarning, match="not applied"):
        values("virtual.h5")


def test_links():
    with h5py.File("t.h5", "w") as file:
        for i in range(12):
            file[f"events/g{i}/x"] = [i]
            for j in range(12):
                file[f"events/g{i}/to{j}"] = h5py.SoftLink(f"/events/g{j}")
        file["events/alias"] = h5py.SoftLink("/events/g7")
        file["events/itself"] = file["events"]
        file["events/loop"] = h5py.SoftLink("/events/loop")
        file["events/y"] = h5py.ExternalLink("gone.h5", "/y")
        file["lost"] = h5py.SoftLink("/nowhere")
    assert values("t.h5:events", "g7.x") == values("t.h5:events", "alias.x") == [7]
    with pytest.raises(ValueError, match=r"link 'y' to gone\.h5:/y is broken"):
        values("t.h5:events", "y")
    with pytest.raises(ValueError, match="link 'lost' to /nowhere is broken"):
        values("t.h5:lost")


def test_legends_lists_of_lists():
    with h5py.File("t.lh5", "w") as file:
        file["evt/x/cumulative_length"] = [2, 2, 3]
        file["evt/x/flattened_data/cumulative_length"] = [1, 3, 4]
        file["evt/x/flattened_data/flattened_data"] = [5, 6, 7, 8]
    assert values("t.lh5", "Sum$(x)", step=1) == [0, 8, 18]


# Parquet


def test_a_page_that_fails_its_checksum():
    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table({"x": [77, 78]}), "t.parquet", write_page_checksum=True, **options)
    content = Path("t.parquet").read_bytes()
    Path("t.parquet").write_bytes(content.replace(np.int64(77).tobytes(), np.int64(7).tobytes()))
    with pytest.raises(OSError, match="is damaged"):
        values("t.parquet")


def test_a_partitioned_folder():
    table = {"x": [5, 5, 7], "run": [1, 20, 20], "era": ["2018", "2018", "2018 B/C"]}
    pd.DataFrame(table).to_parquet("t.parquet", partition_cols=["era", "run"])
    Path("t.parquet/_SUCCESS").touch()
    for files in ("t.parquet", "*.parquet", "t.parquet/*/*/*.parquet"):
        assert values(files, "x + run") == [6, 25, 27]
        assert values(files, cut='era == "2018"') == [5, 5]
    assert labels("t.parquet") == {"2018": 2, "2018 B/C": 1}


@pytest.mark.parametrize(
    "kind",
    [pa.string_view(), pa.binary_view(), pa.binary(1), pa.dictionary(pa.int8(), pa.string())],
)
@pytest.mark.parametrize("in_lists", [False, True])
def test_any_text_with_a_null(kind, in_lists):
    if "view" in str(kind):
        pytest.importorskip("pyarrow", minversion="21", reason="earlier ones cannot write views")
    era = (
        pa.array([["A"], None, ["B"]], pa.list_(kind))
        if in_lists
        else pa.array(["A", None, "B"], kind)
    )
    pq.write_table(pa.table({"era": era}), "t.parquet")
    with pytest.warns(ht.TriggerWarning, match="dropped 1"):
        assert labels("t.parquet") == {"A": 1, "B": 1}


@pytest.mark.parametrize("nothing", [None, np.nan])
def test_a_file_without_any_label(nothing):
    pd.DataFrame({"x": [5, 6], "era": ["A", "B"]}).to_parquet("1.parquet")
    pd.DataFrame({"x": [7], "era": [nothing]}).to_parquet("2.parquet")
    with pytest.warns(ht.TriggerWarning, match="dropped 1"):
        assert values("*.parquet", cut='era != "B"') == [5]


def test_a_time_of_day():
    pq.write_table(pa.table({"t": pa.array([5000], pa.time32("ms"))}), "t.parquet")
    assert values("t.parquet", lambda chunk: chunk.t.to_numpy() / np.timedelta64(1, "s")) == [5]


def write_labels(raw, suffix):
    if suffix == "parquet":
        pq.write_table(pa.table({"era": pa.array(raw, pa.binary())}), "t.parquet")
    elif suffix == "h5":
        with h5py.File("t.h5", "w") as file:
            file["era"] = np.array(raw, h5py.string_dtype("ascii"))
    else:
        Path("t.csv").write_bytes(b"x,era\n" + b"".join(b"1,%s\n" % label for label in raw))
    return f"t.{suffix}"


@pytest.mark.parametrize("suffix", ["parquet", "h5", "csv"])
def test_labels_in_a_code_page_and_long_ones(suffix):
    with pytest.warns(ht.TriggerWarning, match="not UTF-8"):
        assert labels(write_labels([b"\xe9t\xe9", b"\xe8t\xe8"], suffix)) == {"été": 1, "ètè": 1}
    path = write_labels([b"A"] * 2000 + [b"B" * 5000], suffix)
    tracemalloc.start()
    found = labels(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert found == {"A": 2000, "B" * 5000: 1}
    assert peak < 10e6


# Text, and the command


@pytest.mark.parametrize(
    "text",
    [
        "era,x\nA,5\nB,6\nAll,11\n",
        "x,era\n5,A\n6,B\n5.5,ALL\n",
        "era,x\nAll runs,11\nA,5\nB,6\n",
        "x,y\n5,1\n6,1\nAll,2\n",
    ],
)
def test_a_summary_row_is_no_event(text):
    Path("t.csv").write_text(text)
    with pytest.warns(ht.TriggerWarning, match="1 row.* of totals"):
        assert values("t.csv") == [5, 6]


def test_all_may_be_a_label():
    Path("t.csv").write_text("era,x\nA,5\nall,6\nall,7\n")
    assert values("t.csv") == [5, 6, 7]


@pytest.mark.parametrize(
    ("passed", "warns"),
    [("hits", True), ("hits/50", True), ("4*(hits>24)", False), ("(hits+8*(hits>24))&63", False)],
)
def test_hit_counts_are_no_flag(passed, warns, capsys):
    charge = np.tile(np.arange(50), 20)
    hits = np.random.default_rng(1).binomial(50, ht.models.erf(charge, 25, 3))
    pd.DataFrame({"charge": charge, "hits": hits}).to_parquet("t.parquet")
    line = "count t.parquet --offline charge --offline-bins 50 0 50 --model erf --passed"
    main([*line.split(), passed])
    assert ("as hit counts or shares do" in capsys.readouterr().err) == warns


@pytest.mark.parametrize(
    ("attributes", "named"),
    [
        ({"_FillValue": 20.0}, "_FillValue"),
        ({"scale_factor": 0.5}, "scale_factor"),
        ({"_FillValue": np.nan}, None),
    ],
)
def test_an_attribute_of_a_later_source_of_real_numbers_is_named(attributes, named):
    write_h5("first.h5", [7.0, 8.0])
    write_h5("second.h5", [10.0, 20.0], **attributes)
    layout = h5py.VirtualLayout((4,), float)
    layout[:2] = h5py.VirtualSource("first.h5", "x", (2,))
    layout[2:] = h5py.VirtualSource("second.h5", "x", (2,))
    with h5py.File("all.h5", "w") as file:
        file.create_virtual_dataset("x", layout)
    with pytest.warns(ht.TriggerWarning, match=named) if named else nullcontext():
        assert values("all.h5") == [7, 8, 10, 20]


def test_partitions_that_would_be_one_number_stay_text():
    table = pd.DataFrame({"x": [5, 6], "era": ["1.1", "1.10"]})
    table.to_parquet("table", partition_cols=["era"])
    assert values("table", cut='era == "1.10"') == [6]


def test_only_parquet_has_partitions_that_excuse_a_copy():
    for folder in map(Path, ("job=1", "job=2")):
        folder.mkdir()
        (folder / "events.csv").write_text("x\n5\n6\n")
    with pytest.warns(ht.TriggerWarning, match="identical copy"):
        values("job=*/events.csv")
