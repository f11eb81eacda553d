"""A time that is spread over several columns: a date and a time of day, or year, month, day and hour."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxkf.tables.cells import CLOCK, STAMP, is_missing, rough_number
from jaxkf.tables.column import Column, Parsed
from jaxkf.tables.dates import month_number
from jaxkf.tables.errors import shown
from jaxkf.tables.times import to_times
from jaxkf.tables.titles import part_of, period_of

_CLOCK_TITLE = re.compile(r"^$|time|zeit|heure|hora|tijd|clock", re.IGNORECASE)
_SECONDS = {"weeks": 604_800, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_MOST = {"quarters": 4, "months": 12, "weeks": 53, "days": 366, "hours": 24, "minutes": 60, "seconds": 61}
_WITHIN_A_DAY = ("hours", "minutes", "seconds")

Whole = tuple[Column, list[Column]]  # the time, and its parts


def joined(first: Column, table: list[Column], rises: Callable[[], bool]) -> Whole | None:
    """`first` with the columns that complete it, if there are any. `rises` says whether it will do alone."""
    stamp = STAMP.fullmatch(first.cells[0])
    is_date = bool(stamp and not stamp["clock"])
    beside = next((column for column in table if column.number == first.number + 1), None)
    has_clock = beside is not None and CLOCK.fullmatch(beside.cells[0]) and _CLOCK_TITLE.search(beside.title)
    if beside and has_clock and is_date:
        cells = [f"{date} {clock}" if date else "" for date, clock in zip(first.cells, beside.cells, strict=True)]
        return replace(first, cells=cells), [first, beside]

    parts = {period: column for column in reversed(table) if (period := _period(column)) and column.top}
    if not (is_date or first in parts.values()) or not (has_clock or set(parts.values()) - {first}) or rises():
        return None
    if beside and has_clock and period_of(first.title) == "days" and "years" not in parts:
        return _whole([first, beside], Parsed(first.rough + to_times(beside, ".", None)[0] / 24))
    if is_date:
        of_day = _of_day(parts)
        return _with_clock(first.cells, [first], of_day) if of_day else None
    return _from_calendar(parts, table) if "years" in parts else _from_counts(parts)


def _period(column: Column) -> str | None:
    return "months" if re.fullmatch(r"M\d\d", column.top or "") else part_of(column.title)


def _fits(parts: dict[str, Column], period: str) -> bool:
    """Whether that column counts within the next larger period, and not from the start."""
    values = parts[period].rough if period in parts else np.array([np.inf])
    is_sure = period in parts and period_of(parts[period].title)  # as 'mm' may be a length, it must also be whole
    return not ((np.abs(values) > _MOST[period]).any() or (not is_sure and (values % 1 > 0).any()))


def _of_day(parts: dict[str, Column]) -> list[Column]:
    found = []
    for period in _WITHIN_A_DAY:
        if not _fits(parts, period):
            break
        found.append(parts[period])
    return found


def _from_calendar(parts: dict[str, Column], table: list[Column]) -> Whole | None:
    if not (np.nan_to_num(parts["years"].rough, nan=1000) >= 1000).all():
        return None
    finer = next((period for period in ("months", "weeks", "quarters", "days") if _fits(parts, period)), None)
    if finer is None:
        return None
    used = [parts["years"], parts[finer]]
    used += [parts["days"]] if finer == "months" and "days" in parts and np.nanmax([0, *parts["days"].rough]) else []
    dates = [_date(finer, used, k) for k in range(len(used[0].cells))]
    if finer != "days" and len(used) < 3:
        return _whole(used, dates)
    beside = next((column for column in table if column.number == max(each.number for each in used) + 1), None)
    if beside and CLOCK.fullmatch(beside.cells[0]) and _CLOCK_TITLE.search(beside.title):
        return _whole(
            [*used, beside], [date and f"{date} {clock}" for date, clock in zip(dates, beside.cells, strict=True)]
        )
    return _with_clock(dates, used, _of_day(parts))


def _date(finer: str, used: list[Column], k: int) -> str:
    cells = [column.cells[k] for column in used]
    if any(map(is_missing, cells)):
        return ""
    numbers = [column.rough[k] for column in used]
    if finer == "months" and not cells[1][:1].isdigit():
        numbers[1] = month_number(cells[1]) or rough_number(cells[1].removeprefix("M"))
    for column, number in zip(used, numbers, strict=True):
        if not (0 < number < dt.MAXYEAR and number == int(number)):
            raise column.error(k, f"{shown(column.cells[k])} is no part of a date. Correct it{column.or_skip(k)}.")
    year, part, *day = map(int, numbers)
    if finer == "days":
        return (dt.date(year, 1, 1) + dt.timedelta(part - 1)).isoformat()
    forms = {"months": f"{year}-{part:02}-{day[0] if day else 1:02}", "weeks": f"{year}-W{part:02}"}
    return forms.get(finer, f"{year}-Q{part}")


def _with_clock(dates: Sequence[str], used: list[Column], of_day: list[Column]) -> Whole:
    seconds = np.zeros(len(used[0].cells))
    for column, period in zip(of_day, _WITHIN_A_DAY, strict=False):
        seconds += column.rough * _SECONDS[period]
    clock = lambda second: f"{int(second // 3600)}:{int(second // 60 % 60):02}:{second % 60:09.6f}"
    pairs = zip(dates, seconds.tolist(), strict=True)
    return _whole(used + of_day, [f"{date} {clock(second)}" if date and second >= 0 else "" for date, second in pairs])


def _from_counts(parts: dict[str, Column]) -> Whole | None:
    """Such as the day of an experiment and the hour of that day. The result is in the largest unit."""
    periods = list(_SECONDS)
    largest = next((period for period in periods if period in parts), None)
    if largest is None:
        return None
    used, total = [parts[largest]], parts[largest].rough
    for above, period in zip(periods[periods.index(largest) :], periods[periods.index(largest) + 1 :], strict=False):
        if (
            period not in parts
            or not period_of(parts[period].title)
            or (parts[period].rough > _SECONDS[above] / _SECONDS[period]).any()
        ):
            break
        used, total = [*used, parts[period]], total + parts[period].rough * _SECONDS[period] / _SECONDS[largest]
    return _whole(used, Parsed(total)) if len(used) > 1 else None


def _whole(used: list[Column], cells: Parsed | list[str]) -> Whole:
    return replace(used[0], title=" + ".join(column.name for column in used), cells=cells), used
