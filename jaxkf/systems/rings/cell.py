"""The repressilator in a living cell: unequal genes, whose rates fluctuate, and amounts that stay positive.

Both models have seven states: three for the mRNAs, the proteins' logarithms, and that of the cell's activity.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxkf.fitting.interpreted import LogAmounts
from jaxkf.model.pieces import ODE, Gaussian, Observation
from jaxkf.systems.rings.account import Ring
from jaxkf.types import Input, State

_AMOUNTS = ("m1", "m2", "m3", "p1", "p2", "p3", "activity")
_LOGS = tuple(f"log_{name}" for name in _AMOUNTS)
_TOLERANCE = 1e-5  # of the logarithms, and far below their noise

_REPORTERS = Observation(
    lambda x, p, t, u: p["offset"] + p["gain"] * jnp.exp(x[3:6][p["reporters"]]),
    cov=lambda x, p, t, u: p["noise_sd"] ** 2 + p["noise_floor"] ** 2,
)


def _initial(p: dict) -> Gaussian:
    return Gaussian(p["initial"], cov=p["initial_sd"] ** 2)


def _per_gene(ratios: Array) -> Array:
    """Three factors whose product is 1, from the ratios of the second and the third to the first."""
    logs = jnp.log(jnp.ones(3).at[1:].set(ratios))
    return jnp.exp(logs - logs.mean())


def _transcription(x: State, p: dict) -> Array:
    unbound = jax.nn.sigmoid(-p["n"] * jnp.roll(x[3:6], 1))
    return (p["alpha"] * _per_gene(p["alpha_ratios"]) * unbound + p["alpha0"]) * jnp.exp(x[6])


def _turnover(p: dict) -> Array:
    return p["beta"] * _per_gene(p["beta_ratios"])


def _activity_pace(p: dict) -> Array:
    return jnp.mean(p["beta"]) / p["activity_time"]


def _drift_with(of_mrna: Array, log_mrna: Array, x: State, p: dict) -> Array:
    of_protein = _turnover(p) * (jnp.exp(log_mrna - x[3:6]) - 1)
    return p["rate"] * jnp.concatenate([of_mrna, of_protein, -_activity_pace(p) * x[6:]])


def _fluctuations(x: State, p: dict, t: Array, u: Input) -> Array:
    """The noise that does not depend on how many molecules there are."""
    of_mrna = jnp.ones(3) * 2 * p["mrna_sd"] ** 2
    of_protein = jnp.ones(3) * p["process_sd"] ** 2 * p["beta"]
    of_activity = jnp.ones(1) * 2 * p["activity_sd"] ** 2 * _activity_pace(p)
    return p["rate"] * jnp.concatenate([of_mrna, of_protein, of_activity])


def _cell_drift(x: State, p: dict, t: Array, u: Input) -> Array:
    return _drift_with(_transcription(x, p) * jnp.exp(-x[:3]) - 1, x[:3], x, p)


def _cell_noise(x: State, p: dict, t: Array, u: Input) -> Array:
    """A birth or a death changes the logarithm of N molecules by about 1 / (N + 1)."""
    mrna, protein = jnp.exp(x[:3]), jnp.exp(x[3:6])
    events = p["molecules"] * jnp.concatenate([_transcription(x, p) + mrna, _turnover(p) * (mrna + protein)])
    of_reactions = p["rate"] * events / (p["molecules"] * jnp.exp(x[:6]) + 1) ** 2
    return _fluctuations(x, p, t, u).at[:6].add(of_reactions)


def _quick_log_amounts(x: State, p: dict, t: Array, u: Input) -> Array:
    return jnp.concatenate([x[:3] + jnp.log(_transcription(x, p)), x[3:]])


def _quick_drift(x: State, p: dict, t: Array, u: Input) -> Array:
    return _drift_with(-x[:3], _quick_log_amounts(x, p, t, u)[:3], x, p)


class _Cell(Ring):
    def log_amounts(self) -> LogAmounts:
        return LogAmounts(_AMOUNTS, lambda x, p, t, u: x)


class _QuickCell(Ring):
    def log_amounts(self) -> LogAmounts:
        return LogAmounts(_AMOUNTS, _quick_log_amounts)


CELL = _Cell(ODE(_cell_drift, cov=_cell_noise, tolerance=_TOLERANCE), _REPORTERS, _initial, state_names=_LOGS)
QUICK_CELL = _QuickCell(
    ODE(_quick_drift, cov=_fluctuations, tolerance=_TOLERANCE),
    _REPORTERS,
    _initial,
    state_names=("burst1", "burst2", "burst3", *_LOGS[3:]),
)
