"""What a curve predicts for the bins of another measurement, which may be any others.

The edges of both cut the offline axis into pieces. A bin of the measurement is the mean of its
pieces, weighted by the measurement's own spectrum. Inside a bin of the curve, the probit of the
efficiency is taken as straight.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask
from ..curves.curve import Curve
from ..curves.smoothing import events_between, probits, slopes_of
from ..messages import Message
from ..numerics import bin_widths, normal_density
from ..warnings import NotApplicableError

# A curve that ends within this share of zero or of its plateau is continued as a constant.
LEVEL = 0.01
UNKNOWN = 1e-3  # a bin with a larger share of its events where the curve has no value is not used

# The spectrum inside a bin is only inferred from the totals. Its tilt is the mean offline value's
# distance from the centre, in the standard deviations of a flat bin.
TILT_ERROR = 0.2  # the relative error of an inferred tilt
# The error of a tilt for each unit of second difference in the logarithm of the totals.
BEND_ERROR = 0.2
# The first bin's error from a selection that starts inside it, as a share of the efficiency's rise
# up to its upper edge.
LATE_START = 0.3
MOST_TILT_ERROR = 1.7  # the largest error of a tilt, at which all events of a bin lie at one edge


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
    least = curve.valid.sum() ** -2.0  # a few bins cannot show the spectrum's form
    errors = np.sqrt(least**2 + (TILT_ERROR * tilts) ** 2 + (BEND_ERROR * bends) ** 2)
    return np.asarray(np.minimum(errors, MOST_TILT_ERROR))


class _Pieces:
    """The offline axis of a measurement, cut at its own edges and at those of a curve."""

    def __init__(self, curve: Curve, other: Curve) -> None:
        edges, self.other_edges = _comparable_edges(curve, other)
        inner = edges[(edges > self.other_edges[0]) & (edges < self.other_edges[-1])]
        cuts = np.union1d(inner, self.other_edges)
        events, self.y = events_between(other, cuts)
        self.widths = bin_widths(cuts)

        # Against the curve's valid bins: the nearest one to each piece, and whether it lies inside.
        self.lows = edges[:-1][curve.valid]
        self.highs = edges[1:][curve.valid]
        self.bins = ((self.highs[:-1] + self.lows[1:]) / 2).searchsorted(self.y)
        self.inside = (self.y > self.lows[self.bins]) & (self.y < self.highs[self.bins])

        # Against the measurement's bins, with a row for each: its pieces, and their shares of it.
        in_other = self.other_edges.searchsorted(self.y) - 1
        self.members = in_other == np.arange(len(other.values))[:, None]
        self.weights = self.members * events / (self.members @ events)[:, None]
        self.flat_weights = self.members * self.widths / bin_widths(self.other_edges)[:, None]


def _known(pieces: _Pieces, curve: Curve, shares: Array) -> Mask:
    """The pieces in a valid bin, and those beyond a turn-on that has reached zero or its top."""
    if not curve.known_top and shares[0] >= 0.5:  # it is no turn-on
        return pieces.inside
    nearest = shares[pieces.bins]
    on_foot = (pieces.y < pieces.lows[pieces.bins]) & (nearest < LEVEL)
    return np.asarray(pieces.inside | on_foot | (nearest > 1 - LEVEL))


def _course(pieces: _Pieces, curve: Curve, shares: Array) -> tuple[Array, Array]:
    """The probit of each piece less that of its bin, and the probit's slope there.

    A bin's probit q is that of its events, which on a falling spectrum lie below its centre c. If
    the spectrum were flat, it would be q_flat. So a piece at y has q_flat - q + slope (y - c).
    """
    centres = (pieces.lows + pieces.highs) / 2
    q = probits(shares)
    q_flat = probits(shares + (curve.uniform_values - curve.values)[curve.valid] / curve.level)
    slopes = slopes_of(q, centres) * (not curve.discrete)
    to_edge = np.abs(slopes) * (pieces.highs - pieces.lows) / 2
    to_centres = np.clip(q_flat - q, -to_edge, to_edge)
    bins = pieces.bins
    offsets = to_centres[bins] + slopes[bins] * (pieces.y - centres[bins])
    return pieces.inside * offsets, pieces.inside * slopes[bins]


def _prediction_errors(
    pieces: _Pieces, other: Curve, of_pieces: Array, across_pieces: Array
) -> Array:
    """The error of each bin's prediction, from each piece's share and its change across it.

    A tilt moves a bin's mean by as many standard deviations of the efficiency inside it. Those are
    taken for the inferred spectrum or for a flat one, whichever gives more.
    """
    either = np.array([pieces.weights, pieces.flat_weights])
    variances = either @ (of_pieces**2 + across_pieces**2 / 12) - (either @ of_pieces) ** 2
    spreads = np.sqrt(np.maximum(variances.max(axis=0), 0))
    errors: Array = spreads * _tilt_errors(other, pieces.other_edges, pieces.weights @ pieces.y)

    # The selection may set in anywhere in the first bin that has events.
    first = other.valid.argmax()
    rise = of_pieces[pieces.members[first]][-1] - pieces.weights[first] @ of_pieces
    errors[first] = max(errors[first], LATE_START * rise)
    return errors


@dataclass(frozen=True)
class Overlap:
    """The ``used`` bins of a measurement, as pieces of the bins of a curve."""

    used: Mask
    bins: Index  # for each piece: its number among the curve's valid bins
    offsets: Array  # and its probit, less that of this bin
    weights: Array  # one row for each used bin, with the share of its events in each piece
    errors: Array  # the error of each prediction through the spectrum inside the bin

    @staticmethod
    def of(curve: Curve, shares: Array, other: Curve) -> "Overlap":
        """``shares`` are the curve's smooth values in its valid bins, over its plateau."""
        pieces = _Pieces(curve, other)
        used = other.valid & (pieces.weights @ ~_known(pieces, curve, shares) < UNKNOWN)
        offsets, slopes = _course(pieces, curve, shares)
        q = probits(shares)[pieces.bins]
        across_pieces = normal_density(q) * slopes * pieces.widths
        errors = _prediction_errors(pieces, other, special.ndtr(q + offsets), across_pieces)
        return Overlap(used, pieces.bins, offsets, pieces.weights[used], errors[used])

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
