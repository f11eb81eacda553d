"""What the model's functions receive, and what is refused."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

import jaxkf
from jaxkf import ODE, Gaussian, Map, Model, Observation
from jaxkf.model.bounds import Bounds
from jaxkf.model.curves import Curve
from jaxkf.model.splines import Basis
from tests.oracle import LinearProblem, assert_matches

NAN, INVALID = np.nan, np.array([[1.0, 2], [2, 1]])


def same(x, *_):
    return x


PLAIN = Model(Map(same, 1.0), Observation(same, 1.0), Gaussian([0, 0], 1.0))


@pytest.mark.core
def test_each_function_gets_its_rows_time_and_input():
    model = Model(
        Map(lambda x, p, t, u: x + p["ramp"] + u["push"], lambda x, p, t, u: t * x**2),
        Observation(lambda x, p, t, u: x + t + u["push"], lambda x, p, t, u: t),
        lambda p: Gaussian(p["ramp"], p["spread"]),
    )
    params, inputs = {"ramp": lambda t: 10 * t, "spread": 2}, {"push": [3, 5]}
    result = jaxkf.filter(model, params, [NAN, 56], times=[2, 4], inputs=inputs)
    assert_allclose(result.mean[:, 0], [20, 43 + (56 - 52) * 802 / 806])
    assert_allclose(result.variance[:, 0], [2, 802 * 4 / 806])


def test_a_curve_is_a_b_spline_that_holds_its_ends_and_is_followed_inside_steps():
    coefficients, start = np.random.default_rng(0).normal(size=8), 1.7e9
    curve = Curve.of(Basis.even(start, 10.0, 5), coefficients, Bounds.between(np.array(-np.inf), np.array(np.inf)))
    spline, times = BSpline(2.0 * np.arange(-3, 9), coefficients, 3), np.array([-1, 0, 3.3, 10, 12])
    assert_allclose(curve(start + times), spline(times.clip(0, 10)), atol=1e-12)
    model = Model(ODE(lambda x, p, t, u: p["rate"], 0.0), Observation(same, 1.0), Gaussian(0.0, 0.0))
    result = jaxkf.filter(model, {"rate": curve}, np.full(3, NAN, np.float32), times=start + times[1:4])
    assert_allclose(result.mean[:, 0], [spline.integrate(0, t) for t in times[1:4]], atol=1e-4)


@pytest.mark.parametrize("count", [2, 6, 40])
def test_a_curve_on_uneven_and_repeated_knots_matches_scipy_on_the_host_and_compiled(count):
    rng = np.random.default_rng(count)
    edges = np.cumsum(rng.lognormal(0, 1, count))
    basis = Basis.through(np.sort(np.r_[edges, edges[1:-1][:1], edges[1:-1][:1]]))
    coefficients, times = rng.normal(size=basis.size), np.r_[edges, rng.uniform(edges[0], edges[-1], 50)]
    curve = Curve.of(basis, coefficients, Bounds.between(np.array(-np.inf), np.array(np.inf)))
    expected = BSpline(basis.origin + basis.knots, coefficients, 3)(times)
    assert_allclose(curve(times), expected, atol=1e-10)
    assert_allclose(jax.jit(lambda times: curve(times))(times), expected, atol=1e-10)
    finer = Basis.through(np.sort(np.r_[basis.origin + basis.knots[3:-3], times[-5:]]))
    assert_allclose(finer.combine(finer.imitate(basis, coefficients), times), expected, atol=1e-8)


def test_bounds_map_onto_their_range_and_back():
    bounds = Bounds.between(np.array([-np.inf, 1, -np.inf, 1]), np.array([np.inf, np.inf, 3, 3]))
    free = np.log(np.full(4, 3.0))
    assert_allclose(bounds.constrain(free), [np.log(3), 4, 3 - 1 / 3, 2.5])
    assert_allclose(bounds.unconstrain(np.asarray(bounds.constrain(free))), free)


@pytest.mark.parametrize("kind", [Map, ODE])
def test_augmented_parameters_equal_the_larger_linear_model(kind):
    model = Model(
        kind(lambda x, p, t, u: (x if kind is Map else 0) + p["push"], 0.5),
        Observation(lambda x, p, t, u: x + p["offsets"], [1.0, 2.0]),
        Gaussian(1.0, lambda x, p, t, u: p["spread"]),
    )
    priors = {"push": Gaussian(0.3, 0.2), "offsets": Gaussian([0, 1], [[1, 0.5], [0.5, 1]])}
    F, Q, P0 = np.eye(4), np.diag([0.5, 0.06, 0, 0]), np.diag([3, 0.2, 1, 1])
    F[0, 1], P0[2, 3], P0[3, 2] = 1, 0.5, 0.5
    if kind is ODE:
        Q[:2, :2] += [[0.02, 0.03], [0.03, 0]]
    H, ys = np.array([[1.0, 0, 1, 0], [1, 0, 0, 1]]), np.random.default_rng(0).normal(size=(5, 2))
    zeros = np.zeros((5, 1))
    larger = LinearProblem(F, H, Q, np.diag([1, 2]), zeros[:4], zeros[:2], np.array([1, 0.3, 0, 1]), P0, zeros, ys)
    tracking = jaxkf.augment(model, priors, walk={"push": 0.06})
    assert_matches(jaxkf.filter(tracking, {"spread": 3.0}, ys), larger.filtered())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Map(same, INVALID), "dynamics' cov must be positive semidefinite"),
        (lambda: Map(same, INVALID * np.outer([1e-9, 1e9], [1e-9, 1e9])), "positive semidefinite"),
        (lambda: Observation(same, [[1, 0], [0.5, 1]]), "observation's cov must be symmetric"),
        (lambda: Gaussian(0, -1), "initial cov must be finite, with no negative variance"),
        (lambda: Gaussian(np.zeros((3, 1)), 1), r"initial mean has shape \(3, 1\)"),
        (lambda: Map(same, np.ones((2, 3))), "square matrix"),
        (lambda: Map(np.eye(2), 1), "fn must be a function"),
        (lambda: Map(same, 1, angles=[True, False]), "must list positions"),
        (lambda: ODE(same, 1, solver="rk45"), "solver must be one of"),
        (lambda: ODE(same, 1, max_step=0), "max_step must be positive"),
        (lambda: Model(same, PLAIN.observation, PLAIN.initial), "dynamics must be"),
        (lambda: jaxkf.augment(PLAIN, {"a": Gaussian(0, 1)}, walk={"b": 1}), r"walk names \['b'\]"),
    ],
)
def test_refused_when_built(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": Map(lambda x, *_: x[:1], 1)}, r"dynamics' fn returned shape \(1,\)"),
        ({"dynamics": Map(lambda x, *_: x[:, None], 1)}, r"dynamics' fn returned shape \(2, 1\)"),
        ({"dynamics": Map(lambda *_: None, 1)}, "returned None"),
        ({"dynamics": Map(same, [1])}, r"dynamics' cov has shape \(1,\)"),
        ({"dynamics": Map(same, 1, angles=[2])}, "positions below 2"),
        ({"dynamics": Map(lambda x, p, *_: p["a"] * x, 1)}, "uses the parameter 'a'"),
        ({"observation": Observation(lambda x, *_: x[0], 1)}, "returns 1 channels"),
        ({"initial": lambda p: (0, 1)}, "must return a jaxkf.Gaussian"),
        ({"state_names": ["a"]}, "state_names has 1 names"),
        ({"dynamics": Map(same, lambda x, p, t, u: INVALID * (t == 1))}, "row 2, the dynamics' cov is not a cov"),
        ({"observation": Observation(same, lambda x, p, t, u: 1.5 - t)}, "row 2, the observation's cov is not a cov"),
    ],
)
def test_refused_when_run(change, message):
    with pytest.raises((KeyError, TypeError, ValueError), match=message):
        jaxkf.filter(replace(PLAIN, **change), {}, np.ones((4, 2)))


def test_an_invalid_covariance_under_jit_is_named_by_the_status():
    result = jax.jit(lambda Q: jaxkf.filter(replace(PLAIN, dynamics=Map(same, Q)), {}, np.ones((4, 2))))(INVALID)
    assert "the dynamics' cov is not a covariance" in result.status.message
    assert result.log_likelihood == -np.inf


def test_an_observation_that_is_undefined_in_a_gap_leaves_the_gradient_alone():
    model = Model(
        Map(lambda x, p, t, u: -x, 0.0),
        Observation(lambda x, p, t, u: jnp.sqrt(p["a"] * x), 1.0),
        lambda p: Gaussian(p["a"], 0.0),
    )
    assert_allclose(jax.jit(jax.grad(lambda a: jaxkf.log_likelihood(model, {"a": a}, [3, NAN, 4])))(2.0), 1 + 2)
