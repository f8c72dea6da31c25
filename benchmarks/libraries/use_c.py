"""Our own C filter, compiled for each job's sizes. It computes likelihoods only."""

import ctypes
import os
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.jobs import Job
from benchmarks.libraries import Call, NotInstalledError, UnsupportedError
from benchmarks.problems import Problem, Spec


def prepare(job: Job, problem: Problem) -> Call:
    if job.task != "likelihood" or not job.spec.linear:
        raise UnsupportedError("linear likelihoods only")
    spec, model, y = problem
    function = _compile(spec).log_likelihood
    doubles = np.ctypeslib.ndpointer(np.float64, flags="C_CONTIGUOUS")
    function.argtypes, function.restype = [ctypes.c_long] * 2 + [doubles] * 8, None
    arrays = [np.ascontiguousarray(array) for array in (*model, y)]

    def call() -> np.ndarray:
        out = np.empty(y.shape[:-2])
        function(out.size, spec.steps, *arrays, out)
        return out

    return call


def _compile(spec: Spec) -> ctypes.CDLL:
    compiler = shutil.which(os.environ.get("CC", "cc"))
    if compiler is None:
        raise NotInstalledError("no C compiler")
    sizes = {
        "N": spec.states,
        "M": spec.channels,
        "GAPS": int(spec.gaps),
        "R_STRIDE": spec.channels**2 if spec.R == "varying" else 0,
    }
    # XLA compiles for this very processor, so C may too.
    native = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    flags = ["-O3", native, "-shared", "-fPIC", *(f"-D{name}={n}" for name, n in sizes.items())]
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("likelihood.c"), Path(folder, "likelihood.so")
        subprocess.run([compiler, *flags, source, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(str(built))
