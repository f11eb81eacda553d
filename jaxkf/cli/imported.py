"""A model from an SBML or Antimony file, on the command line."""

import dataclasses
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxkf.cli import noise
from jaxkf.cli.datafile import Dataset
from jaxkf.cli.models import Loaded
from jaxkf.cli.recipe import Recipe, Start
from jaxkf.fitting.terms.constant import Free
from jaxkf.importers.documents import load_document
from jaxkf.importers.limits import naming
from jaxkf.importers.network import network_of
from jaxkf.importers.read_model import model_of, noise_name, usual_channels
from jaxkf.importers.system import System
from jaxkf.tables import Table

SUFFIXES = (".xml", ".sbml", ".ant", ".antimony", ".txt", ".sb")


class Observed(NamedTuple):
    columns: list[str]
    formulas: list[str]


def split_observed(observe: Sequence[str]) -> Observed:
    """The columns and the formulas of COLUMN=FORMULA. A name alone is both, and =FORMULA is for every column."""
    pairs = [[part.strip() for part in each.split("=", 1)] for each in observe]
    return Observed(columns=[pair[0] for pair in pairs if pair[0]], formulas=[pair[-1] for pair in pairs])


@dataclasses.dataclass(frozen=True)
class Imported(Recipe):
    formulas: tuple[str, ...] = ()  # of the channels
    set_names: tuple[str, ...] = ()  # the names given to --set; one that only the formulas have becomes a parameter

    @cached_property
    def system(self) -> System:
        with naming(self.spec):
            network = network_of(load_document(Path(self.spec)))
            words = set(re.findall(r"[A-Za-z_]\w*", " ".join(self.formulas)))
            return System(network, given=words.intersection(self.set_names) - network.values.keys())

    @cached_property
    def loaded(self) -> Loaded:
        system = self.system
        with naming(self.spec):
            model, params = model_of(system, self.formulas or None, self.molecules)
        return Loaded(model, params | dict.fromkeys(system.given, 1.0))

    @property
    def identifiers(self) -> list[str]:
        return usual_channels(self.system)

    def having_seen(self, dataset: Dataset, fixed: dict) -> Recipe:
        names = dataset.source.names
        if self.formulas:
            return dataclasses.replace(self, formulas=tuple(dict.fromkeys(self.formulas))) if len(names) == 1 else self
        if unknown := [name for name in names if name not in self.system.network.values]:
            example = self.system.states[0].identifier
            # With --each over several columns, the advice is "=FORMULA", which holds for all of them.
            column = unknown[0] if len(dataset.series) == 1 or dataset.source.by else ""
            raise ValueError(
                f"The model has no {unknown[0]!r}. Say what is measured, as in --observe {column + '=' + example!r}."
            )
        return dataclasses.replace(self, formulas=names)

    def start(self, tables: Sequence[Table], fixed: dict) -> Start:
        model, params = self.loaded
        network = self.system.network
        levels = noise.levels(np.vstack([table.values for table in tables]))
        positive = frozenset(name for name, value in params.items() if value > 0)
        usual = tuple(name for name in network.parameters if params.get(name))
        params = params | {noise_name(self.system): Free(levels, lower=0)}
        return Start(model, params, usually_free=usual, positive=positive)
