"""Pseudo-experiments from a user's uncut sample, which test the method on that detector."""

import operator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from . import _arguments, binning
from ._progress import progress_bar
from ._text import Table, Tabulated
from ._typing import Array, Axis, HistLike, Mask
from .api import trigger_efficiency
from .estimators.columns import effective_entries
from .estimators.counting import PassedAndTotal
from .estimators.options import read_options
from .estimators.template_fit.from_histogram import HistogramTemplate
from .messages import Message, text_of
from .numerics import centres
from .results.efficiency import Efficiency
from .warnings import _silenced, _warn

if TYPE_CHECKING:
    from .plot.frame import Where
    from .plot.validation import ValidationArtists

RISE_FROM = 0.05  # the rise that is judged starts at this share of the plateau
RISE_TO = 0.995  # the rise that is judged ends at this share of the plateau
LEAST_EVENTS = 50  # a bin of the uncut sample with fewer effective events gives no truth
LEVEL = 0.95  # the confidence level of the intervals whose coverage is measured
LEAST_COVERAGE = 0.8  # the bins are correlated, so a sound method may fall this low by chance


class Validation(Tabulated):
    """How an estimate compares with counting on one detector, from ``validate``.

    It is judged in the offline bins where the counted efficiency is 5% to 99.5% of its plateau.
    """

    max_deviation: float
    """The largest difference from counting in those bins, for the median trial."""
    coverage: float
    """The share of those bins in which the 95% interval holds the counted efficiency. It is the
    total interval if the estimate has one, and includes the error of counting."""
    warned: float
    """The share of the trials that gave a warning or were refused."""

    def __init__(self, truth: PassedAndTotal, rise: Mask, trials: list[Efficiency | str]) -> None:
        self._truth = truth
        self._rise = rise
        self._trials = len(trials)
        measured = [trial for trial in trials if isinstance(trial, Efficiency)]
        refusals = [trial for trial in trials if isinstance(trial, str)]
        if not measured:
            raise ValueError("no trial could be measured: " + refusals[0])
        self._axis: Axis = measured[0].axes[0]
        bins = binning.finite_bins(self._axis)
        self._values = np.array([eff.values()[bins] for eff in measured])
        self._is_total = all(eff._slices.has_systematics for eff in measured)

        bounds = [eff.interval(LEVEL, total=self._is_total)[:, bins] for eff in measured]
        truth_half_width = special.ndtri((1 + LEVEL) / 2) * np.sqrt(truth.nonzero_variances())
        to_bounds = np.swapaxes(bounds, 0, 1) - self._values
        down, up = np.hypot(to_bounds, truth_half_width)[..., rise]
        deviations = (self._values - truth.values)[:, rise]
        self.max_deviation = float(np.median(np.fmax.reduce(np.abs(deviations), axis=1)))
        self.coverage = float(np.mean((-up <= deviations) & (deviations <= down)))

        # For each kind of warning, its message in each trial that gave it.
        self._warnings = {"refused": refusals} if refusals else {}
        diagnostics = [eff.diagnostics for eff in measured]
        for check in (check for checks in diagnostics for check in checks if not check.ok):
            self._warnings.setdefault(check.name, []).append(check.message)
        self.warned = 1 - sum(checks.ok for checks in diagnostics) / len(trials)

    def plot(self, ax: "Where" = None) -> "ValidationArtists":
        """Draw the pseudo-experiments on top of the counted efficiency, over their differences.

        Parameters
        ----------
        ax
            As for ``Fit.plot``.

        Returns
        -------
        tuple
            The artists of the ``counted`` efficiency, the ``trials`` and their ``deviations``.
        """
        from .plot.validation import draw_validation

        title = f"Deviation {self.max_deviation:.3f}, coverage {self.coverage:.0%}"
        return draw_validation(ax, self._axis, self._truth, self._rise, self._values, title)

    def _table(self) -> Table:
        verdict = "the intervals cover"
        if self.coverage < LEAST_COVERAGE:
            verdict = "FAILED, as the intervals miss the counted efficiency"
        kind = "total" if self._is_total else "statistical"
        rows = [
            ("largest deviation on the rise, median", f"{self.max_deviation:.3f}"),
            (f"coverage of the {kind} {LEVEL:.0%} interval", f"{self.coverage:.0%}"),
            ("trials with a warning", f"{self.warned:.0%}"),
        ]
        notes = [
            f"{name}, in {len(messages)} of {self._trials} trials: {messages[0]}"
            for name, messages in self._warnings.items()
        ]
        return Table(f"Validation with {self._trials} trials: {verdict}", (), rows, notes)


def _positive_whole(value: Any, name: str) -> int:
    number = _arguments.number(value, name)
    if number < 1 or number % 1:
        raise ValueError(f"{name} must be a whole number from 1 up, not {value!r}")
    return int(number)


def _require_uncut(counts: binning.Counts, threshold: float) -> None:
    cause = f"the histogram lacks the events below the threshold {threshold:g}, so it is cut itself"
    remedy = "fill it with all events of a simulation or a calibration, whether they fire or not"
    try:
        HistogramTemplate(counts).require_uncut(threshold)
    except ValueError:
        raise ValueError(Message(cause, remedy)) from None
    if not counts.row_sumw2[: counts.row_of(threshold)].any():
        raise ValueError(Message(cause, remedy))
    if threshold not in counts.x_edges:
        cause = f"the threshold {threshold:g} lies inside an online bin, so nothing can be counted"
        raise ValueError(Message(cause, "put an edge at the threshold"))


