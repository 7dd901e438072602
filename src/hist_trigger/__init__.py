"""Trigger turn-on curves from the triggered events alone.

Importing this package adds ``trigger_efficiency`` to every hist histogram.
"""

import hist

from . import models, toys
from ._text import Estimate
from .api import count_efficiency, load, scan, trigger_efficiency
from .curves.curve import Plateau
from .estimators.outcome import Check
from .events.automatic import histogram
from .events.filling import fill
from .results.combining import average, combine
from .results.comparison import Comparison
from .results.corrected import Corrected
from .results.diagnostics import Diagnostics
from .results.efficiency import Efficiency
from .results.fit import Fit
from .results.trend import Trend
from .warnings import FitWarning, PlateauWarning, SpectrumWarning, TriggerWarning

__version__ = "0.3.0"

__all__ = [
    "Check",
    "Comparison",
    "Corrected",
    "Diagnostics",
    "Efficiency",
    "Estimate",
    "Fit",
    "FitWarning",
    "Plateau",
    "PlateauWarning",
    "SpectrumWarning",
    "Trend",
    "TriggerWarning",
    "average",
    "combine",
    "count_efficiency",
    "fill",
    "histogram",
    "load",
    "models",
    "scan",
    "toys",
    "trigger_efficiency",
]

# hist has no plugin hook. A method of BaseHist reaches Hist, NamedHist and uproot's to_hist().
hist.BaseHist.trigger_efficiency = trigger_efficiency  # type: ignore[attr-defined]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
