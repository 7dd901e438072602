"""Filling from Parquet, HDF5 and CSV files against a direct calculation."""

import datetime
import decimal
import shutil
import sys
import tracemalloc
import zipfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import awkward as ak
import h5py
import hist
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot

import hist_trigger as ht
from hist_trigger.cli.sources import locate
from hist_trigger.events import parquet
from hist_trigger.events.text import lines as text_lines
from hist_trigger.events.text import outline

N = 1000
rng = np.random.default_rng(0)
A, B, W = rng.uniform(0, 10, N), rng.normal(0, 2, N).astype(np.float32), rng.normal(1, 1, N)
BITS, FLAG, ERA = rng.integers(0, 8, N), rng.random(N) < 0.5, rng.choice(["B", "C2"], N)
FLAT = {"a": A, "b": B, "w": W, "bits": BITS, "flag": FLAG, "era": ERA}
STORED = FLAT | {"era": ERA.astype("S")}
COUNT = rng.poisson(2, N)
PT, ETA = (ak.unflatten(rng.normal(m, s, COUNT.sum()), COUNT) for m, s in ((5, 2), (0, 2)))
H = hist.new.Reg(40, -10, 10, name="x").Weight()


@pytest.fixture(autouse=True)
def _in_a_new_folder_with_short_batches(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parquet, "BATCH_BYTES", 1000)
    monkeypatch.setattr(text_lines, "BLOCK", 3000)
    monkeypatch.setattr(outline, "KEPT_BYTES", 10_000)


def write_h5(datasets, path="t.h5"):
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
    return path


def write_root(path, *names):
    with uproot.recreate(path) as file:
        file["band"] = H.copy().fill(A)
        for name in names:
            file.mktree(name, {"a": A})
    return path


def write(kind):
    if kind == "group":
        swapped = {name: v.astype(v.dtype.newbyteorder(">")) for name, v in STORED.items()}
        return write_h5({f"run/events/{name}": values for name, values in swapped.items()})
    if kind == "compound":
        return write_h5({"events": np.rec.fromarrays(STORED.values(), names=list(STORED))})
    if kind == "awkward":
        ak.to_parquet(ak.Array(FLAT), "t.parquet", row_group_size=300)
    elif kind == "pandas":
        pd.DataFrame(FLAT, index=A).astype({"era": "category"}).to_parquet("t.parquet")
    else:
        pd.DataFrame(FLAT).astype({"b": float}).to_csv("t.csv")
    return "t.csv" if kind == "csv" else "t.parquet"


@pytest.fixture(params=["awkward", "pandas", "group", "compound", "csv"])
def path(request):
    return write(request.param)


def fill(files, column="a", **options):
    return ht.fill(H, files, columns={"x": column}, **options)


def filled(values, **options):
    return H.copy().fill(ak.flatten(values, axis=None), **options)


@pytest.mark.parametrize("step", [None, 170])
def test_expressions_mean_what_they_mean_on_a_tree(path, step):
    assert fill(path, cut="a > 1 && abs(b) < 2", step=step) == filled(A[(A > 1) & (abs(B) < 2)])
    assert fill(path, "A - b", cut="~flag & (bits & 2)", step=step) == filled(
        (A - B)[~FLAG & (BITS & 2 > 0)]
    )
    weighted = fill(path, cut="era == 'C2'", weight="w", step=step)
    truth = filled(A[ERA == "C2"], weight=W[ERA == "C2"])
    np.testing.assert_allclose(weighted.values(), truth.values())
    np.testing.assert_allclose(weighted.variances(), truth.variances())


def test_a_function_and_an_axis_of_labels(path):
    h = hist.Hist(H.axes[0], hist.axis.StrCategory([], growth=True, name="era"))
    result = ht.fill(h, path, columns=lambda chunk: {"x": chunk.a, "era": chunk["era"]}, step=300)
    assert list(result.axes["era"]) == ["B", "C2"]
    assert result[:, "B"].values().tolist() == filled(A[ERA == "B"]).values().tolist()


def test_messages_speak_of_columns(path):
    with pytest.raises(ValueError, match="has no column 'bist'; the nearest: 'bits'"):
        fill(path, "bist")


