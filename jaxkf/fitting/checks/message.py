"""`fit.message`: how the search ended, and the concerns that the fit's other fields do not show."""

from collections.abc import Iterable

from jaxkf.fitting.checks.concern import Concern

_IN_MESSAGE = frozenset(
    "not-converged interrupted out-of-time unread ignored-density runaway-curve limited-detail curve-in-step "
    "linearization-bias uneven-noise other-optima rival-process-noise rival-correlated-errors rival-parameter "
    "indistinguishable-curves rivals-not-tried no-rhythm unclear-rhythm rhythm-dies irregular-rhythm".split()
)


def converged_in(iterations: int) -> str:
    return f"Converged in {iterations} iterations."


def message_of(converged: bool, iterations: int, concerns: Iterable[Concern]) -> str:
    """`concerns` come worst first, so a failure to converge leads."""
    said = [str(each) for each in concerns if each.code in _IN_MESSAGE]
    if converged:
        said.insert(0, converged_in(iterations))
    return " ".join(said)
