"""Several efficiencies in, one out: products, averages, and the join with calibration events."""
