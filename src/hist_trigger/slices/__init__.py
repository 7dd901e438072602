"""The curves behind an Efficiency, one for each bin of its further axes, through all chaining.

There are two kinds. ``CurveSlices`` hold any curves, and average them in a rebin. ``CountedSlices``
hold passed and total counts, which can also be summed over an axis.
"""
