"""The report on one series: its page, and its result files."""

from pathlib import Path

import numpy as np

from jaxkf.fitting import summary
from jaxkf.report.figures import plots
from jaxkf.report.files import checks_summary, fit_summary, save_fit, write_series, write_summary
from jaxkf.report.outcome import Outcome
from jaxkf.report.page import Page, Run, estimates_sheet


def page_of(outcome: Outcome, run: Run) -> Page:
    fit = outcome.analysis.fit
    sheets = [estimates_sheet(fit, outcome.measures)] if fit else []
    return Page(run, outcome.verdict, outcome.reading, outcome.sentences, sheets, plots(outcome))


def write_outcome(outcome: Outcome, run: Run, folder: Path) -> None:
    source, view, course = outcome.source, outcome.analysis.view, outcome.courses.at_rows
    write_series(folder / "free_run.csv", source, course.times, source.names, course.free_run)
    states = outcome.amounts(course).states.to_pandas()
    write_series(folder / "states.csv", source, course.times, list(states), states.to_numpy())
    if view:
        columns = view.over_time(course.times)
        values = np.column_stack(list(columns.values()))
        write_series(folder / "parameters.csv", source, course.times, list(columns), values)
    (folder / "report.html").write_text(page_of(outcome, run).html(), encoding="utf-8")
    content = {
        "converged": True,
        "log_likelihood": float(course.states.log_likelihood),
        "channels": source.names,
        "checks": checks_summary(outcome.checks),
        "sentences": outcome.sentences,
    }
    if view:
        save_fit(view, outcome.verdict, folder)
        content |= fit_summary(view) | {"measures": summary.by_name(outcome.measures)}
    write_summary(folder, run, outcome.verdict, content | {"read": source.summary(outcome.measured)})
