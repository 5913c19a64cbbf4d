"""How far to trust an answer.

`_assess` takes the noise level from the residuals, tests them with `_correlation`, and builds the
`Uncertainty` of `_uncertainty`. Its methods draw on `_linear` for the moments of the estimate, on
`_intervals`, on `_monte_carlo` for sampling, on `_summary` for the table and on `_view`
for figures.
"""
