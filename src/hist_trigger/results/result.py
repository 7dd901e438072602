"""What all results answer alike: their picture in Jupyter, their exports, and values for events."""

import base64
import operator
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _arguments
from .._text import Tabulated
from .._typing import PathLike
from ..curves.curve import NO_TOTAL_ERROR
from ..evaluate.inputs import Input, read_outside
from ..evaluate.lookup import TOTALS, Lookup
from ..evaluate.per_event import as_numbers, flat, per_list, per_value
from ..evaluate.rows import Rows
from ..messages import Message
from ..warnings import _silenced, _warn

if TYPE_CHECKING:
    from correctionlib.schemav2 import Correction
    from matplotlib.axes import Axes

# No axis may be named like these arguments of evaluate.
OPTIONS = ("variation", "at_least", "outside")


class Result(Tabulated):
    """A result gives ``_table``, ``_sketch`` and ``_export_rows``, and gets the calls below."""

    def _sketch(self, ax: "Axes") -> None:
        """Draw the small picture."""
        raise NotImplementedError

    def _export_rows(self) -> Rows:
        raise NotImplementedError

    def _correction(self, name: str | None) -> "Correction":
        """What a JSON file holds."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        table = self._table().html()
        try:
            with _silenced(), np.errstate(all="ignore"):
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
        pandas = _arguments.import_extra("pandas", "pandas", "to_pandas")
        return pandas.DataFrame(self._export_rows().columns())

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
        from ..storage import exports

        exports.export(path, name, self._export_rows, partial(self._correction, name))


def _read_at_least(at_least: Any) -> int:
    if isinstance(at_least, bool) or not hasattr(at_least, "__index__"):
        raise TypeError(f"at_least must be a whole number of objects, such as 1, not {at_least!r}")
    if at_least < 1:
        raise ValueError(f"at_least must be 1 or more, not {at_least!r}")
    return operator.index(at_least)


def _judge_input(lookup: Lookup, columns: Sequence[Any], outside: str | None) -> None:
    """Refuse values beyond the axes if the user asks for that, or warn once of wrong ones."""
    reasons = []
    for position, (named, column) in enumerate(zip(lookup.inputs, columns, strict=True)):
        if outside == "error":
            named.require_inside(flat(column))
        elif outside is None:
            reasons.append(named.why_suspect(flat(column), is_offline=position == lookup.offline))
    if any(reasons):
        cause = (
            ", and ".join(reason for reason in reasons if reason) + ", so the nearest end is taken"
        )
        _warn(Message(cause, 'check the input, or choose outside="nearest", "nan" or "error"'))


class EventResult(Result):
    """A result that has a value for each event. It also gives ``_lookup``."""

    _quantity = "efficiency"

    def _lookup(self) -> Lookup:
        raise NotImplementedError

    @property
    def _has_total(self) -> bool:
        """Whether the systematic uncertainty is known."""
        raise NotImplementedError

    @property
    def _ends_early(self) -> bool:
        """Whether the last bin does not stand for the events above the offline axis."""
        return False

    def _variations(self, lookup: Lookup) -> list[str]:
        return list(dict.fromkeys([*lookup.variations, *(TOTALS if self._has_total else ())]))

    def _warn_if_ends_early(self, named: Input) -> None:
        if self._ends_early:
            cause = (
                f"events above the axis of {named.name}, which ends at {named.span[1]:g}, get the "
                "value of its last bin, but the efficiency differs in the overflow or still rises"
            )
            remedy = 'add a bin that reaches infinity, use a fit, or choose outside="nearest"'
            _warn(Message(cause, remedy))

    def _named_lookup(self) -> Lookup:
        lookup = self._lookup()
        names = [axis.name for axis in lookup.inputs]
        if len(set(names) - set(OPTIONS)) < len(names):
            remedy = f"give each a name of its own, and none of {OPTIONS}"
            raise ValueError(Message(f"the axes are called {names}", remedy))
        return lookup

    def evaluate(
        self,
        /,
        *,
        variation: str = "nominal",
        at_least: int | None = None,
        outside: str | None = None,
        **values: Any,
    ) -> Any:
        """One value for each event, or for each of its objects.

        A value lies in the bin that hist fills it into. A bin that is not valid takes the nearest
        valid one along the offline axis. Between two thresholds of a scan the turn-on is
        interpolated. A missing input gives NaN, and so do a slice with no result at all and a
        scale factor that is unknown. An efficiency holds for events with the spectrum on which it
        was measured; see ``Efficiency.for_spectrum``.

        Parameters
        ----------
        variation
            "nominal"; "up" or "down" for the statistical 68% bounds; a source of systematic error
            with "_up" or "_down" appended; or "total_up" or "total_down" for all in quadrature.
        at_least
            With a list of objects for each event: the chance that this many or more fire, each
            independently. A scale factor is then the ratio of two such chances. An event with too
            few objects has the efficiency 0 and the factor 1. A None is no object.
        outside
            What a value beyond an axis or a scan gets. "nearest" takes the end bin, and lets a
            fitted curve go on; "nan" gives NaN; "error" refuses it. None is "nearest" with a
            warning where the input looks wrong. An unknown category is refused, except by "nan".
        **values
            Numbers, or NumPy, pandas or awkward arrays, by axis name. An unnamed offline axis is
            "offline", and other unnamed ones are "axis0", "axis1" and so on. One value for each
            event goes with all objects in that event's row.

        Returns
        -------
        float or array
            The efficiencies or scale factors, in the structure of the input; with ``at_least``,
            one for each list.

        Warns
        -----
        TriggerWarning
            If the input seems to have other units or signs than its axis, or lies beyond a scan,
            or above an axis whose last bin does not hold for it.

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
        if variation in TOTALS and not self._has_total:
            raise ValueError(NO_TOTAL_ERROR)
        if variation not in (*lookup.variations, *TOTALS):
            cause = f"there is no variation {variation!r}"
            raise ValueError(Message(cause, f"use one of {self._variations(lookup)}"))
        read_outside(outside)
        columns = [as_numbers(axis, values[axis.name], outside) for axis in lookup.inputs]
        _judge_input(lookup, columns, outside)
        offline = lookup.inputs[lookup.offline]
        if outside is None and np.any(flat(columns[lookup.offline]) >= offline.span[1]):
            self._warn_if_ends_early(offline)
        if at_least is None:
            return per_value(partial(lookup.of_values, variation), *columns)
        of_events = partial(lookup.of_events, variation, _read_at_least(at_least))
        return per_list(of_events, columns, [values[name] for name in names])

    def to_correctionlib(
        self, name: str, *, outside: str | None = None, fill: float | None = None
    ) -> "Correction":
        """The values of ``evaluate`` for correctionlib. Fitted curves are tabulated to 1e-4.

        The correction of a scan refuses a threshold between the scanned ones.

        Parameters
        ----------
        name
            The name of the correction.
        outside
            As for ``evaluate``. A file cannot warn, so None is "nearest", but refuses a threshold
            beyond a scan. "error" refuses NaN too.
        fill
            The value of every variation where the result is NaN. Without it, that gives a warning.

        Returns
        -------
        correctionlib.schemav2.Correction
            Its inputs are the axes in their order, and then the variation.
        """
        from ..storage.correctionlib import from_lookup

        quantity = self._quantity.replace("_", " ")
        description = f"Trigger {quantity}; up and down are statistical 68% bounds"
        lookup = self._named_lookup()
        if outside is None:
            self._warn_if_ends_early(lookup.inputs[lookup.offline])
        variations = self._variations(lookup)
        return from_lookup(name, lookup, variations, self._quantity, description, outside, fill)

    def export(
        self,
        path: PathLike,
        *,
        name: str | None = None,
        outside: str | None = None,
        fill: float | None = None,
    ) -> None:
        """Write the result for other programs.

        Parameters
        ----------
        path
            Its suffix names the format: ``.csv``, ``.yaml`` for HEPData, and ``.json`` or
            ``.json.gz`` for correctionlib. A file of another kind that is there already is kept
            under a new name, with a warning.
        name
            The correction's name, or a qualifier of the HEPData table.
        outside
            As for ``to_correctionlib``. Tables hold only the bins, and do not use it.
        fill
            The value that stands in for NaN. Without it, a table leaves such a bin blank, and a
            correction gives a warning.
        """
        from ..storage import exports

        read_outside(outside)
        fill = None if fill is None else _arguments.number(fill, "fill")
        exports.check(path, can_be_saved=hasattr(self, "save"))
        options: dict[str, Any] = {"outside": outside, "fill": fill}
        correction = partial(self.to_correctionlib, name or self._quantity, **options)
        exports.export(path, name, self._export_rows, correction, fill)
