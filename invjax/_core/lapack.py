"""LAPACK's factorizations and solves, in a form that cannot deadlock under `vmap`.

JAX's batched LAPACK calls hand their items to XLA's CPU threads and wait. As many such calls at
once as there are cores wait for ever. So on the CPU these take a batch one matrix at a time, in
every derivative too. Use them wherever a matrix may be batched.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from invjax._core.batching import one_by_one
from invjax._core.precision import full_precision

# From (on_cpu, matrix, *others), a list of arrays.
_Function = Callable[..., list[Array]]


def _keep_layout(array: Array) -> Array:
    """The same array, made so that LAPACK's order by columns cannot spread to what computed it.

    XLA would otherwise ask a Fourier transform for that order, and then fail to run it.
    """
    if array.ndim < 2:
        return array
    return jax.lax.optimization_barrier(array.ravel()).reshape(array.shape)


def _unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose first argument is the matrix, and whose keywords are static."""

    @functools.cache
    def with_options(**options: Any) -> _Function:
        def factor(on_cpu: bool, *arrays: Array) -> list[Array]:
            inputs = map(_keep_layout, arrays) if on_cpu else arrays
            return jax.tree.leaves(function(*inputs, **options))

        return factor

    def call(*arrays: Array, **options: Any) -> Any:
        results = _call_p.bind(*arrays, function=with_options(**options))
        return results[0] if len(results) == 1 else results

    return call


cholesky = _unbatched(jnp.linalg.cholesky)
eigh = _unbatched(jnp.linalg.eigh)
pinv = _unbatched(jnp.linalg.pinv)
qr = _unbatched(jnp.linalg.qr)
solve = _unbatched(jnp.linalg.solve)
solve_triangular = _unbatched(jax.scipy.linalg.solve_triangular)
triangular_solve = _unbatched(jax.lax.linalg.triangular_solve)  # also from the right
svd = _unbatched(jnp.linalg.svd)


@full_precision()
def _call(*operands: Array, function: _Function, on_cpu: bool = True) -> list[Array]:
    return function(on_cpu, *operands)


def _abstract(*operands: Any, function: _Function) -> list:
    return jax.make_jaxpr(functools.partial(function, False))(*operands).out_avals


def _with(operands: tuple, places: list[int], values: Any) -> list:
    """The operands with these values in these places."""
    new = dict(zip(places, values, strict=True))
    return [new.get(i, operand) for i, operand in enumerate(operands)]


def _jvp(primals: tuple, tangents: tuple, *, function: _Function) -> tuple:
    count, moved = len(primals), [i for i, t in enumerate(tangents) if type(t) is not ad.Zero]

    def change(on_cpu: bool, *operands: Array) -> list[Array]:
        def of_moved(*values: Array) -> list[Array]:
            return function(on_cpu, *_with(operands[:count], moved, values))

        return jax.jvp(of_moved, tuple(operands[i] for i in moved), operands[count:])[1]

    changes = _call_p.bind(*primals, *(tangents[i] for i in moved), function=change)
    return _call_p.bind(*primals, function=function), changes


def _transpose(cotangents: list, *operands: Any, function: _Function) -> list:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [i for i in range(len(operands)) if i not in linear]
    shapes, blank = [operands[i].aval for i in linear], (None,) * len(operands)

    def pull_back(on_cpu: bool, *values: Array) -> list[Array]:
        def of_linear(*inputs: Array) -> list[Array]:
            return function(on_cpu, *_with(blank, known + linear, values[: len(known)] + inputs))

        zeros = (jnp.zeros(shape.shape, shape.dtype) for shape in shapes)
        return list(jax.vjp(of_linear, *zeros)[1](list(values[len(known) :])))

    values = *(operands[i] for i in known), *map(ad.instantiate_zeros, cotangents)
    return _with(blank, linear, _call_p.bind(*values, function=pull_back))


def _batch(operands: tuple, axes: tuple, *, function: _Function) -> tuple:
    def batched(on_cpu: bool, *operands: Array) -> list[Array]:
        one = functools.partial(function, on_cpu)
        if on_cpu and axes[0] is not None:
            return one_by_one(one, operands, axes)
        return jax.vmap(one, axes)(*operands)

    results = _call_p.bind(*operands, function=batched)
    return results, [0] * len(results)


_call_p = Primitive("invjax_lapack")
_call_p.multiple_results = True
_call_p.def_impl(_call)
_call_p.def_abstract_eval(_abstract)
mlir.register_lowering(_call_p, mlir.lower_fun(functools.partial(_call, on_cpu=False)))
mlir.register_lowering(_call_p, mlir.lower_fun(_call), platform="cpu")
ad.primitive_jvps[_call_p] = _jvp
ad.primitive_transposes[_call_p] = _transpose
batching.primitive_batchers[_call_p] = _batch
