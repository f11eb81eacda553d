"""The states and the signal of one series, also between its rows."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxkf.filters.ekf import EKF
from jaxkf.filters.method import Method
from jaxkf.fitting.between import with_rows_at
from jaxkf.fitting.data import Data
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.signal import Signal, signal_of, spread_of
from jaxkf.fitting.uncertainty.propagation import smoothed, widened
from jaxkf.fitting.view import View
from jaxkf.inference import verbs
from jaxkf.inference.results import Estimate
from jaxkf.inference.simulation import simulate
from jaxkf.model.pieces import ODE, Gaussian, Model
from jaxkf.numerics.angles import wrap
from jaxkf.report.amounts import Amounts, amounts_of
from jaxkf.report.predictive import predictive_band
from jaxkf.types import UserParams

_POINTS = 500  # enough to make a line look smooth


@dataclasses.dataclass(frozen=True)
class Analysis:
    """One series, and what explains it."""

    model: Model
    params: UserParams
    data: Data
    method: Method
    key: jax.Array | int | None
    smoothed: bool = True
    view: View | None = None  # of the fit, if there was one

    @staticmethod
    def of(view: View) -> "Analysis":
        problem = view.problem
        return Analysis(problem.model, view.fit.params_of(0), problem.data, problem.method, problem.key, view=view)

    @property
    def fit(self) -> Findings | None:
        return self.view.fit if self.view else None


class Course(NamedTuple):
    """The estimates and the free run of one series, at `times`."""

    times: np.ndarray
    states: Estimate  # with a fit's uncertainty in its covariance
    signal: Signal
    amounts: Amounts
    free_run: np.ndarray  # (T, m): the model alone, from the first estimated state; NaN once it fails

    def at(self, rows: np.ndarray) -> "Course":
        take = lambda x: x if np.ndim(x) == 0 else np.asarray(x)[rows]
        states, amounts = jax.tree.map(take, (self.states, self.amounts))
        return Course(self.times[rows], states, self.signal.at(rows), amounts, self.free_run[rows])


class Courses(NamedTuple):
    at_rows: Course
    fine: Course  # for plots
    predictive: tuple[np.ndarray, np.ndarray]  # the lower and upper edge of the predictive band, at the fine times


def times_between(model: Model, times: np.ndarray, count: int = _POINTS) -> np.ndarray:
    """Even times that miss the rows' own; none if the rows are close enough, or the model has nothing between them."""
    step = np.ptp(times) / count
    if not isinstance(model.dynamics, ODE) or not np.diff(np.unique(times)).max(initial=0) > 2 * step:
        return times[:0]
    # An irrational offset keeps these times off any regular grid of rows.
    return times.min() + step * (np.arange(count) + 2**-0.5)


def courses_of(analysis: Analysis) -> Courses:
    times = analysis.data.times
    between = times_between(analysis.model, times)
    model, data = with_rows_at(analysis.model, analysis.data, between)
    fine = _course(analysis, model, data, has_rows_between=len(between) > 0)
    predictive = predictive_band(model, analysis.params, data, np.asarray(fine.states.mean), fine.signal)
    if not len(between):
        return Courses(fine, fine, predictive)
    # Empty rows change nothing for the EKF. Other methods approximate anew at each row.
    if type(analysis.method) is EKF and (np.diff(times) > 0).all():
        return Courses(fine.at(np.searchsorted(data.times, times)), fine, predictive)
    return Courses(_course(analysis, analysis.model, analysis.data, has_rows_between=False), fine, predictive)


def starting_from(model: Model, state: np.ndarray) -> Model:
    """The model, known to be in this state at its first row."""
    return dataclasses.replace(model, initial=Gaussian(state, 0.0), start=None)


def _course(analysis: Analysis, model: Model, data: Data, has_rows_between: bool) -> Course:
    series: dict[str, PyTree] = {"times": data.times, "inputs": data.inputs}
    added = None  # the covariances that the parameters' uncertainty adds
    rerun = analysis.view.rerun(data.times if has_rows_between else None) if analysis.view else None
    if rerun:
        states, added = smoothed(rerun)
    else:
        estimate = verbs.smooth if analysis.smoothed else verbs.filter
        states = estimate(model, analysis.params, data.ys, **series, method=analysis.method, key=analysis.key)
    if not states.status:
        raise ValueError(f"The filter failed. {states.status.message}")
    spread = spread_of(states)
    signal_in = rerun.signal if rerun else partial(signal_of, model, analysis.params, data)
    signal = signal_in(np.asarray(states.mean), spread)
    first = np.asarray(states.mean)[0]
    free_states = rerun.free_run(first) if rerun else None
    if free_states is None:
        free = simulate(starting_from(model, first), analysis.params, None, **series, noise=False)
        free_states, free_readings = np.asarray(free.states), np.asarray(free.observations)
    else:
        angles = tuple(model.observation.angles)
        free_readings = np.asarray(wrap(signal_in(free_states, spread).mean, angles))  # type: ignore[arg-type]
    if added is not None:
        states = widened(states, added.states)
        signal = signal._replace(variance=signal.variance + np.einsum("kii->ki", added.signal))
    finite = lambda values: np.where(np.isfinite(values), values, np.nan)
    amounts = amounts_of(model, analysis.params, data, states, finite(free_states))
    return Course(data.times, states, signal, amounts, finite(free_readings))
