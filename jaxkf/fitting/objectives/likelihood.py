"""The negative log-likelihood of a Gaussian filter.

Its Fisher information comes from the innovations e and their variances s: the sum of de de' / s + dlog(s) dlog(s)' / 2.
"""

from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np

from jaxkf.diagnostics.consistency import autocorrelation, checks_of, diffuse
from jaxkf.fitting.detail import MORE_KNOTS
from jaxkf.fitting.jumps.search import JUMPS
from jaxkf.fitting.objectives.objective import Curvature, Objective, Point, Quadratic, point_of
from jaxkf.fitting.objectives.scatter import Colour, products
from jaxkf.fitting.optimize.annealing import ANNEALING, FULL_ANNEALING
from jaxkf.fitting.optimize.saddles import LOOK_AROUND, SYMMETRY
from jaxkf.fitting.optimize.search import Plan
from jaxkf.fitting.optimize.stages import EXACT_GRADIENT, FIRST_SHAPE, FIT, ROUGH_FIT, SMOOTHNESS
from jaxkf.fitting.passes.filtering import Errors
from jaxkf.fitting.passes.linear_filter import Slopes, standardized
from jaxkf.fitting.quadratic.jacobian import Jacobian

_MOST_FOR_FORWARD_MODE = 32  # unknowns, beyond which a gradient alone is cheaper by reverse mode
_SECOND_TRIES = 7  # with curves each costs more, and annealing alone is tried
_LAGS = 5
_NOTABLE_CORRELATION = 0.3  # of the innovations, at any of those lags
_NOTABLE_SIZE = 1.3  # mean squared standardised innovation
_MOST_FOR_HESSIAN = 40  # unknowns that all series share; each costs a gradient
_MOST_FOR_RESPONSES = 12  # unknowns that all series share
_STEP = 0.002  # of differences, in standard errors


