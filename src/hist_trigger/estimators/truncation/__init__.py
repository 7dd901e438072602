"""The efficiency with no spectrum: the trigger only truncates p(x | y), so fit that.

``scales`` prepares the events, ``parameters`` has the priors, and ``model`` fits p(x | y).
``efficiency`` takes the share of that above the threshold, with its errors.
H. Dembinski and others use the idea for air showers (arXiv:1503.09027).
"""

from .efficiency import Truncation, estimate

__all__ = ["Truncation", "estimate"]
