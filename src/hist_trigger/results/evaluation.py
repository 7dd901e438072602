"""One value for each event, here or through correctionlib."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._text import some
from ..slices.lookup import Input, Lookup
from .per_event import comes_from, per_event

if TYPE_CHECKING:
    from correctionlib.schemav2 import Correction


def _bin_numbers(axis: Input, values: Any) -> Any:
    """Categories as the numbers of their bins, in the same structure. Other values stay."""
    if (labels := axis.labels) is None:
        return values
    jagged = comes_from(values, "awkward")
    if not jagged and not comes_from(values, "pandas"):
        values = np.asarray(values)
    numbers = sum((values == label) * (i + 1) for i, label in enumerate(labels)) - 1
    if jagged:
        import awkward as ak

        unknown = ak.drop_none(ak.ravel(values[numbers < 0]))[:1].to_list()
    else:
        unknown = np.asarray(values)[np.asarray(numbers) < 0][:1].tolist()
    if unknown:
        raise ValueError(
            f"{axis.name} has no category {unknown[0]!r}; select the events that are in "
            f"{some([repr(label) for label in labels])}"
        )
    return numbers


class Evaluable:
    """The methods of a result that has a value for each event."""

    _quantity = "efficiency"

    def _lookup(self) -> Lookup:
        raise NotImplementedError

    def _named_lookup(self) -> Lookup:
        lookup = self._lookup()
        names = [axis.name for axis in lookup.inputs]
        if len({*names, "variation"}) <= len(names):
            raise ValueError(
                f"the axes are called {names}; give each a name of its own other than 'variation'"
            )
        return lookup

    def evaluate(self, /, *, variation: str = "nominal", **values: Any) -> Any:
        """One value for each event, in the structure of the input.

        Beyond an axis the end bin holds, and a bin that is not valid takes the nearest valid one
        along the offline axis; fitted curves go on. A NaN input gives NaN, and so does a slice
        with no result at all. An unknown category is an error.

        Parameters
        ----------
        variation
            "nominal"; "up" or "down" for the statistical 68% bounds; or a source of systematic
            error with "_up" or "_down" appended.
        **values
            Numbers, or NumPy, pandas or awkward arrays, by axis name. An unnamed offline axis is
            "offline", and other unnamed ones are "axis0", "axis1" and so on.
        """
        lookup = self._named_lookup()
        names = [axis.name for axis in lookup.inputs]
        if set(values) != set(names):
            raise TypeError(f"evaluate needs a value for each of {names}, and got {list(values)}")
        if variation not in lookup.variations:
            raise ValueError(f"there is no variation {variation!r}; use one of {lookup.variations}")
        columns = [_bin_numbers(axis, values[axis.name]) for axis in lookup.inputs]
        return per_event(partial(lookup, variation), *columns)

    def to_correctionlib(self, name: str) -> "Correction":
        """A correctionlib schema-v2 ``Correction`` that gives the values of ``evaluate``.

        Its inputs are the axes in their order, and then the variation. Fitted curves are
        tabulated to 1e-4.
        """
        from ..storage.correctionlib import from_lookup

        return from_lookup(name, self._named_lookup(), self._quantity)
