"""How far a fit to counts is from describing them."""

import numpy as np

COUNTED = 3  # cells that expect more events enter a chi-square
WORST_CELL = 50  # and none adds more than this to it, or a few outliers would be the misfit


def excess_chi2(chi2: float, ndof: int) -> float:
    """The part of a chi-square beyond its degrees of freedom and two of its errors."""
    return float(max(chi2 - ndof - 2 * np.sqrt(2 * max(ndof, 1)), 0))
