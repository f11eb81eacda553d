"""A PEtab problem's likelihood, with the plan for a search from anywhere within its bounds."""

import numpy as np

from jaxkf.fitting.detail import MORE_KNOTS
from jaxkf.fitting.objectives.likelihood import Likelihood
from jaxkf.fitting.objectives.objective import Curvature, Point, Quadratic
from jaxkf.fitting.optimize.saddles import LOOK_AROUND
from jaxkf.fitting.optimize.search import Plan, Stage
from jaxkf.fitting.optimize.stages import FIRST_SHAPE, FIT, SMOOTHNESS, refine
from jaxkf.fitting.passes.setup import ROUGH
from jaxkf.importers.petab.passes import NEAR_KINK, TableProblem

_DRAWS = 20  # for each start, until the model can be simulated there


_SCREENING = Stage("screening", "always", lambda search: True, lambda search: refine(search, ROUGH))


class TableLikelihood(Likelihood):
    problem: TableProblem
    fewest_profiles = 0  # along its valleys, one can take as long as several starts

    def plan(self) -> Plan:
        """Most starts end at a poor optimum, so only the best is solved at the full tolerance."""
        return Plan(approach=(FIRST_SHAPE,), finish=(SMOOTHNESS, _SCREENING, LOOK_AROUND), closing=(MORE_KNOTS, FIT))

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """What the parameter table estimates is drawn as it says, and a curve is flat there."""
        problem = self.problem
        estimated = [each for each in problem.likelihood.tables.parameters if each.is_estimated]
        for _ in range(_DRAWS):
            vector = problem.prior.start.copy()
            for parameter in estimated:
                term = problem.parameters[parameter.name]
                with np.errstate(invalid="ignore"):
                    free = term.bounds.unconstrain(np.asarray(parameter.quantile(rng.uniform())))
                if np.isfinite(free):  # a curve may have narrower bounds of its own
                    vector[term.positions] = free
            if self.under(ROUGH)(vector).value < np.inf:
                break
        return vector

    @property
    def same_optimum(self) -> float:  # type: ignore[override]
        """Searches with curves stop less near their optimum, and each chooses its own smoothness."""
        return Likelihood.same_optimum if self.problem.parameters.curves else 0.1

    @property
    def is_exact(self) -> bool:
        return True

    @property
    def has_t_intervals(self) -> bool:  # type: ignore[override]
        return self.problem.has_normal_errors

    def _expand(self, point: Point) -> Quadratic:
        """Steps under Laplace noise are those of least squares, reweighted by 1 / |z|."""
        sizes = 2**0.5 * np.abs(self.innovations(point)[self.problem.cells])
        return self._weighted(point, 1 / np.maximum(sizes, NEAR_KINK))

    def curvature(self, point: Point) -> Curvature:
        """A Hessian means nothing at the kinks of Laplace noise, so Fisher's information stands in."""
        return super().curvature(point) if self.problem.has_normal_errors else Curvature(self._weighted(point, 1.0))

    @np.errstate(all="ignore")
    def _weighted(self, point: Point, weights: np.ndarray | float) -> Quadratic:
        """Laplace noise has twice the information on its centre that normal noise has, and half that on its scale."""
        slopes, cells = self.problem.exact_slopes(point.vector, self.setting).errors, self.problem.cells
        is_laplace = self.problem.likelihood.observations.is_laplace
        slopes.innovations[cells] *= np.where(is_laplace, np.sqrt(2 * weights), 1)[:, None]
        slopes.variances[cells] *= np.where(is_laplace, 0.5**0.5, 1)[:, None]
        return self.from_error_slopes(point, slopes)
