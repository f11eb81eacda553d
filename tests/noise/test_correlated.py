"""Correlated errors, against direct conditioning of the joint Gaussian, finite differences and simulation."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxkf
from jaxkf import Free, Varying
from jaxkf.filters.ekf import EKF
from jaxkf.fitting.data import Series, join
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.objectives.likelihood import Likelihood
from jaxkf.fitting.signal import signal_of
from jaxkf.noise import Censored, Correlated, LogNormal, Normal, Poisson, StudentT
from jaxkf.report.predictive import predictive_band
from tests.cli.support import run, summary
from tests.oracle import differences

TIMES = np.array([0.0, 0.3, 0.3, 0.31, 1.5, 2.0, 900.0, 900.4, 901.0, 903.0])  # a repeat, a short gap and a long one
YS = np.random.default_rng(0).normal(size=(10, 2))
YS[[1, 4, 4], [0, 0, 1]] = np.nan
GAINS = np.array([1.0, -2.0])
PARAMS = {"white": 0.3, "sd": np.array([0.8, 0.5]), "timescale": np.array([2.0, 1e-3])}
NOISE = Correlated(Normal("white"), "sd", "timescale")
WALK = jaxkf.Model(
    jaxkf.ODE(lambda x, p, t, u: 0 * x, cov=0.01),
    jaxkf.Observation(lambda x, p, t, u: GAINS * x, noise=NOISE),
    jaxkf.Gaussian(0.0, cov=1.0),
)


def with_noise(model, noise, fn=None):
    return dataclasses.replace(model, observation=jaxkf.Observation(fn or model.observation.fn, noise=noise))


def constant(noise, fn=lambda x, p, t, u: x, mean=0.0, cov=0.0):
    return jaxkf.Model(jaxkf.Map(lambda x, p, t, u: x), jaxkf.Observation(fn, noise=noise), jaxkf.Gaussian(mean, cov))


def lingering(times, sd, timescale):
    return np.outer(sd, sd) * np.exp(-np.abs(times[:, None] - times) / timescale)


class Joint:
    """The states and the flattened measurements of `WALK` as one Gaussian, conditioned on what `ys` holds."""

    def __init__(self, params=PARAMS, ys=YS, states=None):
        states = 1 + 0.01 * np.minimum.outer(TIMES, TIMES) if states is None else states
        cross = np.kron(states, GAINS)
        cov = np.kron(states, np.outer(GAINS, GAINS)) + params["white"] ** 2 * np.eye(20)
        for j in range(2):
            cov[j::2, j::2] += lingering(TIMES, params["sd"][j], params["timescale"][j])
        seen = ~np.isnan(ys.ravel())
        values, inverse = ys.ravel()[seen], np.linalg.inv(cov[seen][:, seen])
        self.log_likelihood = stats.multivariate_normal.logpdf(values, cov=cov[seen][:, seen])
        self.mean = cross[:, seen] @ inverse @ values
        self.variance = np.diag(states - cross[:, seen] @ inverse @ cross[:, seen].T)
        self.y_mean = (cov[:, seen] @ inverse @ values).reshape(10, 2)
        self.y_variance = np.diag(cov - cov[:, seen] @ inverse @ cov[seen]).reshape(10, 2)


def assert_smooths_to(joint, found, tolerance=1e-8):
    assert found.mean.shape == (10, 1) and found.cov.shape == (10, 1, 1)
    assert_allclose(found.log_likelihood, joint.log_likelihood, tolerance)
    assert_allclose([found.mean[:, 0], found.variance[:, 0]], [joint.mean, joint.variance], atol=tolerance)


@pytest.mark.parametrize(
    "method",
    [
        EKF(),
        *(pytest.param(each, marks=pytest.mark.slow) for each in (jaxkf.UKF(square_root=True), jaxkf.SecondOrder())),
    ],
    ids=lambda method: type(method).__name__,
)
def test_smoothing_is_conditioning_on_any_spacing(method):
    assert_smooths_to(Joint(), jaxkf.smooth(WALK, PARAMS, YS, times=TIMES, method=method))


def test_a_list_gives_only_some_channels_an_error_also_for_a_map_in_float32():
    noise = [Normal(0.3), Correlated(Normal(0.3), 0.5, np.timedelta64(36, "h"))]
    model = constant(noise, lambda x, p, t, u: GAINS * x, cov=1.0)
    found = jaxkf.smooth(model, {}, YS.astype(np.float32), times=1e6 + TIMES)
    assert found.mean.dtype == np.float32
    assert_smooths_to(
        Joint({"white": 0.3, "sd": [0, 0.5], "timescale": [1, 1.5]}, states=np.ones((10, 10))), found, 1e-5
    )


def test_events_and_an_early_start_act_on_the_states_alone():
    model = dataclasses.replace(WALK, start=-50.0, events=[jaxkf.Event(lambda x, p, t, u: 2 * x, at=[-1e-9])])
    states = 4 * 1.5 + 0.01 * np.minimum.outer(TIMES, TIMES)
    found = jaxkf.log_likelihood(model, PARAMS, YS, times=TIMES)
    assert_allclose(found, Joint(states=states).log_likelihood, 1e-8)


def test_a_forecast_of_the_measurements_includes_the_error():
    joint = Joint(ys=np.where(np.arange(10)[:, None] < 7, YS, np.nan))
    found = jaxkf.forecast(WALK, PARAMS, YS[:7], TIMES[7:], times=TIMES[:7])
    assert_allclose(found.observations.mean, joint.y_mean[7:], atol=1e-9)
    assert_allclose(found.observations.variance, joint.y_variance[7:], atol=1e-9)
    assert_allclose(found.states.cov, joint.variance[7:, None, None], atol=1e-9)


def test_live_steps_carry_the_error_and_do_not_show_it():
    belief = jaxkf.start(WALK, PARAMS)
    for time, y in zip(TIMES, YS, strict=True):
        belief = jaxkf.update(WALK, PARAMS, jaxkf.predict(WALK, PARAMS, belief, time=time), y)
    joint = Joint()
    assert belief.mean.shape == (1,) and belief.cov.shape == (1, 1)
    assert_allclose([belief.log_likelihood, belief.mean[0]], [joint.log_likelihood, joint.mean[-1]], 1e-8)


@pytest.mark.slow
def test_the_gradient():
    params = lambda v: {"white": v[0], "sd": v[1:3], "timescale": v[3:]}
    at = np.array([0.3, 0.8, 0.5, 2.0, 0.01])
    slope = jax.grad(lambda v: jaxkf.log_likelihood(WALK, params(v), YS, times=TIMES))(at)
    assert_allclose(slope, differences(lambda v: Joint(params(v)).log_likelihood, at, 1e-6), 1e-5)


@pytest.mark.slow
def test_the_gradient_is_finite_at_any_timescale_in_float32():
    total = lambda scale: jaxkf.log_likelihood(WALK, PARAMS | {"timescale": scale}, YS.astype(np.float32), times=TIMES)
    slopes = jax.jit(jax.vmap(jax.grad(total)))(jnp.array([1e-30, 1e30, np.inf], jnp.float32))
    assert_allclose(slopes, 0, atol=1e-30)


def test_for_a_log_normal_the_error_is_relative_and_its_size_may_change():
    sd = lambda t: 0.2 + t / 2000
    model = constant(Correlated(LogNormal(0.1), lambda x, p, t, u: sd(t), 2.0), mean=3.0)
    logs = np.random.default_rng(1).normal(1, 0.3, 10)
    cov = lingering(TIMES, sd(TIMES), 2.0) + 0.01 * np.eye(10)
    exact = stats.multivariate_normal.logpdf(logs - np.log(3), cov=cov) - logs.sum()
    assert_allclose(jaxkf.log_likelihood(model, {}, np.exp(logs), times=TIMES), exact, 1e-9)


@pytest.mark.parametrize(
    ("noise", "y", "density"),
    [
        (Correlated(Poisson(), 0.4, 1.0), 7.0, lambda e: stats.poisson.pmf(7, 3 * np.exp(e))),
        (Censored(Correlated(Normal(0.3), 0.4, 1.0), below=2.5), 0.0, lambda e: stats.norm.cdf(2.5, 3 + e, 0.3)),
        (Correlated(Censored(Normal(0.3), below=2.5), 0.4, 1.0), 0.0, lambda e: stats.norm.cdf(2.5, 3 + e, 0.3)),
    ],
    ids=["counts", "inside Censored", "around Censored"],
)
def test_other_families_integrate_the_error_out(noise, y, density):
    exact = stats.norm(0, 0.4).expect(density, lb=-4, ub=4)
    assert_allclose(jaxkf.log_likelihood(constant(noise, mean=3.0), {}, [y]), np.log(exact), 1e-6)


@pytest.mark.slow
def test_simulations_have_the_autocovariance():
    draw = lambda key: jaxkf.simulate(constant(NOISE, WALK.observation.fn), PARAMS, key, times=TIMES)
    paths = jax.vmap(draw)(jax.random.split(jax.random.key(0), 20_000))
    expected = 0.09 * np.eye(20)
    for j in range(2):
        expected[j::2, j::2] += lingering(TIMES, PARAMS["sd"][j], PARAMS["timescale"][j])
    assert paths.states.shape == (20_000, 10, 1) and not paths.states.any()
    assert_allclose(np.cov(paths.observations.reshape(-1, 20).T), expected, atol=5 * 0.73 * (2 / 20_000) ** 0.5)


@pytest.mark.parametrize("white", [Normal(0.3), LogNormal(0.3)], ids=["normal", "log-normal"])
def test_the_signal_leaves_the_error_out_and_the_predictive_band_holds_it(white):
    model = constant(Correlated(white, 0.4, 1.0))
    data, states = join([Series(np.ones(2))], {}), np.full((2, 1), 3.0)
    signal = signal_of(model, {}, data, states, np.zeros((2, 1)))
    band = np.array(predictive_band(model, {}, data, states, signal))[:, 0, 0]
    assert not signal.variance.any() and signal.reads.shape == (1, 1)
    assert_allclose(white.link(band) - white.link(3.0), [-0.98, 0.98], atol=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Correlated([Normal(1.0)], 1.0, 1.0), "put a Correlated in the list"),
        (lambda: Correlated(Censored(NOISE, below=0), 1.0, 1.0), "correlated already"),
        (lambda: Censored(Correlated(Censored(Normal(1.0), below=0), 1.0, 1.0), above=1), "one uncensored family"),
        (lambda: Correlated(Normal(1.0), -1.0, 1.0), "sd must be at least 0"),
        (lambda: Correlated(Normal(1.0), 1.0, 0.0), "timescale must be above 0"),
        (lambda: jaxkf.filter(WALK, PARAMS | {"sd": np.ones(3)}, YS), r"sd has shape \(3,\)"),
        (lambda: jaxkf.smooth(WALK, PARAMS | {"timescale": -np.ones(2)}, YS, times=TIMES), "timescale, df and size"),
        (lambda: jaxkf.filter(WALK, PARAMS, YS, method=jaxkf.KalmanBucy()), "KalmanBucy cannot take noise.Correlated"),
        (lambda: jaxkf.filter(WALK, PARAMS, YS, method=jaxkf.Grid(-1, 1, 9)), "Grid has no axis"),
        (lambda: jaxkf.filter(WALK, PARAMS, YS, method=jaxkf.ParallelKalman()), "cannot take noise.Correlated"),
    ],
)
def test_refusals(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_the_fast_gradient_of_a_fit_with_curves_is_exact_in_the_errors_unknowns():
    """Such a fit holds the model's Jacobians, but these unknowns act through them."""
    model = with_noise(WALK, NOISE, lambda x, p, t, u: GAINS * x + p["offset"])
    model = dataclasses.replace(model, dynamics=jaxkf.ODE(lambda x, p, t, u: -0.1 * x, lambda x, p, t, u: p["q"]))
    unknowns = {"offset": Varying(0.0, knots=3), "q": Free(0.1, 0), "white": Free(0.3, 0)}
    unknowns |= {"sd": Free([0.8, 0.5], 0), "timescale": Free([2.0, 0.4], 0)}
    data = join([Series(YS, times=np.minimum(TIMES, 5 + TIMES % 10))], unknowns)
    problem = FilterProblem.of(model, unknowns, data, EKF())
    likelihood, start = Likelihood(problem), problem.prior.start
    assert not likelihood.is_exact and problem.only_noise.sum() == 6
    expected = differences(lambda vector: likelihood(vector).value, start)
    assert_allclose(likelihood.gradient(likelihood(start)), expected, rtol=1e-6, atol=1e-8)


