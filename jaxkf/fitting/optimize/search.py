"""A search: one start, taken through the stages that its objective plans."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxkf.fitting import watch
from jaxkf.fitting.objectives.objective import Objective
from jaxkf.fitting.optimize.minimizer import Descent, Minimizer, State, Status
from jaxkf.fitting.optimize.smoothness import Solution
from jaxkf.fitting.problem import FitProblem

_BEYOND_HELP = (Status.COLLAPSED, Status.SADDLE)


class Stage(NamedTuple):
    """One step of a plan. The manual lists them all, in docs/fitting-method.md."""

    name: str
    why: str  # the condition, in words
    applies: Callable[["Search"], object]
    run: Callable[["Search"], None]


class Plan(NamedTuple):
    approach: Sequence[Stage]  # from a rough guess, with few knots
    finish: Sequence[Stage]  # from a state that is about right; a refit begins here
    closing: Sequence[Stage]  # for the best of the starts alone
    second_approach: Sequence[Stage] = ()  # for further starts that a poor result calls for
    second_tries: int = 0  # the most of those


@dataclasses.dataclass
class Search:
    """It always holds the latest state, so that a stop loses nothing."""

    objective: Objective
    minimizer: Minimizer
    iterations: int  # for each descent
    state: State
    start: int = 0  # its number among the starts, from 1

    @property
    def problem(self) -> FitProblem:
        return self.objective.problem

    def on(self, problem: FitProblem) -> "Search":
        """Where this search stands, in another layout of the same unknowns."""
        if problem is self.problem:
            return self
        vector = problem.parameters.imitate(self.problem.parameters, self.state.vector)
        state = dataclasses.replace(self.state, vector=vector, prior=problem.prior)
        return dataclasses.replace(self, objective=self.objective.on(problem), state=state)

    def become(self, other: "Search") -> None:
        self.objective, self.state = other.objective, other.state

    def solution(self) -> Solution:
        """The quadratic model where it stands. The filter must work there."""
        local = self.objective.expand(self.objective(self.state.vector))
        return Solution(self.objective, local, self.state.prior, self.objective.sets)

    def from_afar(self, approach: Sequence[Stage]) -> None:
        whole = self.problem
        self.become(self.on(whole.coarse))
        self.follow(approach, share=0.5)
        self.become(self.on(whole))
        self.follow(self.objective.plan().finish, share=0.5)

    def from_nearby(self) -> None:
        self.follow(self.objective.plan().finish)

    def follow(self, stages: Sequence[Stage], share: float = 0.0) -> None:
        """Run the stages that apply. `share` is how much of a start they make up, for the progress bar."""
        for stage in stages:
            if self.state.status not in _BEYOND_HELP and stage.applies(self):
                with watch.stage(stage.name, stage.why, self.start):
                    stage.run(self)
            watch.current().done += share / len(stages)

    def descend(self, objective: Objective, free: np.ndarray, tolerance: float, **how: object) -> None:
        """Minimise from the present state. The arguments are those of a `Descent`."""
        if self.state.status in _BEYOND_HELP:
            return
        if not free.any():
            self.state = self.state.ended(Status.CONVERGED)
            return
        descent = Descent(objective, free, tolerance, **{"iterations": self.iterations} | how)  # type: ignore[arg-type]
        for reached in self.minimizer.steps(descent, self.state):
            if reached.iterations > self.state.iterations:
                watch.stepped(reached.value)
            self.state = reached
