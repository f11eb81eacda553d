"""Marginal likelihoods and their derivatives, against the joint normal distribution written out in full."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxkf
from jaxkf import Free, RandomEffect, Series, Varying, noise
from jaxkf.fitting.optimize import smoothness
from jaxkf.fitting.rivals.kalman import Kalman, Slope, System
from jaxkf.fitting.rivals.regression import Regression
from tests.fitting.test_detail import LAGGING, SIGNAL

ROWS, STATES, CHANNELS = 13, 3, 2
ERRORS = slice(2, 3)  # a state that no other enters


def squares(rng, size):
    roots = rng.normal(size=(ROWS, size, size))
    return roots @ roots.mT


def system_and_slopes():
    """Two series, with missing values and no noise on the first state."""
    rng = np.random.default_rng(0)
    apart = linalg.block_diag(np.ones((2, 2)), 1)
    goes_on = ~np.isin(np.arange(ROWS), [0, 6])[:, None, None]
    noisy = np.diag([0, 1, 1])
    system = System(
        transition=rng.normal(0, 0.6, (ROWS, STATES, STATES)) * apart * goes_on,
        state_noise=squares(rng, STATES) * noisy,
        sensor=rng.normal(size=(ROWS, CHANNELS, STATES)),
        sensor_noise=squares(rng, CHANNELS),
        seen=rng.random((ROWS, CHANNELS)) < 0.8,
    )
    slopes = [
        Slope(slice(None), state_noise=squares(rng, STATES) * noisy),
        Slope(slice(None), sensor_noise=squares(rng, CHANNELS)),
        Slope(ERRORS, state_noise=squares(rng, 1), transition=rng.normal(size=(ROWS, 1, 1)) * goes_on),
    ]
    return system, slopes


def moved(system, slope, step):
    parts = {name: getattr(system, name).copy() for name in ("state_noise", "sensor_noise", "transition")}
    for name, part in parts.items():
        if (change := getattr(slope, name)) is not None:
            part[(..., slope.states, slope.states) if name != "sensor_noise" else ...] += step * change
    return system._replace(**parts)


def covariance_of(system):
    """Of all the values that are seen."""
    steps = np.eye(ROWS * STATES) - linalg.block_diag(*system.transition) @ np.eye(ROWS * STATES, k=-STATES)
    reach = linalg.block_diag(*system.sensor) @ np.linalg.inv(steps)
    whole = reach @ linalg.block_diag(*system.state_noise) @ reach.T + linalg.block_diag(*system.sensor_noise)
    return whole[np.ix_(system.seen.ravel(), system.seen.ravel())]


def test_the_filter_of_rivals_gives_the_evidence_and_its_derivatives():
    system, slopes = system_and_slopes()
    columns = np.random.default_rng(1).normal(size=(ROWS, CHANNELS, 4))
    (*effects, data), sds = columns[system.seen].T, np.array([0.5, 1.0, 3.0])
    by_unknowns = (np.transpose(effects) * sds**2) @ effects
    evidence = lambda system: stats.multivariate_normal(cov=covariance_of(system) + by_unknowns).logpdf(data)

    kalman = Kalman(system)
    whiten = lambda values: kalman.respond(np.zeros((ROWS, 0, values.shape[2])), values).predictions
    white = whiten(columns)
    regression = Regression(white.reshape(1, -1, 4), 0, sds)
    found = regression.evidence - kalman.log_determinant / 2 - len(data) * np.log(2 * np.pi) / 2
    assert found == pytest.approx(evidence(system), abs=1e-9)

    (mean,), (root,) = regression.posterior
    residuals = white[..., -1] - white[..., :-1] @ mean
    scores = kalman.scores(np.dstack([residuals, white[..., :-1] @ root]), slopes)
    rises = [(evidence(moved(system, each, 1e-6)) - evidence(moved(system, each, -1e-6))) / 2e-6 for each in slopes]
    assert_allclose((scores.found - scores.expected) / 2, rises, rtol=1e-5)

    weights = np.linalg.solve(covariance_of(system) + by_unknowns, data)
    for number, slope in enumerate(slopes):
        pull = np.zeros((ROWS, CHANNELS, 1))
        change = covariance_of(moved(system, slope, 1e-6)) - covariance_of(moved(system, slope, -1e-6))
        pull[system.seen, 0] = change @ weights / 2e-6
        assert_allclose(scores.pulls[..., number], whiten(pull)[..., 0], atol=1e-5)


def test_each_series_own_coefficients_are_integrated_out():
    rng = np.random.default_rng(0)
    rows, sds = rng.normal(size=(3, 6, 5)), np.array([0.5, 2.0, 1.0, 3.0])
    effects = np.hstack([linalg.block_diag(*(rows[..., :2] * sds[:2])), np.vstack(rows[..., 2:4] * sds[2:])])
    data, cov = rows[..., -1].ravel(), np.eye(18) + effects @ effects.T
    regression = Regression(rows, 2, sds)
    assert regression.evidence - 9 * np.log(2 * np.pi) == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(data))
    coefficients = effects.T @ np.linalg.solve(cov, data)
    assert_allclose(regression.posterior[0][1], np.r_[coefficients[2:4], coefficients[-2:]] * sds)


def curve_prior(fit, times, series=0):
    """The unpenalised part of the curve b, and the covariance of its bends, at these times."""
    term, prior = fit._estimates.parameters["b"], fit._search.state.prior
    design = term.basis.combine(np.eye(term.basis.size), times)
    matrix = prior.blocks[0].penalty.matrix.toarray()
    unbending = np.linalg.pinv(matrix)
    coefficients = fit._estimates.vector[term.grid[series, :, 0]]
    bends = design @ unbending / np.sqrt(prior.weights[0][series, :, 0])
    return design @ (coefficients - unbending @ matrix @ coefficients), bends @ bends.T


@pytest.mark.parametrize("count", [1, 2])
def test_curves_are_integrated_out(count):
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 100, 60))
    ys = rng.normal(np.sin(times / 10), 0.2, (count, 60))
    params = {"b": Varying(0.0, per_series=count > 1), "sd": Free(1.0, 0)}
    fit = jaxkf.fit(SIGNAL, params, [Series(each, times=times) for each in ys], rivals=False)
    white = fit.params["sd"] ** 2 * np.eye(60)
    priors = [curve_prior(fit, times, series) for series in range(count)]
    expected = sum(
        stats.multivariate_normal(mean, cov + white).logpdf(y) for (mean, cov), y in zip(priors, ys, strict=True)
    )
    assert fit.marginal_log_likelihood == pytest.approx(expected, abs=1e-6)
    charged = fit.aic / 2 + fit.marginal_log_likelihood  # a level, a slope and a smoothness each, and the noise
    assert 3 * count + 1 <= charged + 1e-3 < 4 * count + 1
    assert fit.bic - fit.aic == pytest.approx(charged * (np.log(60 * count) - 2))


def test_random_effects_are_integrated_out():
    rng = np.random.default_rng(0)
    ys = rng.normal(rng.normal(3, 1, (12, 1)), 0.5, (12, 5))
    fit = jaxkf.fit(SIGNAL, {"b": RandomEffect(0.0), "sd": Free(1.0, 0)}, list(map(Series, ys)))
    variance = fit.population["b"].sd ** 2
    each = stats.multivariate_normal([fit.population["b"].typical] * 5, variance + fit.params["sd"] ** 2 * np.eye(5))
    assert fit.marginal_log_likelihood == pytest.approx(each.logpdf(ys).sum(), abs=1e-6)
    assert fit.aic == pytest.approx(2 * 3 - 2 * fit.marginal_log_likelihood, abs=1e-3)


def test_aic_prefers_the_curve_on_data_so_precise_that_its_freedom_is_limited():
    ys = np.random.default_rng(0).normal(np.sin(np.arange(60) / 10), 1e-4)
    curve, constant = (jaxkf.fit(SIGNAL, {"b": b, "sd": Free(1.0, 0)}, ys) for b in (Varying(0.0), Free(0.0)))
    assert curve.aic < constant.aic - 100


def test_constants_have_nothing_to_integrate():
    fit = jaxkf.fit(SIGNAL, {"b": Free(0.0), "sd": Free(1.0, 0)}, np.random.default_rng(0).normal(size=30))
    assert fit.marginal_log_likelihood == fit.log_likelihood


@pytest.mark.extended
def test_the_restriction_is_the_slope_of_the_determinant_for_a_correlated_error_too(monkeypatch):
    monkeypatch.setattr(smoothness, "_GAIN_PROBES", 4000)
    sensor = jaxkf.Observation(lambda x, p, t, u: x, noise=noise.Correlated(noise.Normal("sd"), "slow", "fading"))
    model, levels = jaxkf.Model(LAGGING.dynamics, sensor, LAGGING.initial), {"sd": 0.2, "slow": 0.4, "fading": 3.0}
    truth = {"b": lambda t: jnp.sin(t / 10)} | levels
    ys = jaxkf.simulate(model, truth, 0, times=np.arange(120.0)).observations
    search = jaxkf.fit(model, {"b": Varying(1.0)} | {name: Free(x, 0) for name, x in levels.items()}, ys)._search
    objective, vector = search.objective, search.state.vector

    def at(vector):
        return smoothness.Solution(
            objective, objective.expand(objective(vector)), search.state.prior, np.ones(len(vector), bool)
        )

    half_log_determinant = lambda vector: -at(vector).gaussian.log_root_determinant()
    steps = 1e-4 * np.eye(len(vector))[-3:]
    slopes = [(half_log_determinant(vector + step) - half_log_determinant(vector - step)) / 2e-4 for step in steps]
    assert_allclose(smoothness.restriction(at(vector))[-3:], slopes, rtol=0.05, atol=0.02)


def test_a_curve_does_not_take_the_place_of_process_noise():
    """The noise levels are where the restricted likelihood is flat, in the units of their standard errors."""
    model = jaxkf.Model(
        jaxkf.Map(LAGGING.dynamics.fn, lambda x, p, t, u: p["q"] ** 2), LAGGING.observation, LAGGING.initial
    )
    times = np.arange(120.0)
    ys = jaxkf.simulate(model, {"b": lambda t: 1 + jnp.sin(t / 6), "q": 0.3, "sd": 0.2}, 0, times=times).observations
    fit = jaxkf.fit(model, {"b": Varying(1.0), "q": Free(1.0, 0), "sd": Free(1.0, 0)}, ys, rivals=False)
    steps = np.linalg.inv(np.eye(120) - 0.6 * np.eye(120, k=-1))
    inflow = steps[:, 1:]
    bends = inflow @ curve_prior(fit, times[:-1])[1] @ inflow.T
    contrasts = linalg.null_space((inflow @ np.vander(times[:-1], 2)).T).T

    def restricted(q, sd):
        cov = bends + q**2 * inflow @ inflow.T + 0.01 * np.outer(steps[:, 0], steps[:, 0]) + sd**2 * np.eye(120)
        errors = contrasts @ (np.ravel(ys) - 2.5 * steps[:, 0])
        return stats.multivariate_normal(cov=contrasts @ cov @ contrasts.T).logpdf(errors)

    levels = {name: fit.params[name] for name in ("q", "sd")}
    for name, error in ((name, fit.stderr[name]) for name in levels):
        above, below = (restricted(**levels | {name: levels[name] + way * error / 100}) for way in (1, -1))
        assert abs(above - below) * 50 < 0.25
