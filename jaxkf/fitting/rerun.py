"""One series of a fit, run again at the estimates, through the programs that the fit compiled."""

import dataclasses
from functools import cached_property

import jax
import numpy as np

from jaxkf.filters.ekf import EKF
from jaxkf.fitting.data import Data
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.parameters import Parameters
from jaxkf.fitting.passes.linear_filter import LinearFilter
from jaxkf.fitting.passes.linearizing import Visits
from jaxkf.fitting.passes.setup import PLAIN
from jaxkf.fitting.passes.smoothing import smoothed
from jaxkf.fitting.signal import Signal, signal_of
from jaxkf.fitting.terms.term import Future
from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.inference.results import Estimate, Moments, labels
from jaxkf.inference.status import Status
from jaxkf.numerics.angles import wrap
from jaxkf.types import UserParams


@dataclasses.dataclass(frozen=True, eq=False)
class Rerun:
    """`data` are the rows of the series with that `number`, with any empty rows among them or after them."""

    fitted: FilterProblem
    estimates: Estimates
    number: int
    data: Data

    @cached_property
    def parameters(self) -> Parameters:
        return self.estimates.parameters.of_series(self.number)

    @cached_property
    def params(self) -> UserParams:
        return self.fitted.params_with(self.parameters.values(self.estimates.vector, np.dtype(float)))

    @cached_property
    def futures(self) -> dict[str, Future]:
        return {term.name: term.future(self.estimates.moments, self.data.times) for term in self.parameters.terms}

    @cached_property
    def problem(self) -> FilterProblem:
        """Methods that are not Gaussian borrow the EKF."""
        method = {} if self.fitted.is_gaussian else {"method": EKF(), "key": None}
        laid_out = Parameters(tuple(each.term for each in self.futures.values()))
        return self.fitted.changed(data=self.data, laid_out=laid_out, mesh=None, **method)

    @cached_property
    def linear(self) -> LinearFilter:
        return self.problem.linear_filter(self.estimates.vector, PLAIN, of_jacobians=PLAIN)

    @property
    def is_whole(self) -> bool:
        """Whether the filter ran well, and the linearised one is all of it. If not, the verbs give the states."""
        method = self.fitted.method
        if type(method) is not EKF or method.iterations > 1 or method.square_root:
            return False
        run = self.linear.run
        is_finite = np.isfinite(self.linear.transition).all() and np.isfinite(self.linear.sensor).all()
        return bool(is_finite) and "noise" not in run.moments and not (run.faults.any() or run.rounded.any())

    def smoothed(self) -> Estimate:
        states = self._own(*smoothed(self.linear))
        return Estimate(
            states.mean,
            states.cov,
            log_likelihood=self.linear.run.errors.log_likelihoods.sum(),
            status=Status.fine_on_host(),
            names=states.names,
            notes=self.fitted.notes,
            _times=self.data.times,  # type: ignore[arg-type]
        )

    def predicted(self, rows: np.ndarray) -> tuple[Moments, Moments]:
        """The states and the measurements in these empty rows, from the rows before. The noise must be normal."""
        moments, model = self.linear.run.moments, self.linear.model
        mean, cov, sensor = moments["mean"][rows], moments["cov"][rows], model.sensor[rows]
        signal = wrap(model.signal[rows], tuple(self.fitted.model.observation.angles))  # type: ignore[arg-type]
        spread = sensor @ cov @ sensor.mT + model.sensor_noise[rows]
        channels = tuple(labels(None, signal.shape[1], "y"))
        return self._own(mean, cov), Moments(signal, (spread + spread.mT) / 2, names=channels)

    def signal(self, mean: np.ndarray, spread: np.ndarray) -> Signal:
        """As `signal_of`, for states at every row."""
        fitted, linear = self.fitted, self.linear
        if not (fitted.has_errors_on_data_scale and spread.ndim == 3):
            return signal_of(fitted.model, self.params, self.data, mean, spread)
        visits = Visits.from_filter(linear.run, self.data.before, np.arange(len(mean)))
        visits = visits._replace(
            shifts=np.pad(mean, ((0, 0), (0, fitted.roles.hidden))), replaces=np.ones(len(mean), bool)
        )
        there = self.problem.linearize(self.estimates.vector, PLAIN, visits)
        sensor, by_errors = np.split(there.sensor, [fitted.roles.own_states], axis=2)
        variance = np.einsum("kij,kij->ki", sensor @ spread, sensor)
        noise = np.einsum("kii->ki", there.sensor_noise) + (by_errors**2).sum(2)
        return Signal(there.signal, variance, noise, (sensor != 0).any(0))

    def free_run(self, first: np.ndarray) -> np.ndarray | None:
        """(N, n): the states from this first one, without noise. None if the fit's solver and steps do not suffice."""
        roles, rows = self.fitted.roles, np.arange(1, len(self.data.ys))
        if not len(rows):
            return first[None]
        visits = Visits.onward(np.pad(first, (0, roles.hidden)), rows)
        later = self.problem.linearize(self.estimates.vector, PLAIN, visits).state[:, : roles.own_states]
        return np.asarray(self._wrapped(np.vstack([first, later]))) if np.isfinite(later).all() else None

    def _own(self, mean: np.ndarray, cov: np.ndarray) -> Moments:
        """Without the states of correlated errors."""
        own = slice(self.fitted.roles.own_states)
        return Moments(self._wrapped(mean[:, own]), cov[:, own, own], names=self.fitted.model.state_names)  # type: ignore[arg-type]

    def _wrapped(self, states: np.ndarray) -> jax.Array:
        return wrap(states, tuple(self.fitted.model.dynamics.angles))  # type: ignore[arg-type]
