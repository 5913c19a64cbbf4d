"""Our products ask for full precision and the user's keep theirs. Nothing here is compiled."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.extend import core

import invjax as ij
from invjax import kinetics as kin
from invjax import operators as ops
from invjax import penalties as pen
from invjax import tomography as tomo
from invjax._core import lapack
from invjax._core.linear_map import linear_map
from invjax.tomography import objectives
from tests.kinetics.study import BLOOD, DURATION, FRAMES

pytestmark = pytest.mark.slow

N = 16
MATRIX = np.random.default_rng(0).uniform(size=(N, N))
BAND = scipy.sparse.csr_array(np.triu(np.tril(MATRIX, 1)))
Y = np.linspace(1.0, 2.0, N)
HIGHEST = (jax.lax.Precision.HIGHEST,) * 2


def products(jaxpr, seen=None):
    """Every product and convolution in a program, at any depth."""
    seen = set() if seen is None else seen
    for eqn in jaxpr.eqns:
        if eqn.primitive.name in ("dot_general", "conv_general_dilated"):
            yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from products(inner, seen)


def place(eqn):
    frames = eqn.source_info.traceback.frames if eqn.source_info.traceback else []
    ours = [f"{f.file_name}:{f.line_num}" for f in frames if "/invjax/" in f.file_name]
    return " < ".join(ours[:2]) or str(eqn)


def traced(function, gradient):
    def total(y):
        leaves = [leaf for leaf in jax.tree.leaves(function(y)) if isinstance(leaf, jax.Array)]
        return sum(jnp.sum(leaf.real) for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact))

    return jax.make_jaxpr(jax.grad(total) if gradient else total)(Y).jaxpr


def matrix(y):
    """A matrix that is differentiated too."""
    return MATRIX * y[0]


def with_methods(fit):
    again = None if fit.engine == "matrix-free" else fit.refit(2 * fit.fitted).x
    return fit.x, fit.dof, fit.strength, fit.std(), fit.interval(), again


def engine(name, A=matrix, shape=(N,), **options):
    return lambda y: with_methods(ij.regularize(A(y), y.reshape(shape), engine=name, **options))


def general(**options):
    def verb(y):
        fit = ij.regularize(matrix(y), y, **options)
        return fit.x, jax.lax.stop_gradient(fit).std("frequentist")

    return verb


def uncertainty(y):
    est = ij.Estimator.least_squares(lambda x, y, t: x[0] * jnp.exp(x[1] * t) - y, np.ones(2))
    u = est.uncertainty(y, args=Y)
    results = u.x, u.std(), u.covariance(), u.propagate(jnp.prod), u.interval(), u.bias()
    return results, jax.lax.stop_gradient(u).sample(draws=2), u.correlation_score


def matrix_free_uncertainty(y):
    def objective(x, y, A):
        return jnp.sum(jnp.cosh(A @ x - y))

    est = ij.Estimator(objective, np.zeros(N), lower=0.0, method="newton-cg")
    u = est.uncertainty(y, ij.noise.Gaussian(covariance=jnp.diag(y)), ij.as_operator(matrix(y)))
    return u.x, u.std(probes=2), u.variance(np.ones(N))


def kinetics(model, method=None):
    def verb(y):
        blood = kin.Blood(BLOOD.time, BLOOD.plasma * y[0]).extended(7000)
        fit = kin.fit(model, y[1] * np.sqrt(DURATION), FRAMES, blood, method=method)
        return fit.params, fit.std()

    return verb


def tomography(y):
    geometry = tomo.ParallelBeam(np.linspace(0, np.pi, 4, endpoint=False), detectors=4)
    image = tomo.fbp(geometry, y.reshape(4, 4), (4, 4))
    return image, tomo.projector(geometry, (4, 4)) @ image, objectives.roughness(image)


def risks(y):
    def shrink(data):
        return data * y[0] / 2

    return ij.tuning.gcv(shrink, matrix(y), y), ij.tuning.sure(shrink, MATRIX, y, noise_std=1.0)


def operators(y):
    image, kernel = y.reshape(4, 4), y[:9].reshape(3, 3)
    maps = [ops.convolution(kernel, (4, 4)), ops.fourier((4, 4)), ops.difference((4, 4))]
    maps.append(ops.kron(image, image))
    return [A.H @ (A @ image) for A in maps]


def noise(y):
    correlated = ij.noise.Gaussian(covariance=jnp.diag(y))
    models = correlated, correlated + ij.noise.Poisson(), ij.noise.Autoregressive(0.5, std=y[0])
    return [model.root(y)(y) for model in models], correlated.sample(y)


VERBS = {
    "CGLS": lambda y: ij.iterate(matrix(y), y, ij.CGLS(), stop=ij.GCV(), covariance=jnp.diag(y)).x,
    "ART": lambda y: ij.iterate(BAND, y, ij.ART(), stop=ij.GCV(), max_steps=4).x,
    "SIRT": lambda y: ij.iterate(matrix(y), y, ij.SIRT(), max_steps=4).x,
    "MLEM": lambda y: ij.iterate(matrix(y), y, ij.MLEM(), max_steps=4).x,
    "svd": engine("spectral", penalty=ops.difference(N)),
    "dense": engine("spectral", penalty=[ops.difference(N), ops.identity(N)]),
    "prior": engine(None, prior_covariance=np.eye(N)),
    "banded": engine("sparse", lambda y: BAND, penalty=ops.difference(N)),
    "fourier": engine("spectral", lambda y: ops.convolution(y[:3], N, boundary="periodic")),
    "kronecker": engine("spectral", lambda y: ops.kron(*[matrix(y)[:4, :4]] * 2), (4, 4)),
    "krylov": engine("matrix-free"),
    "cg": engine("matrix-free", penalty=ops.difference(N)),
    "bounds": general(lower=0.0, strength=1.0),
    "counts": general(noise=ij.noise.Poisson(), strength=1.0),
    "total variation": general(penalty=pen.TotalVariation()),
    "uncertainty": uncertainty,
    "matrix-free uncertainty": matrix_free_uncertainty,
    "compartments": kinetics(kin.OneTissue()),
    "GLLS": kinetics(kin.OneTissue(), kin.GLLS()),
    "Logan": kinetics(kin.Logan(1000)),
    "tomography": tomography,
    "risks": risks,
    "traces": lambda y: (ij.traces.estimate(matrix(y)), ij.traces.probe_std(matrix(y))),
    "operators": operators,
    "noise": noise,
}


@pytest.mark.parametrize("gradient", [False, pytest.param(True, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("name", VERBS)
def test_every_product_of_a_verb_asks_for_full_precision(name, gradient):
    found = products(traced(VERBS[name], gradient))
    assert not {place(eqn) for eqn in found if eqn.params["precision"] != HIGHEST}


def test_products_inside_our_primitives_ask_for_it_when_they_are_lowered():
    def function(y):
        product = jax.tree_util.Partial(jnp.matmul, MATRIX)
        return jnp.sum(lapack.qr(jnp.outer(y, y))[0][0] * linear_map(product, product, y))

    text = jax.jit(jax.value_and_grad(function)).lower(Y).as_text()
    lines = re.findall(r"stablehlo\.dot_general.*", text)
    assert lines and all("[HIGHEST, HIGHEST]" in line for line in lines)


# No product of ours has a factor with an axis of this length.
HIDDEN = 7
WIDE = np.ones((HIDDEN, N))


def network(x):
    return WIDE.T @ (WIDE @ x)


USERS = {
    "objective": lambda y: ij.Estimator(lambda x, y, _: jnp.sum((network(x) - y) ** 2), Y)(y).x,
    "operator": lambda y: ij.iterate(ops.from_function(network, N), y, ij.CGLS(), max_steps=2).x,
    "reconstruction": lambda y: ij.tuning.gcv(network, MATRIX, y),
    "loss": lambda y: ij.tuning.minimize(lambda p, y: jnp.sum(network(p * y)), 1.0, y).loss,
}


@pytest.mark.parametrize("name", USERS)
@pytest.mark.parametrize("setting", [None, "high"])
def test_a_users_function_keeps_their_precision_in_its_derivatives_too(name, setting):
    with jax.default_matmul_precision(setting):
        jaxpr = jax.make_jaxpr(USERS[name])(Y).jaxpr
        assert jax.config.jax_default_matmul_precision == setting
    theirs = [e for e in products(jaxpr) if any(HIDDEN in v.aval.shape for v in e.invars)]
    default = (jax.lax.Precision.DEFAULT,) * 2
    precisions = {eqn.params["precision"] or default for eqn in theirs}
    assert precisions == {(jax.lax.Precision(setting or "default"),) * 2}
