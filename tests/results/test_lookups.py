"""Which bin an event gets: against hist's own filling, for any axis and any kind of input."""

import awkward as ak
import correctionlib
import hist
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hist import axis
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import caught

import hist_trigger as ht
from hist_trigger.evaluate.inputs import Input

PT = axis.Regular(2, 0, 100, name="pt")
ERA = axis.StrCategory(["B", "A"], name="era")


def known(percent, *axes):
    passed = np.array(percent, float)
    total = np.full(passed.shape, 100)
    return ht.count_efficiency(hist.Hist(*axes, data=passed), hist.Hist(*axes, data=total))


def by(further):
    return known([[10, 20], [70, 90]], PT, further)


def in_file(result, **options):
    return result.to_correctionlib("c", **options).to_evaluator()


@st.composite
def axes(draw):
    size = draw(st.integers(1, 60))
    low = draw(st.sampled_from([0, -np.pi, -5, 0.1, 1.7e9, 1e-7]))
    length = draw(st.sampled_from([size, 100, 2 * np.pi, 0.7, 86_400]))
    edges = low + length * np.sort(np.random.default_rng(size).random(size + 1))
    options = {"name": "x", "flow": draw(st.booleans())}
    makers = [
        lambda: axis.Regular(size, low, low + length, **options),
        lambda: axis.Regular(size, low + length, low, **options),
        lambda: axis.Regular(size, low, low + length, circular=True, name="x"),
        lambda: axis.Regular(size, 0.1, 1 + length, transform=axis.transform.log, name="x"),
        lambda: axis.Regular(size, 0, length, transform=axis.transform.sqrt, name="x"),
        lambda: axis.Variable(edges, **options),
        lambda: axis.Variable(edges, circular=True, name="x"),
        lambda: axis.Variable([-np.inf, *edges, np.inf], name="x"),
        lambda: axis.Integer(-3, size - 3, **options),
        lambda: axis.Integer(-3, size - 3, circular=True, name="x"),
    ]
    return draw(st.sampled_from(makers))()


def values_on_edges(x):
    edges = Input("x", x).edges
    edges = edges[np.isfinite(edges)]
    if x.traits.discrete:
        return np.arange(-70, 130)
    if x.traits.circular:
        edges = np.add.outer(edges, np.ptp(edges) * np.arange(-2, 3)).ravel()
    near = [np.nextafter(edges, way) for way in (-np.inf, np.inf)]
    values = np.concatenate([edges, *near, edges.round(), edges.round(2), edges.astype("f4")])
    return values[(values == 0) | (np.abs(values) > 1e-300)]


@settings(max_examples=50)
@given(axes())
def test_a_value_lies_in_the_bin_that_hist_fills(x):
    eff = known([np.arange(x.size)] * 2, PT, x)
    values = values_on_edges(x)
    bins = x.index(values)
    filled = np.bincount(bins[(bins >= 0) & (bins < x.size)], minlength=x.size)
    np.testing.assert_array_equal(filled, hist.Hist(x).fill(values).values())
    inside = (bins >= 0) & (bins < x.size)
    for outside in ("nan", "nearest"):
        ours = eff.evaluate(pt=1, x=values, outside=outside)
        np.testing.assert_allclose(ours[inside], bins[inside] / 100)
        theirs = in_file(eff, outside=outside).evaluate(1.0, values, "nominal")
        np.testing.assert_allclose(theirs, ours)
        if not x.traits.circular:
            np.testing.assert_array_equal(np.isnan(ours), ~inside & (outside == "nan"))


@pytest.mark.parametrize(
    "pt",
    [
        ak.to_regular(ak.Array([[25, 75], [25, 75]])),
        ak.Array([[25, 75], [25, 75]]),
        pd.DataFrame({"first": [25, 25], "second": [75, 75]}),
    ],
)
@pytest.mark.parametrize("kind", [np.array, pd.Series, ak.Array, list])
def test_a_value_for_each_event_goes_with_its_row(pt, kind):
    values = by(ERA).evaluate(pt=pt, era=kind(["B", "A"]))
    np.testing.assert_allclose(np.asarray(values), [[0.1, 0.7], [0.2, 0.9]])


