"""Fits of models to curves: arrays in, arrays out.

Each of these modules builds on those before it.

model          a turn-on function, and its means over bins with their derivatives
coordinates    where a search starts, and the coordinates in which it moves
cost           the chi-square and the binomial likelihood, and the cost of a model on a curve
smooth         the model that needs no formula, with its own cost
minimum        the search, the covariance and profile intervals
batch/         the same for an error function or a logistic on counts, for many curves at once
fitted_curve   one fit: its verdict, its band and its points
choice         the options of a fit, the choice of a model, and fits of many curves

``drift`` compares fits, ``point`` finds a point without a model, and ``iminuit_cost`` hands a
cost to iminuit.
"""
