"""What the online spectrum says of the trigger, before any estimator runs.

``window`` picks the bins around the rise of the spectrum, ``edge`` fits them, and ``onset`` decides
between a hard cut and a soft edge. With ``online_efficiency="auto"``, ``opening`` then allows for
the edge; otherwise ``threshold`` checks that there is none. ``steps`` looks for prescales,
``populations`` for second bands, and ``pooled`` for slices that open elsewhere than the others.
"""

from ...binning import Counts
from ...numerics import median
from ...significance import EVIDENCE
from ...warnings import NotApplicableError
from ..band import bin_width_at, fit_band
from ..columns import normalize_columns, require_events
from ..online_cut import cut_is_offline, plain_cut
from ..options import Options
from .edge import EdgeFit
from .found import Trigger
from .onset import FOOT_IN_VIEW, find_onset
from .opening import measured_trigger
from .pooled import own_triggers
from .threshold import PASSED, WIDEST_GROUP, checked_trigger, suspect_length

__all__ = ["Trigger", "edge_to_resolve", "find_trigger", "own_triggers", "rough_resolution"]

BINS_IN_RESOLUTION = 3  # online bins: the resolution that is assumed if no band can be fitted


def rough_resolution(counts: Counts, threshold: float) -> float:
    """The resolution just above the threshold, in online units."""
    try:
        band = fit_band(normalize_columns(counts, threshold))
    except NotApplicableError:
        return BINS_IN_RESOLUTION * float(bin_width_at(counts.x_edges, threshold))
    # A line near the threshold flattens the band there, which then seems wider than it is.
    return min(band.first_online_resolution, median(band.online_resolution(band.columns.centres)))


def find_trigger(
    counts: Counts, threshold: float, options: Options, resolution: float | None = None
) -> Trigger:
    """Measure the edge, or check the threshold. The online ``resolution`` is found if not given."""
    require_events(counts, threshold)
    if options.measures_edge:
        resolution = resolution or rough_resolution(counts, threshold)
        return measured_trigger(counts, threshold, options, resolution)
    if callable(options.online_efficiency):
        cut = plain_cut(counts, threshold, options)
        if cut.start > threshold:  # the user has said how the trigger opens
            return Trigger(threshold, options, PASSED)
        counts = cut.counts
    suspect = suspect_length(counts, threshold)
    if suspect is not None and not cut_is_offline(counts, threshold):
        resolution = resolution or rough_resolution(counts, threshold)
        starts_earlier = counts.row_sumw2[: counts.row_of(threshold)].any()
        if suspect <= WIDEST_GROUP * resolution or starts_earlier:
            return checked_trigger(counts, threshold, options, resolution)
    return Trigger(threshold, options, PASSED)


def edge_to_resolve(counts: Counts, guess: float, resolution: float) -> EdgeFit | None:
    """The trigger's edge for ``ht.histogram`` to resolve with finer bins.

    It is None if the events show no edge, or only a hard cut at the ``guess`` of the threshold.
    """
    starts_earlier = counts.row_sumw2[1 : counts.row_of(guess)].any()
    if not starts_earlier and suspect_length(counts, guess) is None:
        return None
    onset = find_onset(counts, guess, resolution, EVIDENCE)
    if onset is None or onset.cut == guess:
        return None
    window = onset.fit.window
    return None if window.is_open_below and window.foot > FOOT_IN_VIEW else onset.fit
