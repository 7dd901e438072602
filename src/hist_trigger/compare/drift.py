"""Whether slices show one and the same turn-on, and if not, where it changes.

The test is made on the events. Each event gets a few *scores*, which say how it stands among the
events of all slices in its offline bin. If nothing drifts, every slice's scores add up to zero
within their noise, whatever its spectrum and size. No model and no systematic error enters.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._typing import Array, Index, Mask
from ..binning import EDGE_TOLERANCE, Counts
from ..curves.rise import highest
from ..estimators.columns import effective_entries
from ..estimators.counting import PassedAndTotal
from ..estimators.online_cut import has_events_below
from ..numerics import CACHED_CELLS, SINGULAR, TINY, bin_widths, centres, group_sums

IN_BIN_ERROR = 0.3  # the relative uncertainty of the correction for the spectrum inside the bins
# Two online axes with fewer edges in common cannot show the band in common bins.
LEAST_COMMON_EDGES = 5
# The least variance of the test statistic over that of a chi-square; less would overstate a drift
# in few events.
LEAST_SPREAD = 0.5
FALSE_CHANGE = 0.005  # the chance, at most, that a steady trend has a change
KEPT_CHANGE = 1e-3  # a change that was found stays if its two sides differ with this p-value
MANY_SLICES = 1000  # more slices than this are summarised, and may be pixels that all differ
# Slices differ one by one if the median chi-square between neighbours is this multiple of the
# expected one.
SCATTER = 1.3


def _eliminated(informations: Array, vectors: Array) -> tuple[Array, Array]:
    """x^T V^-1 x for the vectors x in a last dimension, and the rank of V; over any first ones.

    This is Cholesky's elimination, which passes over a direction without information. For a
    million small matrices it is thirty times as fast as their eigenvalues.
    """
    matrix = np.moveaxis(informations, (-2, -1), (0, 1))
    rest = np.moveaxis(vectors, -1, 0)
    least = SINGULAR * np.abs(np.trace(matrix))
    squares = np.zeros(np.broadcast_shapes(rest.shape[1:], least.shape))
    rank = np.zeros(least.shape)
    while len(rest):
        informative = matrix[0, 0] > least
        pivot = np.where(informative, matrix[0, 0], np.inf)
        squares += rest[0] ** 2 / pivot
        rank += informative
        factors = matrix[1:, 0] / pivot
        rest = rest[1:] - factors * rest[0]
        matrix = matrix[1:, 1:] - factors[:, None] * matrix[0, 1:]
    return squares, rank


def _rank(matrices: Array) -> int:
    _, ranks = _eliminated(matrices, np.zeros(matrices.shape[:-1]))
    return int(ranks.sum())


def _chi2(sums: Array, informations: Array) -> Array:
    """U^T V^-1 U, over any first dimensions."""
    chi2, _ = _eliminated(informations, sums)
    return chi2


class _Sums(NamedTuple):
    """The sums over each of some stretches of slices."""

    scores: Array  # U
    informations: Array  # V
    kurtoses: Array  # each times its slice's squared size

    def at(self, places: Index | int) -> "_Sums":
        return _Sums(*(sums[places] for sums in self))

    def minus(self, other: "_Sums") -> "_Sums":
        return _Sums(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))

    @property
    def chi2(self) -> Array:
        return _chi2(self.scores, self.informations)

    @property
    def size(self) -> Array:
        """The trace of V, which grows as the number of events does."""
        return np.asarray(np.trace(self.informations, axis1=-2, axis2=-1))


@dataclass(frozen=True)
class Scores:
    """How slices differ from their common mean: slice r by V_r^-1 U_r, with covariance V_r^-1."""

    numbers: list[int]  # of the slices, in their order
    sums: Array  # U, by slice and score
    informations: Array  # V, by slice and two scores
    kurtoses: Array  # what rare events add to the variance of each slice's chi-square

    def in_order(self, ranks: Index) -> "Scores":
        """The scores with their slices sorted by ``ranks``, which has an entry for each number."""
        order = np.argsort(ranks[self.numbers])
        numbers = np.array(self.numbers)[order].tolist()
        return Scores(numbers, self.sums[order], self.informations[order], self.kurtoses[order])

    def _explained_by(self, patterns: Array) -> tuple[float, int]:
        """The chi-square and degrees of freedom of differences that follow these patterns."""
        # p and q are patterns, r is a slice, and k and l are scores.
        sums = np.einsum("pr,rk->pk", patterns, self.sums).ravel()
        blocks = np.einsum("pr,qr,rkl->pkql", patterns, patterns, self.informations)
        information = blocks.reshape(len(sums), len(sums))
        return float(_chi2(sums, information)), _rank(information)

    @cached_property
    def chi_square(self) -> tuple[float, int]:
        """The slices' chi-square about their mean, and its degrees of freedom: equation 43."""
        of_mean, mean_rank = self._explained_by(np.ones((1, len(self.numbers))))
        chi2 = float(_chi2(self.sums, self.informations).sum()) - of_mean
        return max(chi2, 0), _rank(self.informations) - mean_rank

    @cached_property
    def p_value(self) -> float:
        """The p-value of no drift. It is NaN for fewer than two slices.

        A slow ramp would be lost among the degrees of freedom of many slices. So its part of the
        chi-square is tested apart from the rest, and the two independent p-values are combined by
        Fisher's method.
        """
        count = len(self.numbers)
        if count < 2:
            return np.nan
        chi2, ndof = self.chi_square
        line = np.array([np.ones(count), np.linspace(-1, 1, count)])
        of_mean, mean_rank = self._explained_by(line[:1])
        of_line, line_rank = self._explained_by(line)
        ramp = max(of_line - of_mean, 0)
        ramp_ndof = line_rank - mean_rank
        p_values = [special.chdtrc(ramp_ndof, ramp)] if ramp_ndof else []
        rest_ndof = ndof - ramp_ndof
        if rest_ndof > 0:
            # The chi-square has this many times the variance of a Gaussian's, 2 ndof.
            spread = max(1 + self.kurtoses.sum() / (2 * ndof), LEAST_SPREAD)
            p_values.append(special.chdtrc(rest_ndof / spread, max(chi2 - ramp, 0) / spread))
        if not p_values:
            return np.nan
        logarithms = np.log(np.maximum(p_values, TINY))
        return float(special.chdtrc(2 * len(p_values), -2 * logarithms.sum()))

    # Where it changes

    @cached_property
    def _running(self) -> _Sums:
        """The sums up to each place."""
        sizes = np.trace(self.informations, axis1=1, axis2=2)
        terms = (self.sums, self.informations, np.maximum(self.kurtoses, 0) * sizes**2)
        return _Sums(*(np.insert(term.cumsum(axis=0), 0, 0, axis=0) for term in terms))

    def _contrasts(self, first: int, last: int, starts: Index, stops: Index) -> Array:
        """The chi-square of each stretch against the others from ``first`` to ``last``.

        A few rare events give longer tails than a Gaussian's. With the contrast's excess kurtosis
        k, Bernstein's inequality leaves it the significance of chi2 / (1 + sqrt(k chi2) / 3).
        """
        inside = self._running.at(stops).minus(self._running.at(starts))
        whole = self._running.at(last).minus(self._running.at(first))
        outside = whole.minus(inside)
        chi2 = np.maximum(inside.chi2 + outside.chi2 - whole.chi2, 0)
        kurtosis = np.zeros(len(starts))
        for side in (inside, outside):
            size = np.maximum(side.size, TINY**0.5)
            kurtosis += np.maximum(side.kurtoses, 0) / size**2 * (1 - size / whole.size) ** 2
        return np.asarray(chi2 / (1 + np.sqrt(kurtosis * chi2) / 3))

    def _split(self, first: int, last: int, needed: float) -> set[int]:
        """The places of changes, from the stretch that stands out most, and then in each part."""
        if last - first < 2:
            return set()
        starts, stops = _stretches(first, last)
        parts = [
            slice(start, start + CACHED_CELLS) for start in range(0, len(starts), CACHED_CELLS)
        ]
        contrasts = np.concatenate(
            [self._contrasts(first, last, starts[part], stops[part]) for part in parts]
        )
        best = contrasts.argmax()
        if contrasts[best] < needed:
            return set()
        bounds = sorted({first, int(starts[best]), int(stops[best]), last})
        places = set(bounds[1:-1])
        for start, stop in itertools.pairwise(bounds):
            places |= self._split(start, stop, needed)
        return places

    def _settled(self, bounds: list[int], needed: float) -> list[int]:
        """Move each change to its best place between its neighbours; drop the weakest in turn."""
        while len(bounds) > 2:
            strengths = []
            for i in range(1, len(bounds) - 1):
                places = np.arange(bounds[i - 1] + 1, bounds[i + 1])
                starts = np.full(len(places), bounds[i - 1])
                contrasts = self._contrasts(bounds[i - 1], bounds[i + 1], starts, places)
                bounds[i] = int(places[contrasts.argmax()])
                strengths.append(contrasts.max())
            weak = np.array(strengths) < needed
            if not weak.any():
                break
            # Of two weak neighbours one may be needed once the other is gone.
            padded = np.pad(strengths, 1, constant_values=np.inf)
            weakest = weak & (strengths <= padded[:-2]) & (strengths < padded[2:])
            bounds = [bounds[0], *np.array(bounds[1:-1])[~weakest].tolist(), bounds[-1]]
        return bounds[1:-1]

    @cached_property
    def _between_neighbours(self) -> tuple[Array, Array]:
        """The chi-square of each slice against the next, and its degrees of freedom."""
        own, own_ranks = _eliminated(self.informations, self.sums)
        informations = self.informations[:-1] + self.informations[1:]
        joint, joint_ranks = _eliminated(informations, self.sums[:-1] + self.sums[1:])
        return own[:-1] + own[1:] - joint, own_ranks[:-1] + own_ranks[1:] - joint_ranks

    @cached_property
    def scatters(self) -> bool:
        """Whether there are many slices that differ one by one, and form no steady stretches."""
        if len(self.numbers) <= MANY_SLICES:
            return False
        chi2, ndof = self._between_neighbours
        typical_ndof = max(float(np.median(ndof)), 1)
        return bool(np.median(chi2) > SCATTER * special.chdtri(typical_ndof, 0.5))

    def changes(self) -> list[int]:
        """The number of each slice that differs from the one before it."""
        count = len(self.numbers)
        ndof = _rank(self.informations.sum(axis=0)) if count > 1 else 0
        if not ndof:
            return []
        if self.scatters:
            chi2, _ = self._between_neighbours
            differs = chi2 > special.chdtri(ndof, FALSE_CHANGE / count)
            return [self.numbers[place + 1] for place in np.flatnonzero(differs).tolist()]
        tries = len(_stretches(0, count)[0])
        to_find = float(special.chdtri(ndof, FALSE_CHANGE / tries))
        to_keep = float(special.chdtri(ndof, KEPT_CHANGE))
        places = self._split(0, count, to_find)
        places_kept = self._settled([0, *sorted(places), count], to_keep)
        return [self.numbers[place] for place in places_kept]


