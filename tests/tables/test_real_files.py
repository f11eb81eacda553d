"""Real measurements read with no options, compared with pandas told exactly where to look."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxkf.tables import read_table
from tests.tables.advice import following_advice

FOLDER = os.environ.get("JAXKF_DATA")
pytestmark = pytest.mark.skipif(not FOLDER, reason="JAXKF_DATA does not name the folder of real measurements")


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("crisprlator", None),
        ("elowitz2000", None),
        ("ecg_nsrdb_16265", None),
        ("rainfall_runoff", "days"),
        ("covid_germany_2020", "days"),
    ],
)
def test_plain_file(name, unit):
    path = Path(FOLDER, f"{name}.csv")
    table, frame = read_table(path), pd.read_csv(path, index_col=0)
    assert (table.time_name, table.names, table.time_unit) == (frame.index.name, tuple(frame.columns), unit)
    assert_allclose(table.values, frame.to_numpy(float), rtol=1e-12)
    assert_allclose(table.times, range(len(frame)) if unit else frame.index, rtol=1e-12)


def test_plate_reader_export():
    path = Path(FOLDER, "plate_reader_od600.csv")
    above = next(k for k, line in enumerate(path.read_text("utf-8").splitlines()) if line.startswith(",Time,"))
    frame = pd.read_csv(path, skiprows=above, nrows=97)
    table = read_table(path)
    assert table.names[1:] == tuple(f"{row}{column}" for row in "ABCDEFGH" for column in range(1, 13))
    assert_allclose(table.values, frame.iloc[:, 2:].to_numpy(float), rtol=1e-12)
    assert_allclose(table.times, pd.to_timedelta(frame["Time"]).dt.total_seconds() / 3600, rtol=1e-14)
    assert table.time_unit == "hours"
    assert table.times[-1] > 24


def test_stacked_blocks_with_time_across():
    path = Path(FOLDER, "exports/tecan_spark.csv")
    assert following_advice(path)[1] == {"block": "OD600"}
    frame = pd.read_csv(path, skiprows=299, nrows=98, header=None, index_col=0).dropna(axis=1, how="all").T
    table = read_table(path, block="GFP")
    assert (table.time_name, table.names) == ("Time [s]", tuple(frame.columns[1:]))
    assert_allclose(np.c_[table.times, table.values], frame.to_numpy(float), rtol=1e-12)


def test_padding_and_a_results_block():
    path = Path(FOLDER, "exports/biotek_gen5.txt")
    table, frame = read_table(path), pd.read_csv(path, sep="\t", skiprows=33, nrows=20, index_col=0)
    assert table.names == tuple(frame.columns)
    assert_allclose(table.values, frame.to_numpy(), rtol=1e-12)


def test_a_trace_in_each_row_with_repeated_labels():
    path = Path(FOLDER, "exports/biodare_rows.csv")
    table, frame = read_table(path), pd.read_csv(path, index_col=0).T
    assert [name.partition(" (line")[0] for name in table.names] == list(frame.columns)
    assert_allclose(np.c_[table.times, table.values], np.c_[frame.index.astype(float), frame], rtol=1e-12)


def test_a_long_table_of_infants():
    path = Path(FOLDER, "phenobarbital.dta")
    (infants, asked), frame = following_advice(path), pd.read_csv(path, sep=r"\s+")
    assert asked == {"by": "ID"} and len(infants) == 59
    assert_allclose(np.vstack([np.c_[each.times, each.ys] for each in infants.values()]), frame.iloc[:, 1:])


def test_dated_counts_with_gaps_and_comments():
    path = Path(FOLDER, "ebola_2014.csv")
    table, frame = read_table(path), pd.read_csv(path, index_col=0, parse_dates=True)
    assert_allclose(table.values, frame[list(table.names)].to_numpy(float))
    assert_allclose(table.times, (frame.index - frame.index[0]).days)
    assert len(table.names) == 10 and table.left_out == ("'Comment', which holds text",)
