"""PEtab's YAML file and tables, of version 1 or 2, as a `Specification`."""

import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

from jaxkf.importers.limits import Unsupported, optional, read_text
from jaxkf.importers.petab.priors import Prior
from jaxkf.importers.petab.specification import (
    DEFAULT,
    Measurement,
    Observable,
    Parameter,
    Period,
    Scale,
    Specification,
)

_URL = re.compile(r"^(?:[a-z][a-z0-9+.-]+:|[/\\]{2})", re.IGNORECASE)
_WIDE_RANGE = 100  # ratio of the bounds, from which version 2 searches on a logarithmic scale
_KINDS = ("condition", "experiment", "mapping", "measurement", "observable", "parameter")
_MOST_PLACEHOLDERS = 1000  # of one kind in one observable


class Row(dict):
    """One line of a table. An absent or NaN cell is empty."""

    place = ""  # the file and line, for errors

    def __missing__(self, column: str) -> str:
        return ""

    def error(self, problem: object) -> ValueError:
        return ValueError(f"{self.place}: {problem}")

    def required(self, column: str) -> str:
        if not self[column]:
            raise self.error(f"{column} is missing.")
        return self[column]

    def number(self, column: str, default: float | None = None) -> float:
        if not self[column] and default is not None:
            return default
        text = self.required(column)
        try:
            return float(text)
        except ValueError:
            raise self.error(f"{column} must be a number, not {text!r}.") from None

    def choice(self, column: str, choices: tuple[str, ...]) -> str:
        """The cell, which must be one of the choices. An empty one means the first."""
        if (text := self[column].lower() or choices[0]) not in choices:
            raise self.error(f"{column} must be one of {', '.join(choices)}, not {self[column]!r}.")
        return text

    def parts(self, column: str) -> tuple[str, ...]:
        return tuple(part.strip() for part in self[column].split(";")) if self[column] else ()


Tables = dict[str, list[Row]]  # by kind


def read_specification(path: Path) -> tuple[Specification, Tables]:
    """The problem, and for `lint` the rows of each kind of table."""
    yaml = optional("yaml")
    try:
        config = yaml.safe_load(read_text(path))
    except yaml.YAMLError as error:
        raise ValueError(f"it is not valid YAML: {' '.join(str(error).split())}") from None
    version = config.get("format_version") if isinstance(config, dict) else None
    if not isinstance(version, str | int | float) or str(version).partition(".")[0] not in ("1", "2"):
        raise ValueError("it is no PEtab problem of format_version 1 or 2.")
    extensions = _mapping(config.get("extensions"), "extensions")
    needed = [name for name, each in extensions.items() if not isinstance(each, dict) or each.get("required", True)]
    if needed:
        raise Unsupported(f"it needs the PEtab extension {needed[0]}")
    problems = config.get("problems") or [{}]
    if not isinstance(problems, list):
        raise ValueError("problems must be a list.")
    if len(problems) > 1:
        raise Unsupported("it holds several problems", "Put each in a file of its own.")
    files = _Files(path.parent, config | _mapping(problems[0], "each of problems"))
    tables = {kind: list(files.rows(f"{kind}_files", f"{kind}_file")) for kind in _KINDS}
    return (_version_1 if str(version).startswith("1") else _version_2)(tables, files.model()), tables


def _mapping(value: object, what: str) -> dict:
    if value and not isinstance(value, dict):
        raise ValueError(f"{what} must hold keys with values, not a {type(value).__name__}.")
    return value if isinstance(value, dict) else {}


class _Files:
    def __init__(self, folder: Path, config: dict) -> None:
        self._folder, self._config = folder, config

    def path(self, name: object) -> Path:
        if not isinstance(name, str):
            raise ValueError(f"a file's name must be text, not a {type(name).__name__}.")
        if _URL.match(name):
            raise ValueError(f"it names {name}, and nothing is fetched. Download that file, and give its path.")
        if not (path := self._folder / name).is_file():
            raise ValueError(f"it names {name}, but there is no such file in {self._folder}.")
        return path

    def model(self) -> Path:
        models = _mapping(self._config.get("model_files"), "model_files")
        models = {name: _mapping(each, "each of model_files") for name, each in models.items()}
        names = self._listed("sbml_files") + [each.get("location") for each in models.values()]
        if others := {str(each.get("language")) for each in models.values()} - {"sbml"}:
            raise Unsupported(f"its model is in {others.pop()}", "Export it as SBML.")
        if len(names) != 1:
            raise Unsupported(f"it has {len(names)} models", "Give exactly one.")
        return self.path(names[0])

    def rows(self, *keys: str) -> Iterator[Row]:
        for path in (self.path(name) for key in keys for name in self._listed(key)):
            lines = csv.reader(io.StringIO(read_text(path), newline=None), delimiter="\t")
            columns = [each.strip() for each in next(lines, [])]
            for cells in lines:
                filled = zip(columns, map(str.strip, cells), strict=False)
                row = Row({column: "" if cell.lower() == "nan" else cell for column, cell in filled})
                row.place = f"{path.name}, line {lines.line_num}"
                if any(cell.strip() for cell in cells[len(columns) :]):
                    raise row.error(f"it has more cells than the table's {len(columns)} columns.")
                if any(row.values()):
                    yield row

    def _listed(self, key: str) -> list:
        names = self._config.get(key) or []
        return names if isinstance(names, list) else [names]


