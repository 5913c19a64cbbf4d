"""Networks trained on noisy data alone, beside the same networks trained on the truth.

`python -m benchmarks.self_supervised` runs every problem, and a word after it selects those whose
names hold that word. The photographs ship with scikit-image. Everything is in float32.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import skimage

import invjax as ij
from invjax import operators as ops
from invjax import tuning

TRAINING = (
    "astronaut",
    "coffee",
    "rocket",
    "brick",
    "gravel",
    "moon",
    "text",
    "immunohistochemistry",
)
TESTING = ("camera", "chelsea", "coins")
TILE, BATCH, STEPS = 32, 8, 500
UNROLLED_STEPS = 3


def tiles(names):
    """Photographs in grey at half their size, cut into squares."""
    cut = []
    for name in names:
        image = skimage.util.img_as_float(getattr(skimage.data, name)())
        image = skimage.color.rgb2gray(image) if image.ndim == 3 else image
        image = skimage.transform.downscale_local_mean(image, 2)
        rows, columns = (size // TILE * TILE for size in image.shape)
        blocks = skimage.util.view_as_blocks(image[:rows, :columns], (TILE, TILE))
        cut.append(blocks.reshape(-1, TILE, TILE))
    return jnp.asarray(np.concatenate(cut), jnp.float32)


def new_layers(widths):
    """Kernels and biases. The last kernel is 0, so that the network starts as the identity."""
    keys = jax.random.split(jax.random.key(1), len(widths) - 1)
    layers = [
        (
            jax.random.normal(key, (3, 3, inputs, outputs)) * (2 / 9 / inputs) ** 0.5,
            jnp.zeros(outputs),
        )
        for key, inputs, outputs in zip(keys, widths, widths[1:], strict=False)
    ]
    return [*layers[:-1], jax.tree.map(jnp.zeros_like, layers[-1])]


def network(layers, images):
    """A residual network of convolutions and ReLUs, on a batch of images."""
    features = images[..., None] - 0.5
    for depth, (kernel, bias) in enumerate(layers):
        features = jax.nn.relu(features) if depth else features
        features = bias + jax.lax.conv_general_dilated(
            features, kernel, (1, 1), "SAME", dimension_numbers=("NHWC", "HWIO", "NHWC")
        )
    return images + features[..., 0]


class Problem(NamedTuple):
    measure: Callable  # (images, key) -> noisy data
    reconstruct: Callable  # (layers, data) -> images
    widths: tuple
    risks: dict  # each is (reconstruct, data, key) -> risk


def denoising(measure, risks):
    return Problem(measure, network, (1, 16, 16, 16, 1), risks)


def gaussian(std):
    noise, A = ij.noise.Gaussian(std), ops.identity((TILE, TILE))
    risks = {
        "holdout": lambda f, y, key: tuning.holdout(f, A, y, noise=noise, key=key),
        "holdout, level estimated": lambda f, y, key: tuning.holdout(f, A, y, key=key),
        "sure, one probe": lambda f, y, key: tuning.sure(f, A, y, noise_std=std, probes=1, key=key),
    }
    return denoising(lambda x, key: noise.sample(x, key=key), risks)


def poisson(white):
    """Photographs with a mean of `white` counts where they are white."""
    noise, A = ij.noise.Poisson(), ops.identity((TILE, TILE))

    def risk(f, y, key, **options):
        return tuning.holdout(f, A, y, noise=noise, weights=white, key=key, **options)

    risks = {"holdout": risk, "holdout, share 0.2": functools.partial(risk, share=0.2)}
    return denoising(lambda x, key: noise.sample(white * x, key=key) / white, risks)


def unrolled(A, std):
    """A network that alternates with gradient steps on the data, for an operator of norm 1."""
    noise = ij.noise.Gaussian(std)
    forward, back = jax.vmap(lambda x: A @ x), jax.vmap(lambda y: jnp.real(A.H @ y))

    def measure(x, key):
        mean = forward(x)
        if not jnp.iscomplexobj(mean):
            return noise.sample(mean, key=key)
        real, imaginary = noise.sample((mean.real, mean.imag), key=key)
        return real + 1j * imaginary

    def reconstruct(layers, y):
        x = back(y)
        for _ in range(UNROLLED_STEPS):
            x = network(layers, x - back(forward(x) - y))
        return x

    def risk(f, y, key):
        return tuning.holdout(f, A, y, noise=noise, key=key)

    return Problem(measure, reconstruct, (1, 12, 12, 1), {"holdout": risk})


def blur(width):
    bell = np.exp(-0.5 * (np.arange(-2, 3, dtype=np.float32) / width) ** 2)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    return ops.convolution(kernel, (TILE, TILE), boundary="reflect")


def undersampling():
    """The five lowest lines of k-space and every third of the others: 15 of the 32."""
    frequency = np.fft.fftfreq(TILE, 1 / TILE)
    lines = (np.abs(frequency) <= 2) | (frequency % 3 == 0)
    return ops.fourier((TILE, TILE), mask=np.tile(lines[:, None], TILE))


PROBLEMS = {
    "denoising, Gaussian of 0.1": lambda: gaussian(0.1),
    "denoising, 40 counts": lambda: poisson(40.0),
    "denoising, 2 counts": lambda: poisson(2.0),
    "deblurring, width 1, noise of 0.03": lambda: unrolled(blur(1.0), 0.03),
    "undersampled k-space, noise of 0.03": lambda: unrolled(undersampling(), 0.03),
}


def train(problem, risk, truth, data):
    """The trained layers, and the CPU seconds of a step. With no risk it learns from the truth."""
    optimizer = optax.adam(optax.cosine_decay_schedule(5e-3, STEPS))

    def loss(layers, x, y, key):
        if risk is None:
            return jnp.mean((problem.reconstruct(layers, y) - x) ** 2)
        return risk(lambda y: problem.reconstruct(layers, y), y, key)

    @jax.jit
    def step(layers, state, truth, data, key):
        for_batch, for_risk = jax.random.split(key)
        batch = jax.random.randint(for_batch, (BATCH,), 0, len(data))
        gradient = jax.grad(loss)(layers, truth[batch], data[batch], for_risk)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(layers, change), state

    layers = new_layers(problem.widths)
    state, seconds = optimizer.init(layers), []
    for key in jax.random.split(jax.random.key(2), STEPS):
        start = time.process_time()
        layers, state = jax.block_until_ready(step(layers, state, truth, data, key))
        seconds.append(time.process_time() - start)
    return layers, np.median(seconds)


def main(word=""):
    truth, unseen = tiles(TRAINING), tiles(TESTING)
    print(
        "| Problem | Trained on | PSNR, dB | Below supervised | Cost of a step |\n"
        + "|---" * 5
        + "|"
    )
    for name in filter(lambda name: word in name, PROBLEMS):
        problem = PROBLEMS[name]()
        data = problem.measure(truth, jax.random.key(3))  # One noisy copy serves every step.
        trial = problem.measure(unseen, jax.random.key(4))

        def psnr(layers, problem=problem, trial=trial):
            error = jax.jit(problem.reconstruct)(layers, trial) - unseen
            return -10 * np.log10(np.mean(error**2))

        print(f"| {name} | nothing | {psnr(new_layers(problem.widths)):.2f} | | |")
        layers, unit = train(problem, None, truth, data)
        best = psnr(layers)
        print(f"| | the truth | {best:.2f} | | 1 |", flush=True)
        for label, risk in problem.risks.items():
            layers, seconds = train(problem, risk, truth, data)
            score = psnr(layers)
            print(
                f"| | {label} | {score:.2f} | {best - score:.2f} | {seconds / unit:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
