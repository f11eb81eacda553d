"""The error of forecasts 1 to `horizon` rows ahead, run freely from the filter's states.

The objective is the sum, over channels and distances, of the log mean squared error. Each term is weighted by half its
share of the measurements. Overlapping forecasts repeat each other's errors, so the sum is divided by that redundancy,
which puts it on a likelihood's scale beside the priors. Forecasts say little about noise levels and the first state,
which are left to the likelihood.
"""

import dataclasses
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.fitting.detail import MORE_KNOTS
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.objectives.likelihood import Likelihood
from jaxkf.fitting.objectives.objective import Curvature, Objective, Point, Quadratic, point_of
from jaxkf.fitting.objectives.scatter import Colour, products
from jaxkf.fitting.optimize.alternation import IN_TURN
from jaxkf.fitting.optimize.annealing import ANNEALING
from jaxkf.fitting.optimize.saddles import SYMMETRY
from jaxkf.fitting.optimize.search import Plan
from jaxkf.fitting.optimize.stages import EXACT_GRADIENT, FIRST_SHAPE, SMOOTHNESS
from jaxkf.fitting.passes.linear_filter import on_columns
from jaxkf.fitting.passes.linearizing import Linearized, Visits
from jaxkf.fitting.passes.setup import Setting
from jaxkf.fitting.problem import Result
from jaxkf.fitting.quadratic.jacobian import Jacobian
from jaxkf.fitting.quadratic.recurrence import accumulate
from jaxkf.fitting.terms.term import Detail


