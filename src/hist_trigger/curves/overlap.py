"""What a curve predicts for the bins of another measurement, which may be any others.

The edges of both cut the offline axis into pieces. A bin of the measurement is the mean of its
pieces, weighted by the measurement's own spectrum. Inside a bin of the curve, the probit of the
efficiency is taken as straight.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask
from ..messages import Message
from ..numerics import bin_widths, normal_density
from ..warnings import NotApplicableError
from .curve import Curve
from .smoothing import events_between, probits, slopes_of

LEVEL = 0.01  # a curve that ends so near to zero or to its plateau goes on as it is
UNKNOWN = 1e-3  # a bin with a larger share of its events where the curve has no value is not used

# The spectrum inside a bin is only inferred from the totals. Its tilt is the mean offline value's
# distance from the centre, in the standard deviations of a flat bin.
LEAST_TILT_ERROR = 0.05  # with many bins; with few it grows as one over their number squared
TILT_ERROR = 0.2  # and this share of the tilt itself is in doubt
BEND_ERROR = 0.2  # and this much for each unit by which the totals' logarithm bends from bin to bin
LATE_START = 0.3  # the error of the first bin, as a share of what it gains up to its upper edge
MOST_TILT_ERROR = 1.7  # all events then lie at one edge


def _comparable_edges(curve: Curve, other: Curve) -> tuple[Array, Array]:
    """An Integer axis has the number k in [k, k + 1), as has any axis with whole edges."""
    edges = np.append(curve.edges, other.edges)
    if np.array_equal(edges, np.rint(edges)):
        return curve.edges, other.edges
    return curve.value_edges, other.value_edges


def _tilt_errors(curve: Curve, edges: Array, mean_y: Array) -> Array:
    """Where the totals bend, as where a selection sets in, they say little of a bin's inside."""
    widths = bin_widths(edges)
    tilts = (mean_y - edges[:-1] - widths / 2) / widths * np.sqrt(12)
    log_density = np.log((np.nan_to_num(curve.trials) + 0.5) / widths)
    bends = np.diff(np.pad(log_density, 1, mode="edge"), 2)
    least = LEAST_TILT_ERROR + curve.valid.sum() ** -2.0
    errors = np.sqrt(least**2 + (TILT_ERROR * tilts) ** 2 + (BEND_ERROR * bends) ** 2)
    return np.asarray(np.minimum(errors, MOST_TILT_ERROR))


@dataclass(frozen=True)
class Overlap:
    """The ``used`` bins of a measurement, as pieces of the bins of a curve."""

    used: Mask
    bins: Index  # for each piece: its number among the curve's valid bins
    offsets: Array  # and its probit, less that of this bin
    weights: Array  # one row for each used bin, with the share of its events in each piece
    doubts: Array  # the error of each prediction through the spectrum inside the bin

    @staticmethod
    def of(curve: Curve, shares: Array, other: Curve) -> "Overlap":
        """``shares`` are the curve's smooth values in its valid bins, over its plateau."""
        edges, other_edges = _comparable_edges(curve, other)
        inner = edges[(edges > other_edges[0]) & (edges < other_edges[-1])]
        cuts = np.union1d(inner, other_edges)
        events, y = events_between(other, cuts)
        in_other = other_edges.searchsorted(y) - 1

        valid = np.flatnonzero(curve.valid)
        lows = edges[:-1][valid]
        highs = edges[1:][valid]
        centres = (lows + highs) / 2
        bins = ((highs[:-1] + lows[1:]) / 2).searchsorted(y)
        inside = (y > lows[bins]) & (y < highs[bins])
        on_foot = (y < lows[bins]) & (shares[bins] < LEVEL)
        is_turn_on = bool(curve.known_top) or shares[0] < 0.5
        known = inside | (is_turn_on & (on_foot | (shares[bins] > 1 - LEVEL)))

        z = probits(shares)
        slopes = slopes_of(z, centres) * (not curve.discrete)
        reach = np.abs(slopes) * (highs - lows) / 2
        if_flat = probits(shares + (curve.uniform_values - curve.values)[valid] / curve.level)
        to_centres = np.clip(if_flat - z, -reach, reach)
        offsets = inside * (to_centres[bins] + slopes[bins] * (y - centres[bins]))

        members = in_other == np.arange(len(other.values))[:, None]
        weights = members * events / (members @ events)[:, None]
        flat_weights = members * bin_widths(cuts) / bin_widths(other_edges)[:, None]
        used = other.valid & (weights @ ~known < UNKNOWN)

        # A tilt moves a bin's mean by as many standard deviations of the efficiency inside it.
        # Those are taken for the inferred spectrum or for a flat one, whichever gives more.
        of_pieces = special.ndtr(z[bins] + offsets)
        across_pieces = inside * normal_density(z[bins]) * slopes[bins] * bin_widths(cuts)
        either = np.array([weights, flat_weights])
        variances = either @ (of_pieces**2 + across_pieces**2 / 12) - (either @ of_pieces) ** 2
        spreads = np.sqrt(np.maximum(variances.max(axis=0), 0))
        doubts = spreads * _tilt_errors(other, other_edges, weights @ y)

        # The selection may set in anywhere in the first bin that has events.
        first = other.valid.argmax()
        gain = of_pieces[members[first]][-1] - weights[first] @ of_pieces
        doubts[first] = max(doubts[first], LATE_START * gain)
        return Overlap(used, bins, offsets, weights[used], doubts[used])

    def require_any(self) -> None:
        """Refuse a measurement that has no bin to use."""
        if not self.used.any():
            cause = "no valid bin of one efficiency lies where the other has values"
            raise NotApplicableError(Message(cause, "check the ranges and the units of their axes"))

    def inside_bins(self, shares: Array) -> Array:
        """What the course inside the curve's bins adds to the weighted mean of its ``shares``."""
        z = probits(shares)
        return np.asarray(self.means(z) - self.weights @ special.ndtr(z[self.bins]))

    def means(self, z: Array) -> Array:
        """The share in each used bin, if the curve's valid bins have the probits ``z``."""
        return np.asarray(self.weights @ special.ndtr(z[self.bins] + self.offsets))

    def by_probits(self, z: Array) -> Array:
        """The derivatives of the ``means`` by each of ``z``."""
        return self.summed(self.weights * normal_density(z[self.bins] + self.offsets), len(z))

    def summed(self, by_piece: Array, size: int) -> Array:
        """Add the columns of the pieces that belong to one of the curve's ``size`` valid bins."""
        result = np.zeros((size, len(by_piece)))
        np.add.at(result, self.bins, by_piece.T)
        return result.T
