"""Drawing with mplhep. Nothing imports this package before the first plot.

Five modules hold what the figures share, and each builds on those before it.

labels    users' text and ROOT's markup, as text that matplotlib can always draw
ticks     the places, names and ticks of a histogram's bins
legend    a legend that covers no data
frame     the panels of a figure, with their ranges and labels
series    binned values as points, in the user's style, for one slice or for many

Each other module draws one kind of figure.
"""
