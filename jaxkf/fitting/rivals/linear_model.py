"""The fit's model, linearised along any path of states and parameters.

The fit's compiled program takes each row's values separately. So any constant can vary here, and any curve stay flat,
without compiling.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.passes.linear_filter import LinearFilter, standardized
from jaxkf.fitting.passes.linearizing import Linearized, Visits
from jaxkf.fitting.passes.setup import PLAIN, ROUGH
from jaxkf.fitting.rivals.kalman import Slope, System
from jaxkf.fitting.terms.term import Term

Values = dict[str, np.ndarray]  # for each term (N, L): the columns that each row reads, on the fitting scale

_LEAST_SHARE = 1e-8  # of the innovations' variance
_STEP = 1e-4  # of a difference, relative to an unknown's scale


class Path(NamedTuple):
    """Where the model is linearised."""

    values: Values
    states: np.ndarray  # (N, n): the filtered means
    scatter: float = 0.0  # the logarithm of a factor on a family's working variances


class Level(NamedTuple):
    """One of the model's own noise levels. All its series, and all of its curve, move together."""

    term: Term
    columns: np.ndarray  # (N, L): which of the columns read are this entry's
    unit: float  # the change on the fitting scale that multiplies a variance by about e

    def moved(self, path: Path, step: float) -> Path:
        """The path with that variance exp(step) times as large."""
        if not np.isfinite(self.term.bounds.limits).any():  # it is no logarithm, and must not cross zero
            step = np.expm1(step) if step < 0 else step
        values = path.values[self.term.name] + self.columns * self.unit * step
        return path._replace(values=path.values | {self.term.name: values})


class Scatter:
    """The size of a family's noise, whose own parameters a linear model cannot follow."""

    def moved(self, path: Path, step: float) -> Path:
        return path._replace(scatter=path.scatter + step)


class _Change(NamedTuple):
    """The derivatives of a `Linearized` in one noise level."""

    state_noise: np.ndarray
    sensor_noise: np.ndarray
    kept: np.ndarray  # (N, k): of the correlated errors' transition


class Local(NamedTuple):
    """The linear model about one path. Its state is the departure from `linear.state`."""

    linear: Linearized
    system: System
    misses: np.ndarray  # (N, n): what the path's own steps leave undone, as a push on each predicted state
    errors: np.ndarray  # (N, m)
    levels: list[Level | Scatter]
    slopes: list[Slope]  # one for each level


