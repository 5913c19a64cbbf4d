"""Using the library leaves the user's own compiled programs alone."""

from tests.processes import run_python

PROGRAM = """
import jax, jax.numpy as jnp, invjax as ij

traces = []
function = jax.jit(lambda x: traces.append(1) or x + 1)
function(jnp.ones(3))
for name in ij.__all__:
    getattr(ij, name)
with ij.devices.spread():
    ij.iterate(jnp.eye(2), jnp.ones(2), ij.CGLS(), max_steps=1)
function(jnp.ones(3))
assert len(traces) == 1
with ij.devices.spread():  # A batch inside it would now be spread, so it must be traced again.
    function(jnp.ones(3))
assert len(traces) == 2
"""


def test_first_use_keeps_what_the_user_has_compiled():
    run_python(PROGRAM)
