"""How far to trust an answer.

`_uncertainty` is the result that users hold. It draws on `_linear` for the moments of the estimate,
on `_monte_carlo` for sampling, and on `_correlation` for the test of the noise model.
"""
