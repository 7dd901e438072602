"""template=: against the efficiency counted in uncut samples."""

import hist
import numpy as np
import pytest
import templates
import uproot
import watching
from truth import caught, most

import hist_trigger as ht

WIDE = templates.hardware_trigger(0)
RECIPES = watching.recipes()


def triggered(h, threshold=100):
    cut = h.copy()
    cut.view(flow=True)[: 1 + h.axes[0].index(threshold)] = 0
    return cut


def medians(trials):
    return {name: np.median([figures[name] for figures in trials]) for name in trials[0]}


def require_targets(trials):
    assert medians(trials)["largest error"] <= 0.07
    assert medians(trials)["total error"] <= 0.08
    assert np.mean([figures["95% covers"] for figures in trials]) >= 0.9


@pytest.mark.slow
def test_distorted_templates_measure_simulated_wide_responses():
    samples = [templates.hardware_trigger(seed) for seed in range(12)]
    trials = [one for h in samples for one in templates.trials_of(h, [100])]
    require_targets(trials)
    assert sum(figures["check fails"] for figures in trials) <= most(len(trials), 0.01)


@pytest.mark.slow
def test_distorted_templates_measure_real_wide_responses(data):
    file = uproot.open(data / "uncut.root")
    samples = [(file[key].to_hist(), cuts) for key, cuts in templates.WIDE_SAMPLES.items()]
    require_targets([one for h, cuts in samples for one in templates.trials_of(h, cuts)])


@pytest.mark.slow
def test_the_noise_of_a_small_template_is_within_its_systematic_error():
    data = RECIPES.with_events(1e6).sample(0)
    uncut = RECIPES.uncut().with_events(5000)
    results = [ht.trigger_efficiency(data, 100, template=uncut.sample(s)) for s in range(40)]
    rise = (RECIPES.truth > 0.1) & (RECIPES.truth < 0.9)
    spread = np.std([eff.values()[rise] for eff in results], axis=0)
    quoted = np.mean([eff.systematics["template statistics"][rise] for eff in results], axis=0)
    assert spread.mean() < quoted.mean() < 0.05


@pytest.mark.parametrize("bins", [(3j, 1j), (1j, 3j), (2j, 2j)])
def test_a_template_may_have_other_bins_and_weights(bins):
    template = RECIPES.uncut(gain=0.95).with_events(2e7).sample(0)[:: bins[0], :: bins[1]] * 0.01
    eff = ht.trigger_efficiency(RECIPES.with_events(1e7).sample(1), 100, template=template)
    assert eff.valid.sum() > 50
    assert eff.values()[eff.valid] == pytest.approx(RECIPES.truth[eff.valid], abs=0.006)


def test_the_axes_of_a_template_are_matched_by_name():
    axes = hist.new.Reg(100, 0, 500, name="l1").Reg(50, 0, 400, name="pt").Double().axes
    h = hist.Hist(*axes, data=WIDE.values(flow=True))
    expected = ht.trigger_efficiency(triggered(h), 100, template=h)
    assert ht.trigger_efficiency(triggered(h), 100, template=h.project("pt", "l1")) == expected


def test_a_template_of_another_shape_fails_its_check():
    two_ridges = RECIPES.uncut(gain=0.7, width=0.4).with_events(1e5).sample(0)
    two_ridges += RECIPES.uncut(width=0.4).with_events(1e5).sample(1)
    with pytest.warns(ht.TriggerWarning, match="does not describe the events"):
        eff = ht.trigger_efficiency(RECIPES.with_events(3e4).sample(2), 100, template=two_ridges)
    assert not eff.diagnostics["template"].ok


@pytest.mark.parametrize("cut", [80, 100, 120])
def test_a_template_that_is_cut_is_refused(cut):
    with pytest.raises(ValueError, match="cut itself"):
        ht.trigger_efficiency(triggered(WIDE), 100, template=triggered(WIDE, cut))


def test_the_data_are_no_template_for_themselves():
    data = RECIPES.with_events(1e4).sample(0)
    with pytest.raises(ValueError, match="cut itself"):
        ht.trigger_efficiency(data, 100, template=data)


