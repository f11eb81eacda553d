"""The checks that every fit gets. They compile nothing; those that would are run by `report/`."""

import dataclasses
from collections.abc import Callable, Iterable

from jaxkf.fitting.checks import (
    convergence,
    curves,
    errors,
    identification,
    linearization,
    rivals,
    runaway,
    uneven_noise,
)
from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Concern
from jaxkf.fitting.checks.message import message_of
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.interpreted import Interpreted

Check = Callable[[Case], Iterable[Concern]]


def _of_the_model(case: Case) -> Iterable[Concern]:
    return case.model.concerns(case.fit, case.data) if isinstance(case.model, Interpreted) and case.data else ()


# Within one severity, concerns keep the order of these lists.
_ALWAYS: list[Check] = [
    _of_the_model,
    identification.unread,
    errors.ignored_density,
    rivals.unbeaten,
    rivals.twins,
    rivals.untried,
    runaway.runaway_curves,
    convergence.other_optima,
]
_AT_AN_OPTIMUM: list[Check] = [
    curves.limited_detail,
    curves.unsettled,
    curves.in_step,
    curves.held_within_reach,
    linearization.bias,
    uneven_noise.uneven_noise,
    identification.undetermined,
    identification.at_bound,
    identification.unprofiled,
    identification.correlated,
    identification.few_measurements,
    errors.of_fit,
]


def concerns_of(case: Case, known: Iterable[Concern] = ()) -> tuple[Concern, ...]:
    """The `known` concerns and what the checks find, worst first."""
    checks = _ALWAYS + _AT_AN_OPTIMUM if case.fit.converged else _ALWAYS
    found = [each for check in checks for each in check(case)]
    return Verdict.of([*known, *found]).concerns


def judged(case: Case, known: Iterable[Concern]) -> Findings:
    """The fit with its concerns and its message. If it did not converge, `known` says why."""
    concerns = concerns_of(case, known)
    message = message_of(case.fit.converged, case.fit.iterations, concerns)
    return dataclasses.replace(case.fit, concerns=concerns, message=message)
