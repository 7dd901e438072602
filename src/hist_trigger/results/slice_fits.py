"""The fits of all slices of an efficiency, as arrays. A ``Fit`` is made only when it is asked for.

Counted slices are fitted in batches where the model allows it. Whatever is left goes one by one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .._progress import progress_bar
from .._typing import Array
from .._workers import spread
from ..evaluate.lookup import SmoothValues
from ..fitting.batch.cost import can_fit
from ..fitting.batch.fits import BatchFits, sigmoid_points
from ..fitting.batch.slices import CountedRows, fit_rows
from ..fitting.choice import Advance, FitOptions, p_value_limit
from ..fitting.model import BEST
from ..fitting.verdict import NO_RISE, batch_warnings, from_batch
from ..slices.base import Slices
from ..slices.of_counts import CountedSlices
from .fit import Fit, fit_each, labelled

# The slices times bins in one task, which are enough to hide the cost of a call and of a slow fit.
CELLS_IN_BATCH = 200_000


class SliceFits(Mapping[int, Fit]):
    """The valid fits of one model, by the number of their slice in C order."""

    def __init__(
        self, slices: Slices, options: FitOptions, progress: bool | None, executor: Any = None
    ) -> None:
        self._slices = slices
        self._options = options
        self.count = slices.count
        self.model = options.model  # with the parameters that mean something to a reader
        self.problems: dict[int, str] = {}  # why a slice has no fit, or a doubtful one
        self._least_p_value = p_value_limit(self.count)
        self._batched = BatchFits.empty(self.count, len(options.model.names))
        self._single: dict[int, Fit] = {}
        self._made: dict[int, Fit] = {}  # from the batches

        choosing = options.model.is_named(BEST)
        with progress_bar(self.count, "fits", progress, fractions=choosing) as advance:
            if isinstance(slices, CountedSlices) and can_fit(options.model):
                self._fit_batches(slices, executor, advance)
            self._fit_singly(np.flatnonzero(self._batched.unsettled).tolist(), executor, advance)
        self.problems = dict(sorted(self.problems.items()))
        self.valid = self._batched.valid
        self.valid[list(self._single)] = True

    def _fit_batches(self, slices: CountedSlices, executor: Any, advance: Advance) -> None:
        counts = slices.counts_by_slice
        size = max(CELLS_IN_BATCH // max(counts.total.shape[1], 1), 1)
        blocks = [slice(start, start + size) for start in range(0, self.count, size)]
        discrete = slices.axes[slices.offline].traits.discrete
        tasks = [CountedRows(slices.finite_edges, counts[rows], discrete) for rows in blocks]
        fit = partial(fit_rows, self._options)
        # A slice that is left to a single fit is counted twice, and the bar stops at its total.
        results = spread(fit, tasks, executor, lambda done: advance(done * size))
        fits = self._batched
        for rows, result in zip(blocks, results, strict=True):
            fits.put(rows, result)

        no_rise = labelled(self.model.name, NO_RISE, valid=False)
        self.problems |= dict.fromkeys(np.flatnonzero(fits.flat).tolist(), no_rise)
        for number, warnings in batch_warnings(fits, self._least_p_value).items():
            self.problems[number] = labelled(self.model.name, warnings[0], valid=True)

    def _fit_singly(self, numbers: list[int], executor: Any, advance: Advance) -> None:
        results = fit_each(self._slices, numbers, self._options, executor, advance)
        for number, (fit, problem) in zip(numbers, results, strict=True):
            if problem:
                self.problems[number] = problem
            if fit:  # the model may have been chosen, or made from the data
                self.model = replace(fit._cost.model, limits=dict.fromkeys(fit._shown))
            if fit and fit.valid:
                self._single[number] = fit

    # As a mapping

    def __len__(self) -> int:
        return int(np.count_nonzero(self.valid))

    def __iter__(self) -> Iterator[int]:
        return iter(np.flatnonzero(self.valid).tolist())

    def __contains__(self, number: Any) -> bool:
        return bool(self.valid[number])

    def __getitem__(self, number: int) -> Fit:
        if number not in self:
            raise KeyError(number)
        if number in self._single:
            return self._single[number]
        if number not in self._made:
            curve = self._slices.curve(number)
            assert curve is not None
            cost = self._options.cost(curve)
            fitted = from_batch(cost, self._batched.of_curve(number), self._least_p_value)
            self._made[number] = Fit._of_slice(fitted, self._slices, number)
        return self._made[number]

    # Figures of all slices. Each has a row of values and one of errors, with NaN for no fit.

    @property
    def has_systematics(self) -> bool:
        """Whether any fit has a total error that differs from its statistical one."""
        if self._any_batched:
            return self._slices.has_systematics
        return any(fit._curve.has_systematics for fit in self._single.values())

    @property
    def _any_batched(self) -> bool:
        return bool(self._batched.valid.any())

    def _collect(
        self,
        of_batches: Callable[[Array], tuple[Array, Array]] | None,
        of_one: Callable[[Fit], tuple[float, float]],
    ) -> Array:
        """One figure, as ``BatchFits.estimate`` takes it and as a single fit gives it."""
        figures = np.full((2, self.count), np.nan)
        if of_batches and self._any_batched:
            figures[:] = self._batched.estimate(of_batches)
        for number, fit in (self._single if of_batches else self).items():
            try:
                figures[:, number] = of_one(fit)
            except ValueError:  # the curve never reaches a level
                continue
        return figures

    def parameter(self, name: str) -> Array:
        """One of the model's parameters."""
        index = self.model.names.index(name)
        unit = np.eye(len(self.model.names))[index]

        def of_batches(parameters: Array) -> tuple[Array, Array]:
            return parameters[:, index], np.broadcast_to(unit, parameters.shape)

        return self._collect(of_batches, lambda fit: fit._parameter(name))

    def plateau(self) -> Array:
        """The fitted plateaus; NaN where they were not measured."""
        if "plateau" not in self.model.names:
            return np.full((2, self.count), np.nan)
        figures = self.parameter("plateau")
        return np.where(figures[1] > 0, figures, np.nan)  # a fixed one has no error

    def point(self, level: float, absolute: bool = False, total: bool = False) -> Array:
        """Where each slice's fit reaches a level, with the arguments of ``Fit.point``."""
        of_batches = partial(sigmoid_points, self._options.model, level, absolute)
        needs_curves = total and self.has_systematics
        of_one = partial(Fit._point, level=level, absolute=absolute, total=total)
        return self._collect(None if needs_curves else of_batches, of_one)

    def width(self) -> Array:
        """Half the distance from the 16% to the 84% point of each slice's fit."""

        def of_batches(parameters: Array) -> tuple[Array, Array]:
            model = self._options.model
            low, low_gradient = sigmoid_points(model, special.ndtr(-1), False, parameters)
            high, high_gradient = sigmoid_points(model, special.ndtr(1), False, parameters)
            return (high - low) / 2, (high_gradient - low_gradient) / 2

        return self._collect(of_batches, lambda fit: fit._fitted.width())

    def goodness(self) -> dict[str, Array]:
        """The chi-square, the degrees of freedom and the p-value of each fit."""
        columns = {
            name: getattr(self._batched, name).copy() for name in ("chi2", "ndof", "p_value")
        }
        for number, fit in self._single.items():
            for name, column in columns.items():
                column[number] = getattr(fit, name)
        return columns


class FittedValues(Sequence[SmoothValues | None]):
    """The fitted curve of each slice, or None. Only those that events ask for are made."""

    def __init__(self, fits: SliceFits) -> None:
        self._fits = fits

    def __len__(self) -> int:
        return self._fits.count

    def __getitem__(self, number: Any) -> Any:
        return self._fits[number]._smooth_values() if number in self._fits else None
