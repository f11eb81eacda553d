"""What only a fresh process shows: the effects of importing, aborts in XLA, and float32 with x64 off."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

IMPORT = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
from jaxkf import *
assert dict(os.environ) == before[0]
assert before[1].items() <= jax.config.values.items()
assert not {"pandas", "matplotlib", "diffrax"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
TRACK = """
import jax.numpy as jnp, numpy as np, jaxkf
rng = np.random.default_rng(0)
times = 1.7e9 + np.cumsum(rng.uniform(0.01, 0.2, 1_000_000))
ys = np.where(rng.random(len(times)) < 0.1, np.nan, np.sin(times - times[0]) + 0.1 * rng.normal(size=len(times)))
model = jaxkf.Model(
    jaxkf.ODE(lambda x, p, t, u: jnp.array([x[1], -jnp.sin(x[0])]), cov=[0, 0.1], solver="rk4"),
    jaxkf.Observation(lambda x, p, t, u: x[0], cov=0.01),
    jaxkf.Gaussian([0, 0], cov=1.0),
)
result = jaxkf.smooth(model, {}, ys, times=times)
"""
LONG_BATCHES = """
import jax, numpy as np, jaxkf
from jaxkf.numerics.fusion import output_buffers
output_buffers.LARGE = 1
model = jaxkf.linear(0.9 * np.eye(2), [1, 1], 0.1, 1.0, jaxkf.Gaussian([0, 0], 1.0))
smooth = lambda ys: jaxkf.smooth(model, {}, ys).cov
for shape in [(1, 9), (2, 1)]:
    np.testing.assert_allclose(jax.vmap(smooth)(np.ones(shape))[0], smooth(np.ones(shape[1])), rtol=1e-5)
"""


def run_fresh(code):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, cwd=Path(__file__).parents[2])


@pytest.mark.core
def test_importing_changes_nothing_and_loads_little():
    run_fresh(IMPORT)


@pytest.mark.core
def test_loops_that_xla_can_remove_do_not_abort_the_process():
    run_fresh(LONG_BATCHES)


@pytest.mark.extended
def test_a_million_clock_stamped_rows_in_float32(tmp_path):
    path = tmp_path / "result.npz"
    run_fresh(TRACK + f"np.savez({str(path)!r}, mean=result.mean, cov=result.cov, total=result.log_likelihood)")
    exec(TRACK, names := {})
    with np.load(path) as single:
        mean, cov, total, double = single["mean"], single["cov"], single["total"], names["result"]
    print(f"means {np.abs(mean - double.mean).max():.1e}, likelihood {abs(total / double.log_likelihood - 1):.1e}")
    assert mean.dtype == cov.dtype == np.float32
    assert (cov == cov.mT).all()
    assert np.linalg.eigvalsh(cov.astype(float)).min() > 0
    assert np.abs(mean - double.mean).max() < 1e-4
    assert np.abs(cov - double.cov).max() < 1e-5
    assert_allclose(total, double.log_likelihood, rtol=1e-5)
