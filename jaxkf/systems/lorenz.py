"""The Lorenz system, in Euler steps."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.model.pieces import Model
from jaxkf.systems.noisy_map import noisy_map
from jaxkf.types import Input


def _step(state: Array, p: dict, t: Array, u: Input) -> Array:
    x, y, z = state
    return state + p["step"] * jnp.stack([p["sigma"] * (y - x), x * (p["rho"] - z) - y, x * y - p["beta"] * z])


_MODEL = noisy_map(_step, lambda x, p, t, u: x, "x", "y", "z")


def lorenz() -> tuple[Model, dict]:
    """Lorenz's chaotic flow, with all three states measured. Each row is one Euler step, of length `step`, of

        dx/dt = sigma (y - x),    dy/dt = x (rho - z) - y,    dz/dt = x y - beta z

    `process_sd` (per row) and `noise_sd` set the noise, and `initial` and `initial_sd` the start.

    >>> model, params = lorenz()
    >>> model.state_names, params["step"]
    (('x', 'y', 'z'), 0.009)
    """
    return _MODEL, {
        "sigma": 10.0,
        "rho": 28.0,
        "beta": 8 / 3,
        "step": 0.009,
        "process_sd": 0.1,
        "noise_sd": 0.1,
        "initial": np.array([0.2294, 1.636, 20.81]),
        "initial_sd": 1.0,
    }
