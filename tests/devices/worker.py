"""Programs that need their own process, because the devices are fixed when JAX starts."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import invjax as ij
from invjax import kinetics as kin
from invjax import tomography as tomo
from tests.accelerator import cases
from tests.oracles import close


def penalized(x, y, A):
    return jnp.sum((A @ x - y) ** 2) + 3 * jnp.sum(x**2)


def rows():
    """221 rows, which neither 2 nor 3 devices share evenly."""
    scan = ij.problems.pet_scan(11, views=13, counts=1e4)
    A, y = scan.A, np.random.default_rng(0).normal(scan.y)
    matrix, asked = A.to_scipy(), []

    def block(part):
        asked.append(part)
        return matrix[part]

    by_blocks = ij.devices.shard_rows(block, out_shape=y.shape)
    assert len(asked) == jax.local_device_count()
    close(by_blocks.T @ y, matrix.T @ y.ravel())

    sharded = ij.devices.shard_rows(A)
    assert sharded.blocks.values.addressable_data(0).size < 1.3 * matrix.nnz / jax.device_count()
    estimator = ij.Estimator(penalized, np.zeros((11, 11)), method="newton-cg", lower=0.0)
    for solve in (
        lambda A: ij.iterate(A, y, ij.SIRT(), stop=ij.GCV(probes=3)),
        lambda A: ij.iterate(A, y, ij.CGLS(), max_steps=6),
        lambda A: estimator(y, A),
    ):
        close(solve(sharded).x, solve(A).x, 1e-7)

    def loss(damping, A):
        return jnp.sum(ij.iterate(A, y, ij.CGLS(damping=damping), max_steps=3).x ** 2)

    gradient = jax.jit(jax.grad(loss)).lower(2.0, sharded).compile()
    close(gradient(2.0, sharded), jax.jit(jax.grad(loss))(2.0, A), 1e-10)
    program = gradient.as_text()
    assert "invjax_product" in program
    entries = sharded.blocks.values.shape[1]
    assert not [
        line for line in program.splitlines() if "all-gather" in line and f"{entries}]" in line
    ]


def solvers(*names):
    """These solvers of `regularize`. An image of even side gives an odd number of rows."""

    def answers(name, spread):
        side, engine, options = (cases.EXACT | cases.SOLVERS)[name]
        y, A = cases.scan(side, "line")
        # An exact engine chooses the strength, and so does the search that all others share.
        given = {} if name in ("spectral", "active_set") else {"strength": 5.0}
        fit = ij.regularize(spread(A), np.float64(y), **options(), **given)
        assert fit.success and fit.engine == engine
        errors = fit.std("frequentist", probes=2) if name in ("sparse", "active_set") else 1
        return jax.device_get((fit.x, fit.dof, fit.noise_std, errors))

    found = {name: answers(name, ij.devices.shard_rows) for name in names}
    # The processes share out the fits on one device.
    for name in names[jax.process_index() :: jax.process_count()]:
        close(found[name], answers(name, lambda A: A), 1e-4)


def views():
    """7 views, which 3 devices do not share evenly."""
    cone = tomo.ConeBeam(
        np.arange(7.0), detectors=(6, 10), source_to_axis=20, source_to_detector=30
    )
    A, y = tomo.projector(cone, (4, 6, 7)), tomo.shepp_logan(6, dimensions=3).sinogram(cone)
    sharded = ij.devices.shard_rows(A)
    close(sharded.T @ y, A.T @ y)
    for solve in (
        lambda A: ij.iterate(A, y, ij.CGLS(), stop=ij.GCV(probes=3)).x,
        lambda A: ij.iterate(A, y, ij.SIRT(subsets=2), max_steps=3).x,
        lambda A: jax.grad(penalized)(jnp.ones(A.in_shape), y, A),
    ):
        close(solve(sharded), solve(A), 1e-8)
    program = jax.jit(lambda A, y: A.T @ y).lower(sharded, y).compile().as_text()
    (kernel,) = (line for line in program.splitlines() if '_target="invjax_project"' in line)
    assert "f64[3,7]" in kernel  # the table of each device's own views
    with ij.devices.spread():
        stack = jnp.stack([y, 2 * y, 3 * y])
        close(ij.devices.batch_map(lambda y: A.T @ y, stack)[2], 3 * (A.T @ y))


def batches():
    scan = ij.problems.pet_scan(8, views=12, counts=1e4)
    slices = np.random.default_rng(0).normal(scan.y, size=(7, *scan.y.shape))
    estimator = ij.Estimator(penalized, np.zeros((8, 8)))
    frames = kin.Frames(np.arange(12) * 300.0, np.full(12, 300.0), unit="s")
    time = np.linspace(0, 3600, 50)
    blood = kin.Blood(time, time * np.exp(-time / 200), unit="s")
    rates = {"K1": np.linspace(0.1, 0.3, 7), "k2": 0.1, "vB": 0.05}
    curves = np.asarray(kin.simulate(kin.OneTissue(), rates, frames, blood))

    def answers():
        images = ij.devices.batch_map(
            lambda y: ij.iterate(scan.A, y, ij.ART(), stop=ij.GCV(), max_steps=99), slices, chunk=2
        )
        u = estimator.uncertainty(scan.y, ij.noise.Gaussian(std=1.0), scan.A)
        fit = kin.fit(kin.OneTissue(), curves, frames, blood)
        return images.x, images.step, u.std(probes=8), u.sample(draws=7), fit.params["K1"]

    alone = answers()
    with ij.devices.spread():
        shared = answers()
        close(shared, alone, 1e-7)
        assert [len(answer.devices()) for answer in shared[:4]] == [3] * 4
        back = jax.jit(lambda A, ys: ij.devices.batch_map(lambda y: A.T @ y, ys))
        program = back.lower(scan.A, slices[:6]).compile()
    assert "all-gather" not in program.as_text()
    products = program(scan.A, slices[:6])
    assert [len(shard.data) for shard in products.addressable_shards] == [2, 2, 2]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    (name, *arguments), cluster = sys.argv[1].split(), sys.argv[2:]
    if cluster:
        address, rank = cluster
        jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    else:
        jax.config.update("jax_num_cpu_devices", 3)
    {"rows": rows, "solvers": solvers, "views": views, "batches": batches}[name](*arguments)
    print(f"equal on {jax.device_count()} devices")
