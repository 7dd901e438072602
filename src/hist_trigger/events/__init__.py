"""ROOT events in. uproot and awkward are imported by the first fill."""
