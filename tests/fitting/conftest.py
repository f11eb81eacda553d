"""Small models whose fits have closed forms. Tests share them, and so share their compiled code."""

import numpy as np
import pytest

import jaxkf


def static(mean, cov):
    """A model whose state plays no part."""
    return jaxkf.Model(jaxkf.Map(lambda x, p, t, u: x, 0.0), jaxkf.Observation(mean, cov), jaxkf.Gaussian(0.0, 0.0))


@pytest.fixture(scope="session")
def local_level():
    level, noise = (lambda x, p, t, u: p["q"]), (lambda x, p, t, u: p["r"])
    return jaxkf.linear(1.0, 1.0, Q=level, R=noise, initial=jaxkf.Gaussian(0.0, cov=1e12))


@pytest.fixture(scope="session")
def regression():
    """y = a u + b + noise of variance r, with a state that plays no part."""
    return static(lambda x, p, t, u: x + p["a"] * u + p["b"], lambda x, p, t, u: p["r"])


@pytest.fixture(scope="session")
def line():
    rng = np.random.default_rng(0)
    inputs = rng.normal(1, 1, 200)
    return 2 * inputs - 1 + rng.normal(0, 0.5, 200), inputs
