"""Minimising a smooth function plus convex terms with kinks, in a box.

`problem` describes it and certifies a minimum. `solver` finds one, by the steps in `splitting`,
`gradient` and `multipliers`. `derivative` differentiates it, by giving the same solver the
linearized problem.
"""
