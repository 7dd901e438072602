"""Run a fit, find its covariance and judge it."""

from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, Mask
from .chart import user_chart
from .minimise import Minimum, descend, minimise
from .problem import Problem
from .statistics import ChiSquare, Deviance, Expansion

BAD_FIT = 1e-3
"""The p-value below which the model is said to describe the data badly."""
LEAST_RISE = 9.0
"""A turn-on must beat the best constant by this much."""


@dataclass(frozen=True)
class Solution:
    """The outcome of a fit. The parameters of one that failed are NaN."""

    parameters: Array
    covariance: Array
    chi2: float
    ndof: int
    p_value: float
    valid: bool
    problems: tuple[str, ...]
    held: tuple[str, ...]
    """The parameters that the data do not constrain."""
    reached: Array
    """Where the minimiser ended."""


class _Search:
    """The minimisation of a problem in the coordinates of its chart."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.chart = problem, problem.chart

    def expand(self, point: Array) -> Expansion:
        return self.problem.expand(*self.chart.parameters(point))

    def run(self, start: Array) -> Minimum:
        chart = self.chart
        return minimise(self.expand, chart.point(start), self.problem.free, chart.low, chart.high)

    def hold(self, best: Minimum, free: Mask, i: int, value: float) -> Minimum:
        """The minimum with coordinate ``i`` held at ``value``."""
        point, others = best.point.copy(), free.copy()
        point[i], others[i] = value, False
        return descend(self.expand, point, others, self.chart.low, self.chart.high)

    def far_end(self, best: Minimum, free: Mask, i: int, towards: float, error: float) -> float:
        """Where the profile along coordinate ``i`` has risen by one, on the way ``towards``."""
        inside, outside = best.point[i], towards
        step = np.copysign(min(error, 0.3), towards - inside)
        for _ in range(10):
            value = (
                inside + step if abs(step) < abs(outside - inside) / 2 else (inside + outside) / 2
            )
            if self.hold(best, free, i, value).value < best.value + 1:
                inside, step = value, 2 * step
            else:
                outside = value
        return float(inside)

    def observed_curvature(self, best: Minimum, active: Mask) -> Array:
        """Half the Hessian from differences of the gradient, unless that is not positive."""
        errors = (best.curvature.diagonal() + 1e-30) ** -0.5
        rows = best.curvature.copy()
        for i in np.flatnonzero(active):
            point = best.point.copy()
            step = min(1e-3 * errors[i], 1e-4) * (1 if point[i] < self.chart.high[i] - 1e-3 else -1)
            point[i] += step
            rows[i] = (self.expand(point)[1] - best.gradient) / step
        rows = np.where(np.outer(active, active), (rows + rows.T) / 2, best.curvature)
        usable = np.isfinite(rows).all() and (np.linalg.eigvalsh(rows[active][:, active]) > 0).all()
        return rows if usable else best.curvature


def _invert(curvature: Array, active: Mask) -> Array:
    """The covariance of the active coordinates; huge along a direction without information."""
    result = np.zeros_like(curvature)
    matrix = curvature[active][:, active]
    size = np.sqrt(np.abs(matrix.diagonal())) + 1e-30
    values, modes = np.linalg.eigh(matrix / np.outer(size, size))
    modes = modes / size[:, None]
    result[np.ix_(active, active)] = modes / np.maximum(values, 1e-13) @ modes.T
    return result


def _settle(search: _Search, best: Minimum) -> tuple[Minimum, Mask, Array, dict[str, str]]:
    """Deal with the coordinates that the data cannot tell from one of their open ends.

    The minimum is then at or near a limit, which is no result. The coordinate is put in the
    middle of its one-sided 68% interval instead. Returns the new minimum, the coordinates that
    are still free, the curvature that the intervals add, and a reason for each loose parameter.
    """
    chart, free = search.chart, search.problem.free.copy()
    extra, loose = np.zeros(len(free)), dict[str, str]()
    for i, coordinate in enumerate(chart.coordinates):
        if not free[i] or not any(coordinate.ends):
            continue
        # A coordinate cannot be less known than its whole range.
        boxed = best.curvature + np.diag(1 / (chart.high - chart.low) ** 2)
        error = np.sqrt(_invert(boxed, free)[i, i])
        walls = (coordinate.low, coordinate.high)
        distances = [abs(best.point[i] - wall) / error for wall in walls]
        for side in np.argsort(distances):
            end, distance = coordinate.ends[side], distances[side]
            if end is None or distance >= max(end.clear, 5 * (not coordinate.regular)):
                continue
            # Away from a parabola the error misleads, so ask the cost itself.
            if not coordinate.regular or end.clear > 1:
                at_wall = search.hold(best, free, i, walls[side]).value - best.value
                distance = np.sqrt(max(at_wall, 0))
            if distance < end.clear:
                loose.setdefault(end.parameter, end.reason)
            if distance < 1:
                half = (search.far_end(best, free, i, walls[1 - side], error) - walls[side]) / 2
                best = replace(search.hold(best, free, i, walls[side] + half), converged=True)
                free[i], extra[i] = False, 0 if coordinate.regular else 1 / max(half**2, 1e-12)
                break
    return best, free, np.diag(extra), loose


def _failure(search: _Search, best: Minimum, free: Mask, covariance: Array) -> str:
    """Why the minimum is no result, if it is none."""
    problem, chart = search.problem, search.chart
    if problem.statistic.flat() - best.value < LEAST_RISE and problem.free.any():
        return (
            "the data show no rise that the model describes better than a constant; a turn-on "
            "must rise within the fitted range, so check the range and the inputs"
        )
    if not best.converged:
        return "the minimiser did not converge; try another model, or give start="
    for i, name in enumerate(problem.model.names):
        full = name == "plateau" and best.point[i] >= chart.high[i]
        if free[i] and not full and not chart.low[i] < best.point[i] < chart.high[i]:
            return f"{name} ended at a limit; try another model or range, or hold it with fixed="
        if free[i] and covariance[i, i] > 1e4:
            return f"the data do not determine {name}; hold it with fixed=, or use a simpler model"
    return ""


def _best(problem: Problem) -> tuple[_Search, Minimum]:
    search = _Search(problem)
    best = min(map(search.run, problem.starts), key=lambda m: m.value + 0.01 * (not m.converged))
    if not problem.model.builtin and np.isfinite(best.value):
        # The scales of a user's parameters are only known near the minimum.
        reached = search.chart.parameters(best.point)[0]
        problem.chart = user_chart(problem.model, reached, problem.scales(reached))
        search = _Search(problem)
        best = search.run(reached)
    return search, best


def _complaints(
    problem: Problem, solution: Solution, loose: dict[str, str], among: int
) -> tuple[str, ...]:
    found = [
        f"{name} is not constrained, so do not quote it: {reason}. The curve and its points hold"
        for name, reason in loose.items()
    ]
    if solution.p_value < BAD_FIT / among:
        found.append(
            f"the model describes the data badly (chi2 = {solution.chi2:.1f} for {solution.ndof} "
            f"degrees of freedom, p = {solution.p_value:.1g}), and the errors do not include that; "
            "look at fit.plot(), and try another model or range"
        )
    statistic = problem.statistic
    if isinstance(statistic, ChiSquare) and statistic.data.norm is not None:
        missing = 1 - statistic.data.norm @ problem.means(solution.parameters) / problem.rise.top
        if abs(missing) > 0.01:
            found.append(
                f"the model is {missing:.1%} short of its top in the plateau range, so the points "
                "lie above the curve by as much; choose a plateau further up, or another model"
            )
    return tuple(found)


def solve(problem: Problem, among: int = 1) -> Solution:
    """Minimise the cost. Of ``among`` fits, some have a small p-value by chance alone."""
    size, statistic = len(problem.free), problem.statistic
    ndof = statistic.count - int(problem.free.sum())
    nothing = np.full(size, np.nan)

    def failed(reason: str, chi2: float, reached: Array) -> Solution:
        covariance = np.outer(nothing, nothing)
        return Solution(nothing, covariance, chi2, ndof, np.nan, False, (reason,), (), reached)

    if ndof < 0:
        reason = f"there are {-ndof} more parameters than bins; use more bins, or fixed="
        return failed(reason, np.nan, problem.starts[0])
    search, best = _best(problem)
    if not np.isfinite(best.value):
        return failed("the model is not finite; give start=", np.nan, problem.starts[0])
    lowest = best.value
    best, free, extra, loose = _settle(search, best)
    # A plateau that presses against 1 is a result. Its error is one-sided, and is where the
    # cost has risen by one.
    pressed = free & (best.point >= search.chart.high)
    active = problem.free & ~pressed
    smooth = isinstance(statistic, Deviance) and not loose
    curvature = search.observed_curvature(best, active) if smooth else best.curvature
    covariance = _invert(curvature + extra, active)
    for i in np.flatnonzero(pressed):
        slope, bend = abs(best.gradient[i]), 1 / _invert(best.curvature, problem.free)[i, i]
        covariance[i, i] = (slope + np.sqrt(slope**2 + bend)) ** -2
    parameters, chain = search.chart.parameters(best.point)
    parameters = np.where(problem.free, parameters, problem.starts[0])
    if reason := _failure(search, best, free, covariance):
        return failed(reason, lowest, parameters)
    p_value = statistic.p_value(lowest, problem.means(parameters), int(problem.free.sum()))
    held = tuple(loose) if (free != problem.free).any() else ()
    covariance = chain @ covariance @ chain.T
    solution = Solution(parameters, covariance, lowest, ndof, p_value, True, (), held, parameters)
    return replace(solution, problems=_complaints(problem, solution, loose, among))
