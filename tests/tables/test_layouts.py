"""Files as labs and agencies lay them out: each reads right, unaided or after one refusal whose advice works."""

import datetime as dt

import numpy as np
import pytest

from jaxkf import TableError, read_series, read_table
from tests.tables.advice import following_advice

MICE = {"1": ([0, 2], [9, 5]), "2": ([0, 2], [20, 11])}
STRAINS = {"wt": ([0, 2, 4], [1.6, 1.4, 1.1]), "mut": ([0, 2, 4], [1.1, 0.9, 0.6])}
CONC = {"conc": ([0, 0.5, 4], [0.7, 2.8, 6.5])}
WELL = {"A1": ([0, 600, 1200], [0.1, 0.2, 0.4])}
ACROSS = "wt,1.6,1.4,1.1\nmut,1.1,0.9,0.6\n"
BLOCKS = (
    "OD\nCycle Nr.,1,2,3\nTime [s],0,600,1200\nA1,0.1,0.2,0.4\n\nGFP\nCycle Nr.,1,2,3\nTime [s],0,600,1200\nA1,7,8,9\n"
)
PADDED = "Time,A1\n0:00:00,0.1\n0:30:00,0.2\n0:00:00,\n0:00:00,\n"
RESULTS = "\nResults\n,1,2\nA,0.75,0.5\nB,1.5,2\n"

