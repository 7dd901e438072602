"""Trigger turn-on curves from the triggered events alone.

Importing this package adds ``trigger_efficiency`` to every hist histogram.

The equations that the source cites by number are those of docs/method.md.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

import hist

from ._moved import MovedModules
from .warnings import FitWarning, PlateauWarning, SpectrumWarning, TriggerWarning

if TYPE_CHECKING:
    from . import models, toys
    from ._text import Estimate
    from .api import count_efficiency, from_values, load, scan, trigger_efficiency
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
    from .results.nuisances import Nuisances
    from .results.trend import Trend
    from .validation import Validation, validate

__version__ = "0.4.0"

__all__ = [
    "Check",
    "Comparison",
    "Corrected",
    "Diagnostics",
    "Efficiency",
    "Estimate",
    "Fit",
    "FitWarning",
    "Nuisances",
    "Plateau",
    "PlateauWarning",
    "SpectrumWarning",
    "Trend",
    "TriggerWarning",
    "Validation",
    "average",
    "combine",
    "count_efficiency",
    "fill",
    "from_values",
    "histogram",
    "load",
    "models",
    "scan",
    "toys",
    "trigger_efficiency",
    "validate",
]

# The module of each public name, which is imported when that name is first used.
_MODULES = {
    "Check": "estimators.outcome",
    "Comparison": "results.comparison",
    "Corrected": "results.corrected",
    "Diagnostics": "results.diagnostics",
    "Efficiency": "results.efficiency",
    "Estimate": "_text",
    "Fit": "results.fit",
    "Nuisances": "results.nuisances",
    "Plateau": "curves.curve",
    "Trend": "results.trend",
    "Validation": "validation",
    "average": "results.combining",
    "combine": "results.combining",
    "count_efficiency": "api",
    "fill": "events.filling",
    "from_values": "api",
    "histogram": "events.automatic",
    "load": "api",
    "models": "models",
    "scan": "api",
    "toys": "toys",
    "trigger_efficiency": "api",
    "validate": "validation",
}

if not TYPE_CHECKING:  # a type checker would take any misspelt name for one of these

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
        return module if _MODULES[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _TriggerEfficiencyMethod:
    """``trigger_efficiency`` as a method, which imports the estimators when it is first used."""

    def __get__(self, h: object, owner: type | None = None) -> Any:
        from .api import trigger_efficiency

        return trigger_efficiency.__get__(h, owner)


# hist has no plugin hook. A method of BaseHist reaches Hist, NamedHist and uproot's to_hist().
hist.BaseHist.trigger_efficiency = _TriggerEfficiencyMethod()  # type: ignore[attr-defined]

sys.meta_path.append(MovedModules())
