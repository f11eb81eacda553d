"""From a table's columns to its times, values, inputs and labels."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxkf.tables.cells import fold
from jaxkf.tables.column import Column, joint_codes
from jaxkf.tables.columns import default_values, named, with_distinct_names
from jaxkf.tables.errors import listed, shown
from jaxkf.tables.locate import load_block
from jaxkf.tables.options import Options
from jaxkf.tables.padding import rows_before_padding
from jaxkf.tables.subjects import refuse_merged
from jaxkf.tables.table import Table
from jaxkf.tables.time_column import Clock, choose_time
from jaxkf.tables.times import to_times
from jaxkf.tables.values import decimal_mark, to_numbers


class Recording(NamedTuple):
    """One series."""

    table: Table
    inputs: dict[str, NDArray[np.float64]]

    def first(self, rows: int | None) -> "Recording":
        table = replace(self.table, times=self.table.times[:rows], values=self.table.values[:rows])
        return Recording(table, {name: values[:rows] for name, values in self.inputs.items()})


@dataclass(frozen=True)
class Contents:
    """All the rows, still in the file's order."""

    table: Table
    inputs: dict[str, NDArray[np.float64]]
    clock: Column
    by: list[Column]

    def in_order(self, rows: slice | NDArray[np.intp], sort: bool) -> Recording:
        """These rows, whose times must not go back unless they are to be sorted."""
        times = self.table.times[rows]
        if (back := np.flatnonzero(times[1:] < times[:-1])).size:
            rows = np.arange(len(self.table.times))[rows]
            if not sort:
                self._refuse_order(rows, int(back[0]) + 1)
            rows = rows[np.argsort(times, kind="stable")]
        table = replace(self.table, times=self.table.times[rows], values=self.table.values[rows])
        return Recording(table, {name: values[rows] for name, values in self.inputs.items()})

    def split(self, sort: bool) -> dict[str, Recording]:
        """One series for each label of a long table, or else for each column."""
        if not self.by:
            table, inputs = self.in_order(slice(None), sort)
            return {
                name: Recording(replace(table, values=table.values[:, j : j + 1], names=(name,)), inputs)
                for j, name in enumerate(table.names)
            }
        groups = joint_codes(self.by, len(self.table.times))
        group_ends = np.cumsum(np.bincount(groups))
        members = np.split(np.argsort(groups, kind="stable"), group_ends[:-1])
        self._refuse_two_spellings(members)
        return {self._label(rows[0]): self.in_order(rows, sort) for rows in members}

    def _refuse_two_spellings(self, members: list[NDArray[np.intp]]) -> None:
        """'North' and 'NORTH' are two series only if both were measured at one and the same time."""
        seen: dict[str, NDArray[np.intp]] = {}
        for rows in members:
            label = self._label(rows[0])
            other = seen.setdefault(fold(label).rstrip("."), rows)
            if other is not rows and label == self._label(other[0]):
                raise self.by[0].error(
                    rows[0],
                    f"its labels join to {shown(label)}, as do the different ones on {self.clock.place(other[0])}. "
                    "Take the ' / ' out of one of them.",
                )
            if other is not rows and not np.isin(self.table.times[rows], self.table.times[other]).any():
                raise self.by[0].error(
                    rows[0],
                    f"{shown(label)} looks like {shown(self._label(other[0]))} on {self.clock.place(other[0])}. "
                    "Spell them alike if they are one series, or more differently if not.",
                )

    def _label(self, k: int) -> str:
        for column in self.by:
            if not column.cells[k]:
                raise column.error(k, f"this row has no label. Fill it in{column.or_skip(k)}.")
        return " / ".join(column.cells[k] for column in self.by)

    def _refuse_order(self, rows: NDArray[np.intp], k: int) -> None:
        times, cells = self.table.times[rows], self.clock.cells
        advice = "Pass sort=True to order the rows by time."
        if times[k] == times[0]:
            advice = (
                "If another series starts here, give each its label in a new column, and pass by= with that. "
                "If these are repeats of one series, pass sort=True."
            )
        elif self.table.time_unit == "hours" and times[k - 1] - times[k] > 12:
            advice = "If the clock passed midnight, add the date or count on past 24:00. If not, pass sort=True."
        before, here = (shown(cells[int(row)]) for row in rows[k - 1 : k + 1])
        raise self.clock.error(int(rows[k]), f"time goes back from {before} to {here}. {advice}")


def parse(path: Path, options: Options) -> Contents:
    block = load_block(path, options)
    table, clock, padding = _without_padding(block.columns, options)
    time = clock.column
    by = _named(table, options, "by")
    inputs = _named(table, options, "inputs")
    rest = [column for column in table if column not in (*by, *inputs)]
    if options.columns is None:
        chosen, unused = default_values(rest, time, clock.sources, time_was_named=options.time is not None)
        labels = [column for column in rest if column not in clock.sources]
    else:
        chosen = _named(table, options, "columns")
        labels = [column for column in rest if column not in (*clock.sources, *chosen)]
        others = [column.name for column in labels if column.top is not None]
        unused = [f"{listed(others)}, which {'was' if len(others) == 1 else 'were'} not asked for"] if others else []

    mark = options.decimal or decimal_mark([*chosen, time, *inputs], table, block.delimiter)
    times, unit, origin = to_times(time, mark, options.dayfirst)
    if not options.pool:
        refuse_merged(labels, chosen, by, time, times)
    values = np.empty((len(times), len(chosen)), order="F")
    for j, column in enumerate(chosen):
        values[:, j] = to_numbers(column, mark)
    if codes := options.missing_codes:
        values[np.isin(values, codes)] = np.nan
    names = tuple(column.name for column in with_distinct_names(chosen))
    found = Table(np.array(times), values, names, time.name, unit, origin, (*unused, *padding, *block.left_out))
    return Contents(found, _input_values(inputs, mark, options), time, by)


def _without_padding(table: list[Column], options: Options) -> tuple[list[Column], Clock, list[str]]:
    """The columns without any rows of padding, their time, and a phrase for those rows if there were some."""
    clock = _clock(table, options)
    count = rows_before_padding(table, clock)
    extra = len(clock.column.cells) - count
    if not extra:
        return table, clock, []
    phrase = f"{extra} {'row' if extra == 1 else 'rows'} of padding, from {clock.column.place(count)}"
    table = [column.first_rows(count) for column in table]
    return table, _clock(table, options), [phrase]


def _input_values(inputs: list[Column], mark: str, options: Options) -> dict[str, NDArray[np.float64]]:
    codes = [code for code in options.missing_codes if code != 0]  # an input of 0, such as no dose, is never missing
    numbers = {name: to_numbers(column, mark) for name, column in zip(options.names("inputs"), inputs, strict=True)}
    return {name: np.where(np.isin(each, codes), np.nan, each) for name, each in numbers.items()}


def _named(table: list[Column], options: Options, option: str) -> list[Column]:
    return [named(table, name, option) for name in options.names(option)]


def _clock(table: list[Column], options: Options) -> Clock:
    by = _named(table, options, "by")
    aside = by if options.time is not None else [*by, *_named(table, options, "inputs")]
    groups = joint_codes(by, len(table[0].cells)) if by else None
    rest = [column for column in table if column not in aside] or table
    return choose_time(rest, options, groups)
