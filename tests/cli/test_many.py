"""Many series, and the flags of a real experiment."""

import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from jaxkf.cli import workers
from tests.cli.support import run, summary
from tests.promises.outputs import assert_as_released

LEVEL = """import jaxkf
model = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: x),
    jaxkf.Observation(lambda x, p, t, u: p["level"] + 0 * x, cov=lambda x, p, t, u: p["sd"] ** 2),
    jaxkf.Gaussian(0.0),
)
params = {"level": jaxkf.Free(4.0), "sd": jaxkf.Free(1.0, 0)}
"""
GROUPS = np.random.default_rng(0).normal(np.arange(6.0)[:, None], 0.5, (6, 8))


@pytest.fixture(autouse=True)
def long_table(workspace):
    Path("level.py").write_text(LEVEL)
    rows = [f"{k + 1},{t},{y}\n" for k, group in enumerate(GROUPS) for t, y in enumerate(group)]
    Path("long.csv").write_text("".join(["mouse,day,y\n", *rows]))


def results(*arguments):
    done = run("fit", *arguments)
    assert done.exit_code == 0, done.output
    return pd.read_csv("jaxkf-fit/results.csv", index_col="series")


def test_each_series_gets_its_own_t_interval_and_bad_ones_stop_nothing():
    with Path("long.csv").open("a") as file:
        file.write("7,0,2\n7,1,2\n8,0,\n9,0,1e200\n9,1,-1e200\n")
    found = results("level.py:model", "long.csv", "--by", "mouse", "--cores", 1)
    assert found["status"].isin(["ok", "caution"])[:6].all() and found.index.tolist() == list(range(1, 10))
    assert found["status"][6:].tolist() in (["blank", "empty", "failed"], ["blank", "empty", "not converged"])
    exact = stats.t.interval(0.95, 7, GROUPS.mean(1), stats.sem(GROUPS, axis=1))
    assert_allclose(found[["level_low", "level_high"]][:6].T, exact, atol=1e-3)
    assert summary("jaxkf-fit")["verdict"]["level"] == "caution" and summary("jaxkf-fit")["read"]["by"] == ["mouse"]
    assert_as_released("fit separately", "jaxkf-fit")


def test_series_fitted_together_pool_their_noise():
    found = results("level.py:model", "long.csv", "--by", "mouse", "--per-series", "level")
    exact = stats.t.interval(0.95, 42, GROUPS.mean(1), (GROUPS.var(1, ddof=1).mean() / 8) ** 0.5)
    assert_allclose(found[["level_low", "level_high"]].T, exact, atol=1e-3)


def test_a_series_at_a_bound_is_flagged_also_in_a_joint_fit():
    found = results("level.py:model", "long.csv", "--by", "mouse", "--per-series", "level", "--bounds", "level=0.5:")
    assert found["status"].tolist() == ["caution", *["ok"] * 5] and "at a bound" in found["message"][1]


def test_a_random_effect_shrinks_each_series_as_the_analysis_of_variance_does():
    found = results("level.py:model", "long.csv", "--by", "mouse", "--random", "level")
    means, within = GROUPS.mean(1), GROUPS.var(1, ddof=1).mean() / 8
    assert_allclose(found["level"], means - within / means.var(ddof=1) * (means - means.mean()), atol=0.01)
    assert_allclose(found["level_high"] - found["level_low"], 4 * within**0.5, rtol=0.1)
    assert_as_released("fit a population", "jaxkf-fit")


def test_a_fit_that_did_not_converge_is_written_and_exits_with_3():
    assert run("fit", "level.py:model", "long.csv", "--by", "mouse", "--shared", "--max-iterations", 1).exit_code == 3
    assert summary("jaxkf-fit")["converged"] is False


