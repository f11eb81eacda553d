"""The report on one series: its page, and its result files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxkf.diagnostics.resemblance import Resemblance
from jaxkf.fitting import summary
from jaxkf.fitting.checks.concern import number
from jaxkf.fitting.checks.simulations import label_of
from jaxkf.report.figures import plots
from jaxkf.report.files import checks_summary, fit_summary, save_fit, write_series, write_summary
from jaxkf.report.outcome import Outcome
from jaxkf.report.page import Page, Run, Sheet, estimates_sheet


def page_of(outcome: Outcome, run: Run) -> Page:
    fit = outcome.analysis.fit
    sheets = [estimates_sheet(fit, outcome.measures)] if fit else []
    if outcome.resemblance and outcome.resemblance.comparisons:
        sheets.append(_resemblance_sheet(outcome.resemblance, outcome.source.names))
    return Page(run, outcome.verdict, outcome.reading, outcome.sentences, sheets, plots(outcome))


def _resemblance_sheet(resemblance: Resemblance, names: Sequence[str]) -> Sheet:
    differing = {(each.channel, each.feature) for each in resemblance.differences}
    rows = [["feature", "data", "usual simulation", "95% low", "95% high", ""]]
    for each in resemblance.comparisons:
        numbers = map(number, (each.measured, each.usual, *each.reach))
        remark = "differs" if (each.channel, each.feature) in differing else ""
        rows.append([f"{names[each.channel]}: {label_of(each)}", *numbers, remark])
    caption = f"The data beside {len(resemblance.finished)} recordings that were simulated from the model."
    return Sheet("Simulations", caption, rows)


def _resemblance_summary(resemblance: Resemblance, names: Sequence[str]) -> list[dict]:
    return [
        {"channel": names[each.channel], "feature": each.feature, "data": each.measured, "simulated": each.usual}
        | dict(zip(("low", "high"), each.reach.tolist(), strict=True))
        for each in resemblance.comparisons
    ]


def write_outcome(outcome: Outcome, run: Run, folder: Path) -> None:
    source, view, course = outcome.source, outcome.analysis.view, outcome.courses.at_rows
    write_series(folder / "free_run.csv", source, course.times, source.names, course.free_run)
    states, names = course.amounts.states, outcome.state_names
    titles = [*names, *(f"{name}_std" for name in names)]
    write_series(folder / "states.csv", source, course.times, titles, np.hstack([states.mean, states.std]))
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
    if outcome.resemblance:
        content["simulations"] = _resemblance_summary(outcome.resemblance, source.names)
    if view:
        save_fit(view, outcome.verdict, folder)
        content |= fit_summary(view) | {"measures": summary.by_name(outcome.measures)}
    write_summary(folder, run, outcome.verdict, content | {"read": source.summary(outcome.measured)})
