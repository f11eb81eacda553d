"""The shape of one cycle: a cosine and its overtones."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

OVERTONE_SDS = np.array([0.3, 0.15, 0.075])  # of their priors, relative to the fundamental
OVERTONES = len(OVERTONE_SDS)
_ONE_TURN = np.linspace(0, 2 * np.pi, 48, endpoint=False)


def wave(phase: ArrayLike, overtones: ArrayLike) -> Array:
    """The waveform at these phases. It has the mean 0, and spans 2 from trough to peak.

    `overtones` (K, 2) holds the cosine's and the sine's weight at twice the frequency, three times, and so on.
    """
    return 2 * _unscaled(phase, overtones) / jnp.ptp(_unscaled(_ONE_TURN, overtones))


def peak_phase(overtones: ArrayLike) -> float:
    phases = np.linspace(-np.pi, np.pi, 721)
    return float(phases[np.argmax(_unscaled(phases, overtones))])


def _unscaled(phase: ArrayLike, overtones: ArrayLike) -> Array:
    cosines, sines = jnp.asarray(overtones).T
    angles = jnp.asarray(phase)[..., None] * np.arange(2, 2 + len(cosines))
    return jnp.cos(phase) + (cosines * jnp.cos(angles) + sines * jnp.sin(angles)).sum(-1)
