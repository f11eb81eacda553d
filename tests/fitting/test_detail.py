"""Curves get as much detail as the data hold, on any spacing of times, and the fit says where they cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxkf
from benchmarks import scenarios
from jaxkf import Free, Series, Varying
from tests.fitting.conftest import static

SIGNAL = static(lambda x, p, t, u: x + p["b"], lambda x, p, t, u: p["sd"] ** 2)
LAGGING = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: 0.6 * x + p["b"], cov=1e-3),
    jaxkf.Observation(lambda x, p, t, u: x, cov=lambda x, p, t, u: p["sd"] ** 2),
    jaxkf.Gaussian(2.5, cov=0.01),
)


def fit_signal(truth, times=None, sd=0.2, **limits):
    ys = np.random.default_rng(0).normal(truth, sd)
    return jaxkf.fit(SIGNAL, {"b": Varying(0.0, **limits), "sd": Free(1.0, 0)}, ys, times=times)


@pytest.mark.parametrize("spacing", scenarios.SPACINGS)
def test_bands_cover_on_uneven_times(spacing):
    results = [scenarios.uneven(scenarios.SPACINGS[spacing], seed) for seed in range(10)]
    assert all(result.fit.converged for result in results)
    assert np.mean([result.covered["b"] for result in results]) > 0.9
    assert np.mean([result.widths["b"] for result in results]) < 0.35


def test_across_a_long_pause_the_curve_stays_between_its_ends_and_its_band_opens():
    fit = scenarios.uneven(scenarios.SPACINGS["two campaigns"], 0).fit
    ends, within = fit.params["b"]([99.0, 8760.0]), fit.params["b"](np.linspace(100, 8759, 50))
    assert ends.min() - 1e-6 < within.min() < within.max() < ends.max() + 1e-6
    assert fit.stderr["b"](4000.0) > 5 * fit.stderr["b"](50.0)


@pytest.mark.parametrize("period", [8, 30, 400])
def test_detail_follows_the_data_in_a_long_series(period):
    rows = np.arange(2000.0)
    fit = fit_signal(truth := np.sin(2 * np.pi * rows / period))
    low, high = fit.interval("b")
    assert fit.converged and fit.varies["b"] < 0.001 and "detail" not in fit.message
    assert np.mean((low < truth) & (truth < high)) > 0.9
    assert np.std(fit.params["b"](rows) - truth) < 0.5 / period**0.45


def test_smoothness_differs_along_the_curve():
    rows = np.arange(600.0)
    errors = fit_signal(np.sin(rows / 4) * np.exp(-((rows / 100) ** 2))).stderr["b"](rows)
    assert errors[20:100].mean() > 2 * errors[400:550].mean()


@pytest.mark.parametrize(("time_unit", "unit"), [(1e-6, 1e6), (3600.0, 1e-6)])
def test_units_of_time_and_of_the_data_change_nothing(time_unit, unit):
    times = np.cumsum(np.random.default_rng(1).exponential(size=150))
    ys = np.random.default_rng(0).normal(np.sin(times / 15), 0.2)
    guess = lambda unit: {"b": Varying(0.0), "sd": Free(unit, 0)}
    plain, scaled = (jaxkf.fit(SIGNAL, guess(u), u * ys, times=t * times) for t, u in ((1, 1.0), (time_unit, unit)))
    np.testing.assert_allclose(np.divide(scaled.interval("b"), unit), plain.interval("b"), atol=1e-3)


@pytest.mark.parametrize("limit", [{"knots": 4}, {"timescale": 60.0}])
def test_a_limit_is_kept_and_the_fit_says_when_the_data_want_more(limit):
    rows = np.arange(300.0)
    slow, fast = np.sin(rows / 80), 0.5 * np.sin(rows / 4)
    fit = fit_signal(slow + fast, **limit)
    assert np.std(fit.params["b"](rows) - slow) < 0.08
    assert f"more detail in b than {next(iter(limit))}=" in fit.message
    assert {"limited-detail", "error-pattern"} <= {each.code for each in fit.concerns if each.severity == "caution"}
    assert "detail" not in fit_signal(slow, **limit).message


@pytest.mark.parametrize("timescale", [0, -1.0, np.nan, "hour"])
def test_a_bad_timescale_is_refused(timescale):
    with pytest.raises(ValueError, match="timescale must be a positive number"):
        Varying(1.0, timescale=timescale)


def test_a_noise_level_can_be_a_curve():
    rows = np.arange(600.0)
    truth = np.exp(np.sin(rows / 80))
    fit = jaxkf.fit(SIGNAL, {"b": Free(1.0), "sd": Varying(3.0, 0)}, np.random.default_rng(0).normal(0, truth))
    low, high = fit.interval("sd")
    assert fit.converged and fit.varies["sd"] < 0.001 and np.mean((low < truth) & (truth < high)) > 0.85
    assert np.std(np.log(fit.params["sd"](rows) / truth)) < 0.15


def test_each_series_has_a_curve_and_a_smoothness_of_its_own():
    rng, times = np.random.default_rng(0), [np.arange(120.0), 10.5 + np.arange(80.0), np.arange(0.0, 120, 2)]
    truths = [np.sin(times[0] / 6), 2 + 0 * times[1], times[2] / 60]
    cells = [Series(rng.normal(truth, 0.2), times=t) for truth, t in zip(truths, times, strict=True)]
    fit = jaxkf.fit(SIGNAL, {"b": Varying(0.0, per_series=True), "sd": Free(1.0, 0)}, cells)
    assert fit.converged and fit.params["sd"] == pytest.approx(0.2, rel=0.1)
    assert fit.varies["b[0]"] < 0.001 and fit.varies["b[1]"] > 0.05 and fit.varies["b[2]"] < 0.001
    for i, limit in enumerate([0.1, 0.05, 0.06]):
        assert np.std(fit.params_of(i)["b"](times[i]) - truths[i]) < limit


def test_a_curve_that_all_series_share_gets_the_detail_that_they_hold_together():
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, 100, 150)) for _ in range(6)]
    cells = [Series(rng.normal(np.sin(t), 0.2), times=t) for t in times]
    fit, fine = jaxkf.fit(SIGNAL, {"b": Varying(0.0), "sd": Free(1.0, 0)}, cells), np.linspace(1, 99, 500)
    assert fit.converged and np.std(fit.params["b"](fine) - np.sin(fine)) < 0.09


def test_another_length_and_the_refit_for_held_out_rows_compile_nothing(caplog):
    scenarios.run("wave", 0)
    with jax.log_compiles():
        times, ys = scenarios.measured("wave", 1, rows=283)
        fit = jaxkf.fit(scenarios.MODEL, scenarios.GUESS, ys, times=times)
        assert fit.held_out().converged and np.isfinite(fit.params["alpha"](times).tolist()).all()
    assert not [record.message[:80] for record in caplog.records if record.message.startswith("Compiling")]


def test_a_curve_that_makes_the_oscillation_is_warned_of():
    """The model has no oscillation of its own, so only the curve can make the data's."""
    chain = jaxkf.Model(
        jaxkf.ODE(lambda x, p, t, u: jnp.stack([p["made"] - x[0], x[0] - x[1]]), cov=1e-4),
        jaxkf.Observation(lambda x, p, t, u: x, cov=0.01),
        jaxkf.Gaussian([1.0, 1.0], cov=1.0),
    )
    times = np.linspace(0, 60, 200)
    for speed in (0.8, 0.08):
        ys = jaxkf.simulate(chain, {"made": lambda t, speed=speed: 2 + jnp.sin(speed * t)}, 0, times=times).observations
        assert ("in step" in jaxkf.fit(chain, {"made": Varying(1.0)}, ys, times=times).message) == (speed > 0.5)


