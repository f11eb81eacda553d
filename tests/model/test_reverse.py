"""Reverse mode through the steps of a linearisation, against forward mode, which shares no derivative with it."""

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxkf.ode.linearization import linearize
from jaxkf.ode.runge_kutta import EULER, RK4, TSITOURAS
from jaxkf.ode.solver import Solver
from jaxkf.ode.stepping import Limits

NOISES = {
    "none": lambda x, z: None,
    "variances": lambda x, z: z[4] * (1 + x**2),
    "matrix": lambda x, z: jnp.outer(x, x) * z[4] + jnp.eye(2),
}


@pytest.mark.parametrize(
    ("scheme", "noise"),
    [
        pytest.param(RK4, "matrix", id="rk4"),
        pytest.param(TSITOURAS, "variances", id="adaptive", marks=pytest.mark.extended),
        pytest.param(EULER, "none", id="euler", marks=pytest.mark.extended),
    ],
)
def test_on_both_sides_of_the_ends_of_blocks(scheme, noise):
    def score(z, steps):
        def field(x, s, theta):
            rate = jnp.array([x[1] * jnp.cos(z[3] * s), -theta[0] * jnp.sin(x[0]) - z[3] * x[0] * x[1]])
            return rate, NOISES[noise](x, z)

        solver = Solver(scheme, jnp.asarray(1e-4), Limits(1 / steps, jnp.int32(500), 500))
        entries, _ = jax.flatten_util.ravel_pytree(linearize(solver, field, z[:2], z[2:3], jnp.ones(2)))
        return entries @ np.cos(np.arange(len(entries)))

    z = np.array([0.8, -0.3, 1.2, 0.5, 0.2])
    both = jax.jit(lambda steps: (jax.grad(score)(z, steps), jax.jacfwd(score)(z, steps)))
    for steps in (1.0, 15.0, 16.0, 17.0, 32.0, 33.0, 64.0, 65.0, 128.0, 449.0):
        backward, forward = both(steps)
        assert (forward[:4] != 0).all()
        assert_allclose(backward, forward, rtol=1e-10, equal_nan=False)