def test_a_family_of_noise_replaces_the_models_own_and_may_be_censored():
    ys = np.maximum(np.random.default_rng(1).normal(1, 1, 60), 0.5)
    Path("assay.csv").write_text("y\n" + "\n".join(map(str, ys)))
    flags = "--time", "row number", "--noise", "normal", "--below", 0.5
    assert run("fit", "level.py:model", "assay.csv", *flags).exit_code == 0
    cost = lambda p: -np.where(ys > 0.5, stats.norm.logpdf(ys, *p), stats.norm.logcdf(0.5, *p)).sum()
    found = {name: line["estimate"] for name, line in summary("jaxkf-fit")["parameters"].items()}
    assert list(found) == ["level", "noise_sd"]
    assert_allclose(list(found.values()), optimize.minimize(cost, [1, 1], method="Nelder-Mead").x, atol=2e-3)


def test_a_jump_is_found_and_dated():
    ys = np.random.default_rng(2).normal(5.0 * (np.arange(60) >= 40), 0.3)
    pd.Series(ys, pd.date_range("2024-03-01", periods=60, name="date"), name="y").to_csv("step.csv")
    done = run("fit", "level.py:model", "step.csv", "--jumps", "level")
    assert done.exit_code == 0 and "level jumps at 2024-04-09" in done.output, done.output
    table = pd.read_csv("jaxkf-fit/parameters.csv")
    assert table["date"].tolist() == list(range(60)) and table["calendar_date"][31] == "2024-04-01"
    assert_as_released("fit a dated jump", "jaxkf-fit")


@pytest.mark.extended
def test_a_plates_rate_lag_and_yield():
    hours, rng = np.arange(49) / 2, np.random.default_rng(0)
    # Zwietering's form of Gompertz' curve has the largest rate and the lag as its parameters.
    grown = lambda rate, lag: 0.05 * np.exp(3 * np.exp(-np.exp(rate * np.e / 3 * (lag - hours) + 1)))
    wells = pd.DataFrame({"A1": grown(0.6, 4), "A2": grown(0.9, 6), "B1": 0.0, "B2": 0.0}, hours.round(2))
    wells = (wells + 0.09 + rng.normal(0, 0.001, wells.shape)).round(3)
    wells.insert(0, "T° 600", 37 + hours / 100)
    wells.to_csv("plate.csv", index_label="Time (h)")
    found = results("growth", "plate.csv", "--each")
    assert found["status"].to_dict() == {"A1": "ok", "A2": "ok", "B1": "blank", "B2": "blank"}
    assert_allclose(found[["max_rate", "lag", "yield"]][:2], [[0.6, 4, 0.954], [0.9, 6, 0.954]], rtol=0.04)
    assert summary("jaxkf-fit")["read"]["left_out"] == ["'T° 600', a temperature"]
    assert summary("jaxkf-fit")["read"]["time"] == {"column": "Time (h)", "unit": "hours", "origin": None}
    curves = pd.read_csv("jaxkf-fit/curves.csv").groupby("series")["rate"]
    assert_allclose(curves.max(), [0.6, 0.9], rtol=0.04)
    assert_as_released("fit a plate", "jaxkf-fit")


@pytest.mark.extended
def test_a_real_plate(data_folder):
    found = results("growth", data_folder / "plate_reader_od600.csv", "--each")
    assert len(found) == 96 and (found["status"] == "blank").sum() == 51
    assert found["max_rate"].dropna().between(0.25, 0.65).sum() == 45


def where_it_ran(label, marker):
    """The first item here waits until a worker has taken one, and that worker then dies."""
    import multiprocessing
    import time

    if multiprocessing.current_process().name.startswith("SpawnProcess"):
        if marker.exists():
            os.kill(os.getpid(), signal.SIGTERM)
        marker.touch()
        return "there"
    for _ in range(1200):
        time.sleep(0 if marker.exists() else 0.1)
    time.sleep(0.1)
    return "here"


@pytest.mark.extended
def test_work_is_shared_and_a_lost_workers_item_is_still_done(tmp_path):
    done = workers.run_all(where_it_ran, dict.fromkeys("abcdefgh", tmp_path / "marker"), cores=2)
    assert sorted(done.values()) == ["here"] * 7 + ["there"]


def test_ctrl_c_keeps_what_is_done():
    def job(label, _):
        if label == "c":
            raise KeyboardInterrupt
        return label

    assert workers.run_all(job, dict.fromkeys("abcd"), cores=1) == {"a": "a", "b": "b"}
