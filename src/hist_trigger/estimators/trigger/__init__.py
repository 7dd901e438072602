"""What the online spectrum says of the trigger, before any estimator runs.

``edge`` fits the rise of the spectrum, and ``sharpness`` says what kind of rise it is. With
``online_efficiency="auto"``, ``opening`` then allows for it; otherwise ``threshold`` checks that
there is nothing to allow for. ``steps`` looks for prescales, ``populations`` for second bands, and
``pooled`` for slices that open elsewhere than the others.
"""

from ...binning import Counts
from ...numerics import median
from ...warnings import NotApplicableError
from ..band import bin_width_at, fit_band
from ..columns import normalize_columns, require_events
from ..online_cut import cut_is_offline, plain_cut
from ..options import Options
from .edge import EdgeFit
from .found import Trigger
from .opening import measured_trigger
from .pooled import own_triggers
from .sharpness import FOOT, fit_near, hard_cut, may_be_spectrum
from .threshold import WIDEST_GROUP, check_threshold, checked_trigger, suspect_length

__all__ = ["Trigger", "edge_to_resolve", "find_trigger", "own_triggers", "rough_resolution"]

BINS_IN_RESOLUTION = 3  # the usual number, for a band that cannot be fitted


def rough_resolution(counts: Counts, threshold: float) -> float:
    """In online units, just above the threshold."""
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
            return Trigger(threshold, options, check_threshold(0))
        counts = cut.counts
    suspect = suspect_length(counts, threshold)
    if suspect is not None and not cut_is_offline(counts, threshold):
        resolution = resolution or rough_resolution(counts, threshold)
        if suspect <= WIDEST_GROUP * resolution:
            return checked_trigger(counts, threshold, options, resolution)
    return Trigger(threshold, options, check_threshold(0))


def edge_to_resolve(counts: Counts, guess: float, resolution: float) -> EdgeFit | None:
    """The edge near a threshold, unless the events show none, or only a hard cut right there."""
    has_events_below = counts.row_sumw2[1 : counts.row_of(guess)].any()
    if not has_events_below and suspect_length(counts, guess) is None:
        return None
    fit = fit_near(counts, guess, resolution)
    if fit is None or hard_cut(fit.stretch, fit, guess, resolution) == guess:
        return None
    goes_on = fit.stretch.is_open_below and fit.stretch.foot > FOOT
    return None if goes_on or may_be_spectrum(fit, resolution) else fit
