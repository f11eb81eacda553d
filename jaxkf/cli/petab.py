"""`jaxkf fit problem.yaml`."""

import dataclasses
import warnings
from pathlib import Path

from jaxkf.cli import finish
from jaxkf.cli.datafile import DataFile
from jaxkf.cli.request import Request
from jaxkf.fitting.result import view_of
from jaxkf.importers.petab.problem import ITERATIONS, STARTS, read_petab
from jaxkf.report.page import Run
from jaxkf.report.petab import Estimation

SUFFIXES = (".yaml", ".yml")


def fit_problem(file: Path, data: DataFile, request: Request, command: str, out: Path) -> None:
    allowed = Request(starts=request.starts, seed=request.seed, max_iterations=request.max_iterations)
    if data != DataFile() or request != allowed:
        raise ValueError(
            "A PEtab problem names its own data and parameters, so it takes only --starts, --seed, --max-iterations "
            "and --out. Edit its tables; or, for curves, fit its SBML file to a data file."
        )
    problem = read_petab(file)
    starts = request.starts or STARTS
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit, results = problem._fit(
            starts, request.seed, request.max_iterations or ITERATIONS, mesh=None, progress=True
        )
    if fit.log_likelihood == -float("inf"):
        raise ValueError(fit.message)
    settings = {"(search)": f"starts {starts}, seed {request.seed}"}
    run = Run(f"The PEtab problem {file.name}", command, dataclasses.replace(data, file=file).sha256(), settings)
    finish.publish_problem(Estimation(problem, view_of(fit), [-each.cost for each in results]), run, out)
