"""``histogram``: arrays of events to a histogram, on bins that are chosen from the events.

This module turns the user's arrays into flat columns, and fills them. ``axes``, ``further`` and
``counting`` choose the bins, from what ``scales`` and ``quantisation`` measure on single events.
"""

import math
from collections import Counter
from typing import Any

import boost_histogram as bh
import hist
import numpy as np
from numpy.typing import NDArray

from ... import _arguments
from ..._typing import AnyHist, Axis
from ...binning.times import MARK, unix_seconds
from ...evaluate.per_event import comes_from
from ...warnings import _warn
from ..histograms import enter, renamed
from ..reader import MISSING, describe_dropped, without_nan
from .axes import Events, MethodAxes, method_axes
from .further import further_axis

Columns = dict[str, NDArray[Any]]


def histogram(
    online: Any, offline: Any, *, threshold: float, weight: Any = None, **further: Any
) -> AnyHist:
    """Fill events into a histogram whose bins suit ``trigger_efficiency``.

    The online axis has an edge at the threshold. Bins are a fraction of the resolution wide, as
    measured just above the threshold, and the axes reach as far as the events do, up to about a
    hundred resolutions. If the trigger opens gradually, the online axis holds all of that edge, in
    finer bins. All other values are in the flow bins. A number such as -9999 that stands
    for a missing value puts its entry into the online underflow, where the method ignores it.

    Parameters
    ----------
    online, offline
        One value for each event or object, as NumPy, pandas or awkward arrays, or lists. A named
        column gives its axis a label. Events below the threshold may be among them.
    threshold
        The online value from which the trigger fires.
    weight
        The weight of each event.
    **further
        Values for further axes, by name. Text and whole numbers get one bin for each value. Other
        numbers get a few bins with equally many events, and so do whole numbers if there are over
        100 with under 50 events each. Dates, and numbers under a name such as ``time``, get up to
        60 slices that suit ``pool=``; the axis holds dates as Unix seconds. To choose the bins
        yourself, give ``(values, edges)`` or ``(values, axis)``.

    Returns
    -------
    hist.Hist
        A histogram with Weight storage. Its axes are "online", "offline", and the further ones in
        the order in which they were given.

    Raises
    ------
    ValueError, TypeError
        If the arrays do not belong together, too few events are above the threshold, or the
        offline value does not rise with the online value.

    Warns
    -----
    TriggerWarning
        With the number of entries that were dropped for a NaN or a missing value, and of those
        with a sentinel such as -9999.

    Examples
    --------
    >>> import hist_trigger as ht
    >>> x, y = ht.toys.paper("gaussian").events(100_000, seed=1)
    >>> h = ht.histogram(x, y, threshold=100)
    >>> h.axes.name, round(h.trigger_efficiency(100).point(0.5).value)
    (('online', 'offline'), 20)
    """
    threshold = _arguments.number(threshold, "threshold")
    given = {"online": online, "offline": offline}
    given_bins = {}
    labels = {}
    dated = set()
    for name, argument in further.items():
        values, given_bins[name] = _values_and_bins(argument)
        labels[name] = _label_of(values, name)
        seconds = unix_seconds(values)
        given[name] = values if seconds is None else seconds
        if seconds is not None:
            dated.add(name)
    if weight is not None:
        given["weight"] = weight
    columns = _flat_columns(given)
    weights = columns.pop("weight", None)

    triggered = int(np.sum(columns["online"] >= threshold))
    further_axes = []
    for name, bins in given_bins.items():
        if bins is None:
            axis = further_axis(name, labels[name], columns[name], triggered, name in dated)
        else:
            axis = _given_axis(name, labels[name], bins)
        if name in dated:
            setattr(axis, MARK, True)
        further_axes.append(axis)
    chosen = method_axes(
        Events(columns["online"], columns["offline"], weights, len(columns["online"])),
        threshold,
        online_label=_label_of(online, "Online value"),
        offline_label=_label_of(offline, "Offline value"),
        slices=math.prod(axis.size for axis in further_axes),
    )

    columns["online"] = _sentinels_to_underflow(columns, chosen)
    axes = [chosen.online, chosen.offline, *further_axes]
    h: AnyHist = hist.Hist(*axes, storage=hist.storage.Weight())
    enter(h, list(columns.values()), weights)
    return h


def _values_and_bins(argument: Any) -> tuple[Any, Any]:
    """Split the argument for a further axis into its values and its bins, which may be None."""
    if isinstance(argument, tuple) and len(argument) == 2:
        values, bins = argument
        if hasattr(bins, "__len__") and not isinstance(bins, str):
            return values, bins
    return argument, None


def _label_of(values: object, default: str) -> str:
    """The name of a pandas column, to serve as an axis label, or else the ``default``."""
    name = None if comes_from(values, "awkward") else getattr(values, "name", None)
    return name if isinstance(name, str) and name.strip() else default


def _given_axis(name: str, label: str, bins: Any) -> Axis:
    """The further axis for the edges or the axis that the user has given."""
    if isinstance(bins, bh.axis.Axis):
        return renamed(bins, name, vars(bins).get("label") or label)
    seconds = unix_seconds(bins)
    edges = np.asarray(bins if seconds is None else seconds, dtype=float)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise ValueError(f"the edges of {name}, {bins!r}, must be two or more rising numbers")
    return hist.axis.Variable(edges, name=name, label=label)


