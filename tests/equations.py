"""Counting the equations that XLA is given. Compile time follows the count, which is exact."""

from unittest import mock

import equinox as eqx
import jax
from jax.extend import core
from jax.interpreters import partial_eval

from invjax._core import compiling
from invjax._core.checks import is_traced
from invjax._core.precision import users_precision


def _at_any_depth(jaxpr):
    """A function that is called twice counts twice, since XLA compiles it twice."""
    inner = (sub for eqn in jaxpr.eqns for sub in core.jaxprs_in_params(eqn.params))
    return len(jaxpr.eqns) + sum(map(_at_any_depth, inner))


def under_jit(function, *arguments, **options):
    """The equations of `jit(function)` that its results need. Nothing is compiled."""
    jaxpr = eqx.filter_make_jaxpr(function)(*arguments, **options)[0].jaxpr
    return _at_any_depth(partial_eval.dce_jaxpr(jaxpr, True)[0])


def in_first_call(call):
    """The equations of the library's programs that `call()` runs outside `jit`, by their names.

    The call is really made, since what is compiled can depend on what is found. A program that
    runs again on arguments of the same kind counts once.
    """
    counts, seen, run = {}, [], compiling.jit.__call__

    def counted(self, *arguments, **options):
        if not is_traced(arguments, options, jax.device_put(0)):
            kind = self, eqx.filter_eval_shape(lambda *a: a, arguments, options)
            if not any(eqx.tree_equal(kind, earlier) for earlier in seen):
                seen.append(kind)
                with users_precision():
                    count = under_jit(self.__wrapped__, *arguments, **options)
                counts[self.__name__] = counts.get(self.__name__, 0) + count
        return run(self, *arguments, **options)

    with mock.patch.object(compiling.jit, "__call__", counted):
        jax.block_until_ready(call())
    return counts