class Runs(NamedTuple):
    """The steps of all free runs, one run after another."""

    origins: np.ndarray  # (V,): the row whose filtered state the run started from
    ahead: np.ndarray  # (V,): 1, 2, ... within each run

    @staticmethod
    def over(data: Data, horizon: int, eligible: np.ndarray | bool = True) -> "Runs":
        """The runs from the `eligible` rows. Neighbouring origins say nearly the same, so long forecasts skip some."""
        lengths = np.minimum(data.lengths[data.series] - 1 - data.index, horizon)
        is_origin = (data.index % max(1, horizon // 4) == 0) & eligible
        steps = np.where(is_origin, lengths, 0)
        origins = np.repeat(np.arange(len(steps)), steps)
        return Runs(origins, 1 + np.arange(len(origins)) - (np.cumsum(steps) - steps)[origins])

    @property
    def rows(self) -> np.ndarray:
        return self.origins + self.ahead

    def forecast(self, problem: FilterProblem, vector: np.ndarray, setting: Setting) -> Linearized:
        visits = Visits.from_filter(problem.run(vector, setting), self.origins, self.rows, self.ahead > 1)
        return problem.linearize(vector, setting, visits)


class MultiStep(Objective):
    problem: FilterProblem
    is_likelihood = False

    @classmethod
    def of(cls, problem: FilterProblem, horizon: int) -> Self:
        if not problem.is_gaussian:
            name = type(problem.method).__name__
            raise ValueError(f"horizon needs a Gaussian filter, such as EKF or UKF, not {name}.")
        if not problem.has_normal_errors:
            raise ValueError("horizon fits forecasts by least squares, so it needs cov, Normal or LogNormal noise.")
        if horizon >= (longest := problem.data.lengths.max()):
            raise ValueError(f"horizon counts rows, so it must be below {longest}, not {horizon}.")
        details = dict.fromkeys(problem.details, Detail(chained=False, horizon=horizon))
        return cls(dataclasses.replace(problem, details=details, keeps_states=True), horizon=horizon)

    def plan(self) -> Plan:
        return Plan(
            approach=(SYMMETRY, ANNEALING, FIRST_SHAPE),
            finish=(SMOOTHNESS, IN_TURN, EXACT_GRADIENT),
            closing=(MORE_KNOTS,),
        )

    @property
    def sets(self) -> np.ndarray:
        return self.problem.in_forecasts

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.problem, self.setting, self.insists)

    @cached_property
    def _runs(self) -> Runs:
        return Runs.over(self.problem.data, self.horizon)

    @cached_property
    def _counted(self) -> np.ndarray:
        """(V, m): which forecasts have a measurement to meet."""
        return self.problem.data.seen[self._runs.rows]

    def _kept(self, name: Hashable, vector: np.ndarray, compute: Callable[[], Result]) -> Result:
        return self.problem.remembered(name, self.setting, vector, compute)

    def _forecasts(self, vector: np.ndarray) -> Linearized:
        return self._kept("forecasts", vector, partial(self._runs.forecast, self.problem, vector, self.setting))

    def _terms(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each distance and channel: the weight, and the sum of squared errors."""
        by_distance = lambda values: np.column_stack([np.bincount(self._runs.ahead - 1, each) for each in values.T])
        counts, squares = by_distance(self._counted), by_distance(self._forecasts(vector).error ** 2)
        weights = counts / np.maximum(counts.sum(0), 1) * self.problem.data.seen.sum(0) / self.redundancy
        return weights, np.where(counts > 0, squares, 1)

    def _scales(self, vector: np.ndarray) -> np.ndarray:
        """(V, m): what turns an error into a Gauss-Newton residual."""
        weights, squares = self._terms(vector)
        return np.sqrt(weights / squares)[self._runs.ahead - 1] * self._counted

    @np.errstate(all="ignore")
    def __call__(self, vector: np.ndarray) -> Point:
        run = self.problem.run(vector, self.setting)
        if run.faults.any():
            return Point(vector, np.inf, run)
        weights, squares = self._terms(vector)
        return point_of(vector, (weights * np.log(squares)).sum() / 2, run)

    def _slopes(self, vector: np.ndarray) -> np.ndarray:
        """(V m, dense columns): the Jacobian of the scaled forecasts."""
        problem, runs, model = self.problem, self._runs, self._forecasts(vector)
        slots = {name: each[runs.rows] for name, each in problem.tree.rows.slots.items()}
        width = problem.tree.rows.width
        forcing = on_columns(model.state_slopes, slots, (*model.state.shape, width))
        if self.is_exact:
            filtered = problem.exact_slopes(vector, self.setting).means
        else:
            filtered = problem.linear_filter(vector, self.setting).slopes(problem.tree).states
        assert filtered is not None
        return self._carried(
            vector, filtered, forcing, on_columns(model.sensor_slopes, slots, (*model.error.shape, width))
        )

    def _carried(self, vector: np.ndarray, filtered: np.ndarray, forcing: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """(V m, k): the change in the scaled forecasts.

        It comes from changes in the filtered means (N, n, k), in each step (V, n, k) and in each measurement (V, m, k).
        """
        runs, model = self._runs, self._forecasts(vector)
        opens = runs.ahead == 1
        forcing[opens] += model.transition[opens] @ filtered[runs.origins[opens]]
        states = accumulate(np.where(opens[:, None, None], 0, model.transition), forcing)
        changes = (model.sensor @ states + direct) * self._scales(vector)[..., None]
        return np.where(self._counted[..., None], changes, 0).reshape(-1, changes.shape[2])

    def response(self, point: Point, name: str, changes: np.ndarray) -> np.ndarray:
        """(V m, k): the scaled forecasts' response to changes (N, L, k) in what each row reads of a term."""

        def pushes(model: Linearized, changes: np.ndarray) -> list[np.ndarray]:
            parts = (model.state_slopes, model.state), (model.sensor_slopes, model.error)
            return [slopes.get(name, np.zeros((*like.shape, changes.shape[1]))) @ changes for slopes, like in parts]

        linear = self.problem.linear_filter(point.vector, self.setting)
        predicted, errors = linear.respond(*pushes(linear.model, changes))
        ahead = pushes(self._forecasts(point.vector), changes[self._runs.rows])
        return self._carried(point.vector, predicted - linear.gain @ errors, *ahead)

    @cached_property
    def _series(self) -> np.ndarray:
        return np.repeat(self.problem.data.series[self._runs.rows], self._counted.shape[1])

    def expand(self, point: Point) -> Quadratic:
        @np.errstate(all="ignore")
        def build() -> Quadratic:
            jacobian = Jacobian.dense(self.problem.tree, self._slopes(point.vector), self._series)
            residuals = (self._forecasts(point.vector).error * self._scales(point.vector)).ravel()
            gradient = -jacobian.pull(residuals[:, None])[:, 0]
            return Quadratic(point, gradient, jacobian, residuals, self._counted.ravel())

        return self._kept(("multi-step", self.is_exact, self.redundancy), point.vector, build)

    def dispersion(self, local: Quadratic, step: np.ndarray, freedom: float, probes: Callable[[], np.ndarray]) -> float:
        """Measured by the sandwich, and averaged over the probes."""
        return self.dispersion_of(local.point, local.jacobian.times(probes()))

    def dispersion_of(self, point: Point, changes: np.ndarray) -> float:
        """The dispersion along some changes (V m, k) in the scaled forecasts."""
        actual = np.trace(self._colour(point).covariance(self._on_innovations(point, changes)).sum(0))
        return float(np.clip(actual / max((changes**2).sum(), 1e-300), 1e-2, 1e4))

    def _colour(self, point: Point) -> Colour:
        problem = self.problem
        return Colour.of(problem.data, self.likelihood.innovations(point), bool(problem.parameters.curves))

    def _on_innovations(self, point: Point, changes: np.ndarray) -> np.ndarray:
        """Weights (N, m, k) on the standardised innovations that stand for weights (V m, k) on the residuals.

        A forecast's error is the sum of the innovations since its origin, carried forward by the dynamics.
        """
        linear, runs = self.problem.linear_filter(point.vector, self.setting), self._runs
        pulls = changes.reshape(*self._counted.shape, -1) * self._scales(point.vector)[..., None]
        goes_on = np.r_[runs.ahead[1:] > 1, False][:, None, None]
        onward = np.roll(linear.model.transition[runs.rows], -1, axis=0).mT * goes_on
        direct = linear.sensor[runs.rows].mT @ pulls
        later = accumulate(onward[::-1], direct[::-1])[::-1] - direct
        unused = (linear.whitening == 0).sum(2) == linear.whitening.shape[2]
        mixing = np.linalg.inv(linear.whitening + unused[..., None] * np.eye(unused.shape[1]))
        weights = np.zeros((len(mixing), *pulls.shape[1:]))
        np.add.at(weights, runs.rows, mixing[runs.rows].mT @ pulls + linear.gain[runs.rows].mT @ later)
        return weights

    def curvature(self, point: Point) -> Curvature:
        """Each unknown takes its information from the objective that sets it. Either group's error moves the other."""
        problem = self.problem
        data, tree = problem.data, problem.tree
        likelihood = self.likelihood
        ahead = self.expand(point)  # the forecasts' quadratic model
        near = likelihood.expand(likelihood(point.vector))  # the one-step likelihood's
        own = problem.in_forecasts[:, None]
        innovations = likelihood.innovations(point)
        colour = self._colour(point)

        def rows(local: Quadratic, chosen: np.ndarray) -> np.ndarray:
            columns = np.zeros((len(chosen), len(tree.dense)))
            columns[tree.places[:, tree.dense], np.arange(len(tree.dense))] = 1
            return local.jacobian.times(columns * chosen)

        def scatter(directions: np.ndarray) -> np.ndarray:
            changes = near.jacobian.times(directions * ~own)
            means, *variances = changes.reshape(-1, *innovations.shape, directions.shape[1])
            weights = means + self._on_innovations(point, ahead.jacobian.times(directions * own))
            tails = np.nanvar(innovations**2) / 2
            return colour.covariance(weights) + sum(tails * products(data.padded(each)) for each in variances)

        def excess(directions: np.ndarray) -> np.ndarray:
            on_forecasts = ahead.jacobian.times(directions * own).T @ ahead.jacobian.times(directions * ~own)
            if own.all():
                return on_forecasts
            responses = likelihood.responses(near, directions * own)
            return on_forecasts + near.jacobian.times(directions * ~own).T @ responses

        series = np.r_[ahead.jacobian.series, near.jacobian.series]
        jacobian = Jacobian.dense(tree, np.vstack([rows(ahead, own), rows(near, ~own)]), series)
        gradient = np.where(problem.in_forecasts, ahead.gradient, near.gradient)
        local = Quadratic(point, gradient, jacobian, np.r_[ahead.residuals, near.residuals], ahead.counted)
        return Curvature(local, scatter, may_narrow=True, excess=excess, is_hessian=False)
