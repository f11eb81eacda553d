"""Calendar dates to day numbers, with one order of day and month for the whole column."""

import datetime as dt
import re

import numpy as np
from numpy.typing import NDArray

from jaxkf.tables.column import Column
from jaxkf.tables.errors import shown

# Spelled out here because `calendar` and `strptime` follow the locale of the process.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FIELD = re.compile(r"\d+|[^\W\d]+")
_WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)(?:-([1-7]))?", re.IGNORECASE)


def to_days(column: Column, dates: list[str], dayfirst: bool | None) -> NDArray[np.int64]:
    """Shape (T,): the ordinal of each date."""
    if any(map(_WEEK.fullmatch, dates[:1])):
        return _from_weeks(column, dates)
    fields = {date: _FIELD.findall(date.lower()) for date in dict.fromkeys(dates)}
    orders = ("dmy", "mdy", "ymd") if dayfirst is None else ("dmy",) if dayfirst else ("mdy",)
    readings = {order: {date: _ordinal(parts, order) for date, parts in fields.items()} for order in orders}
    valid = [reading for reading in readings.values() if all(reading.values())]
    if not valid:
        # The reading that gets furthest fails at the cell that is most likely wrong.
        k = max(next(k for k, date in enumerate(dates) if not reading[date]) for reading in readings.values())
        order = "in the same order of day and month as the rest" if dayfirst is None else f"with dayfirst={dayfirst}"
        raise column.error(k, f"{shown(dates[k])} is not a valid date {order}. Correct it{column.or_skip(k)}.")
    for date in fields:
        if len({reading[date] for reading in valid}) > 1:
            short = "" if max(map(len, fields[date])) == 4 else " If the year is first, write it with four digits."
            raise column.error(
                dates.index(date),
                f"{shown(date)} is ambiguous: the day or the month could be first. "
                f"Pass dayfirst=True or dayfirst=False.{short}",
            )
    return np.array([valid[0][date] for date in dates], dtype=np.int64)


def _from_weeks(column: Column, dates: list[str]) -> NDArray[np.int64]:
    """ISO weeks, from Monday; or, if only they follow on without a gap or a week too many, MMWR weeks, from Sunday."""
    weeks = {}
    for date in dict.fromkeys(dates):
        if not (found := _WEEK.fullmatch(date)) or not 1 < int(found[1]) < dt.MAXYEAR:
            raise column.error(dates.index(date), f"{shown(date)} is not a week like the others. Correct it.")
        weeks[date] = int(found[1]), int(found[2]), int(found[3] or 1)

    def days(first_weekday: int) -> dict[str, int]:
        def first_day(year: int) -> int:  # week 1 is the one with the 4th of January
            fourth = dt.date(year, 1, 4)
            return fourth.toordinal() - (fourth.weekday() - first_weekday) % 7

        found = {date: first_day(year) + 7 * (week - 1) + day - 1 for date, (year, week, day) in weeks.items()}
        return {
            date: day if weeks[date][1] and day < first_day(weeks[date][0] + 1) else 0 for date, day in found.items()
        }

    def flaws(reading: dict[str, int]) -> tuple[int, int]:
        ordinals = np.array(sorted(reading.values()))
        return int((ordinals == 0).sum()), int((np.diff(ordinals) > 7).sum())

    reading = min(days(0), days(6), key=flaws)
    if wrong := [date for date, day in reading.items() if not day]:
        k = dates.index(wrong[0])
        raise column.error(k, f"that year has no week {weeks[wrong[0]][1]}. Correct it{column.or_skip(k)}.")
    return np.array([reading[date] for date in dates], dtype=np.int64)


def month_number(name: str) -> int | None:
    """From 1, for an English name or its first three letters."""
    return _MONTHS.index(name[:3].lower()) + 1 if name[:3].lower() in _MONTHS else None


def _ordinal(parts: list[str], order: str) -> int:
    """Zero for a date that does not exist. `order` applies only where the date leaves it open."""
    if len(parts) == 3 and parts[1] in ("q", "m"):
        year, month, day = parts[0], str(3 * int(parts[2]) - 2) if parts[1] == "q" else parts[2], "1"
    elif len(parts) == 2:
        year, month, day = (*parts, "1") if parts[0].isdigit() and len(parts[0]) == 4 else (parts[1], parts[0], "1")
    else:
        if parts[0].isalpha():
            order = "mdy"
        elif parts[1].isalpha():
            order = "dmy"
        elif len(parts[0]) == 4:
            order = "ymd"
        elif order == "ymd" and (len(parts[2]) == 4 or len(parts[0]) == 1):
            return 0
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        return dt.date(century + int(year), number, int(day)).toordinal()
    except ValueError:
        return 0
