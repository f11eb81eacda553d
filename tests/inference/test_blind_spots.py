"""What a derivative, a method or a precision cannot see is put right, or said."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxkf
from jaxkf import Free

TIMES = np.linspace(0, 8, 33)
SENSOR, START = jaxkf.Observation(lambda x, *_: x, 0.05**2), jaxkf.Gaussian(1.0, 0.0)
STILL = jaxkf.Map(lambda x, *_: x, 0.0)


def ode(drift, **options):
    return jaxkf.Model(jaxkf.ODE(drift, 0.0, **options), SENSOR, START)


def data(model, params):
    return jaxkf.simulate(model, params, 0, times=TIMES).observations


@pytest.mark.core
def test_a_constant_key_inside_jit():
    model = jaxkf.linear(lambda x, p, t, u: p["a"], 1.0, 1.0, 1.0, jaxkf.Gaussian(0.0, 1.0))
    draw = lambda a: jaxkf.simulate(model, {"a": a}, jax.random.key(0), times=range(5)).states
    assert_allclose(jax.jit(draw)(0.8), draw(0.8))


@pytest.mark.core
def test_an_indexed_update_by_a_function():
    update = lambda x, p, t, u: (0.9 * x).at[0].apply(jnp.tanh)
    model = jaxkf.Model(jaxkf.Map(update, 0.0), SENSOR, jaxkf.Gaussian([1.0, 1.0], 0.0))
    assert_allclose(jaxkf.simulate(model, {}, None, times=range(2), noise=False).states[1], [np.tanh(0.9), 0.9])
    with pytest.raises(ValueError, match="linear in x"):
        jaxkf.simulate(jaxkf.Model(jaxkf.ODE(update, 0.0, solver="exact"), SENSOR, model.initial), {}, 0, times=[0, 1])


@pytest.mark.parametrize(
    "inflow", [lambda t, D: jnp.where(t < D, 10 / D, 0), lambda t, D: jnp.where(t > D, 2.0, 0)], ids=["length", "lag"]
)
def test_a_fit_of_where_the_drift_jumps_does_not_converge_and_names_the_remedy(inflow):
    model = ode(lambda x, p, t, u: inflow(t, p["D"]) - p["k"] * x)
    with pytest.warns(RuntimeWarning, match="jumps at a place that depends on D.*sigmoid"):
        fit = jaxkf.fit(model, {"D": Free(1.8, 0), "k": Free(0.4, 0)}, data(model, {"D": 2.1, "k": 0.5}), times=TIMES)
    assert not fit.converged


def test_a_fit_of_where_the_drift_only_bends_converges():
    model = ode(lambda x, p, t, u: jnp.where(t > p["D"], t - p["D"], 0) - x)
    fit = jaxkf.fit(model, {"D": Free(1.5, 0)}, data(model, {"D": 2.1}), times=TIMES)
    assert fit.converged and abs(fit.params["D"] - 2.1) < 4 * fit.stderr["D"]


def test_a_gradient_warns_only_in_what_moves_a_jump(recwarn):
    model = ode(lambda x, p, t, u: jnp.where(t < p["D"], 1.0, 0) - p["k"] * x, solver="rk4")
    likelihood = lambda D, k: jaxkf.log_likelihood(model, {"D": D, "k": k}, np.ones(3))
    jax.eval_shape(jax.grad(likelihood, 1), 1.5, 0.5)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="gradient misses the jump"):
        jax.eval_shape(jax.grad(likelihood, 0), 1.5, 0.5)


def test_a_clock_time_keeps_its_digits_without_float64():
    times = 1.7e9 + np.arange(0.0, 400, 10)
    sensor = jaxkf.Observation(lambda x, p, t, u: jax.nn.sigmoid((t - p["onset"]) / 30), 0.01**2)
    with jax.enable_x64(False):
        ys = 1 / (1 + np.exp((1.7e9 + 190 - times) / 30))
        fit = jaxkf.fit(jaxkf.Model(STILL, sensor, START), {"onset": Free(1.7e9 + 150)}, ys, times=times)
    assert abs(float(fit.params["onset"]) - (1.7e9 + 190)) < 0.01
    assert "1700000190.0" in str(fit) or "1700000190 " in str(fit)


def test_an_ignored_density_is_said():
    laplace = jaxkf.Observation(lambda x, p, t, u: x + p["b"], 2.0, log_density=lambda y, x, *_: -jnp.abs(y - x))
    model, arguments = jaxkf.Model(STILL, laplace, jaxkf.Gaussian(0.0, 1.0)), ({"b": 0.0}, [1.0, 2.0])
    assert "ignores the observation's log_density" in jaxkf.filter(model, *arguments).notes[0]
    assert jaxkf.forecast(model, *arguments, 1).notes and jaxkf.start(model, {"b": 0.0}).notes
    assert "log_density" in jaxkf.fit(model, {"b": Free(0.0)}, [1.0, 2.0]).message
    with pytest.warns(UserWarning, match="log_density"):
        jaxkf.log_likelihood(model, *arguments)
    assert not jaxkf.filter(model, *arguments, method=jaxkf.Grid(-5, 5, 50)).notes


def test_a_very_wide_prior_is_exact_or_has_a_status():
    F = np.array([[1.0, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]])
    ys = np.random.default_rng(0).normal(size=12)
    seasonal = lambda width: jaxkf.linear(F, [1, 1, 0, 0], [0.1, 0.05, 0, 0], 1.0, jaxkf.Gaussian(np.zeros(4), width))
    limit = jaxkf.smooth(seasonal(1e7), {}, ys)
    for width in (1e12, 1e13, 1e15, 1e17, 1e20):
        result = jaxkf.smooth(seasonal(width), {}, ys)
        assert result.status
        assert_allclose(result.variance, limit.variance, rtol=2e-3)
    traced = jax.jit(lambda ys: jaxkf.smooth(seasonal(1e15), {}, ys))(ys)
    assert "square_root=True" in traced.status.message and np.isfinite(traced.log_likelihood)
    walk = jaxkf.linear(1.0, 1.0, 1.0, 1.0, jaxkf.Gaussian(0.0, 1e20))
    assert jax.jit(lambda ys: jaxkf.filter(walk, {}, ys))(ys).status


def test_a_fits_arguments_are_used_or_refused():
    model = jaxkf.Model(STILL, jaxkf.Observation(lambda x, p, t, u: p["a"] * t, 1.0), START)
    assert_allclose(jaxkf.fit(model, {"a": Free(1.0)}, jaxkf.Series([2.0, 6]), times=[1, 3]).params["a"], 2, rtol=1e-6)
    with pytest.raises(ValueError, match="times is given both"):
        jaxkf.fit(model, {"a": Free(1.0)}, jaxkf.Series([2.0, 6], times=[1, 3]), times=[1, 3])
    with pytest.raises(ValueError, match=r"start of 'a' has shape \(3,\).*one series' value"):
        jaxkf.fit(model, {"a": Free([9, 5, 1], per_series=True)}, [jaxkf.Series([2.0, 6])] * 3)
    with pytest.raises(TypeError, match="lookahead"):
        jaxkf.fit(model, {"a": Free(1.0)}, [2.0, 6], optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))


def test_a_free_covariance_matrix_is_refused_with_a_recipe_that_works():
    ys = np.random.default_rng(0).multivariate_normal([0, 0], [[2, 1], [1, 3]], 200)
    with_cov = lambda cov: jaxkf.Model(STILL, jaxkf.Observation(lambda x, *_: jnp.zeros(2), cov), START)
    with pytest.raises(ValueError, match=r"jnp.tril\(p\['R'\]\)"):
        jaxkf.fit(with_cov(lambda x, p, t, u: p["R"]), {"R": Free(np.eye(2))}, ys)
    fit = jaxkf.fit(with_cov(lambda x, p, t, u: jnp.tril(p["R"]) @ jnp.tril(p["R"]).T), {"R": Free(np.eye(2))}, ys)
    assert_allclose(np.tril(fit.params["R"]) @ np.tril(fit.params["R"]).T, ys.T @ ys / 200, rtol=1e-3)


@jax.custom_vjp
def reverse_only(x):
    return -x


reverse_only.defvjp(lambda x: (-x, None), lambda _, g: (-g,))


@pytest.mark.parametrize(
    "fn", [reverse_only, lambda x: jax.pure_callback(np.negative, x, x, vmap_method="expand_dims")]
)
@pytest.mark.parametrize("solver", ["rk4", "adaptive"])
def test_a_drift_without_a_jacobian_where_none_is_needed(fn, solver):
    model = ode(lambda x, *_: fn(x), solver=solver, max_step=0.05)
    assert_allclose(jaxkf.simulate(model, {}, 0, times=[0, 1]).states[1], np.exp(-1), rtol=1e-6)
    cloud = jaxkf.filter(model, {}, [1.0, 0.4], method=jaxkf.Bootstrap(4), key=0)
    assert_allclose(cloud.mean[1], np.exp(-1), rtol=1e-6)


@pytest.mark.core
@pytest.mark.parametrize("kind", [jaxkf.Map, jaxkf.ODE])
def test_checkify_sees_an_index_out_of_bounds(kind):
    model = jaxkf.Model(kind(lambda x, p, t, u: jnp.array([1.0, 2.0])[p["i"]] * jnp.sin(x), 0.1), SENSOR, START)
    checked = jax.jit(
        checkify.checkify(lambda i: jaxkf.log_likelihood(model, {"i": i}, np.ones(3)), checkify.index_checks)
    )
    assert checked(1)[0].get() is None
    assert "out-of-bounds" in checked(5)[0].get()


@pytest.mark.core
@pytest.mark.parametrize("kind", [jaxkf.Map, jaxkf.ODE])
def test_debug_nans_stops_in_the_model_and_not_at_missing_data(kind):
    def logarithm(x, p, t, u):
        return jnp.log(x - p["a"])

    model = jaxkf.Model(kind(logarithm, 0.1), SENSOR, START)
    with jax.debug_nans(True):
        assert jaxkf.filter(model, {"a": -1.0}, [1.0, np.nan, 1.0]).status
        with pytest.raises(FloatingPointError, match="log") as caught:
            jaxkf.filter(model, {"a": 5.0}, [1.0, np.nan, 1.0])
    assert "logarithm" in [entry.name for entry in caught.traceback]


@pytest.mark.parametrize("kind", [jaxkf.Map, jaxkf.ODE])
def test_without_jit_the_model_sees_numbers(kind):
    seen = []

    def spy(x, p, t, u):
        seen.extend([] if isinstance(x, jax.core.Tracer) else [float(x[0])])
        return jnp.sin(x)

    model = jaxkf.Model(kind(spy, 0.1), SENSOR, START)
    with jax.disable_jit():
        eager = jaxkf.log_likelihood(model, {}, [1.0, 0.9], times=[0, 0.1])
    assert 1.0 in seen
    assert_allclose(eager, jaxkf.log_likelihood(model, {}, [1.0, 0.9], times=[0, 0.1]))


def test_a_gradient_in_a_sensor_with_compiling_turned_off():
    sensor = jaxkf.Observation(lambda x, p, t, u: p["c"] * x[:1], 0.1)
    model = jaxkf.Model(jaxkf.Map(lambda x, *_: 0.9 * x, 0.1), sensor, jaxkf.Gaussian(np.ones(3), 1.0))
    with jax.disable_jit():
        found = jax.grad(lambda c: jaxkf.log_likelihood(model, {"c": c}, [1.0]))(1.5)
    assert_allclose(found, jax.grad(lambda c: jax.scipy.stats.norm.logpdf(1.0, c, (c**2 + 0.1) ** 0.5))(1.5))


@pytest.mark.extended
def test_an_ordered_print_in_a_derivative_alone(capfd):
    square = jax.custom_jvp(lambda x: x**2)

    @square.defjvp
    def talking(primals, tangents):
        jax.debug.print("in the rule", ordered=True)
        return primals[0] ** 2, 2 * primals[0] * tangents[0]

    model = ode(lambda x, p, t, u: -p["a"] * square(x), solver="rk4", max_step=0.05)
    end = lambda a: jaxkf.simulate(model, {"a": a}, None, times=[0, 1], noise=False).states[1, 0]
    assert_allclose(jax.jit(jax.grad(end))(1.0), -1 / 4, rtol=1e-4)
    jax.effects_barrier()
    assert "in the rule" in capfd.readouterr().out


@pytest.mark.core
def test_an_ordered_print_in_a_drift_under_grad(capfd):
    def talking(x, p, t, u):
        jax.debug.print("at {}", t, ordered=True)
        return -p["a"] * x**2

    end = lambda a: jaxkf.simulate(ode(talking), {"a": a}, None, times=[0, 1], noise=False).states[1, 0]
    assert_allclose(jax.grad(end)(1.0), -1 / 4, rtol=1e-5)
    jax.effects_barrier()
    assert "at 0.0" in capfd.readouterr().out
