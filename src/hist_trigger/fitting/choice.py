"""Choose a model for one curve, or one for many: a formula if it does, or the smooth curve."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .. import models
from .._workers import spread
from ..curves.curve import Curve
from ..curves.fit_data import BinomialData
from ..warnings import NotApplicableError
from .fit import BAD_FIT, FitOptions, fit_curve, plain_fit
from .fitted_curve import Candidate, FittedCurve
from .model import BEST, SMOOTH, as_model

FORMULAS = ("erf", *(name for name in models.__all__ if name != "erf"))
MOST_CANDIDATES = 2 * (len(FORMULAS) + 1)
FLOOR = " + floor"
MARGIN = 3  # in AIC; without it a true error function would often lose by chance
HINT = 1  # a floor that gains less chi-square with the error function is not tried with others
LEAST_WEIGHT = 0.01  # a rival with less does not change an error

Fits = list[FittedCurve]


def _aic(fits: Fits) -> float:
    """Akaike's criterion, summed."""
    return sum(fit.chi2 + 2 * fit.complexity for fit in fits if fit.valid)


def _handicap(name: str) -> float:
    """A MARGIN for each step away from the error function: another shape, and a floor."""
    return MARGIN * ((not name.startswith("erf")) + name.endswith(FLOOR))


def _candidates(fit_all: Callable[[str, bool], Fits], floor: bool) -> dict[str, Fits]:
    found = {name + FLOOR * floor: fit_all(name, floor) for name in (*FORMULAS, SMOOTH)}
    if not floor and isinstance(found[SMOOTH][0].cost.data, BinomialData):
        found["erf" + FLOOR] = fit_all("erf", True)
        gains = [a.chi2 - b.chi2 for a, b in zip(found["erf"], found["erf" + FLOOR], strict=True)]
        if not np.sum(gains) < HINT * len(gains):
            found |= {name + FLOOR: fit_all(name, True) for name in (*FORMULAS[1:], SMOOTH)}
    return found


def _choose(found: dict[str, Fits], among: int) -> tuple[str, list[str]]:
    """The winner, and all that may take its place."""
    answers = {name: sum(fit.valid for fit in fits) for name, fits in found.items()}
    able = [name for name in found if answers[name] == max(answers.values())]
    # A formula with a parameter that the data leave open has a simpler one that does as well.
    sound = [name for name in able if 2 * sum(bool(f.loose) for f in found[name]) < answers[name]]
    sound = sorted({*sound, *able[:1]}, key=able.index)  # the simplest has none
    describing = [n for n in sound if not any(f.p_value < BAD_FIT / among for f in found[n])]
    pool = describing or [name for name in able if name.startswith(SMOOTH)] or able
    return min(pool, key=lambda name: _aic(found[name]) + _handicap(name)), sound


def _finish(name: str, fits: dict[str, FittedCurve], rivals: Sequence[str]) -> FittedCurve:
    """One curve's winner, with the Akaike weights of the others."""
    aic = {key: _aic([fit]) if fit.valid else np.nan for key, fit in fits.items()}
    weights = dict.fromkeys(fits, 0.0)
    if fits[name].valid:
        # A tail that is seen too weakly to win may still be there, and then moves the high points.
        able = [
            key
            for key, fit in fits.items()
            if key == name or (fit.valid and (key in rivals or (fit.loose and not fit.held)))
        ]
        shares = special.softmax([-(aic[key] + _handicap(key)) / 2 for key in able])
        shares *= shares > LEAST_WEIGHT
        weights |= dict(zip(able, (shares / shares.sum()).tolist(), strict=True))
    candidates = (Candidate(key, fit, aic[key], weights[key]) for key, fit in fits.items())
    return replace(fits[name], candidates=tuple(candidates))


def _try(options: FitOptions, among: int, curve: Curve) -> FittedCurve:
    return plain_fit(options.cost(curve), among, quick=True)


def _complete(among: int, fit: FittedCurve) -> FittedCurve:
    return plain_fit(fit.cost, among) if fit.held else fit


def fit_best(
    curves: Sequence[Curve],
    options: FitOptions,
    among: int = 1,
    executor: Any = None,
    advance: Callable[[float], object] = abs,
) -> Fits:
    """Fit all curves with the one model that suits them best. ``advance`` counts curves."""

    def fit_all(name: str, floor: bool) -> Fits:
        fit = partial(_try, replace(options, model=as_model(name, floor)), among)
        return spread(fit, curves, executor, lambda done: advance(done / MOST_CANDIDATES))

    found = _candidates(fit_all, "floor" in options.model.names)
    # Most of the time would go into the open ends of formulas that have lost by having them.
    name, rivals = _choose(found, among)
    for key in {name, *rivals}:
        found[key] = [_complete(among, fit) for fit in found[key]]
    name, rivals = _choose({key: found[key] for key in found if key in (name, *rivals)}, among)
    advance(len(curves) * (1 - len(found) / MOST_CANDIDATES))
    return [
        _finish(name, {key: fits[i] for key, fits in found.items()}, rivals)
        for i in range(len(curves))
    ]


def _fit_or_reason(options: FitOptions, among: int, curve: Curve | str) -> FittedCurve | str:
    try:
        return curve if isinstance(curve, str) else fit_curve(curve, options, among)
    except NotApplicableError as error:
        return str(error)


def _curve_or_reason(options: FitOptions, curve: Curve | str) -> Curve | str:
    try:
        if isinstance(curve, Curve):
            curve.select(options.span)
    except NotApplicableError as error:
        return str(error)
    return curve


def fit_many(
    curves: Sequence[Curve | str],
    options: FitOptions,
    executor: Any,
    advance: Callable[[float], object],
) -> list[FittedCurve | str]:
    """Fit each curve with the same model, or give the reason why it cannot be fitted."""
    if not options.model.is_named(BEST):
        return spread(partial(_fit_or_reason, options, len(curves)), curves, executor, advance)
    checked = [_curve_or_reason(options, curve) for curve in curves]
    able = [curve for curve in checked if isinstance(curve, Curve)]
    advance(len(curves) - len(able))
    fits = iter(fit_best(able, options, len(curves), executor, advance) if able else ())
    return [curve if isinstance(curve, str) else next(fits) for curve in checked]


def fit_one(curve: Curve, options: FitOptions) -> FittedCurve:
    """Fit one curve with whatever model the options name."""
    return (
        fit_best([curve], options)[0] if options.model.is_named(BEST) else fit_curve(curve, options)
    )
