"""Events in, histograms out.

``filling`` holds ``fill``, which takes files, and ``automatic`` holds ``histogram``, which takes
arrays. The readers of files need uproot and awkward, so they are imported by the first fill.
"""
