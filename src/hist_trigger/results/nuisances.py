"""A fitted curve as a function of a few nuisance parameters, for a likelihood of the user's."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .. import binning
from .._text import Table, Tabulated
from .._typing import Array, HistLike
from ..curves.bin_spectrum import log_spectrum
from ..evaluate.per_event import per_value, plain_numbers
from ..fitting.fitted_curve import FittedCurve
from ..fitting.sources import FitSources
from ..messages import Message
from ..numerics import TINY, midpoints
from ..slices.base import closed_edges
from ..warnings import _warn

if TYPE_CHECKING:
    from iminuit.cost import NormalConstraint

MOST_PARAMETERS = 8  # more would slow the user's fit, and hardly change the correlations
LEAST_MODE = 0.2  # a mode that stays below this share of the error adds under 4% of the variance
# Where the modes are tabulated, in widths of the rise: 30 in a width there, and out to 550 widths.
NODES = np.sinh(np.linspace(-7, 7, 421))
SMALL_ERROR = 0.01  # errors below this share of the largest hardly count in the choice of modes
POINTS_IN_BIN = 64  # enough to average the curve over a bin that holds the whole rise
# In widths of the rise: in a wider bin, the neighbouring yields do not show where the events lie.
WIDE_BIN = 5
ON_RISE = 0.05  # across a bin, a smaller change of the curve over its plateau hardly biases a yield


def _modes(changes: Array) -> Array:
    """A few independent changes, in rows, with the same variances and nearly the correlations.

    They are the principal components of the correlation matrix, scaled up to the whole variance.
    """
    errors = np.linalg.norm(changes, axis=0)
    units = errors + SMALL_ERROR * errors.max() + TINY
    _, sizes, directions = np.linalg.svd(changes / units, full_matrices=False)
    modes = (sizes[:, None] * directions)[:MOST_PARAMETERS]
    matters = np.abs(modes).max(axis=1) > LEAST_MODE
    modes = modes[: max(np.count_nonzero(matters), 1)] * units
    # The sign is such that a positive pull raises the curve on average.
    modes *= np.where(modes.sum(axis=1, keepdims=True) < 0, -1, 1)
    return np.asarray(modes * errors / (np.linalg.norm(modes, axis=0) + TINY))


class Nuisances(Tabulated):
    """A turn-on with unit-Gaussian nuisance parameters, from ``Fit.nuisances``.

    Call it with offline values and one pull for each of ``names``. The parameters are the principal
    components of the fit's total covariance, so each mixes statistical and systematic sources.
    """

    names: tuple[str, ...]
    """The names of the parameters, of which there are at most eight."""

    def __init__(self, fitted: FittedCurve, sources: FitSources, name: str) -> None:
        from scipy.interpolate import PchipInterpolator

        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be a text that is not empty, not {name!r}")
        rise = fitted.cost.rise
        nodes = np.unique(rise.middle + rise.width * NODES)
        nodes = nodes[np.isfinite(fitted(nodes))]
        changes = [*fitted.changes(nodes), *sources.at(nodes).values()]
        modes = _modes(np.nan_to_num(changes))
        self._fitted = fitted
        self._modes = PchipInterpolator(nodes, modes.T)
        self._largest = np.abs(modes).max(axis=1)
        self._has_systematics = sources.curve.has_systematics
        self.names = tuple(f"{name}_{number}" for number in range(len(modes)))

    def __call__(self, y: ArrayLike, *pulls: float) -> Any:
        """The efficiency after each parameter has moved by its pull.

        Parameters
        ----------
        y
            Offline values: a number, or a NumPy, pandas or awkward array.
        *pulls
            One for each of ``names``, in standard deviations. Without any, all are zero.

        Returns
        -------
        float or array
            The efficiency at each ``y``. It is linear in the pulls, but levels off towards 0 and 1.
        """
        if pulls and len(pulls) != len(self.names):
            cause = f"there are {len(pulls)} pulls for the parameters {self.names}"
            raise TypeError(Message(cause, "give one for each, as in nuisances(y, *pulls)"))
        numbers = np.array(pulls or [0] * len(self.names), float)
        return per_value(lambda values: self._at(values, numbers), plain_numbers("y", y))

    def _at(self, y: Array, pulls: Array) -> Array:
        nominal = np.clip(self._fitted(y), 0, 1)
        change = self._modes(y.clip(*self._modes.x[[0, -1]])) @ pulls
        room = np.where(change > 0, 1 - nominal, nominal)
        return np.asarray(nominal + room * np.tanh(change / (room + TINY)))

    @property
    def constraint(self) -> "NormalConstraint":
        """The parameters' unit Gaussians, to be added to a cost function of iminuit."""
        from iminuit.cost import NormalConstraint

        return NormalConstraint(self.names, np.zeros(len(self.names)), np.ones(len(self.names)))

    def to_pyhf(self, expected: HistLike, *, name: str) -> dict[str, Any]:
        """A sample for a pyhf model, with one ``histosys`` modifier for each parameter.

        Parameters
        ----------
        expected
            A one-dimensional histogram of the yields before the trigger, along the offline value.
        name
            The name of the sample.

        Returns
        -------
        dict
            Its ``data`` are the yields after the trigger. Add your own modifiers to its list.
        """
        axis, yields, _ = binning.read_yields(expected, "expected")
        order = np.argsort(axis.edges[:-1])
        self._warn_of_wide_bins(np.sort(axis.edges), yields[order])
        edges = closed_edges(axis)
        y = edges[:-1, None] if axis.traits.discrete else midpoints(edges, POINTS_IN_BIN)
        weights = np.ones(y.shape)
        if np.count_nonzero(yields > 0) > 1:  # the yields' slope tells where each bin's events lie
            weights = special.softmax(log_spectrum(edges, yields[order], yields[order] > 0)(y), 1)

        def after_trigger(pulls: Array) -> list[float]:
            efficiencies = np.average(self._at(y, pulls), axis=1, weights=weights)
            return list((yields * efficiencies[np.argsort(order)]).tolist())

        modifiers = [
            {
                "name": parameter,
                "type": "histosys",
                "data": {"hi_data": after_trigger(pulls), "lo_data": after_trigger(-pulls)},
            }
            for parameter, pulls in zip(self.names, np.eye(len(self.names)), strict=True)
        ]
        nominal = after_trigger(np.zeros(len(self.names)))
        return {"name": name, "data": nominal, "modifiers": modifiers}

    def _warn_of_wide_bins(self, edges: Array, yields: Array) -> None:
        """Warn of a filled bin that holds a part of the rise, and is far wider than that."""
        rise = self._fitted.cost.rise
        at_edges = np.nan_to_num(self._fitted(edges.clip(*self._modes.x[[0, -1]])))
        is_unknown = (np.diff(edges) > WIDE_BIN * rise.width) & (yields > 0)
        is_unknown &= np.diff(at_edges) > ON_RISE * rise.top
        if is_unknown.any():
            first = is_unknown.argmax()
            cause = (
                f"the bin from {edges[first]:g} to {edges[first + 1]:g} is far wider than the "
                "turn-on, which rises inside it. Where its events lie is only a guess, so its "
                "yield may be off by far more than its errors"
            )
            _warn(Message(cause, "use finer bins up to the plateau"))

    def _table(self) -> Table:
        errors = "total" if self._has_systematics else "statistical"
        rows = [(name, f"{size:.2g}") for name, size in zip(self.names, self._largest, strict=True)]
        title = (
            f"Nuisance parameters of the {self._fitted.cost.model.name} fit, with {errors} errors"
        )
        return Table(title, ("parameter", "largest change of the efficiency"), rows)
