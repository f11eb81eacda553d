"""What an objective provides to the search and to the intervals."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.fitting.passes.filtering import Run
from jaxkf.fitting.passes.setup import PLAIN, Setting
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.quadratic.jacobian import Jacobian
from jaxkf.inference.status import Status

if TYPE_CHECKING:
    from jaxkf.fitting.objectives.likelihood import Likelihood
    from jaxkf.fitting.optimize.search import Plan


class Point(NamedTuple):
    """An objective at one vector, without the prior. The value is infinite if the filter failed."""

    vector: np.ndarray
    value: float
    run: Run


class Quadratic(NamedTuple):
    """An objective near one point, as least squares: half the squared length of `residuals - jacobian @ step`."""

    point: Point
    gradient: np.ndarray
    jacobian: Jacobian
    residuals: np.ndarray  # first those of the means; then, if the noise is estimated, those of the variances
    counted: np.ndarray  # which of the residuals of the means stand for a measurement
    of_variances: Jacobian | None = None  # of their logarithms, where the later residuals are not the variances'
    to_silence: np.ndarray | int = 0  # for each noise level, the direction (-1 or 1) in which its noise vanishes

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all()) and self.jacobian.is_finite


# From directions D (size, k) to each series' covariance (S, k, k) of D' gradient, over repeats of the experiment.
Scatter = Callable[[np.ndarray], np.ndarray]


class Curvature(NamedTuple):
    """What the intervals are made from. In a right model's likelihood, the information says it all."""

    local: Quadratic
    scatter: Scatter | None = None  # where the gradient's covariance is not the information
    may_narrow: bool = False  # whether a scatter below the information is believed
    excess: Callable[[np.ndarray], np.ndarray] | None = None  # D' (the gradient's Jacobian - the information) D
    is_hessian: bool = True  # whether that Jacobian is also what the gradient's covariance should be
    doubt: str = ""  # why it cannot be trusted


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A function of the vector on the scale of a negative log-likelihood, and the plan by which to minimise it."""

    problem: FitProblem
    setting: Setting = PLAIN
    insists: bool = False  # on exact gradients, where those with the model's Jacobians held have led nowhere
    horizon: int = 1  # the rows ahead that it predicts
    redundancy: float = 1.0  # by which it is divided, since it counts each measurement that often

    is_likelihood = True  # whether its differences are likelihood ratios, on which profiles and tests rest
    has_t_intervals = False  # whether its later residuals are those of normal variances, as Student's t needs
    is_random = False
    fewest_profiles = 8  # that a fit of any size affords, for constants near a bound
    same_optimum = 0.5  # the distance within which two searches agree

    def under(self, setting: Setting) -> Self:
        return dataclasses.replace(self, setting=setting)

    def on(self, problem: FitProblem) -> Self:
        return dataclasses.replace(self, problem=problem)

    def plan(self) -> "Plan":
        raise NotImplementedError

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """A further start: the guess, moved by about its own size but at most by a prior's sd. Curves stay flat."""
        parameters, prior = self.problem.parameters, self.problem.prior
        sizes = np.minimum(parameters.scale(prior.start), np.maximum(prior.precision, 1e-300) ** -0.5)
        return prior.start + sizes * parameters.spread(lambda term: rng.normal(size=term.shape))

    @property
    def sets(self) -> np.ndarray:
        """Which positions it sets. The others are left to its `likelihood`."""
        return np.ones(self.problem.parameters.size, bool)

    @property
    def likelihood(self) -> "Likelihood":
        """That of the one-step errors."""
        raise NotImplementedError

    @property
    def is_exact(self) -> bool:
        """Whether its gradient is the value's own, and not that with the model's Jacobians held."""
        return self.insists

    def __call__(self, vector: np.ndarray) -> Point:
        raise NotImplementedError

    def expand(self, point: Point) -> Quadratic:
        raise NotImplementedError

    def expand_steadily(self, point: Point) -> Quadratic:
        """The expansion, averaged over several draws if it is random."""
        return self.expand(point)

    def gradient(self, point: Point) -> np.ndarray:
        """The gradient that `expand` would give, found in the cheapest way."""
        return self.expand(point).gradient

    def dispersion(self, local: Quadratic, step: np.ndarray, freedom: float, probes: Callable[[], np.ndarray]) -> float:
        """How many times noisier the gradient is along the curves than the information says.

        `step` leads to the optimum, which has `freedom` effective parameters; `probes` gives directions in the curves.
        """
        return 1.0

    def curvature(self, point: Point) -> Curvature:
        raise NotImplementedError


def point_of(vector: np.ndarray, value: float, run: Run) -> Point:
    return Point(vector, float(value) if np.isfinite(value) and not run.faults.any() else np.inf, run)


def expansion(objective: Objective, vector: np.ndarray, *, steadily: bool = False) -> Quadratic | None:
    """The quadratic model at a vector; None where the filter or its derivatives fail."""
    point = objective(vector)
    if point.value == np.inf:
        return None
    local = objective.expand_steadily(point) if steadily else objective.expand(point)
    return local if local.is_finite else None


def failure(run: Run, data: Data) -> str:
    """The cause and the remedy at the first row that failed."""
    row = int(np.argmax(run.faults != 0))
    return data.name_of(data.series[row]) + Status(data.index[row], run.faults[row]).message
