"""From the best search to a `Fit`: assess it, try its curves against their rivals, and judge it."""

import numpy as np

from jaxkf.fitting import detail
from jaxkf.fitting.checks import convergence
from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Concern
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.checks.judge import judged
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.objectives import likelihood_of
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.optimize.schedule import Search
from jaxkf.fitting.optimize.starts import Starts
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.result import Fit
from jaxkf.fitting.rivals.arena import Arena
from jaxkf.fitting.rivals.contest import retest, try_rivals
from jaxkf.fitting.rivals.results import Trial, Untried
from jaxkf.fitting.uncertainty.assess import Assessment, assess
from jaxkf.fitting.uncertainty.estimates import Estimates
from jaxkf.inference.problem import notes_on


def conclude(search: Search, tried: Starts, interruption: Concern | None, rivals: bool, dtype: np.dtype) -> Fit:
    problem, state = search.problem, search.state
    found = assess(problem, state.ended(Status.RUNNING) if interruption else state)
    starts = len(tried.searches)
    failures = [interruption] if interruption else list(convergence.not_converged(problem, state, found, starts))
    varies, trial = found.varies, Trial()
    if varies and not failures:
        try:
            varies, trial = _on_trial(problem, found, rivals)
        except KeyboardInterrupt:
            failures = [convergence.interrupted(1, 1)]
    vector = found.estimates.vector
    solution = None if failures else found.solution
    limits = detail.limited(solution, state) if solution else {}
    dtype = dtype if _holds(dtype, found.estimates) else np.dtype(float)
    findings = Findings(
        params=problem.params_with(problem.parameters.values(vector, dtype)),
        converged=not failures,
        message="",
        log_likelihood=-likelihood_of(problem)(vector).value,
        degrees_of_freedom=found.freedom,
        measurements=int(problem.data.seen.sum()),
        varies=varies,
        checks=found.checks,
        robust=found.robust,
        horizon=problem.horizon,
        iterations=state.iterations,
        starts=starts,
        starts_agreeing=tried.agreeing,
        _estimates=found.estimates,
        _times=np.unique(problem.data.times),
        _calendar=problem.data.calendar,
        _labels=problem.data.labels,
        _spreads=found.spreads or {},
        _precision=dtype.name,
        _limited=tuple(limits),
        _marginal=found.marginal,
        _trial=trial,
    )
    case = Case(
        findings,
        InUse.of_problem(problem),
        data=problem.data,
        solution=solution,
        unread=tuple(name for name in found.unread if name not in problem.roles.switches),
        limits=tuple(limits.items()),
        notes=notes_on(problem.model, problem.method),
    )
    kept = Search(problem.changed(), search.minimizer, search.iterations, state)
    return Fit(**vars(judged(case, failures)), _search=kept)


def _on_trial(problem: FitProblem, found: Assessment, rivals: bool) -> tuple[dict[str, float], Trial]:
    """The tests of constancy, and how the curves fared against their rivals."""
    if not problem.is_gaussian:
        return found.varies, Trial(untried=Untried.NOT_GAUSSIAN)
    assert found.solution is not None
    arena, varies = Arena.of(found.solution, found.estimates), found.varies
    # The score test allows for the sensor's noise, but not for process noise that is fitted beside the curve. A fit to
    # forecasts is not at the likelihood's optimum, and its own test allows for any pattern in the errors.
    if problem.horizon == 1 and (rivals or arena.fits_process_noise):
        varies = retest(arena, varies)
    return varies, try_rivals(arena, varies) if rivals else Trial(untried=Untried.DECLINED)


def _holds(dtype: np.dtype, estimates: Estimates) -> bool:
    """Whether rounding to this precision moves no estimate by a hundredth of its standard error."""
    parameters = estimates.parameters
    sds = np.sqrt(np.abs(estimates.moments.covariances[:, 0]))
    free = lambda term: estimates.vector[term.positions]
    values = parameters.spread(lambda term: term.bounds.constrain(free(term)))
    errors = parameters.spread(lambda term: term.bounds.derivative(free(term))) * sds
    return not (np.abs(values) * np.finfo(dtype).eps > errors / 100).any()
