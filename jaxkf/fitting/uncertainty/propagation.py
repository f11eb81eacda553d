"""States and forecasts with the parameters' uncertainty in their bands.

To the covariance given the parameters is added G C G', where G is how the mean depends on them and C is their
covariance. That is exact where the model is linear in the states and in what is estimated.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial, singledispatch
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxkf.fitting.between import with_rows_at
from jaxkf.fitting.data import Data, Inputs, form_of, like, number_of
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.objectives.objective import failure
from jaxkf.fitting.passes.linear_filter import LinearFilter, Response
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.rerun import Rerun
from jaxkf.fitting.signal import spread_of
from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.inference import forecasting, verbs
from jaxkf.inference.forecasting import Forecast
from jaxkf.inference.horizon import Horizon, horizon_of
from jaxkf.inference.labels import aligned, with_columns
from jaxkf.inference.results import Estimate, Moments, labels
from jaxkf.inference.rows import as_inputs
from jaxkf.inference.status import Status
from jaxkf.model.arguments import Columns
from jaxkf.model.calendar import labelled
from jaxkf.model.validation import as_floats

Result = TypeVar("Result", bound=Moments)


class Added(NamedTuple):
    """What the parameters' uncertainty adds to covariances, row by row."""

    states: np.ndarray  # (N, n, n)
    signal: np.ndarray  # (N, m, m): of the measurements' means


def one_series(problem: FitProblem, series: Hashable | None) -> tuple[int, Data]:
    count = len(problem.data.lengths)
    if series is None and count > 1:
        raise ValueError(f"This fit has {count} series. Choose one with series=, by label or from 0 to {count - 1}.")
    number = 0 if series is None else number_of(series, problem.data.labels, count)
    return number, problem.data.take(np.flatnonzero(problem.data.series == number))


def smooth(
    problem: FilterProblem, estimates: Estimates, times: ArrayLike | None, series: Hashable | None
) -> tuple[Estimate, Added]:
    """The smoothed states given the parameters, and what their uncertainty adds."""
    rerun, wanted = with_rows(problem, estimates, times, series)
    return jax.tree.map(lambda x: x if np.ndim(x) == 0 else np.asarray(x)[wanted], smoothed(rerun))


@singledispatch
def fitted(problem: FitProblem, estimates: Estimates, times: ArrayLike | None, series: Hashable | None) -> Moments:
    """The measurements' means in the smoothed states, with the variance from both the states and the parameters."""
    problem = problem.filtered
    rerun, wanted = with_rows(problem, estimates, times, series)
    states, added = smoothed(rerun)
    data = rerun.data
    signal = rerun.signal(np.asarray(states.mean), spread_of(states)).at(wanted)
    names = tuple(labels(None, data.ys.shape[1], "y"))
    given_params = Moments(signal.mean, None, _variance=signal.variance, names=names)  # type: ignore[arg-type]
    given_params = given_params._replace(_times=data.times[wanted], _calendar=data.calendar)
    return widened(given_params, added.signal[wanted])


def with_rows(
    problem: FilterProblem, estimates: Estimates, times: ArrayLike | None, series: Hashable | None
) -> tuple[Rerun, np.ndarray]:
    """One series with an empty row at each of these times that is new; and the rows of these times, or of all."""
    number, data = one_series(problem, series)
    wanted = np.arange(len(data.ys))
    if times is not None:
        times = np.atleast_1d(np.asarray(as_floats(times, "times"), float))
        if times.ndim != 1 or not times.size or not (np.isfinite(times) & (times >= data.times[0])).all():
            raise ValueError(f"times must be a vector of finite times, none before the first row's, {data.times[0]:g}.")
        model, data = with_rows_at(problem.model, data, times)
        problem = problem.changed(model=model)
        wanted = np.searchsorted(data.times, times, side="right") - 1
    return Rerun(problem, estimates, number, data), wanted


def smoothed(rerun: Rerun) -> tuple[Estimate, Added]:
    problem, data = rerun.fitted, rerun.data
    smoother = partial(verbs.smooth, times=data.times, inputs=data.inputs, method=problem.method, key=problem.key)
    states = rerun.smoothed() if rerun.is_whole else smoother(problem.model, rerun.params, data.ys)
    return states._replace(_calendar=data.calendar), _added(rerun, LinearFilter.smoothed, with_errors=False)


def forecast(
    problem: FilterProblem, estimates: Estimates, ahead: ArrayLike, inputs: Inputs, series: Hashable | None
) -> Forecast:
    number, past = one_series(problem, series)
    horizon = horizon_of(problem.model, past.times, ahead, past.calendar, past.inputs is not None)
    future = np.asarray(horizon.times, float)
    ys = np.vstack([past.ys, np.full((len(future), past.ys.shape[1]), np.nan)])
    data = Data(ys, np.r_[past.times, future], _all_inputs(past, inputs, future), np.array([len(ys)]))
    rerun = Rerun(problem, estimates, number, data)
    found = _given_params(rerun, past, horizon)
    added = _added(rerun, lambda _, response: response.predicted, with_errors=True)
    states, signal = (each[len(past.ys) + horizon.wanted] for each in added)
    return found._replace(states=widened(found.states, states), observations=widened(found.observations, signal))


