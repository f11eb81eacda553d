"""The report on a PEtab problem."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxkf.fitting import summary
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.view import View, plot_times
from jaxkf.importers.petab.passes import TableProblem
from jaxkf.importers.petab.specification import Scale
from jaxkf.report import figures
from jaxkf.report.axes import DATA, ESTIMATE, short
from jaxkf.report.files import fit_summary, save_fit, write_summary
from jaxkf.report.page import Page, Run, estimates_sheet
from jaxkf.report.panels import panel
from jaxkf.report.source import Source
from jaxkf.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

_MOST_LINES = 10  # experiments in one panel, each with its own colour


@dataclasses.dataclass(frozen=True)
class Estimation:
    view: View
    reached: list[float]  # each start's log-likelihood plus log prior

    @property
    def problem(self) -> TableProblem:
        assert self.view.search is not None and isinstance(self.view.search.problem, TableProblem)
        return self.view.search.problem

    @cached_property
    def rows(self) -> "DataFrame":
        """Each measurement, with its prediction and its standardised residual."""
        import pandas as pd

        likelihood = self.problem.likelihood
        with jax.enable_x64(True):
            found = self.problem.predictions(self.view.estimates.vector)
        errors = likelihood.observations.errors(found, np)
        columns = ["observable", "experiment", "time", "measurement"]
        rows = [(each.observable, each.experiment, each.time, each.value) for each in likelihood.tables.measurements]
        table = pd.DataFrame(rows, columns=columns)
        return table.assign(simulation=np.asarray(found.value), residual=np.asarray(errors.standardised))

    @property
    def reading(self) -> list[str]:
        tables = self.problem.likelihood.tables
        counts = self.rows.nunique()
        return [
            f"PEtab version {tables.version}, with the model {tables.model_file.name}. Measurements: {len(self.rows)}; "
            f"observables: {counts['observable']}; experiments: {counts['experiment']}."
        ]

    @property
    def verdict(self) -> Verdict:
        return Verdict(self.view.fit.concerns)


def write_estimation(estimation: Estimation, run: Run, folder: Path) -> None:
    fit, rows = estimation.view.fit, estimation.rows
    sentences = summary.sentences(fit)
    write_csv(folder / "simulations.csv", list(rows), [rows[name].tolist() for name in rows])
    write_csv(folder / "estimates.csv", summary.Line._fields, list(zip(*summary.lines(fit), strict=True)))
    if fit.varies:
        times = plot_times(estimation.view.times)
        columns = estimation.view.over_time(times)
        write_csv(folder / "parameters.csv", ["time", *columns], [times, *columns.values()])
    save_fit(estimation.view, estimation.verdict, folder)
    page = Page(run, estimation.verdict, estimation.reading, sentences, [estimates_sheet(fit)], _plots(estimation))
    (folder / "report.html").write_text(page.html(), encoding="utf-8")
    content = {"channels": rows["observable"].unique().tolist(), "sentences": sentences, "reached": estimation.reached}
    write_summary(folder, run, estimation.verdict, fit_summary(estimation.view) | content)


def _plots(estimation: Estimation) -> Iterator[figures.Plot]:
    groups = list(estimation.rows.groupby("observable", sort=False))

    def data(i: int, ax: "Axes") -> str:
        name, rows = groups[i]
        is_log = estimation.problem.likelihood.tables.observables[name].scale is not Scale.LIN
        runs = list(rows.sort_values("time", kind="stable").groupby("experiment", sort=False))
        if len(runs) > _MOST_LINES or rows["time"].nunique() < 3 or np.isinf(rows["time"]).any():
            # Lines over time would not do, so plot each measurement against its simulation.
            ax.plot(rows["simulation"], rows["measurement"], ".", color=DATA)
            diagonal = np.array([rows["simulation"].min(), rows["simulation"].max()])
            ax.plot(diagonal, diagonal, color=ESTIMATE)
            ax.set(xlabel="simulation", xscale="log" if is_log else "linear")
        else:
            for label, own in runs:
                (line,) = ax.plot(own["time"], own["simulation"], linewidth=1.2, label=short(label, 22))
                ax.plot(own["time"], own["measurement"], ".", color=line.get_color(), markersize=4)
            ax.set_xlabel("time")
            if len(runs) > 1:
                ax.legend(fontsize=6, frameon=False, ncols=2 if len(runs) > 5 else 1)
        if is_log:
            ax.set_yscale("log")
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_formatter(lambda value, _: f"{value:g}")
            ax.minorticks_off()
        return "Log scale." if is_log else ""

    def starts(ax: "Axes") -> None:
        behind = max(estimation.reached) - np.sort(estimation.reached)[::-1]
        ax.plot(np.arange(1, len(behind) + 1), behind, ".", color=ESTIMATE)
        ax.set_yscale("symlog", linthresh=1)
        ax.set(xlabel="starts, the best first", ylim=(-0.1, max(2 * behind[np.isfinite(behind)].max(), 2)))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")

    caption = "The measurements as points. Lines join the simulations at the measured times."
    yield from figures.curves(estimation.view, Source(()), list(estimation.view.fit.varies), {})
    yield figures.plot("Data", caption, [name for name, _ in groups], data)
    caption = (
        "How far each start ended below the best, in log-likelihood. Several at zero show that the search is done."
    )
    if np.isfinite(estimation.reached).any():
        yield figures.Plot("Starts", caption, [panel("", starts)])
    yield from figures.correlations(estimation.view)