def test_numpy_rows_are_paired_or_refused():
    eff = by(ERA)
    assert eff.evaluate(pt=[[25, 75]] * 3, era=list("BAB"))[:, 1].tolist() == [0.7, 0.9, 0.7]
    assert eff.evaluate(pt=[[25], [75]], era=["B", "A"]).tolist() == [[0.1, 0.2], [0.7, 0.9]]
    with pytest.raises(ValueError, match="also its columns"):
        eff.evaluate(pt=[[25, 75]] * 2, era=["B", "A"])
    with pytest.raises(ValueError, match="shapes"):
        eff.evaluate(pt=[25, 75, 75], era=["B", "A"])


@pytest.mark.parametrize(
    "era",
    [
        ["A", None, "B"],
        ["A", np.nan, "B"],
        np.ma.array(["A", "unknown", "B"], mask=[0, 1, 0]),
        np.ma.array([b"A", b"", b"B"], mask=[0, 1, 0]),
        np.array(["A", None, "B"], np.dtypes.StringDType(na_object=None)),
        *(
            pd.Series(["A", None, "B"], dtype=kind)
            for kind in (object, "string", "category", pd.ArrowDtype(pa.large_string()))
        ),
        pd.Categorical(["A", None, "B"], categories=["C", "B", "A"]),
        pa.array(["A", None, "B"]),
        ak.Array(["A", None, "B"]),
        ak.mask(ak.Array(["A", "unknown", "B"]), [True, False, True]),
        ak.str.to_categorical(ak.Array(["A", None, "B", "unused"]))[:3],
    ],
)
def test_labels_of_any_type_with_one_missing(era):
    values = by(ERA).evaluate(pt=75, era=era)
    np.testing.assert_allclose(np.array(values.tolist(), float), [0.9, np.nan, 0.7])
    assert len(by(ERA).evaluate(pt=75, era=era[:0])) == 0


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "u8", "f4"])
@pytest.mark.parametrize("further", [axis.IntCategory([300, 3]), axis.Integer(2, 4)])
def test_whole_numbers_of_any_type(dtype, further):
    kinds = [np.asarray] if dtype.startswith(">") else [np.asarray, ak.Array, pd.Series]
    for kind in kinds:
        assert list(by(further).evaluate(pt=75, axis1=kind(np.array([3], dtype)))) == [0.9]


@pytest.mark.parametrize(
    "time",
    [
        np.array(["2024-01-01"], "datetime64[ns]"),
        np.timedelta64(5, "s"),
        ak.Array(np.array(["2024-01-01"], "datetime64[s]")),
        pd.Series(pd.to_datetime(["2024-01-01"], utc=True)),
        pd.Timestamp("2024-01-01"),
    ],
)
def test_dates_are_refused(time):
    with pytest.raises(TypeError, match=r"time (holds dates|is not numerical)"):
        by(axis.Regular(2, 0, 2e9, name="time")).evaluate(pt=75, time=time)


RNG = np.random.default_rng(0)
SPECTRUM = 20 + RNG.exponential(60, 1000)
ETA = RNG.uniform(-2.5, 2.5, 1000)
MAP = known(
    np.full((20, 2), 50),
    axis.Regular(20, 0, 200, name="pt"),
    axis.Variable([0, 1.2, 2.4], name="abseta"),
)


@pytest.mark.parametrize(
    ("pt", "eta", "words"),
    [
        (SPECTRUM, ETA, "abseta is often negative"),
        (1000 * SPECTRUM, 1, "pt is typically .* other units"),
        (45_000, 1, "other units"),
        (SPECTRUM / 1000, 1, "other units"),
        (-SPECTRUM, 1, "pt is often negative"),
        (SPECTRUM, 3 * abs(ETA), "of abseta lie beyond"),
        (1000 * SPECTRUM, ETA, "other units .* negative"),
    ],
)
def test_input_that_looks_wrong_gets_one_warning(pt, eta, words):
    with pytest.warns(ht.TriggerWarning, match=words) as found:
        MAP.evaluate(pt=pt, abseta=eta)
    assert len(found) == 1
    MAP.evaluate(pt=pt, abseta=eta, outside="nearest")


@pytest.mark.parametrize("pt", [SPECTRUM, 300 + 3 * SPECTRUM, SPECTRUM - 40, [-5, 500, 1e9], []])
def test_healthy_input_is_quiet(pt):
    with caught() as found:
        MAP.evaluate(pt=pt, abseta=abs(ETA[: len(pt)]))
    assert found == []


