"""The negative log-likelihood of a Gaussian filter whose measurements have a family of noise that is not Gaussian.

The means' information is that of Fisher scoring, with the family's working residuals. What the unknowns do besides, to
a scale, a shape or the state's spread, has no such formula, and gets its information from the rows' scores.
"""

from collections.abc import Callable

import numpy as np

from jaxkf.diagnostics.consistency import checks_of
from jaxkf.fitting.objectives.likelihood import Likelihood
from jaxkf.fitting.objectives.objective import Point, Quadratic
from jaxkf.fitting.objectives.scatter import Colour, products
from jaxkf.fitting.passes.filtering import Errors
from jaxkf.fitting.quadratic.jacobian import Jacobian

_MOST_BY_DIFFERENCES = 3  # unknowns in the noise
_STEP = 1e-3  # of an unknown's scale


class FamilyLikelihood(Likelihood):
    has_t_intervals = False

    def informative(self, point: Point) -> list[np.ndarray]:
        telling = self.problem.data.split(point.run.moments["telling"])
        return [
            np.where(flags, errors, np.nan) for flags, errors in zip(telling, super().informative(point), strict=True)
        ]

    @np.errstate(all="ignore")
    def _expand(self, point: Point) -> Quadratic:
        problem, tree, data = self.problem.filtered, self.problem.tree, self.problem.data
        slopes = problem.linear_filter(point.vector, self.setting).slopes(tree)
        innovations = self.innovations(point)
        counted, residuals = ~np.isnan(innovations), np.nan_to_num(innovations)
        in_noise = problem.parameters.spread(lambda term: term.name in problem.roles.noise)[tree.places[0, tree.dense]]
        # These further rows hold what the means leave unexplained of the noise parameters' scores.
        rest, series = np.zeros((0, len(tree.dense))), np.zeros(0, int)
        of_variances = None
        exact: Errors | None
        if (self.is_exact and not problem.chained) or in_noise.sum() > _MOST_BY_DIFFERENCES:
            exact = problem.exact_slopes(point.vector, self.setting).errors
        else:
            exact = self._differences(point, np.flatnonzero(in_noise)) if in_noise.any() else None
        scores = None if exact is None else np.where(data.measured[:, None], exact.log_likelihoods, 0)
        if exact is not None and in_noise.any():
            # One row for each measurement, as the variances have; a data row's score goes in its first.
            rest = np.zeros((*residuals.shape, len(tree.dense)))
            rest[:, 0] = in_noise * (scores - (residuals[..., None] * slopes.means[..., : len(tree.dense)]).sum(1))
            rest = rest.reshape(residuals.size, -1)
            series = np.repeat(data.series, residuals.shape[1])
            logs = np.where(counted[..., None], in_noise * exact.variances / point.run.errors.variances[..., None], 0)
            of_variances = Jacobian.dense(tree, logs.reshape(rest.shape), series)
        jacobian = Jacobian.chained(tree, slopes.means, slopes.states, rest, series)
        # The further rows get residuals of 1, so that J' r adds up their scores.
        residuals = np.r_[residuals.ravel(), np.ones(len(rest))]
        if not self.is_exact:
            gradient = -jacobian.pull(residuals[:, None])[:, 0]
        elif scores is None or problem.chained:
            gradient = -problem.reverse_gradient(point.vector, self.setting)
        else:
            gradient = np.bincount(tree.places[:, tree.dense].ravel(), -np.add.reduceat(scores, data.starts).ravel())
        return Quadratic(point, gradient, jacobian, residuals, counted.ravel(), of_variances)

    def _differences(self, point: Point, columns: np.ndarray) -> Errors:
        """The rows' slopes in a few dense columns, which spares compiling the filter's derivative."""
        problem, tree = self.problem, self.problem.tree
        slopes = Errors._make(np.zeros((*each.shape, len(tree.dense))) for each in point.run.errors)
        for column in columns:
            positions, step = tree.places[:, tree.dense[column]], np.zeros_like(point.vector)
            step[positions] = size = _STEP * problem.parameters.scale(point.vector)[positions].max()
            above, below = (problem.run(point.vector + way * step, self.setting).errors for way in (1, -1))
            for slope, high, low in zip(slopes, above, below, strict=True):
                slope[..., column] = (high - low) / (2 * size)
        return slopes

    def dispersion(self, local: Quadratic, step: np.ndarray, freedom: float, probes: Callable[[], np.ndarray]) -> float:
        """The family says how large its errors are. Working residuals, being bounded or skewed, would say it poorly."""
        return 1.0

    def responses(self, local: Quadratic, directions: np.ndarray) -> np.ndarray:
        return local.jacobian.times(directions)

    def behaves(self, point: Point) -> bool:
        checks = checks_of(self.informative(point), 0.99, normal=False)
        return checks.mean_nis <= checks.nis_bounds[1] and checks.white

    def scatter(self, local: Quadratic) -> Callable[[np.ndarray], np.ndarray]:
        data, innovations = self.problem.data, self.innovations(local.point)
        colour = Colour.of(data, innovations)

        def covariance(directions: np.ndarray) -> np.ndarray:
            means, *rest = local.jacobian.times(directions).reshape(-1, *innovations.shape, directions.shape[1])
            return colour.covariance(means) + sum(products(data.padded(each)) for each in rest)

        return covariance
