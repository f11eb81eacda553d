"""The update's written-out derivative, against JAX's derivative of the textbook filter and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf

MIXING = np.array([[0.9, 0.2], [-0.3, 0.7]])
THETA = np.array([1.1, 0.4, 0.3, 0.8, 0.6])


def move(x, theta):
    return theta[0] * jnp.tanh(MIXING @ x)


def sense(x, theta, channels):
    return jnp.stack([x[0] + theta[1] * x[1] ** 2, x[0] * x[1], jnp.sin(theta[4] * x[0]) - x[1]])[:channels]


def textbook(theta, ys):
    """The last mean and covariance and the log-likelihood, with all channels of a row at once."""
    mean, cov, total = jnp.array([0.5, theta[3]]), theta[3] * jnp.eye(2), 0
    for row, y in enumerate(ys):
        if row:
            F = jax.jacfwd(move)(mean, theta)
            mean, cov = move(mean, theta), F @ cov @ F.T + theta[2] * jnp.eye(2)
        seen = ~np.isnan(y)
        H, error = jax.jacfwd(sense)(mean, theta, len(y))[seen], y[seen] - sense(mean, theta, len(y))[seen]
        S = H @ cov @ H.T + theta[4] * jnp.eye(seen.sum())
        gain = jnp.linalg.solve(S, H @ cov).T
        total += jax.scipy.stats.multivariate_normal.logpdf(error, 0 * error, S)
        mean, cov = mean + gain @ error, cov - gain @ S @ gain.T
    return mean, cov, total


@pytest.mark.parametrize(("mode", "channels"), [(jax.jacrev, 2), (jax.jacfwd, 3)])
def test_through_a_nonlinear_sensor_with_a_gap(mode, channels):
    ys = np.array([[0.9, 0.2, -0.4], [np.nan, 0.5, 0.1], [0.3, -0.1, 0.6]])[:, :channels]
    model = jaxkf.Model(
        jaxkf.Map(lambda x, p, t, u: move(x, p["theta"]), lambda x, p, t, u: p["theta"][2]),
        jaxkf.Observation(lambda x, p, t, u: sense(x, p["theta"], channels), lambda x, p, t, u: p["theta"][4]),
        lambda p: jaxkf.Gaussian(jnp.array([0.5, p["theta"][3]]), p["theta"][3]),
    )

    def ours(theta):
        result = jaxkf.filter(model, {"theta": theta}, ys)
        return result.mean[-1], result.cov[-1], result.log_likelihood

    expected = jax.jit(jax.jacfwd(lambda theta: textbook(theta, ys)))(THETA)
    for found, wanted in zip(jax.jit(mode(ours))(THETA), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_very_wide_prior_leaves_the_digits(mode):
    """One measurement leaves the variance P R / (P + R), whose derivative in log P is R^2 / P to first order."""

    def variance(logs):
        prior, noise = jnp.exp(logs)
        return jaxkf.filter(jaxkf.linear(1.0, 1.0, 1.0, noise, jaxkf.Gaussian(0.0, prior)), {}, [1.0]).cov[0, 0, 0]

    assert_allclose(jax.jit(mode(variance))(np.log([1e14, 3.0])), [9e-14, 3], rtol=1e-9, atol=1e-14)
