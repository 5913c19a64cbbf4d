"""When XLA refuses the kernels, plain JAX takes over. Only a new interpreter can show that."""

import pytest

from tests.processes import run_python

# XLA is given a stand-in for each handler. Asked for its metadata, the stand-in may claim another
# version of the interface; asked to run, it may skip the work.
STAND_INS = """
import ctypes, jax
Handler, kept = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p), []
pointer_at = lambda address: ctypes.c_void_p.from_address(address).value

def stand_in(real, capsule=jax.ffi.pycapsule):
    real = ctypes.cast(real, Handler)

    def handler(frame):
        extension = pointer_at(frame + 8)
        if not extension:
            return real(frame) if RUNS else None
        error = real(frame)
        ctypes.c_int.from_address(pointer_at(extension + 24) + 24).value += MAJOR_VERSIONS_AHEAD
        return error

    kept.append(Handler(handler))
    return capsule(kept[-1])

jax.ffi.pycapsule = stand_in
"""
REFUSALS = {
    "at registering": (f"RUNS, MAJOR_VERSIONS_AHEAD = True, 1\n{STAND_INS}", "version"),
    "at compiling": ("import jax; jax.ffi.register_ffi_target = lambda *_, **__: None", "handler"),
    "at running": (f"RUNS, MAJOR_VERSIONS_AHEAD = False, 0\n{STAND_INS}", "a trial gave"),
}
PRODUCTS = """
import os, jax, numpy as np, scipy.sparse, invjax as ij
ONLY_ASK and ij.backend()
for size in (3, 200_000):
    A = ij.as_operator(2 * scipy.sparse.eye_array(size, dtype="f4"))
    print(int(jax.jit(lambda A, x: A @ x)(A, np.ones(size, "f4"))[-1]))
print(ij.backend())
os.environ["INVJAX_BACKEND"] = "native"
try:
    ij.backend()
except RuntimeError as error:
    print("refused" in str(error))
"""


@pytest.mark.parametrize("when", REFUSALS)
def test_refused_kernels_give_one_warning_and_the_right_products(when):
    refusal, reason = REFUSALS[when]
    # Asked before any array exists, JAX has not started. Otherwise the first use is in a trace.
    program = f"{refusal}\nONLY_ASK = {when == 'at registering'}\n{PRODUCTS}"
    done = run_python(program, INVJAX_BACKEND=None)
    assert done.stdout.split() == ["2", "2", "jax", "True"]
    (warning,) = (line for line in done.stderr.splitlines() if "UserWarning" in line)
    assert "refused invjax's kernels" in warning and reason in warning
