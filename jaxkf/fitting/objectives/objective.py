"""What an objective provides to the search and to the intervals."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.fitting.passes.filtering import Run
from jaxkf.fitting.passes.setup import Setting
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.quadratic.jacobian import Jacobian
from jaxkf.inference.status import Status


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


class Objective(Protocol):
    """A function of the vector on the scale of a negative log-likelihood."""

    @property
    def problem(self) -> FitProblem: ...

    @property
    def setting(self) -> Setting: ...

    @property
    def is_exact(self) -> bool:
        """Whether its gradient is the value's own, and not that with the model's Jacobians held."""

    def under(self, setting: Setting) -> "Objective": ...

    def __call__(self, vector: np.ndarray) -> Point: ...

    def expand(self, point: Point) -> Quadratic: ...

    def gradient(self, point: Point) -> np.ndarray:
        """The gradient that `expand` would give, found in the cheapest way."""

    def dispersion(self, local: Quadratic, step: np.ndarray, freedom: float, probes: Callable[[], np.ndarray]) -> float:
        """How many times noisier the gradient is along the curves than the information says.

        `step` leads to the optimum, which has `freedom` effective parameters; `probes` gives directions in the curves.
        """

    def curvature(self, point: Point) -> Curvature: ...


def point_of(vector: np.ndarray, value: float, run: Run) -> Point:
    return Point(vector, float(value) if np.isfinite(value) and not run.faults.any() else np.inf, run)


def expansion(objective: Objective, vector: np.ndarray) -> Quadratic | None:
    """The quadratic model at a vector; None where the filter or its derivatives fail."""
    point = objective(vector)
    if point.value == np.inf:
        return None
    local = objective.expand(point)
    return local if local.is_finite else None


def failure(run: Run, data: Data) -> str:
    """The cause and the remedy at the first row that failed."""
    row = int(np.argmax(run.faults != 0))
    return data.name_of(data.series[row]) + Status(data.index[row], run.faults[row]).message
