"""A band whose shape comes from elsewhere: from other slices, an earlier result, or a template.

A small sample cannot fix a free shape, and a wide band hides much of it below the threshold. Given
the shape, three numbers are left to fit: a shift, a tilt and a width.

``shape`` holds a shape as a table, and makes one from triggered events. ``template`` makes one from
an uncut histogram. ``adjustment`` fits the three numbers, and ``pooling`` goes through the steps.
"""

from .pooling import Task, lender_from_slices, measure
from .template import Template

__all__ = ["Task", "Template", "lender_from_slices", "measure"]
