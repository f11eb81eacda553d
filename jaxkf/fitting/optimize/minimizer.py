"""What a minimiser is given, and what it reports."""

import dataclasses
import enum
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxkf.fitting.objectives.objective import Objective, Quadratic
from jaxkf.fitting.prior import Prior


class Status(enum.Enum):
    """How a stage ended. The values finish the sentence "The fit did not converge: ..."."""

    CONVERGED = ""
    RUNNING = "it was stopped before its search had ended"
    FILTER_FAILS = "the filter fails at the values reached"
    NOT_FINITE = "the derivatives are not finite; look for a root, power or logarithm at zero in the model"
    STALLED = "no step improves the fit, yet it is not at an optimum"
    OUT_OF_ITERATIONS = "it was still improving when its iterations ran out; raise max_iterations"
    DRIFTING = "the estimate was still drifting; use more particles or raise max_iterations"
    RANDOM_FAILURE = "the filter or its gradient fails at the values reached; use more particles"
    OVERSHOT = "the optimiser stepped to values where the filter fails; lower its learning rate"
    COLLAPSED = (
        "there is no maximum: the measurements repeat exactly, so the fitted noise shrinks to nothing. Check that the "
        "series is not constant, and fix the noise level or give it the rounding step as its lower bound"
    )


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """Where a search stands. It is always the best point so far, so an interrupt loses nothing."""

    vector: np.ndarray
    prior: Prior
    value: float = np.inf  # of the stage's objective plus the prior
    iterations: int = 0
    status: Status = Status.RUNNING

    def moved(self, vector: np.ndarray, value: float) -> "State":
        return State(vector, self.prior, value, self.iterations + 1)

    def under(self, prior: Prior) -> "State":
        return dataclasses.replace(self, prior=prior)

    def ended(self, status: Status) -> "State":
        return dataclasses.replace(self, status=status)


class Tuned(NamedTuple):
    prior: Prior
    settled: bool  # whether it would stay as it is
    tilt: np.ndarray | float = 0.0  # added to the gradient; see `smoothness.restriction`


class Tuner(Protocol):
    """Sets the curves' smoothness as a stage goes, unless told to `hold` it."""

    def __call__(self, objective: Objective, local: Quadratic, prior: Prior, free: np.ndarray, hold: bool) -> Tuned: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """One minimisation."""

    name: str
    objective: Objective
    free: np.ndarray  # which positions move
    tolerance: float  # on the predicted gain
    iterations: int
    tuner: Tuner | None = None
    hasty: bool = False  # take the step that is within the tolerance, and end there without looking again

    def tune(self, local: Quadratic, prior: Prior, *, hold: bool = False) -> Tuned:
        if self.tuner is None or not prior.smoothed:
            return Tuned(prior, True)
        return self.tuner(self.objective, local, prior, self.free, hold)


class Minimizer(Protocol):
    def __call__(self, stage: Stage, state: State) -> Iterator[State]:
        """Yield the state after each step. The last one says how the stage ended."""
