"""`filter`, `smooth` and `log_likelihood`."""

import warnings
from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxkf.filters.ekf import EKF
from jaxkf.filters.method import Fault, Method, first_fault
from jaxkf.inference import driver, parallel
from jaxkf.inference.batching import with_sharding_advice
from jaxkf.inference.debugging import warn_of_switches, with_nan_debugging
from jaxkf.inference.problem import Problem, Progress, notes_on
from jaxkf.inference.results import Estimate
from jaxkf.inference.rows import Rows, as_rows, check_events, check_model, first_time, key_for, without_idle_start
from jaxkf.inference.second_tries import changing_over_if_needed, more_precisely_if_needed
from jaxkf.inference.status import Status, announce
from jaxkf.model.calendar import as_days
from jaxkf.model.covariance import examined
from jaxkf.model.params import Params, as_params, calendar_for
from jaxkf.model.pieces import ODE, Model
from jaxkf.numerics.precision import cast_floats
from jaxkf.numerics.tracing import is_concrete
from jaxkf.programs.packing import packed_jit
from jaxkf.types import InputRows, Measurements, Seed, Times, UserParams

_NOTABLE_LOSS = 0.01  # of probability off a grid's edge in one step


def filter(
    model: Model,
    params: UserParams,
    ys: Measurements,
    *,
    times: Times = None,
    inputs: InputRows = None,
    method: Method = EKF(),
    key: Seed = None,
) -> Estimate:
    """The state at each row given the rows so far, p(x_k | y_0 .. y_k).

    Args:
        model: its `initial` is the state at the first row, before that row is used.
        params: a dict, or any other pytree, of numbers, arrays and functions of time.
        ys: (T, m), or (T,) for one channel, with NaN for missing entries. Results have its precision.
        times: (T,), never decreasing; by default 0, 1, ... Durations count in days, and dates in days since the first.
        inputs: (T, ...). Row k goes to the observation at row k and to the step from k to k + 1.
        method: the filter.
        key: a `jax.random.key`, for the methods that draw random numbers.

    >>> import jaxkf
    >>> walk = jaxkf.linear(1.0, 1.0, Q=1.0, R=1.0, initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> result = filter(walk, {}, [2.0, float("nan")])
    >>> result.mean.tolist(), result.variance.tolist(), result.status
    ([[1.0], [1.0]], [[0.5], [1.5]], Status('ok'))
    """
    result = run_filter(*prepare(model, params, ys, times, inputs, method, key))
    announce(result.status)
    return _finish(result, times, params)


def smooth(
    model: Model,
    params: UserParams,
    ys: Measurements,
    *,
    times: Times = None,
    inputs: InputRows = None,
    method: Method = EKF(),
    key: Seed = None,
) -> Estimate:
    """The state at each row given all rows, p(x_k | y_0 .. y_T-1). The arguments are those of `filter`.

    >>> import jaxkf
    >>> constant = jaxkf.linear(1.0, 1.0, Q=0.0, R=1.0, initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> smooth(constant, {}, [float("nan"), 2.0]).mean.tolist()
    [[1.0], [1.0]]
    """
    result = run_smoother(*prepare(model, params, ys, times, inputs, method, key))
    announce(result.status)
    return _finish(result, times, params)


def log_likelihood(
    model: Model,
    params: UserParams,
    ys: Measurements,
    *,
    times: Times = None,
    inputs: InputRows = None,
    method: Method = EKF(),
    key: Seed = None,
) -> Array:
    """The sum over rows of log p(y_k | earlier rows), or -inf if the filter fails. It keeps no history.

    The arguments are those of `filter`.

    >>> import jax, jaxkf
    >>> walk = jaxkf.linear(1.0, 1.0, Q=1.0, R=lambda x, p, t, u: p["r"], initial=jaxkf.Gaussian(0.0, cov=1.0))
    >>> slope = jax.grad(lambda r: log_likelihood(walk, {"r": r}, [1.0, float("nan"), 2.0]))(1.0)
    >>> print(f"{slope:.4f}")
    -0.2959
    """
    total, status = _log_likelihood(*prepare(model, params, ys, times, inputs, method, key))
    announce(status)
    for note in notes_on(model, method):  # a number has nowhere else to say it
        warnings.warn(note, UserWarning, stacklevel=2)
    return total