@pytest.mark.parametrize("fitted", [False, True])
def test_outside(fitted, tmp_path):
    pt = axis.Regular(20, 0, 100, name="pt")
    eff = known(np.outer(ht.models.erf(pt.centers, 50, 10), [80, 90]).round(), pt, ERA)
    result = eff.track("era") if fitted else eff
    y = np.array([-1, 0, 99.9, 100, np.inf])
    for outside, expected in (
        ("nan", [np.nan, 0, 0.9, np.nan, np.nan]),
        (None, [0, 0, *[0.9] * 3]),
    ):
        ours = result.evaluate(pt=y, era="A", outside=outside)
        np.testing.assert_allclose(ours, expected, atol=0.01)
        theirs = in_file(result, outside=outside).evaluate(y, "A", "nominal")
        np.testing.assert_allclose(theirs, ours, atol=1e-4)
    assert np.isnan(result.evaluate(pt=1, era="Z", outside="nan"))
    assert np.isnan(in_file(result, outside="nan").evaluate(1.0, "Z", "nominal"))

    result.export(tmp_path / "e.json", outside="error")
    strict = correctionlib.CorrectionSet.from_file(str(tmp_path / "e.json"))["efficiency"]
    assert strict.evaluate(99.9, "A", "nominal") == pytest.approx(0.9, abs=0.01)
    assert result.evaluate(pt=[0, 99.9, np.nan], era="A", outside="error")[1] > 0.89
    for beyond in (-1.0, 100.0):
        with pytest.raises(ValueError, match=f"pt = {beyond:g} lies beyond"):
            result.evaluate(pt=[5, beyond], era="A", outside="error")
        with pytest.raises(RuntimeError, match="bounds"):
            strict.evaluate(beyond, "A", "nominal")
    with pytest.raises(ValueError, match="outside='clamp' is unknown"):
        result.evaluate(pt=1, era="A", outside="clamp")


def test_a_lone_axis_of_eta_and_a_last_edge_that_catches_all():
    with pytest.warns(ht.TriggerWarning, match="often negative"):
        known([95, 70], MAP.axes["abseta"]).evaluate(abseta=ETA)
    eff = known([1, 30, 70, 90, 95], axis.Variable([0, 30, 40, 60, 100, 99999], name="pt"))
    with pytest.warns(ht.TriggerWarning, match="other units"):
        eff.evaluate(pt=1000 * SPECTRUM)
    noise = np.random.default_rng(0).normal(0, 8, 1000)
    assert eff.evaluate(pt=noise).max() < 0.5  # and no warning, which would fail the test


def test_missing_labels_of_arrow_and_of_pandas():
    encoded = pa.chunked_array([pa.array(["B", None, "A"]).dictionary_encode()])
    for labels in (encoded, pd.Series(["B", None, "A"], dtype="string").to_numpy()):
        np.testing.assert_allclose(by(ERA).evaluate(pt=75, era=labels), [0.7, np.nan, 0.9])


def test_tables_with_their_columns_in_another_order_are_refused():
    pt = pd.DataFrame({"first": [25.0], "second": [75.0]})
    with pytest.raises(ValueError, match="different orders"):
        by(ERA).evaluate(pt=pt, era=pd.DataFrame({"second": ["A"], "first": ["B"]}))


def test_a_circular_axis_keeps_its_edges(tmp_path):
    eff = known([10, 50, 90], axis.Variable([0, 1, 3, 6], circular=True, name="phi"))
    eff.save(tmp_path / "eff.root")
    phi = np.array([0.9, 1, 2.9, 3, 5.9, 8.5])
    expected = [0.1, 0.5, 0.5, 0.9, 0.9, 0.5]
    np.testing.assert_allclose(ht.load(tmp_path / "eff.root").evaluate(phi=phi), expected)
    with pytest.raises(ValueError, match="bins of phi differ"):
        eff * known([10, 50, 90], axis.Variable([0, 1, 5, 6], circular=True, name="phi"))


def test_dates_beside_a_missing_one_are_refused():
    with pytest.raises(TypeError, match="dates"):
        known([10, 50], PT).evaluate(pt=[np.datetime64("2024-05-01"), None])


def test_a_few_values_in_the_next_unit_that_lie_in_the_first_bin():
    eff = known([50, 70, 95], axis.Variable([26, 30, 60, 200], name="pt"))
    with pytest.warns(ht.TriggerWarning, match="other units"):
        eff.evaluate(pt=[27e3, 28e3, 29e3])
