"""A PEtab problem as `fit` sees one: each experiment is a series, and each observable a channel."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Mapping
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
from jax.typing import ArrayLike

from jaxkf.filters.method import Fault
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.data import Data
from jaxkf.fitting.passes.filtering import Errors, Run, Tangents
from jaxkf.fitting.passes.setup import PLAIN, Setting
from jaxkf.fitting.problem import FitProblem, loosened
from jaxkf.fitting.terms.curve import Spline
from jaxkf.fitting.terms.term import Detail, Unknown
from jaxkf.fitting.uncertainty import propagation
from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.fitting.watch import stop_if_due
from jaxkf.importers.petab.likelihood import Likelihood
from jaxkf.importers.petab.observations import Predictions
from jaxkf.importers.petab.specification import Measurement, Specification
from jaxkf.inference.results import Moments
from jaxkf.model.bounds import Bounds
from jaxkf.model.curves import Curve

NEAR_KINK = 1e-3  # standardised error, within which the Laplace cost counts as a parabola


@dataclasses.dataclass(frozen=True, eq=False)
class TableProblem(FitProblem):
    likelihood: Likelihood
    cells: tuple[np.ndarray, np.ndarray]  # each measurement's row and channel in the data

    @classmethod
    def of(cls, likelihood: Likelihood, params: Mapping[str, Unknown | float]) -> Self:
        data, cells = _as_series(likelihood.tables, from_the_start=bool(likelihood.curves))
        details = dict.fromkeys(params, Detail(chained=False))
        return cls(params, data, likelihood.roles, details, likelihood, cells)

    @property
    def filtered(self) -> NoReturn:
        raise ValueError(
            "This needs a filter's states, which a PEtab fit lacks. Use fit.fitted(), or fit the model of read_model."
        )

    @property
    def has_normal_errors(self) -> bool:
        return not self.likelihood.observations.is_laplace.any()

    @property
    def has_errors_on_data_scale(self) -> bool:
        return not self.likelihood.observations.is_log.any()

    @property
    def notes(self) -> tuple[str, ...]:
        dropped = [each.name for each in self.likelihood.tables.parameters if each.prior]
        return tuple(
            f"The prior of {name} is for a constant, so its curve has none."
            for name in dropped
            if name in self.likelihood.curves
        )

    def in_use(self) -> InUse:
        return InUse(petab=True)

    def predictions(self, vector: np.ndarray, setting: Setting = PLAIN) -> Predictions:
        """For each line of the measurement table."""
        predict = lambda: self._call(self.likelihood.predict, vector, setting)
        return self.remembered("predictions", setting, vector, predict)

    def sensitivities(self, vector: np.ndarray, setting: Setting, likelihood: Likelihood) -> Predictions:
        """The derivatives (lines, size) of some table's predictions in the vector."""
        slopes = self._call(likelihood.differentiate, vector, setting)
        return Predictions._make(each * self._constants.derivative(vector) for each in slopes)

    def run(self, vector: np.ndarray, setting: Setting) -> Run:
        observations, predictions = self.likelihood.observations, self.predictions(vector, setting)
        errors = observations.errors(predictions, np)
        variances = predictions.noise**2 * np.where(observations.is_laplace, 2, 1)
        parts = observations.log_densities(errors, np), errors.standardised * predictions.noise, variances
        found, count = self._by_row(*map(np.asarray, parts)), len(self.data.ys)
        faults = np.where(np.isfinite(found.log_likelihoods), 0, Fault.INTEGRATION)
        return Run(found, faults, {"mean": np.zeros((count, 0))}, rounded=np.zeros(count, bool))

    @np.errstate(all="ignore")
    def exact_slopes(self, vector: np.ndarray, setting: Setting) -> Tangents:
        """A measurement with the error z sd costs f(z) + log sd, where f is z^2 / 2, or |z| for Laplace noise."""
        observations, predictions = self.likelihood.observations, self.predictions(vector, setting)
        slopes = self.sensitivities(vector, setting, self.likelihood)
        size, noise = observations.errors(predictions, np).standardised[:, None], predictions.noise[:, None]
        is_laplace = observations.is_laplace[:, None]
        of_error = -np.asarray(slopes.value) * observations.scale_slopes(np.asarray(predictions.value))[:, None]
        pull = np.where(is_laplace, size / np.maximum(np.abs(size), NEAR_KINK), size)  # f'(z)
        scores = -(pull * (of_error - size * slopes.noise) + slopes.noise) / noise
        return Tangents(self._by_row(scores, of_error, np.where(is_laplace, 4, 2) * noise * slopes.noise), None)

    def _by_row(self, log_densities: np.ndarray, errors: np.ndarray, variances: np.ndarray) -> Errors:
        tables = np.zeros((3, *self.data.ys.shape, *errors.shape[1:]))
        tables[:, *self.cells] = log_densities, errors, variances
        return Errors(tables[0].sum(1), tables[1], tables[2])

    @cached_property
    def _constants(self) -> Bounds:
        """The map from the vector to the constants' values, which leaves the curves' coefficients as they are."""
        lower, upper = self.parameters.limits
        is_constant = self.parameters.constant
        return Bounds.between(np.where(is_constant, lower, -np.inf), np.where(is_constant, upper, np.inf))

    @cached_property
    def _curves(self) -> dict[str, Curve]:
        """For their knots and bounds."""
        splines = [term for term in self.parameters.terms if isinstance(term, Spline)]
        return {term.name: term.value(np.zeros(term.positions.shape), np.dtype(float)) for term in splines}

    def _call(self, program: Callable, vector: np.ndarray, setting: Setting) -> Predictions:
        stop_if_due()
        tolerance = self.likelihood.experiments.tolerance
        tolerance = loosened(tolerance) if setting.rough else tolerance
        return Predictions._make(map(np.asarray, program(self._constants.constrain(vector), self._curves, tolerance)))


