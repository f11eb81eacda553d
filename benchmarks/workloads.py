"""The models that are timed, stated once for every library."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxkf

# How jaxkf is given the covariances. With the last, all entries are correlated by 0.3, for the peers too.
FORMS = "matrices", "functions", "correlated"


class Workload(NamedTuple):
    """x' = f(x, theta) + N(0, q I) and y = h(x) + N(0, r I), from N(start, p0 I). `form` is one of `FORMS`."""

    name: str
    f: Callable
    h: Callable
    theta: np.ndarray
    start: np.ndarray
    q: float
    r: float
    p0: float
    form: str = "matrices"

    def cast(self, dtype):
        return self._replace(theta=self.theta.astype(dtype), start=self.start.astype(dtype))

    def written_with(self, form):
        return self._replace(name=f"{self.name}, {form}", form=form)

    def model(self):
        Q, R, P0 = self.covariances()
        if self.form == "functions":  # as in a fit, where the noise is not known until the filter runs
            Q, R = ((lambda x, p, t, u, cov=cov: cov * (p["theta"][0] / self.theta[0])) for cov in (Q, R))
        return jaxkf.Model(
            jaxkf.Map(lambda x, p, t, u: self.f(x, p["theta"]), Q),
            jaxkf.Observation(lambda x, p, t, u: self.h(x), R),
            jaxkf.Gaussian(self.start, P0),
        )

    def covariances(self):
        n, m, shared = len(self.start), len(self.h(self.start)), 0.3 * (self.form == "correlated")
        sizes = (self.q, n), (self.r, m), (self.p0, n)
        return [(size * ((1 - shared) * np.eye(k) + shared)).astype(self.start.dtype) for size, k in sizes]

    def data(self, rows):
        return jaxkf.simulate(self.model(), {"theta": self.theta}, 0, times=range(rows)).observations


def _lorenz(x, theta):
    return x + 0.009 * jnp.stack(
        [theta[0] * (x[1] - x[0]), x[0] * (theta[1] - x[2]) - x[1], x[0] * x[1] - theta[2] * x[2]]
    )


def _repressilator(x, theta):
    m, p = x[:3], x[3:]
    return x + 0.01 * jnp.concatenate([theta[0] / (1 + jnp.roll(p, 1) ** 2) + theta[1] - m, theta[2] * (m - p)])


LORENZ = Workload(
    "Lorenz", _lorenz, lambda x: x, np.array([10, 28, 8 / 3]), np.array([0.2294, 1.636, 20.81]), 0.01, 0.01, 1
)
REPRESSILATOR = Workload(
    "repressilator",
    _repressilator,
    lambda x: x[3:],
    np.array([500, 0.5, 5]),
    np.array([0.0, 0, 0, 2, 1, 1]),
    0.01,
    2.25,
    1,
)


def ring(n):
    """Lorenz-96 with every second state measured: a sparse Jacobian."""
    f = lambda x, theta: x + 0.01 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + theta[0])
    return Workload(f"ring {n}", f, lambda x: x[::2], np.array([8.0]), np.linspace(-2.0, 8, n), 0.01, 0.5, 1)


def dense_linear(n, dtype=float):
    """Dense random F and H, with half as many channels as states."""
    rng = np.random.default_rng(n)
    F = (0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]).astype(dtype)
    H = (rng.normal(size=(max(n // 2, 1), n)) / n**0.5).astype(dtype)
    return Workload(f"dense {n}", lambda x, theta: F @ x, lambda x: H @ x, np.zeros(1), np.zeros(n), 0.1, 0.5, 1)
