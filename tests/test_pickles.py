"""What an earlier release saved still opens and works, and new pickles name no private file."""

import copy
import io
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jkf
from jkf import _pickles
from tests.pickles.samples import LEVELS, Y, values

FILES = sorted(Path(__file__).with_name("pickles").glob("*/*.pkl"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda p: f"{p.parent.name}-{p.stem}")


def load(path):
    with path.open("rb") as file:
        return pickle.load(file), pickle.load(file)


def modules_named(saved):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(saved)).load()
    return named


@each_file
def test_an_old_pickle_gives_the_values_that_its_release_gave(path):
    saved, expected = load(path)
    with warnings.catch_warnings(action="ignore", category=jkf.FilterWarning):
        found = values(path.stem, saved)
    for name, arrays in expected.items():
        # A Hessian may be taken by differences, so standard errors agree less closely.
        tolerance = 1e-3 if name == "stderr" else 1e-8
        for new, old in zip(found[name], arrays, strict=True):
            np.testing.assert_allclose(new, old, rtol=tolerance, atol=1e-12, err_msg=name)
    assert "object at" not in str(saved)


@pytest.mark.core
@each_file
def test_saved_again_it_names_no_private_module_and_loses_nothing(path):
    old = load(path)[0]
    saved = pickle.dumps(old)
    assert not [name for name in modules_named(saved) if name.startswith("jkf") and "._" in name]
    new = pickle.loads(saved)
    assert type(new) is type(old)
    for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True):
        np.testing.assert_array_equal(a, b)


def test_every_old_name_leads_somewhere():
    for path, names in _pickles.OLD_PATHS.items():
        for name in names.split():
            assert callable(getattr(sys.modules[f"jkf.{path}"], name))


@pytest.mark.core
def test_a_moved_module_is_found_before_jkf_is_imported():
    code = "import pickle; print(pickle.loads(b'cjkf._inference.steady\\nSteadyState\\n.'))"
    root = Path(__file__).parents[1]
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert "jkf.SteadyState" in run.stdout, run.stderr


def model_of_lambdas():
    rate = np.array([0.9, 0.8])
    prior = jkf.Gaussian([0.0, 1.0], 1.0)
    h = jax.tree_util.Partial(lambda gain, x, u: gain * x, 2.0)
    return jkf.NonlinearModel(f=lambda x, u: rate * x, Q=0.1, h=h, R=0.5, prior=prior)


@pytest.mark.parametrize(
    "duplicate", [lambda a: pickle.loads(pickle.dumps(a)), copy.copy, copy.deepcopy]
)
def test_a_model_of_lambdas_is_saved_with_their_code(duplicate):
    model = duplicate(model_of_lambdas())
    np.testing.assert_allclose(model.f(np.ones(2), None), [0.9, 0.8])
    np.testing.assert_allclose(model.h(Y[0], None), 2 * Y[0])


def test_without_cloudpickle_a_lambda_is_refused_with_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(pickle.PicklingError, match=r"top level of a module.*install cloudpickle"):
        pickle.dumps(model_of_lambdas())


def test_code_saved_by_another_python_is_refused(monkeypatch):
    saved = pickle.dumps(model_of_lambdas())
    monkeypatch.setattr(sys, "version_info", (3, 99, 0))
    with pytest.raises(pickle.UnpicklingError, match="Open it with that Python"):
        pickle.loads(saved)


def test_a_pickle_that_lacks_a_field_is_refused():
    with pytest.raises(pickle.UnpicklingError, match=r"no field 'cov'.*upgrade"):
        object.__new__(jkf.Gaussian).__setstate__({"mean": LEVELS})
