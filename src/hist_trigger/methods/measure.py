"""Measure one slice by the method that the options ask for."""

from ..binning import Plane
from .checks import NotMeasurableError
from .diagnostics import SWAPPED, cut_is_offline
from .measurement import Measurement
from .options import Options
from .paper import measure_paper
from .survey import survey


def measure(plane: Plane, threshold: float, options: Options) -> Measurement:
    """Raises NotMeasurableError, with the reason, if the method does not apply."""
    try:
        found = survey(plane, threshold)
        if options.spectrum is None:
            return measure_paper(plane, threshold, found, options)
        from .corrected import measure_corrected  # kept out of the package's import time

        return measure_corrected(plane, threshold, found, options)
    except NotMeasurableError as error:
        if cut_is_offline(plane, threshold):
            raise NotMeasurableError(f"{SWAPPED} (as they are, {error})") from None
        raise
