"""How a model is set up for the data at hand."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxkf.cli.datafile import Dataset
from jaxkf.cli.models import Loaded, load_model
from jaxkf.fitting.checks.concern import Concern
from jaxkf.fitting.result import Fit
from jaxkf.fitting.summary import Line
from jaxkf.fitting.terms.constant import Free
from jaxkf.model.pieces import Model
from jaxkf.report.member import Status
from jaxkf.tables import Table
from jaxkf.types import Numbers


class Start(NamedTuple):
    """A model as it is set up for the data, from which a fit starts."""

    model: Model
    params: dict
    horizon: int = 1
    timescale: float | None = None  # for curves that the flags do not limit
    notes: tuple[str, ...] = ()
    usually_free: tuple[str, ...] = ()  # estimated if the flags name none
    positive: frozenset[str] = frozenset()  # parameters that stay positive if they are estimated
    method: str | None = None  # if the flags name none


class Tried(NamedTuple):
    start: Start  # before the flags were applied
    fit: Fit

    @property
    def onward(self) -> Start:
        """The same priors, with a search that sets out from the estimates."""
        params = self.start.params
        constants = {name: each for name, each in params.items() if isinstance(each, Free) and name in self.fit.params}
        guesses = {name: dataclasses.replace(each, _guess=self.fit.params[name]) for name, each in constants.items()}
        return self.start._replace(params=params | guesses)


Named = Mapping[str, Numbers | None]  # the parameters that the flags name, each with the value that --set gives it
# Applies the flags, with constants in place of their curves, and fits: (start, iterations in each stage, first rows).
Trial = Callable[[Start, int | None, int | None], Tried]


class Skipped(NamedTuple):
    status: Status
    why: str


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to set a model up for data. This base class uses the model as it comes.

    A recipe is sent to worker processes, which load the model themselves.
    """

    spec: str
    molecules: float | None = None

    @cached_property
    def loaded(self) -> Loaded:
        return load_model(self.spec)

    def __getstate__(self) -> dict:
        """Pickle only the fields, and not the cached model."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def having_seen(self, dataset: Dataset, fixed: dict) -> "Recipe":
        """The recipe, adjusted by what the whole file tells about each of its series."""
        return self

    def skips(self, label: str, table: Table, is_alone: bool) -> Skipped | None:
        """Why this one of many series is not to be fitted. `is_alone` says that no others would help to fit it."""
        measured = [column[~np.isnan(column)] for column in table.values.T]
        if not any(map(len, measured)):
            return Skipped(Status.EMPTY, "It holds no measurement.")
        if is_alone and sum(map(len, measured)) == 1:
            return Skipped(Status.EMPTY, "It holds only one measurement.")
        if is_alone and all(len(np.unique(column)) < 2 for column in measured):
            return Skipped(Status.BLANK, "Its measurements never change.")
        return None

    def start(self, tables: Sequence[Table], fixed: dict) -> Start:
        """Set the model up for these series together. `fixed` holds the values that are set and not estimated."""
        return Start(*self.loaded)

    @property
    def settable(self) -> dict:
        """The parameters that --set may name, each with a value of its kind."""
        return self.loaded.params

    def has_forms(self, named: Named) -> bool:
        """Whether a lone series may `choose` among several forms of the model, if the flags name these parameters."""
        return False

    def choose(self, table: Table, fixed: dict, named: Named, trial: Trial) -> Tried:
        """The form that suits the data best, and its fit."""
        raise NotImplementedError

    def measures(self, fit: Fit, series: int, table: Table) -> list[Line]:
        """What users of this model want to know beyond its parameters."""
        return []

    @property
    def notes(self) -> list[str]:
        return []

    @property
    def cautions(self) -> list[Concern]:
        return []
