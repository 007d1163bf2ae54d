"""Nothing of size n x n is made: on 40,000 areas, one such matrix would take 6.4 GB in float32."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import re
import jax, numpy as np, pandas as pd
import jaxcar as jc
from jaxcar.distributions import BYM2, CAR, ICAR
from tests.inference.maps import lattice

graph = lattice(200)
for field in ICAR(graph), BYM2(graph, 0.5, 0.7), CAR(graph, 0.5, 0.9):
    draw = field.sample(jax.random.key(0))
    assert np.isfinite(field.log_prob(draw))
counts = np.random.default_rng(0).poisson(10 * np.exp(np.asarray(draw, float)))
fit = jc.fit("y ~ bym2(id)", pd.DataFrame({"id": graph.ids, "y": counts}), graph, family="poisson", progress=False)
assert "pc_mixing" in str(fit) and not fit.warnings
print(re.search(r"VmHWM:\\s*(\\d+) kB", open("/proc/self/status").read())[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
def test_scaling_densities_draws_and_a_fit_with_default_priors_stay_under_2_gb():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    assert 1024 * int(done.stdout) < 2e9