def _as_series(tables: Specification, from_the_start: bool) -> tuple[Data, tuple[np.ndarray, np.ndarray]]:
    """The measurements as series, and the row and channel of each. Replicates get rows of their own.

    A steady state stands at the last finite time. `from_the_start` adds a row where each experiment begins.
    """
    labels, channels = list(tables.experiments), tables.channels
    earlier: collections.Counter = collections.Counter()
    keys = []
    for each in tables.measurements:
        keys.append((labels.index(each.experiment), each.time, earlier[each[:3]]))
        earlier[each[:3]] += 1
    firsts = [(number, tables.start_of(label), 0) for number, label in enumerate(labels) if from_the_start]
    row_of = {key: row for row, key in enumerate(sorted({*keys, *firsts}))}
    cells = (
        np.array([row_of[key] for key in keys]),
        np.array([channels.index(each.observable) for each in tables.measurements]),
    )
    ys = np.full((len(row_of), len(channels)), np.nan)
    ys[cells] = [each.value for each in tables.measurements]
    series, times, _ = np.array(list(row_of), float).T
    times = np.minimum(times, times[np.isfinite(times)].max(initial=0))
    return Data(ys, times, None, np.bincount(series.astype(int)), labels=tuple(labels)), cells


@propagation.fitted.register
def _fitted(problem: TableProblem, estimates: Estimates, times: ArrayLike | None, series: Hashable | None) -> Moments:
    """Every observable in one experiment. Each takes its overrides from its nearest line in the measurement table."""
    tables = problem.likelihood.tables
    number, data = propagation.one_series(problem, series)
    label = list(tables.experiments)[number]
    if times is None:  # as the table has them, with infinity for a steady state
        by_row = dict(zip(problem.cells[0].tolist(), (each.time for each in tables.measurements), strict=True))
        times = [by_row.get(problem.data.starts[number] + row, time) for row, time in enumerate(data.times)]  # type: ignore[assignment]
    times = np.atleast_1d(np.asarray(times, float))
    if times.ndim != 1 or not times.size or not (times >= tables.start_of(label)).all():
        raise ValueError(
            f"times must be a vector of times, none before the experiment's start, {tables.start_of(label):g}."
        )

    def line(time: float, observable: str) -> Measurement:
        own = (each for each in tables.measurements if each.observable == observable)
        nearest = min(own, key=lambda each: (each.experiment != label, each.time != time, abs(each.time - time)))
        return nearest._replace(experiment=label, time=time)

    asked = problem.likelihood.at([line(float(time), observable) for time in times for observable in tables.channels])
    means = problem._call(asked.predict, estimates.vector, PLAIN).value.reshape(len(times), -1)
    slopes = problem.sensitivities(estimates.vector, PLAIN, asked).value
    variances = sum(((slopes @ columns) ** 2).sum(1) for columns in estimates.root(np.arange(len(estimates.vector))))
    found = Moments(means, None, _variance=np.reshape(variances, means.shape), names=tuple(tables.channels))  # type: ignore[arg-type]
    return found._replace(_times=times)
