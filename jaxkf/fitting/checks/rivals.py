"""Does something other than a curve explain the data as well?"""

from collections.abc import Iterator

from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.rivals.results import CLEAR_LEAD, Contest, Kind, Rival, Untried

_CORRELATED = Advice("Fit them, with noise.Correlated(noise, sd, timescale).", "Fit them, with --noise correlated.")


def unbeaten(case: Case) -> Iterator[Concern]:
    """Each curve's strongest rival, and any about as strong, if the curve has not beaten them."""
    for contest in case.fit._trial.contests:
        for rival in contest.unbeaten:
            if rival.lead < contest.rivals[0].lead + CLEAR_LEAD:
                yield _of_rival(contest, rival, case.in_use)


def _of_rival(contest: Contest, rival: Rival, in_use: InUse) -> Concern:
    curve, wins = contest.curve, rival.lead < -CLEAR_LEAD
    consequence = f"though {curve} seems to vary as well" if rival.leaves_curve else f"so {curve} may be constant"
    comparison = f"the data {'better than' if wins else 'as well as'} a curve in {curve}, {consequence}."
    if rival.kind is Kind.PROCESS_NOISE:
        subject = "Other process noise" if in_use.process_noise else "Process noise"
        return concern("rival-process-noise", Severity.CAUTION, f"{subject} explains {comparison}", _process(in_use))
    if rival.kind is Kind.CORRELATED_ERRORS:
        problem = f"Correlated sensor errors explain {comparison}"
        return concern("rival-correlated-errors", Severity.CAUTION, problem, _CORRELATED)

    other = rival.parameter
    remedy = Advice(
        f"make {other} Varying and {contest.parameter} Free", f"use --vary {other} and --free {contest.parameter}"
    )
    if rival.leaves_curve:
        remedy = Advice(f"make {other} Varying too", f"add --vary {other}")
    if wins:
        problem = f"A curve in {rival.name} explains {comparison}"
        return concern("rival-parameter", Severity.CAUTION, problem, Advice.any_of([remedy]))
    problem = f"The data cannot tell a curve in {curve} from one in {rival.name}, so either may be constant."
    lead = "Fix whichever you know. To see the other curve,"
    advice = Advice(f"{lead} {remedy.python}.", f"{lead} {remedy.flags}.")
    return concern("indistinguishable-curves", Severity.CAUTION, problem, advice)


def _process(in_use: InUse) -> Advice:
    if in_use.process_noise:
        return Advice("Let the model's own take another size or form, such as one that grows with the states.")
    return Advice(
        "Give the dynamics a cov with a Free level, and fit again.",
        "Give the model's dynamics a cov, and estimate its level with --free.",
    )


def twins(case: Case) -> Iterator[Concern]:
    if names := case.fit._trial.twins:
        problem = f"One of {', '.join(names[:-1])} and {names[-1]} varies, but the data cannot tell which."
        advice = "Keep as a curve only the one that you expect to change, or measure what would separate them."
        yield Concern("indistinguishable-curves", Severity.CAUTION, problem, advice)


def untried(case: Case) -> Iterator[Concern]:
    lead = "Rivals were not tried, so noise or another parameter may explain what a curve shows."
    match case.fit._trial.untried:
        case Untried.DECLINED:
            yield concern(
                "rivals-not-tried", Severity.REMARK, lead, Advice("Leave out rivals=False.", "Leave out --no-rivals.")
            )
        case Untried.NOT_GAUSSIAN:
            yield Concern(
                "rivals-not-tried", Severity.REMARK, lead, "They need a Gaussian filter, such as the EKF or the UKF."
            )
        case Untried.FAILED:
            advice = (
                "The model could not be linearised about the fit. Look for a noise level of zero, or a root at zero."
            )
            yield Concern("rivals-not-tried", Severity.CAUTION, lead, advice)
