"""Nodes for integrals over bins, one row for each bin."""

import functools

import numpy as np

from .._typing import Array
from . import gaps

_legendre = functools.cache(np.polynomial.legendre.leggauss)


def gauss_legendre(edges: Array, order: int = 4) -> tuple[Array, Array]:
    """Nodes and weights for a smooth function. Four nodes are exact up to the seventh power."""
    (nodes, weights), half = _legendre(order), gaps(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + nodes), half * weights


def midpoints(edges: Array, count: int) -> Array:
    """Nodes of equal weight, for a function that may have steps."""
    return edges[:-1, None] + gaps(edges)[:, None] * (np.arange(count) + 0.5) / count


def subdivided(edges: Array, parts: int) -> Array:
    """The edges after each bin is cut into equal ``parts``."""
    return np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, range(len(edges)), edges)
