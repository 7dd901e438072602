"""Failures and warnings of fits: when they come, and that they keep the command's wording."""

import pickle
from typing import Annotated

import hist
import numpy as np
import pytest
from iminuit import Minuit
from model_choice import TRUTHS, counted
from scipy import special
from truth import bin_means, caught, sample

import hist_trigger as ht
from hist_trigger import minimiser
from hist_trigger.messages import Message, for_command

GAUSSIAN = counted(TRUTHS["erf"], 2000, 0)
AXIS = GAUSSIAN.axes[0]
WITHOUT_NOISE = ht.count_efficiency(
    hist.Hist(AXIS, data=np.rint(1999 * bin_means(TRUTHS["erf"], AXIS))),
    hist.Hist(AXIS, data=np.full(AXIS.size, 2000)),
)
STEPS = counted(TRUTHS["two steps"], 2000, 0)


@pytest.mark.parametrize(
    ("eff", "model", "options", "words"),
    [
        (STEPS, "erf", {}, "look at --plot, and try --model best, which finds one that suits"),
        (GAUSSIAN, "emg", {}, "do not quote it: the tail is not constrained"),
        (GAUSSIAN, "emg", {}, "; use --model erf. The curve"),
        (WITHOUT_NOISE, "emg", {}, "the errors of the other parameters may be too small"),
        (GAUSSIAN, "erf", {"range": (56, 64)}, "a --range that holds the rise, or use more bins"),
    ],
)
def test_a_warning_names_the_commands_flags(eff, model, options, words):
    with pytest.warns(ht.FitWarning) as found:
        fit = eff.fit(model, **options)
    assert words in for_command(found[0].message)
    (kept,) = pickle.loads(pickle.dumps(fit._fitted)).warnings
    assert isinstance(kept, Message)
    assert words in for_command(kept)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed": {"sigma": -1.0}}, "--fixed sigma is -1.0; it must lie in"),
        ({"fixed": {"floor": 0.1}}, "--fixed names 'floor'"),
        ({"fixed": {"floor": 0.1}}, "Pass --floor for a floor"),
    ],
)
def test_an_error_names_the_commands_flags(options, words):
    with pytest.raises(ValueError, match="fixed") as raised:
        GAUSSIAN.fit("erf", **options)
    assert words in for_command(raised.value)


def test_migrad_goes_on_where_the_solver_has_stalled(monkeypatch):
    expected = GAUSSIAN.fit("erf")
    monkeypatch.setattr(minimiser, "MAX_STEPS", 1)
    fit = GAUSSIAN.fit("erf")
    for name, error in expected.errors.items():
        assert fit.values[name] == pytest.approx(expected.values[name], abs=0.03 * error)


def test_a_fit_that_does_not_converge_gives_no_result(monkeypatch):
    monkeypatch.setattr(minimiser, "MAX_STEPS", 1)
    monkeypatch.setattr(Minuit, "migrad", lambda self, **options: self)
    with pytest.warns(ht.FitWarning, match="did not converge"):
        assert not GAUSSIAN.fit("erf", fixed={"sigma": 20}).valid


def test_a_parameter_at_its_upper_limit_gives_no_result():
    def capped(y, mu: Annotated[float, 40:55], sigma, plateau):
        return plateau * special.ndtr((y - mu) / sigma)

    with pytest.warns(ht.FitWarning, match="mu ended at a limit"):
        assert not GAUSSIAN.fit(capped).valid


def test_one_unlucky_fit_among_many_is_no_reason_to_warn():
    """Of 100 sound fits, one has a p-value below 0.001 in every tenth trend."""
    axis = hist.axis.Regular(20, 0, 200)
    y = axis.edges[:-1, None] + np.linspace(0.05, 9.95, 100)
    expected = 10_000 * (0.2 + 0.6 * TRUTHS["erf"](y).mean(axis=1))
    passed = np.outer(np.rint(expected), np.ones(100))
    passed[[15, 17], 0] += [190, -190]  # 4.75 errors each, so chi2 = 45 for 16 degrees of freedom
    axes = (axis, hist.axis.Integer(0, 100, name="run"))
    total = np.full(passed.shape, 10_000)
    eff = ht.count_efficiency(hist.Hist(*axes, data=passed), hist.Hist(*axes, data=total))
    with pytest.warns(ht.FitWarning, match="badly"):
        eff[:, 0].fit("erf", floor=True)
    with caught() as found:
        eff.track("run", floor=True)
    assert not found


@pytest.mark.parametrize("model", [*ht.models.__all__, "smooth", "best"])
def test_a_fitted_curve_pickles(model):
    axis = hist.axis.Variable([20, 30, 35, 40, 45, 50, 55, 60, 70, 90, 120, 200])
    rng = np.random.default_rng(0)
    y = 20 + rng.exponential(25, 50_000)
    fired = rng.random(len(y)) < 0.95 * special.ndtr((y - 45) / 6)
    on_a_spectrum = ht.count_efficiency(hist.Hist(axis).fill(y[fired]), hist.Hist(axis).fill(y))
    with caught():
        fits = [on_a_spectrum.fit(model, floor=True), sample().trigger_efficiency(100).fit(model)]
    for fit in fits:
        restored = pickle.loads(pickle.dumps(fit._fitted))
        assert restored.point_with_error(0.9, absolute=False) == fit.point(0.9)