# The content, each series' times and values, and the option that a refusal must ask for.
CASES = {
    "row names": ("rownames,Time,conc\n1,0,0.7\n2,0.5,2.8\n3,4,6.5\n", CONC, {}),
    "R's row names": ('"Time" "conc"\n"1" 0 0.7\n"2" 0.5 2.8\n"3" 4 6.5\n', CONC, {}),
    "cycles": ("Cycle Nr.,Time [s],A1\n1,0,0.1\n2,600,0.2\n3,1200,0.4\n", WELL, {}),
    "frames": ("Frame,Seconds,A1\n0,0,0.1\n1,600,0.2\n2,1200,0.4\n", WELL, {}),
    "cycles after the time": ("Time,Cycle,A1\n0,1,0.1\n600,2,0.2\n1200,3,0.4\n", WELL, {}),
    "rising values first": ("conc,Time\n0.7,0\n2.8,0.5\n6.5,4\n", CONC, {}),
    "unnamed time": ("rownames,x,conc\n1,0,0.7\n2,0.5,0.5\n", {"conc": ([0, 0.5], [0.7, 0.5])}, {"time": "x"}),
    "time last": (
        ",Area,Mean,Time (min)\n1,0.2,150,0\n2,0.1,160,5\n",
        {"Area": ([0, 5], [0.2, 0.1]), "Mean": ([0, 5], [150, 160])},
        {},
    ),
    "the time twice": ("Time (s),Time (min),A1\n0,0,0.1\n600,10,0.2\n1200,20,0.4\n", WELL, {}),
    "a temperature is no time": ("Frame,T (°C)\n5,20\n7,21\n", {"T (°C)": ([5, 7], [20, 21])}, {}),
    "subjects": ("mouse,day,weight\n1,0,9\n1,2,5\n2,0,20\n2,2,11\n", MICE, {"by": "mouse"}),
    "subjects last": ("day,weight,cage\n0,9,1\n0,20,2\n2,5,1\n2,11,2\n", MICE, {"by": "cage"}),
    "subjects never at one time": (
        "patient,day,y\na,0,1\na,1,2\nb,5,3\nb,7,4\n",
        {"a": ([0, 1], [1, 2]), "b": ([5, 7], [3, 4])},
        {"by": "patient"},
    ),
    "regions": (
        "region,date,cases\nN,2020-03-01,5\nS,2020-03-01,90\nN,2020-03-02,7\nS,2020-03-02,95\n",
        {"N": ([0, 1], [5, 7]), "S": ([0, 1], [90, 95])},
        {"by": "region"},
    ),
    "two labels": (
        "kind,lot,t,y\n" + "".join(f"{k},{r},{t},{t + r}.5\n" for k in "ab" for r in (1, 2) for t in (0, 3)),
        {f"{k} / {r}": ([0, 3], [r + 0.5, r + 3.5]) for k in "ab" for r in (1, 2)},
        {"by": ["kind", "lot"]},
    ),
    "replicates": ("t,y\n0,3\n0,4\n1,3\n1,4\n", {"y": ([0, 0, 1, 1], [3, 4, 3, 4])}, {}),
    "phases of one run": ("t,phase,y\n0,a,1\n1,a,2\n2,b,3\n3,b,4\n", {"y": ([0, 1, 2, 3], [1, 2, 3, 4])}, {}),
    "year and month": ("year,month,co2\n1958,11,1\n1958,12,2\n1959,1,3\n", {"co2": ([0, 30, 61], [1, 2, 3])}, {}),
    "month by name": ("Month,Year,n\nDec,1958,2\nJan,1959,3\nFeb,1959,4\n", {"n": ([0, 31, 62], [2, 3, 4])}, {}),
    "and a decimal date": (
        "year,month,decimal date,co2\n1958,3,1958.2,315\n1958,4,1958.3,317\n",
        {"co2": ([0, 31], [315, 317])},
        {},
    ),
    "down to the hour": ("year,month,day,hour,y\n2020,2,29,18,1\n2020,3,1,0,2\n", {"y": ([0, 0.25], [1, 2])}, {}),
    "date and hour": ("date,hr,y\n2020-02-29,6,1\n2020-02-29,18,2\n", {"y": ([0, 0.5], [1, 2])}, {}),
    "day and hour": ("day,hour,y\n1,0,1\n1,12,2\n2,6,3\n", {"y": ([1, 1.5, 2.25], [1, 2, 3])}, {}),
    "day and total hours": ("day,hours,y\n1,0,1\n1,12,2\n2,30,3\n", {"y": ([0, 12, 30], [1, 2, 3])}, {}),
    "weeks": ("week,cases\n2020-W52,3\n2020-W53,5\n2021-W01,8\n", {"cases": ([0, 7, 14], [3, 5, 8])}, {}),
    "weeks with no W": ("year_week,n\n2020-11,3\n2020-12,5\n", {"n": ([0, 7], [3, 5])}, {}),
    "MMWR weeks": ("year,week,n\n2014,52,3\n2014,53,5\n2015,1,8\n", {"n": ([0, 7, 14], [3, 5, 8])}, {}),
    "quarters": ("period,gdp\n2020Q4,3\n2021Q1,5\n", {"gdp": ([0, 92], [3, 5])}, {}),
    "across": ("id,0,2,4\n" + ACROSS, STRAINS, {}),
    "across, blank corner": ("Run 3\n\n,0,2,4\n" + ACROSS + "Mean,1.35,1.15,0.85\n\nChecked\n", STRAINS, {}),
    "across, with units": ("line,0h,2h,4h\n" + ACROSS, STRAINS, {}),
    "across, unknown corner": ("kind,0,2,4\n" + ACROSS, STRAINS, {"across": True}),
    "across, numbered": ("mouse,0,2\n1,9,5\n2,20,11\n", MICE, {}),
    "across, dated": (
        "Country,Lat,1/22/20,1/23/20\nN,3.5,5,7\nS,-1,90,95\n",
        {"N": ([0, 1], [5, 7]), "S": ([0, 1], [90, 95])},
        {},
    ),
    "across, repeated labels": (
        "id,0,2\nwt,9,5\nwt,20,11\n",
        {"wt (line 2)": MICE["1"], "wt (line 3)": MICE["2"]},
        {},
    ),
    "blocks across": (BLOCKS, WELL, {"block": "OD"}),
    "blocks down": ("OD\nTime,A1\n0,0.1\n600,0.2\n1200,0.4\n\nGFP\nTime,A1\n0,7\n600,8\n", WELL, {"block": "OD"}),
    "padding": (PADDED, {"A1": ([0, 0.5], [0.1, 0.2])}, {}),
    "padding and results": (PADDED + RESULTS, {"A1": ([0, 0.5], [0.1, 0.2])}, {}),
    "a layout above": ("Well,Strain,Dose\nA1,7,2\nA2,8,3\n\nTime,A1\n0,0.1\n600,0.2\n1200,0.4\n", WELL, {}),
    "repeated names": (
        "t,Cell,Bg,Bg\n0,1,2,3\n",
        {"Cell": ([0], [1]), "Bg (column 3)": ([0], [2]), "Bg (column 4)": ([0], [3])},
        {},
    ),
    "a label 0": ("dose,Time,conc\n0,0,0.7\nlow,0.5,2.8\nhigh,4,6.5\n", CONC, {}),
    "a note 94 ℃": ("Time,conc,step\n0,0.7,\n0.5,2.8,94 ℃\n4,6.5,cooling\n", CONC, {}),
    "no time, two columns": (
        "a,b\n5,1\n3,2\n6,1\n2,2\n7,1\n",
        {"a": ([0, 1, 2, 3, 4], [5, 3, 6, 2, 7]), "b": ([0, 1, 2, 3, 4], [1, 2, 1, 2, 1])},
        {"time": "row number"},
    ),
    "a grid of results under an indented table": (
        ",Time,A1\n,0,0.1\n,600,0.2\n,1200,0.4\n" + RESULTS,
        WELL,
        {},
    ),
    "a measured duration is no time": (
        "generation,doubling time,T\n1,20,5\n2,22,6\n",
        {"doubling time": ([1, 2], [20, 22]), "T": ([1, 2], [5, 6])},
        {},
    ),
    "only a mean across": (
        "A1,1,2,3,4\nTime [s],0,6,12,18\nMean,1,3,2,5\n",
        {"Mean": ([0, 6, 12, 18], [1, 3, 2, 5])},
        {},
    ),
    "ages": (
        "height,age,Seed\n4.5,3,301\n10.5,5,301\n28.5,10,301\n4.25,3,303\n11.5,5,303\n29.5,10,303\n",
        {"301": ([3, 5, 10], [4.5, 10.5, 28.5]), "303": ([3, 5, 10], [4.25, 11.5, 29.5])},
        {"by": "Seed"},
    ),
    "years with codes": ("Country,1990 [YR1990],2000 [YR2000]\nN,5,7\n", {"N": ([1990, 2000], [5, 7])}, {}),
    "seasons": ("season,n\n2001-02,3\n2002-03,5\n", {"n": ([2001, 2002], [3, 5])}, {}),
    "months as six digits": ("yearmonth,n\n202012,3\n202101,5\n", {"n": ([0, 31], [3, 5])}, {}),
    "short names": ("YEAR,MO,DY,mm\n2020,1,31,3\n2020,2,1,5\n", {"mm": ([0, 1], [3, 5])}, {}),
    "periods": ("Year,Period,n\n2020,M01,3\n2020,M02,5\n", {"n": ([0, 31], [3, 5])}, {}),
    "hours from the first full one": ("Time,A1\n0:00,1\n30:00,2\n1:00:00,3\n", {"A1": ([0, 0.5, 1], [1, 2, 3])}, {}),
    "spelled times": ("Time,A1\n0 h,1\n0 h 30 min,2\n1 h,3\n", {"A1": ([0, 0.5, 1], [1, 2, 3])}, {}),
    "spelled times across": ("Well,0 h,0 h 30 min,1 h\nA1,1,2,3\n", {"A1": ([0, 0.5, 1], [1, 2, 3])}, {}),
    "no time": ("y\n5\n\n7\n8\n", {"y": ([0, 2, 3], [5, 7, 8])}, {"time": "row number"}),
}


