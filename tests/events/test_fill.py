"""Filling from TTrees and RNTuples against a direct calculation."""

import doctest
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import awkward as ak
import hist
import numpy as np
import pytest
import uproot
from truth import caught

import hist_trigger as ht
from hist_trigger.events import filling

N = 3000
rng = np.random.default_rng(0)
NJET = rng.poisson(2, N).astype(np.uint32)
PT, ETA = (ak.unflatten(rng.normal(m, s, NJET.sum()), NJET) for m, s in ((5, 2), (0, 2)))
A, B, W = rng.uniform(0, 10, N), rng.normal(0, 2, N), rng.normal(1, 1, N)
BITS, FLAG = rng.integers(0, 8, N, dtype=np.int32), rng.random(N) < 0.5
BRANCHES = {"a": A, "b": B, "w": W, "bits": BITS, "flag": FLAG, "count": NJET, "pt": PT, "eta": ETA}
BRANCHES |= {"other": PT[:, :1], "holes": np.where(BITS == 0, np.nan, A)}
LEADING = ak.fill_none(ak.firsts(PT), -99).to_numpy()
H = hist.Hist.new.Reg(40, -10, 10, name="x").Weight()


@pytest.fixture(scope="module", params=["TTree", "RNTuple"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "events.root"
    parts = [{k: v[i : i + 1000] for k, v in BRANCHES.items()} for i in range(0, N, 1000)]
    with uproot.recreate(path) as file:
        (file.mktree if request.param == "TTree" else file.mkrntuple)("Events", parts[0])
        for part in parts[1:]:
            file["Events"].extend(part)
    return path


def fill(path, column="a", h=H, **options):
    return ht.fill(h, path, **({"tree": "Events", "columns": {"x": column}} | options))


@pytest.mark.parametrize(
    ("column", "cut", "values"),
    [
        ("a", "a > 1 && abs(b) < 2", A[(A > 1) & (abs(B) < 2)]),
        ("a", "(a > 1) & (np.abs(b) < 2)", A[(A > 1) & (abs(B) < 2)]),
        ("a", "a > 1 and not flag or b < -2", A[(A > 1) & ~FLAG | (B < -2)]),
        ("a", "!flag || !bits", A[~FLAG | (BITS == 0)]),
        ("a", "~flag & (bits != 3)", A[~FLAG & (BITS != 3)]),
        ("a", "(bits & 2) != 0 && 2 < a < 7", A[(BITS & 2 != 0) & (A > 2) & (A < 7)]),
        ("a", "bits", A[BITS != 0]),
        ("-b^2 + TMath::Sqrt(a)", None, np.sqrt(A) - B**2),
        ("count - 3", None, NJET - 3.0),
        ("bits / 2", None, BITS / 2),
        ("max(a, b)", "false || true", np.maximum(A, B)),
        ("pt", None, ak.flatten(PT)),
        ("pt - a", "abs(eta) < 1 && flag", ak.flatten((PT - A)[(abs(ETA) < 1) & FLAG])),
        ("pt[0]", "count > 0", LEADING[NJET > 0]),
        ("pt[:, -1]", "Length$(pt) > 0", PT[NJET > 0][:, -1]),
        ("a", "count > 0 && pt[0] > 5", A[LEADING > 5]),
        ("a", "(count == 0) | (pt[0] > 5)", A[(NJET == 0) | (LEADING > 5)]),
        ("Alt$(pt[0], -99)", None, LEADING),
        ("Sum$(pt > 5)", None, ak.sum(PT > 5, axis=1)),
        ("pt[eta > 0]", None, ak.flatten(PT[ETA > 0])),
        ("a", "a > 100", []),
    ],
)
def test_expressions(path, column, cut, values):
    assert fill(path, column, cut=cut, step=700) == H.copy().fill(np.asarray(values, dtype=float))


def test_weights_are_broadcast_and_their_squares_kept(path):
    weights = ak.flatten(ak.broadcast_arrays(2 * W, PT)[0])
    filled = fill(path, "pt", hist.Hist(*H.axes), weight="2 * w")
    direct = H.copy().fill(ak.flatten(PT), weight=weights)
    np.testing.assert_allclose(filled.values(), direct.values())
    np.testing.assert_allclose(filled.variances(), direct.variances())


def test_a_copy_is_filled_from_globs_and_lists(path, tmp_path, capsys):
    h = hist.Hist(*H.axes).fill(A)
    (tmp_path / "copy.root").write_bytes(path.read_bytes())
    with pytest.warns(ht.TriggerWarning, match="identical copy"):
        filled = fill([path, str(tmp_path / "*.root")], h=h)
    assert filled.variances().tolist() == (3 * h.values()).tolist()
    assert h.sum() == N
    assert capsys.readouterr().err == ""
    fill(path, progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_function_reads_only_what_it_uses(path, monkeypatch):
    from hist_trigger.events.trees import Tree

    seen, read = set(), Tree.read
    monkeypatch.setattr(Tree, "read", lambda s, name, **r: seen.add(name) or read(s, name, **r))
    filled = fill(path, columns=lambda c: {"x": c[c.flag].pt}, cut="a > 5")
    assert filled == H.copy().fill(ak.flatten(PT[FLAG & (A > 5)]))
    assert seen == {"a", "flag", "pt"}


@pytest.mark.parametrize(
    ("options", "lost"),
    [
        ({"column": "pt[1]"}, (NJET < 2).sum()),
        ({"column": "holes"}, (BITS == 0).sum()),
        ({"weight": "holes"}, (BITS == 0).sum()),
        ({"cut": "pt[0] > -99"}, (NJET < 1).sum()),
    ],
)
def test_dropped_events_are_counted(path, options, lost):
    with pytest.warns(ht.TriggerWarning, match=f"dropped {lost} entries"):
        filled = fill(path, **options)
    assert "weight" in options or filled.sum(flow=True).value == N - lost


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tree": "events"}, "no tree 'events'.*'Events'"),
        ({"column": "ETA"}, "no branch 'ETA'.*'eta'"),
        ({"cut": "flga"}, "no branch 'flga'.*'flag'"),
        ({"columns": lambda chunk: {"x": chunk["ptt"]}}, "no branch 'ptt'.*'pt'"),
        ({"columns": {"z": "a"}}, "'z' is an unknown axis"),
        ({"columns": {}}, r"lacks \['x'\]"),
        ({"cut": "a >"}, "no valid expression"),
        ({"cut": "count > 1 & bits < 2"}, "parentheses"),
        ({"cut": "(a > 1) ^ flag"}, "exclusive or"),
        ({"column": "sqr(a)"}, "'sqr'.*'sqrt'"),
        ({"column": "open('f')"}, "unknown function"),
        ({"column": "a[0]"}, "no list"),
        ({"column": "pt", "weight": "other"}, "do not line up"),
    ],
)
def test_bad_names_and_expressions(path, options, message):
    with pytest.raises(ValueError, match=message):
        fill(path, **options)


@pytest.mark.parametrize("threads", [False, True])
def test_bad_files(path, tmp_path, threads):
    whole, bad = path.read_bytes(), tmp_path / "bad.root"
    middle = len(whole) // 2
    scrambled = whole[:middle] + bytes(20_000) + whole[middle + 20_000 :]
    with ThreadPoolExecutor(2) as pool:
        for content in (b"", b"some text", whole[:middle], whole[:-50], scrambled):
            bad.write_bytes(content)
            with pytest.raises(OSError, match=r"bad\.root"):
                fill(
                    [path, bad], "a + b + w + pt + eta + holes", executor=pool if threads else None
                )
    for name, message in (
        ("bda.root", r"no file .*bda\.root.*'bad\.root'"),
        ("*.rot", "no file matches"),
    ):
        with pytest.raises(FileNotFoundError, match=message):
            fill([path, tmp_path / name])


def test_an_empty_tree(path, tmp_path):
    with uproot.recreate(tmp_path / "none.root") as file:
        file.mktree("Events", {"a": float})
    with pytest.raises(ValueError, match=r"empty in .*none\.root"):
        fill(tmp_path / "none.root")
    with caught() as found:
        assert fill([path, tmp_path / "none.root"]) == fill(path)
    assert "none.root" in str(found[0].message)


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))]
)
def test_executors_give_the_serial_result(path, pool):
    h = hist.Hist(
        H.axes[0],
        hist.axis.IntCategory([5], name="run", growth=True),
        hist.axis.Integer(0, 4, name="n", growth=True),
    )
    options = {"h": h, "columns": {"x": "pt", "run": "bits", "n": "count"}, "step": 7 * 29}
    with pool(2) as executor:
        result = fill(path, executor=executor, **options)
    assert result == fill(path, **options)
    assert list(result.axes["run"]) == [5, 0, 1, 2, 3, 4, 6, 7]
    assert result[:, 3j, sum].sum(flow=True) == NJET[BITS == 3].sum()