def test_the_underflow_of_a_template_may_hold_the_hidden_part():
    eff = ht.trigger_efficiency(triggered(WIDE), 100, template=WIDE[100j:, :])
    counted = WIDE[100j::sum, :].values() / WIDE[sum, :].values().clip(1)
    errors = np.ptp(eff.interval(total=True), axis=0)[3:25] / 2
    assert errors.max() < 0.05
    assert (np.abs(eff.values() - counted)[3:25] < 3 * errors + 0.01).all()


def test_a_template_of_a_few_events_is_refused():
    template = RECIPES.uncut().with_events(20).sample(0)
    with pytest.raises(ValueError, match="more events"):
        ht.trigger_efficiency(RECIPES.sample(0), 100, template=template)


def test_an_earlier_result_is_a_template(tmp_path):
    reference = RECIPES.with_events(2e5).sample(0).trigger_efficiency(100, spectrum="auto")
    reference.save(tmp_path / "reference.root")
    case = RECIPES.with_events(5000).changed(gain=1.05)
    eff = ht.trigger_efficiency(case.sample(1), 100, template=ht.load(tmp_path / "reference.root"))
    assert eff == ht.trigger_efficiency(case.sample(1), 100, template=reference)
    point = eff.point(0.5)
    assert abs(point.value - watching.crossing(case, 0.5)) < 3 * point.error < 1.2
    assert eff.diagnostics["template"].ok


def test_a_result_without_a_shape_is_refused():
    flat = ht.toys.Toy().expected(1e5)
    with pytest.raises(ValueError, match="not measured with"):
        flat.trigger_efficiency(100, template=flat.trigger_efficiency(100))


def test_the_noise_of_a_template_does_not_spoil_a_fit():
    data = RECIPES.with_events(1e6).sample(0)
    uncut = RECIPES.uncut().with_events(5e4)
    results = [ht.trigger_efficiency(data, 100, template=uncut.sample(s)) for s in range(10)]
    assert min(eff.fit("erf").p_value for eff in results) > 0.001


def test_a_template_in_other_units_is_refused():
    template = hist.Hist(hist.axis.Regular(100, 0, 0.5), WIDE.axes[1], data=WIDE.values(flow=True))
    with pytest.raises(ValueError, match="data's units"):
        ht.trigger_efficiency(triggered(WIDE), 100, template=template)


@pytest.mark.parametrize("offset", [-150, 150])
def test_events_far_from_the_lent_band_are_refused(offset):
    reference = RECIPES.with_events(1e5).sample(0).trigger_efficiency(100, spectrum="auto")
    rng = np.random.default_rng(0)
    y = 40 + rng.exponential(30, 200_000)
    x = rng.normal(y, 12)
    far = hist.Hist(*RECIPES.axes).fill(x[x >= 100], y[x >= 100] + offset)
    with pytest.raises(ValueError, match="far from the band"):
        far.trigger_efficiency(100, template=reference)


@pytest.mark.parametrize(("softness", "passed_through"), [(0, 0.01), (0, 0.3), (3, 0), (12, 0)])
def test_a_template_with_a_soft_cut_or_a_pass_through_is_refused(softness, passed_through):
    rng = np.random.default_rng(0)
    y = rng.uniform(20, 300, 100_000)
    x = rng.normal(y, 12)
    kept = (x > rng.normal(100, softness, len(x))) | (rng.random(len(x)) < passed_through)
    template = hist.new.Reg(150, 0, 300).Reg(70, 20, 300).Double().fill(x[kept], y[kept])
    with pytest.raises(ValueError, match="cut itself"):
        ht.trigger_efficiency(RECIPES.with_events(1e4).sample(0), 100, template=template)


def test_a_template_whose_offline_scale_is_off_covers_at_a_floor_of_noise():
    def uncut(seed, offline_scale):
        rng = np.random.default_rng(seed)
        y = rng.exponential(120, 200_000)
        x = np.hypot(y * rng.normal(1, 0.2, len(y)), rng.rayleigh(70, len(y)))
        return hist.new.Reg(100, 0, 500).Reg(50, 0, 400).Double().fill(x, offline_scale * y)

    whole = uncut(0, 1)
    with caught():
        eff = ht.trigger_efficiency(triggered(whole), 100, template=uncut(1, 1.2))
    counted = whole[100j::sum, :].values() / whole[sum, :].values()
    low, high = eff.interval(0.95, total=True)
    assert ((low < counted) & (counted < high))[counted < 0.95].mean() > 0.85
    assert np.abs(eff.systematics["template scale"]).max() > 0.01
