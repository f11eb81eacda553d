"""Observability and controllability along a trajectory."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.filters.ekf import EKF
from jaxkf.inference import driver
from jaxkf.inference.labels import is_labelled
from jaxkf.inference.problem import Place, Problem
from jaxkf.inference.rows import Rows
from jaxkf.inference.verbs import compiled, prepare
from jaxkf.model.pieces import Model
from jaxkf.types import InputRows, Numbers, Times, UserParams


@dataclasses.dataclass(frozen=True)
class Gramian:
    """A Gramian of the model, linearised along a trajectory.

    Attributes:
        matrix: (n, n).
        rank: how many directions it reaches, judged with each state scaled to unit size, so in any units.
        missing: (n - rank, n), unit vectors that span the directions it does not reach.
    """

    matrix: np.ndarray
    rank: int
    missing: np.ndarray


def observability(
    model: Model, params: UserParams, states: Numbers, *, times: Times = None, inputs: InputRows = None
) -> Gramian:
    """Which directions of the first state show in the measurements: the sum over k of (H_k F_k..0)' (H_k F_k..0).

    `states` is the trajectory, (T, n), such as a smoother's mean. The other arguments are those of `filter`.

    >>> import jaxkf
    >>> speed_only = jaxkf.linear([[1, 1], [0, 1]], [0, 1], Q=0.0, R=1.0, initial=jaxkf.Gaussian([0, 0], 1.0))
    >>> np.abs(observability(speed_only, {}, np.zeros((5, 2))).missing).tolist()
    [[1.0, 0.0]]
    """
    transitions, sensors, _ = _linearize(model, params, states, times, inputs)
    carried = np.eye(transitions.shape[-1])
    rows = []
    for transition, sensor in zip(transitions, sensors, strict=True):
        rows.append(sensor @ carried)
        carried = transition @ carried
    return _gramian(np.concatenate(rows))


def controllability(
    model: Model, params: UserParams, states: Numbers, *, times: Times = None, inputs: InputRows
) -> Gramian:
    """Which directions of the last state the inputs can move: the sum over k of (F_T..k+1 B_k) (F_T..k+1 B_k)'.

    The arguments are those of `observability`.

    >>> import jaxkf
    >>> pushed = jaxkf.linear([[1, 1], [0, 1]], [1, 0], 0.0, 1.0, jaxkf.Gaussian([0, 0], 1.0), B=[0, 1])
    >>> controllability(pushed, {}, np.zeros((3, 2)), inputs=np.zeros(3)).rank
    2
    """
    if inputs is None or isinstance(inputs, dict):
        raise ValueError("controllability needs inputs, as an array with one row per state.")
    inputs = inputs.astype(float) if is_labelled(inputs) else np.asarray(inputs, float)
    transitions, _, controls = _linearize(model, params, states, times, inputs)
    n = transitions.shape[-1]
    carried = np.eye(n)
    rows = [np.zeros((1, n))]  # so that a single row, which has no step, gives a Gramian of zero
    # Backwards from the last step, which starts at the last row but one.
    for transition, control in zip(transitions[-2::-1], controls[-2::-1], strict=True):
        rows.append((carried @ control.reshape(len(control), -1)).T)
        carried = carried @ transition
    return _gramian(np.concatenate(rows))


def _linearize(model: Model, params: UserParams, states: Numbers, times: Times, inputs: InputRows) -> list[np.ndarray]:
    """The Jacobians F, H and B at each row. The states travel through `prepare` in the place of `ys`."""
    if np.ndim(states) != 2 or not np.isfinite(states).all():
        raise ValueError(f"states must be finite, with shape (rows, states), not {np.shape(states)}.")
    return [np.asarray(x, float) for x in _jacobians(*prepare(model, params, states, times, inputs, EKF(), None))]


@compiled
def _jacobians(problem: Problem, rows: Rows) -> tuple[Array, Array, Array]:
    def at(x: Array, here: Place, after: Place) -> tuple[Array, Array, Array]:
        step = lambda u: problem.own_row(here._replace(input=u), after, x).dynamics.linearize(x, jnp.ones_like(x))
        values = jax.tree.leaves(here.input)
        is_array = len(values) == 1 and jnp.issubdtype(values[0].dtype, jnp.floating)
        control = jax.tree.leaves(jax.jacfwd(lambda u: step(u).mean)(here.input))[0] if is_array else jnp.zeros(0)
        return step(here.input).jacobian, problem.own_row(here, here, x).observation.linearize(x, x).jacobian, control

    here = driver.places_of(rows)
    return jax.lax.map(lambda args: at(*args), (rows.ys, here, driver.following(here)))


def _gramian(rows: np.ndarray) -> Gramian:
    if not np.isfinite(rows).all():
        raise ValueError("The Jacobians overflow or are undefined along these states. Use a shorter stretch.")
    scaled, scale = rows, np.ones(rows.shape[1])
    for _ in range(10):  # balance rows and columns, which changes no rank
        largest = np.abs(scaled).max(0), np.abs(scaled).max(1)
        column_sizes, row_sizes = (np.where(size > 0, size, 1) for size in largest)
        scaled = scaled / np.sqrt(np.outer(row_sizes, column_sizes))
        scale = scale * np.sqrt(column_sizes)
    _, values, directions = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
    rank = int((values > np.finfo(jnp.zeros(()).dtype).eps ** 0.5 * values.max()).sum())
    missing = directions[rank:] / scale
    return Gramian(rows.T @ rows, rank, missing / np.linalg.norm(missing, axis=1, keepdims=True))
