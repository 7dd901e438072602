"""Fits of models to curves: arrays in, arrays out.

Each of these modules builds on those before it.

model          a turn-on function, and its means over bins with their derivatives
coordinates    the start values, and the coordinates in which the solver moves
cost           the chi-square and the binomial likelihood, and the cost of a model on a curve
smooth         the model that needs no formula, with its own cost
minimum        the minima of costs, and the covariance there
profile        parameters that the data do not constrain
batch/         an error function or a logistic on counts, as arrays over many curves
fitted_curve   one fitted curve, with its band and its points
sources        what systematic sources do to a fit
migrad         Migrad, Hesse and Minos, in which a single fit ends
verdict        from a minimum to a fit, with its warnings
choice         the options of a fit, the choice of a model, and fits of many curves

``point`` finds a point from the bins near it. ``iminuit_cost`` is the cost that users get, to which
``total_cost`` adds the systematic sources.
"""
