"""The checks of the `petab` package.

It gets the tables as `tables.py` has read them, since by itself it would fetch any address and take any size.
"""

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from jaxkf.importers.limits import optional

if TYPE_CHECKING:
    import libsbml
    from pandas import DataFrame
    from petab.v1.models.sbml_model import SbmlModel


def lint(version: int, tables: Mapping[str, Iterable[dict]], document: "libsbml.SBMLDocument") -> None:
    """Refuse what the standard forbids. The model's own consistency is left to `read_model`'s checks."""
    model = optional("petab.v1.models.sbml_model").SbmlModel(sbml_document=document, model_id="model")
    frames = {kind: _frame(rows) for kind, rows in tables.items()}
    try:
        with warnings.catch_warnings(action="ignore"):  # of its own use of pandas
            (_version_1 if version == 1 else _version_2)(frames, model)
    except (AssertionError, KeyError, ValueError) as error:
        raise ValueError(f"PEtab's linter rejects it: {' '.join(str(error).split())}") from None


def _frame(rows: Iterable[dict]) -> "DataFrame":
    import pandas as pd

    frame = pd.DataFrame([{column: cell or None for column, cell in row.items()} for row in rows])
    for column in frame:
        with contextlib.suppress(ValueError):  # it holds text
            frame[column] = pd.to_numeric(frame[column])
    return frame


def _version_1(frames: dict[str, "DataFrame"], model: "SbmlModel") -> None:
    from petab import v1

    conditions, observables = v1.get_condition_df(frames["condition"]), v1.get_observable_df(frames["observable"])
    measurements, parameters = v1.get_measurement_df(frames["measurement"]), v1.get_parameter_df(frames["parameter"])
    v1.check_condition_df(conditions, model, observables)
    v1.check_observable_df(observables)
    v1.check_measurement_df(measurements, observables)
    v1.check_parameter_df(parameters, model, observables, measurements, conditions)
    v1.assert_model_parameters_in_condition_or_parameter_table(model, conditions, parameters)


def _version_2(frames: dict[str, "DataFrame"], model: "SbmlModel") -> None:
    from petab import v2

    table_of = lambda kind: getattr(v2, f"{kind.title()}Table").from_df(frames[kind])
    problem = v2.Problem([model], **{f"{kind}_tables": [table_of(kind)] for kind in frames if len(frames[kind])})
    tasks = [task for task in problem.validation_tasks if not isinstance(task, v2.lint.CheckModel)]
    for issue in problem.validate(tasks):
        if issue.level == v2.lint.ValidationIssueSeverity.ERROR:
            raise ValueError(issue.message)