def _given_params(rerun: Rerun, past: Data, horizon: Horizon) -> Forecast:
    problem = rerun.fitted
    if not (problem.has_errors_on_data_scale and rerun.is_whole):
        series = past.ys, past.times, rerun.data.inputs
        return forecasting.through(
            horizon, problem.model, rerun.params, *series, problem.method, problem.key, past.calendar
        )
    dated = lambda moments: moments._replace(_times=horizon.times[horizon.wanted], _calendar=past.calendar)
    states, observations = map(dated, rerun.predicted(len(past.ys) + horizon.wanted))
    return Forecast(states, observations, Status.fine_on_host(), problem.notes)


def widened(moments: Result, added: np.ndarray) -> Result:
    if moments.cov is None:
        return moments._replace(_variance=np.asarray(moments.variance) + np.einsum("kii->ki", added))
    return moments._replace(cov=np.asarray(moments.cov) + added)


def _all_inputs(past: Data, inputs: Inputs, future: np.ndarray) -> Inputs:
    """The data's inputs and the future's, from those of the future alone or of both."""
    count = len(future)
    if (inputs is None) != (past.inputs is None):
        needed = f"The fit had inputs, so pass inputs= with one row for each of the {count} future times."
        raise ValueError(needed if inputs is None else "The fit had no inputs, so leave inputs= out.")
    if inputs is None:
        return None
    has_past = np.shape(forecasting.columns_of(inputs)[0])[:1] == (len(past.ys) + count,)
    times = np.r_[past.times, future] if has_past else future
    inputs = with_columns(inputs, getattr(past.inputs, "names", None), "inputs")
    inputs = aligned(None, labelled(times, past.calendar), inputs)[1]
    given = like(jax.tree.map(np.asarray, as_inputs(inputs, len(times))), past.inputs)
    if form_of(given) != form_of(past.inputs):
        raise ValueError(f"Each row of inputs must have the form that it had in the fit: {_row_of(past.inputs)}.")
    if has_past:
        return given
    return jax.tree.map(lambda old, new: np.concatenate([old, _like(old, new)]), past.inputs, given)


def _row_of(inputs: Inputs) -> str:
    if isinstance(inputs, Columns):
        return f"the columns {list(inputs.names)}"
    shapes = jax.tree.map(lambda x: x.shape[1:], inputs)
    return f"a dict with the shapes {shapes}" if isinstance(inputs, dict) else f"the shape {shapes}"


def _like(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Whole numbers stay so if the fit's inputs were, as the model may index with them."""
    return np.asarray(new, old.dtype if old.dtype.kind != "f" and np.array_equal(new, np.round(new)) else None)


def _added(rerun: Rerun, of: Callable[[LinearFilter, Response], np.ndarray], with_errors: bool) -> Added:
    """G C G' for one series.

    `of` picks the change of the state from the filter's response. `with_errors` says whether the signal includes the
    correlated errors, as a forecast's does.
    """
    estimates, own, futures, data = rerun.estimates, rerun.parameters, rerun.futures, rerun.data
    alone, linear = rerun.problem, rerun.linear
    if linear.run.faults.any():
        raise ValueError(f"The parameters' uncertainty cannot be carried to the states. {failure(linear.run, data)}")

    def deviations() -> Iterator[dict[str, np.ndarray]]:
        """For some terms, columns (coefficients and entries, k) of a root of the covariance."""
        for columns in estimates.root(np.concatenate([term.positions.ravel() for term in own.terms])):
            yield {name: columns[each.term.positions.ravel()] for name, each in futures.items()}
        for name, (term, unknown) in futures.items():
            yield {name: unknown.reshape(term.positions.size, -1)}

    count, channels, size = linear.sensor.shape
    model = linear.model
    shown = alone.roles.own_states
    measured = size if with_errors else shown

    def effect(slopes: dict[str, np.ndarray], read: dict[str, np.ndarray], rows: int) -> np.ndarray:
        """(N, rows, k): the terms' derivatives times their deviations, added up."""
        width = next(iter(read.values())).shape[-1]
        names = read.keys() & slopes.keys() & alone.roles.means  # a correlated error's unknowns count as noise levels
        return sum((slopes[name] @ read[name] for name in names), np.zeros((count, rows, width)))

    added = Added(np.zeros((count, shown, shown)), np.zeros((count, channels, channels)))
    for deviation in deviations():
        read = {name: columns[alone.windows[name].columns] for name, columns in deviation.items()}
        direct = effect(model.sensor_slopes, read, channels)
        states = of(linear, linear.respond(effect(model.state_slopes, read, size), direct))
        signal = model.to_data_scale[..., None] * (model.sensor[..., :measured] @ states[:, :measured] + direct)
        states = states[:, :shown]
        added = Added(added.states + states @ states.mT, added.signal + signal @ signal.mT)
    return added