def prepare(
    model: Model, params: UserParams, ys: Measurements, times: Times, inputs: InputRows, method: Method, key: Seed
) -> tuple:
    """A verb's arguments, checked and fit to pass through `jit`: (model, params, method, key, rows)."""
    check_model(model)
    checked_params = as_params(params)
    checked_key = key_for(method, key)
    rows = as_rows(ys, times, inputs, calendar_for(times, params))
    check_events(model, rows)
    return examined(without_idle_start(model, first_time(rows))), checked_params, method, checked_key, rows


def compiled(verb: Callable) -> Callable:
    """Compile `verb(problem, rows, *more)` as a function of what `prepare` returns."""

    def run(model: Model, params: Params, method: Method, key: Array | None, rows: Rows, *more: PyTree) -> PyTree:
        rows = cast_floats(rows._replace(ys=rows.ys[:, None] if rows.ys.ndim == 1 else rows.ys), rows.ys.dtype)
        problem = Problem.of(model, params, method, key, rows.ys.dtype, rows.times is not None)
        if isinstance(model.dynamics, ODE):
            first = driver.place_of(0, driver.row_at(rows, 0))
            warn_of_switches(problem, first)
            problem = problem.simplified(first)
        return verb(problem, rows, *more)

    run.__name__ = verb.__name__
    return with_nan_debugging(more_precisely_if_needed(changing_over_if_needed(with_sharding_advice(packed_jit(run)))))


def scans_for(method: Method) -> ModuleType:
    """The module whose `forward` and `backward` run this method."""
    return parallel if isinstance(method, parallel.ParallelKalman) else driver


@compiled
def run_filter(problem: Problem, rows: Rows) -> Estimate:
    keep = lambda state, evidence, row: problem.summary(state)
    return _estimate(problem, *scans_for(problem.method).forward(problem, rows, keep))


@compiled
def run_smoother(problem: Problem, rows: Rows) -> Estimate:
    scans = scans_for(problem.method)
    progress, filtered = scans.forward(problem, rows, lambda state, evidence, row: state)
    fields = scans.backward(problem, rows, filtered, problem.summary)
    broken = ~jnp.isfinite(fields["mean"]).all(1)
    # The smoother runs backwards, so the last broken row is where it failed.
    last_broken = (len(broken) - 1 - broken[::-1].argmax()).astype(jnp.int32)
    status = progress.status._note(last_broken, first_fault((broken.any(), Fault.SMOOTHER)))
    return _estimate(problem, progress._replace(status=status).closed(), fields)


@compiled
def _log_likelihood(problem: Problem, rows: Rows) -> tuple[Array, Status]:
    progress, _ = scans_for(problem.method).forward(problem, rows)
    return progress.log_likelihood, progress.status


def _estimate(problem: Problem, progress: Progress, fields: dict) -> Estimate:
    return Estimate(
        **fields,
        log_likelihood=progress.log_likelihood,
        status=progress.status,
        names=problem.model.state_names,
        notes=notes_on(problem.model, problem.method),
    )


def warn_of_loss(lost_mass: Array | None, stacklevel: int) -> None:
    """`lost_mass` is the (T,) share of probability that left a grid, or None for other methods."""
    if lost_mass is not None and is_concrete(lost_mass) and np.max(lost_mass) > _NOTABLE_LOSS:
        row = int(np.argmax(lost_mass))
        lost = f"At row {row}, {lost_mass[row]:.1%} of the probability left the grid. Widen lower and upper."
        warnings.warn(lost, RuntimeWarning, stacklevel=stacklevel)


def _finish(result: Estimate, times: Times, params: UserParams) -> Estimate:
    """Warn of probability that left a grid, and attach the user's times."""
    warn_of_loss(result.lost_mass, stacklevel=4)
    calendar = calendar_for(times, params)
    return result if times is None else result._replace(_times=as_days(times, calendar), _calendar=calendar)
