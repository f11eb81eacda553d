import jax
import numpy as np
import pytest

import jaxkf
from benchmarks.rhythm_cases import correlated
from jaxkf.diagnostics.features import Gauge
from jaxkf.diagnostics.resemblance import Resemblance
from jaxkf.fitting import simple_forecasts
from jaxkf.fitting.checks import simulations
from jaxkf.fitting.data import as_series, join
from jaxkf.report.course import Analysis
from jaxkf.report.outcome import analyse
from jaxkf.report.source import Source

TIMES = np.arange(600.0)


def cycles(rng, period=30.0, size=1.0):
    phase = np.cumsum(2 * np.pi / period + 0.05 * rng.normal(size=len(TIMES)))
    return size * np.cos(phase) + 0.1 * rng.normal(size=len(TIMES))


def compared(make_data, make_simulation):
    rng = np.random.default_rng(0)
    return Resemblance(TIMES, make_data(rng)[:, None], np.array([make_simulation(rng) for _ in range(60)])[..., None])


def test_the_features_of_a_sinusoid_at_uneven_times():
    times = np.sort(np.random.default_rng(0).uniform(0, 2000, 4000))
    values = 7 + 3 * np.cos(2 * np.pi * times / 50)
    found = Gauge.suiting(times, values)(values)
    assert found == pytest.approx((3 / 2**0.5, 0, 0.5, -1, 50, 6), rel=0.1, abs=0.06)


def test_noise_has_no_peaks():
    values = correlated(np.random.default_rng(0), TIMES, 1.0, 2.0)
    assert np.isnan(Gauge.suiting(TIMES, values)(values).peak_spacing)


def test_the_same_process_resembles_itself():
    found = compared(cycles, cycles)
    assert found.is_close and not list(simulations.unlike(found, ["y"]))
    assert "spacing and height of peaks" in simulations.sentences(found)[0]


@pytest.mark.parametrize(
    ("simulate", "feature", "words"),
    [
        (lambda rng: cycles(rng, period=36.0), "peak_spacing", "spacing of peaks of y is"),
        (lambda rng: cycles(rng, size=1.5), "spread", "standard deviation of y is"),
        (lambda rng: np.exp(cycles(rng, size=2.0)) / 3.3, "skew", "skew of y is"),
        (lambda rng: correlated(rng, TIMES, 0.7, 8.0), "late_correlation", "autocorrelation at lag 15 of y"),
    ],
)
def test_a_difference_is_named(simulate, feature, words):
    found = compared(cycles, simulate)
    (concern,) = simulations.unlike(found, ["y"])
    assert feature in [each.feature for each in found.differences] and not simulations.sentences(found)
    assert concern.code == "unlike-data" and words in concern.problem


def test_simulations_that_scatter_widely_are_not_said_to_resemble():
    found = compared(cycles, lambda rng: cycles(rng, size=2.5 * rng.lognormal(0, 0.8)))
    assert [concern.code for concern in simulations.unlike(found, ["y"])] == ["unusual-data"]


def test_failing_simulations_are_counted():
    found = compared(cycles, lambda rng: np.where(rng.uniform() < 0.5, np.nan, cycles(rng)))
    assert [concern.code for concern in simulations.unlike(found, ["y"])] == ["simulations-fail"]


@pytest.mark.parametrize(("kept", "is_unlike"), [(0.5, False), (0.99, True)])
def test_the_verdict_uses_the_check(kept, is_unlike):
    """Both filters follow the data, since the sensor is exact."""
    model = jaxkf.linear(lambda x, p, t, u: p["kept"], 1.0, Q=1.0, R=1e-4, initial=jaxkf.Gaussian(0.0, cov=1.0))
    with jax.enable_x64(True):
        ys = np.array(jaxkf.simulate(model, {"kept": 0.5}, jax.random.key(1), times=TIMES).observations)
        ys[100:120] = np.nan
        data = join(as_series(ys, TIMES, None), {}, None)
        outcome = analyse(Analysis(model, {"kept": kept}, data, jaxkf.EKF(), None), Source(("y",)))
    assert ("unlike-data" in [concern.code for concern in outcome.verdict.concerns]) == is_unlike


@pytest.mark.parametrize("ahead", [1, 45])
def test_simple_forecasts_use_only_the_past(ahead):
    ys = np.column_stack([2 + np.cos(2 * np.pi * TIMES / 30), np.random.default_rng(0).normal(size=len(TIMES))])
    ys[520:, 0] += 10
    ys[470:520, 0] = np.nan
    mean, last_cycle = simple_forecasts.from_the_past(join(as_series(ys, TIMES, None), {}, None), TIMES < 450, ahead)
    unaware = np.r_[450:470, 520]
    np.testing.assert_allclose(mean[-1], ys[:450].mean(0))
    np.testing.assert_allclose(last_cycle[unaware, 0], 2 + np.cos(2 * np.pi * TIMES[unaware] / 30), atol=0.02)
    assert last_cycle[-1, 0] > 10 and np.isnan(last_cycle[:, 1]).all()
