"""The curves that estimators return, and that checks, fits, plots and files read."""
