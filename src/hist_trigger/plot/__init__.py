"""Drawing with mplhep. Nothing imports this package before the first plot.

Three modules hold what the figures share, and each builds on those before it.

labels    text that matplotlib can always draw, and the places, names and ticks of bins
frame     the panels of a figure, with their ranges and their legend
series    values in bins as points, in the user's style, for one slice or for many

Each other module draws one kind of figure.
"""
