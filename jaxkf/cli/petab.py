"""`jaxkf fit problem.yaml`."""

import dataclasses
from pathlib import Path

from jaxkf.cli import finish
from jaxkf.cli.datafile import DataFile
from jaxkf.cli.request import Request
from jaxkf.cli.unknowns import with_detail
from jaxkf.fitting.result import view_of
from jaxkf.report.page import Run, settings_of
from jaxkf.report.petab import Estimation

SUFFIXES = (".yaml", ".yml")
_ALLOWED = ("starts", "seed", "max_iterations", "max_seconds", "vary", "knots", "timescale")


def fit_problem(file: Path, data: DataFile, request: Request, command: str, out: Path) -> None:
    from jaxkf.importers.petab.problem import ITERATIONS, STARTS, read_petab

    allowed = Request(**{name: getattr(request, name) for name in _ALLOWED})
    if data != DataFile() or request != allowed:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in _ALLOWED)
        raise ValueError(
            f"A PEtab problem names its own data and parameters, so it takes only {flags} and --out. Edit its tables."
        )
    problem = read_petab(file)
    curves = with_detail(problem._curves(request.vary or ()), request.knots or (), request.timescale or (), None)
    starts, iterations = request.starts or STARTS, request.max_iterations or ITERATIONS
    fit, reached = problem._fit(curves, starts, request.seed, iterations, request.max_seconds)
    if fit.checks is None:
        raise ValueError(fit.message)
    settings = settings_of(curves) | {"(search)": f"starts {starts}, seed {request.seed}"}
    run = Run(f"The PEtab problem {file.name}", command, dataclasses.replace(data, file=file).sha256(), settings)
    finish.publish_problem(Estimation(view_of(fit), reached), run, out)
