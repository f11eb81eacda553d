"""The recipes of the built-in models, which take their starting values from the data."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxkf.cli.datafile import Dataset
from jaxkf.cli.recipe import Recipe, Skipped, Start
from jaxkf.cli.rings import Repressilator
from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.result import Fit
from jaxkf.fitting.summary import Line
from jaxkf.report.member import Status
from jaxkf.systems import growth_for, rhythm_for
from jaxkf.systems.plate import Blank, blank_of, flat_wells, growth_measures
from jaxkf.systems.readings import noise_level, steadied
from jaxkf.systems.rhythms.reading import doubts
from jaxkf.systems.rhythms.survey import survey_of
from jaxkf.tables import Table
from jaxkf.tables.contents import Recording
from jaxkf.tables.errors import listed


@dataclasses.dataclass(frozen=True)
class _Growth(Recipe):
    flat: frozenset[str] = frozenset()  # the labels of the wells that show no growth
    blank: Blank | None = None

    def having_seen(self, dataset: Dataset, fixed: dict) -> Recipe:
        _require_one_column(self.spec, dataset)
        wells = _readings(dataset.neighbours())
        flat = flat_wells(wells)
        blank = Blank(fixed["blank"], 0.0, ()) if "blank" in fixed else blank_of(wells, flat)
        return dataclasses.replace(self, flat=frozenset(flat), blank=blank)

    def skips(self, label: str, table: Table, is_alone: bool) -> Skipped | None:
        if label in self.flat:
            return Skipped(Status.BLANK, f"It shows no growth, and stays near {np.nanmedian(table.values):.3g}.")
        return super().skips(label, table, is_alone)

    def start(self, tables: Sequence[Table], fixed: dict) -> Start:
        table = max(tables, key=lambda table: np.isfinite(table.values).sum())
        blank = self.blank.level if self.blank else 0.0
        # A well that reads lower than the blanks has a lower blank of its own.
        lowest = min(_floor(each.values) for each in tables)
        model, params = growth_for(table.values, table.times, blank=fixed.get("blank", min(blank, lowest)))
        if len(tables) > 1:
            params |= {name: dataclasses.replace(params[name], per_series=True) for name in ("rate", "initial")}
        return Start(model, params)

    def measures(self, fit: Fit, series: int, table: Table) -> list[Line]:
        readings = table.values[np.isfinite(table.values)]
        own = fit.params_of(series)
        if "noise_relative" in own and "noise_sd" in own:
            noise = np.hypot(own["noise_sd"], own["noise_relative"] * own["blank"])
        else:
            noise = noise_level(readings)
        return growth_measures(fit, series, table.times, float(noise), self.blank.spread if self.blank else 0.0)

    @property
    def notes(self) -> list[str]:
        if not (self.blank and self.blank.wells):
            return []
        level, spread, wells = self.blank
        count = "1 flat well" if len(wells) == 1 else f"{len(wells)} flat wells"
        return [
            f"The blank is {level:.4g} (sd {spread:.2g}), from {count}: "
            f"{listed(list(wells))}. If they hold more than medium, give the blank with --set blank=VALUE."
        ]

    @property
    def cautions(self) -> list[Concern]:
        problem = "No well is flat, so the blank is taken as 0. Rates are too low if the medium itself reads higher."
        advice = "Give the blank with --set blank=VALUE, or --set blank=0 if it is already subtracted."
        return [] if self.blank else [Concern("no-blank", Severity.CAUTION, problem, advice)]


@dataclasses.dataclass(frozen=True)
class _Rhythm(Recipe):
    expected: float | None = None  # the user's rough period

    def having_seen(self, dataset: Dataset, fixed: dict) -> Recipe:
        _require_one_column(self.spec, dataset)
        expected = fixed.get("usual_period", fixed.get("period"))
        return dataclasses.replace(self, expected=None if expected is None else float(np.mean(expected)))

    def skips(self, label: str, table: Table, is_alone: bool) -> Skipped | None:
        if (skipped := super().skips(label, table, is_alone)) or not is_alone:
            return skipped
        try:
            survey = survey_of(table.values[:, 0], table.times, self.expected)
            is_possible = survey.peak.is_possible
        except ValueError as error:
            return Skipped(Status.NO_RHYTHM, str(error))
        return None if is_possible else Skipped(Status.NO_RHYTHM, next(doubts(survey)).problem)

    def start(self, tables: Sequence[Table], fixed: dict) -> Start:
        if len(tables) > 1:
            raise ValueError("rhythm fits each series by itself. Leave out --shared, --per-series and --random.")
        return Start(*rhythm_for(tables[0].values, tables[0].times, period=self.expected))


def _require_one_column(spec: str, dataset: Dataset) -> None:
    if (count := len(dataset.source.names)) > 1:
        raise ValueError(
            f"{spec} takes one column of readings, but there are {count}: {listed(list(dataset.source.names))}. "
            "Add --each to fit each of them, or choose one with --observe."
        )


def _readings(series: dict[str, Recording]) -> dict[str, np.ndarray]:
    return {label: recording.table.values[:, 0] for label, recording in series.items()}


def _floor(values: np.ndarray) -> float:
    """The highest blank that the lowest readings allow."""
    readings = values[np.isfinite(values)]
    return float(steadied(readings).min() + 2 * noise_level(readings)) if len(readings) else np.inf


BUILT_IN_RECIPES: dict[str, type[Recipe]] = {"repressilator": Repressilator, "growth": _Growth, "rhythm": _Rhythm}
