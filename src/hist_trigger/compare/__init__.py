"""Whether curves agree: the tests of two or many measurements, and their ratio."""
