"""The model's means and their Jacobians at given states, row by row. No covariance is integrated."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxkf.filters.density import residual
from jaxkf.fitting.data import Data
from jaxkf.fitting.passes.error_states import ErrorSlopes, StatePart, with_error_states
from jaxkf.fitting.passes.filtering import Run, Values, rows_per_call, scan_rows
from jaxkf.fitting.passes.setup import Roles, Setup, Step
from jaxkf.inference.driver import row_at
from jaxkf.inference.problem import Problem
from jaxkf.model.bound import Bound, initial_state
from jaxkf.model.splines import Pieces
from jaxkf.model.transition import sensitivities, start_time
from jaxkf.numerics import linalg
from jaxkf.numerics.angles import wrap
from jaxkf.numerics.fusion import fused
from jaxkf.programs.program import Program


class Linearized(NamedTuple):
    """The model and its derivatives at each visit to a row. The shapes below leave out the leading axis of visits.

    Derivatives in the unknowns are by term, on a last axis over the columns read. The n states include
    `Roles.hidden`, whose block of `state_noise` is that of the whole step, also for an ODE.
    """

    state: np.ndarray  # (n,): the dynamics' mean; at a first row, the initial mean
    transition: np.ndarray  # (n, n); zero at a first row
    state_slopes: dict[str, np.ndarray]  # (n, L)
    error: np.ndarray  # (m,): the measurement minus its mean, 0 where missing
    sensor: np.ndarray  # (m, n)
    sensor_slopes: dict[str, np.ndarray]  # (m, L)
    sensor_noise: np.ndarray  # (m, m)
    sensor_noise_slopes: dict[str, np.ndarray]  # (m, m, L)
    state_noise: np.ndarray  # (n, n), per unit time for an ODE; at a first row, the initial covariance
    state_noise_slopes: dict[str, np.ndarray]  # (n, n, L)
    to_data_scale: np.ndarray  # (m,): from the link scale of a family of noise, on which the sensor's parts are
    miss: np.ndarray  # (m,): `error` on the scale of the data
    signal: np.ndarray  # (m,): the measurement's mean, on the link scale
    correlated: ErrorSlopes | None = None  # if there are hidden states


class Visits(NamedTuple):
    """Steps of the model, each from the row before `rows` into it."""

    rows: np.ndarray  # (V,)
    states: np.ndarray  # (V, n): where each starts
    spreads: np.ndarray  # (V, n): how uncertain that is, which tells an ODE solver how accurate to be
    continues: np.ndarray  # (V,): start where the visit before ended instead
    shifts: np.ndarray  # (V, n): added to the state before it is measured
    replaces: np.ndarray  # (V,): measure the shift alone, in place of the state

    @staticmethod
    def from_filter(run: Run, origins: np.ndarray, rows: np.ndarray, continues: np.ndarray | None = None) -> "Visits":
        """Visits that start from the filtered states at `origins`."""
        states = run.moments["mean"][origins]
        has_cov = "cov" in run.moments
        variances = np.einsum("kii->ki", run.moments["cov"])[origins] if has_cov else np.zeros_like(states)
        continues = np.zeros(len(rows), bool) if continues is None else continues
        return Visits.unshifted(rows, states, np.sqrt(np.abs(variances)), continues)

    @staticmethod
    def onward(state: np.ndarray, rows: np.ndarray) -> "Visits":
        """One run from this state, through the rows in turn."""
        states = np.tile(state, (len(rows), 1))
        return Visits.unshifted(rows, states, np.zeros_like(states), np.arange(len(rows)) > 0)

    @staticmethod
    def unshifted(rows: np.ndarray, states: np.ndarray, spreads: np.ndarray, continues: np.ndarray) -> "Visits":
        return Visits(rows, states, spreads, continues, np.zeros_like(states), np.zeros(len(rows), bool))


@dataclasses.dataclass(frozen=True, eq=False)
class Linearizing:
    data: Data
    pieces: dict[str, Pieces]
    roles: Roles
    noisy: frozenset[str]  # the terms whose effect on the covariances is wanted
    _steps: dict[bytes, Step] = dataclasses.field(default_factory=dict, init=False)

    def __call__(self, setup: Setup, values: dict[str, np.ndarray], visits: Visits) -> Linearized:
        """Make the visits, a block at a time. Each term's `values` are for each series or for each row."""
        state, outputs = np.zeros(self.roles.states), []
        for block in self._blocks(values, visits):
            state, output = _linearize(self.noisy, self.roles, setup, state, block)
            outputs.append(jax.device_get(output))  # waiting keeps work from queueing up ahead of a Ctrl-C
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(visits.rows)], *outputs)

    def prepare(self, setup: Setup, values: dict[str, np.ndarray]) -> None:
        state = np.zeros(self.roles.states)
        block = next(self._blocks(values, Visits.onward(state, np.arange(1))))
        _linearize.prepare(self.noisy, self.roles, setup, state, block)

    def _blocks(self, values: dict[str, np.ndarray], visits: Visits) -> Iterator[tuple]:
        count, length = len(visits.rows), rows_per_call(self.roles.states)
        for first in range(0, count, length):
            chosen = np.minimum(first + np.arange(length), count - 1)
            rows = np.where(first + np.arange(length) < count, visits.rows[chosen], -1)
            if (key := rows.tobytes()) not in self._steps:
                self._steps[key] = jax.device_put(Step.of(self.data, self.pieces, rows))
            series = self.data.series
            own = {name: x[rows if len(x) == len(series) else series[rows]] for name, x in values.items()}
            yield own, self._steps[key], row_at(visits, chosen)


