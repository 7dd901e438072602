"""Efficiencies in files. docs/format.md describes the format, and ``schema`` implements it."""