def _by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if found.setdefault(row.required(column), row) is not row:
            raise row.error(f"{column} {row[column]} is given twice.")
    return found


def _version_1(tables: Tables, model: Path) -> Specification:
    observables = _observables_1(tables)
    experiments, measurements = _experiments_1(tables, observables)
    parameters = _parameters_1(tables)
    return Specification(1, model, parameters, observables, experiments, measurements)


def _observables_1(tables: Tables) -> dict[str, Observable]:
    observables = {}
    for label, row in _by_id(tables["observable"], "observableId").items():
        formulas = row.required("observableFormula"), row.required("noiseFormula")
        placeholders = [_placeholders_1(kind, label, formulas) for kind in ("observable", "noise")]
        scale = Scale(row.choice("observableTransformation", tuple(Scale)))
        is_laplace = row.choice("noiseDistribution", ("normal", "laplace")) == "laplace"
        observables[label] = Observable(*formulas, scale, is_laplace, *placeholders)
    return observables


def _placeholders_1(kind: str, label: str, formulas: tuple[str, str]) -> tuple[str, ...]:
    """Version 1 numbers its placeholders, as in `noiseParameter2_LABEL`. Return all up to the highest that is used."""
    numbers = re.findall(rf"\b{kind}Parameter(\d+)_{re.escape(label)}\b", " ".join(formulas))
    count = min(max(map(int, numbers), default=0), _MOST_PLACEHOLDERS)
    return tuple(f"{kind}Parameter{k + 1}_{label}" for k in range(count))


def _experiments_1(
    tables: Tables, observables: dict[str, Observable]
) -> tuple[dict[str, tuple[Period, ...]], list[Measurement]]:
    """Version 1 has no table of experiments. Each pair of conditions that a measurement names is one."""
    conditions = _by_id(tables["condition"], "conditionId")
    targets = dict.fromkeys(
        column for row in conditions.values() for column in row if column not in ("conditionId", "conditionName")
    )
    experiments, measurements = {}, []
    for row in tables["measurement"]:
        names = {-math.inf: row["preequilibrationConditionId"], 0.0: row.required("simulationConditionId")}
        if unknown := set(filter(None, names.values())) - conditions.keys():
            raise row.error(f"the condition {unknown.pop()} is not in the condition table.")
        label = " then ".join(filter(None, names.values()))
        changes = lambda name: tuple((target, conditions[name][target] or DEFAULT) for target in targets)
        experiments[label] = tuple(Period(time, changes(name)) for time, name in names.items() if name)
        measurements.append(_measurement(row, label, observables))
    return experiments, measurements


def _parameters_1(tables: Tables) -> list[Parameter]:
    parameters = []
    for label, row in _by_id(tables["parameter"], "parameterId").items():
        parameter = _parameter(label, row, Scale(row.choice("parameterScale", tuple(Scale))))
        prior = _prior(row, "objectivePriorType", "objectivePriorParameters", parameter)
        start_prior = _prior(row, "initializationPriorType", "initializationPriorParameters", parameter)
        parameters.append(parameter._replace(prior=prior, start_prior=start_prior))
    return parameters


def _version_2(tables: Tables, model: Path) -> Specification:
    for row in tables["mapping"]:
        if row["modelEntityId"] not in ("", row["petabEntityId"]):
            raise Unsupported(f"{row.place} maps one identifier to another", "Use the model's own.")
    observables = _observables_2(tables)
    experiments, measurements = _experiments_2(tables, observables)
    parameters = _parameters_2(tables)
    return Specification(2, model, parameters, observables, experiments, measurements)


