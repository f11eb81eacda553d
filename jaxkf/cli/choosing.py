"""The recipe for the model that a command names."""

import dataclasses
from collections.abc import Sequence

from jaxkf.cli import imported
from jaxkf.cli.datafile import DataFile
from jaxkf.cli.recipe import Recipe
from jaxkf.cli.recipes import BUILT_IN_RECIPES


def recipe_for(spec: str, observe: Sequence[str], settings: Sequence[str], molecules: float | None) -> Recipe:
    if spec.lower().endswith(imported.SUFFIXES):
        set_names = tuple(setting.partition("=")[0].strip() for setting in settings)
        return imported.Imported(spec, molecules, tuple(imported.split_observed(observe).formulas), set_names)
    if molecules is not None and spec != "repressilator":
        raise ValueError("--molecules needs reactions: an SBML or Antimony file, or the built-in repressilator.")
    return BUILT_IN_RECIPES.get(spec, Recipe)(spec, molecules)


def with_plain_columns(data: DataFile, recipe: Recipe) -> DataFile:
    """The data file's options, without the formulas that --observe gives for an imported model."""
    if not isinstance(recipe, imported.Imported):
        return data
    return dataclasses.replace(data, observe=imported.split_observed(data.observe or ()).columns)
