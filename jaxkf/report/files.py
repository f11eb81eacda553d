"""The result files: their formats, and replacing them only once all are complete."""

import contextlib
import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxkf.diagnostics.consistency import Checks
from jaxkf.fitting import storage, summary
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.view import View
from jaxkf.report.page import Run
from jaxkf.report.source import Source
from jaxkf.tables import write_csv

FORMAT_VERSION = 1
RESULT_FILES = (
    "summary.json",
    "parameters.csv",
    "states.csv",
    "free_run.csv",
    "results.csv",
    "curves.csv",
    "estimates.csv",
    "simulations.csv",
    "report.html",
    "fit.npz",
)


@contextlib.contextmanager
def replacing(folder: Path, stale: Sequence[str] = ()) -> Iterator[Path]:
    """Yield a draft folder, whose files move into `folder` only once all are written. Other files there are kept,
    except the `stale` ones of an earlier result."""
    created = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".draft-") as name:
            yield Path(name)
            # The summary lists the other files, so it moves last.
            files = sorted(Path(name).iterdir(), key=lambda file: file.name == "summary.json")
            if blocked := [file.name for file in files if (folder / file.name).is_dir()]:
                raise IsADirectoryError(f"{folder / blocked[0]} is a folder. Move it, or choose another --out.")
            for outdated in (set(stale) & set(_earlier_files(folder))) - {file.name for file in files}:
                (folder / outdated).unlink(missing_ok=True)
            for file in files:
                os.replace(file, folder / file.name)
    finally:
        if created and not any(folder.iterdir()):
            folder.rmdir()


def _earlier_files(folder: Path) -> list[str]:
    try:
        return list(map(str, json.loads((folder / "summary.json").read_text(encoding="utf-8"))["files"]))
    except (OSError, ValueError, LookupError, TypeError):
        return []


def write_series(
    path: Path,
    source: Source,
    times: np.ndarray,
    names: Sequence[str],
    values: ArrayLike,
    labels: np.ndarray | None = None,
) -> None:
    """A CSV file with any labels first, then the time, the values, and any dates last."""
    titles, columns = list(names), list(np.asarray(values).T)

    def insert(place: int, title: str, column: np.ndarray) -> None:
        while title in titles:
            title += "_"
        titles.insert(place, title)
        columns.insert(place, column)

    insert(0, source.time_name, times)
    if labels is not None:
        insert(0, "series", labels)
    if source.is_dated:
        insert(len(titles), "calendar_date", source.dates(times))
    write_csv(path, titles, columns)


def save_fit(view: View, verdict: Verdict, folder: Path) -> None:
    """Save the fit with all of the report's concerns, so that its verdict is the summary's."""
    with contextlib.suppress(TypeError):  # a parameter that is a Python function cannot be stored
        storage.write(folder / "fit.npz", view.with_concerns(verdict.concerns))


def checks_summary(checks: Checks) -> dict:
    return {name: getattr(checks, name) for name in ("mean_nis", "nis_bounds", "consistent", "whiteness", "white")}


def fit_summary(view: View) -> dict:
    fit = view.fit
    names = (
        "converged log_likelihood message aic bic degrees_of_freedom horizon iterations unidentified at_bound varies "
        "starts starts_agreeing marginal_log_likelihood interval_methods"
    )
    content = {name: getattr(fit, name) for name in names.split()}
    content["rivals"] = {each.curve: {str(rival): rival.lead for rival in each.rivals} for each in view.contests}
    content["history"] = [each._asdict() for each in fit.history]
    content["ranking"] = [each._asdict() for each in view.ranking]
    jumps = {name: [jump._asdict() for jump in found] for name, found in fit.jumps.items()}
    checks = checks_summary(fit.checks) if fit.checks else None
    return content | {"checks": checks, "jumps": jumps, "parameters": summary.by_name(summary.lines(fit))}


def write_summary(folder: Path, run: Run, verdict: Verdict, content: dict) -> None:
    """Write summary.json. Call this last, since it lists the other files."""
    files = sorted(file.name for file in folder.iterdir())
    head = {"format_version": FORMAT_VERSION, "title": run.title, "verdict": run.worded(verdict).summary()}
    text = json.dumps(_plain(head | content | {"run": run.summary(), "files": files}), indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")


def _plain(value: object) -> object:
    """JSON has no infinity and no NaN, so those become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value
