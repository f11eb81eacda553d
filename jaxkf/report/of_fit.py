"""The page for a fit that was made in Python."""

import itertools
from collections.abc import Sequence

import jax

from jaxkf.fitting import summary
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.view import View
from jaxkf.programs.program import keeping_verbs
from jaxkf.report import figures, overview, single
from jaxkf.report.course import Analysis
from jaxkf.report.member import members_of
from jaxkf.report.outcome import analyse
from jaxkf.report.page import Page, Run, estimates_sheet, search_of
from jaxkf.report.source import Source


def html_of(view: View, title: str, names: Sequence[str] | None) -> str:
    run = Run(title, settings=search_of(view))
    with jax.enable_x64(True), keeping_verbs():
        if not view.has_states or view.fit.checks is None:
            return _without_data(view, run).html()
        data = view.problem.data
        source = Source.of_data(data, names)
        view = view.in_float64()
        if len(data.lengths) == 1:
            outcome = analyse(Analysis.of(view), source)
            return single.page_of(outcome, run).html()
        labels = list(map(str, data.labels or range(len(data.lengths))))
        many = overview.Overview(source, members_of(view, labels), view)
        return overview.page_of(many, run).html()


def _without_data(view: View, run: Run) -> Page:
    """The page for a loaded fit, or for one whose filter failed."""
    fit = view.fit
    source = Source((), time_unit="days" if view.calendar else None, calendar=view.calendar)
    curves = figures.curves(view, source, list(fit.varies), {})
    plots = itertools.chain(curves, figures.explanations(view), figures.correlations(view))
    lacking = [] if view.has_states else ["This fit holds no states, so the data are not shown."]
    return Page(run, Verdict(fit.concerns), lacking, summary.sentences(fit), [estimates_sheet(fit)], plots)
