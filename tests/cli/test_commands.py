import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxkf
from jaxkf.cli.models import load_model
from tests.cli.support import HOSTILE, run, summary
from tests.promises.outputs import assert_as_released

RELEASED_KEYS = set(
    "format_version title converged log_likelihood channels checks sentences message aic bic degrees_of_freedom "
    "horizon iterations unidentified at_bound varies starts starts_agreeing parameters files".split()
)


def test_a_users_model_is_simulated_fitted_and_reported_safely():
    assert run("simulate", "ar.py:model", "--set", "a=0.8", "--rows", 400, "--out", "sim").exit_code == 0
    Path("data.csv").write_text(Path("sim/observations.csv").read_text().replace("y0", HOSTILE))
    result = run("fit", "ar.py:model", "data.csv", "--vary", "b", "--out", "out")
    assert result.exit_code == 0, result.output

    assert_as_released("simulate", "sim")
    assert_as_released("fit a curve", "out")
    found, page = summary("out"), Path("out/report.html").read_text()
    assert found["format_version"] == 1 and found["converged"] is True
    assert abs(found["parameters"]["a"]["estimate"] - 0.8) < 3 * found["parameters"]["a"]["stderr"] < 0.15
    assert "<script>" not in page and "&lt;script&gt;" in page and page.count("data:image/png") >= 5
    assert not re.search(r'(src|href)="(?!data:)', page)
    assert Path("out/free_run.csv").read_text().startswith(f"time,'{HOSTILE}")
    assert (
        found.keys() >= RELEASED_KEYS and found["run"]["command"] == "jaxkf fit ar.py:model data.csv --vary b --out out"
    )
    assert found["read"]["time"]["column"] == "time" and found["read"]["channels"] == [
        {"column": HOSTILE, "states": ["x0"]}
    ]
    params, free = jaxkf.load_fit("out/fit.npz").params, jaxkf.read_table("out/free_run.csv").values[:, 0]
    np.testing.assert_allclose(free[1:], params["a"] * free[:-1] + params["b"](np.arange(399)))
    assert jaxkf.read_table("out/parameters.csv").names == ("a", "a_low", "a_high", "b", "b_low", "b_high")


@pytest.mark.extended
def test_vary_auto_fits_the_parameter_that_varies_if_any():
    model = load_model("ar.py:model")[0]
    times = np.arange(200.0)
    truths = [{"a": 0.5, "b": b} for b in (0.0, lambda t: jnp.sin(t / 25))]
    table = np.column_stack([times, *(jaxkf.simulate(model, each, 0, times=times).observations for each in truths)])
    np.savetxt("data.csv", table, delimiter=",", header="t,still,moving", comments="")
    auto = "fit", "ar.py:model", "data.csv", "--vary", "auto", "--out", "out"
    result = run(*auto, "--observe", "moving", "--timescale", 10, "--no-rivals")
    fit = jaxkf.load_fit("out/fit.npz")
    assert result.exit_code == 0 and summary("out")["ranking"][0]["name"] == "b", result.output
    assert list(fit.varies) == ["b"] and len(fit.params["b"].coefficients) <= 23
    assert "Which parameter varies?" in Path("out/report.html").read_text() and "Leave out --no-rivals" in result.output

    assert "nothing varies in 'still'" in run(*auto, "--each", "--cores", 1).output
    assert list(pd.read_csv("out/results.csv")["varies"]) == ["nothing", "b"]
    assert "bogus" in run(*auto, "--observe", "moving", "--timescale", "bogus=3").stderr


def test_advice_names_flags_and_the_saved_fit_has_the_reports_concerns():
    Path("data.csv").write_text("t,y\n" + "".join(f"{t},{50 + 9 * np.sin(t / 5)}\n" for t in range(60)))
    result = run("fit", "ar.py:model", "data.csv", "--max-iterations", 1, "--out", "out")
    verdict, fit = summary("out")["verdict"], jaxkf.load_fit("out/fit.npz")
    assert result.exit_code == 3 and "Raise --max-iterations." in result.stderr
    assert result.stdout.count("did not converge") == 1 and "max_iterations" not in result.output
    assert verdict["level"] == fit.verdict == "unusable"
    assert [each["code"] for each in verdict["concerns"]] == [each.code for each in fit.concerns]
    assert verdict["concerns"][0]["advice"] == "Raise --max-iterations."
    assert fit.concerns[0].advice == "Raise max_iterations."


