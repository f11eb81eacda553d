"""The repressilator in a living cell: unequal genes, whose rates fluctuate, and amounts that stay positive."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxkf.model.pieces import ODE, Gaussian, Observation
from jaxkf.systems.rings.account import Ring
from jaxkf.types import Input, State

_AMOUNTS = ("m1", "m2", "m3", "p1", "p2", "p3")
_TOLERANCE = 1e-5  # of the logarithms, and far below their noise


def _per_gene(ratios: Array) -> Array:
    """Three factors whose product is 1, from the ratios of the second and the third to the first."""
    logs = jnp.log(jnp.ones(3).at[1:].set(ratios))
    return jnp.exp(logs - logs.mean())


def _drift(x: State, p: dict, t: Array, u: Input) -> Array:
    mrna, protein, activity = x[:3], x[3:6], x[6:]
    unbound = jax.nn.sigmoid(-p["n"] * jnp.roll(protein, 1))
    transcription = (
        (p["alpha"] * _per_gene(p["alpha_ratios"]) * unbound + p["alpha0"]) * 2 * jax.nn.sigmoid(2 * activity)
    )
    turnover = p["beta"] * _per_gene(p["beta_ratios"])
    of_protein = turnover * (jnp.exp(mrna - protein) - 1)
    return p["rate"] * jnp.concatenate([jnp.log(transcription) - mrna, of_protein, -activity / p["activity_time"]])


def _process_noise(x: State, p: dict, t: Array, u: Input) -> Array:
    variances = 2 * p["mrna_sd"] ** 2, p["process_sd"] ** 2, 2 * p["activity_sd"] ** 2 / p["activity_time"]
    return p["rate"] * jnp.concatenate(
        [each * jnp.ones(count) for each, count in zip(variances, (3, 3, 1), strict=True)]
    )


class _Cell(Ring):
    def logarithms(self) -> Mapping[int, str]:
        return dict(enumerate(_AMOUNTS))


CELL = _Cell(
    ODE(_drift, cov=_process_noise, tolerance=_TOLERANCE),
    Observation(
        lambda x, p, t, u: p["offset"] + p["gain"] * jnp.exp(x[3:6][p["reporters"]]),
        cov=lambda x, p, t, u: p["noise_sd"] ** 2 + p["noise_floor"] ** 2,
    ),
    lambda p: Gaussian(p["initial"], cov=p["initial_sd"] ** 2),
    state_names=(*(f"log_{name}" for name in _AMOUNTS), "activity"),
)