def test_a_file_in_an_archive(path, tmp_path):
    with zipfile.ZipFile("all.zip", "w") as archive:
        archive.write(path)
    assert fill(f"zip://{path}::file://{tmp_path}/all.zip") == filled(A)


def test_processes_share_out_files_of_all_formats():
    paths = [*map(write, ("awkward", "group", "csv")), write_root("t.root", "Events")]
    with Path("t.csv").open("a") as file:
        file.write(",,,,,,\n0,,1,1,1,True,B\n")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool, pytest.warns() as caught:
        assert fill(paths, executor=pool) == filled(np.tile(A, 4))
    left_out, dropped = (str(warning.message) for warning in caught)
    assert left_out.startswith("left out 1 row(s) of empty cells")
    assert dropped.startswith(f"dropped 1 entries (1 with a missing value) of {4 * N + 1} events")


@pytest.mark.parametrize("kind", ["parquet", "h5", "csv"])
def test_memory_does_not_grow_with_the_file(kind, monkeypatch):
    monkeypatch.setattr(parquet, "BUFFER", 10_000)
    monkeypatch.setattr(parquet, "BATCH_BYTES", 20_000)
    monkeypatch.setattr(text_lines, "BLOCK", 10_000)
    values = np.random.default_rng(1).random(100_000)
    if kind == "parquet":
        pq.write_table(
            pa.table({"a": values}), "t.parquet", data_page_size=10_000, use_dictionary=False
        )
    elif kind == "h5":
        write_h5({"a": values})
    else:
        np.savetxt("t.csv", values, header="a")
    fill(f"t.{kind}")  # imports and caches take memory too
    before, peaks = pa.total_allocated_bytes(), []

    def column(chunk):
        values = chunk["a"]
        peaks.append(pa.total_allocated_bytes() - before + tracemalloc.get_traced_memory()[1])
        return values

    tracemalloc.start()
    try:
        assert fill(f"t.{kind}", column, step=2000).sum().value == len(values)
    finally:
        tracemalloc.stop()
    assert max(peaks) < 0.75 * values.nbytes


@pytest.mark.parametrize("extensions", [True, False])
@pytest.mark.parametrize("step", [None, 170])
def test_lists_and_records_in_parquet(extensions, step):
    jets, grid = ak.zip({"pt": PT, "eta": ETA}), np.stack([A, W], axis=1)
    events = {"a": A, "pt": PT, "Jet": jets, "met": ak.zip({"pt": A, "era": ERA}), "grid": grid}
    events |= {"met.x": W, "lead": ak.firsts(jets), "some": ak.mask(PT, FLAG)}
    ak.to_parquet(ak.Array(events), "t.parquet", row_group_size=300, extensionarray=extensions)
    for column, cut, values in [
        ("pt - a", None, PT - A),
        ("Jet.pt", "abs(Jet.eta) < 1", PT[abs(ETA) < 1]),
        ("Sum$(Jet.pt)", None, ak.sum(PT, axis=1)),
        ("met.pt", "met.era == 'B'", A[ERA == "B"]),
        ("met.x", None, W),
        ("grid[1]", None, W),
        ("grid - a", None, grid - A[:, None]),
        ("Alt$(lead.pt, 0)", None, ak.fill_none(ak.firsts(PT), 0)),
        (lambda chunk: chunk.Jet.eta, None, ETA),
    ]:
        assert fill("t.parquet", column, cut=cut, step=step) == filled(values)
    with pytest.warns(ht.TriggerWarning, match=f"dropped {np.sum(~FLAG)} entries"):
        assert fill("t.parquet", "some", step=step) == filled(PT[FLAG])
    with pytest.raises(ValueError, match=r"Jet is a record.*such as Jet\.pt"):
        fill("t.parquet", "Jet")


def test_only_the_needed_leaves_are_read():
    ak.to_parquet(ak.Array({"Jet": ak.zip({"pt": PT, "eta": ETA}), "a": A}), "t.parquet")
    leaf = pq.read_metadata("t.parquet").row_group(0).column(1)
    with Path("t.parquet").open("r+b") as file:
        file.seek(leaf.dictionary_page_offset or leaf.data_page_offset)
        file.write(b"\xff" * leaf.total_compressed_size)
    assert fill("t.parquet", "Jet.pt + a") == filled(PT + A)
    with pytest.raises(OSError, match="no Parquet file"):
        fill("t.parquet", "Jet.eta")


