"""The three significances, in Gaussian sigmas, at which the package believes an effect.

A test with one degree of freedom compares its chi-square with the square of one of these.
"""

# To prefer the richer of two descriptions. A wrong choice costs only a little precision.
EVIDENCE = 3.0

# To warn. Healthy data pass this in 6 of 100,000 tests, so 1,000 runs rarely give a false warning.
SIGNIFICANT = 4.0

# To set data aside, or to warn of the largest effect in a search over many places.
DISCOVERY = 5.0
