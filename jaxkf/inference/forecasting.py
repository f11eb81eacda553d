"""Forecasts with bands."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxkf.filters.ekf import EKF
from jaxkf.filters.method import Evidence, Method, Row
from jaxkf.inference import driver
from jaxkf.inference.horizon import Horizon, horizon_of
from jaxkf.inference.labels import aligned
from jaxkf.inference.problem import Problem, notes_on
from jaxkf.inference.results import Moments, labels
from jaxkf.inference.rows import Rows, as_inputs
from jaxkf.inference.status import Status, announce
from jaxkf.inference.verbs import compiled, prepare, warn_of_loss
from jaxkf.model.arguments import Columns
from jaxkf.model.calendar import Calendar, as_days, labelled
from jaxkf.model.params import calendar_for
from jaxkf.model.pieces import Model
from jaxkf.noise.channels import forecast_quantiles
from jaxkf.numerics.node import Node, static
from jaxkf.numerics.tracing import is_concrete
from jaxkf.types import InputRows, Measurements, MethodState, NumericArray, Seed, Times, UserParams


class Forecast(Node):
    """The future given the data. Only a fit's forecast includes the parameters' own uncertainty.

    Attributes:
        states, observations: `Moments` at the future times. The observations' include measurement noise.
        status: as for `filter`, with rows counted from the first of the data.
        notes: as for `filter`.
    """

    states: Moments
    observations: Moments
    status: Status
    notes: tuple[str, ...] = static(default=())


def forecast(
    model: Model,
    params: UserParams,
    ys: Measurements,
    ahead: Times,
    *,
    times: Times = None,
    inputs: InputRows = None,
    method: Method = EKF(),
    key: Seed = None,
) -> Forecast:
    """Filter `ys`, then predict the states and the measurements at later times.

    Args:
        ahead: the future times, or a number of rows at the data's mean spacing. After dates, it may hold dates, or
            durations since the last row. A `Map` with evenly spaced rows also runs through the rows between.
        inputs: one row for each time, past and future. The other arguments are those of `filter`.

    >>> import jaxkf
    >>> walk = jaxkf.linear(1.0, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> forecast(walk, {}, [2.0], 2).observations.variance.tolist()
    [[2.5], [3.5]]
    """
    ys, _ = aligned(ys, times, None)
    *_, rows = prepare(model, params, ys, times, None, method, key)
    measured = rows.ys
    calendar = calendar_for(times, params)
    past = np.arange(float(len(measured))) if times is None else as_days(times, calendar)
    horizon = horizon_of(model, past, ahead, calendar, inputs is not None)
    _, inputs = aligned(ys, times, inputs, labelled(horizon.times, calendar))
    if any(np.shape(column)[:1] == (len(past),) for column in columns_of(inputs)):
        raise ValueError(
            f"inputs has the data's {len(past)} rows only. Append {len(horizon.times)} more, one for each future time."
        )
    return through(horizon, model, params, measured, past, inputs, method, key, calendar)


def through(
    horizon: Horizon,
    model: Model,
    params: UserParams,
    measured: NumericArray,
    past: NumericArray,
    inputs: InputRows,
    method: Method,
    key: Seed,
    calendar: Calendar | None,
) -> Forecast:
    """`forecast`, once the future rows are known and all times are numbers."""
    inputs = as_inputs(inputs, len(past) + len(horizon.times))
    all_times = (np if is_concrete((past, horizon.times)) else jnp).concatenate([past, horizon.times])
    blank = jnp.full((len(horizon.times), *measured.shape[1:]), jnp.nan, measured.dtype)
    arguments = prepare(model, params, jnp.concatenate([measured, blank]), all_times, inputs, method, key)
    states, observations, lost_mass, status = _moments(*arguments)
    announce(status, stacklevel=4)
    warn_of_loss(lost_mass, stacklevel=4)

    def future(moments: Moments) -> Moments:
        wanted = jax.tree.map(lambda x: x[len(past) + horizon.wanted], moments)
        return wanted._replace(_times=horizon.times[horizon.wanted], _calendar=calendar)

    return Forecast(future(states), future(observations), status, notes_on(model, method))


def columns_of(inputs: InputRows) -> list:
    """The parts of a user's inputs that each have one row per time."""
    if isinstance(inputs, dict):
        return [column for part in inputs.values() for column in columns_of(part)]
    return [inputs.values if isinstance(inputs, Columns) else inputs]


@compiled
def _moments(problem: Problem, rows: Rows) -> tuple[Moments, Moments, Array | None, Status]:
    def keep(state: MethodState, evidence: Evidence, row: Row) -> tuple[Moments, Moments, Array | None]:
        fields = problem.summary(state)
        names = problem.model.state_names
        states = Moments(fields["mean"], fields["cov"], names=names, _variance=fields.get("_variance"))
        noise = problem.model.observation.noise
        count = len(row.y)
        quantiles = None if noise is None or noise.is_normal else forecast_quantiles(noise, count)
        channels = tuple(labels(None, count, "y"))
        observations = Moments(*problem.method.expect(state, row), names=channels, _quantiles=quantiles)
        return states, observations, fields.get("lost_mass")

    progress, (states, observations, lost_mass) = driver.forward(problem, rows, keep)
    return states, observations, lost_mass, progress.status
