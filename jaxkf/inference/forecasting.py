"""Forecasts with bands."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.filters.ekf import EKF
from jaxkf.filters.method import Evidence, Method, Row
from jaxkf.inference import driver
from jaxkf.inference.problem import Problem
from jaxkf.inference.results import Moments
from jaxkf.inference.rows import Rows
from jaxkf.inference.status import Status, announce
from jaxkf.inference.verbs import compiled, prepare
from jaxkf.model.pieces import Model
from jaxkf.model.validation import as_count, as_floats
from jaxkf.numerics.node import Node
from jaxkf.numerics.tracing import is_concrete


class Forecast(Node):
    """The future given the data. Only that of a fit includes the parameters' own uncertainty.

    Attributes:
        states, observations: `Moments` at the future times. The observations' include measurement noise.
        status: as for `filter`, with rows counted from the first of the data.
    """

    states: Moments
    observations: Moments
    status: Status


def forecast(
    model: Model,
    params: Any,
    ys: Any,
    ahead: Any,
    *,
    times: Any = None,
    inputs: Any = None,
    method: Method = EKF(),
    key: Any = None,
) -> Forecast:
    """Filter `ys`, then predict the states and the measurements at later times.

    Args:
        ahead: the future times, or a number of rows at the data's mean spacing.
        inputs: one row for each time, past and future. The other arguments are those of `filter`.

    >>> import jaxkf
    >>> walk = jaxkf.linear(1.0, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> forecast(walk, {}, [2.0], 2).observations.variance.tolist()
    [[2.5], [3.5]]
    """
    ys = prepare(model, params, ys, times, None, method, key)[-1].ys
    past = np.arange(float(len(ys))) if times is None else as_floats(times, "times")
    ahead = future_times(past, ahead)
    columns = inputs.values() if isinstance(inputs, dict) else [inputs]
    if any(np.shape(column)[:1] == (len(past),) for column in columns):
        raise ValueError(
            f"inputs has the data's {len(past)} rows only. Append {len(ahead)} more, one for each future time."
        )
    all_times = (np if is_concrete((past, ahead)) else jnp).concatenate([past, ahead])
    padded = jnp.concatenate([ys, jnp.full((len(ahead), *ys.shape[1:]), jnp.nan, ys.dtype)])
    states, observations, status = _moments(*prepare(model, params, padded, all_times, inputs, method, key))
    announce(status)
    future = lambda moments: jax.tree.map(lambda x: x[len(ys) :], moments)._replace(times=ahead)
    return Forecast(future(states), future(observations), status)


def future_times(past: Any, ahead: Any) -> Any:
    """`ahead` as times, from the data's."""
    if np.ndim(ahead) == 0:
        spacing = (past[-1] - past[0]) / (len(past) - 1) if len(past) > 1 else 1.0
        ahead = past[-1] + spacing * np.arange(1, as_count(ahead, "ahead, as a number of rows,") + 1)
    ahead = as_floats(ahead, "ahead")
    if ahead.ndim != 1 or not len(ahead):
        raise ValueError(f"ahead has shape {ahead.shape}; it must be a number of rows or a vector of future times.")
    return ahead


@compiled
def _moments(problem: Problem, rows: Rows) -> tuple[Moments, Moments, Status]:
    def keep(state: Any, evidence: Evidence, row: Row) -> tuple[Moments, Moments]:
        fields: dict[str, Array] = problem.method.summarize(state, row.angles)
        names = problem.model.state_names
        states = Moments(fields["mean"], fields["cov"], names=names, _variance=fields.get("_variance"))
        return states, Moments(*problem.method.expect(state, row), names=tuple(f"y{j}" for j in range(len(row.y))))

    progress, (states, observations) = driver.forward(problem, rows, keep)
    return states, observations, progress.status
