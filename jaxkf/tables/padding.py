"""The rows with which an instrument fills a run that was stopped early."""

from jaxkf.tables.cells import is_missing
from jaxkf.tables.column import Column
from jaxkf.tables.time_column import Clock
from jaxkf.tables.titles import names_counter


def rows_before_padding(table: list[Column], clock: Clock) -> int:
    """Padding has no values, and a time that is absent or zero. Rows at later times with no values are kept."""
    times = clock.column.cells
    data = [
        each for each in table if each not in clock.sources and not (names_counter(each.title) and each.counts_rows)
    ]
    count = len(times)
    is_blank_time = lambda cell: is_missing(cell) or not cell.strip("0:.,")
    while count and is_blank_time(times[count - 1]) and all(is_missing(each.cells[count - 1]) for each in data):
        count -= 1
    if not count or count == len(times):
        return len(times)
    # After negative times, or among other rows at zero, zero is a time like any other.
    has_passed_zero = not is_blank_time(times[count - 1]) and not times[count - 1].startswith("-")
    return count if has_passed_zero or is_missing(times[count]) else len(times)