@partial(Program, statics=1)
def _linearize(
    noisy: frozenset[str], roles: Roles, setup: Setup, state: Array, rows: tuple
) -> tuple[Array, Linearized]:
    def visit(latest: Array, free: Values, step: Step, plan: Visits) -> tuple:
        before, here = step.places
        whole = jnp.where(plan.continues, wrap(latest, setup.problem(free, step).angles), plan.states)
        own = roles.own_states
        start = whole[:own]

        def expand(fn: Callable, x: Array, names: frozenset[str]) -> tuple[Array, Array, Values]:
            """fn(problem, x), and its derivatives in x and in the named terms."""
            both = lambda x, moved: _twice(fn(setup.problem(free | moved, step), x))
            slopes, value = jax.jacfwd(both, (0, 1), has_aux=True)(x, {name: free[name] for name in names})
            return value, *slopes

        def noise(fn: Callable) -> tuple[Array, Values]:
            """fn(problem) as a matrix, and its derivatives."""
            both = lambda moved: _twice(linalg.dense(fn(setup.problem(free | moved, step))))
            if not noisy:
                return both({})[0], {}
            slopes, value = jax.jacfwd(both, has_aux=True)({name: free[name] for name in noisy})
            return value, slopes

        def initial(problem: Problem) -> tuple[Array, Array]:
            """The mean at the first row, and the covariance at the model's start."""
            time = start_time(problem.model, problem.params, here.time)
            mean, cov = initial_state(problem.model, problem.params, time, start.dtype)
            return mean if problem.model.start is None else problem.lead_in(here).mean(mean), cov

        row = lambda problem: problem.row(before, here, step.y)
        unread = {name: jnp.zeros((len(start), len(free[name]))) for name in sorted(roles.dynamics | roles.initial)}

        def begin() -> tuple:
            """The state's part of `Linearized` at a series' first row."""
            names = roles.initial | (roles.dynamics if setup.model.start is not None else frozenset())
            x, transition, slopes = expand(lambda problem, x: initial(problem)[0], start, names)
            return x, transition, unread | slopes, *noise(lambda problem: initial(problem)[1])

        def advance() -> tuple:
            """The state's part of `Linearized` at a later row."""
            names = sorted(roles.dynamics)
            cuts = np.cumsum([0, *(len(free[name]) for name in names)])
            split = lambda joined: dict(zip(names, jnp.split(joined, cuts, -1)[1:], strict=False))
            dynamics = lambda unknowns: (
                setup.problem(free | split(unknowns), step).own_row(before, here, step.y).dynamics
            )
            empty = start[:0]  # so that there is something to join if the dynamics read no unknown
            unknowns = jnp.concatenate([empty, *(free[name] for name in names)])
            x, slopes = sensitivities(dynamics, start, unknowns, jnp.asarray(plan.spreads)[:own])
            drift = lambda problem: Bound(problem.model.dynamics, problem.params, before.time, before.input)
            state_noise = noise(lambda problem: drift(problem).mean_and_noise(start)[1])
            return x, slopes[:, : len(x)], unread | split(slopes[:, len(x) :]), *state_noise

        signal = lambda problem, x: row(problem).observation.linked.mean(x)

        def with_errors(part: StatePart) -> tuple[StatePart, ErrorSlopes]:
            """The step with the hidden states, and how their unknowns change the Jacobians."""
            problem = lambda moved: setup.problem(free | moved, step)
            fading = lambda moved: row(problem(moved)).dynamics
            unknowns = {name: free[name] for name in roles.correlated}
            part, kept_slopes = with_error_states(part, fading, whole, unknowns, step.index == 0)
            kept = linalg.diagonal(part.transition)[own:]
            wanted = {name: free[name] for name in roles.correlated & noisy}
            sensor = lambda moved: jax.jacfwd(signal, 1)(problem(moved), part.state + plan.shifts)
            sensor_slopes = jax.jacfwd(sensor)(wanted) if wanted else {}
            return part, ErrorSlopes._make([kept, {name: kept_slopes[name] for name in wanted}, sensor_slopes])

        part = StatePart(*lax.cond(step.index == 0, begin, advance))
        correlated = None
        if roles.hidden:
            part, correlated = with_errors(part)
        x, transition, slopes, *state_noise = part
        measured = jnp.where(plan.replaces, 0, x) + plan.shifts
        mean, *sensor = expand(signal, measured, roles.sensor | roles.correlated)
        sensor_noise = noise(lambda problem: row(problem).observation.linked.mean_and_noise(measured)[1])
        observation = row(setup.problem(free, step)).observation
        angles = tuple(setup.model.observation.angles)
        linked = observation.linked
        error = residual(linked.on_scale(step.y, x), mean, angles)
        miss = error if linked is observation else residual(step.y, observation.mean(x), angles)
        to_data_scale = linked.to_data_scale(x)
        return x, Linearized._make(
            [x, transition, slopes, error, *sensor, *sensor_noise, *state_noise, to_data_scale, miss, mean, correlated]
        )

    _, steps, _ = rows
    return fused(partial(scan_rows, visit, state, rows, steps.index >= 0))


def _twice(value: Array) -> tuple[Array, Array]:
    """The result and the auxiliary output for `jacfwd`, which then returns the value beside its Jacobian."""
    return value, value


@Program
def sensor_jacobian(setup: Setup, free: Values, step: Step, state: Array) -> Array:
    """(m, n): the observation's Jacobian alone, which compiles far sooner than all of them."""
    return jax.jacfwd(setup.problem(free, step).row(*step.places, step.y).observation.mean)(state)
