"""Are the data's columns in the model's order? This needs their names, so only a report checks it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxkf.fitting.checks.concern import Advice, Concern, Severity, concern

_REORDER = Advice(
    "Put the columns of ys in the order of the model's channels.",
    "Name the columns with --observe, in the order of the model's channels.",
)


class Column(NamedTuple):
    title: str  # as it is quoted
    namesake: str | None  # the state after which it is named
    measures: Sequence[str]  # the states on which its channel depends


def swapped(columns: Sequence[Column]) -> Iterator[Concern]:
    """The first column that is named after one state, but is fed to the channel of another."""
    for title, namesake, measures in columns:
        if measures and namesake and namesake not in measures:
            problem = f"The column {title} is taken as a measurement of {', '.join(measures)}, not of {namesake}."
            yield concern("swapped-columns", Severity.CAUTION, problem, _REORDER)
            return
