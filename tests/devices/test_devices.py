import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import invjax as ij


def run_workers(*argument_lists):
    # A proxy must not be asked for an address on this machine.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    options = {"cwd": Path(__file__).parents[2], "env": environment, "text": True}
    command = [sys.executable, "-m", "tests.devices.worker"]
    workers = [
        subprocess.Popen([*command, *arguments], stdout=subprocess.PIPE, **options)
        for arguments in argument_lists
    ]
    try:
        return [worker.communicate(timeout=400)[0].strip().split("\n")[-1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.parametrize("name", ["rows", "views", "batches"])
@pytest.mark.thorough
def test_three_devices_give_the_answers_of_one(name):
    assert run_workers([name]) == ["equal on 3 devices"]


@pytest.mark.parametrize(
    "name",
    [
        "rows",
        "solvers spectral sparse matrix_free active_set",
        "solvers newton fixed_point",
        "solvers splitting proximal_gradient multipliers",
    ],
)
@pytest.mark.thorough
def test_two_processes_give_the_answers_of_one(name):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    outputs = run_workers([name, address, "0"], [name, address, "1"])
    assert outputs == ["equal on 2 devices"] * 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ij.devices.shard_rows(lambda rows: np.eye(3)), "out_shape is required"),
        (lambda: ij.devices.shard_rows(lambda rows: np.eye(3), out_shape=4), "gave 3 rows"),
        (lambda: ij.devices.shard_rows(np.eye(3), out_shape=4), "A has 3 rows"),
        (lambda: ij.devices.shard_rows(np.eye(3)).to_sparse(), "never gathered"),
        (lambda: ij.devices.spread(["cpu"]), "devices must be"),
        (lambda: ij.devices.batch_map(sum, (np.ones(2), np.ones(3))), "one length"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
