"""Fits of models to curves: arrays in, arrays out."""
