"""All that the report on one series shows, computed once."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from jaxkf.diagnostics.consistency import Checks, check
from jaxkf.diagnostics.resemblance import Resemblance
from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.fitting import summary
from jaxkf.fitting.checks import columns, errors, forecasts, free_run, simulations
from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.holdout import HeldOut
from jaxkf.fitting.interpreted import Account, account_of
from jaxkf.inference.results import labels
from jaxkf.report.course import Analysis, Courses, courses_of
from jaxkf.report.replicas import resemblance_of
from jaxkf.report.source import Source
from jaxkf.tables.cells import fold
from jaxkf.tables.errors import shown


@dataclasses.dataclass(frozen=True)
class Truth:
    """What a simulated series was made from."""

    params: dict
    states: np.ndarray


@dataclasses.dataclass(frozen=True)
class Outcome:
    source: Source
    analysis: Analysis
    courses: Courses
    checks: Checks
    held_out: HeldOut | None
    notes: tuple[str, ...]
    cautions: tuple[Concern, ...] = ()  # beyond what the checks here find
    measures: Sequence[summary.Line] = ()  # derived from the parameters
    truth: Truth | None = None
    resemblance: Resemblance | None = None

    @property
    def state_names(self) -> list[str]:
        states = self.courses.at_rows.amounts.states
        return labels(states.names, states.mean.shape[1])

    @property
    def measured(self) -> list[list[str]]:
        """The states that each channel depends on."""
        return [[self.state_names[i] for i in np.flatnonzero(row)] for row in self.courses.at_rows.signal.reads]

    @property
    def reading(self) -> list[str]:
        """How the data were read, in words."""
        return self.source.sentences(len(self.analysis.data.ys), 1, self.measured)

    @property
    def sentences(self) -> list[str]:
        """The findings, in words."""
        notes = [*self.notes, *(simulations.sentences(self.resemblance) if self.resemblance else ())]
        if view := self.analysis.view:
            held_out = [str(self.held_out)] if self.held_out else []
            return [*summary.sentences(view.dated(self.source.calendar)), *notes, *held_out]
        log_likelihood = float(self.courses.at_rows.states.log_likelihood)
        return [f"The log-likelihood is {log_likelihood:.2f}.", str(self.checks), *notes]

    @property
    def verdict(self) -> Verdict:
        return Verdict.of(self._concerns())

    def _concerns(self) -> Iterator[Concern]:
        """The fit's own, and those of the checks that are too dear for every fit."""
        analysis, course = self.analysis, self.courses.at_rows
        view, ys, amounts = analysis.view, analysis.data.ys, course.amounts
        in_use = view.in_use if view else InUse.of_model(analysis.model, analysis.method)
        yield from columns.swapped(self._columns())
        yield from self.cautions
        titles = list(map(shown, self.source.names))
        if self.resemblance:
            yield from simulations.unlike(self.resemblance, titles)
        yield from free_run.fails(course.times, course.free_run, in_use)
        yield from free_run.strays(course.free_run, ys, titles, in_use)
        yield from free_run.signs(amounts.states, amounts.free_states, ys, in_use)
        yield from view.fit.concerns if view else errors.of_checks(self.checks, in_use)
        if self.held_out:
            yield from forecasts.poor(self.held_out)

    def _columns(self) -> list[columns.Column]:
        singular = lambda name: fold(name).removesuffix("s")
        states = {singular(state): state for state in self.state_names}
        pairs = zip(self.source.names, self.measured, strict=True)
        return [columns.Column(shown(name), states.get(singular(name)), measures) for name, measures in pairs]


def analyse(analysis: Analysis, source: Source, hold_out: bool = True, simulates: bool = True) -> Outcome:
    """`hold_out` asks for forecasts of held-out rows, and `simulates` for all that comes from runs with noise."""
    view, fit, data = analysis.view, analysis.fit, analysis.data
    with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as caught:
        courses = courses_of(analysis)
    warned = list(dict.fromkeys(str(each.message) for each in caught if each.category is RuntimeWarning))
    if np.isnan(courses.fine.free_run).any():  # the verdict has its own words for a free run that fails
        warned = []
    series = {"times": data.times, "inputs": data.inputs, "method": analysis.method, "key": analysis.key}
    checks = fit.checks if fit and fit.checks else check(analysis.model, analysis.params, data.ys, **series)  # type: ignore[arg-type]
    notes = []
    held_out = None
    if hold_out and view and view.fit.converged and isinstance(analysis.method, GaussianFilter):
        try:
            held_out = view.held_out()
        except ValueError as error:
            notes.append(f"Forecasts of held-out rows could not be checked. {error}")
    cautions = tuple(Concern("warning", Severity.CAUTION, each) for each in warned)
    account = account_of(view, 0) if view and simulates else Account()
    said = (*account.sentences, *notes)
    resemblance = resemblance_of(analysis, np.asarray(courses.at_rows.states.mean)[0]) if simulates else None
    return Outcome(source, analysis, courses, checks, held_out, said, cautions, account.measures, None, resemblance)
