"""`jaxkf fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jaxkf.cli import finish, models
from jaxkf.cli.options import DataFile, MethodName, ModelName, Out, Seed, Settings, check_out, reads_a_file
from jaxkf.filters.gaussian import GaussianFilter
from jaxkf.report.outcome import analyse
from jaxkf.systems import repressilator_for


@reads_a_file
def fit(
    model: ModelName,
    data: DataFile,
    vary: Annotated[list[str] | None, Option(metavar="NAME", help="Estimate this parameter as a curve.")] = None,
    free: Annotated[list[str] | None, Option(metavar="NAME", help="Estimate this parameter as a constant.")] = None,
    settings: Settings = None,
    knots: Annotated[
        list[str] | None, Option(metavar="[NAME=]N", help="Limit every curve, or this one, to N even intervals.")
    ] = None,
    timescale: Annotated[
        list[str] | None, Option(metavar="[NAME=]T", help="Every curve, or this one, changes no faster than T.")
    ] = None,
    horizon: Annotated[int | None, Option(help="Fit forecasts up to this many rows ahead.", min=1)] = None,
    starts: Annotated[int, Option(help="Search from this many starting points.", min=1)] = 1,
    method: MethodName = "ekf",
    seed: Seed = 0,
    out: Out = Path("jaxkf-fit"),
) -> None:
    """Estimate a model's parameters and states from a file, and write a report."""
    check_out(out, data.file)
    (system, params), chosen = models.load_model(model), models.load_method(method)
    values, vary, free, notes = models.parse_settings(settings or [], params), vary or [], free or [], []
    (table, inputs), period = data.read(), None
    if model == "repressilator":
        fixed = {name: value for name, value in values.items() if name not in (*vary, *free)}
        system, params, suggested, period = repressilator_for(table.values, table.times, fixed=fixed)
        horizon = horizon or (suggested if isinstance(chosen, GaussianFilter) else 1)
        proteins = ", ".join(
            f"{name} is p{gene + 1}" for name, gene in zip(table.names, params["reporters"], strict=False)
        )
        notes.append(
            f"The data's period is about {period:.4g}. In the ring, p1 represses p2 and p2 represses p3; {proteins}."
        )
    params = models.with_unknowns(params, values, free, vary)
    # Faster curves would make the oscillation that the model should explain.
    params = models.with_detail(params, knots or [], timescale or [], default_timescale=period)
    shared = {"inputs": inputs, "method": chosen, "key": seed}
    result = finish.quiet_fit(
        system, params, table.values, times=table.times, horizon=horizon or 1, starts=starts, **shared
    )
    if result.converged and isinstance(chosen, GaussianFilter):
        notes.append(finish.held_out_note(result))
    outcome = analyse(f"{model} fitted to {data.file.name}", system, result.params, table, fit=result, **shared)  # type: ignore[arg-type]
    finish.publish(finish.with_notes(outcome, *notes), out)