@pytest.mark.parametrize(("limit", "coefficients"), [("--knots 9 --knots b=2", 5), ("--timescale 25", 6)])
@pytest.mark.extended
def test_a_curves_detail_can_be_limited_and_the_states_allow_for_the_parameters(limit, coefficients):
    assert run("simulate", "ar.py:model", "--rows", 100, "--out", "sim").exit_code == 0
    assert run("fit", "ar.py:model", "sim/observations.csv", "--vary", "b", *limit.split()).exit_code == 0
    fit, ys = jaxkf.load_fit("jaxkf-fit/fit.npz"), jaxkf.read_table("sim/observations.csv").values
    assert len(fit.params["b"].coefficients) == coefficients
    known = jaxkf.smooth(load_model("ar.py:model")[0], fit.params, ys).std[:, 0]
    ratios = jaxkf.read_table("jaxkf-fit/states.csv").values[:, 1] / known
    assert 1.001 < ratios.min() < ratios.mean() < 1.2


def test_filter_replaces_a_result_only_with_a_complete_one(monkeypatch):
    assert run("filter", "ar.py:model", "data.csv", "--method", "ukf", "--out", "out").exit_code == 0
    assert jaxkf.read_table("out/states.csv").values[0] == pytest.approx([5 - 4 / 1.1, (0.1 / 1.1) ** 0.5])
    assert_as_released("filter", "out")
    Path("out/notes.txt").write_text("mine")
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    monkeypatch.setattr("jaxkf.report.single.plots", lambda outcome: 1 / 0)
    assert run("filter", "ar.py:model", "data.csv", "--set", "a=0.1", "--out", "out").exit_code == 1
    assert {file: file.read_bytes() for file in Path("out").iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit nothing data.csv", "no built-in model 'nothing'"),
        ("fit ar.py:other data.csv", "Its models are: model"),
        ("fit ar.py:model absent.csv", "absent.csv"),
        ("fit ar.py:model data.csv --vary c", "--vary c: the model has no such parameter"),
        ("fit ar.py:model data.csv --knots 5", "--knots 5 needs a curve. Add --vary NAME"),
        ("fit ar.py:model data.csv --vary b --timescale a=2", "Add --vary a"),
        ("fit ar.py:model data.csv --vary b --knots 2.5", "must be a whole number"),
        ("fit ar.py:model data.csv --vary b --timescale -1", "timescale must be a positive number"),
        ("fit ar.py:model data.csv --set a", "NAME=VALUE"),
        ("fit ar.py:model data.csv --observe z", "'z'"),
        ("fit ar.py:model data.csv --method magic", "--method must be"),
        ("fit ar.py:model data.csv --method grid:0:1:999999999", "over the limit"),
        ("fit ar.py:model data.csv --out data.csv", "not a writable folder"),
        ("fit ar.py:model unsorted.csv", "--sort"),
        ("fit ar.py:model long.csv --sort", "Pass --by 'id', or --pool"),
        ("filter ar.py:model long.csv --by id", "Choose it with --series"),
        ("fit ar.py:model long.csv --by id --series c", "The labels are 'a', 'b'"),
        ("fit ar.py:model long.csv --by id --vary c", "--vary c: the model has no such parameter"),
        ("fit ar.py:model data.csv --random a", "need several series"),
        ("fit ar.py:model data.csv --noise cauchy", "--noise must be"),
        ("fit ar.py:model data.csv --below 1", "Add --noise normal"),
        ("fit ar.py:model data.csv --bounds a=1", "NAME=LOW:HIGH"),
        ("fit ar.py:model data.csv --set a=0.5 --prior a=1", "Add --free a"),
        ("fit ar.py:model data.csv --optimizer magic", "--optimizer must be"),
        ("fit growth wide.csv", "Add --each"),
        ("fit typo.py:model long.csv --by id", "typo.py, line 3: NameError"),
        ("fit repressilator data.csv", "under 12 values"),
        ("filter typo.py:model data.csv", "typo.py, line 3: NameError"),
        ("filter syntax.py:model data.csv", "syntax.py, line 2"),
    ],
)
def test_an_error_is_one_clear_message(arguments, message):
    Path("typo.py").write_text(Path("ar.py").read_text().replace('p["a"] * x', "nope * x"))
    Path("syntax.py").write_text("import jaxkf\nmodel = = 1\n")
    Path("unsorted.csv").write_text("t,y\n1,1\n0,2\n")
    Path("long.csv").write_text("id,t,y\na,0,1\na,1,2\nb,0,3\nb,1,5\n")
    Path("wide.csv").write_text("t,A1,A2\n0,1,1\n1,2,3\n")
    result = run(*arguments.split())
    assert result.exit_code == 1 and result.stderr.count("error: ") == 1 and message in result.stderr
    assert not list(Path().glob("jaxkf-*"))


