"""The stages of one search."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from jaxkf.fitting.objectives import likelihood_of, objective_of
from jaxkf.fitting.objectives.objective import Objective, expansion
from jaxkf.fitting.optimize import smoothness
from jaxkf.fitting.optimize.annealing import ROUGHLY, anneal
from jaxkf.fitting.optimize.minimizer import Minimizer, Stage, State, Status
from jaxkf.fitting.optimize.scoring import by_scoring
from jaxkf.fitting.passes.setup import Setting
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.terms.term import Grain

_ROUGH = Setting(rough=True)
_MOST_TURNS = 8
_NEARLY = 0.05  # predicted gain at which a stage hands over to a more careful one

Report = Callable[[str, int, float], None]


@dataclasses.dataclass
class Search:
    """Takes a state through the stages, and keeps the latest in case it is interrupted."""

    problem: FitProblem
    minimizer: Minimizer
    iterations: int  # for each stage
    state: State
    report: Report = lambda stage, iteration, value: None

    def run(self, stage: Stage, state: State) -> State:
        if state.status is Status.COLLAPSED:  # which no further stage can mend
            return state
        if not stage.free.any():
            return state.ended(Status.CONVERGED)
        for reached in self.minimizer(stage, state):
            self.state = reached
            self.report(stage.name, reached.iterations, reached.value)
        return self.state

    def from_afar(self, insist: bool = False) -> None:
        """From a rough guess. With `insist`, anneal even if that guess seems to predict well."""
        problem = self.problem
        if problem.is_gaussian:
            details = {term.name: problem.detail(term.name)._replace(grain=Grain.COARSE) for term in problem.parameters.curves}
            coarse = self.on(problem.changed(details=details)) if details else self
            try:
                coarse._approach(insist)
            finally:
                self.state = coarse.on(problem).state
        self.from_nearby()

    def on(self, problem: FitProblem) -> "Search":
        """Where this search stands, in another layout of the same unknowns."""
        if problem is self.problem:
            return self
        vector = problem.parameters.imitate(self.problem.parameters, self.state.vector)
        return dataclasses.replace(self, problem=problem, state=dataclasses.replace(self.state, vector=vector, prior=problem.prior))

    def _approach(self, insist: bool) -> None:
        """With stiff curves, to where the quadratic model can be believed."""
        rough = objective_of(self.problem).under(_ROUGH)
        self.state = anneal(rough, self.state, self.run, max(1, self.iterations // 25), insist)
        if self.state.prior.smoothed and (local := expansion(rough, self.state.vector)):
            free, steps = self.problem.set_by_objective, max(1, self.iterations // 4)
            stage = Stage("first shape", rough, free, ROUGHLY, steps, smoothness.keep_stiff, hasty=True)
            self.run(stage, self.state.under(smoothness.first_guess(local, self.state.prior)))

    def from_nearby(self) -> None:
        """From a state that is about right, with smoothness to be chosen afresh."""
        problem, state = self.problem, self.state
        objective = objective_of(problem)
        rough = objective.under(_ROUGH)
        if state.prior.smoothed and (local := expansion(rough, state.vector)):
            state = state.under(smoothness.afresh(rough, local, state.prior).prior)
        if problem.horizon > 1:
            self.state = self._alternate(objective, state)
            return
        everything, careful = np.ones(len(state.vector), bool), self.minimizer is by_scoring
        stage = partial(Stage, free=everything, iterations=self.iterations, tuner=smoothness.choose)
        if problem.can_be_rough and careful:
            state = self.run(stage("fitting", rough, tolerance=1.0, hasty=True), state)
        tolerance = 0.01 if state.prior.smoothed else 1e-8 if careful else 1e-3
        self.state = self.run(stage("refining", objective, tolerance=tolerance), state)

    def _alternate(self, objective: Objective, state: State) -> State:
        """Forecasts set the dynamics and the likelihood sets the rest, in turn, until both settle."""
        likelihood, own = likelihood_of(self.problem), self.problem.in_forecasts
        ahead = Stage("forecasts", objective.under(_ROUGH), own, _NEARLY, self.iterations, smoothness.choose)
        noise = Stage("noise levels", likelihood.under(_ROUGH), ~own, _NEARLY, self.iterations, smoothness.choose)
        # Dynamics first: wrong ones would be explained as process noise, under which the filter is erratic.
        state = self.run(ahead, state)
        for _ in range(_MOST_TURNS):
            before = state.iterations
            state = self.run(ahead, self.run(noise, state))
            if state.iterations == before or self.minimizer is not by_scoring:
                break
        dynamics = self.run(dataclasses.replace(ahead, objective=objective, tolerance=0.01), state)
        state = self.run(dataclasses.replace(noise, objective=likelihood, tolerance=1e-3), dynamics)
        return state if dynamics.status is Status.CONVERGED else state.ended(dynamics.status)
