"""Every derivative of a function that JAX can differentiate in only one mode.

A `jax.custom_vjp`, as in `odeint` and in Diffrax's default, has no forward mode, and a
`lax.while_loop` has no reverse mode. `detection` finds out which mode works. `jacobians` forms the
Jacobians in that mode: the derivative is then a product with a matrix, which has both modes.
`curvature` gives the Hessian of an objective from reverse mode alone. For a problem that is too
large for matrices, `matrix_free` puts central differences in place of the forward mode.

The functions here take a list of arrays. `moved` lists the positions of those being differentiated.
"""