def _observables_2(tables: Tables) -> dict[str, Observable]:
    observables = {}
    for label, row in _by_id(tables["observable"], "observableId").items():
        noise = row.choice("noiseDistribution", ("normal", "laplace", "log-normal", "log-laplace", "log10-normal"))
        scale, _, family = noise.rpartition("-")
        formulas = row.required("observableFormula"), row.required("noiseFormula")
        placeholders = row.parts("observablePlaceholders"), row.parts("noisePlaceholders")
        observables[label] = Observable(*formulas, Scale(scale or "lin"), family == "laplace", *placeholders)
    return observables


def _experiments_2(
    tables: Tables, observables: dict[str, Observable]
) -> tuple[dict[str, tuple[Period, ...]], list[Measurement]]:
    """Experiments without measurements are left out. An empty identifier stands for no changes."""
    conditions: dict[str, list[tuple[str, str]]] = {"": []}
    for row in tables["condition"]:
        conditions.setdefault(row.required("conditionId"), []).append(
            (row.required("targetId"), row.required("targetValue"))
        )
    periods: dict[str, dict[float, dict[str, str]]] = {"": {0.0: {}}}  # by experiment, time and target
    for row in tables["experiment"]:
        if row["conditionId"] not in conditions:
            raise row.error(f"the condition {row['conditionId']} is not in the condition table.")
        if row.number("time") == math.inf:
            raise row.error("a condition cannot start at the time inf. Use a finite time, or -inf for a steady start.")
        changes = periods.setdefault(row.required("experimentId"), {}).setdefault(row.number("time"), {})
        for target, value in conditions[row["conditionId"]]:
            if target in changes:
                raise row.error(f"{target} is changed twice at one time.")
            changes[target] = value
    measurements = []
    for row in tables["measurement"]:
        if row["experimentId"] not in periods:
            raise row.error(f"the experiment {row['experimentId']} is not in the experiment table.")
        measurements.append(_measurement(row, row["experimentId"], observables))
    experiments = {
        label: tuple(Period(time, tuple(changes.items())) for time, changes in sorted(periods[label].items()))
        for label in dict.fromkeys(each.experiment for each in measurements)
    }
    return experiments, measurements


def _parameters_2(tables: Tables) -> list[Parameter]:
    parameters = []
    for label, row in _by_id(tables["parameter"], "parameterId").items():
        parameter = _parameter(label, row, Scale.LIN)
        prior = _prior(row, "priorDistribution", "priorParameters", parameter)
        scale = Scale.LOG10 if 0 < _WIDE_RANGE * parameter.lower <= parameter.upper else Scale.LIN
        parameters.append(parameter._replace(scale=scale, prior=prior, start_prior=prior))
    return parameters


def _measurement(row: Row, experiment: str, observables: dict[str, Observable]) -> Measurement:
    if (observable := observables.get(row.required("observableId"))) is None:
        raise row.error(f"the observable {row['observableId']} is not in the observable table.")
    overrides: dict[str, str] = {}
    for column, names in (
        ("observableParameters", observable.placeholders),
        ("noiseParameters", observable.noise_placeholders),
    ):
        if len(values := row.parts(column)) != len(names) and names:
            raise row.error(f"{column} must have {len(names)} entries, for {', '.join(names)}.")
        overrides |= zip(names, values, strict=False)
    value = row.number("measurement")
    if not math.isfinite(value) or (observable.scale is not Scale.LIN and value <= 0):
        raise row.error(f"a measurement on the scale {observable.scale} cannot be {value:g}.")
    return Measurement(row["observableId"], experiment, row.number("time"), value, overrides)


def _parameter(label: str, row: Row, scale: Scale) -> Parameter:
    is_estimated = row.choice("estimate", ("0", "1", "false", "true")) in ("1", "true")
    nominal = row.number("nominalValue", math.nan if is_estimated else None)
    lower, upper = (row.number(column, None if is_estimated else nominal) for column in ("lowerBound", "upperBound"))
    if is_estimated and not (lower < upper and (scale is Scale.LIN or lower >= 0)):
        raise row.error(f"the bounds {lower:g} and {upper:g} leave no range on the scale {scale}.")
    return Parameter(label, nominal, is_estimated, lower, upper, scale, prior=None, start_prior=None)


def _prior(row: Row, kind: str, arguments: str, parameter: Parameter) -> Prior | None:
    if not (parameter.is_estimated and row[arguments]):
        return None
    unit = None if parameter.scale is Scale.LIN else parameter.scale.unit
    try:
        numbers = tuple(map(float, row.parts(arguments)))
        return Prior.named(row[kind] or "parameterScaleUniform", numbers, parameter.lower, parameter.upper, unit)
    except ValueError as error:
        raise row.error(error) from None
