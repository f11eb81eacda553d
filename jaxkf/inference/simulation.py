"""Draw states and measurements from a model."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkf.filters.method import Evidence, Fault, Method, Row, first_fault
from jaxkf.inference import driver
from jaxkf.inference.labels import aligned
from jaxkf.inference.problem import Problem
from jaxkf.inference.rows import (
    Rows,
    as_inputs,
    as_key,
    as_times,
    check_events,
    check_model,
    first_time,
    precision_of,
    without_idle_start,
)
from jaxkf.inference.second_tries import changing_over
from jaxkf.inference.status import Status, announce
from jaxkf.inference.verbs import compiled
from jaxkf.model.bound import initial_state
from jaxkf.model.clock import Time
from jaxkf.model.covariance import examined, is_known_zero
from jaxkf.model.params import Params, as_params, calendar_for
from jaxkf.model.pieces import ODE, Gaussian, Model
from jaxkf.model.transition import Transition
from jaxkf.numerics.angles import wrap
from jaxkf.numerics.linalg import correlate
from jaxkf.numerics.node import Node, static
from jaxkf.numerics.random import standard_normal
from jaxkf.types import Covariance, InputRows, Seed, State, Times, UserParams


class Simulation(Node):
    """One path of a model.

    Attributes:
        states: (T, n).
        observations: (T, m).
        status: names the first row that is not finite, if there is one.
    """

    states: Array
    observations: Array
    status: Status


class TruePath(Method):
    """A single path, which ignores the data, so that simulation runs under the same driver as the filters."""

    fuses = True
    noisy: bool = static()

    def init(self, mean: State, cov: Covariance, row: Row) -> Array:
        if self.noisy and row.observation.piece.log_density is not None and row.observation.piece.sample is None:
            raise ValueError("The Observation has a log_density, so simulating needs its sample(key, x, p, t, u) too.")
        if self.noisy:
            mean += correlate(cov, standard_normal(row.stream("true_initial"), mean.shape, mean.dtype))
        return wrap(mean, row.angles)

    def through(self, function: Transition, x: State, row: Row, stream: str) -> Array:
        if not self.noisy:
            return wrap(function.mean(x), function.angles)
        return function.sample(x, function.draw(row.stream(stream), 1, x)[0])

    def predict(self, state: Array, row: Row) -> Array:
        return self.through(row.dynamics, state, row, "true_dynamics")

    def summarize(self, state: Array, angles: tuple[int, ...]) -> dict[str, Array]:
        return {"mean": state}

    def step(self, state: Array, row: Row, first: Array) -> tuple[Array, Evidence]:
        state = lax.cond(first, lambda x: x, lambda x: self.predict(x, row), state)
        y = self.through(row.observation, state, row, "true_observation")
        fault = first_fault((~jnp.isfinite(state).all(), Fault.DYNAMICS), (~jnp.isfinite(y).all(), Fault.OBSERVATION))
        # The drawn measurement reaches `draw_path` in the place of the innovations.
        return state, Evidence(log_likelihood=jnp.zeros((), y.dtype), innovations=y, variances=y, fault=fault)


def simulate(
    model: Model, params: UserParams, key: Seed, *, times: Times, inputs: InputRows = None, noise: bool = True
) -> Simulation:
    """Draw the first state from `model.initial`, then a state and a measurement at each time.

    Args:
        model, params, times, inputs: as for `filter`. Results have the precision of the initial mean.
        key: a `jax.random.key`; None will do without noise.
        noise: False gives the free run: the model from its initial mean, with no noise of any kind.

    >>> import jaxkf
    >>> halving = jaxkf.linear(0.5, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(8.0, cov=1.0))
    >>> simulate(halving, {}, jax.random.key(0), times=range(100)).observations.shape
    (100, 1)
    >>> simulate(halving, {}, None, times=range(3), noise=False).states.tolist()
    [[8.0], [4.0], [2.0]]
    """
    check_model(model)
    calendar = calendar_for(times, params)
    _, inputs = aligned(None, times, inputs)
    params = as_params(params)
    dtype = model_precision(model, params)
    clock = as_times(times, dtype, calendar)
    rows = Rows(np.zeros((len(clock.coarse), 0), dtype), clock, as_inputs(inputs, len(clock.coarse)))  # type: ignore[arg-type]
    model = ready_to_simulate(model, rows, noise)
    result = draw_path(model, params, TruePath(bool(noise)), as_key(key) if noise else None, rows)
    announce(result.status)
    return result


def ready_to_simulate(model: Model, rows: Rows, noise: bool) -> Model:
    """The checked model. A path without process noise changes over to the stiff solver by itself."""
    check_events(model, rows)
    model = examined(without_idle_start(model, first_time(rows)))
    if isinstance(model.dynamics, ODE) and (not noise or is_known_zero(model.dynamics.cov)):
        return changing_over(model)
    return model


def model_precision(model: Model, params: Params) -> np.dtype:
    """The precision of a run without data: that of the initial mean."""
    fixed = isinstance(model.initial, Gaussian)
    return precision_of(model.initial.mean if fixed else _mean_at_zero.eval_shape(model, params))  # type: ignore[union-attr]


_mean_at_zero = jax.jit(lambda model, params: initial_state(model, params, Time(jnp.zeros(())))[0])


@compiled
def draw_path(problem: Problem, rows: Rows) -> Simulation:
    keep = lambda state, evidence, row: (state[: row.own_states], evidence.innovations)
    progress, (states, observations) = driver.forward(problem, rows, keep)
    return Simulation(states, observations, progress.status)
