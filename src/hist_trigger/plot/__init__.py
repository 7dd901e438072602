"""Drawing with mplhep. Nothing imports this package before the first plot."""
