"""Fits of an error function or a logistic to counts, for many curves at once.

Every array has one row for each curve. The cost, the start values, the solver and the errors are
those of ``minimum.py``, which takes over any curve that is not settled here. A single fit comes
here only if it may be a sharp scan.

counts     the data, and the rough rise of each curve
cost       the binomial deviance with its derivatives
sharp      a scan that rises within one step
fits       the fits with their errors, verdicts and points
slices     from the sums of counted slices to batches
"""
