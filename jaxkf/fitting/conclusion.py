"""From the best search to a `Fit`: assess it, try its curves against their rivals, and judge it."""

import dataclasses

import numpy as np

from jaxkf.fitting import detail, watch
from jaxkf.fitting.checks import convergence
from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Concern
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.checks.judge import judged
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.optimize.starts import Starts
from jaxkf.fitting.result import Fit
from jaxkf.fitting.rivals.arena import Arena
from jaxkf.fitting.rivals.contest import retest, try_rivals
from jaxkf.fitting.rivals.results import Trial, Untried
from jaxkf.fitting.uncertainty.assess import Assessment, assess, provisional
from jaxkf.fitting.uncertainty.estimates import Estimates


def conclude(search: Search, tried: Starts, rivals: bool, dtype: np.dtype) -> Fit:
    with watch.stage("intervals", "always"):
        found = assess(search.objective, search.state)
        if failures := list(convergence.not_converged(search, found, len(tried.searches))):
            return _fit(search, tried, found, failures, dtype)
        assert found.solution is not None
        found = found._replace(limits=tuple(detail.limited(found.solution).items()))
    if search.problem.parameters.curves:
        try:
            with watch.stage("tests", "there are curves"):
                varies, trial = _on_trial(found, rivals)
        except KeyboardInterrupt as stop:  # the intervals are whole, and are kept
            return _fit(search, tried, found, [convergence.stopped(stop, watch.current())], dtype)
        found = found._replace(varies=varies, trial=trial)
    return _fit(search, tried, found, [], dtype)


def conclude_early(search: Search | None, tried: Starts, stop: KeyboardInterrupt, dtype: np.dtype) -> Fit:
    """After Ctrl-C or `max_seconds`. This costs about one iteration. `search` is the best, if that was known."""
    stopped = convergence.stopped(stop, watch.current())
    with watch.stage("intervals", "always", may_stop=False):
        tried.rate_unfinished()
        search = search or tried.best
        found = provisional(search.objective, search.state)
    return _fit(search, tried, found, [stopped], dtype)


def _fit(search: Search, tried: Starts, found: Assessment, failures: list[Concern], dtype: np.dtype) -> Fit:
    """A fit with `failures` reports no test."""
    objective, problem, vector = search.objective, search.problem, found.estimates.vector
    dtype = dtype if _holds(dtype, found.estimates) else np.dtype(float)
    untested = {entry.label: np.nan for term in problem.parameters.curves for entry in term.entries()}
    findings = Findings(
        params=problem.params_with(problem.parameters.values(vector, dtype)),
        converged=not failures,
        message="",
        log_likelihood=-objective.likelihood(vector).value,
        degrees_of_freedom=found.freedom,
        measurements=int(problem.data.seen.sum()),
        varies=untested if failures else dict(found.varies),
        checks=found.checks,
        robust=found.robust,
        horizon=objective.horizon,
        iterations=search.state.iterations,
        starts=max(len(tried.searches), 1),
        starts_agreeing=tried.agreeing,
        history=watch.current().history,
        _estimates=found.estimates,
        _times=np.unique(problem.data.times),
        _calendar=problem.data.calendar,
        _labels=problem.data.labels,
        _spreads=found.spreads or {},
        _precision=dtype.name,
        _limited=tuple(name for name, _ in found.limits),
        _marginal=found.marginal,
        _trial=found.trial,
    )
    case = Case(
        findings,
        InUse.of_objective(objective),
        data=problem.data,
        solution=None if failures else found.solution,
        unread=tuple(name for name in found.unread if name not in problem.roles.switches),
        limits=found.limits,
        notes=problem.notes,
        model=problem.model if isinstance(problem, FilterProblem) else None,
    )
    kept = dataclasses.replace(search, objective=objective.on(problem.changed()))  # without the remembered passes
    return Fit(**vars(judged(case, failures)), _search=kept)


def _on_trial(found: Assessment, rivals: bool) -> tuple[dict[str, float], Trial]:
    """The tests of constancy, and how the curves fared against their rivals."""
    assert found.solution is not None
    objective, varies = found.solution.objective, dict(found.varies)
    if not objective.problem.is_gaussian:
        return varies, Trial(untried=Untried.NOT_GAUSSIAN)
    arena = Arena.of(found.solution, found.estimates)
    # The score test allows for the sensor's noise, but not for process noise that is fitted beside the curve. A fit to
    # forecasts is not at the likelihood's optimum, and its own test allows for any pattern in the errors.
    if objective.is_likelihood and (rivals or arena.fits_process_noise):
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
