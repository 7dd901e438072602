"""Laws that every kind of result obeys, with and without weights and further axes."""

import pickle
from dataclasses import replace

import correctionlib
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from kinds import KINDS, RUNS, Sample, curves_of, made

import hist_trigger as ht

PLAIN = Sample(by_run=False)
RICH = Sample(weighted=True)
DRIFTING = Sample(gains=(1, 1, 1.03))
SAME = 0.05  # of an error: estimators stop their searches at about this precision

pytestmark = [
    pytest.mark.parametrize("kind", KINDS),
    pytest.mark.filterwarnings("ignore::hist_trigger.TriggerWarning"),
]
on_both_samples = pytest.mark.parametrize("sample", [PLAIN, RICH], ids=["plain", "weighted runs"])


def assert_same(eff, other, within=SAME):
    errors = np.sqrt(other.variances())
    np.testing.assert_array_equal(eff.valid, other.valid)
    assert np.nanmax(np.abs(eff.values() - other.values()) - within * errors) < 1e-9
    np.testing.assert_allclose(np.sqrt(eff.variances()), errors, rtol=within, atol=1e-7)
    assert eff.systematics.keys() == other.systematics.keys()
    total = np.hypot(errors, np.linalg.norm([0 * errors, *other.systematics.values()], axis=0))
    for source, shift in other.systematics.items():
        assert np.nanmax(np.abs(eff.systematics[source] - shift) - 2 * within * total) < 1e-6


@on_both_samples
@settings(max_examples=2, phases=[Phase.generate])
@given(
    unit=st.sampled_from([1e-3, 1e6, 1e-12]),
    online_unit=st.sampled_from([1e3, 2**-20]),
    zero=st.sampled_from([100, -1000, 160]),
    weight=st.sampled_from([1e-6, 37.5]),
    runs=st.permutations(RUNS).map(lambda runs: tuple(runs[::-1])),
    order=st.permutations(["run", "offline", "online"]).map(tuple),
)
def test_order_units_and_a_constant_weight_change_no_number(kind, sample, **changes):
    """The shift of the online scale may change only what the next test allows."""
    changed = KINDS[kind](replace(sample, **changes))
    usual = made(kind, replace(sample, zero=changes["zero"]))
    for eff, other in zip(curves_of(changed), curves_of(usual), strict=True):
        assert_same(eff, other)
    point = curves_of(changed)[0].fit("erf").point(0.9)
    expected = curves_of(usual)[0].fit("erf").point(0.9)
    assert np.divide(point, changes["unit"]) == pytest.approx(expected, abs=SAME * expected.error)


def test_a_shift_of_the_online_scale_changes_only_what_is_tied_to_zero(kind):
    """A power law is, and so are the sources "tail" and "zero" if no event lies below zero.

    The power law enters the weights of "auto". Below a negative threshold none of them applies.
    """
    sample = PLAIN
    negative = curves_of(made(kind, replace(sample, zero=160)))
    for eff, other in zip(curves_of(made(kind, replace(sample, zero=5000))), negative, strict=True):
        assert_same(eff, other)
    for zero in (0, 100, -1000):
        shifted = curves_of(made(kind, replace(sample, zero=zero)))
        for eff, other in zip(shifted, negative, strict=True):
            assert eff.systematics.keys() - {"spectrum form", "zero"} <= other.systematics.keys()
            if "spectrum form" not in eff.systematics:
                np.testing.assert_allclose(eff.values(), other.values(), atol=1e-6)
            else:
                total_error = np.nanmax(eff.covariance(total=True)) ** 0.5
                assert np.nanmax(np.abs(eff.values() - other.values())) < total_error / 2


def test_a_change_is_found_in_the_natural_order_of_the_runs(kind):
    trend = made(kind, DRIFTING).track("run")
    shuffled = KINDS[kind](replace(DRIFTING, runs=("run1", "run10", "run2"))).track("run")
    assert trend.changes == shuffled.changes == ("run10",)
    assert np.log(shuffled.p_value + 1e-300) == pytest.approx(
        np.log(trend.p_value + 1e-300), rel=0.05
    )
    assert list(shuffled.point(0.5).axes[0]) == ["run1", "run10", "run2"]


@pytest.mark.parametrize(
    "index",
    [{"run": "run2"}, {"offline": slice(5, 30)}, {"run": slice(1, 3), "offline": slice(8, 25)}],
)
def test_slicing_commutes_with_deriving(kind, index):
    eff = made(kind, RICH)
    other = RICH.counted(seed=300)
    for derive in (
        lambda a, b: a * b,
        lambda a, b: a | b,
        lambda a, b: a * ht.Estimate(0.9, 0.02),
        lambda a, b: ht.average([a, b], [1, 3]),
        lambda a, b: ht.average([a * b, b], [1, 1]),
    ):
        assert_same(derive(eff, other)[index], derive(eff[index], other[index]), within=1e-6)


