"""The curves behind an Efficiency, one for each bin of its further axes, through all chaining."""
