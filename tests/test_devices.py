"""One device, two devices and two processes give the same results, also for a batch that does not divide evenly."""

import os
import shutil
import socket
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest

import jaxkf

STUDY = """
import sys
import jax, numpy as np, jaxkf
from jax.sharding import Mesh

out, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
else:
    jax.config.update("jax_num_cpu_devices", 2)
assert jax.device_count() == 2

model = jaxkf.linear(lambda x, p, t, u: p["a"], 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, 1.0))
ys = np.random.default_rng(0).normal(size=(3, 20)).cumsum(1)

def results(mesh):
    scores = jaxkf.monte_carlo(model, {"a": 0.9}, 7, times=range(20), runs=5, mesh=mesh)
    batch = jaxkf.batch(lambda ys: jaxkf.log_likelihood(model, {"a": 0.9}, ys), mesh=mesh)(ys)
    fit = jaxkf.fit(model, {"a": jaxkf.Free(0.5)}, [jaxkf.Series(each) for each in ys], mesh=mesh)
    return np.concatenate([np.asarray(x) for x in (scores.rmse, scores.nees, batch, [fit.params["a"]])])

np.save(out, [results(mesh) for mesh in [Mesh(jax.devices(), "runs")] + [None] * (not cluster)])
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    (folder / "study.py").write_text(STUDY)
    subprocess.run([sys.executable, "study.py", "local"], cwd=folder, check=True, timeout=300)
    return folder


def test_a_callers_own_shard_map_is_told_what_it_needs():
    model = jaxkf.linear(0.9, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, 1.0))
    run, ys, rows = jax.vmap(lambda ys: jaxkf.filter(model, {}, ys).mean), np.ones((2, 5)), jax.P("runs")
    shared = partial(jax.shard_map, run, mesh=jax.sharding.Mesh(jax.devices(), "runs"), in_specs=rows, out_specs=rows)
    with pytest.raises((TypeError, ValueError), match="check_vma=False"):
        jax.jit(shared())(ys)
    np.testing.assert_allclose(jax.jit(shared(check_vma=False))(ys), run(ys), rtol=1e-12)


def test_two_devices_agree_with_one(folder):
    two, one = np.load(folder / "local.npy")
    np.testing.assert_allclose(two, one, rtol=1e-10)


@pytest.mark.slow
def test_two_processes_agree_with_one_device(folder):
    """Gloo listens wherever the host name resolves, so this runs only where that is loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    both = f'"$0" study.py rank0 {address} 0 & "$0" study.py rank1 {address} 1 && wait $!'
    private = ["unshare", "--map-root-user", "--net", "--uts", "sh", "-c"]
    isolate = "hostname localhost && ip link set lo up"
    if not shutil.which("unshare") or subprocess.run([*private, isolate], capture_output=True).returncode:
        pytest.skip("needs unshare and ip, to make a network with loopback alone")
    env = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    subprocess.run(
        [*private, f"{isolate} && {{ {both}; }}", sys.executable], cwd=folder, env=env, check=True, timeout=300
    )
    for rank in ("rank0", "rank1"):
        np.testing.assert_allclose(np.load(folder / f"{rank}.npy")[0], np.load(folder / "local.npy")[1], rtol=1e-10)
