"""Time as numbers, dates and h:mm:ss."""

import datetime as dt

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import jaxkf


def table_of(*times, name="when"):
    return f"{name}\ty\n" + "".join(f"{time}\t{k}\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-03", "2024-03-15"),
        ("2024/2/3", "2024/3/15"),
        ("03.02.2024", "15.03.2024"),
        ("3/2/2024", "15/3/2024"),
        ("2/3/2024", "3/15/2024"),
        ("2/3/24", "3/15/24"),
        ("3-Feb-24", "15-Mar-24"),
        ("February 3, 2024", "March 15, 2024"),
        ("20240203", "20240315"),
        ("Feb-3-2024", "Mar-15-2024"),
        ("2024-02-03T00:00:00", "2024-03-15 12:00 AM"),
    ],
)
def test_dates_become_days(read, dates):
    table = read(table_of(*dates))
    assert (table.times.tolist(), table.time_unit, table.time_origin) == ([0, 41], "days", dt.datetime(2024, 2, 3))


@pytest.mark.parametrize(
    ("cell", "hours"),
    [
        ("0:15:00", 0.25),
        ("49:30:00", 49.5),
        ("25:45", 25.75),
        ("-0:30:00", -0.5),
        ("0:00:04.5", 0.00125),
        ("01:30.0", 0.025),
        ("1 day, 2:00:00", 26),
        ("2.01:00:00", 49),
        ("12:30 AM", 0.5),
        ("1:30:00 pm", 13.5),
    ],
)
def test_clock_times_become_hours(read, cell, hours):
    table = read(table_of(cell))
    assert (table.times.tolist(), table.time_unit, table.time_origin) == ([hours], "hours", None)


def test_name_marks_minutes_and_seconds(read):
    assert read(table_of("30:00", name="time (mm:ss)")).times.tolist() == [0.5]


def test_zones_across_a_change_of_clocks(read):
    table = read(table_of("2024-03-31T01:00+01:00", "2024-03-31T05:00+02:00"))
    assert table.times.tolist() == [0, 3 / 24]
    assert table.time_origin == dt.datetime(2024, 3, 31, tzinfo=dt.UTC)


@pytest.mark.parametrize("name", ["Date", "Day"])
def test_date_and_time_in_two_columns(read, name):
    table = read(f"{name},Time,y\n2024-01-01,18:00,5\n2024-01-02,06:00,6\n2024-01-02,06:00,7\n")
    assert (table.times.tolist(), table.names) == ([0, 0.5, 0.5], ("y",))


def test_numbers_stay_as_they_are_and_may_repeat(read):
    assert read(table_of(1700000000.25, 1700000000.25, 1700000007)).times.tolist() == [1700000000.25] * 2 + [1700000007]


def test_a_counter_is_the_time_if_the_only_other_column_must_hold_the_values(read):
    assert read("step,time\n1,10\n2,20\n").times.tolist() == [1, 2]


def test_sort_is_stable_and_counts_from_the_earliest_date(read):
    table = read(table_of(*["2024-01-05", "2024-01-02"] * 20), sort=True)
    assert table.times.tolist() == [0] * 20 + [3] * 20
    assert table.values[:, 0].tolist() == [*range(1, 40, 2), *range(0, 40, 2)]
    assert table.time_origin == dt.datetime(2024, 1, 2)


def test_workbook_dates(read, xlsx):
    table = read(xlsx(Data=[["when", "y"], [dt.date(2024, 2, 3), 1], [dt.datetime(2024, 2, 4, 6), 2]]))
    assert (table.times.tolist(), table.time_origin) == ([0, 1.25], dt.datetime(2024, 2, 3))


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss"])
def test_workbook_times_past_24_hours(read, xlsx, style):
    def apply_style(book):
        for cell in book["Data"]["A"][1:]:
            cell.number_format = style

    table = read(xlsx(apply_style, Data=[["Time", "y"], [0.25, 1], [1, 2], [2.5, 3]]))
    assert (table.times.tolist(), table.time_unit) == ([6, 24, 60], "hours")


def workbook(path, times, number_format, epoch=CALENDAR_WINDOWS_1900):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in [("Time", "A1"), *zip(times, (0.1, 0.2, 0.3), strict=True)]:
        book.active.append(row)
    for cell in book.active["A"][1:]:
        cell.number_format = number_format
    book.save(path)
    return path


@pytest.mark.parametrize("number_format", ["h:mm:ss", "[h]:mm:ss"])
@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_times_past_a_day_in_either_date_system(tmp_path, epoch, number_format):
    table = jaxkf.read_table(workbook(tmp_path / "run.xlsx", [0.5, 1.0, 2.25], number_format, epoch))
    assert table.times.tolist() == [12, 24, 54]


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "yyyy-mm-dd"])
@pytest.mark.parametrize("absurd", [1e10, 1e15, -1e300])
def test_an_absurd_date_or_duration_is_refused(tmp_path, absurd, number_format):
    with pytest.raises(ValueError, match=r"run\.xlsx"):
        jaxkf.read_table(workbook(tmp_path / "run.xlsx", [45000.5, 45001.0, absurd], number_format))
