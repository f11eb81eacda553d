"""The negative log-likelihood of a particle, ensemble or grid filter, whose measurements may have any density.

The search steers by the information of the Gaussian with the same mean and variance. The intervals come from the
likelihood's own Hessian and from the rows' scores.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxkf.fitting.objectives.likelihood import Likelihood, hessian_excess
from jaxkf.fitting.objectives.objective import Curvature, Point, Quadratic
from jaxkf.fitting.objectives.scatter import products
from jaxkf.fitting.optimize.saddles import SYMMETRY
from jaxkf.fitting.optimize.search import Plan
from jaxkf.fitting.optimize.stochastic import DRAWS
from jaxkf.fitting.passes.filtering import Errors
from jaxkf.fitting.passes.setup import Setting
from jaxkf.fitting.quadratic.gaussian import factor

_FIRST_DRAW = 10**6  # beyond those of any search
_MOST_FOR_HESSIAN = 12
_MOST_NOISE = 0.5  # of the scores' products, in any direction
_NOISY = "random noise hides the likelihood's curvature"


class DensityLikelihood(Likelihood):
    has_t_intervals = False

    def plan(self) -> Plan:
        """There is no covariance to anneal, and passes are too dear for second tries."""
        return super().plan()._replace(approach=() if self.is_random else (SYMMETRY,), second_tries=0)

    @property
    def is_random(self) -> bool:  # type: ignore[override]
        return self.problem.filtered.method.random

    def expand_steadily(self, point: Point) -> Quadratic:
        return self.averaged(point.vector)[0]

    @property
    def is_exact(self) -> bool:
        return True

    def dispersion(self, local: Quadratic, step: np.ndarray, freedom: float, probes: Callable[[], np.ndarray]) -> float:
        return 1.0

    def averaged(self, vector: np.ndarray) -> tuple[Quadratic, list[Errors]]:
        """The expansion from the mean of several draws' derivatives, and those derivatives."""
        settings = self._draws()
        slopes = [self.problem.exact_slopes(vector, setting).errors for setting in settings]
        with np.errstate(all="ignore"):
            return self.from_error_slopes(self(vector), jax.tree.map(lambda *xs: np.mean(xs, 0), *slopes)), slopes

    def curvature(self, point: Point) -> Curvature:
        local, slopes = self.averaged(point.vector)
        data, tree = self.problem.data, self.problem.tree
        scores = np.nan_to_num([each.log_likelihoods for each in slopes]) * data.measured[:, None]
        along = lambda scores, directions: data.padded(scores) @ directions[tree.places[:, tree.dense]]

        def noise(directions: np.ndarray) -> np.ndarray:
            """What Monte-Carlo error adds to the products of the mean scores."""
            spread = np.sum([products(along(each - scores.mean(0), directions)) for each in scores], 0)
            return spread / max(len(scores) * (len(scores) - 1), 1)

        total = lambda directions: products(along(scores.mean(0), directions))
        doubt = ""
        if len(scores) > 1 and local.is_finite:
            prior = self.problem.prior
            shared = tree.fronts[0].positions[0]
            constants = shared[tree.parameters.constant[shared]]
            directions = factor(local.jacobian, prior, prior(point.vector)).columns(constants)
            shares = np.linalg.eigvals(np.linalg.pinv(total(directions).sum(0), 1e-10) @ noise(directions).sum(0))
            doubt = _NOISY if shares.real.max(initial=0) > _MOST_NOISE else ""
        # A step of a whole standard error keeps a random gradient's noise small beside its change.
        step = 1.0 if len(scores) > 1 else 0.001
        gradient = lambda vector: self.averaged(vector)[0].gradient
        excess = partial(hessian_excess, local, gradient, step) if tree.fronts[0].own <= _MOST_FOR_HESSIAN else None
        scatter = lambda directions: total(directions) - noise(directions)
        return Curvature(local, None if self.behaves(point) else scatter, excess=excess, doubt=doubt)

    def _draws(self) -> list[Setting]:
        if not self.is_random:
            return [self.setting]
        return [dataclasses.replace(self.setting, draw=_FIRST_DRAW + number) for number in range(DRAWS)]
