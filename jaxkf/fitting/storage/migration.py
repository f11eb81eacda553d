"""What formats 1 and 2 lack, worked out from what they hold."""

import dataclasses
from collections.abc import Iterator

from jaxkf.fitting.checks.case import Case
from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.checks.judge import concerns_of
from jaxkf.fitting.checks.message import converged_in
from jaxkf.fitting.findings import Findings


def migrated(fit: Findings) -> Findings:
    """The fit with the concerns that its fields show. Its message stays as it was saved."""
    found = concerns_of(Case(fit, InUse.of_findings(fit)), _of_message(fit))
    # The saved message already speaks of other starts.
    return dataclasses.replace(fit, concerns=tuple(each for each in found if each.code != "other-optima"))


def _of_message(fit: Findings) -> Iterator[Concern]:
    """The checks that needed the model left only their words, which are passed on whole."""
    if not fit.converged:
        yield Concern("not-converged", Severity.UNUSABLE, fit.message)
    elif advice := fit.message.removeprefix(converged_in(fit.iterations)).strip():
        yield Concern("saved-advice", Severity.CAUTION, advice)
