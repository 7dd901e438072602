"""Arrays of events to a histogram, on bins that are chosen from the events themselves."""

from typing import Any

import hist
import numpy as np

from ... import _arguments
from ..._typing import AnyHist
from ...warnings import _warn
from ..entering import enter
from .axes import Events, method_axes
from .columns import flat_columns, label_of
from .further import further_axis, split_bins
from .stand_ins import describe


def histogram(
    online: Any, offline: Any, *, threshold: float, weight: Any = None, **further: Any
) -> AnyHist:
    """Fill events into a histogram whose bins suit ``trigger_efficiency``.

    The online axis has an edge at the threshold. Bins are a fraction of the resolution wide, as
    measured just above the threshold, and the axes reach as far as the events do, up to about a
    hundred resolutions. All other values are in the flow bins. A number such as -9999 that stands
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
    further
        Values for further axes, by name. Text and whole numbers get one bin for each value. Other
        numbers get a few bins with equally many events, and so do whole numbers if there are over
        100 with under 50 events each. To choose the bins yourself, give ``(values, edges)``.

    Warns
    -----
    TriggerWarning
        With the number of entries that were dropped for a NaN or a missing value, and of those
        with a stand-in.

    Examples
    --------
    >>> import hist_trigger as ht
    >>> x, y = ht.toys.paper("gaussian").events(100_000, seed=1)
    >>> h = ht.histogram(x, y, threshold=100)
    >>> h.axes.name, round(h.trigger_efficiency(100).point(0.5).value)
    (('online', 'offline'), 20)
    """
    threshold = _arguments.number(threshold, "threshold")
    split = {name: split_bins(value) for name, value in further.items()}
    given = {"online": online, "offline": offline} | {name: v for name, (v, _) in split.items()}
    columns = flat_columns(given | ({} if weight is None else {"weight": weight}))
    weights = columns.pop("weight", None)
    fired = columns["online"] >= threshold
    others = [
        further_axis(name, label_of(given[name], name), columns[name], int(fired.sum()), bins)
        for name, (_, bins) in split.items()
    ]
    labels = label_of(online, "Online value"), label_of(offline, "Offline value")
    events = Events(columns["online"], columns["offline"], weights, len(fired))
    choice = method_axes(events, threshold, labels, int(np.prod([axis.size for axis in others])))
    h: AnyHist = hist.Hist(*choice.axes, *others, storage=hist.storage.Weight())
    void = np.any([np.isin(columns[role], found) for role, found in choice.stand_ins.items()], 0)
    if void.any():
        _warn(
            f"{void.sum()} entries have {describe(choice.stand_ins)}, which seems to stand for a "
            "missing one. They are in the online underflow; leave them out beforehand if that is "
            "expected"
        )
        columns["online"] = np.where(void, -np.inf, columns["online"])
    enter(h, list(columns.values()), weights)
    return h