def _sentinels_to_underflow(columns: Columns, chosen: MethodAxes) -> NDArray[Any]:
    """The online values, with minus infinity for each entry that has a sentinel such as -9999."""
    has_sentinel = np.zeros(len(columns["online"]), bool)
    for role, values in chosen.sentinels.items():
        has_sentinel |= np.isin(columns[role], values)
    if not has_sentinel.any():
        return columns["online"]
    _warn(
        f"{has_sentinel.sum()} entries have {chosen.describe_sentinels()}. They are in the online "
        "underflow; leave them out beforehand if that is expected"
    )
    return np.where(has_sentinel, -np.inf, columns["online"])


# The user's arrays as flat NumPy columns of one length


def _flat_columns(given: dict[str, Any]) -> Columns:
    """Flatten the user's arrays, and drop entries with a NaN or a missing value with a warning."""
    _require_columns_of_same_rows(given)
    dropped: Counter[str] = Counter()
    arrays = {name: _as_array(values) for name, values in given.items()}
    flat = _flatten(arrays, dropped)
    flat = [_checked(name, column) for name, column in zip(given, flat, strict=True)]
    flat = without_nan(flat, "weight" in given, dropped)
    if dropped.total():
        _warn(
            f"{describe_dropped(dropped)} and kept {len(flat[0])}; "
            "leave them out beforehand if that is expected"
        )
    return dict(zip(given, flat, strict=True))


def _require_columns_of_same_rows(given: dict[str, Any]) -> None:
    """Refuse whole tables, and pandas columns whose indices differ."""
    for name, values in given.items():
        if getattr(values, "fields", None) or hasattr(values, "columns"):
            raise TypeError(f"{name} is a whole table; give one column of it, such as events['pt']")
    from_pandas = [name for name, values in given.items() if hasattr(values, "iloc")]
    for name in from_pandas[1:]:
        first = from_pandas[0]
        index = given[name].index
        if len(index) == len(given[first].index) and not index.equals(given[first].index):
            raise ValueError(
                f"{first} and {name} have different pandas indices; take them from the same "
                "rows, or pair them by position with .to_numpy()"
            )


def _as_array(values: Any) -> Any:
    """Convert a user's column to a NumPy array, maybe masked, or to awkward if it holds lists."""
    if comes_from(values, "awkward") or np.ma.isMaskedArray(values):
        return values
    if comes_from(values, "pandas"):
        has_plain_type = isinstance(values.dtype, np.dtype) and values.dtype != object
        if not has_plain_type:
            objects = np.asarray(values.astype(object))
            values = np.where(values.isna(), np.array(None), objects)
    elif comes_from(values, "pyarrow") and hasattr(values.type, "value_type"):
        values = values.to_pylist()
    try:
        array = np.asarray(values)
        if array.dtype.kind != "O" or array.ndim != 1:
            return array
        if not any(isinstance(item, list | tuple | np.ndarray) for item in array):
            return _from_objects(array)
    except ValueError:  # NumPy takes no lists of unequal length
        pass
    import awkward as ak

    return ak.from_iter(values)


def _from_objects(objects: NDArray[Any]) -> Any:
    """Convert an array of Python objects to numbers or text, with None and NaN masked."""
    missing = np.array([item is None or item != item for item in objects], bool)
    present = np.array(objects[~missing].tolist())
    if present.dtype.kind == "O":
        present = present.astype(str)
    values = np.zeros(len(objects), present.dtype)
    values[~missing] = present
    return np.ma.array(values, mask=missing)


def _flatten(arrays: dict[str, Any], dropped: Counter[str]) -> list[Any]:
    """Flatten arrays to one entry for each object, repeating the values of its event."""
    lengths = {name: len(array) for name, array in arrays.items() if array.ndim}
    if len(set(lengths.values())) > 1 or "online" not in lengths or "offline" not in lengths:
        sizes = ", ".join(f"{name} has {lengths.get(name, 1)}" for name in arrays)
        raise ValueError(f"give arrays with one value for each event; {sizes}")
    events = lengths["online"]
    if all(isinstance(array, np.ndarray) and array.ndim < 2 for array in arrays.values()):
        return _without_masked(list(arrays.values()), events, dropped)
    from ..arrays import flat_entries, simplified  # this imports awkward

    values = [simplified(array) if array.ndim else array.item() for array in arrays.values()]
    try:
        return flat_entries(values, True, events, dropped)
    except ValueError as error:
        raise ValueError(
            f"the lists in {', '.join(arrays)} do not line up ({_arguments.reason(error)}); match "
            "each offline object to its online one first"
        ) from error


def _without_masked(arrays: list[Any], events: int, dropped: Counter[str]) -> list[Any]:
    """Drop from flat NumPy arrays the entries that are masked in any, and count them."""
    missing = np.zeros(events, bool)
    for array in arrays:
        missing |= np.ma.getmask(array)
    dropped[MISSING] += int(missing.sum())
    columns = [np.broadcast_to(np.ma.getdata(array), events) for array in arrays]
    if missing.any():
        return [column[~missing] for column in columns]
    return columns


def _checked(name: str, values: Any) -> NDArray[Any]:
    """Refuse a column that holds no numbers. A further axis may also have text."""
    column = np.asarray(values)
    if column.dtype.kind == "O" and all(isinstance(item, str | bytes) for item in column):
        column = np.array(column.tolist())  # long labels of an awkward array are Python objects
    if column.dtype.kind == "S":
        column = np.char.decode(column, errors="replace")
    allowed_kinds = "biuf" if name in ("online", "offline", "weight") else "biufU"
    if column.dtype.kind not in allowed_kinds:
        example = ""
        if column.dtype.kind in "UM" and len(column):  # text or times
            example = f", such as {column[0].item()!r}"
        raise TypeError(
            f"{name} holds values of type {column.dtype}{example}; convert them to numbers"
        )
    return column
