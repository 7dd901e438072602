"""The general curve that every estimator returns, and the functions of such curves."""
