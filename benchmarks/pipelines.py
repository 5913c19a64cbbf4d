"""What a solver costs as a layer: gradients, batches, sweeps and memory."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import invjax as ij
from benchmarks.harness import costs, duration, goal, main, race, report

SIZE, STRENGTH = 64, 30.0


@functools.cache
def scan():
    """A fan-beam scan of a 64 x 64 head with values up to 1, and eight noisy sinograms of it."""
    problem = ij.problems.pet_scan(SIZE, views=180)
    A, x = problem.A, problem.x / problem.x.max()
    return A, x, ij.noise.Gaussian(std=0.3).sample(A @ x, draws=8)


def objective(x, y, args):
    A, strength = args
    return jnp.sum((A @ x - y) ** 2) + jnp.sum(strength * x**2)


def estimator(A, y, strength, **options):
    return ij.Estimator(objective, jnp.zeros((SIZE, SIZE)), **options)(y, (A, strength)).x


def regularize(A, y, strength):
    return ij.regularize(A, y, strength=strength, engine="matrix-free", rtol=1e-10).x


def cgls(A, y, strength):
    method = ij.CGLS(damping=strength**0.5)
    return ij.iterate(A, y, method, stop=ij.Tolerance(rtol=1e-10), max_steps=256).x


# Three ways to one answer.
SOLVERS = {"Estimator": estimator, "regularize": regularize, "iterate, CGLS": cgls}


def error_of(solver):
    return lambda A, y, strength: jnp.sum((solver(A, y, strength) - scan()[1]) ** 2)


@functools.cache
def jitted(solver):
    return jax.jit(solver)


def gradient():
    A, truth, data = scan()
    for name, solver in SOLVERS.items():
        solve = functools.partial(jitted(solver), A, data[0])
        slope = functools.partial(jax.jit(jax.grad(error_of(solver), 2)), A, data[0], STRENGTH)
        timing = race(slope, functools.partial(solve, STRENGTH))
        above, below = (jnp.sum((solve(STRENGTH + h) - truth) ** 2) for h in (0.05, -0.05))
        note = f"{abs((above - below) / 0.1 / slope() - 1):.0e} from differences"
        costs(f"a solve and its gradient: {name}", timing, "the solve", 3, note)


def proximal_step(A, y, prior, strength):
    def objective(x, y, args):
        A, prior, strength = args
        return jnp.sum((A @ x - y) ** 2) + strength * jnp.sum((x - prior) ** 2)

    return ij.Estimator(objective, jnp.zeros_like(prior))(y, (A, prior, strength)).x


def proximal_step_by_hand(A, y, prior, strength, tol=1e-5):
    """JAX's `cg` is the plain loop inside `lax.custom_linear_solve`."""
    b = A.T @ y + strength * prior
    return jax.scipy.sparse.linalg.cg(lambda v: A.T @ (A @ v) + strength * v, b, tol=tol)[0]


def layer():
    """One block of an unrolled network in float32: eight images, each drawn towards its prior."""
    rng, truth = np.random.default_rng(0), np.float32(scan()[1])
    priors = np.float32(rng.normal(truth, 0.1, (8, SIZE, SIZE)))
    kernel = np.exp(-np.add.outer(*[np.arange(-4, 5) ** 2] * 2) / 4)
    blur = ij.operators.convolution(np.float32(kernel / kernel.sum()), truth.shape)
    blurred = rng.normal(blur @ truth, 0.02, priors.shape)
    problems = {"a blur": (blur, blurred, 0.05), "a scan": (scan()[0], scan()[2], STRENGTH)}

    def training_step(solver, A, data, strength, dtype=np.float32):
        def loss(parameters, A, data):
            images = jax.vmap(solver, (None, 0, 0, None))(A, data, *parameters)
            return jnp.sum((images - truth) ** 2)

        arguments = (dtype(priors), dtype(strength)), A.astype(dtype), dtype(data)
        return functools.partial(jax.jit(jax.value_and_grad(loss)), *jax.device_put(arguments))

    for name, problem in problems.items():
        ours, by_hand = (training_step(s, *problem) for s in (proximal_step, proximal_step_by_hand))
        theirs = race(by_hand, rounds=1).compile
        timing = race(ours, by_hand)
        tight = functools.partial(proximal_step_by_hand, tol=1e-10)
        exact = training_step(tight, *problem, np.float64)()[1][0]
        errors = (abs(slopes[0] - exact).max() / abs(exact).max() for _, slopes in timing.answers)
        note = "the gradients' errors are {:.0e} and {:.0e}".format(*errors)
        case, ratio = (
            f"`Estimator` as a layer on {name}, value and gradient",
            timing.compile / theirs,
        )
        costs(case, timing, "CG by hand", 1.3, note)
        times = duration(timing.compile), f"CG by hand {duration(theirs)}"
        report("compiling it", *times, f"{ratio:.1f} x the time", goal("4 x", ratio <= 4))


