"""A bare curve is a whole result, and all results answer the same calls."""

import pickle
import re
from pathlib import Path

import correctionlib
import hist
import numpy as np
import pytest
from scipy import stats
from truth import bin_means, caught, counts, expected, poisson, sample

import hist_trigger as ht
from hist_trigger.curves.covariance import Covariance
from hist_trigger.curves.curve import Curve
from hist_trigger.estimators.outcome import Outcome
from hist_trigger.slices.base import edge_numbers
from hist_trigger.slices.of_curves import CurveSlices

AXIS = hist.axis.Regular(40, 10, 50, name="pt")
TRUE = 0.9 * bin_means(stats.norm(20, 3).cdf, AXIS)
OWN_ERROR = 0.004
SLIDE = 0.05 * np.gradient(TRUE)  # the whole curve moves by 0.05 in pt


def derived(seed):
    """An efficiency from nothing but values, a covariance and a shift."""
    rng = np.random.default_rng(seed)
    values = TRUE + OWN_ERROR * rng.normal(size=40) + SLIDE * rng.normal()
    covariance = Covariance.independent(np.full(40, OWN_ERROR**2)).plus_independent(SLIDE[None])
    curve = Curve(AXIS.edges, values, covariance, {"scale": 0.01 * TRUE})
    slices = CurveSlices((AXIS,), 0, (Outcome(curve),), edge_numbers(AXIS))
    return ht.Efficiency._from_slices(slices)


def test_fits_and_comparisons_of_bare_curves_have_the_right_errors():
    effs = [derived(seed) for seed in range(120)]
    with caught():
        midpoints = np.array([eff.fit("erf").point(0.5) for eff in effs])
    pulls = (midpoints[:, 0] - 20) / midpoints[:, 1]
    assert abs(pulls.mean()) < 0.3
    assert pulls.std() == pytest.approx(1, abs=0.2)
    p_values = [a.compare(b).p_value for a, b in zip(effs[::2], effs[1::2], strict=True)]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-4


def test_a_bare_curve_does_all_that_an_efficiency_does(tmp_path):
    eff = derived(0)
    matrix = OWN_ERROR**2 * np.eye(40) + np.outer(SLIDE, SLIDE)
    np.testing.assert_allclose(eff[::2j].covariance(), matrix.reshape(20, 2, 20, 2).mean((1, 3)))
    assert eff.plateau.height == pytest.approx(0.9, abs=3 * eff.plateau.error)
    assert eff.point(0.5).value == pytest.approx(20, abs=0.25)
    assert eff.evaluate(pt=30.5, variation="scale_up") == eff.values()[20] + 0.01 * TRUE[20]
    triggered = hist.Hist(AXIS, data=np.rint(1e4 * TRUE))
    events = eff.correct(triggered, total=True).integral(20, 50)
    assert events.value == pytest.approx(3e5, abs=2 * events.error)
    assert events.error > 0.01 * 3e5
    assert len(eff.plot()) == 1
    eff.save(tmp_path / "derived.root")
    again = ht.load(tmp_path / "derived.root")
    assert again == eff
    np.testing.assert_allclose(again.covariance(total=True), eff.covariance(total=True))
    with pytest.raises(ValueError, match="no events of its own"):
        eff.correct()


@pytest.fixture(scope="module")
def measured():
    h = poisson(expected(spectrum=lambda x: np.exp(-x / 60), n=2e5), 1)
    return h, h.trigger_efficiency(100, spectrum="exponential")


