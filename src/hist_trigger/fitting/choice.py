"""Fit one curve or many, with the model that the user names or with the one that suits best.

The best model is a formula if one describes the data, and else the smooth curve. Models are
compared by Akaike's criterion, AIC = chi2 + 2 (number of parameters), summed over all curves.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special

from .. import _arguments
from .._typing import Function, Span
from .._workers import spread
from ..curves.curve import Curve
from ..curves.fit_data import FitData
from ..messages import Message, option, text_of
from ..warnings import NotApplicableError
from .cost import Cost, FormulaCost, FunctionCost
from .fitted_curve import Candidate, FittedCurve
from .model import BEST, SMOOTH, Model, as_model
from .smooth import SmoothCost
from .verdict import BAD_FIT, as_best, fit_costs, follow_points

ByName: TypeAlias = Mapping[str, float] | None
Advance: TypeAlias = Callable[[float], object]  # is called with the number of newly fitted curves

ROUNDED = 0.01  # a range that a message advises ends early by this share, as its end is rounded
MOST_IN_GROUP = 32  # the most curves that are minimised together; more make the solver no faster
# The fewest groups of curves, so that workers can share them and a progress bar moves.
LEAST_GROUPS = 16


@dataclass(frozen=True)
class FitOptions:
    """The arguments of a fit, which may serve many curves."""

    model: Model
    span: Span | None
    start: dict[str, float]
    fixed: dict[str, float]

    @classmethod
    def read(
        cls, given: str | Function, span: Span | None, start: ByName, fixed: ByName, floor: bool
    ) -> Self:
        """Take what the user has passed, or refuse it."""
        model = as_model(given, floor)
        if span is not None:
            span = _arguments.span(span, "range")
        start = model.read_values(start, "start")
        fixed = model.read_values(fixed, "fixed")
        return cls(model, span, start, fixed)

    def require_turn_on(self, curve: Curve) -> None:
        """Refuse a curve that falls again, unless the user's range and model allow for that."""
        end = curve.falls_from
        is_own_function = not (self.model.builtin or self.model.is_named(SMOOTH, BEST))
        # A fit to Pollmann's curve takes in the plateau, wherever its range ends.
        has_room = not (curve.for_flat_spectrum and curve.plateau.high > end)
        if np.isinf(end) or (self.span and (is_own_function or (has_room and self.span[1] <= end))):
            return
        start = float(curve.edges[0])
        end -= ROUNDED * (end - start)
        cause = f"the declared prescale makes the curve fall again from offline {end:.4g}"
        remedy = "use its bins, or undo the prescale with weights"
        if has_room:
            span = float(f"{start:.4g}"), float(f"{end:.4g}")
            remedy += ", or fit only the rise with " + option("range", span)
        raise NotApplicableError(Message(cause, remedy))

    def cost(self, curve: Curve) -> Cost:
        """The cost for one curve."""
        self.require_turn_on(curve)
        return self.cost_on(curve.fit_data(self.span))

    def cost_on(self, data: FitData) -> Cost:
        """The cost for these bins."""
        if self.model.builtin:
            return FormulaCost(self.model, data, self.start, self.fixed)
        if self.model.is_named(SMOOTH):
            return SmoothCost(self.model, data, self.start, self.fixed)
        return FunctionCost(self.model, data, self.start, self.fixed)


Fits: TypeAlias = list[FittedCurve]  # of one model, to each curve


def _fit_group(options: FitOptions, least_p_value: float, curves: Sequence[Curve]) -> Fits:
    return fit_costs([options.cost(curve) for curve in curves], least_p_value)


def _fit_in_groups(
    curves: Sequence[Curve],
    options: FitOptions,
    least_p_value: float,
    executor: Any,
    advance: Advance,
) -> Fits:
    """Fit all curves with the model that the options name."""
    size = min(math.ceil(len(curves) / LEAST_GROUPS), MOST_IN_GROUP)
    groups = [curves[start : start + size] for start in range(0, len(curves), size)]
    fit = partial(_fit_group, options, least_p_value)
    fitted = spread(fit, groups, executor, lambda done: advance(done * size))
    return [fit for group in fitted for fit in group]


def _fit_given_model(
    curves: Sequence[Curve],
    options: FitOptions,
    least_p_value: float,
    executor: Any,
    advance: Advance,
) -> Fits:
    """Fit all curves with a model that the user has chosen, and that may be wrong."""
    fits = _fit_in_groups(curves, options, least_p_value, executor, advance)
    return [follow_points(fit, least_p_value) for fit in fits]


# The choice of a model

SHAPES = ("erf", "crystal_ball", "emg", "logistic", SMOOTH)  # the simplest comes first
MOST_CANDIDATES = 2 * len(SHAPES)  # each shape is tried without a floor and with one
# The AIC that is added for each step away from the error function, which would otherwise often lose
# by chance.
HANDICAP = 3
# Other shapes are tried on a floor only if one lowers the error function's chi2 by this much.
FLOOR_HINT = 1
LEAST_WEIGHT = 0.01  # a model with a smaller Akaike weight does not change an error


class _Form(NamedTuple):
    """A model that may be chosen."""

    shape: str
    floor: bool

    @property
    def name(self) -> str:
        return f"{self.shape} + floor" if self.floor else self.shape

    @property
    def handicap(self) -> float:
        """One HANDICAP for each step away from the error function: another shape, and a floor."""
        handicap = 0
        if self.shape != "erf":
            handicap += HANDICAP
        if self.floor:
            handicap += HANDICAP
        return handicap


def _aic(fits: Fits) -> float:
    return sum(fit.chi2 + fit.strays + 2 * fit.complexity for fit in fits if fit.valid)


