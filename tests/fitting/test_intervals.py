"""Intervals and verdicts where a quadratic approximation goes wrong, each against an answer worked out another way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxkf
from benchmarks import calibration
from jaxkf import Free, Series
from tests.fitting.conftest import static


def test_a_mean_near_its_bound_gets_the_interval_cut_off_there(regression):
    ys = np.random.default_rng(0).normal(size=50)
    ys = 0.997 + 0.07 * (ys - ys.mean()) / ys.std()
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(0.5, 0, 1), "r": 0.07**2}, ys, inputs=0 * ys)
    assert fit.converged and not fit.unidentified
    np.testing.assert_allclose(fit.interval("b"), [0.997 - 1.959964 * 0.07 / 50**0.5, 1], atol=1e-4)
    draws = np.array([each["b"] for each in fit.sample(0, 2000)])
    assert draws.max() <= 1 and np.quantile(draws, 0.025) == pytest.approx(fit.interval("b")[0], abs=2e-3)


@pytest.mark.parametrize("start", [0.5, 0.0, 1.0])
def test_an_optimum_on_a_bound_converges_from_inside_and_from_either_bound(regression, start):
    ys = np.random.default_rng(0).normal(1.05, 0.07, 50)
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(start, 0, 1), "r": 0.07**2}, ys, inputs=0 * ys)
    assert fit.converged and fit.at_bound == ("b",) and not fit.unidentified
    assert fit.params["b"] == pytest.approx(1, abs=1e-6)
    low = ys.mean() - np.hypot(ys.mean() - 1, 1.959964 * 0.07 / 50**0.5)
    np.testing.assert_allclose(fit.interval("b"), [low, 1], atol=1e-4)


@pytest.mark.parametrize("power", [1, 2], ids=["variance", "sd"])
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_walk_that_is_not_there_gets_the_upper_end_of_its_profile(power, seed):
    model = WALKS[power]
    ys, rows = np.random.default_rng(seed).normal(size=100), np.arange(100)
    fit = jaxkf.fit(model, {"q": Free(1.0, 0), "r": Free(1.0, 0)}, ys)

    def profile(q):
        cost = lambda r: (
            -stats.multivariate_normal(cov=100 + q * np.minimum.outer(rows, rows) + r * np.eye(100)).logpdf(ys)
        )
        return optimize.minimize_scalar(cost, bounds=(0.3, 3)).fun

    upper = optimize.brentq(lambda q: profile(q) + fit.log_likelihood - 1.92, fit.params["q"] ** power, 1)
    low, high = fit.interval("q")
    assert fit.converged and not fit.unidentified and low == 0
    assert high ** (power / 2) == pytest.approx(upper**0.5, rel=0.07)


WALKS = {
    power: jaxkf.linear(
        1.0, 1.0, lambda x, p, t, u, k=power: p["q"] ** k, lambda x, p, t, u: p["r"], jaxkf.Gaussian(0.0, 100.0)
    )
    for power in (1, 2)
}


def test_a_line_through_few_rows_gets_students_intervals(regression):
    inputs = np.arange(6.0)
    ys = np.random.default_rng(0).normal(2 * inputs, 1)
    fit = jaxkf.fit(regression, {"a": Free(1.0), "b": Free(0.0), "r": Free(1.0, 0)}, ys, inputs=inputs)
    peer = stats.linregress(inputs, ys)
    np.testing.assert_allclose(fit.interval("a"), stats.t.interval(0.95, 4, peer.slope, peer.stderr), rtol=1e-4)
    np.testing.assert_allclose(fit.interval(lambda p: p["a"]), fit.interval("a"), atol=0.1 * peer.stderr)


def test_each_series_own_noise_level_sets_its_own_degrees_of_freedom(regression):
    rng = np.random.default_rng(0)
    cells = [Series(rng.normal(size=rows), inputs=np.zeros(rows)) for rows in (4, 30)]
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(0.0, per_series=True), "r": Free(1.0, 0, per_series=True)}, cells)
    expected = [stats.t.interval(0.95, len(each.ys) - 1, each.ys.mean(), stats.sem(each.ys)) for each in cells]
    np.testing.assert_allclose(np.transpose(fit.interval("b")), expected, rtol=1e-3)


@pytest.mark.slow
def test_constants_from_eight_rows_are_covered():
    assert all(0.92 <= share <= 0.98 for share in calibration.few_rows(200).values())


def test_particles_on_overdispersed_counts_get_the_sandwich():
    counts = np.random.default_rng(0).negative_binomial(5, 0.2, 200).astype(float)
    rate = lambda x, p, t, u: jnp.exp(p["level"]) + 0 * x
    poisson = jaxkf.Observation(rate, rate, log_density=lambda y, *a: jax.scipy.stats.poisson.logpmf(y, rate(*a)))
    model = jaxkf.Model(jaxkf.Map(lambda x, p, t, u: x, 0.0), poisson, jaxkf.Gaussian(0.0, 0.0))
    fit = jaxkf.fit(model, {"level": Free(2.0)}, counts, method=jaxkf.Bootstrap(10), key=0)
    assert fit.converged and fit.robust
    assert fit.params["level"] == pytest.approx(np.log(counts.mean()), abs=1e-3)
    assert fit.stderr["level"] == pytest.approx(counts.std() / counts.mean() / 200**0.5, rel=0.02)


def test_no_interval_is_wider_than_its_prior_however_wrong_the_noise(regression, line):
    ys, inputs = line
    guess = {"a": Free(2.0, prior_sd=0.01), "b": Free(-1.0, prior_sd=1.0), "r": 1e-4}
    fit = jaxkf.fit(regression, guess, ys, inputs=inputs)
    assert fit.robust and 0.009 < fit.stderr["a"] < 0.01
    assert fit.stderr["b"] == pytest.approx(0.5 / 200**0.5, rel=0.25)


@pytest.mark.parametrize("origin", [739_000.0, 1.7e9])
def test_a_line_on_calendar_days_or_clock_seconds_gets_the_least_squares_error(regression, origin):
    times = origin + np.arange(60.0)
    ys = np.random.default_rng(0).normal(3 + 0.05 * (times - origin), 0.3)
    fit = jaxkf.fit(regression, {"a": Free(0.0), "b": Free(1.0), "r": Free(1.0, 0)}, ys, inputs=times)
    peer = stats.linregress(times - origin, ys)
    assert fit.converged and not fit.unidentified
    assert fit.params["a"] == pytest.approx(peer.slope, abs=0.01 * peer.stderr)
    assert fit.stderr["a"] == pytest.approx(peer.stderr * (58 / 60) ** 0.5, rel=0.01)


@pytest.mark.parametrize("start", [0.0, 1e-10, 1e-40, 1e12])
def test_a_slope_is_found_from_far_along_its_logarithmic_scale(regression, line, start):
    ys, inputs = line
    fit = jaxkf.fit(regression, {"a": Free(start, lower=0), "b": -1.0, "r": Free(1.0, 0)}, ys, inputs=inputs)
    assert fit.converged and fit.params["a"] == pytest.approx(inputs @ (ys + 1) / (inputs @ inputs), rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_variance_started_at_one_is_found_in_any_units(regression, line, unit):
    ys = unit * line[0]
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(0.0), "r": Free(1.0, lower=0)}, ys, inputs=line[1])
    assert fit.converged
    np.testing.assert_allclose([fit.params["b"], fit.params["r"]], [ys.mean(), ys.var()], rtol=1e-3)


def test_counts_that_die_out_have_a_maximum():
    times, mean = np.arange(40.0), lambda x, p, t, u: p["a"] * jnp.exp(-p["k"] * t) + 0 * x
    counts = np.random.default_rng(0).poisson(200 * np.exp(-0.35 * times))
    fit = jaxkf.fit(static(mean, mean), {"a": Free(100.0, 0), "k": Free(0.1, 0)}, counts)

    def cost(logs):
        means = np.exp(logs[0] - np.exp(logs[1]) * times)
        return -stats.norm.logpdf(counts, means, means**0.5).sum()

    peer = optimize.minimize(cost, np.log([200, 0.35]), method="Nelder-Mead", options={"xatol": 1e-7})
    assert fit.converged
    np.testing.assert_allclose([fit.params["a"], fit.params["k"]], np.exp(peer.x), rtol=1e-4)


def test_check_leaves_out_the_rows_that_a_diffuse_start_explains():
    seasons = np.vstack([np.eye(1, 12), np.r_[0, -np.ones(11)], np.eye(10, 12, 1)])
    model = lambda cov: jaxkf.linear(
        seasons, np.r_[1, 1, np.zeros(10)], np.r_[0.1, 0.01, np.zeros(10)], 1.0, jaxkf.Gaussian(np.zeros(12), cov)
    )
    truth, vague = model(25.0), model(1e7)
    checks = [
        jaxkf.check(vague, {}, jaxkf.simulate(truth, {}, seed, times=range(36)).observations) for seed in range(300)
    ]
    assert 0.02 < np.mean([not each.consistent for each in checks]) < 0.09
    assert np.mean([not each.white for each in checks]) < 0.09
    assert not np.isnan(checks[0].innovations).any()


def predation(x, p, t, u):
    return jnp.stack([p["alpha"] - p["beta"] * jnp.exp(x[1]), p["delta"] * jnp.exp(x[0]) - p["gamma"]])


def test_lynx_and_hare_are_fitted_from_a_poor_first_state_and_get_bands(data_folder):
    table = jaxkf.read_table(data_folder / "lynx_hare.csv", columns=["Hare", "Lynx"])
    model = jaxkf.Model(
        jaxkf.ODE(predation, cov=0.0),
        jaxkf.Observation(lambda x, p, t, u: x, cov=lambda x, p, t, u: p["sd"] ** 2),
        lambda p: jaxkf.Gaussian(jnp.log(p["first"]), cov=0.0),
    )
    starts = {"alpha": 1.0, "beta": 0.05, "gamma": 1.0, "delta": 0.05, "sd": 0.5, "first": [10.0, 10.0]}
    params, logs = {name: Free(x, 0) for name, x in starts.items()}, np.log(table.values)
    fit, from_two = (
        jaxkf.fit(model, params, logs, times=table.times, **more) for more in ({}, {"starts": 2, "key": 4})
    )
    assert from_two.log_likelihood >= fit.log_likelihood
    assert fit.converged and fit.log_likelihood == pytest.approx(4.1, abs=0.1)
    assert fit.params["alpha"] == pytest.approx(0.547, abs=0.063)
    states, future = fit.smooth(), fit.forecast(10)
    assert 0.04 < states.std.min() < states.std.max() < 0.15 < future.states.std.max()
    assert (future.observations.std > fit.params["sd"] * 1.05).all()