@pytest.mark.parametrize("step", [None, 1])
def test_nulls_and_other_types_of_arrow(step):
    columns = {
        "a": [1.0, None, 3.0],
        "flag": [True, False, None],
        "era": pa.array([None, "B", "C"]).dictionary_encode(),
        "raw": [b"B", b"C", b"B"],
        "map": pa.array([[("k", 1)], [], [("k", 2)]], pa.map_(pa.string(), pa.int8())),
        "price": [decimal.Decimal(text) for text in ("0.3", "1.5", "2.5")],
        "none": [None] * 3,
        "time": [datetime.datetime(2020, 1, 1)] * 3,
    }
    pq.write_table(pa.table(columns), "t.parquet")
    assert fill("t.parquet", cut="!isnan(a)", step=step) == filled([1, 3])
    assert fill("t.parquet", "price", cut="raw == 'B'", step=step) == filled([0.3, 2.5])
    assert fill("t.parquet", "map.value", step=step) == filled([1, 2])
    assert fill("t.parquet", "Alt$(none, 4)", step=step) == filled([4] * 3)
    for cut, value in (("flag", 0.3), ("era == 'B'", 1.5)):
        with pytest.warns(ht.TriggerWarning, match="dropped 1 entries"):
            assert fill("t.parquet", "price", cut=cut, step=step) == filled([value])
    with pytest.raises(ValueError, match="holds times"):
        fill("t.parquet", "time")


@pytest.mark.parametrize("step", [None, 170])
def test_lists_and_members_in_hdf5(step):
    grid = np.stack([A, W], axis=1)
    nested = np.zeros(N, [("point", [("x", ">f8"), ("y", "f4")]), ("pair", "f8", 2)])
    nested["point"]["x"], nested["pair"] = W, grid
    datasets = {"a": A, "grid": grid, "met/pt": W, "hit": nested, "version": 3}
    datasets |= {"pt/flattened_data": ak.flatten(PT), "pt/cumulative_length": np.cumsum(COUNT)}
    with h5py.File(write_h5({f"events/{k}": v for k, v in datasets.items()}), "a") as file:
        file["events/era"] = ERA.tolist()
        file["events/broken"] = h5py.SoftLink("/nowhere")
        lists = file.create_dataset("events/eta", N, h5py.vlen_dtype(float))
        lists[:] = np.array([row.to_numpy() for row in ETA], dtype=object)
    for column, cut, values in [
        ("grid - a", None, grid - A[:, None]),
        ("grid[1]", "era == 'B'", W[ERA == "B"]),
        ("pt", "eta > 0", PT[ETA > 0]),
        ("met.pt", None, W),
        ("hit.point.x + hit.pair[0]", None, W + A),
    ]:
        assert fill("t.h5:events", column, cut=cut, step=step) == filled(values)


def test_columns_of_another_length():
    write_h5({"a": A, "gain": W[:5], "offset": A[:5]})
    assert fill("t.h5") == filled(A)
    with pytest.raises(ValueError, match=r"'gain' of .* has 5 rows, and 'a' has 1,000"):
        fill("t.h5", "a * gain")
    with pytest.raises(ValueError, match=r"'a' of .* has 1,000 rows, and most others have 5"):
        fill("t.h5", lambda chunk: chunk.a)


def test_the_layouts_of_pandas():
    fixed = {"axis0": [b"w", b"a", b"era"], "axis1": np.arange(N), "block1_values": [0]}
    fixed |= {"block0_items": [b"w", b"a"], "block0_values": np.stack([W, A], axis=1)}
    datasets = {f"fixed/{name}": v for name, v in (fixed | {"block1_items": [b"era"]}).items()}
    datasets["table/table"] = np.zeros(3, [("index", "i8"), ("values_block_0", "f8", 2)])
    with h5py.File(write_h5(datasets), "a") as file:
        file["fixed"].attrs.update(pandas_type=np.bytes_("frame"), nblocks=2)
        file["table"].attrs.update(pandas_type=np.bytes_("frame_table"))
    assert fill("t.h5:fixed", step=300) == filled(A)
    for source, column in (("t.h5:fixed", "era"), ("t.h5:table", "a"), ("t.h5:table/table", "a")):
        with pytest.raises(ValueError, match=r"pandas.*to_parquet"):
            fill(source, column)


