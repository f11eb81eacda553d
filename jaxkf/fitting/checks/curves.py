"""Does a curve have too little detail, or do the model's work?"""

from collections.abc import Iterator

import numpy as np

from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern
from jaxkf.fitting.optimize.smoothness import left_to_gain
from jaxkf.fitting.rivals.results import SIGNIFICANT

_UNSETTLED = 0.5  # in log marginal likelihood, which is a standard error away
_IN_STEP = 0.6  # share of a curve's swings that the states explain
_FEWEST_CROSSINGS = 6


def limited_detail(case: Case) -> Iterator[Concern]:
    for name, limit in case.limits:
        if limit:
            problem = f"The data hold more detail in {name} than {limit} allows, which its band leaves out."
            advice = Advice(f"If {name} can change that fast, loosen the limit.")
        else:
            problem = (
                f"The data may hold more detail in {name} than a fit of this kind gives by itself, which its band "
                "leaves out."
            )
            advice = Advice("Raise knots.", "Raise --knots.")
        yield concern("limited-detail", Severity.CAUTION, problem, advice)


def unsettled(case: Case) -> Iterator[Concern]:
    """A smoothness or a spread that circles is held in the end, wherever it then stands."""
    if (solution := case.solution) is None:
        return
    for block in solution.moving():
        if left_to_gain(solution, block) > _UNSETTLED:
            term = solution.prior.blocks[block].term
            problem = f"The {'smoothness' if term.over_time else 'spread'} of {term.name} did not settle, and was held."
            yield Concern(
                "unsettled", Severity.CAUTION, problem, "See whether another start gives the same, or estimate less."
            )


def held_within_reach(case: Case) -> Iterator[Concern]:
    """Where the data are silent, the band rests on an assumption, which the user should know of."""
    estimates, times = case.fit._estimates, case.fit._times
    for term in estimates.parameters.curves:
        if term.per_series:
            continue
        band = term.band(estimates.moments, times)
        unconfined = term.band(estimates.moments._replace(reach=None), times)
        is_held = (unconfined.sd > band.sd).reshape(len(times), -1).any(1)
        if is_held.any():
            problem = (
                f"The data say little of {term.name} at {is_held.sum()} of the {len(times)} times. There, it and its "
                "band are held within reach of the rest of it."
            )
            yield Concern(
                "held-within-reach", Severity.REMARK, problem, "If it could go far beyond, do not read it there."
            )


def in_step(case: Case) -> Iterator[Concern]:
    """A curve that swings with an oscillating state may be making the oscillation that the model should explain."""
    if case.solution is None:
        return
    problem = case.solution.objective.problem
    data, means = problem.data, case.solution.local.point.run.moments["mean"]
    means = means[:, : problem.roles.own_states]
    series = int(np.argmax(data.lengths))
    times, states = (data.split(each)[series] for each in (data.times, means))
    trend = np.linalg.qr(np.vander((times - times[0]) / (np.ptp(times) or 1), 3)).Q  # a basis of parabolas
    swings = lambda values: values - trend @ (trend.T @ values)
    crossings = lambda values: np.count_nonzero(np.diff(np.sign(values[np.abs(values) > values.std() / 2])))
    for term in problem.parameters.curves:
        if term.name not in problem.roles.dynamics or states.shape[1] < 2 or len(times) < 10 * states.shape[1]:
            continue
        values, basis = case.fit._estimates.band(term, times).centre, swings(states)
        basis = basis / np.where(basis.any(0), np.linalg.norm(basis, axis=0), 1)
        for label, where, _ in term.entries():
            own = swings(values[where])
            of_this_series = not term.per_series or where[1] == series  # `where` is (..., series, *entry)
            if of_this_series and case.fit.varies[label] < SIGNIFICANT and crossings(own) >= _FEWEST_CROSSINGS:
                explained = basis @ np.linalg.lstsq(basis, own, rcond=1e-3)[0]
                if explained @ explained > _IN_STEP * (own @ own):
                    yield _in_step(label, problem.unknowns[term.name].limit())


def _in_step(label: str, limit: str | None) -> Concern:
    problem = (
        f"{label} moves in step with the states, so it may be making an oscillation that the model should explain."
    )
    lead = "If it cannot change that fast,"
    if limit:
        advice = Advice(f"{lead} tighten its limit until its knots are a period or more apart.")
    else:
        advice = Advice(
            f"{lead} give it a timescale of a period or more.", f"{lead} give it a --timescale of a period or more."
        )
    return concern("curve-in-step", Severity.CAUTION, problem, advice)