def _stretches(first: int, last: int) -> tuple[Index, Index]:
    """The stretches of slices to test: all from the first slice, and all of 1, 2, 4, ... inside."""
    stops = [np.arange(first + 1, last)]
    starts = [np.full(last - first - 1, first)]
    length = 1
    while length < last - first - 1:
        starts.append(np.arange(first + 1, last - length))
        stops.append(starts[-1] + length)
        length *= 2
    return np.concatenate(starts), np.concatenate(stops)


# From events to scores


class Events(NamedTuple):
    """One slice's sums, by outcome and offline bin. An outcome is an online bin, or to pass."""

    sumw: Array
    sumw2: Array


class _Group(NamedTuple):
    """The ``Events`` of some slices, along a first dimension."""

    sumw: Array
    sumw2: Array

    @property
    def scales(self) -> Array:
        """The factor that takes each slice to its effective number of events."""
        squares = np.maximum(self.sumw2.sum(axis=(1, 2)), TINY)
        return np.asarray(np.abs(self.sumw.sum(axis=(1, 2))) / squares)


class _Pool:
    """The events of all slices, in groups. Each slice is scaled to its effective events."""

    def __init__(self, groups: Sequence[_Group], edges: Array) -> None:
        self.groups = groups
        self.edges = edges
        self.scales = [events.scales for events in groups]
        self.sumw = np.zeros(groups[0].sumw.shape[1:])
        self.sumw2 = np.zeros(self.sumw.shape)
        for events, scales in zip(groups, self.scales, strict=True):
            self.sumw += np.einsum("r,rij->ij", scales, events.sumw)
            self.sumw2 += np.einsum("r,rij->ij", scales**2, events.sumw2)
        self.totals = self.sumw.sum(axis=0)
        self.squares = self.sumw2.sum(axis=0)
        self.entries = effective_entries(self.totals, self.squares)
        self.usable: Mask = self.entries > 1  # one event has nothing to be compared with
        self.shares = self.sumw / np.where(self.usable, self.totals, np.inf)

    def _moments(self, totals: Array) -> Array:
        """How far the events of each inner offline bin lie from its centre, all together.

        A slope of the density moves the events of a bin by width^3 / 12 times that slope in all.
        """
        y = centres(self.edges)
        widths = bin_widths(self.edges)
        densities = totals / widths
        rises = densities[..., 2:] - densities[..., :-2]
        return np.asarray(rises * (widths[1:-1] ** 3 / 12 / (y[2:] - y[:-2])))

    # In the sums below, i is an online bin, j an offline bin, and k and l are scores.

    def _score_slopes(self, scores: Array) -> Array:
        """How the mean scores of each inner bin follow the offline value, from its neighbours."""
        y = centres(self.edges)
        share_slopes = (self.shares[:, 2:] - self.shares[:, :-2]) / (y[2:] - y[:-2])
        share_slopes *= self.usable[2:] & self.usable[:-2]
        return np.asarray(np.einsum("ij,ijk->jk", share_slopes, scores[:, 1:-1]))

    def _weighted_deviations(self, scores: Array) -> Array:
        """The scores less their mean in each offline bin, where larger weights count for less."""
        deviations = scores - np.einsum("ij,ijk->jk", self.shares, scores)
        per_weight = self.usable * self.totals / np.maximum(self.squares, TINY)
        return np.asarray(deviations * per_weight[:, None])

    def _covariances(self, deviations: Array) -> Array:
        """S of each offline bin, with Bessel's correction."""
        sums = np.einsum("ij,ijk,ijl->jkl", self.sumw2, deviations, deviations)
        entries = np.where(self.usable, self.entries, 2)
        factors = entries / (entries - 1) / np.maximum(self.squares, TINY)
        return np.asarray(sums * factors[:, None, None])

    def tally(self, scores: Array) -> tuple[Array, Array]:
        """U and V of equation 42, given the ``scores`` of each outcome in each offline bin.

        Arrays run over slices (r), outcomes (i), offline bins (j) and scores (k, l).
        """
        deviations = self._weighted_deviations(scores)
        covariances = self._covariances(deviations)
        by_cell = deviations.reshape(-1, deviations.shape[-1])
        score_slopes = self._score_slopes(deviations)
        pooled_moments = self._moments(self.totals)
        all_sums = []
        all_informations = []
        for events, scales in zip(self.groups, self.scales, strict=True):
            sums = scales[:, None] * (events.sumw.reshape(len(scales), -1) @ by_cell)
            totals = scales[:, None] * events.sumw.sum(axis=1)
            squares = scales[:, None] ** 2 * events.sumw2.sum(axis=1)
            fractions = totals / np.where(self.usable, self.totals, np.inf)  # f
            # The mean of a bin holds the slice's own noise, and that of the others.
            noise = squares * (1 - fractions) ** 2 + (self.squares - squares) * fractions**2
            informations = np.tensordot(noise, covariances, axes=1)

            # The bias of a slice's scores from its own spectrum inside the offline bins.
            moments = self._moments(totals) - fractions[:, 1:-1] * pooled_moments
            bias = moments @ score_slopes  # B
            informations += IN_BIN_ERROR**2 * bias[:, :, None] * bias[:, None, :]
            # A slice pulls the mean along by its share of all events, which hides that much of it.
            overall = totals.sum(axis=1) / self.totals.sum()  # F
            all_sums.append(sums - bias)
            all_informations.append(informations / np.maximum(1 - overall, SINGULAR)[:, None, None])
        return np.concatenate(all_sums), np.concatenate(all_informations)


