"""Small histograms of expected events, on which one estimate takes a fraction of a second."""

import numpy as np
from hist.axis import Regular
from truth import expected

ONLINE = Regular(60, 0, 240)
OFFLINE = Regular(40, 0, 60)


def falling(x):
    return np.exp(-x / 50)


def toy(response=None, spectrum=falling, n=1e5, x_axis=ONLINE, y_axis=OFFLINE, threshold=100):
    return expected(response, spectrum, n, x_axis, y_axis, threshold)
