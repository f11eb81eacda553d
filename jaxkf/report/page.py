"""One self-contained HTML page."""

import base64
import dataclasses
import platform
import warnings
from collections.abc import Iterable, Sequence
from importlib import metadata, resources
from typing import NamedTuple

import numpy as np

from jaxkf.fitting import summary
from jaxkf.fitting.checks.verdict import Verdict
from jaxkf.fitting.findings import Findings
from jaxkf.fitting.terms.term import Unknown
from jaxkf.fitting.view import View
from jaxkf.model.params import leaves_of
from jaxkf.report.figures import Plot
from jaxkf.report.thumbnails import Gallery
from jaxkf.types import UserParams


class Sheet(NamedTuple):
    """A table, whose first row is its heading and whose last column holds remarks."""

    title: str
    caption: str
    rows: Sequence[Sequence[str]]


@dataclasses.dataclass(frozen=True)
class Run:
    """What is needed to repeat an analysis."""

    title: str
    command: str | None = None
    sha256: str | None = None  # of the data file
    settings: dict[str, str] = dataclasses.field(default_factory=dict)  # of the parameters and the search

    def worded(self, verdict: Verdict) -> Verdict:
        """The verdict with flags in its advice, if the analysis was run from the command line."""
        return verdict.for_command_line() if self.command else verdict

    def summary(self) -> dict:
        from jaxkf import __version__

        versions = {"jaxkf": __version__, "jax": metadata.version("jax"), "python": platform.python_version()}
        return {"command": self.command, "sha256": self.sha256, "versions": versions, "settings": self.settings}


@dataclasses.dataclass(frozen=True)
class Page:
    run: Run
    verdict: Verdict
    reading: Sequence[str]
    sentences: Sequence[str]
    sheets: Sequence[Sheet]
    plots: Iterable[Plot]
    galleries: Sequence[Gallery] = ()

    def html(self) -> str:
        import jinja2

        template = resources.files("jaxkf.report").joinpath("page.html").read_text(encoding="utf-8")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the page's own text still shows such names
            plots = list(self.plots)
        fields = vars(self) | {"plots": plots, "verdict": self.run.worded(self.verdict)}
        return jinja2.Template(template, autoescape=True, trim_blocks=True, lstrip_blocks=True).render(
            **fields,
            repeat=self.run.summary(),
            base64=lambda png: base64.b64encode(png).decode(),
        )


def estimates_sheet(fit: Findings, measures: Sequence[summary.Line] = (), members: bool = True) -> Sheet:
    return Sheet("Estimates", summary.footer(fit), summary.cells([*measures, *summary.shown(fit, members)]))


def settings_of(params: UserParams) -> dict[str, str]:
    """Each parameter's fixed value, or how it was estimated."""
    given = params if isinstance(params, dict) else leaves_of(params, Unknown)
    return {str(name): _described(value) for name, value in given.items()}


def search_of(view: View) -> dict[str, str]:
    if not view.has_states:
        return {}
    fit, problem = view.fit, view.problem
    search = f"{type(problem.method).__name__}, horizon {fit.horizon}, starts {fit.starts}"
    return settings_of(problem.params) | {"(search)": search}


def _described(value: object) -> str:
    if isinstance(value, Unknown):
        given = {name: each for name, each in vars(value).items() if each is not None and each is not False}
        return f"{type(value).__name__}({', '.join(f'{name}={_plain(each)}' for name, each in given.items())})"
    return "fixed as a function" if callable(value) else f"fixed at {_plain(value)}"


def _plain(value: object) -> str:
    if not isinstance(value, int | float | list | tuple) and not hasattr(value, "dtype"):
        return "a function" if callable(value) else f"a {type(value).__name__}"
    array = np.asarray(value)
    return np.array2string(array, separator=", ", threshold=12, formatter={"float_kind": "{:.7g}".format})
