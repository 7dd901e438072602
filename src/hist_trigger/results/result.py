"""What all results answer alike: their picture in Jupyter, their exports, and values for events."""

import base64
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

from .._text import Tabulated
from .._typing import PathLike
from ..curves.lookup import Lookup
from ..messages import Message
from ..storage import exports
from .per_event import as_bin_numbers, per_event

if TYPE_CHECKING:
    from correctionlib.schemav2 import Correction
    from matplotlib.axes import Axes


class Result(Tabulated):
    """A result gives ``_table``, ``_sketch`` and ``_export_rows``, and gets the calls below."""

    def _sketch(self, ax: "Axes") -> None:
        """Draw the small picture."""
        raise NotImplementedError

    def _export_rows(self) -> exports.Rows:
        raise NotImplementedError

    def _correction(self, name: str | None) -> "Correction":
        """What a JSON file holds."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        table = self._table().html()
        try:
            with warnings.catch_warnings(action="ignore"):
                from ..plot import thumbnails

                picture = base64.b64encode(thumbnails.png(self._sketch)).decode()
        except Exception:  # nobody has asked for a plot, so its failure must not hide the numbers
            return table
        return (
            '<div style="display:flex;flex-wrap:wrap;gap:1em;align-items:flex-start">'
            f'<img src="data:image/png;base64,{picture}" width="{thumbnails.WIDTH}" '
            f'alt="A plot of this result"/><div style="flex:1 1 20em">{table}</div></div>'
        )

    def to_pandas(self) -> Any:
        """The result as a table, with statistical and systematic errors apart.

        Returns
        -------
        pandas.DataFrame
            One row for each bin, or for a trend one for each slice.
        """
        return exports.to_pandas(self._export_rows())

    def export(self, path: PathLike, *, name: str | None = None) -> None:
        """Write the result for other programs.

        Parameters
        ----------
        path
            Its suffix names the format: ``.csv``, ``.yaml`` for HEPData, and ``.json`` or
            ``.json.gz`` for correctionlib. A file of another kind that is there already is kept
            under a new name, with a warning.
        name
            The correction's name, or a qualifier of the HEPData table.
        """
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"name must be a text that is not empty, not {name!r}")
        exports.export(path, name, self._export_rows, partial(self._correction, name))


class EventResult(Result):
    """A result that has a value for each event. It also gives ``_lookup``."""

    _quantity = "efficiency"

    def _lookup(self) -> Lookup:
        raise NotImplementedError

    def _named_lookup(self) -> Lookup:
        lookup = self._lookup()
        names = [axis.name for axis in lookup.inputs]
        if len({*names, "variation"}) <= len(names):
            remedy = "give each a name of its own other than 'variation'"
            raise ValueError(Message(f"the axes are called {names}", remedy))
        return lookup

    def evaluate(self, /, *, variation: str = "nominal", **values: Any) -> Any:
        """One value for each event.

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

        Returns
        -------
        float or array
            The efficiencies or scale factors, in the structure of the input.

        Examples
        --------
        >>> import hist_trigger as ht
        >>> eff = ht.toys.paper("gaussian").expected(1_000_000).trigger_efficiency(100)
        >>> eff.fit("erf").evaluate(offline=[17, 20, 23]).round(2)
        array([0.16, 0.5 , 0.84])
        """
        lookup = self._named_lookup()
        names = [axis.name for axis in lookup.inputs]
        if set(values) != set(names):
            raise TypeError(f"evaluate needs a value for each of {names}, and got {list(values)}")
        if variation not in lookup.variations:
            cause = f"there is no variation {variation!r}"
            raise ValueError(Message(cause, f"use one of {lookup.variations}"))
        columns = [as_bin_numbers(axis, values[axis.name]) for axis in lookup.inputs]
        return per_event(partial(lookup, variation), *columns)

    def to_correctionlib(self, name: str) -> "Correction":
        """The values of ``evaluate`` for correctionlib. Fitted curves are tabulated to 1e-4.

        Parameters
        ----------
        name
            The name of the correction.

        Returns
        -------
        correctionlib.schemav2.Correction
            Its inputs are the axes in their order, and then the variation.
        """
        from ..storage.correctionlib import from_lookup

        quantity = self._quantity.replace("_", " ")
        description = f"Trigger {quantity}; up and down are statistical 68% bounds"
        return from_lookup(name, self._named_lookup(), self._quantity, description)

    def _correction(self, name: str | None) -> "Correction":
        return self.to_correctionlib(name or self._quantity)
