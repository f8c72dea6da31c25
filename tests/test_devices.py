"""Many devices, many processes, and lowering for a GPU."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jkf


def launch(*commands):
    start = [sys.executable, "-m", "tests.sharded_job"]
    options = dict(cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, text=True)
    processes = [subprocess.Popen([*start, *map(str, command)], **options) for command in commands]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def test_three_devices_agree_with_one():
    (result,) = launch([3])
    assert result["devices"] == 3
    np.testing.assert_allclose(result["sharded"], result["alone"], rtol=1e-7)


@pytest.mark.core
def test_two_processes_agree_with_one():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    first, second = launch([2, port, 0], [2, port, 1])
    assert first["devices"] == 4
    assert first["sharded"] == second["sharded"]
    np.testing.assert_allclose(first["sharded"], first["alone"], rtol=1e-7)


VERBS = {
    "filter": lambda model, y: jkf.filter(model, y).gain,
    "gradient": lambda model, y: jax.grad(jkf.log_likelihood)(model, y).Q,
    "log_likelihood": jkf.log_likelihood,
    "smooth": lambda model, y: jkf.smooth(model, y).cov,
    "parallel": lambda model, y: jkf.filter(model, y[:8], method=jkf.Method(parallel=True)).cov,
    "check": lambda model, y: jkf.check(jkf.filter(model, y), truth=y).consistent,
    "tune": lambda model, y: jkf.tune(model, y).params,
    "study": lambda model, y: jkf.monte_carlo(jax.random.key(0), model, steps=9, runs=99).nees,
}


@pytest.mark.core
@pytest.mark.parametrize("verb", VERBS)
def test_the_verbs_lower_for_cuda_with_no_host_callback(verb):
    model = jkf.LinearModel(F=np.eye(2), Q=1, H=np.eye(2), R=1, prior=jkf.Gaussian([0, 0], 1))
    exported = jax.export.export(jax.jit(VERBS[verb]), platforms=["cuda"])(
        model, np.ones((1000, 2))
    )
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.core
def test_meshes_sharded_batches_and_shard_map_give_the_answer_of_one_device():
    command = [sys.executable, "-m", "tests.sharded_idioms"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.stdout == "all agree\n", done.stderr
