"""What every calibration-free measurement of one slice holds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._typing import Array, Index, Mask
from .checks import Check
from .columns import Columns
from .covariance import Covariance
from .observations import Gaussian
from .plateau import Plateau


@dataclass(frozen=True)
class Measurement(ABC):
    """An efficiency on the input's offline bins.

    It is kept as ``contents``, the efficiency times the bin width, which a rebin simply adds.
    """

    scaled: ClassVar[bool] = True
    """Whether the curve is the projection divided by the plateau's height."""

    columns: Columns
    weights: Array
    """The weight of each column in the projection I_x(y)."""
    contents: Array
    valid: Mask
    plateau: Plateau
    level: float
    """The efficiency on the plateau."""
    checks: tuple[Check, ...]

    @property
    def edges(self) -> Array:
        return self.columns.y_edges

    @property
    def even_contents(self) -> Array:
        """``contents`` if the events were spread evenly inside each bin, as a model's mean is."""
        return self.contents

    @property
    @abstractmethod
    def covariance(self) -> Covariance:
        """The covariance of ``contents``, from the observed events."""

    @abstractmethod
    def expected_covariance(self, bounds: Index) -> Array:
        """The covariance of the sums between ``bounds``, from smooth expected counts."""

    @abstractmethod
    def unit(self, bounds: Index) -> Array:
        """What one event adds to the sums between ``bounds``."""

    @abstractmethod
    def observations(self, bounds: Index, whole: bool) -> Gaussian:
        """The data for a fit to the bins between ``bounds``; all of them if ``whole``."""

    def widths(self, bounds: Index) -> Array:
        """The widths of the bins between ``bounds``."""
        return np.diff(self.edges[bounds])
