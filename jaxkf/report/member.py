"""What the overview keeps of each of many series. It is plain data, so it can come back from a worker process."""

import dataclasses
import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxkf.fitting import summary
from jaxkf.fitting.between import with_rows_at
from jaxkf.fitting.checks import identification, runaway
from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.interpreted import account_of
from jaxkf.fitting.passes.setup import PLAIN
from jaxkf.fitting.rivals.results import Ranked
from jaxkf.fitting.signal import signal_of
from jaxkf.fitting.view import View
from jaxkf.report.axes import Band
from jaxkf.report.course import times_between

_POINTS = 120  # across a thumbnail


class Status(enum.StrEnum):
    OK = "ok"
    CAUTION = "caution"
    NOT_CONVERGED = "not converged"
    FAILED = "failed"
    BLANK = "blank"
    EMPTY = "empty"
    NO_RHYTHM = "no rhythm"
    NOT_FITTED = "not fitted"

    @property
    def is_usable(self) -> bool:
        return self in (Status.OK, Status.CAUTION)

    @property
    def is_skipped(self) -> bool:
        return self in (Status.BLANK, Status.EMPTY, Status.NO_RHYTHM)


class Trace(NamedTuple):
    """Values over time."""

    times: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Member:
    """One of many series, with its results."""

    label: str
    times: np.ndarray  # (T,)
    ys: np.ndarray  # (T, m)
    status: Status
    message: str = ""
    lines: Sequence[summary.Line] = ()  # its own constants, and what is derived from them
    curves: dict[str, Band] = dataclasses.field(default_factory=dict)  # at its times
    signal: Trace | None = None  # the filtered signal, at finer times
    log_likelihood: float = np.nan
    ranking: Sequence[Ranked] = ()  # of the parameters that may vary, if it was fitted alone with --vary auto


def members_of(view: View, labels: Sequence[str]) -> list[Member]:
    """A member for each series of the fit, with the parameters that are its own. A lone series owns them all."""
    fit, data, estimates = view.fit, view.problem.data, view.estimates
    is_alone = len(labels) == 1
    members = []
    shared = fit.concerns if is_alone or not fit.converged else ()
    terms = [term for term in estimates.parameters.terms if term.per_series or is_alone]
    for i, (label, signal) in enumerate(zip(labels, _signals(view), strict=True)):
        rows = slice(data.starts[i], data.starts[i] + data.lengths[i])
        lines, curves = [], {}
        found = list(shared[:1])  # the worst concern about the whole fit, if there is one
        for term in (term.of_series(i) for term in terms):
            times = data.times[rows] if term.over_time else data.times[:1]
            value = estimates.value(term, times)
            error = estimates.stderr(term, times)
            low, high = estimates.interval(term, times, 0.95)
            if not is_alone:
                found += identification.of_series(estimates, term)
            if not is_alone and term.over_time:
                found += runaway.of_curve(fit, term, times[data.seen[rows].any(1)])
            for name, where, _ in term.entries():
                if term.over_time:
                    curves[name] = Band(value[where], low[where], high[where])
                else:
                    numbers = (float(each[where][0]) for each in (value, error, low, high))
                    lines.append(summary.Line._make([name, *numbers, ""]))
        account = account_of(view, i)
        lines = [*account.measures, *lines]
        curves |= {name: Band(*band) for name, band in account.curves.items()}
        log_likelihood = fit.log_likelihood if is_alone else np.nan
        own = Member(label, data.times[rows], data.ys[rows], Status.OK, "", lines, curves, signal, log_likelihood)
        members.append(_flagged(dataclasses.replace(own, ranking=view.ranking if is_alone else ()), found))
    return members


def _flagged(member: Member, found: list[Concern]) -> Member:
    """The member with the status and the message of the worst concern."""
    if not found:
        return member
    worst = Verdict.of(found).concerns[0]
    status = {Severity.CAUTION: Status.CAUTION, Severity.UNUSABLE: Status.NOT_CONVERGED}.get(worst.severity, Status.OK)
    return dataclasses.replace(member, status=status, message=worst.problem)


def _signals(view: View) -> list[Trace | None]:
    """Each series' filtered signal, or None if its filter failed.

    They come from the fit's own compiled pass, which takes series of any length.
    """
    problem, estimates = view.problem, view.estimates
    model, data = with_rows_at(problem.model, problem.data, times_between(problem.model, problem.data.times, _POINTS))
    if data is not problem.data:
        problem = problem.changed(model=model, data=data, laid_out=problem.parameters)
    run = problem.run(estimates.vector, PLAIN)
    found: list[Trace | None] = []
    for i, rows in enumerate(data.split(np.arange(len(data.ys)))):
        own = data.take(rows)
        states = run.moments["mean"][rows]
        params = problem.params_with(estimates.parameters.of_series(i).values(estimates.vector, states.dtype))
        signal = signal_of(model, params, own, states, np.zeros_like(states))
        found.append(None if run.faults[rows].any() else Trace(own.times, signal.mean))
    return found
