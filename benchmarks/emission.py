"""What choosing costs on the measured emission scan, in plain steps of MLEM. In float32."""

import jax
import numpy as np

import invjax as ij
from benchmarks.counts import MeasuredScan, poisson_fit
from benchmarks.harness import costs, main, race

jax.config.update("jax_enable_x64", False)


def _mlem(scan, slices=(), **options):
    y, randoms = (np.broadcast_to(data, (*slices, *data.shape)) for data in scan.half("even"))
    y, method = jax.device_put(y), ij.MLEM(background=randoms)
    return lambda: ij.iterate(scan.A, y, method, **options)


def stopping():
    scan = MeasuredScan()
    stopped = _mlem(scan, stop=ij.GCV())
    step = int(stopped().step)
    timing = race(stopped, _mlem(scan, max_steps=step))
    costs("MLEM stopped by GCV", timing, f"its {step} steps alone", 2.5, "")


def penalized():
    scan = MeasuredScan()
    y, randoms = scan.half("even")
    for kind in (ij.penalties.Smoothness, ij.penalties.RelativeDifference):
        timing = race(
            lambda kind=kind: poisson_fit(scan.A, y, randoms, kind),
            _mlem(scan, max_steps=400),
            rounds=1,
        )
        case = f"`{kind.__name__}` with its strength chosen"
        costs(case, timing, "400 steps of MLEM", 1, f"{len(timing.answers[0].curve()[0])} trials")


def slices():
    many, few = (_mlem(MeasuredScan(slices=(n,)), (n,), stop=ij.GCV()) for n in (40, 4))
    timing = race(many, few, rounds=1)
    steps = " and ".join(str(answer.steps_taken) for answer in timing.answers)
    costs("MLEM with GCV on 40 slices", timing, "a tenth", 10, f"{steps} steps")


if __name__ == "__main__":
    main(stopping, penalized, slices)