@dataclasses.dataclass(frozen=True, eq=False)
class LinearModel:
    problem: FilterProblem
    vector: np.ndarray  # the fit's estimate

    @property
    def data(self) -> Data:
        return self.problem.data

    def values_of(self, vector: np.ndarray) -> Values:
        by_row = lambda term, read: read if term.over_time else read[self.data.series]
        read = self.problem.positions_read
        return {term.name: vector[by_row(term, read[term.name])] for term in self.problem.parameters.terms}

    def entries_read(self, term: Term) -> np.ndarray:
        """(N, L): which of the term's scalar entries each column is."""
        columns = self.problem.windows[term.name].columns
        return np.broadcast_to(columns % term.grid.shape[2], (len(self.data.times), columns.shape[-1]))

    @cached_property
    def start(self) -> Path:
        return Path(self.values_of(self.vector), self._filter.run.moments["mean"])

    @cached_property
    def at_fit(self) -> Local:
        return self._local(self.start, self._filter.model if self._sensing is self.problem else self._sensed_at_fit)

    def at(self, path: Path) -> Local | None:
        """None where the model or its derivatives are not finite."""
        if path is self.start:
            return self.at_fit
        local = self._local(path, self._linearize(path))
        parts = *local.system, local.misses, local.errors, *local.linear.state_slopes.values()
        return local if all(np.isfinite(part).all() for part in parts) else None

    @cached_property
    def is_own_state(self) -> np.ndarray:
        """(n,): false for the states of the model's correlated errors."""
        roles = self.problem.roles
        return np.arange(roles.states) < roles.own_states

    def wrapped(self, states: np.ndarray) -> np.ndarray:
        angles = np.flatnonzero(self.is_own_state)[list(self.problem.model.dynamics.angles)]
        states = states.copy()
        states[:, angles] -= 2 * np.pi * np.round(states[:, angles] / (2 * np.pi))
        return states

    def over_steps(self, transition: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """What each step adds, from the noise (N, n, n) of a `Map` or, by the trapezoid rule, of an `ODE`."""
        if not self._filter.continuous:
            return noise
        added = (transition @ noise @ transition.mT + noise) * self.gaps[:, None, None] / 2
        is_rate = (self.data.index > 0)[:, None, None] & np.outer(self.is_own_state, self.is_own_state)
        return np.where(is_rate, added, noise)

    def jitter(self, name: str) -> np.ndarray:
        """(N, n, n): what white noise in a parameter would add to each step."""
        term, linear = self.problem.parameters[name], self.at_fit.linear
        if name not in linear.state_slopes:
            return np.zeros_like(linear.transition)
        pushes = linear.state_slopes[name] @ np.eye(term.grid.shape[2])[self.entries_read(term)]
        lasting = np.where(self.gaps > 0, self.gaps, np.inf) if self._filter.continuous else np.ones(len(pushes))
        return pushes @ pushes.mT / lasting[:, None, None]

    def share_of_innovations(self, noise: np.ndarray) -> float:
        """By what share of their variance this noise (N, n, n) would raise the innovations, within two rows."""
        transition, sensor = self._filter.model.transition, self._filter.white_sensor
        arrived = noise + transition @ noise[self.data.before] @ transition.mT
        return float(np.sum((sensor @ arrived) * sensor) / self.data.seen.sum())

    @cached_property
    def typical_errors(self) -> np.ndarray:
        """(N, m): sds that change along the rows as the sensor's noise does, and are as large as the innovations'."""
        noise = np.einsum("kii->ki", self.at_fit.system.sensor_noise)
        sizes = np.zeros_like(noise)
        for channel, seen in enumerate(self.data.seen.T):
            if seen.any():
                course = noise[seen, channel] / np.median(noise[seen, channel])
                sizes[seen, channel] = np.sqrt(course * self._usual_variances[channel])
        return sizes

    @cached_property
    def _filter(self) -> LinearFilter:
        return self.problem.linear_filter(self.vector, PLAIN)

    @cached_property
    def gaps(self) -> np.ndarray:
        """(N,): the time since the row before."""
        return self.data.times - self.data.times[self.data.before]

    @cached_property
    def _visits(self) -> Visits:
        return Visits.from_filter(self._filter.run, self.data.before, np.arange(len(self.data.times)))

    def _linearize(self, path: Path) -> Linearized:
        visits = self._visits._replace(states=path.states[self.data.before])
        return self._sensing.linearize(self.vector, ROUGH, visits, by_row=path.values)

    # Other families of noise are replaced by the normal measurements with which the fit's filter worked.

    @cached_property
    def _sensing(self) -> FilterProblem:
        """The problem to linearise. A count of 0 has no logarithm, so a family's errors are taken from data of 1."""
        if self.problem.has_normal_errors:
            return self.problem
        ones = dataclasses.replace(self.data, ys=np.where(self.data.seen, 1.0, np.nan))
        return self.problem.changed(data=ones, laid_out=self.problem.parameters)

    @cached_property
    def _sensed_at_fit(self) -> Linearized:
        return self._linearize(self.start)

    @cached_property
    def _to_working_errors(self) -> np.ndarray | float:
        if self._sensing is self.problem:
            return 0.0
        whitening = self._filter.whitening
        unused = np.asarray(~whitening.any(2))
        innovations = np.nan_to_num(standardized(self._filter.run, self.data.seen))
        working = np.linalg.solve(whitening + unused[..., None] * np.eye(unused.shape[1]), innovations[..., None])
        return working[..., 0] - self._sensed_at_fit.error

    @cached_property
    def _working_noise(self) -> np.ndarray:
        variances = self._filter.run.moments.get("noise", np.zeros(self.data.seen.shape))
        return variances[..., None] * np.eye(variances.shape[1])

    # The model's own noise.

    @cached_property
    def _least_noise(self) -> np.ndarray:
        """(m, m): added to the sensor's, since `Kalman` needs each row to be uncertain given the state before it."""
        return _LEAST_SHARE * np.diag(self._usual_variances)

    @cached_property
    def _usual_variances(self) -> np.ndarray:
        """(m,): the median of each channel's innovations' variances in the fit."""
        pairs = zip(self._filter.run.errors.variances.T, self.data.seen.T, strict=True)
        return np.array([np.median(variances[seen]) if seen.any() else 0.0 for variances, seen in pairs])

    @cached_property
    def _understatement(self) -> float:
        """How many times larger than stated the sensor's variance is, if the fit took it as known.

        Any further noise would otherwise win by making up the difference.
        """
        slopes = self._filter.model.sensor_noise_slopes.values()
        if self.problem.roles.correlated or any(each.any() for each in slopes):
            return 1.0
        return max(float(np.nanmean(standardized(self._filter.run, self.data.seen) ** 2)), 1.0)

    @property
    def fits_process_noise(self) -> bool:
        """Whether a fitted level acts between the rows, as that of correlated errors also does."""
        later = self.data.index > 0
        return any(slope.state_noise is not None and slope.state_noise[later].any() for slope in self.at_fit.slopes)

    @cached_property
    def _calibration(self) -> np.ndarray:
        """(N, n, n): factors that give `over_steps` the variances which the fit's filter integrated."""
        crude = np.einsum("kii->ki", self.over_steps(self._filter.model.transition, self._filter.model.state_noise))
        exact = np.einsum("kii->ki", self._filter.run.moments["added"])
        scales = np.sqrt(np.divide(exact, crude, out=np.ones_like(crude), where=(crude > 0) & (exact > 0)))
        return scales[:, :, None] * scales[:, None]

    def _local(self, path: Path, linear: Linearized) -> Local:
        added = lambda noise: self._calibration * self.over_steps(linear.transition, noise)
        working_noise = np.exp(path.scatter) * self._working_noise
        sensor_noise = self._understatement * linear.sensor_noise + working_noise
        state_noise = added(linear.state_noise)
        system = System(linear.transition, state_noise, linear.sensor, sensor_noise + self._least_noise, self.data.seen)
        misses = linear.transition @ self.wrapped(linear.state - path.states)[self.data.before, :, None]

        levels: list[Level | Scatter] = []
        slopes = []
        states, errors = slice(0, len(self.is_own_state)), slice(self.is_own_state.sum(), len(self.is_own_state))
        for term, columns in self._noise_entries:
            change = self._noise_slopes(path, linear, term, columns)
            if change.kept.any():  # the timescale of the model's correlated error
                unit = self.problem.parameters.scale(self.vector)[term.positions].max()
                kept = unit * change.kept[..., None] * np.eye(change.kept.shape[1])
                levels.append(Level(term, columns, unit))
                slopes.append(Slope(errors, unit * change.state_noise[:, errors, errors], transition=kept))
            elif rate := _steepest((change.state_noise, linear.state_noise), (change.sensor_noise, sensor_noise)):
                levels.append(Level(term, columns, 1 / rate))
                slopes.append(Slope(states, added(change.state_noise) / rate, change.sensor_noise / rate))
        if self._working_noise.any() and len(levels) < len(self._noise_entries):  # the others are the family's
            levels.append(Scatter())
            slopes.append(Slope(states, sensor_noise=working_noise))
        return Local(linear, system, misses[..., 0], linear.error + self._to_working_errors, levels, slopes)

    @cached_property
    def _noise_entries(self) -> list[tuple[Term, np.ndarray]]:
        terms = [term for term in self.problem.parameters.terms if self.problem.only_noise[term.positions].all()]
        return [(term, self.entries_read(term) == entry) for term in terms for entry in range(term.grid.shape[2])]

    def _noise_slopes(self, path: Path, linear: Linearized, term: Term, columns: np.ndarray) -> _Change:
        """The derivatives in one entry of a term; by a difference, where the compiled program leaves them out."""
        name, errors = term.name, ~self.is_own_state
        if name in linear.state_noise_slopes and name not in self.problem.roles.correlated:
            along = lambda slopes: np.einsum("kijl,kl->kij", slopes[name], columns)
            return _Change(along(linear.state_noise_slopes), along(linear.sensor_noise_slopes), np.zeros(0))
        step = _STEP * self.problem.parameters.scale(self.vector)[term.positions].max()
        near = self._linearize(path._replace(values=path.values | {name: path.values[name] + step * columns}))
        slope = jax.tree.map(lambda there, here: (there - here) / step, near, linear)
        # A correlated error's size scales the sensor. To scale its state's noise instead is the same.
        felt = linear.sensor[..., errors]
        growth = (slope.sensor[..., errors] * felt).sum((0, 1)) / np.maximum((felt**2).sum((0, 1)), 1e-300)
        slope.state_noise[:, errors, errors] += 2 * growth * linear.state_noise[:, errors, errors]
        return _Change(slope.state_noise, slope.sensor_noise, slope.transition[:, errors, errors])


def _steepest(*pairs: tuple[np.ndarray, np.ndarray]) -> float:
    """The relative change of largest size in any variance, from pairs of a covariance's derivative and its value."""
    changes, variances = (np.hstack([np.einsum("kii->ki", each) for each in part]) for part in zip(*pairs, strict=True))
    rates = np.divide(changes, variances, out=np.zeros_like(changes), where=variances > 0).ravel()
    return float(rates[np.abs(rates).argmax()])
