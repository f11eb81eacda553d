"""The shape of one cycle: a cosine and its overtones."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

OVERTONE_SDS = np.array([0.3, 0.15, 0.075])  # of their priors, relative to the fundamental
OVERTONES = len(OVERTONE_SDS)


def wave(phase: ArrayLike, overtones: ArrayLike, extremes: ArrayLike) -> Array:
    """The waveform at these phases. It has the mean 0, and falls by 2 between the phases of its two `extremes`.

    `overtones` (K, 2) holds the cosine's and the sine's weight at twice the frequency, three times, and so on. To seek
    the extremes anew would double a fit's time, and rough ones err only to second order.
    """
    peak, trough = _unscaled(extremes, overtones)
    return 2 * _unscaled(phase, overtones) / (peak - trough)


def extremes_of(overtones: ArrayLike) -> np.ndarray:
    """The phases of the peak and of the trough."""
    phases = np.linspace(-np.pi, np.pi, 721)
    values = np.asarray(_unscaled(phases, overtones))
    return phases[[values.argmax(), values.argmin()]]


def _unscaled(phase: ArrayLike, overtones: ArrayLike) -> Array:
    cosines, sines = jnp.asarray(overtones).T
    angles = jnp.asarray(phase)[..., None] * np.arange(2, 2 + len(cosines))
    return jnp.cos(phase) + (cosines * jnp.cos(angles) + sines * jnp.sin(angles)).sum(-1)
