"""Recognise a last row that holds the sums of the others and has no label, as AutoSum writes it."""

from collections.abc import Callable
from typing import Any

import numpy as np

FEWEST_ROWS = 10  # in a shorter table, a row may be the sum of the others by chance
STANDS_OUT = 2  # times the largest value before it; only such a row is worth summing the file for
TOLERANCE = 1e-4  # relative; a spreadsheet saves a sum with the digits that it shows


def ends_with_sums(read: Callable[[int, int], Any], blocks: int, columns: list[int]) -> bool:
    """Whether the last row sums two of the columns, or all that it fills.

    ``read`` gives the masked values of a block and a column.
    """
    ends = {column: read(blocks - 1, column).astype(float) for column in columns}
    last = {column: float(end[-1]) for column, end in ends.items() if end[-1] is not np.ma.masked}
    largest = {column: np.abs(ends[column][:-1].filled(0)).max(initial=0) for column in last}
    if not any(abs(last[column]) > STANDS_OUT * largest[column] for column in last):
        return False
    sums = {column: -value for column, value in last.items()}
    with np.errstate(all="ignore"):
        for block in range(blocks):
            for column in sums:
                sums[column] += float(np.nansum(read(block, column).filled(0), dtype=float))
    equal = [abs(sums[c] - value) < TOLERANCE * abs(value) for c, value in last.items() if value]
    return all(equal) or sum(equal) > 1
