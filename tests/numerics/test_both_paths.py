"""The single-kernel path gives the general path's numbers, for each solver, method and transformation."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from tests.numerics.fusion_checks import has_kernel

_rng = np.random.default_rng(0)
TIMES = np.cumsum(_rng.uniform(0.05, 0.15, 8))
YS = np.where(_rng.random((8, 3)) < 0.2, np.nan, _rng.normal(2, 0.3, (8, 3)))
MIXING, THETAS = _rng.normal(size=(3, 5)) / 10, _rng.normal(size=(17, 5))
SOLVERS = {
    "map": None,
    "euler": {"max_step": 0.03},
    "rk4": {"max_step": 0.06},
    "adaptive": {},
    "exact": {},
    "stiff": {},
}
METHODS = {"EKF": jaxkf.EKF(), "square_root": jaxkf.EKF(square_root=True), "UKF": jaxkf.UKF()}


def transformed(solver, method, transformation):
    """Built from new functions each time, so that nothing compiled is reused."""

    def drift(x, p, t, u):
        m, q = x[:3], x[3:]
        if solver == "exact":
            return jnp.concatenate([p["k"][0] - jnp.roll(q, 1) - m, 3 * p["k"] * (m - q)])
        return jnp.concatenate([10 * p["k"][0] / (1 + jnp.roll(q, 1) ** 2) - m, 3 * p["k"] * (m - q) * (1 + t)])

    options = SOLVERS[solver]
    step = jaxkf.Map(lambda x, *rest: x + 0.1 * drift(x, *rest), 0.01)
    model = jaxkf.Model(
        step if options is None else jaxkf.ODE(drift, 0.1, solver=solver, **options),
        jaxkf.Observation(lambda x, *_: x[3:], lambda x, p, t, u: 0.1 * jnp.diag(p["k"]) + 0.02),
        jaxkf.Gaussian(np.linspace(1, 2, 6), 0.1),
    )
    run = lambda verb, theta: verb(model, {"k": jnp.exp(MIXING @ theta)}, YS, times=TIMES, method=METHODS[method])
    likelihood = lambda theta: run(jaxkf.log_likelihood, theta)
    return {
        "jacfwd": (jax.jacfwd(likelihood), THETAS[0]),
        "jvp": (lambda theta: jax.jvp(likelihood, (theta,), (THETAS[1],)), THETAS[0]),
        "grad": (jax.grad(likelihood), THETAS[0]),
        "vmap": (jax.vmap(lambda theta: run(jaxkf.smooth, theta)), THETAS),
    }[transformation]


def marks(solver, method, transformation):
    """CI compares every solver in a gradient and in a batch of smoothers."""
    if (solver, method, transformation) in {("euler", "EKF", "jvp"), ("map", "EKF", "jacfwd")}:
        return pytest.mark.core
    return pytest.mark.extended if method == "EKF" and transformation in ("grad", "vmap") else pytest.mark.slow


CASES = [
    pytest.param(*case, marks=marks(*case))
    for case in itertools.product(SOLVERS, METHODS, ["jacfwd", "jvp", "grad", "vmap"])
    if case[1] == "EKF" or case[0] in ("map", "euler") or case[:2] == ("adaptive", "UKF")
]


def run(*case):
    fn, argument = transformed(*case)
    compiled = jax.jit(fn).lower(argument).compile()
    return jax.tree.leaves(compiled(argument)), compiled


@pytest.mark.parametrize(("solver", "method", "transformation"), CASES)
def test_both_paths_agree(solver, method, transformation, monkeypatch):
    fast, compiled = run(solver, method, transformation)
    assert has_kernel(compiled)
    monkeypatch.setenv("JAXKF_FUSE", "0")
    for found, expected in zip(fast, run(solver, method, transformation)[0], strict=True):
        assert np.isfinite(expected).all()
        assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
