"""Results in files: arrays and plain data in, bytes out."""
