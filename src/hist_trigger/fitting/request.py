"""The arguments of a fit, and the way from a curve to its fitted model."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .. import _arguments
from .._typing import Array
from ..methods.curve import Curve
from ..methods.observations import Gaussian
from .fitted import Fitted
from .model import Model, as_model
from .problem import Problem, check_values
from .solve import BAD_FIT, solve

VISIBLE = 0.02
"""A fit that misses a point by this share of the plateau, beyond three errors, is visibly off."""


def _misses(fitted: Fitted, data: Gaussian) -> Array:
    residuals = np.abs(fitted.problem.means(fitted.solution.parameters) - data.values)
    result: Array = np.maximum(residuals - 3 * np.sqrt(np.diag(data.covariance)), 0) / data.level
    return result


@dataclass(frozen=True)
class Request:
    """The checked arguments of a fit, which may be put to many curves."""

    model: Model
    span: tuple[float, float] | None
    start: dict[str, float]
    fixed: dict[str, float]

    @classmethod
    def check(cls, model: Any, span: Any, start: Any, fixed: Any) -> Self:
        """Check what the user has passed."""
        model = as_model(model)
        span = None if span is None else _arguments.span(span, "range")
        start, fixed = check_values(model, start, "start"), check_values(model, fixed, "fixed")
        return cls(model, span, start, fixed)

    def problem(self, curve: Curve) -> Problem:
        """The cost and the start values for one curve."""
        return Problem(self.model, curve.observations(self.span), self.start, self.fixed)

    def fit(self, curve: Curve, among: int = 1) -> Fitted:
        """Fit one curve ``among`` many."""
        problem = self.problem(curve)
        fitted = Fitted(problem, solve(problem, among))
        if isinstance(problem.data, Gaussian) and fitted.solution.p_value < BAD_FIT / among:
            return self._follow_points(fitted, problem.data)
        return fitted

    def _follow_points(self, first: Fitted, data: Gaussian) -> Fitted:
        """Rescue a wrong model from strongly correlated errors.

        They can make it cheapest to pass far from all points at once (Peelle's puzzle). With the
        misfit added to each bin as an independent error, the model comes as near as it can.
        """
        miss = _misses(first, data).max()
        if miss < VISIBLE:
            return first
        extra = np.eye(len(data.values)) * (miss * data.level / 4) ** 2
        loose = replace(data, covariance=data.covariance + extra)
        problem = Problem(self.model, loose, self.start, self.fixed)
        second, old = Fitted(problem, solve(problem)), first.solution
        if not second.solution.valid or _misses(second, data).max() > miss / 1.5:
            return first
        note = (
            f"the model describes the data badly (chi2 = {old.chi2:.0f} for {old.ndof} degrees of "
            f"freedom) and missed the points by {miss:.2f}, so it was fitted again with the misfit "
            "added to the errors; it is only an approximation, so try another model"
        )
        problems = (note, *(text for text in second.solution.problems if "badly" not in text))
        solution = replace(second.solution, chi2=old.chi2, p_value=old.p_value, problems=problems)
        return Fitted(problem, solution)
