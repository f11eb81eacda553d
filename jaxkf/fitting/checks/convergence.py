"""Did the search reach an optimum, and is it the best one?"""

from collections.abc import Iterator

import numpy as np

from jaxkf.fitting import faults
from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.objectives.objective import failure
from jaxkf.fitting.optimize.minimizer import State, Status
from jaxkf.fitting.optimize.newton import WALL
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.passes.setup import PLAIN
from jaxkf.fitting.problem import FitProblem
from jaxkf.fitting.uncertainty.assess import Assessment
from jaxkf.fitting.watch import OutOfTime, Watch
from jaxkf.inference.debugging import SWITCH_REMEDY

INTERRUPTED = "interrupted"  # the code of a fit that Ctrl-C ended
OUT_OF_TIME = "out-of-time"

_MORE_PARTICLES = Advice("use more particles", "use more particles (as in --method bootstrap:5000)")
_MORE_ITERATIONS = Advice("raise max_iterations", "raise --max-iterations")
# For each way in which a search can end, the cause and its own remedies.
_ENDINGS: dict[Status, tuple[str, list[Advice]]] = {
    Status.RUNNING: ("it was stopped before its search had ended", []),
    Status.FILTER_FAILS: ("the filter fails at the values reached", []),
    Status.NOT_FINITE: (
        "the derivatives are not finite",
        [Advice("look for a root, power or logarithm at zero in the model")],
    ),
    Status.STALLED: ("no step improves the fit, yet it is not at an optimum", []),
    Status.OUT_OF_ITERATIONS: ("it was still improving when its iterations ran out", [_MORE_ITERATIONS]),
    Status.DRIFTING: ("the estimate was still drifting", [_MORE_PARTICLES, _MORE_ITERATIONS]),
    Status.RANDOM_FAILURE: ("the filter or its gradient fails at the values reached", [_MORE_PARTICLES]),
    Status.OVERSHOT: ("the optimiser stepped to values where the filter fails", [Advice("lower its learning rate")]),
    Status.SADDLE: ("it ended at a saddle point, and found no way from there to an optimum", []),
    Status.COLLAPSED: (
        "there is no maximum: the measurements repeat exactly, so the fitted noise shrinks to nothing",
        [
            Advice("check that the series is not constant, and fix the noise level"),
            Advice("give it the rounding step as its lower bound"),
        ],
    ),
}


def stopped(stop: KeyboardInterrupt, watch: Watch) -> Concern:
    latest = watch.stages[-1]
    where = (
        f"in start {latest.start} of {watch.starts}"
        if 0 < latest.start <= watch.starts > 1
        else f'in the stage "{latest.name}"'
    )
    code, cause, advice = INTERRUPTED, "it was interrupted", Advice("Run it again, and let it finish.")
    if isinstance(stop, OutOfTime):
        code, cause = OUT_OF_TIME, f"its limit of {watch.max_seconds:g} s ran out"
        advice = Advice("Raise max_seconds.", "Raise --max-seconds.")
    problem = f"The fit did not converge: {cause} {where}, and these are the best values so far."
    return concern(code, Severity.UNUSABLE, problem, advice)


def not_converged(search: Search, found: Assessment, starts: int) -> Iterator[Concern]:
    """The first cause that applies, from the most specific."""
    problem, state = search.problem, search.state
    ran_off = _ran_off(problem, state, found)
    if found.checks is None:
        run = problem.run(state.vector, PLAIN)
        cause = failure(run, problem.data) if run.faults.any() else "Its forecasts are not finite."
        advice = Advice("If the model is right, try other starting values.")
        yield _failure(f"the filter fails from these starting values. {cause.removesuffix('.')}", advice)
    elif names := faults.blind_to(problem, found):
        cause = (
            f"the model jumps at a place that depends on {', '.join(map(str, names))}, and the gradient cannot see the "
            "jump move, so the estimates and their errors are wrong"
        )
        yield _failure(cause, Advice(SWITCH_REMEDY))
    elif ran_off:
        yield _failure(f"there is no maximum: {', '.join(ran_off)} ran off to the end of the range", _afresh(starts))
    elif found.doubt:
        yield _in_doubt(state.status, found.doubt)
    elif state.status is Status.CONVERGED and found.solution is None:  # a random method's further draws failed
        yield from ended(Status.NOT_FINITE, starts)
    else:
        yield from ended(state.status, starts)


def ended(status: Status, starts: int) -> Iterator[Concern]:
    """What the minimiser itself reports."""
    if status is not Status.CONVERGED:
        cause, remedies = _ENDINGS[status]
        yield _failure(cause, Advice.any_of(remedies) if remedies else _afresh(starts))


def other_optima(case: Case) -> Iterator[Concern]:
    """A PEtab problem's starts are drawn from the whole range, so only agreement shows that the search is done."""
    fit = case.fit
    is_suspect = case.in_use.petab or (fit.starts > 1 and fit.checks and not fit.checks.white)
    if fit.converged and fit.starts_agreeing == 1 and is_suspect:
        problem = "Only one start reached this optimum, so there may be a better one."
        yield concern("other-optima", Severity.CAUTION, problem, Advice.any_of([_more_starts(fit.starts)]))


def _ran_off(problem: FitProblem, state: State, found: Assessment) -> tuple[str, ...]:
    if state.status is Status.COLLAPSED:  # which says more
        return ()
    lost = problem.parameters.bounded & (np.abs(state.vector - problem.prior.start) > WALL - 1)
    return problem.parameters.names(lost & (found.estimates.side == 0))


def _in_doubt(status: Status, doubt: str) -> Concern:
    """A random method's uncertainty cannot be trusted, however its search ended."""
    cause, remedies = _ENDINGS.get(status, ("", []))
    options = list(dict.fromkeys([*remedies, _MORE_PARTICLES, Advice("use the EKF", "use --method ekf")]))
    return _failure("; ".join(filter(None, [cause, doubt])), Advice.any_of(options))


def _failure(cause: str, advice: Advice) -> Concern:
    return concern("not-converged", Severity.UNUSABLE, f"The fit did not converge: {cause}.", advice)


def _afresh(starts: int) -> Advice:
    return Advice.any_of([Advice("start elsewhere"), _more_starts(starts), Advice("estimate fewer parameters")])


def _more_starts(starts: int) -> Advice:
    count = max(5 * starts, 20)
    return Advice(f"try starts={count}", f"try --starts {count}")


def is_interrupted(fit: Findings) -> bool:
    return any(each.code == INTERRUPTED for each in fit.concerns)


def is_stopped(fit: Findings) -> bool:
    return any(each.code in (INTERRUPTED, OUT_OF_TIME) for each in fit.concerns)
