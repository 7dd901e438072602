"""A smooth description of the band, and the response at either end of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._typing import Array
from ..numerics import TINY, Polynomial, bin_widths, centres, midpoints
from .columns import Columns
from .shape import PROBITS, Shape

BIN_NODES = 8  # enough to average a tail over a bin of several widths
LEAST_RATE = 0.1  # bounds the allowance for a band that widens as fast as it rises


def bin_width_at(edges: Array, y: Array | float) -> Array:
    """The width of the bins around ``y``."""
    return np.asarray(np.interp(y, centres(edges), bin_widths(edges)))


def bin_broadening(edges: Array, y: Array | float) -> Array:
    """The variance that bins add at ``y``: width^2 / 12 by counting, and again by interpolating."""
    return bin_width_at(edges, y) ** 2 / 6


@dataclass(frozen=True)
class EndResponse:
    """The response at one end of the columns, which shapes the projection's rise or its fall."""

    location: float
    width: float
    reaches: Array  # for each of PROBITS, the offline value beyond which Phi(-|probit|) is lost

    def reach(self, probit: float) -> float:
        """One of ``reaches``, interpolated."""
        return float(np.interp(probit, PROBITS, self.reaches))

    def below(self, edges: Array) -> Array:
        """The share of the response below the offline value, averaged over each bin."""
        shares = special.ndtr(np.interp(midpoints(edges, BIN_NODES), self.reaches, PROBITS))
        return np.asarray(shares @ np.full(BIN_NODES, 1 / BIN_NODES))


@dataclass(frozen=True)
class Band:
    """The distribution of the offline value y at each online value x."""

    columns: Columns
    location: Polynomial
    width: Polynomial  # half the central 68% range, without the broadening by the bins
    least_width: float
    first_shape: Shape  # near the threshold
    last_shape: Shape  # near the last column
    weight_shift: float  # by how many widths the squared weights lie above the weights

    def resolution(self, x: Array | float) -> Array:
        """The width in offline units."""
        return np.maximum(self.width(x), self.least_width)

    def online_resolution(self, x: Array | float) -> Array:
        """The width in online units."""
        return self.resolution(x) / np.maximum(np.abs(self.location.slope(x)), TINY)

    @cached_property
    def column_locations(self) -> Array:
        """The location at the centre of each column."""
        return self.location(self.columns.centres)

    @cached_property
    def column_spreads(self) -> Array:
        """The offline width of each column's distribution, which its extent in x adds to."""
        extent = bin_widths(self.location(self.columns.edges))
        return np.sqrt(self.resolution(self.columns.centres) ** 2 + extent**2 / 12)

    def end_at(self, x: float, *, last: bool = False) -> EndResponse:
        """The response if the columns start at ``x``, or if they end there."""
        location, width = float(self.location(x)), float(self.resolution(x))
        slope = max(float(self.location.slope(x)), TINY)
        # Where the band widens, the columns further out reach back more than a shifted copy would:
        # z changes along x at 1 + z width' / location' times the rate, and the loss as its inverse.
        excess = -np.log((1 + PROBITS * (self.width.slope(x) / slope)).clip(LEAST_RATE, 1))
        probits = PROBITS + excess * np.sign(PROBITS) / np.maximum(np.abs(PROBITS), 1)
        z = np.interp(probits, PROBITS, (self.last_shape if last else self.first_shape).quantiles)
        extent = slope * self.columns.widths[-1 if last else 0]
        if extent > width:  # the column's extent hides the tails
            z = np.where(np.abs(z) > np.abs(probits), z, probits)
        # The shape holds the offline bins' broadening, which is taken off as Gaussian.
        broadening = bin_broadening(self.columns.counts.y_edges, location)
        distances = np.sqrt((z * width) ** 2 + np.maximum(z**2 - probits**2, 0) * broadening)
        reaches = np.maximum.accumulate(location + np.sign(z) * distances)
        return EndResponse(location, width, reaches)