def _rank_scores(pool: _Pool) -> Array:
    """The scores for the online value's position, offline tilt and spread: equation 41.

    They come from an event's rank, so they are Gaussian for any band, and no outlier moves them.
    """
    shares = np.maximum(pool.shares, 0)
    shares /= np.maximum(shares.sum(axis=0), TINY)
    least = 0.5 / np.maximum(pool.entries, 2)
    ranks = np.clip(shares.cumsum(axis=0) - shares / 2, least, 1 - least)
    place = special.ndtri(ranks)
    # The middle cell of a bin spans a range of distances from the median. This is its mean.
    distances = np.maximum(np.abs(2 * ranks - 1), np.maximum(shares / 2, least))
    spread = special.ndtri(np.minimum(distances, 1 - least))
    offline_ranks = (pool.entries.cumsum() - pool.entries / 2) / max(pool.entries.sum(), TINY)
    return np.stack([place, place * (2 * offline_ranks - 1), spread], axis=-1)


def triggered_scores(slices: dict[int, Events], edges: Array) -> Scores:
    """Whether the triggered events of the slices, by their numbers, have one p(x | y)."""
    pool = _Pool([_Group(sumw[None], sumw2[None]) for sumw, sumw2 in slices.values()], edges)
    sums, informations = pool.tally(_rank_scores(pool))
    return Scores(list(slices), sums, informations, np.zeros(len(slices)))