@on_both_samples
def test_saving_pickling_and_exporting_give_what_evaluate_gives(kind, sample, tmp_path):
    eff = made(kind, sample)
    y = np.linspace(30, 250, 45)
    inputs = {"offline": y, "run": "run2"} if sample.by_run else {"offline": y}
    eff.save(tmp_path / "eff.root")
    eff.export(tmp_path / "eff.json")
    exported = correctionlib.CorrectionSet.from_file(str(tmp_path / "eff.json"))["efficiency"]
    copies = ht.load(tmp_path / "eff.root"), pickle.loads(pickle.dumps(eff))
    for variation in ("nominal", "up", *(f"{source}_down" for source in eff.systematics)):
        expected = eff.evaluate(**inputs, variation=variation)
        np.testing.assert_allclose(exported.evaluate(*inputs.values(), variation), expected)
        for copy in copies:
            np.testing.assert_allclose(copy.evaluate(**inputs, variation=variation), expected)
    if sample.by_run:
        p_values = [each.track("run").p_value for each in (eff, *copies)]
        np.testing.assert_allclose(p_values, p_values[0], rtol=1e-4)


def test_a_neutral_step_loses_nothing(kind):
    eff = made(kind, DRIFTING)
    trend = eff.track("run")
    for step in (lambda e: e * ht.Estimate(0.98, 0), lambda e: e.with_systematics(nothing=0)):
        after = step(eff).track("run")
        assert after.changes == trend.changes
        assert np.log(after.p_value + 1e-300) == pytest.approx(
            np.log(trend.p_value + 1e-300), rel=0.2
        )
        points = trend.point(0.5)
        assert np.all(
            np.abs(after.point(0.5).values() - points.values()) < 0.5 * points.variances() ** 0.5
        )
        first, _, last = curves_of(step(eff))
        assert first.compare(last).chi2 == pytest.approx(
            eff[{"run": 0}].compare(eff[{"run": 2}]).chi2
        )


def test_compare_agrees_with_track(kind):
    first, second, shifted = curves_of(made(kind, DRIFTING))
    assert made(kind, DRIFTING).track("run").p_value < 1e-6
    assert first.compare(shifted).p_value < 1e-4
    assert first.compare(second).p_value > 1e-4
    assert made(kind, DRIFTING)[{"run": slice(0, 2)}].track("run").p_value > 1e-4


@on_both_samples
def test_what_is_shared_stays_correlated(kind, sample):
    eff = curves_of(made(kind, sample))[0]
    assert_same(ht.average([eff, eff], [1, 2]), eff, within=1e-6)
    factor = ht.Estimate(0.8, 0.04)
    other = curves_of(sample.counted(seed=300))[0]
    before = ht.average([eff * factor, other * factor], [1, 1])
    after = ht.average([eff, other], [1, 1]) * factor
    np.testing.assert_allclose(before.covariance(), after.covariance(), atol=1e-9)


def test_replicas_have_the_stated_covariance(kind):
    eff = made(kind, PLAIN)
    weights = np.exp(-(((eff.axes[0].centers - 103) / 15) ** 2)) * eff.valid
    yields = [weights @ np.nan_to_num(eff.replica(seed).values()) for seed in range(150)]
    error = np.sqrt(weights @ np.nan_to_num(eff.covariance()) @ weights)
    assert np.std(yields) == pytest.approx(error, rel=4 / np.sqrt(2 * len(yields)))
    assert np.mean(yields) == pytest.approx(weights @ np.nan_to_num(eff.values()), abs=0.4 * error)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_a_source_moves_a_point_as_it_moves_the_curve(kind, level):
    eff = made(kind, PLAIN)
    fit = eff.fit("erf")
    y = eff.axes[0].edges[:-1, None] + np.arange(0.25, 5, 0.5)

    def added_error(point_of, shift):
        before = point_of(eff.with_systematics(nothing=0)).error
        return np.sqrt(abs(point_of(eff.with_systematics(source=shift)).error ** 2 - before**2))

    for point_of in (
        lambda e: e.fit("erf").point(level, total=True),
        lambda e: e.point(level, total=True),
    ):
        for move in (-4, 4):
            shift = (fit(y - move) - fit(y)).mean(axis=1)
            assert added_error(point_of, shift) == pytest.approx(4, rel=0.2)
        assert added_error(point_of, -0.04 * eff.values()) < 0.2


@on_both_samples
def test_a_combination_is_no_worse_than_its_best_input_in_any_order(kind, sample):
    eff = curves_of(made(kind, sample))[0]
    other = curves_of(replace(sample, weight=1000).counted(seed=300))[0]
    if kind == "scaled":
        other = other * ht.Estimate(0.9, 0)
    if kind in ("Pollmann", "scanned", "product"):  # these are other efficiencies
        other = curves_of(KINDS[kind](replace(sample, weight=1000, seed=400)))[0]
    both = ht.combine(eff, other)
    assert_same(ht.combine(other, eff), both, within=0.1)
    errors = [
        each.with_systematics(nothing=0).fit("erf").point(0.5, total=True).error
        for each in (both, eff, other)
    ]
    assert errors[0] < 1.1 * min(errors[1:])
