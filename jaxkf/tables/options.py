"""The options of `read_table` in one form each, so that a slip is reported and not ignored."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral

from jaxkf.tables.errors import TableError


@dataclass(frozen=True)
class Options:
    """How to read a file. `read_table` and `read_series` say what each means."""

    time: str | None = None
    columns: str | Sequence[str] | None = None
    by: str | Sequence[str] | None = None
    inputs: str | Sequence[str] | None = None
    sheet: str | None = None
    block: str | None = None
    header: int | None = None
    across: bool | None = None
    skip: int | Sequence[int] = ()
    missing: str | Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    sort: bool = False
    pool: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise TableError(f"decimal={self.decimal!r} is not a decimal mark. Pass decimal='.' or decimal=','.")
        for option in ("time", "sheet", "block", "by", "inputs", "missing"):
            as_strings(option, getattr(self, option))
        as_lines("header", self.header, lowest=0)
        as_lines("skip", self.skip, lowest=1)
        if self.columns is not None and not as_strings("columns", self.columns):
            raise TableError("columns=[] chooses no column. Name at least one, or leave the option out.")

    def names(self, option: str) -> list[str]:
        return as_strings(option, getattr(self, option))

    @property
    def skipped(self) -> set[int]:
        return as_lines("skip", self.skip, lowest=1)


def as_strings(option: str, value: str | Iterable[str] | None) -> list[str]:
    items = _as_list(value)
    for item in items:
        if not isinstance(item, str):
            example = "-999" if option == "missing" else "Sheet1" if option == "sheet" else "column 2"
            raise TypeError(f"{option} takes text, such as {option}={example!r}, but got {item!r}.")
    return items


def as_lines(option: str, value: int | Iterable[int] | None, lowest: int) -> set[int]:
    items = _as_list(value)
    for item in items:
        if isinstance(item, bool) or not isinstance(item, Integral):
            raise TypeError(f"{option} takes line numbers, such as {option}=3, but got {item!r}.")
        if int(item) < lowest:
            raise TableError(f"{option}={item} is not a line. Lines count from 1.")
    return set(items)


def split_missing(spellings: list[str]) -> tuple[set[str], list[float]]:
    """Words match as text. Codes match by value, so that '-999' also finds -999.00."""
    words, codes = set(), []
    for spelling in spellings:
        try:
            code = math.nan if "_" in spelling else float(spelling)
        except ValueError:
            code = math.nan
        if math.isfinite(code):
            codes.append(code)
        else:
            words.add(spelling.strip().casefold())
    return words, codes


def _as_list(value: object) -> list:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