def test_one_file_is_spread_over_tasks(path):
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *args):
            self.tasks += 1
            return super().submit(*args)

    with Counting(2) as executor:
        assert fill(path, executor=executor) == fill(path)
    assert executor.tasks > 5


def test_text_on_a_numerical_axis_is_refused(tmp_path):
    with uproot.recreate(tmp_path / "t.root") as file:
        file.mktree("T", {"era": ak.Array(["B", "C"])})
    h = hist.new.Reg(2, 0, 2, name="x").Double()
    with pytest.raises(ValueError, match="holds text, such as 'B'; use a StrCategory"):
        ht.fill(h, tmp_path / "t.root", tree="T", columns={"x": "era"})


def test_the_example_of_the_docstring():
    result = doctest.testmod(filling)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize(
    "column",
    ["context", "2 * context", lambda chunk: ak.to_numpy(chunk.context).astype(float)],
    ids=["name", "expression", "function"],
)
def test_a_stray_word_is_blamed_where_text_is_taken_for_a_number(tmp_path, column):
    path = tmp_path / "events.csv"
    path.write_text("context,b\n1,2\noops,3\n4,5\n")
    with pytest.raises(ValueError, match="has the text 'oops' on line 3"):
        ht.fill(H, path, columns={"x": column})


def test_a_stray_word_is_not_blamed_for_another_error(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text("context,b\n1,2\noops,3\n4,5\n")
    with pytest.raises(ValueError, match="it shifts by 70"):
        ht.fill(H, path, columns={"x": "b << 70"}, cut="context == '1' && (b << 70) > 0")
