"""Corrections, evaluated by correctionlib itself."""

import numpy as np
import pytest
from hist import axis
from scipy import special
from truth import caught, events, filled

import hist_trigger as ht


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    "model", [*ht.models.__all__, lambda y, a, b: special.ndtr(np.log(y / a) / b)]
)
def test_correctionlib_gives_the_fit(model, scale):
    x, y = events(sigma=2, lam=0.5)
    with caught():
        fit = (
            filled(x, y * scale, y_axis=axis.Regular(70, 0, 70 * scale))
            .trigger_efficiency(100)
            .fit(model)
        )
    correction = fit.to_correctionlib("turn_on", fill=0)
    evaluator = type(correction).model_validate_json(correction.model_dump_json()).to_evaluator()
    y = scale * np.concatenate([np.linspace(1, 90, 5003), np.geomspace(1e-3, 1e15, 500)])
    y = y if callable(model) else np.append(y, -y)
    for name, values in zip(("nominal", "down", "up"), (fit(y), *fit.band(y)), strict=True):
        np.testing.assert_allclose(evaluator.evaluate(y, name), values, rtol=0, atol=1e-4)
