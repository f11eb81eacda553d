"""PEtab problems through the engine of `fit`: profiles, fitted values, curves and limits."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxkf
from benchmarks import published
from tests.cli.support import run, summary
from tests.importers.test_petab import FILES, written

TIMES = np.arange(0, 20.5, 0.5)
PUBLISHED = {0: 0.09, 5: 0.45, 10: 0.91, 15: 0.59, 20: 0.33, 30: 0.09, 40: 0.01}  # AMICI's spline for pEpoR


def tank_level(times, dose):
    """A' = dose (1 + t / 10) - A, from its steady state under the dose 1 and the input's first value."""
    return dose * (0.9 + times / 10) + (1 - 0.9 * dose) * np.exp(-times)


def tank(folder, **changes):
    rng = np.random.default_rng(0)
    lines = [
        f"level rest {name} {t} {rng.normal(y, 0.01)}\n"
        for name, dose in (("low", 0.5), ("high", 2))
        for t, y in zip(TIMES, tank_level(TIMES, dose), strict=True)
    ]
    files = {
        "m.ant": "=> A; dose * S; A => ; k * A; S => ; S; A = 0; S = 1; dose = 1; k = 1",
        "c.tsv": "conditionId dose\nrest 1\nlow 0.5\nhigh 2\n",
        "o.tsv": "observableId observableFormula noiseFormula\nlevel A 0.01\n",
        "y.tsv": "observableId preequilibrationConditionId simulationConditionId time measurement\n" + "".join(lines),
        "p.tsv": "parameterId parameterScale lowerBound upperBound nominalValue estimate\nk log10 0.1 10 2 1\n",
    }
    return jaxkf.read_petab(written(folder, **files | changes))


@pytest.mark.extended
def test_a_species_becomes_a_curve_that_holds_still_before_the_experiments(tmp_path):
    problem = tank(tmp_path)
    fit = problem.fit(vary="S", starts=2)
    assert problem.log_likelihood(fit.params) == pytest.approx(fit.log_likelihood)
    assert fit.converged and fit.varies["S"] < 1e-4 and fit.params["k"] == pytest.approx(1, abs=0.02)
    assert_allclose(fit.params["S"](TIMES), 1 + TIMES / 10, rtol=0.02)
    between = np.array([0.25, 7.3])
    fitted = fit.fitted(between, series="rest then high")
    assert (np.abs(fitted.mean[:, 0] - tank_level(between, 2)) < 4 * fitted.std[:, 0]).all() and fitted.std.max() < 0.01


@pytest.mark.parametrize(
    ("vary", "changes", "message"),
    [
        ("K", {}, "'K', which is no parameter or species. Choose from k, "),
        ("dose", {}, "The conditions give dose different values"),
        ("k", {"c.tsv": "conditionId dose\nrest 1\nlow k\nhigh 2\n"}, "A condition reads k once"),
        ({"S": jaxkf.Varying(1.0, jumps=True)}, {}, "without per_series and jumps"),
        ({"S": jaxkf.Free(1.0)}, {}, "must be a jaxkf.Varying"),
    ],
)
def test_what_cannot_be_a_curve_is_refused(tmp_path, vary, changes, message):
    with pytest.raises(ValueError, match=message):
        tank(tmp_path, **changes).fit(vary=vary)


def test_a_constant_that_follows_from_a_curve_is_worked_out_once(tmp_path):
    problem = tank(tmp_path, **{"m.ant": "=> A; dose * twice; A => ; k * A; A = 0; dose = 1; k = 1; twice = 2 * k"})
    assert "twice" in problem._varying(("k",)).experiments.system.held


@pytest.fixture(scope="module")
def means(tmp_path_factory):
    """Replicates of a constant under normal noise, and of another under Laplace noise."""
    lines = [f"{name} c 1 {y}\n" for name in ("plain", "heavy") for y in (1.0, 1.4, 1.5, 2.1, 4.0)]
    files = {
        "m.ant": "a = 1; b = 1; food = 1",
        "c.tsv": "conditionId food\nc 1\n",
        "o.tsv": "observableId observableFormula noiseFormula noiseDistribution\nplain a 1 normal\nheavy b s laplace\n",
        "y.tsv": "observableId simulationConditionId time measurement\n" + "".join(lines),
        "p.tsv": "parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
        "a lin -100 100 1 1\nb log10 0.01 100 1 1\ns log10 0.01 100 1 1\n",
    }
    return jaxkf.read_petab(written(tmp_path_factory.mktemp("means"), **files))


def test_estimates_profiles_and_fitted_values_match_their_closed_forms(means):
    fit = means.fit(starts=3)
    assert fit.converged and fit.log_likelihood == pytest.approx(means.log_likelihood(fit.params))
    assert_allclose([fit.params[name] for name in "abs"], [2.0, 1.5, 3.7 / 5], rtol=2e-3)  # mean, median, mean distance
    assert_allclose([fit.stderr[name] for name in "abs"], np.array([1, 0.74, 0.74]) / 5**0.5, rtol=2e-3)
    assert_allclose(fit.profile_interval("a"), 2 + np.array([-1, 1]) * 1.959964 / 5**0.5, rtol=2e-3)
    fitted = fit.fitted()
    assert fitted.names == ("plain", "heavy")
    assert_allclose([fitted.mean, fitted.std], np.tile([[[2, 1.5]], [[5**-0.5, 0.74 / 5**0.5]]], (1, 5, 1)), rtol=2e-3)


def test_what_needs_a_filter_is_refused_by_name_and_a_pickle_keeps_the_rest(means):
    fit = means.fit(starts=2)
    for call in (fit.smooth, fit.held_out, fit.which_varies, lambda: fit.forecast(1)):
        with pytest.raises(ValueError, match="which a PEtab fit lacks"):
            call()
    assert pickle.loads(pickle.dumps(fit)).interval("a") == fit.interval("a")


def test_the_limit_on_time_stops_every_thread(means):
    with pytest.warns(RuntimeWarning, match="ran out"):
        fit = means.fit(starts=1000, max_seconds=1e-9)
    assert fit.concerns[0].code == "out-of-time" and len(fit.history) < 100


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("o.tsv", "noiseParameter1_level", "0.1", "noise"),
        ("p.tsv", "\nk log10", "\nK log10", "K"),
        ("p.tsv", " 0;0.5", "", "[Pp]rior"),
    ],
)
def test_what_the_standards_linter_rejects_is_refused(tmp_path, name, old, new, message):
    with pytest.raises(ValueError, match=message):
        jaxkf.read_petab(written(tmp_path, **{name: FILES[name].replace(old, new)}))


@pytest.mark.slow
def test_swameyes_input_by_the_command_line(data_folder, tmp_path):
    result = run("fit", published.file_of(data_folder, "Swameye"), "--vary", "pEpoR", "--out", tmp_path)
    assert result.exit_code == 0 and summary(tmp_path)["varies"]["pEpoR"] < 1e-4
    curve = pd.read_csv(Path(tmp_path, "parameters.csv"))
    found = np.interp(list(PUBLISHED), curve["time"], curve["pEpoR"])
    assert np.sqrt(np.mean((found - list(PUBLISHED.values())) ** 2)) < 0.05