def _try_forms(fit_all: Callable[[_Form], Fits], floor: bool) -> dict[_Form, Fits]:
    """Fit every shape. Counted curves are also tried on a floor, if the data hint at one."""
    forms = [_Form(shape, floor) for shape in SHAPES]
    tried = {form: fit_all(form) for form in forms}
    simplest = tried[forms[0]]
    if floor or not simplest[0].cost.data.counted:
        return tried

    erf_on_floor = _Form("erf", floor=True)
    tried[erf_on_floor] = fit_all(erf_on_floor)
    pairs = zip(simplest, tried[erf_on_floor], strict=True)
    improvements = [plain.chi2 + plain.strays - on_floor.chi2 for plain, on_floor in pairs]
    if np.mean(improvements) < FLOOR_HINT:  # a NaN, from a fit that failed, rules nothing out
        return tried
    others = [_Form(shape, floor=True) for shape in SHAPES if shape != "erf"]
    return tried | {form: fit_all(form) for form in others}


def _choose(tried: dict[_Form, Fits], least_p_value: float) -> tuple[_Form, list[_Form]]:
    """The winner, and all that may take its place."""
    results = {form: sum(fit.valid for fit in fits) for form, fits in tried.items()}
    most_results = max(results.values())
    able = [form for form in tried if results[form] == most_results]

    # A formula with a parameter that the data mostly leave open has a simpler one that does as
    # well. The first has none that is simpler.
    sound = able[:1]
    for form in able[1:]:
        loose_fits = sum(1 for fit in tried[form] if fit.loose)
        if loose_fits < most_results / 2:
            sound.append(form)

    describing = [
        form for form in sound if not any(fit.p_value < least_p_value for fit in tried[form])
    ]
    smooth = [form for form in able if form.shape == SMOOTH]
    finalists = describing or smooth or able
    winner = min(finalists, key=lambda form: _aic(tried[form]) + form.handicap)
    return winner, sound


def _akaike_weights(
    winner: _Form, competitors: list[_Form], fits: dict[_Form, FittedCurve]
) -> dict[_Form, float]:
    """The shares of the models in one curve's errors: exp(-(AIC + handicap) / 2), normalised."""
    if not fits[winner].valid:
        return {}
    forms = []
    for form, fit in fits.items():
        # A tail that is seen too weakly to win may still be there, and then moves the high points.
        weak_tail = bool(fit.loose) and not fit.held
        if fit.valid and (form == winner or form in competitors or weak_tail):
            forms.append(form)
    weights = special.softmax([-(_aic([fits[form]]) + form.handicap) / 2 for form in forms])
    weights[weights <= LEAST_WEIGHT] = 0
    return dict(zip(forms, (weights / weights.sum()).tolist(), strict=True))


def _with_candidates(
    winner: _Form, competitors: list[_Form], fits: dict[_Form, FittedCurve]
) -> FittedCurve:
    """One curve's winning fit, with the record of all that were tried."""
    weights = _akaike_weights(winner, competitors, fits)
    candidates = []
    for form, fit in fits.items():
        aic = _aic([fit]) if fit.valid else np.nan
        candidates.append(Candidate(form.name, fit, aic, weights.get(form, 0.0)))
    warnings = tuple(as_best(warning) for warning in fits[winner].warnings)
    return replace(fits[winner], candidates=tuple(candidates), warnings=warnings)


def _fit_best(
    curves: Sequence[Curve],
    options: FitOptions,
    least_p_value: float,
    executor: Any,
    advance: Advance,
) -> Fits:
    """Fit all curves with the one model that suits them best."""

    def advance_by_form(done: float) -> None:
        advance(done / MOST_CANDIDATES)

    def fit_all(form: _Form) -> Fits:
        with_form = replace(options, model=as_model(form.shape, form.floor))
        return _fit_in_groups(curves, with_form, least_p_value, executor, advance_by_form)

    tried = _try_forms(fit_all, options.model.has_floor)
    winner, competitors = _choose(tried, least_p_value)
    advance(len(curves) * (1 - len(tried) / MOST_CANDIDATES))

    results = []
    for index in range(len(curves)):
        fits_of_curve = {form: fits[index] for form, fits in tried.items()}
        results.append(_with_candidates(winner, competitors, fits_of_curve))
    return results


# One curve, or many


def fit_one(curve: Curve, options: FitOptions) -> FittedCurve:
    """Fit one curve with whatever model the options name."""
    fit_all = _fit_best if options.model.is_named(BEST) else _fit_given_model
    (fit,) = fit_all([curve], options, BAD_FIT, executor=None, advance=lambda done: None)
    return fit


def p_value_limit(curves: int) -> float:
    """The p-value below which a fit is bad, with Bonferroni's correction for many ``curves``."""
    return BAD_FIT / max(curves, 1)


def _curve_or_reason(options: FitOptions, curve: Curve | str) -> Curve | str:
    if isinstance(curve, str):
        return curve
    try:
        options.require_turn_on(curve)
        curve.select(options.span)
    except NotApplicableError as error:
        return text_of(error)
    return curve


def fit_many(
    curves: Sequence[Curve | str],
    options: FitOptions,
    least_p_value: float,
    executor: Any,
    advance: Advance,
) -> list[FittedCurve | str]:
    """Fit each curve with the same model, or give the reason why it cannot be fitted.

    A text in place of a curve is the reason why there is none, and is passed on.
    """
    fit_all = _fit_best if options.model.is_named(BEST) else _fit_given_model
    checked = [_curve_or_reason(options, curve) for curve in curves]
    usable = [curve for curve in checked if not isinstance(curve, str)]
    advance(len(curves) - len(usable))
    fits = iter(fit_all(usable, options, least_p_value, executor, advance) if usable else [])
    return [curve if isinstance(curve, str) else next(fits) for curve in checked]
