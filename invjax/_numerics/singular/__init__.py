"""Derivatives of a user's model where its value is finite and autodiff's slope is not.

At t = 0, `(t / c) ** n` is 0 whatever c is, but the chain rule gives infinity times 0. In the tail
of `1 / (1 + exp(z))` the exponential overflows, with the same outcome. `guard` rewrites the traced
program so that such entries count as the constants that they are, in every mode and to any order.
A slope that is truly infinite, such as that of `sqrt(p)` at p = 0, stays so.

`operations` reads the program, `masks` finds the entries, and `guard` cuts their derivatives.
"""
