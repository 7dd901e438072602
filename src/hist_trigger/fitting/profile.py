"""Parameters that the data do not constrain, judged by the profile of the cost.

The profile along a coordinate is the cost with that coordinate held and all others minimised. Near
a limit it is no parabola: a tail may vanish, or a turn-on may be narrower than the bins. Hesse's
errors then mean little, and Minos often fails.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array, Mask, Span
from ..messages import Message
from ..minimiser import Minimum
from ..significance import DISCOVERY
from .coordinates import ParameterLimit
from .cost import Cost
from .minimum import covariance_at, invert, minimum_near, solve

FIRST_STEP = 0.3  # the longest first step of a coordinate along its profile
# The shortest first step along a profile, for an error that vanishes at a limit.
SHORTEST_STEP = 1e-9
PRECISION = 3e-3  # the relative precision of the distance to the end of an interval


class _Profile(NamedTuple):
    """The profile along the coordinate at ``position``, around the minimum ``best``."""

    cost: Cost
    best: Minimum
    free: Mask
    position: int
    other_starts: Sequence[Array] = ()  # a vanished tail has no gradient that would bring it back

    def at(self, value: float, near: Minimum) -> Minimum:
        """The minimum with the coordinate held at ``value``, from one that is ``near`` to it."""
        starts = np.array([near.point, *self.other_starts])
        starts[:, self.position] = value
        others = self.free.copy()
        others[self.position] = False
        minima = solve([self.cost] * len(starts), list(starts), [others] * len(starts))
        return min(minima, key=lambda minimum: minimum.value)

    def sigmas(self, minimum: Minimum) -> float:
        """The significance with which the data prefer the best fit to another."""
        return float(np.sqrt(max(minimum.value - self.best.value, 0)))

    def rough_error(self) -> float:
        """The coordinate's error from the Fisher information. It is at most the whole range."""
        ranges = self.cost.coordinates.high - self.cost.coordinates.low
        covariance = invert(self.best.curvature + np.diag(ranges**-2), self.free)
        return float(np.sqrt(covariance[self.position, self.position]))

    def end(self, sigmas: float, limit: float) -> tuple[Minimum, bool]:
        """The end of an interval on the side of a ``limit``, and whether it is that limit."""
        from scipy.optimize import brentq

        start = float(self.best.point[self.position])
        room = abs(limit - start)

        found = {0.0: self.best}

        def at_distance(distance: float) -> Minimum:
            if distance not in found:
                near = found[max(known for known in found if known < distance)]
                found[distance] = self.at(start + np.copysign(distance, limit - start), near)
            return found[distance]

        def excess(distance: float) -> float:
            return self.sigmas(at_distance(distance)) - sigmas

        inside = 0.0
        outside = min(np.clip(sigmas * self.rough_error(), SHORTEST_STEP, FIRST_STEP), room)
        while excess(outside) < 0:
            if outside == room:
                return at_distance(room), True
            inside = outside
            outside = min(2 * outside, room)
        return at_distance(brentq(excess, inside, outside, rtol=PRECISION)), False

    def ends(self, sigmas: float) -> list[tuple[Minimum, bool]]:
        """The lower and the upper ``end``."""
        coordinate = self.cost.coordinates[self.position]
        return [self.end(sigmas, coordinate.low), self.end(sigmas, coordinate.high)]


def _sigmas_from_limit(profile: _Profile, end: ParameterLimit, limit: float) -> float:
    """By how many standard deviations the data exclude one limit of a coordinate."""
    distance = float(abs(profile.best.point[profile.position] - limit) / profile.rough_error())
    if profile.cost.coordinates[profile.position].parabolic:
        needs_profile = 1 <= distance < end.clearance
    else:
        needs_profile = 0 < distance < DISCOVERY  # beyond it, a cost of any form excludes the limit
    return profile.sigmas(profile.at(limit, profile.best)) if needs_profile else distance


def _limits_to_test(cost: Cost, best: Minimum, position: int) -> list[tuple[ParameterLimit, float]]:
    """The limits of a coordinate at which a parameter loses its meaning, the nearer one first."""
    coordinate = cost.coordinates[position]
    both = [(coordinate.low_end, coordinate.low), (coordinate.high_end, coordinate.high)]
    limits = [(end, limit) for end, limit in both if end is not None]
    return sorted(limits, key=lambda pair: abs(pair[1] - best.point[position]))


def unconstrained(cost: Cost, best: Minimum) -> tuple[dict[str, Message], list[int]]:
    """Why some parameters should not be quoted, and the coordinates within 1 sigma of a limit."""
    reasons: dict[str, Message] = {}
    at_limits = []
    free = cost.free.copy()
    for position in cost.free.nonzero()[0].tolist():
        for end, limit in _limits_to_test(cost, best, position):
            distance = _sigmas_from_limit(_Profile(cost, best, free, position), end, limit)
            if distance < end.clearance:
                reasons.setdefault(end.parameter, end.reason)
            if distance < 1:
                at_limits.append(position)
                free[position] = False
                break
    return reasons, at_limits


class IntervalEnd(NamedTuple):
    """One end of the interval of a coordinate."""

    parameters: Array
    covariance: Array  # of the parameters there, with all coordinates near their limits held
    sigmas: float  # its significance, which is less than that of the interval if it is a limit


def interval_ends(cost: Cost, parameters: Array, at_limits: Sequence[int]) -> list[IntervalEnd]:
    """Both ends of the 2 sigma interval of each coordinate in ``at_limits``."""
    best = minimum_near(cost, parameters)
    others = cost.free.copy()
    others[list(at_limits)] = False
    ends = []
    for position in at_limits:
        profile = _Profile(cost, best, cost.free, position)
        for minimum, _ in profile.ends(sigmas=2):
            moved, chain = cost.coordinates.parameters(minimum.point)
            moved = np.where(cost.free, moved, parameters)
            covariance = chain @ covariance_at(cost, minimum, others, from_hessian=False) @ chain.T
            ends.append(IntervalEnd(moved, covariance, profile.sigmas(minimum)))
    return ends


def profile_interval(cost: Cost, parameters: Array, name: str, sigmas: float) -> Span:
    """The interval that Minos seeks: where the profile of a parameter has risen by sigmas^2.

    A side on which it never does ends at the parameter's own limit.
    """
    cost = copy.copy(cost)
    cost.coordinates = cost.separate_coordinates()
    position = cost.model.names.index(name)
    starts = [cost.coordinates.point(cost.starts[-1])]
    profile = _Profile(cost, minimum_near(cost, parameters), cost.free, position, starts)

    limits = cost.model.limits_of(name)
    if cost.coordinates[position].reciprocal:
        limits = limits[::-1]
    bounds = []
    for (minimum, is_open), limit in zip(profile.ends(sigmas), limits, strict=True):
        moved, _ = cost.coordinates.parameters(minimum.point)
        bounds.append(limit if is_open else moved[position])
    return float(min(bounds)), float(max(bounds))