def triggered_events(counts: Counts, threshold: float, bins: slice) -> Events:
    """The triggered events in some offline ``bins``, by online bin; none below the threshold."""
    first = counts.row_of(threshold)
    sumw = counts.sumw[:, 1:-1][:, bins]
    sumw2 = counts.sumw2[:, 1:-1][:, bins]
    if not counts.row_sumw2[:first].any():
        return Events(sumw, sumw2)
    fires = (np.arange(len(sumw)) >= first)[:, None]
    return Events(sumw * fires, sumw2 * fires)


def _common_edges(first: Array, second: Array) -> tuple[Index, Index]:
    """The numbers, in each, of the edges that both have."""
    tolerance = EDGE_TOLERANCE * min(bin_widths(first).min(), bin_widths(second).min())
    nearest = np.minimum(second.searchsorted(first - tolerance), len(second) - 1)
    (numbers,) = (np.abs(second[nearest] - first) <= tolerance).nonzero()
    return numbers, nearest[numbers]


def _in_common_bins(counts: Counts, threshold: float, x_bounds: Index, y_bounds: Index) -> Events:
    rows = np.unique([counts.row_of(threshold), *(x_bounds + 1), len(counts.sumw)])
    sumw, sumw2 = (group_sums(sums, y_bounds + 1) for sums in (counts.sumw, counts.sumw2))
    return Events(group_sums(sumw.T, rows).T, group_sums(sumw2.T, rows).T)