def test_the_flags_of_pytables():
    with h5py.File(write_h5({"a": A}), "a") as file:
        space = h5py.h5s.create_simple((N,))
        h5py.h5d.create(file.id, b"flag", h5py.h5t.STD_B8LE, space)
        file["flag"][:], file["flag"].attrs["CLASS"] = FLAG.astype(np.uint8), "ARRAY"
    assert fill("t.h5", cut="~flag") == filled(A[~FLAG])


def test_a_filter_that_is_not_installed():
    with h5py.File("t.h5", "w") as file:
        options = {"chunks": (1,), "compression": 32001, "allow_unknown_filter": True}
        file.create_dataset("a", (1,), float, **options).id.write_direct_chunk((0,), b"packed")
    with pytest.raises(OSError, match="hdf5plugin"):
        fill("t.h5")


def test_the_name_of_a_tree_or_group():
    assert fill(write_root("one.root", "folder/Events")) == filled(A)
    write_root("two.root", "Events", "Runs")
    write_h5({"a": W, "x/a": A, "y/a": B})
    for source, values in (("tw*.root:Runs", A), ("t.h5:x", A), ("t.h5:/y/", B), ("t.h5:/", W)):
        assert fill(source) == filled(values)
    assert fill("t.h5", tree="y") == filled(B)
    for source, message in [
        ("two.root", "has 2 trees; name one .*'Runs', 'Events'"),
        (write_root("none.root"), "has 0 trees"),
        ("t.h5", "has 3 tables; name one .*'y', 'x', '/'"),
        ("t.h5:z", "no group or table 'z'"),
        ("t.h5:x/a", "is a single column"),
        (["t.h5:x", "t.h5:y"], "use one name for all"),
        (write("csv") + ":a", "leave out ':a'"),
    ]:
        with pytest.raises(ValueError, match=message):
            fill(source)


def test_what_the_command_finds():
    def found(source, events=True):
        named = locate([source], ("TH1",), events)
        return named.name, named.holds_events

    assert found(write_root("t.root", "Events")) == ("Events", True)
    assert found("t.root:band") == found("t.root", events=False) == ("band", False)
    assert found(write("group")) == ("run/events", True)
    assert found(write("csv")) == found(write("pandas")) == ("", True)
    with pytest.raises(ValueError, match="a TH1 is needed"):
        found("t.csv", events=False)
    with pytest.raises(ValueError, match="3 usable objects"):
        found(write_root("two.root", "Events", "Runs"))


@pytest.mark.parametrize("kind", ["pandas", "group"])
def test_the_content_tells_the_format(kind):
    assert fill(shutil.move(write(kind), "events.dat")) == filled(A)


@pytest.mark.parametrize(("kind", "name"), [("pandas", "Parquet"), ("group", "HDF5")])
def test_a_truncated_file(kind, name):
    path = Path(write(kind))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(OSError, match=f"truncated or no {name} file"):
        fill(path)


def test_empty_tables_are_skipped():
    pd.DataFrame(FLAT)[:0].to_parquet("none.parquet")
    with pytest.warns(ht.TriggerWarning, match="the table is empty in 2 of the files"):
        assert fill(["none.parquet", write_h5({"a": A[:0]}), write("csv")]) == filled(A)


@pytest.mark.parametrize(("kind", "module"), [("pandas", "pyarrow.parquet"), ("group", "h5py")])
def test_a_missing_extra_is_named(kind, module, monkeypatch):
    path = write(kind)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"hist-trigger\[tables\]"):
        fill(path)


def test_nanoaod_as_parquet(data):
    with uproot.open(data / "cms_nanoaod.root") as file:
        events = file["Events"].arrays(["Jet_pt", "Jet_eta", "nJet"])
    ak.to_parquet(events, "nano.parquet")
    options = {"column": "log(Jet_pt)", "cut": "nJet > 1 && abs(Jet_eta) < 2.4"}
    result = fill("nano.parquet", **options)
    assert result == fill(data / "cms_nanoaod.root", tree="Events", **options)
    assert result.sum().value > 1000
