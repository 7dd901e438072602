"""Results in files: our own format, which docs/format.md describes, and those of other programs."""