def hyperparameters():
    A, _, data = scan()

    @jax.jit
    @jax.grad
    def slope(grid, A, y):
        strength = jax.image.resize(grid, (SIZE, SIZE), "nearest")
        return ij.tuning.gcv(lambda y: estimator(A, y, strength), A, y)

    timing = race(
        *(functools.partial(slope, np.full((n, n), STRENGTH), A, data[0]) for n in (10, 1))
    )
    many, one = timing.answers
    note = f"the 100 slopes sum to the one within {abs(many.sum() / one.sum() - 1):.0e}"
    costs("the gradient of GCV in 100 strengths", timing, "in one", 1.2, note)


def batch():
    A, _, data = scan()
    for name, solver in SOLVERS.items():
        eight = functools.partial(jax.jit(jax.vmap(solver, (None, 0, None))), A, data, STRENGTH)
        timing = race(eight, functools.partial(jitted(solver), A, data[0], STRENGTH))
        note = f"differ by {jnp.abs(timing.answers[0][0] - timing.answers[1]).max():.0e}"
        costs(f"a batch of 8 images: {name}", timing, "one", 3, note)


def sweep():
    A, _, data = scan()
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def compilations(solver, strengths):
        events.clear()
        for strength in strengths:
            solver(A, data[0], strength)
        return sum("backend_compile" in name for name in events)

    for name, solver in SOLVERS.items():
        jax.clear_caches()
        first, later = compilations(solver, [STRENGTH]), compilations(solver, [10.0, 20.0, 50.0])
        case = f"compilations for 3 more strengths, without `jit`: {name}"
        report(case, later, f"for the first {first}", target=goal("0", later == 0))


def memory():
    """XLA's own count of a gradient's working memory, which does not vary from run to run."""
    A, _, data = scan()

    def implicit(A, y, strength, steps):
        return estimator(A, y, strength, max_steps=steps)

    def unrolled(A, y, relaxation, steps):
        return ij.iterate(A, y, ij.Landweber(relaxation=relaxation), max_steps=steps).x

    def plain_scan(A, y, relaxation, steps):
        def step(x, _):
            return x + relaxation * (A.T @ (y - A @ x)), None

        return jax.lax.scan(step, jnp.zeros(A.in_shape), length=steps)[0]

    def megabytes(solver, steps):
        slope = jax.jit(jax.grad(error_of(functools.partial(solver, steps=steps)), 2))
        return slope.lower(A, data[0], 1e-5).compile().memory_analysis().temp_size_in_bytes / 1e6

    plain = [megabytes(plain_scan, steps) for steps in (64, 4096)]
    for name, solver, target in (("Estimator", implicit, 1), ("iterate", unrolled, 8)):
        few, many = (megabytes(solver, steps) for steps in (64, 4096))
        report(
            f"working memory of a gradient at 64 and 4,096 steps: {name}",
            f"{few:.2f} and {many:.2f} MB",
            f"lax.scan {plain[0]:.2f} and {plain[1]:.0f} MB",
            f"grows {many / few:.2f} x",
            goal(f"{target} x", many <= target * few),
        )


if __name__ == "__main__":
    main(gradient, layer, hyperparameters, batch, sweep, memory)
