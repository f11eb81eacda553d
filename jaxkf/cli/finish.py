"""What the commands that write a report do last."""

import os
import shlex
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import typer

from jaxkf.cli.errors import printable
from jaxkf.fitting import summary
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.report.files import RESULT_FILES, replacing
from jaxkf.report.outcome import Outcome
from jaxkf.report.overview import Overview, write_overview
from jaxkf.report.page import Run
from jaxkf.report.petab import Estimation, write_estimation
from jaxkf.report.single import write_outcome

NOT_CONVERGED = 3  # the exit status when results are written but the fit did not converge
_MOST_PRINTED = 12  # series
_MOST_QUANTITIES = 3


def command(context: typer.Context) -> str:
    """The running command as a shell would take it, without the options that are at their defaults."""

    def words() -> Iterator[str]:
        for parameter in context.command.params:
            value = context.params.get(parameter.name or "")
            if parameter.param_type_name == "argument":
                if value:
                    yield str(value)
            elif isinstance(value, bool):
                if value != parameter.default:
                    spellings = parameter.opts if value else parameter.secondary_opts
                    yield from spellings[:1]
            elif value is not None and str(value) != str(parameter.default):
                for each in value if isinstance(value, list | tuple) else [value]:
                    yield from (parameter.opts[0], str(each))

    return shlex.join(["jaxkf", context.info_name or "", *words()])


def publish(outcome: Outcome, run: Run, out: Path) -> None:
    """Print the gist of the results on one series, and write them."""
    fit, verdict = outcome.analysis.fit, outcome.verdict.for_command_line()
    table = []
    if fit:
        table = [*summary.aligned(summary.cells([*outcome.measures, *summary.shown(fit)])), "", summary.footer(fit)]
    _print(outcome.reading, [*table, *outcome.sentences], verdict)
    _write(partial(write_outcome, outcome, run), out)
    if fit and not fit.converged:
        _end_unconverged(str(verdict.concerns[0]))


def publish_many(overview: Overview, run: Run, out: Path) -> None:
    fit, verdict = overview.fit, overview.verdict.for_command_line()
    lines = []
    if fit:
        lines = [*summary.aligned(summary.cells(summary.shown(fit, members=False))), "", summary.footer(fit), ""]
    heading, *rows = overview.cells(_MOST_QUANTITIES)
    # The last cell of a row is its message, which is not printed.
    fitted = [[*row[:-1], ""] for row, each in zip(rows, overview.members, strict=True) if not each.status.is_skipped]
    lines += summary.aligned([heading, *fitted[:_MOST_PRINTED]])
    if len(fitted) > _MOST_PRINTED:
        lines.append(f"... and {len(fitted) - _MOST_PRINTED} more")
    lines += [f"The whole table is {out / 'results.csv'}", "", *overview.sentences]
    _print(overview.reading, lines, verdict)
    _write(partial(write_overview, overview, run), out)
    if not overview.converged:
        _end_unconverged(verdict.concerns[0].problem)


def publish_problem(estimation: Estimation, run: Run, out: Path) -> None:
    fit, verdict = estimation.view.fit, estimation.verdict.for_command_line()
    table = [*summary.aligned(summary.cells(summary.shown(fit))), "", summary.footer(fit)]
    _print(estimation.reading, [*table, *summary.sentences(fit)], verdict)
    _write(partial(write_estimation, estimation, run), out)
    if not fit.converged:
        _end_unconverged(str(verdict.concerns[0]))


def _print(reading: list[str], findings: list[str], verdict: Verdict) -> None:
    """The verdict comes last, where a terminal leaves it in view."""
    text = "\n".join([*reading, "", *findings, "", str(verdict), ""])
    _say(text)


def _write(write: Callable[[Path], None], out: Path) -> None:
    """This follows the printing, since drawing takes seconds."""
    with replacing(out, RESULT_FILES) as draft:
        write(draft)
    _say(f"The report is {out / 'report.html'}")


def _say(text: str) -> None:
    """A reader that has left, as `head` does, costs neither the files nor the exit status."""
    try:
        typer.echo(printable(text))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python's last flush would fail too


def _end_unconverged(message: str) -> None:
    typer.echo(f"error: {printable(message)}", err=True)
    raise typer.Exit(NOT_CONVERGED)
