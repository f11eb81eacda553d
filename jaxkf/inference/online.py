"""One step at a time, for live data. The steps are those of `filter`, and give the same numbers."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxkf.filters.ekf import EKF
from jaxkf.filters.kalman_bucy import KalmanBucy
from jaxkf.filters.method import Evidence, Fault, Method, first_fault
from jaxkf.inference.debugging import with_nan_debugging
from jaxkf.inference.labels import is_labelled
from jaxkf.inference.problem import Place, Problem, Progress, check_channels, notes_on, of_own_states
from jaxkf.inference.rows import check_model, key_for
from jaxkf.inference.second_tries import changing_over_if_needed
from jaxkf.inference.simulation import model_precision
from jaxkf.inference.status import Status, announce
from jaxkf.model.arguments import Columns
from jaxkf.model.calendar import Calendar, as_days
from jaxkf.model.clock import Time, split
from jaxkf.model.params import Params, as_params, calendar_for
from jaxkf.model.pieces import Model
from jaxkf.model.validation import as_floats, optional
from jaxkf.numerics.node import Node, static
from jaxkf.numerics.precision import cast_floats, without_overflow
from jaxkf.numerics.tracing import is_concrete
from jaxkf.programs.packing import packed_jit
from jaxkf.types import Input, Numbers, Seed, UserParams

_REPEAT_STREAMS = 1000  # folded into the key of a row's later updates, well clear of the numbers of `Row.stream`


class Belief(Node):
    """What is known about the state now. It holds no history, and passes through `jit` and `scan`.

    Attributes:
        mean, cov: (n,) and (n, n).
        time: the present, as a date or a duration if `start` was given one.
        log_likelihood: of all measurements so far.
        status: as for `filter`; each `predict` starts a new row.
        notes: as for `filter`.
    """

    _progress: Progress
    _row: Array
    _time: Time
    _updates: Array  # made in this row
    _method: Method
    _key: Array | None
    _angles: tuple[int, ...] = static()
    _own_states: int | None = static(default=None)  # see `Problem.own_states`
    _calendar: Calendar | None = static(default=None)
    notes: tuple[str, ...] = static(default=())

    @property
    def mean(self) -> Array:
        return _summary(self)["mean"]

    @property
    def cov(self) -> Array:
        return _summary(self)["cov"]

    @property
    def time(self) -> Array:
        if self._calendar is None or not is_concrete(self._time):
            return self._time.value
        return self._calendar.label(sum(np.asarray(part, float) for part in self._time))

    @property
    def log_likelihood(self) -> Array:
        return self._progress.closed().log_likelihood

    @property
    def status(self) -> Status:
        return self._progress.status


def start(
    model: Model,
    params: UserParams,
    *,
    time: Numbers = 0.0,
    input: Input = None,
    method: Method = EKF(),
    key: Seed = None,
) -> Belief:
    """The belief at the first row, before any measurement. It has the precision of the initial mean.

    `input` is the first row's; it is needed if the model's functions read `u`.

    >>> import jaxkf
    >>> walk = jaxkf.linear(1.0, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> belief = update(walk, {}, start(walk, {}), 2.0)
    >>> belief = predict(walk, {}, belief)
    >>> belief.mean.tolist(), belief.cov.tolist()
    ([1.0], [[1.5]])
    """
    check_model(model)
    if isinstance(method, KalmanBucy):
        raise ValueError("KalmanBucy predicts and updates at once, so it has no separate steps. Use EKF.")
    calendar = calendar_for(time, params)
    params = as_params(params)
    clock = _as_time(time, model_precision(model, params), calendar)
    belief = _start(model, params, method, key_for(method, key), clock, _as_input(input))
    announce(belief.status)
    return belief._replace(_calendar=calendar, notes=notes_on(model, method))


def predict(
    model: Model, params: UserParams, belief: Belief, *, time: Numbers | None = None, input: Input = None
) -> Belief:
    """Move the belief on to `time`, by default one unit later, with `input` held on the way. See `start`."""
    clock = optional(_as_time, time, belief._time.coarse.dtype, belief._calendar)
    return _take(_predict, model, params, belief, clock, input)


def update(model: Model, params: UserParams, belief: Belief, y: Numbers, *, input: Input = None) -> Belief:
    """Use the measurement y, (m,), with NaN where missing. Call it again for another at the same time. See `start`."""
    y = as_floats(y, "y")
    if y.ndim > 1:
        raise ValueError(f"y has shape {y.shape}; it must be one row, (channels,). For a series, use filter.")
    return _take(_update, model, params, belief, y, input)


def _take(step: Callable, model: Model, params: UserParams, belief: Belief, argument: PyTree, input: Input) -> Belief:
    """Run a compiled step. The calendar is kept out of it, or each first date would compile anew."""
    check_model(model)
    after = step(model, as_params(params), belief._replace(_calendar=None), argument, _as_input(input))
    announce(after.status, stacklevel=4)
    return after._replace(_calendar=belief._calendar)


def _as_time(time: Numbers, dtype: np.dtype, calendar: Calendar | None) -> Time:
    time = as_days(time, calendar, "time")
    if time.ndim:
        raise ValueError(f"time must be one number, not shape {time.shape}.")
    clock = split(time, dtype)
    return clock if clock.fine is not None else Time(clock.coarse, np.zeros((), dtype))


def _as_input(input: Input) -> Input:
    if is_labelled(input):  # one row of a table
        return Columns(as_floats(input, "input"), tuple(input.index))
    return without_overflow(np.asarray(input) if isinstance(input, list | tuple) else input)


def _open(model: Model, params: Params, belief: Belief, input: Input) -> tuple[Problem, Place]:
    dtype = belief._time.coarse.dtype
    place = Place(belief._row, belief._time, cast_floats(jax.tree.map(jnp.asarray, input), dtype))
    return Problem.of(model, params, belief._method, belief._key, dtype), place


@jax.jit
def _start(model: Model, params: Params, method: Method, key: Array | None, time: Time, input: Input) -> Belief:
    belief = Belief(None, jnp.int32(0), time, jnp.int32(0), method, key, ())  # type: ignore[arg-type]
    problem, place = _open(model, params, belief, input)
    progress = problem.start(place, jnp.zeros(0, time.coarse.dtype))
    return belief._replace(_progress=progress, _angles=problem.angles, _own_states=problem.own_states)


@with_nan_debugging
@changing_over_if_needed
@packed_jit
def _predict(model: Model, params: Params, belief: Belief, time: Time | None, input: Input) -> Belief:
    problem, before = _open(model, params, belief, input)
    here = Place(before.index + 1, before.time.after(1) if time is None else time, before.input)
    method = problem.method
    nothing = jnp.zeros(0, before.time.coarse.dtype)  # a measurement without channels
    state = method.settle(belief._progress.state, problem.row(before, before, nothing), belief._updates == 0)
    after = method.predict(state, problem.row(before, here, nothing))
    fault = problem.diagnose(state, before, here, None, first_fault((~method.is_finite(after), Fault.DYNAMICS)))
    evidence = Evidence(log_likelihood=nothing.sum(), innovations=nothing, variances=nothing, fault=fault)
    progress = belief._progress.after(here.index, after, evidence)
    return belief._replace(_progress=progress, _row=here.index, _time=here.time, _updates=jnp.int32(0))


@with_nan_debugging
@packed_jit
def _update(model: Model, params: Params, belief: Belief, y: Array, input: Input) -> Belief:
    problem, here = _open(model, params, belief, input)
    state = belief._progress.state
    y = jnp.atleast_1d(y).astype(here.time.coarse.dtype)
    row = problem.row(here, here, y)
    check_channels(row, problem.method.summarize(state, row.angles)["mean"])
    if row.key is not None:  # a second update in one row needs fresh randomness
        is_repeat = belief._updates > 0
        fresh_key = jax.random.fold_in(row.key, _REPEAT_STREAMS + belief._updates)
        row = replace(row, key=jnp.where(is_repeat, fresh_key, row.key))
    after, evidence = problem.method.update(state, row)
    fault = problem.diagnose(state, None, here, y, evidence.fault)
    progress = belief._progress.after(here.index, after, evidence._replace(fault=fault))
    return belief._replace(_progress=progress, _updates=belief._updates + 1)


@jax.jit
def _summary(belief: Belief) -> dict:
    return of_own_states(belief._method.summarize(belief._progress.state, belief._angles), belief._own_states)
