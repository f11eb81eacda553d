"""`jaxkf fit`."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Context, Option

from jaxkf.cli import finish, petab
from jaxkf.cli.choosing import recipe_for, with_plain_columns
from jaxkf.cli.datafile import DataFile, Dataset
from jaxkf.cli.many import fit_many
from jaxkf.cli.options import ModelName, Out, check_out, with_options_of
from jaxkf.cli.recipe import Recipe
from jaxkf.cli.request import Request
from jaxkf.fitting.result import view_of
from jaxkf.report.course import Analysis
from jaxkf.report.outcome import Outcome, analyse
from jaxkf.report.page import Run, search_of

Cores = Annotated[
    int | None, Option(help="Processes to use; by default all cores.", min=1, rich_help_panel="Many series")
]


@with_options_of(data=DataFile, request=Request)
def fit(
    context: Context,
    model: ModelName,
    data: DataFile,
    request: Request,
    cores: Cores = None,
    out: Out = Path("jaxkf-fit"),
) -> None:
    """Estimate a model's parameters and states from a file, or solve a PEtab problem.yaml, and write a report."""
    check_out(out, data.file)
    if model.lower().endswith(petab.SUFFIXES):
        petab.fit_problem(Path(model), data, request, finish.command(context), out)
        return
    recipe = recipe_for(model, data.observe or (), request.settings or (), request.molecules)
    fixed = request.fixed(recipe)
    dataset = with_plain_columns(data, recipe).read()
    recipe = recipe.having_seen(dataset, fixed)
    run = Run(f"{model} fitted to {data.path.name}", finish.command(context), data.sha256())
    if len(dataset.series) > 1 or ((data.by or data.each) and not data.series):
        overview, settings = fit_many(request, recipe, dataset, cores)
        finish.publish_many(overview, dataclasses.replace(run, settings=settings), out)
    else:
        outcome = _fit_one(request, recipe, dataset)
        assert outcome.analysis.view
        finish.publish(outcome, dataclasses.replace(run, settings=search_of(outcome.analysis.view)), out)


def _fit_one(request: Request, recipe: Recipe, dataset: Dataset) -> Outcome:
    if request.shared or request.random or request.per_series:
        raise ValueError("--shared, --per-series and --random need several series. Add --by COL or --each.")
    ((label, recording),) = dataset.series.items()
    if skipped := recipe.skips(label, recording.table, is_alone=False):
        raise ValueError(f"{label or dataset.source.names[0]} cannot be fitted. {skipped.why}")
    found, notes = request.fit(recipe, dataset.series)
    outcome = analyse(Analysis.of(view_of(found)), dataset.source)
    return dataclasses.replace(
        outcome,
        notes=(*notes, *recipe.notes, *outcome.notes),
        cautions=(*recipe.cautions, *outcome.cautions),
        measures=[*recipe.measures(found, 0, recording.table), *outcome.measures] if found.converged else (),
    )
