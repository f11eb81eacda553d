"""The fit's derivatives and its linear algebra, against finite differences and dense matrices."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from benchmarks import calibration
from jaxkf import Free, Series, Varying
from jaxkf.fitting.data import join
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.objectives.choice import objective_for
from jaxkf.fitting.quadratic.gaussian import factor
from tests.oracle import differences

# Linear in the state with fixed matrices, so that holding the model's Jacobians leaves nothing out.
DRIVEN = jaxkf.Model(
    jaxkf.ODE(
        lambda x, p, t, u: jnp.array([[-0.3, 1.0], [-1.0, -0.2]]) @ x + p["push"] * p["size"],
        cov=lambda x, p, t, u: p["q"] * jnp.array([1.0, 2.0]),
        tolerance=1e-9,
    ),
    jaxkf.Observation(
        lambda x, p, t, u: x + jnp.array([p["drift"], p["shared"]]),
        cov=lambda x, p, t, u: jnp.array([[p["r"], 0.05], [0.05, 0.3]]),
    ),
    lambda p: jaxkf.Gaussian(jnp.array([p["first"], 0.0]), cov=p["r"]),
)
UNKNOWNS = {
    "push": Varying([0.5, 0.2], prior_sd=[1.0, 2.0], per_series=True),
    "drift": Varying(0.3, 0, knots=7, per_series=True),
    "shared": Varying(0.1, knots=3, prior_sd=0.5),
    "size": Free(1.0, 0),
    "first": Free(0.1, per_series=True, log_prior=lambda x: -jnp.cosh(x)),
    "q": Free(0.1, 0, prior_sd=1.0),
    "r": Free(0.4, 0, per_series=True),
}


def problem_of(model, params, series):
    return FilterProblem.of(model, params, join(series), jaxkf.EKF())


@pytest.fixture(scope="module")
def driven():
    """Series of different lengths and times with missing values; the first is longer than a block of rows."""
    rng, series = np.random.default_rng(0), []
    for rows, start in ((70, 0.0), (25, 9.0), (1, 3.0)):
        ys = np.where(rng.random((rows, 2)) < 0.2, np.nan, rng.normal(size=(rows, 2)))
        series.append(Series(ys, times=start + np.cumsum(rng.uniform(0.05, 0.4, rows))))
    problem = problem_of(DRIVEN, UNKNOWNS, series)
    assert len(problem.tree.fronts) > 4
    return problem, series, problem.prior.start + 0.1 * rng.normal(size=problem.parameters.size)


def test_the_blocks_of_rows_add_up_to_the_verbs_likelihood(driven):
    problem, series, vector = driven
    params = [problem.parameters.of_series(i).values(vector, float) for i in range(3)]
    expected = sum(jaxkf.log_likelihood(DRIVEN, p, x.ys, times=x.times) for p, x in zip(params, series, strict=True))
    assert -objective_for(problem)(vector).value == pytest.approx(float(expected), rel=1e-7)


@pytest.mark.parametrize(("insists", "tolerance"), [(False, 2e-3), pytest.param(True, 1e-5, marks=pytest.mark.slow)])
def test_the_gradient_along_the_chain_matches_finite_differences(driven, insists, tolerance):
    problem, _, vector = driven
    objective, rng = dataclasses.replace(objective_for(problem), insists=insists), np.random.default_rng(1)
    gradient = objective.expand(objective(vector)).gradient + problem.prior(vector).gradient
    for term in problem.parameters.terms:
        way = np.zeros(len(vector))
        way[term.positions] = rng.normal(size=term.positions.shape)
        cost = lambda step, way=way: objective(vector + step * way).value + problem.prior(vector + step * way).value
        assert gradient @ way == pytest.approx((cost(1e-5) - cost(-1e-5)) / 2e-5, rel=tolerance), term.name


def test_elimination_along_the_tree_gives_the_dense_inverse(driven):
    problem, _, vector = driven
    objective, identity, at = objective_for(problem), np.eye(len(vector)), problem.prior(vector)
    jacobian = objective.expand(objective(vector)).jacobian
    dense, free = jacobian.times(identity), np.arange(len(vector)) % 7 != 3
    matrix = dense.T @ dense + problem.prior.curvature_times(at, identity) + 0.01 * identity
    expected = np.zeros_like(matrix)
    expected[np.ix_(free, free)] = np.linalg.inv(matrix[np.ix_(free, free)])
    gaussian = factor(jacobian, problem.prior, at, free=free, damping=0.01)
    assert_allclose(jacobian.pull(dense), dense.T @ dense, atol=1e-9)
    assert_allclose(gaussian.solve(identity), expected, atol=1e-8)
    assert_allclose(jacobian.leverages(gaussian.spreads), np.diag(dense @ expected @ dense.T), atol=1e-8)
    own = problem.parameters["push"].positions
    assert_allclose(gaussian.covariances(problem.tree)[own[3:], 3], expected[own[3:], own[:-3]], atol=1e-8)
    for block, variances in zip(problem.prior.blocks, gaussian.penalty_variances(problem.tree), strict=True):
        rows = block.times(identity)
        assert_allclose(variances, ((rows @ expected) * rows).sum(-1), atol=1e-7)


@pytest.mark.parametrize("horizon", [1, 8])
def test_exact_gradients_match_finite_differences_across_blocks(horizon):
    ys = jaxkf.simulate(calibration.ROTATION, calibration.TRUTH, 0, times=calibration.ROWS).observations
    problem = problem_of(calibration.ROTATION, calibration.GUESS, [Series(ys)])
    objective, start = dataclasses.replace(objective_for(problem, horizon), insists=True), problem.prior.start
    expected = differences(lambda vector: objective(vector).value, start)
    assert_allclose(objective.expand(objective(start)).gradient, expected, rtol=1e-5)
    if horizon == 1:
        assert_allclose(-problem.reverse_gradient(start, objective.setting), expected, rtol=1e-5)