class Likelihood(Objective):
    has_t_intervals = True

    def plan(self) -> Plan:
        return Plan(
            approach=(SYMMETRY, ANNEALING, FIRST_SHAPE),
            finish=(SMOOTHNESS, ROUGH_FIT, FIT, EXACT_GRADIENT, LOOK_AROUND),
            closing=(MORE_KNOTS, JUMPS),
            second_approach=(SYMMETRY, FULL_ANNEALING, FIRST_SHAPE),
            second_tries=1 if self.problem.parameters.curves else _SECOND_TRIES,
        )

    @property
    def likelihood(self) -> Self:
        return self

    @property
    def is_exact(self) -> bool:
        """Curves and forecasts need the linearised filter anyway, and it spares compiling the filter's derivative."""
        return self.insists or not (self.problem.parameters.curves or self.problem.filtered.keeps_states)

    def __call__(self, vector: np.ndarray) -> Point:
        run = self.problem.run(vector, self.setting)
        return point_of(vector, -run.errors.log_likelihoods[self.problem.data.measured].sum(), run)

    def innovations(self, point: Point) -> np.ndarray:
        """(N, m), standardised, and NaN where missing."""
        return standardized(point.run, self.problem.data.seen)

    def informative(self, point: Point) -> list[np.ndarray]:
        """Each series' standardised innovations, without those that only a diffuse first state explains."""
        data, states = self.problem.data, self.problem.roles.states
        parts = zip(data.split(self.innovations(point)), data.split(point.run.errors.variances), strict=True)
        return [np.where(diffuse(errors, variances, states), np.nan, errors) for errors, variances in parts]

    def expand(self, point: Point) -> Quadratic:
        name = "likelihood", self.is_exact
        return self.problem.remembered(name, self.setting, point.vector, partial(self._expand, point))

    @np.errstate(all="ignore")
    def _expand(self, point: Point) -> Quadratic:
        problem, vector = self.problem.filtered, point.vector
        if self.is_exact and not problem.chained:
            return self.from_error_slopes(point, problem.exact_slopes(vector, self.setting).errors)
        gradient = -problem.reverse_gradient(vector, self.setting) if self.is_exact else None
        return self._quadratic(point, problem.linear_filter(vector, self.setting).slopes(problem.tree), gradient)

    def from_error_slopes(self, point: Point, slopes: Errors) -> Quadratic:
        """The quadratic model, from the exact derivatives of the rows' errors."""
        problem = self.problem
        used = ~np.isnan(self.innovations(point))[..., None]
        variances = np.where(used, point.run.errors.variances[..., None], 1)
        means = np.where(used, -slopes.innovations, 0) / np.sqrt(variances)
        log_variances = np.where(used, slopes.variances, 0) / variances
        scores = np.where(problem.data.measured[:, None], slopes.log_likelihoods, 0)
        places = problem.tree.places[:, problem.tree.dense]
        gradient = np.bincount(places.ravel(), -np.add.reduceat(scores, problem.data.starts).ravel())
        return self._quadratic(point, Slopes(means, None, log_variances if log_variances.any() else None), gradient)

    def _quadratic(self, point: Point, slopes: Slopes, gradient: np.ndarray | None = None) -> Quadratic:
        tree, innovations = self.problem.tree, self.innovations(point)
        counted, residuals = ~np.isnan(innovations).ravel(), np.nan_to_num(innovations).ravel()
        dense, series = np.zeros((0, len(tree.dense))), np.zeros(0, int)
        if slopes.log_variances is not None:
            dense = slopes.log_variances.reshape(len(residuals), -1) / 2**0.5
            series = np.repeat(tree.data.series, innovations.shape[1])
            residuals = np.r_[residuals, counted * (residuals**2 - 1) / 2**0.5]
        jacobian = Jacobian.chained(tree, slopes.means, slopes.states, dense, series)
        gradient = -jacobian.pull(residuals[:, None])[:, 0] if gradient is None else gradient
        to_silence = 0
        if len(dense):
            louder = jacobian.pull(np.r_[0 * counted, counted][:, None].astype(float))[:, 0]
            to_silence = -np.sign(louder) * (self.problem.only_noise & tree.parameters.constant)
        return Quadratic(point, gradient, jacobian, residuals, counted, to_silence=to_silence)

    def gradient(self, point: Point) -> np.ndarray:
        if self.is_exact and len(self.problem.tree.dense) > _MOST_FOR_FORWARD_MODE:
            return -self.problem.filtered.reverse_gradient(point.vector, self.setting)
        return self.expand(point).gradient

    def dispersion(self, local: Quadratic, step: np.ndarray, freedom: float, probes: Callable[[], np.ndarray]) -> float:
        """Only the errors' size counts. If their pattern did, too stiff a curve would make itself stiffer."""
        left = (local.residuals - local.jacobian.times(step[:, None])[:, 0])[: len(local.counted)]
        return float(left @ left) / max(local.counted.sum() - freedom, 1)

    def curvature(self, point: Point) -> Curvature:
        local = self.expand(point)
        problem = self.problem
        scatter = None if self.behaves(point) else self.scatter(local)
        if not problem.parameters.curves and scatter is None and problem.tree.fronts[0].own <= _MOST_FOR_HESSIAN:
            gradient = lambda vector: self.expand(self(vector)).gradient
            return Curvature(local, excess=partial(hessian_excess, local, gradient, _STEP))
        if self.is_exact or not problem.only_noise.any() or problem.tree.fronts[0].own > _MOST_FOR_RESPONSES:
            return Curvature(local, scatter)

        def excess(directions: np.ndarray) -> np.ndarray:
            held = local.jacobian.times(directions)
            return held.T @ (self.responses(local, directions) - held)

        return Curvature(local, scatter, excess=excess, is_hessian=False)

    def responses(self, local: Quadratic, directions: np.ndarray) -> np.ndarray:
        """`local.jacobian.times(directions)` by differences, which also show how the dynamics change the variances."""
        here = local.point.run.errors
        found = np.zeros((len(local.residuals), directions.shape[1]))
        for column in np.flatnonzero(directions.any(0)):
            there = self(local.point.vector + _STEP * directions[:, column]).run.errors
            with np.errstate(all="ignore"):
                means = (here.innovations - there.innovations) / np.sqrt(here.variances)
                both = np.stack([means, np.log(there.variances / here.variances) / 2**0.5]).reshape(2, -1)
            found[:, column] = np.where(local.counted, both, 0).ravel()[: len(found)] / _STEP
        return found

    def behaves(self, point: Point) -> bool:
        """Whether the innovations are not too large, patterned or heavy-tailed, at the 1% level."""
        series = self.informative(point)
        checks, joined = checks_of(series, 0.99), np.concatenate(series)
        values = joined[~np.isnan(joined)]
        kurtosis = (values**4).mean() / max(checks.mean_nis**2, 1e-300) - 3
        if not (checks.mean_nis <= checks.nis_bounds[1] and checks.white):
            return False
        kurtosis_sd = (24 / len(values)) ** 0.5  # for normal errors
        return kurtosis <= 3.3 * kurtosis_sd

    def predicts_poorly(self, vector: np.ndarray) -> bool:
        """Whether the innovations are too large or patterned, both beyond chance and by enough to matter."""
        series = self.informative(self(vector))
        checks = checks_of(series, 0.99, normal=self.problem.has_normal_errors)
        errors = np.nan_to_num(np.concatenate(series))
        notable = (np.abs(autocorrelation(errors, min(len(errors) - 1, _LAGS))) > _NOTABLE_CORRELATION).any()
        return checks.mean_nis > max(checks.nis_bounds[1], _NOTABLE_SIZE) or bool(notable and not checks.white)

    def scatter(self, local: Quadratic) -> Callable[[np.ndarray], np.ndarray]:
        """The gradient's covariance as the innovations show it, which is the middle of the sandwich."""
        data, innovations = self.problem.data, self.innovations(local.point)
        colour = Colour.of(data, innovations)
        tails = np.nanvar(innovations**2) / 2  # 1 for normal errors

        def covariance(directions: np.ndarray) -> np.ndarray:
            means, *variances = local.jacobian.times(directions).reshape(-1, *innovations.shape, directions.shape[1])
            return colour.covariance(means) + sum(tails * products(data.padded(each)) for each in variances)

        return covariance


def hessian_excess(
    local: Quadratic, gradient: Callable[[np.ndarray], np.ndarray], step: float, directions: np.ndarray
) -> np.ndarray:
    """By how much the Hessian exceeds the information along the directions, from differences of the gradient.

    A long step is taken both ways.
    """
    centre, changes = local.point.vector, local.jacobian.times(directions)
    central = step > _STEP
    behind = lambda way: gradient(centre - step * way) if central else local.gradient
    with np.errstate(all="ignore"):
        rises = np.array([gradient(centre + step * way) - behind(way) for way in directions.T])
        hessian = rises @ directions / (2 * step if central else step)
    return (hessian + hessian.T) / 2 - changes.T @ changes
