"""Efficiencies and scale factors for single events, from the curves on a histogram."""
