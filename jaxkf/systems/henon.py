"""The Henon map."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.model.pieces import Model
from jaxkf.systems.noisy_map import noisy_map
from jaxkf.types import Input, State


def _step(x: State, p: dict, t: Array, u: Input) -> Array:
    return jnp.stack([1 - p["a"] * x[0] ** 2 + x[1], p["b"] * x[0]])


_MODEL = noisy_map(_step, lambda x, p, t, u: p["gain"] * x[0], "x", "y")


def henon() -> tuple[Model, dict]:
    """A chaotic map of two states, with one measured channel:

        x' = 1 - a x^2 + y,    y' = b x,    measurement = gain x

    `process_sd` (per row) and `noise_sd` set the noise, and `initial` and `initial_sd` the start. Process noise can
    push an orbit off the attractor and on to infinity; at a variance of 1e-3, most leave within 200 rows.

    >>> model, params = henon()
    >>> model.state_names, params["a"]
    (('x', 'y'), 1.4)
    """
    return _MODEL, {
        "a": 1.4,
        "b": 0.3,
        "gain": 0.3,
        "process_sd": 1e-5**0.5,
        "noise_sd": 1e-3**0.5,
        "initial": np.array([0.6314, 0.1894]),
        "initial_sd": 0.01,
    }