def _kept_shares(counts: binning.Counts, threshold: float, online_efficiency: Any) -> Array:
    """The share of the events that fires, in each online bin with the flow, as a column."""
    x = np.concatenate([counts.x_edges[:1], centres(counts.x_edges), counts.x_edges[-1:]])
    fires = np.arange(len(x)) >= counts.row_of(threshold)
    kept = np.zeros(len(x))
    if callable(online_efficiency):
        kept[fires] = online_efficiency(x[fires])
    else:
        kept[fires] = 1 if isinstance(online_efficiency, str) else online_efficiency
    return kept[:, None]


def _draw(expected: Array, entries: Array, rng: np.random.Generator) -> Array:
    """Counts with the ``expected`` means, from cells that hold these effective ``entries``.

    A cell gives a random part of its own events, if it has enough. Its own noise and that of the
    draw then add up to Poisson's. A Poisson draw would add to its noise, and so fail the checks.
    """
    held = np.rint(entries).astype(np.int64)
    has_enough = expected < held
    part = rng.binomial(held, np.where(has_enough, expected / np.maximum(held, 1), 0))
    return np.where(has_enough, part, rng.poisson(expected)).astype(float)


def validate(
    uncut: HistLike,
    threshold: float,
    *,
    events: int | None = None,
    trials: int = 20,
    seed: int = 0,
    **options: Any,
) -> Validation:
    """Test the method on your own detector, with a simulation or a calibration sample.

    Each trial takes a random part of the histogram's triggered events, and measures it with
    ``trigger_efficiency``. The truth is the efficiency that is counted in the whole histogram, so
    that should hold at least twice as many triggered events as a trial.

    Parameters
    ----------
    uncut
        A histogram of the online against the offline value of all events, whether they fire or not.
    threshold
        The online value from which the trigger fires. It must be a bin edge.
    events
        The mean number of triggered events in a trial; by default half of the histogram's
        effective number.
    trials
        The number of pseudo-experiments.
    seed
        The same seed gives the same trials.
    **options
        Those of ``trigger_efficiency``, such as ``spectrum="auto"``. The trials are cut sharply,
        unless ``online_efficiency`` is a number or a function, which they then follow.

    Returns
    -------
    Validation
        The deviation from counting, the coverage and the warnings. Print it, or plot it.

    Raises
    ------
    ValueError
        If the histogram has been cut at the threshold, or no trial can be measured.

    Examples
    --------
    >>> import hist, numpy as np, hist_trigger as ht
    >>> rng = np.random.default_rng(1)
    >>> y = 40 + rng.exponential(30, 1_000_000)
    >>> uncut = hist.new.Reg(100, 0, 250).Reg(50, 40, 240).Double().fill(rng.normal(y, 10), y)
    >>> ht.validate(uncut, 100, events=20_000, trials=3).coverage < 0.5  # the spectrum falls
    True
    """
    cells = binning.read(uncut, "uncut")
    if len(cells.axes) != 2:
        cause = f"uncut has {len(cells.axes)} axes"
        raise ValueError(Message(cause, "project it onto the online and the offline value"))
    roles = binning.choose_axes(
        cells.axes, options.pop("online", None), options.pop("offline", None)
    )
    axes = [cells.axes[position] for position in roles]
    cut = binning.place_threshold(_arguments.number(threshold, "threshold"), *axes)
    (counts,) = binning.split(cells, *roles)
    _require_uncut(counts, cut)

    online_efficiency = options.get("online_efficiency", 1)
    read_options(None, None, False, online_efficiency)  # refuses a wrong one
    kept = _kept_shares(counts, cut, online_efficiency)
    sums = (kept * counts.sumw, kept * counts.sumw2, counts.sumw, counts.sumw2)
    truth = PassedAndTotal(*(cell_sums[:, 1:-1].sum(axis=0) for cell_sums in sums))
    shares = truth.values / kept.max()
    rise = (shares > RISE_FROM) & (shares < RISE_TO) & (truth.effective_events >= LEAST_EVENTS)
    if not rise.any():
        cause = f"no offline bin on the rise has {LEAST_EVENTS} events to count"
        raise ValueError(Message(cause, "use more events, or offline bins that suit the turn-on"))

    passed, passed_sumw2 = sums[:2]
    rates = np.maximum(passed, 0)
    entries = effective_entries(passed, passed_sumw2)
    available = round(rates.sum() ** 2 / passed_sumw2.sum())
    size = _positive_whole(available // 2 if events is None else events, "events")
    if size >= available:
        cause = (
            f"events={size} needs more than the histogram's {available} triggered events, so the "
            "trials take its noise for the detector's, and miss and warn more than real data do"
        )
        _warn(Message(cause, "ask for half as many as it has, or fill it with more"))
    expected = size * rates / rates.sum()
    rng = np.random.default_rng(operator.index(seed))
    results: list[Efficiency | str] = []
    with progress_bar(_positive_whole(trials, "trials"), "trials", None) as advance, _silenced():
        for _ in range(int(trials)):
            drawn = _draw(expected, entries, rng)
            drawn = binning.onto(binning.onto(drawn, axes[0], 0), axes[1], 1)
            try:
                h = binning.build(axes, drawn, drawn)
                results.append(trigger_efficiency(h, cut, online=0, offline=1, **options))
            except ValueError as error:
                results.append(text_of(error))
            advance(1)
    return Validation(truth, rise, results)
