"""A rhythm of any waveform, whose period, amplitude and baseline may change."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.model.pieces import ODE, Gaussian, Model, Observation
from jaxkf.noise import Correlated, Normal
from jaxkf.systems.rhythms.reading import Rhythm
from jaxkf.systems.rhythms.scatter import WOBBLE_TIME
from jaxkf.systems.rhythms.waveform import OVERTONES, wave
from jaxkf.types import Input, State


def _drift(x: State, p: dict, t: Array, u: Input) -> Array:
    _, wobble, target = x
    pace = 1 / (WOBBLE_TIME * p["usual_period"])
    return jnp.array([2 * np.pi / p["period"], pace * (target - wobble), -pace * target])


def _process_noise(x: State, p: dict, t: Array, u: Input) -> Array:
    return jnp.array([(2 * np.pi * p["jitter"]) ** 2, 0, 4 * p["wobble_sd"] ** 2 / WOBBLE_TIME]) / p["usual_period"]


def _initial(p: dict) -> Gaussian:
    of_wobble = p["wobble_sd"] ** 2 * np.array([[0, 0, 0], [0, 1, 1], [0, 1, 2]])
    unsettled = jnp.array([p["initial_sd"], p["transient_sd"], p["transient_sd"]])
    return Gaussian(jnp.array([p["initial"], 0, 0]), cov=of_wobble + jnp.diag(unsettled**2))


def _reading(x: State, p: dict, t: Array, u: Input) -> Array:
    phase, wobble, _ = x
    cycle = p["amplitude"] * wave(phase, p["overtones"], p["extremes"])
    return p["baseline"] + cycle + wobble + p["transient"] * _unsettled(p, t)


def _unsettled(p: dict, t: Array) -> Array:
    return jnp.exp(jnp.minimum(p["origin"] - t, 0) / p["transient_time"])


def _white_sd(x: State, p: dict, t: Array, u: Input) -> Array:
    """A real transient is no exact exponential, so the first readings count for less."""
    return jnp.sqrt(p["noise_sd"] ** 2 + (p["transient_sd"] * _unsettled(p, t)) ** 2)


def model_for(usual_period: float, expected: float | None = None) -> Model:
    return Rhythm(
        ODE(_drift, cov=_process_noise, angles=[0], solver="rk4", max_step=WOBBLE_TIME * usual_period / 2),
        Observation(_reading, noise=Correlated(Normal(_white_sd), sd="drift_sd", timescale="drift_time")),
        _initial,
        expected,
        state_names=("phase", "wobble", "wobble_target"),
    )


def rhythm() -> tuple[Model, dict]:
    """Any rhythm, on a baseline, after a first transient:

        d phase = 2 pi / period(t) dt + jitter
        y = baseline(t) + amplitude(t) wave(phase) + transient exp(-(t - origin) / transient_time) + errors

    `wave` is a cosine with `overtones`, scaled so that `amplitude` is half of peak to trough; `extremes` are the
    phases of those two. `jitter` is the sd, in cycles, that the phase gains by chance in a `usual_period`. The errors
    are white (`noise_sd`), lingering for `drift_time` (`drift_sd`), and smooth over an eighth of a cycle (`wobble_sd`).
    During the transient they are larger by `transient_sd`. `initial` and `initial_sd` give the first phase. The values
    here suit a daily rhythm in hours.

    >>> model, params = rhythm()
    >>> params["period"]
    24.0
    """
    cycle = {
        "overtones": np.zeros((OVERTONES, 2)),
        "extremes": np.array([0, np.pi]),
        "jitter": 0.01,
        "usual_period": 24.0,
    }
    transient = {"transient": 0.0, "transient_time": 2.0, "transient_sd": 0.0, "origin": 0.0}
    errors = {"noise_sd": 0.1, "drift_sd": 0.05, "drift_time": 2.0, "wobble_sd": 0.05}
    curves = {"period": 24.0, "amplitude": 1.0, "baseline": 0.0}
    return model_for(24.0), curves | cycle | transient | errors | {"initial": 0.0, "initial_sd": 0.5}