def scores_of_pair(
    first: tuple[Counts, float], second: tuple[Counts, float], ends: Array
) -> Scores | None:
    """The scores of two samples of triggered events, between two offline ``ends``.

    Their bins may differ. The result is None unless they share the threshold and enough edges.
    """
    first_counts, threshold = first
    second_counts, other_threshold = second
    first_x, second_x = _common_edges(first_counts.x_edges, second_counts.x_edges)
    first_y, second_y = _common_edges(first_counts.y_edges, second_counts.y_edges)
    starts = [counts.x_edges[counts.row_of(cut) - 1] for counts, cut in (first, second)]
    tolerance = EDGE_TOLERANCE * bin_widths(first_counts.x_edges).min()
    if abs(threshold - other_threshold) > tolerance:
        return None
    if np.ptp(starts) > tolerance and any(has_events_below(*sample) for sample in (first, second)):
        return None  # their first bins hold different events from below the threshold

    above = first_counts.x_edges[first_x] > threshold + tolerance
    y = first_counts.y_edges[first_y]
    slack = EDGE_TOLERANCE * bin_widths(first_counts.y_edges).min()
    shown = (y >= ends[0] - slack) & (y <= ends[1] + slack)
    if above.sum() < LEAST_COMMON_EDGES or shown.sum() < 2:
        return None
    events = {
        0: _in_common_bins(first_counts, threshold, first_x[above], first_y[shown]),
        1: _in_common_bins(second_counts, other_threshold, second_x[above], second_y[shown]),
    }
    return triggered_scores(events, y[shown])