def as_lists(found):
    first = min(series.times[0] for series in found.values())
    days = lambda times: (times - first) / np.timedelta64(1, "D") if times.dtype.kind == "M" else times
    return {label: (days(series.times).tolist(), series.ys.ravel().tolist()) for label, series in found.items()}


@pytest.fixture
def path(tmp_path):
    def saved(content):
        (tmp_path / "in.csv").write_text(content, encoding="utf-8")
        return tmp_path / "in.csv"

    return saved


@pytest.mark.parametrize("case", CASES)
def test_layout(path, case):
    content, expected, option = CASES[case]
    found, asked = following_advice(path(content))
    assert (as_lists(found), asked) == (expected, option)


@pytest.mark.parametrize("case", ["subjects", "regions"])
def test_sorting_does_not_pool_subjects_unless_asked(path, case):
    file, option = path(CASES[case][0]), CASES[case][2]
    with pytest.raises(TableError, match=f"by={option['by']!r}"):
        read_table(file, sort=True)
    assert read_table(file, sort=True, pool=True).values.shape[0] == 4


def test_a_label_that_leaves_series_merged_is_completed(path):
    with pytest.raises(TableError, match=r"by=\['kind', 'lot'\]"):
        read_series(path(CASES["two labels"][0]), by="kind", sort=True)


def test_a_saturated_well_is_reported_and_not_taken_for_labels(path):
    with pytest.raises(TableError, match="missing='OVER'"):
        read_table(path("t,A1,A2\n0,1,3.9\n1,2,OVER\n2,3,OVER\n3,4,OVER\n"))


def test_a_bad_cell_of_a_table_across_is_placed(path):
    with pytest.raises(TableError, match=r"column 3, line 3 \('mut'\): 'x' is not a number"):
        read_table(path("id,0,2,4\n" + ACROSS.replace("0.9", "x")))


def test_values_under_a_lost_time_are_not_dropped(path):
    with pytest.raises(TableError, match="line 1, column 2: the values below have no time"):
        read_table(path("id,,2,4\n" + ACROSS))


def test_a_label_in_two_spellings_does_not_split_a_series(path):
    with pytest.raises(TableError, match="'north' looks like 'North' on line 2"):
        read_series(path("id,t,y\nNorth,0,1\nnorth,1,2\n"), by="id")
    assert list(read_series(path("id,t,y\nA,0,1\na,0,2\n"), by="id")) == ["A", "a"]


def test_what_was_left_out_is_named(path):
    assert read_table(path(PADDED + RESULTS)).left_out[0] == "2 rows of padding, from line 4"
    assert read_table(path(CASES["cycles"][0])).left_out == ("'Cycle Nr.', which counts the rows",)
    table = read_table(path(BLOCKS), block="gfp")
    assert "the other tables, 'OD'" in table.left_out and table.values.ravel().tolist() == [7, 8, 9]


def test_weeks_start_on_monday(path):
    assert read_table(path(CASES["weeks"][0])).time_origin == dt.datetime(2020, 12, 21)