@pytest.mark.parametrize("horizon", [2, 4])
@pytest.mark.extended
def test_forecasts_do_not_let_a_curve_chase_the_noise(horizon):
    rows, truth = np.arange(80.0), lambda t: 1 + 0.5 * jnp.sin(t / 8)
    fits = []
    for seed in range(6):
        ys = jaxkf.simulate(LAGGING, {"b": truth, "sd": 0.05}, seed, times=rows).observations
        fits.append(jaxkf.fit(LAGGING, {"b": Varying(0.5), "sd": Free(0.2, 0)}, ys, horizon=horizon))
    results = [scenarios.scored(fit, {"b": truth(rows)}, rows) for fit in fits]
    assert np.mean([each.covered["b"] for each in results]) > 0.9
    assert np.mean([fit.params["sd"] for fit in fits]) == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize("sd", [0.01, 0.002])
def test_precise_data_leave_freedom_to_show_their_noise(sd):
    fit = fit_signal(np.sin(np.arange(100.0) / 8), sd=sd)
    assert fit.converged and fit.degrees_of_freedom < 75 and fit.params["sd"] == pytest.approx(sd, rel=0.35)
    np.testing.assert_allclose(fit.profile_interval("sd"), fit.interval("sd"), rtol=0.35)


def test_a_step_up_from_a_bound_varies():
    for seed in range(4):
        ys = np.random.default_rng(seed).normal(np.arange(30) >= 15, 0.1)
        assert jaxkf.fit(SIGNAL, {"b": Varying(0.5, 0), "sd": Free(1.0, 0)}, ys).varies["b"] < 0.01


@pytest.mark.filterwarnings("ignore:The fit did not converge")  # a draw may put the whole curve at its bound
def test_a_constant_near_its_bound_under_coloured_noise_is_seldom_said_to_vary():
    guess = {"b": Varying(1.0, 0, timescale=40), "sd": Free(1.0, 0)}
    draws = 0.25 + lfilter([0.7], [1, -0.7], np.random.default_rng(1).normal(size=(25, 300)))
    assert np.mean([jaxkf.fit(SIGNAL, guess, ys).varies["b"] < 0.05 for ys in draws]) <= 0.2


def test_a_few_rows_of_noise_are_seldom_said_to_vary():
    guess = {"b": Varying(0.0), "sd": Free(1.0, 0)}
    said = [jaxkf.fit(SIGNAL, guess, ys).varies["b"] < 0.05 for ys in np.random.default_rng(0).normal(size=(50, 12))]
    assert np.mean(said) <= 0.12
