"""Parquet, HDF5 and text tables, read as if they were trees."""
