"""The distribution of the online value at each offline value, p(x | y), before the trigger.

On the scales u(x) and v(y), the median is m(v) and the width is s(v). Both are splines, plus
Tweedie's terms. The shape is free, and may drift with v:

    z = (u - m) / s,   t = z / sqrt(z^2 + CORE^2),   w = z exp(d(v) t + e(v) t^2)
    P(u' < u | v) = Phi(q(w)),   with ln q'(w) a spline, so that q rises

The parameters are the coefficients of m - v, ln s, d and e, the two Tweedie factors, and the
coefficients of ln q'. All are zero for a Gaussian of the expected place and width.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from ...numerics import SplineBasis, centres, normal_density
from .scale import Scale
from .spectrum import REFERENCE, OfflineSpectrum

SPACING = 1.25  # of the knots of m and s, in resolutions; finer structure is Tweedie's
MOST_PARTS = 16  # a longer range is fitted only for lack of events, which then show no more
CORE = 3.0  # a drift of the shape grows within so many widths, and is a stretch beyond
DRIFTS = 2  # d and e each have a linear and a quadratic term in v
TWEEDIE = np.array([0.15, 0.015])  # the factors if the offline resolution is 0.4 of the online one
LARGEST = 5  # bounds every exponent, so that a wild step stays finite
# q is tabulated at w = 2 sinh(a): 0.05 apart in the core, from 20 widths below to 12 above.
_ANGLES, _ZERO = np.linspace(-3, 2.5, 221), 120
TABLE, SHAPE_SPACING = 2 * np.sinh(_ANGLES), 0.5
LOWEST = int(np.searchsorted(TABLE, -12))  # events more widths below the median are taken as none


@functools.cache
def shape_basis() -> tuple[Array, Array]:
    """The B-splines of ln q' in each step of TABLE, less their value at zero; and their peaks."""
    basis = SplineBasis(_ANGLES[0], _ANGLES[-1], SHAPE_SPACING, len(TABLE))
    return basis(centres(_ANGLES)) - basis(np.zeros(1)), basis.peaks


@dataclass(frozen=True)
class Nodes:
    """The parts of the model that depend on y alone, at the nodes of each offline bin."""

    v: Array
    weights: Array
    splines: Array
    drifts: Array
    tweedie: Array


class Model:
    """p(x | y), with splines from ``low`` to ``high`` in v."""

    def __init__(self, u: Scale, v: Scale, low: float, high: float, spectrum: OfflineSpectrum):
        self.u, self.v, self.spectrum = u, v, spectrum
        self.basis = SplineBasis(low, high, SPACING, MOST_PARTS)
        sizes = [self.basis.size] * 2 + [DRIFTS] * 2 + [2, len(shape_basis()[1])]
        ends = np.cumsum(sizes).tolist()
        self.size, parts = ends[-1], map(slice, [0, *ends], ends)
        self.median, self.width, self.skew, self.tails, self.tweedie, self.shape = parts

    def at(self, y: Array, weights: Array) -> Nodes:
        """Prepare the offline values ``y``, whose last dimension is averaged with ``weights``."""
        v = self.v(y)
        drift = np.clip(v, self.basis.low, self.basis.high)[..., None] - REFERENCE
        return Nodes(v, weights, self.basis(v), drift ** [1, 2], self.spectrum.terms(y))

    def place(self, parameters: Array, nodes: Nodes) -> tuple[Array, Array]:
        """m and s."""
        shift, stretch = nodes.tweedie * (parameters[self.tweedie] + TWEEDIE)[:, None, None]
        log_width = np.clip(nodes.splines @ parameters[self.width] + stretch, -LARGEST, LARGEST)
        return nodes.v + nodes.splines @ parameters[self.median] + shift, np.exp(log_width)

    def _table(self, parameters: Array) -> tuple[Array, Array]:
        """q at TABLE, and its derivatives by the coefficients."""
        basis = shape_basis()[0]
        steps = np.exp(np.minimum(basis @ parameters[self.shape], LARGEST)) * np.diff(TABLE)
        table = np.zeros((len(TABLE), 1 + basis.shape[1]))
        np.cumsum(np.column_stack([steps, steps[:, None] * basis]), axis=0, out=table[1:])
        table -= table[_ZERO]
        return table[:, 0], table[:, 1:]

    def beyond_reach(self, parameters: Array, closed: bool) -> tuple[Array, Array]:
        """The shares that no event can show, and their gradients.

        They lie below LOWEST and, if the sample is ``closed`` at the top, above the table.
        """
        (q, by_shape), ends, signs = (
            self._table(parameters),
            [LOWEST, -1],
            np.array([1, -1 if closed else 0]),
        )
        gradients = np.zeros((2, self.size))
        gradients[:, self.shape] = (signs * normal_density(q[ends]))[:, None] * by_shape[ends]
        return special.ndtr(signs * q[ends]) * np.abs(signs), gradients

    def below(self, parameters: Array, u: Array, nodes: Nodes) -> tuple[Array, Array]:
        """The CDF of each bin at its row of ``u``, and the derivatives in a last dimension."""
        m, s = (a[..., None] for a in self.place(parameters, nodes))
        d, e = ((nodes.drifts @ parameters[part])[..., None] for part in (self.skew, self.tails))
        z = (u[:, None, :] - m) / s
        t = z / np.hypot(z, CORE)
        stretch = np.exp(np.clip(t * (d + e * t), -LARGEST, LARGEST))
        w, (q, by_shape) = z * stretch, self._table(parameters)
        i = np.searchsorted(TABLE[1:-1], w)
        step, rise = np.diff(TABLE)[i], np.diff(q)[i]
        probit = q[i] + rise * (part := (w - TABLE[i]) / step)
        density = normal_density(probit) * nodes.weights[..., None]
        by_w = density * rise / step
        by_z = by_w * stretch * (1 + (d + 2 * e * t) * t * (1 - t * t))
        by_m, by_s, by_d, by_e = (
            a.swapaxes(1, 2) for a in (-by_z / s, -by_z * z, by_w * w * t, by_w * w * t * t)
        )
        shape = np.einsum("bnc,bnck->bck", density * (1 - part), by_shape[i])
        shape += np.einsum("bnc,bnck->bck", density * part, by_shape[i + 1])
        slope, curvature = nodes.tweedie[..., None]
        parts = [by_m @ nodes.splines, by_s @ nodes.splines, by_d @ nodes.drifts]
        parts += [by_e @ nodes.drifts, by_m @ slope, by_s @ curvature, shape]
        cdf = np.einsum("bn,bnc->bc", nodes.weights, special.ndtr(probit))
        return cdf, np.concatenate(parts, axis=-1)
