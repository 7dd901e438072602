"""Template fits: the band's shape comes from pooled slices, an earlier result, or a simulation.

A small sample cannot fix a free shape, and a wide band hides much of it below the threshold. Given
the shape, three parameters are left to fit: a shift, a tilt and a width.

``arguments`` reads ``pool=`` and ``template=``. ``shape`` holds a shape as a table, and makes one
from triggered events. ``from_histogram`` makes one from an uncut histogram. ``slice_fit`` fits the
three parameters, and ``pooling`` takes a set of slices through these steps.
"""

from .arguments import EarlierResult, Pool, with_template
from .pooling import Task, measure

__all__ = ["EarlierResult", "Pool", "Task", "measure", "with_template"]
