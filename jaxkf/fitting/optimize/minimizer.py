"""What a minimiser is given, and what it reports."""

import dataclasses
import enum
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxkf.fitting.objectives.objective import Objective, Quadratic
from jaxkf.fitting.prior import Prior


class Status(enum.Enum):
    """How a descent ended. `checks/convergence.py` puts each in words."""

    CONVERGED = enum.auto()
    RUNNING = enum.auto()
    FILTER_FAILS = enum.auto()
    NOT_FINITE = enum.auto()  # the derivatives
    STALLED = enum.auto()
    OUT_OF_ITERATIONS = enum.auto()
    DRIFTING = enum.auto()  # a random method's estimate
    RANDOM_FAILURE = enum.auto()  # a random method's filter or gradient fails
    OVERSHOT = enum.auto()  # an optax optimiser stepped to where the filter fails
    SADDLE = enum.auto()  # each search from a lower point nearby ended at another
    COLLAPSED = enum.auto()  # the fitted noise shrinks to nothing


@dataclasses.dataclass(frozen=True, eq=False)
class State:
    """Where a search stands. It is always the best point so far, so an interrupt loses nothing."""

    vector: np.ndarray
    prior: Prior
    value: float = np.inf  # of the latest descent's objective plus the prior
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
    """Sets the curves' smoothness as a descent goes, unless told to `hold` it."""

    def __call__(self, objective: Objective, local: Quadratic, prior: Prior, free: np.ndarray, hold: bool) -> Tuned: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Descent:
    """One minimisation."""

    objective: Objective
    free: np.ndarray  # which positions move
    tolerance: float  # on the predicted gain
    iterations: int
    tuner: Tuner | None = None

    def tune(self, local: Quadratic, prior: Prior, *, hold: bool = False) -> Tuned:
        if self.tuner is None or not prior.smoothed:
            return Tuned(prior, True)
        return self.tuner(self.objective, local, prior, self.free, hold)


class Minimizer(NamedTuple):
    steps: Callable[[Descent, State], Iterator[State]]  # yields the state after each; the last says how it ended
    iterations: int  # for each descent, by default
    precision: float  # the least predicted gain that it can resolve
    is_quick: bool  # whether it takes so few steps that a descent is worth repeating
    stand_in: "Minimizer | None" = None  # for another process, if this one cannot be pickled
