"""The objective that suits a filter, a noise and a horizon."""

from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.objectives.density import DensityLikelihood
from jaxkf.fitting.objectives.family import FamilyLikelihood
from jaxkf.fitting.objectives.likelihood import Likelihood
from jaxkf.fitting.objectives.multi_step import MultiStep
from jaxkf.fitting.objectives.objective import Objective


def objective_for(problem: FilterProblem, horizon: int = 1) -> Objective:
    if horizon > 1:
        return MultiStep.of(problem, horizon)
    if not problem.is_gaussian:
        return DensityLikelihood(problem)
    return Likelihood(problem) if problem.has_normal_errors else FamilyLikelihood(problem)
