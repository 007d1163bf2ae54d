"""What a first answer costs: the traces, compilations and imports of a new process, and of a second fit on one map."""

import dataclasses
import functools
import json
import os
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcar as jc
from jaxcar.inference.laplace import draws
from jaxcar.model.build import build_model
from jaxcar.model.terms import bym2
from jaxcar.priors import defaults
from jaxcar.runtime import fingerprint as fingerprints
from jaxcar.runtime.fingerprint import fingerprint

SCRIPT = """
import json, sys
import jax, numpy as np, pandas as pd

events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **about: events.append([name, str(about)]))
import jaxcar as jc

size, method, priors = int(sys.argv[1]), sys.argv[2], {}
if sys.argv[3:]:
    import numpyro.distributions as dist

    priors = {"bym2(id).sigma": jc.priors.on_precision(dist.LogNormal(2.0, 1.0)), "bym2(id).phi": dist.Beta(2.0, 5.0)}
    priors["x"] = dist.StudentT(4.0, 0.5, 2.0)
    events.clear()
graph = jc.Graph.from_edges(np.arange(size - 1), np.arange(1, size))
data = pd.DataFrame({"id": np.arange(size), "y": 20 + np.arange(size) % 7 * 3, "x": np.cos(np.arange(size))})
fit = jc.fit("y ~ x + bym2(id)", data, graph, family="poisson", priors=priors, method=method, chains=2, draws=200)
text = str(fit.summary())
events = [each for each in events if "/compile/" in each[0]]
print(json.dumps({"summary": text, "events": events, "modules": list(sys.modules)}))
"""
HEAVY = {"arviz", "geopandas", "h5py", "libpysal", "matplotlib", "numpyro", "shapely", "xarray"}
HEAVY |= {"scipy.fft", "scipy.interpolate", "scipy.optimize", "scipy.spatial", "scipy.stats"}


def new_process(folder, hash_seed, *arguments):
    environment = os.environ | {"JAXCAR_CACHE": str(folder), "PYTHONHASHSEED": str(hash_seed)}
    return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, *arguments], env=environment, timeout=600))


@pytest.mark.parametrize("method", ["laplace", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_second_process_traces_nothing_and_neither_imports_much(tmp_path, method):
    first, again, similar = (new_process(tmp_path, k, size, method) for k, size in enumerate(["20", "20", "21"]))
    assert first["events"]
    assert again["events"] == similar["events"] == []
    assert again["summary"] == first["summary"] != similar["summary"]
    assert not HEAVY & {*first["modules"], *again["modules"]}


def test_a_stored_program_that_calls_lapack_runs_in_a_new_process(tmp_path):
    script = (
        "import numpy as np, jax.numpy as jnp; from jaxcar.runtime.programs import Program; "
        "print(Program(jnp.linalg.cholesky)(4 * np.eye(2, dtype='f4')).trace())"
    )
    for _ in range(2):
        printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"JAXCAR_CACHE": tmp_path})
        assert float(printed) == 4
    assert any(tmp_path.iterdir())


@pytest.mark.slow
def test_numpyros_priors_hit_the_cache_whatever_the_hash_seed(tmp_path):
    first, *others = (new_process(tmp_path, seed, "20", "laplace", "priors") for seed in range(3))
    assert any("step" in about for _, about in first["events"])
    for other in others:
        assert not any("step" in about or "report" in about for _, about in other["events"])
        assert other["summary"] == first["summary"]


GRAPH = jc.Graph.from_edges(np.arange(11), np.arange(1, 12))
DATA = pd.DataFrame({"id": np.arange(12), "y": 20 + np.arange(12) % 5 * 4, "x": np.cos(np.arange(12))})
THETAS = np.zeros((3, 2))


def model(formula="y ~ x + bym2(id)", data=DATA, family="poisson", **priors):
    return build_model(formula, data, GRAPH, family=family, priors={f"bym2(id).{k}": v for k, v in priors.items()})[0]


def key(of=None, thetas=THETAS):
    return fingerprint(draws.report.__wrapped__, (of or model(), thetas))


@pytest.fixture(autouse=True)
def untouched(monkeypatch, float64):
    """As in a process where no other test has replaced anything."""
    monkeypatch.setattr(fingerprints, "history", fingerprints.History())


def test_values_leave_the_fingerprint_alone():
    assert key() is not None
    assert key() == key(model(data=DATA.assign(y=DATA.y + 1))) == key(model(sigma=jc.priors.pc_scale(3.0)))
    assert key() == key(model(phi=jc.priors.pc_mixing(GRAPH, 0.3)))
    assert key(model(sigma=dist.Gamma(1.0, 2.0))) == key(model(sigma=dist.HalfNormal(4.0)))
    assert key(model(sigma=dist.LogNormal(1.0, 2.0))) == key(model(sigma=dist.LogNormal(3.0, 4.0)))


def test_whatever_changes_the_program_changes_the_fingerprint(monkeypatch):
    powers = [power(dist.HalfCauchy(2.0)) for power in (jc.priors.on_variance, jc.priors.on_precision)]
    priors = [dist.HalfNormal(1.0), dist.HalfCauchy(1.0), dist.TruncatedNormal(low=0.0), dist.LogNormal(), *powers]
    keys = [key(), *(key(model(sigma=prior)) for prior in priors)]
    keys += [key(model(f"y ~ x + {term}(id)")) for term in ("bym", "car", "leroux")]
    keys += [key(model("y ~ bym2(id)")), key(model(family="negative_binomial"))]
    keys += [key(thetas=each) for each in (np.zeros((4, 2)), THETAS.astype(np.float32), 0.0, np.float64(0))]
    keys.append(fingerprint(bym2.loadings, (model(), THETAS)))
    built = model()
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            keys.append(key(built))
    for owner, name, value in ((jax, "__version__", "0"), (fingerprints, "_source", lambda: "edited")):
        with monkeypatch.context() as patch:
            patch.setattr(owner, name, value)
            keys.append(key(built))
    monkeypatch.setenv("JAXCAR_LAYOUT", "accelerator")
    keys.append(key(built))
    assert None not in keys
    assert len(set(keys)) == len(keys)


def test_a_users_code_has_no_fingerprint():
    class Mine(dist.HalfNormal):
        pass

    def with_loadings(loadings):
        built = model()
        return dataclasses.replace(built, effects=(dataclasses.replace(built.effects[0], loadings=loadings),))

    assert key(with_loadings(functools.partial(bym2.loadings))) is not None
    assert key(with_loadings(functools.partial(lambda at: bym2.loadings(at)))) is None
    assert key(model(sigma=Mine(1.0))) is None
    assert key(model(sigma=jc.priors.on_variance(Mine(1.0)))) is None
    assert fingerprint(lambda x: x, (1.0,)) is None


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        ("jaxcar.distributions.interpolation", "_REACH", 0.9),
        ("jaxcar.inference.hyperparameters", "_values", lambda *_: None),
        ("jaxcar.priors.defaults.UnitUniform", "constrain", defaults.Prior.constrain),
        ("numpyro.distributions.HalfCauchy", "log_prob", lambda *_: 0.0),
    ],
)
def test_patched_code_never_meets_the_program_of_the_original(monkeypatch, owner, name, value):
    built = model(sigma=dist.HalfCauchy(1.0))
    original = key(built)
    assert original is not None
    with monkeypatch.context() as patch:
        patch.setattr(f"{owner}.{name}", value)
        assert key(built) is None
        patch.setattr(fingerprints, "history", fingerprints.History())  # a process that was patched from the start
        assert key(built) != original
    assert key(built) is None  # JAX may still hold a trace of the patched code
