"""The repressilator: three genes in a ring, each repressing the next."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.fitting.terms.term import Unknown
from jaxkf.model.pieces import ODE, Gaussian, Model, Observation
from jaxkf.model.validation import as_molecules
from jaxkf.systems.rings.account import Ring
from jaxkf.types import Input, State


def _transcription(x: State, p: dict) -> Array:
    repressor = jnp.roll(x[3:], 1)
    # A filter's estimate can be negative, where the power and its derivatives would be NaN.
    bound = jnp.where(repressor > 0, jnp.where(repressor > 0, repressor, 1) ** p["n"], 0)
    return p["alpha"] / (1 + bound) + p["alpha0"]


def _drift(x: State, p: dict, t: Array, u: Input) -> Array:
    mrna, protein = x[:3], x[3:]
    return p["rate"] * jnp.concatenate([_transcription(x, p) - mrna, p["beta"] * (mrna - protein)])


def _reaction_noise(x: State, p: dict, t: Array, u: Input) -> Array:
    """Each birth and each death adds to the variance of its own species."""
    mrna, protein = jnp.abs(x[:3]), jnp.abs(x[3:])
    return p["rate"] * jnp.concatenate([_transcription(x, p) + mrna, p["beta"] * (mrna + protein)]) / p["molecules"]


_MODEL = Ring(
    ODE(_drift, cov=lambda x, p, t, u: p["rate"] * p["process_sd"] ** 2),
    Observation(
        lambda x, p, t, u: p["offset"] + p["gain"] * x[3:][p["reporters"]], cov=lambda x, p, t, u: p["noise_sd"] ** 2
    ),
    lambda p: Gaussian(p["initial"], cov=p["initial_sd"] ** 2),
    state_names=("m1", "m2", "m3", "p1", "p2", "p3"),
)


_MOLECULAR = dataclasses.replace(_MODEL, dynamics=ODE(_drift, cov=_reaction_noise))


def repressilator(
    *, reporters: Sequence[int] = (0, 1, 2), per_gene: bool = False, molecules: float | Unknown | None = None
) -> tuple[Model, dict]:
    """Elowitz and Leibler's oscillator, in which protein j = i - 1 represses gene i:

        dm_i/dt = rate (alpha / (1 + p_j^n) + alpha0 - m_i),    dp_i/dt = rate beta (m_i - p_i)
        y = offset + gain p[reporters] + noise

    `alpha`, `alpha0`, `beta` and `n` are each one number or one per gene; `gain`, `offset` and `noise_sd` one or one
    per reporter. `process_sd` is per unit of the model's own time, 1 / rate. `initial` and `initial_sd` give the start.

    Args:
        reporters: which proteins are measured, counted from 0, in the order of the data's columns.
        per_gene: return `alpha`, `alpha0` and `beta` as three values each.
        molecules: how many make one unit of m and p. The noise of their births and deaths then replaces `process_sd`.

    >>> model, params = repressilator(reporters=[2])
    >>> params["alpha"], params["reporters"].tolist()
    (500.0, [2])
    """
    genes = np.asarray(reporters)
    if genes.ndim != 1 or genes.dtype.kind not in "iu" or not np.isin(genes, range(3)).all():
        raise ValueError(f"reporters must list some of the genes 0, 1 and 2, not {reporters!r}.")
    kinetics = {"alpha": 500.0, "alpha0": 0.5, "beta": 5.0}
    noise = {"process_sd": 0.001**0.5} if molecules is None else {"molecules": as_molecules(molecules)}
    model = _MODEL if molecules is None else _MOLECULAR
    return model, {
        **{name: np.full(3, value) if per_gene else value for name, value in kinetics.items()},
        "n": 2.0,
        "rate": 1.0,
        "gain": 1.0,
        "offset": 0.0,
        "reporters": genes,
        **noise,
        "noise_sd": 1.5,
        "initial": np.array([0.0, 0, 0, 2, 1, 1]),
        "initial_sd": 0.1,
    }