LEVEL = """import jaxkf
model = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: x), jaxkf.Observation(lambda x, p, t, u: p["level"] + x, 1.0), jaxkf.Gaussian(0.0)
)
params = {"level": jaxkf.Free(0.0)}
"""


def record(count=200, seed=0):
    """A level of 5, a white sd of 0.3, and an error of 0.6 that fades in 4, at uneven times."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(1.0, count))
    cov = lingering(times, 0.6, 4.0) + 0.09 * np.eye(count)
    return times, 5 + np.linalg.cholesky(cov) @ rng.normal(size=count)


def test_the_command_line_finds_the_maximum_likelihood_in_the_datas_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times, ys = record(100)
    Path("level.py").write_text(LEVEL)
    np.savetxt("data.csv", np.c_[3600 * times, ys / 1000], delimiter=",", header="t,y", comments="")
    done = run("fit", "level.py:model", "data.csv", "--noise", "correlated")
    assert done.exit_code == 0, done.output

    def cost(v):
        cov = lingering(times, v[2], v[3]) + v[1] ** 2 * np.eye(100)
        return (ys - v[0]) @ np.linalg.solve(cov, ys - v[0]) + np.linalg.slogdet(cov)[1]

    best = optimize.minimize(cost, [5, 0.3, 0.6, 4], method="Nelder-Mead").x
    found = {name: line["estimate"] for name, line in summary("jaxkf-fit")["parameters"].items()}
    assert list(found) == ["level", "noise_sd", "noise_correlated_sd", "noise_timescale"]
    assert_allclose(list(found.values()), best * [1e-3, 1e-3, 1e-3, 3600], rtol=2e-3)
    assert jaxkf.read_table("jaxkf-fit/states.csv").names == ("x0", "x0_std")


@pytest.mark.slow
def test_a_fits_bands_are_those_of_generalised_least_squares():
    times, ys = record()
    model = constant(Correlated(Normal(0.3), 0.6, 4.0), lambda x, p, t, u: p["level"] + x)
    model = dataclasses.replace(model, dynamics=jaxkf.ODE(lambda x, p, t, u: 0 * x))
    fit = jaxkf.fit(model, {"level": Free(0.0)}, ys[:-1], times=times[:-1])
    cov = lingering(times, 0.6, 4.0) + 0.09 * np.eye(200)
    weights, kriging = np.linalg.solve(cov[:-1, :-1], np.c_[np.ones(199), cov[:-1, -1]]).T
    level, variance = weights @ ys[:-1] / weights.sum(), 1 / weights.sum()
    fitted, ahead = fit.fitted([1.0, 50.5]), fit.forecast(times[-1:])
    assert_allclose([fitted.mean[:, 0], fitted.variance[:, 0]], [[level] * 2, [variance] * 2], 1e-4)
    assert_allclose(ahead.observations.mean, level + kriging @ (ys[:-1] - level), 1e-6)
    expected = cov[-1, -1] - kriging @ cov[:-1, -1] + (1 - kriging.sum()) ** 2 * variance
    assert_allclose(ahead.observations.variance, expected, 1e-5)
    assert fit.smooth().cov.shape == (199, 1, 1) and ahead.states.cov.shape == (1, 1, 1)

    # The Cholesky factor gives each row's error of prediction from the rows before.
    early = np.linalg.solve(cov[:150, :150], np.ones(150))
    root = np.linalg.cholesky(cov[:-1, :-1])
    errors = np.diag(root) * np.linalg.solve(root, ys[:-1] - early @ ys[:150] / early.sum())
    assert_allclose(fit.held_out().rmse, np.mean(errors[150:] ** 2) ** 0.5, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("white", [Normal("white"), StudentT("white", 30)], ids=["normal", "student"])
def test_a_curve_and_the_error_are_recovered_together(white, tmp_path):
    times, ys = record(600)
    truth = 5 + 3 * np.sin(times / 100)
    model = constant(Correlated(white, "sd", "timescale"), lambda x, p, t, u: p["level"] + x)
    unknowns = {"level": Varying(5.0), "white": Free(1.0, 0), "sd": Free(1.0, 0), "timescale": Free(1.0, 0)}
    fit = jaxkf.fit(model, unknowns, ys - 5 + truth, times=times)
    assert fit.converged and fit.checks.white
    for name, value in {"white": 0.3, "sd": 0.6, "timescale": 4.0}.items():
        assert abs(fit.params[name] - value) < 3 * fit.stderr[name] < value
    assert_allclose(fit.fitted().mean[:, 0], truth, atol=0.6)
    assert fit.report(tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [jaxkf.Bootstrap(100_000, keep_particles=True), jaxkf.ParticleEKF(20_000), jaxkf.EnKF(20_000, keep_cov=False)],
    ids=lambda method: type(method).__name__,
)
def test_random_methods_agree(method):
    params = PARAMS | {"white": 1.0}
    found, joint = jaxkf.smooth(WALK, params, YS, times=TIMES, method=method, key=0), Joint(params)
    assert_allclose(found.log_likelihood, joint.log_likelihood, atol=0.15)
    assert_allclose([found.mean[:, 0], found.variance[:, 0]], [joint.mean, joint.variance], atol=0.05)
    assert found.particles is None or found.particles.shape[2] == 1


@pytest.mark.slow
def test_the_diagnostics_see_the_models_own_states():
    times = np.arange(200.0)
    path = jaxkf.simulate(WALK, PARAMS, 0, times=times)
    checks = jaxkf.check(WALK, PARAMS, path.observations, level=0.999)
    assert checks.consistent and checks.white
    assert jaxkf.observability(WALK, PARAMS, path.states).matrix.shape == (1, 1)
    assert_allclose(jaxkf.monte_carlo(WALK, PARAMS, 0, times=times, runs=200).nees.mean(), 1, atol=0.1)


@pytest.mark.slow
def test_a_timescale_can_be_tracked_as_a_state():
    times, ys = record(600)
    model = constant(Correlated(Normal(0.3), 0.6, lambda x, p, t, u: jnp.exp(p["log"])), mean=5.0)
    tracking = jaxkf.augment(model, {"log": jaxkf.Gaussian(0.5, cov=0.5)})
    found = jaxkf.filter(tracking, {}, ys, times=times)
    assert found.mean.shape == (600, 2) and abs(found.mean[-1, 1] - np.log(4)) < 3 * found.std[-1, 1] < 0.7


@pytest.mark.slow
def test_noise_inside_a_map_and_a_negative_angle_keep_their_meaning():
    turning = jaxkf.Map(lambda x, p, t, u, w: x + w**2, cov=0.3, noise_size=1, angles=[-1])
    model = dataclasses.replace(constant(Normal(0.3), mean=3.0), dynamics=turning)
    own = with_noise(model, Correlated(Normal(0.3), 0.0, 1.0))
    plain, found = (jaxkf.filter(each, {}, [np.nan] * 2, method=jaxkf.UKF()) for each in (model, own))
    assert_allclose([plain.mean[1], found.mean[1]], 3.3 - 2 * np.pi)