@pytest.mark.extended
def test_the_demo_recovers_its_truth():
    result = run("demo")
    assert result.exit_code == 0 and summary("jaxkf-demo")["converged"]
    curves = jaxkf.read_table("jaxkf-demo/parameters.csv", columns="beta")
    np.testing.assert_allclose(curves.values[:, 0], 5 - curves.times / 30, rtol=0.05)


def fit_the_plain_ring(path, *flags):
    table = jaxkf.read_table(path)
    horizon = jaxkf.systems.repressilator_for(table.values, table.times).horizon
    return run("fit", "repressilator", path, "--horizon", horizon, *flags)


@pytest.mark.parametrize(
    "curve",
    [
        pytest.param("--vary alpha", marks=pytest.mark.extended),
        pytest.param("", marks=pytest.mark.slow),
        pytest.param("--vary rate", marks=pytest.mark.slow),
    ],
)
def test_the_crisprlator_keeps_oscillating_with_its_period(data_folder, curve):
    assert fit_the_plain_ring(data_folder / "crisprlator.csv", *curve.split()).exit_code == 0
    found = summary("jaxkf-fit")
    assert "noise_sd" not in found["unidentified"] and found["parameters"]["n"]["estimate"] > 1.5
    assert "in step" not in found["message"]
    free = jaxkf.read_table("jaxkf-fit/free_run.csv")
    signal = free.values[:, 0]
    peaks = 1 + np.flatnonzero((signal[1:-1] > signal[:-2]) & (signal[1:-1] >= signal[2:]))
    assert np.diff(free.times[peaks])[-1] == pytest.approx(685, rel=0.1)
    assert np.ptp(signal[-80:]) > 0.9 * np.ptp(signal[-160:-80])


@pytest.mark.extended
def test_no_interval_of_a_single_cell_is_wider_than_its_prior(data_folder):
    assert fit_the_plain_ring(data_folder / "capsulator_cell.csv").exit_code == 0
    table, fit = jaxkf.read_table(data_folder / "capsulator_cell.csv"), jaxkf.load_fit("jaxkf-fit/fit.npz")
    guess = jaxkf.systems.repressilator_for(table.values, table.times).params
    for name in fit.stderr:
        ends = np.array(fit.interval(name))
        ends = ends if guess[name].lower is None else np.log(ends - guess[name].lower)
        assert (ends[1] - ends[0] <= 2 * 1.96 * guess[name].prior_sd).all(), name
    assert not fit.at_bound


@pytest.mark.slow
def test_one_short_reporter_on_a_trend_is_fitted_and_its_limits_are_named(data_folder):
    assert fit_the_plain_ring(data_folder / "elowitz2000.csv").exit_code == 0
    data, free = (jaxkf.read_table(path).values for path in (data_folder / "elowitz2000.csv", "jaxkf-fit/free_run.csv"))
    assert np.std(data - free) < np.std(data) / 2
    assert "alpha0" in summary("jaxkf-fit")["unidentified"]
