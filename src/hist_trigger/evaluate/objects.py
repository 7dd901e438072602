"""From the objects of an event, such as its jets, to the chance that enough of them fire."""

import numpy as np

from .._typing import Array, Index, Mask


class Objects:
    """Events with ``counts`` objects each, of which the number ``at_least`` must fire.

    The values of all objects come in one array, event after event.
    """

    def __init__(self, counts: Index, at_least: int) -> None:
        self._counts = counts
        self._at_least = at_least
        self._ends = np.cumsum(counts)
        self._starts = self._ends - counts

        # With the longest lists first, the events that have a k-th object are the first ones.
        small = counts.astype(np.min_scalar_type(counts.max(initial=0)))  # is sorted by radix
        self._order = np.argsort(small, kind="stable")[::-1]
        starts = self._starts[self._order]
        with_kth = len(counts) - np.cumsum(np.bincount(counts))[:-1]
        self._kth_objects = [starts[:events] + k for k, events in enumerate(with_kth)]

    @property
    def too_few(self) -> Mask:
        """The events that cannot fire."""
        return self._counts < self._at_least

    def enough(self, chosen: Mask) -> Mask:
        """The events that have enough of the ``chosen`` objects."""
        before = np.zeros(len(chosen) + 1, np.intp)
        np.cumsum(chosen, out=before[1:])
        return np.asarray(before[self._ends] - before[self._starts] >= self._at_least)

    def chance(self, efficiencies: Array) -> Array:
        """The chance that enough objects of each event fire, if they do so independently.

        With P_j the chance that j or more of the objects so far have fired, and P_0 = 1, one more
        object of efficiency p makes it P_j + p (P_(j-1) - P_j). Unlike one minus the chance of
        failing, this keeps its precision where the chance is small.
        """
        result = np.zeros(len(self._counts))
        if self._at_least > len(self._kth_objects):
            return result
        reached = np.zeros((self._at_least + 1, len(result)))
        reached[0] = 1
        for objects in self._kth_objects:
            so_far = reached[:, : len(objects)]
            so_far[1:] += efficiencies[objects] * (so_far[:-1] - so_far[1:])
        result[self._order] = reached[-1]
        return np.where(self.too_few, 0, result)
