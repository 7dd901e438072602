"""The saved efficiency of --reference, and the comparison with it."""

from dataclasses import dataclass

import numpy as np

from .. import binning
from .._text import Table
from .._typing import Axis
from ..api import load
from ..curves.curve import Curve
from ..results.comparison import Comparison
from ..results.efficiency import Efficiency


@dataclass(frozen=True)
class Agreement:
    """One comparison of the whole efficiency, or one for each slice by its name."""

    path: str
    comparisons: dict[str, Comparison]

    @property
    def worst(self) -> str:
        """The name of the comparison with the least p-value."""
        p_values = {name: np.nan_to_num(c.p_value, nan=1) for name, c in self.comparisons.items()}
        return min(p_values, key=p_values.__getitem__)

    @property
    def p_value(self) -> float:
        """The least p-value times the number of tries, which holds though they share a sample."""
        return float(np.minimum(self.comparisons[self.worst].p_value * len(self.comparisons), 1))

    def table(self) -> Table:
        rows = [
            (name or "all bins", f"{c.chi2:.1f} / {c.ndof}", f"{c.p_value:.2g}")
            for name, c in self.comparisons.items()
        ]
        title = f"Against the reference {self.path}: p = {self.p_value:.2g}"
        return Table(title, ("", "chi2 / ndof", "p"), rows)


@dataclass(frozen=True)
class Reference:
    """The efficiency to compare with, if any. Events are filled on its bins."""

    path: str = ""
    eff: Efficiency | None = None

    @classmethod
    def read(cls, path: str | None) -> "Reference":
        return cls() if path is None else cls(path, load(path))

    @property
    def offline(self) -> Axis | None:
        return None if self.eff is None else self.eff.axes[self.eff._slices.offline]

    @property
    def by(self) -> Axis | None:
        """Its one further axis, unless that has labels, which the events bring themselves."""
        further = [] if self.eff is None else [self.eff.axes[i] for i in self.eff._slices.further]
        return further[0] if len(further) == 1 and not binning.is_category(further[0]) else None

    def compare(self, eff: Efficiency) -> Agreement | None:
        """Compare bin by bin. A reference with one axis is compared with each slice."""
        if self.eff is None:
            return None
        slices, parts = eff._slices, {"": eff}
        if self.eff.ndim == 1 < eff.ndim:
            places = zip(slices.slice_names(), np.ndindex(slices.further_shape), strict=True)
            parts = {
                name: eff[dict(zip(slices.further, place, strict=True))]
                for (name, place), curve in zip(places, slices.curves(), strict=True)
                if isinstance(curve, Curve) and curve.valid.any()
            }
        try:
            names = "This sample", "Reference"
            found = {k: Comparison(v._slices, self.eff._slices, names) for k, v in parts.items()}
        except ValueError as error:
            raise ValueError(f"cannot compare with --reference {self.path}: {error}") from error
        return Agreement(self.path, found)