def test_a_fit_has_the_variations_of_its_efficiency(measured, tmp_path):
    _, eff = measured
    fit = eff.fit("erf")
    y = eff.axes[0].centers[15:30]
    np.testing.assert_array_equal(fit.evaluate(y=y), fit(y))
    np.testing.assert_array_equal(fit.evaluate(y=y, variation="up"), fit.band(y)[1])
    fit.export(tmp_path / "fit.json")
    exported = correctionlib.CorrectionSet.from_file(str(tmp_path / "fit.json"))["efficiency"]
    table = fit.to_pandas()
    for source, shift in eff.systematics.items():
        moved = np.clip(fit(y) - shift[15:30], 0, 1)
        np.testing.assert_allclose(fit.evaluate(y=y, variation=f"{source}_down"), moved)
        np.testing.assert_allclose(exported.evaluate(y, f"{source}_down"), moved, atol=1e-4)
        np.testing.assert_allclose(table[f"shift_{source}"][15:30], shift[15:30])
    np.testing.assert_array_equal(table["shift_all"], table["syst_error"])


def test_a_corrected_spectrum_is_a_table(measured, tmp_path):
    h, eff = measured
    table = eff.correct().to_pandas()
    np.testing.assert_array_equal(table["corrected"], eff.correct().hist.values())
    np.testing.assert_array_equal(table["triggered"], h.values(flow=True).sum(axis=0)[1:-1])
    for column, total in (("stat_error", False), ("total_error", True)):
        np.testing.assert_allclose(table[column] ** 2, eff.correct(total=total).hist.variances())
    eff.correct().export(tmp_path / "spectrum.csv")
    eff.correct().export(tmp_path / "spectrum.yaml")
    assert (tmp_path / "spectrum.csv").read_text().startswith("y_low,y_high,corrected,")
    assert "sys,closure" in (tmp_path / "spectrum.yaml").read_text()
    with pytest.raises(ValueError, match="or export the efficiency"):
        eff.correct().export(tmp_path / "spectrum.json")
    assert not (tmp_path / "spectrum.json").exists()


def test_every_result_pickles(measured):
    _, eff = measured
    counted = ht.count_efficiency(counts([1, 9, 50, 90, 99, 99]), counts([1e2] * 6))
    with caught():
        fit = eff.fit("erf")
        assert fit.minuit.valid
        scan = ht.scan(sample(), [100, 120])
        results = [eff, counted, fit, eff.fit(), eff.fit("smooth"), counted.fit("erf", floor=True)]
        results += [eff.compare(eff), eff.compare(eff, model="erf"), eff.correct(total=True)]
        results += [scan.track("threshold"), scan.compare(scan, model="smooth")]
        for result in results:
            again = pickle.loads(pickle.dumps(result))
            assert repr(again) == repr(result)
            assert again.to_pandas().equals(result.to_pandas())
    for part, kind in ((eff.diagnostics, ht.Diagnostics), (eff.plateau, ht.Plateau)):
        assert type(part) is kind
        assert pickle.loads(pickle.dumps(part)) == part
    assert type(eff.diagnostics["closure"]) is ht.Check


def test_the_systematics_are_read_only(measured):
    shifts = measured[1].systematics
    with pytest.raises(TypeError, match="read-only"):
        shifts["mine"] = shifts["tail"]
    with pytest.raises(TypeError, match="read-only"):
        shifts.pop("tail")
    with pytest.raises(ValueError, match="read-only"):
        shifts["tail"][:] = 0
    np.testing.assert_equal(pickle.loads(pickle.dumps(shifts)), shifts)


def test_a_refusal_keeps_its_cause_and_its_remedy():
    with pytest.raises(ValueError, match="empty") as refused:
        hist.Hist(*sample().axes).trigger_efficiency(100)
    (message,) = pickle.loads(pickle.dumps(refused.value)).args
    assert message.cause == "the histogram is empty at and above the threshold 100"
    assert message.remedy.endswith("which axis is online=")
    assert message.command.endswith("which axis is --online")


def test_each_equation_of_the_manual_is_cited_by_its_code():
    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text("utf-8")
    numbered = [int(number) for number in re.findall(r"^    .* \((\d+)\)$", page, re.M)]
    code = "".join(path.read_text("utf-8") for path in Path(ht.__file__).parent.rglob("*.py"))
    cited = {int(number) for number in re.findall(r"[Ee]quation (\d+)", code)}
    assert numbered == list(range(1, len(numbered) + 1))
    assert cited == set(numbered)
