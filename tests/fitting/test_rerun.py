"""What follows a fit comes from the fit's own passes. The verbs, which compile their own, are the reference."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from jaxkf.fitting.result import view_of
from jaxkf.fitting.signal import signal_of
from jaxkf.model.bounds import Bounds
from jaxkf.model.curves import Curve
from jaxkf.model.splines import Basis
from jaxkf.report.course import starting_from

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.5, 40))
WAVES = np.random.default_rng(1).normal(np.column_stack([np.sin(TIMES), np.sin(TIMES) ** 2]), 0.1)
WAVES[[0, 7, 8, 39], [1, 0, 0, 1]] = WAVES[20] = np.nan

swing = lambda x, p, t, u: jnp.array([x[1], -p["k"] * jnp.sin(x[0])])
both = lambda x, p, t, u: jnp.array([x[0], x[0] ** 2])
growing = lambda x, p, t, u: 0.01 + 0.01 * x[0] ** 2
turn = lambda x, p, t, u: jnp.array([x[0] + x[1], p["k"] * x[1], x[2]])
SENSOR = jaxkf.Observation(both, cov=growing)
MODELS = {
    "noisy": jaxkf.Model(jaxkf.ODE(swing, cov=[0, 0.1]), SENSOR, jaxkf.Gaussian([0.3, 1.0], 0.1)),
    "no process noise, wide prior": jaxkf.Model(jaxkf.ODE(swing, 0.0), SENSOR, jaxkf.Gaussian([0.3, 1.0], [0.1, 1e5])),
    "angle, a known state, other units": jaxkf.Model(
        jaxkf.Map(turn, cov=[0.01, 1e-4, 0], angles=[0]),
        jaxkf.Observation(lambda x, p, t, u: jnp.sin(x[0]) ** jnp.array([1, 2]) * x[2] / 1e9, cov=0.02),
        jaxkf.Gaussian([0.3, 0.3, 1e9], [0.1, 100, 0]),
    ),
    "events and correlated errors": jaxkf.Model(
        jaxkf.ODE(swing, cov=[0, 0.1]),
        jaxkf.Observation(both, noise=jaxkf.noise.Correlated(jaxkf.noise.Normal(0.1), sd=0.1, timescale=1.0)),
        jaxkf.Gaussian([0.3, 1.0], 0.1),
        events=[jaxkf.Event(lambda x, p, t, u: 0.9 * x, at=[3.0, 7.0])],
    ),
}


def assert_same_moments(found, expected):
    scale = np.where(expected.std > 0, expected.std, 1)
    assert_allclose((found.mean - expected.mean) / scale, 0, atol=1e-4)
    assert_allclose((found.cov - expected.cov) / scale[:, None] / scale[..., None], 0, atol=1e-3)


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_passes_give_what_the_verbs_do(name):
    model = MODELS[name]
    fit = jaxkf.fit(model, {"k": jaxkf.Varying(1.0, 0, 2, knots=3)}, WAVES, times=TIMES, rivals=False, max_iterations=3)
    rerun = view_of(fit).rerun()
    assert rerun.is_whole
    expected = jaxkf.smooth(model, fit.params, WAVES, times=TIMES)
    assert_same_moments(rerun.smoothed(), expected)
    assert rerun.smoothed().log_likelihood == pytest.approx(float(expected.log_likelihood), abs=1e-4)

    mean, cov = np.asarray(expected.mean), np.asarray(expected.cov)
    for found, wanted in zip(rerun.signal(mean, cov), signal_of(model, fit.params, rerun.data, mean, cov), strict=True):
        assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)
    free = jaxkf.simulate(starting_from(model, mean[0]), fit.params, None, times=TIMES, noise=False)
    assert_allclose(rerun.free_run(mean[0]), free.states, atol=1e-4)

    ahead = jaxkf.forecast(model, fit.params, WAVES[:20], TIMES[20:21], times=TIMES[:20])
    for found, wanted in zip(rerun.predicted(np.array([20])), (ahead.states, ahead.observations), strict=True):
        assert_same_moments(found, wanted)


def test_a_padded_curve_is_the_same_function():
    curve = Curve.of(
        Basis.even(0.0, 10.0, 11),
        np.random.default_rng(0).normal(size=14),
        Bounds.between(np.array(0.0), np.array(np.inf)),
    )
    times = np.linspace(-2, 12, 57)
    assert_allclose(curve.padded()(times), curve(times), rtol=1e-12)