def _passed_and_failed(counts: PassedAndTotal) -> _Group:
    sumw = np.stack([counts.passed, counts.total - counts.passed], axis=1)
    if counts.unweighted:
        return _Group(sumw, sumw)
    return _Group(sumw, np.stack([counts.passed_sumw2, counts.failed_sumw2], axis=1))


def _kurtoses(events: _Group, binomial: Array, scores: Array) -> Array:
    """The excess kurtosis of each counted slice, from p q and the ``scores`` s of a passing event.

    A bin of n trials has the fourth cumulant n p q (1 - 6 p q). It adds that, times the square of
    its leverage s^T V^-1 s, to the variance of the slice's chi-square.
    """
    trials = effective_entries(events.sumw.sum(axis=1), events.sumw2.sum(axis=1))
    products = scores[:, :, None] * scores[:, None, :]
    informations = np.tensordot(trials * binomial, products, axes=1)
    inverses = np.linalg.pinv(informations, rcond=SINGULAR, hermitian=True)
    leverages = np.tensordot(inverses, products, axes=([1, 2], [1, 2]))
    return np.asarray((trials * leverages**2) @ (binomial * (1 - 6 * binomial)))


def counted_scores(counts: PassedAndTotal, edges: Array) -> Scores | None:
    """Whether counted slices, in rows, have one efficiency: at the foot, the rise and the plateau.

    A slice in which nothing passes is dead, and no part of the test.
    """
    alive = np.flatnonzero(counts.passed.sum(axis=1) > 0)
    if not len(alive):
        return None
    size = max(CACHED_CELLS // len(edges), 1)
    groups = [_passed_and_failed(counts[alive[i : i + size]]) for i in range(0, len(alive), size)]
    pool = _Pool(groups, edges)
    efficiencies = np.clip(pool.shares[0], 0, 1)
    top = highest(efficiencies[pool.usable], pool.entries[pool.usable]) if pool.usable.any() else 1
    heights = 2 * np.minimum(efficiencies / top, 1) - 1  # from -1 at the foot to 1 on the plateau
    for_passing = heights[:, None] ** np.arange(3)
    sums, informations = pool.tally(np.array([for_passing, np.zeros(for_passing.shape)]))

    binomial = efficiencies * (1 - efficiencies) * pool.usable
    kurtoses = np.concatenate([_kurtoses(events, binomial, for_passing) for events in groups])
    return Scores(alive.tolist(), sums, informations, kurtoses)
