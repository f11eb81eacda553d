"""The plan of stages, starts, and points that are stationary without being optima."""

import dataclasses
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxkf
from benchmarks import search_cases
from jaxkf import Free, Varying
from jaxkf.fitting.data import join
from jaxkf.fitting.filter_problem import FilterProblem
from jaxkf.fitting.objectives.likelihood import Likelihood
from jaxkf.fitting.objectives.multi_step import MultiStep
from jaxkf.fitting.optimize import saddles, scoring, smoothness
from jaxkf.fitting.optimize.annealing import ANNEALING
from jaxkf.fitting.optimize.minimizer import State, Status
from jaxkf.fitting.optimize.search import Search
from jaxkf.fitting.optimize.starts import Starts
from jaxkf.fitting.optimize.trust_region import trust_region
from jaxkf.importers.petab.objective import TableLikelihood
from tests.fitting.conftest import static

TIMES = np.linspace(0, 10, 100)
NOISE = np.random.default_rng(0).normal(0, 0.1, 100)
WAVE = static(lambda x, p, t, u: x + jnp.sin(p["w"] * t + p["phase"]), 0.01)
TWO_DECAYS = static(lambda x, p, t, u: x + jnp.exp(-p["a"] * t) + jnp.exp(-p["b"] * t), 0.01**2)
PARABOLA = static(lambda x, p, t, u: x + jnp.stack([p["m"], p["m"] ** 2]), 1.0)
DECAYED = np.exp(-2 * TIMES) + np.exp(-0.3 * TIMES) + NOISE / 10


def stages(fit):
    return [each.name for each in fit.history]


def objective_of(model, params, ys, inputs=None):
    return Likelihood(FilterProblem.of(model, params, join([jaxkf.Series(ys, inputs=inputs)]), jaxkf.EKF()))


def search_of(objective, minimizer):
    return Search(objective, minimizer, 200, State(objective.problem.prior.start, objective.problem.prior))


def fit_level(regression, **options):
    params = {"a": 0.0, "b": Varying(0.0), "r": Free(1.0, 0)}
    return jaxkf.fit(regression, params, np.sin(TIMES) + NOISE, inputs=TIMES, rivals=False, **options)


def test_the_history_holds_the_stages_that_ran_and_is_saved(regression, tmp_path):
    fit = fit_level(regression)
    expected = "checks, symmetry, first shape, smoothness, fit, look around, more knots, intervals, tests"
    assert ", ".join(stages(fit)) == expected
    assert sum(each.iterations for each in fit.history) == fit.iterations > 0
    assert all(each.why and 0 <= each.compiling <= each.seconds for each in fit.history)
    assert len(str(fit.history).splitlines()) == 1 + len(fit.history)
    fit.save(tmp_path / "fit.npz")
    assert jaxkf.load_fit(tmp_path / "fit.npz").history == fit.history


def test_the_manual_lists_every_stage(regression):
    page = (Path(__file__).parents[2] / "docs" / "fitting-method.md").read_text()
    table = page.partition("## The search")[2].partition("\n###")[0]
    fit = fit_level(regression, starts=2)
    plans = [kind(fit._search.problem).plan() for kind in (Likelihood, MultiStep, TableLikelihood)]
    planned = {stage.name for plan in plans for part in plan[:-1] for stage in part}
    assert set(re.findall(r"^\| `([a-z ]+)` \|", table, re.MULTILINE)) == planned | set(stages(fit))


@pytest.mark.extended
def test_the_exact_gradient_is_compiled_only_where_the_cheap_one_leads_nowhere(regression):
    assert not fit_level(regression)._search.objective.insists
    with pytest.warns(RuntimeWarning, match="iterations ran out"):
        assert "exact gradient" in stages(fit_level(regression, max_iterations=1))


@pytest.mark.extended
def test_a_gain_that_acts_on_variances_alone_is_found_beside_a_curve():
    """The cheap gradient holds the Jacobians, and so sees nothing of it."""
    sensor = jaxkf.Observation(lambda x, p, t, u: p["gain"] * x + p["b"], 0.05**2)
    model = jaxkf.Model(jaxkf.Map(lambda x, p, t, u: 0 * x, 1.0), sensor, jaxkf.Gaussian(0.0, 1.0))
    halves = [jaxkf.Series(each) for each in np.split(3 * NOISE, 2)]
    fit = jaxkf.fit(model, {"gain": Free(1.0, 0), "b": Varying(0.0, knots=1)}, halves, rivals=False)
    assert fit.converged and fit.params["gain"] == pytest.approx((9 * NOISE.var() - 0.05**2) ** 0.5, rel=0.03)


def test_more_starts_repeat_every_search_of_fewer():
    def reached(starts, key):
        fit = jaxkf.fit(
            WAVE, {"w": Free(1.2), "phase": 0.0}, np.sin(2 * TIMES) + NOISE, times=TIMES, starts=starts, key=key
        )
        return fit.log_likelihood, [(each.start, each.name, each.iterations) for each in fit.history if each.start]

    one, searches = reached(1, None)
    assert searches[-1][0] > 2  # it tried more by itself, and so must a fit that is asked for two
    (two, first), (nine, later), (twelve, last) = (reached(starts, 4) for starts in (2, 9, 12))
    assert one == two <= nine <= twelve
    assert searches == first == later[: len(first)] and later == last[: len(later)]


@pytest.mark.parametrize("start", [0.05, 1.0, 10.0])
def test_two_rates_that_start_equal_come_apart(start):
    fit = jaxkf.fit(TWO_DECAYS, {"a": Free(start, 0), "b": Free(start, 0)}, DECAYED, times=TIMES)
    peer, _ = optimize.curve_fit(lambda t, a, b: np.exp(-a * t) + np.exp(-b * t), TIMES, DECAYED, [0.3, 2])
    assert fit.converged and fit.starts == 1 and not fit.unidentified
    assert_allclose(sorted(fit.params.values()), peer, rtol=1e-4)
    assert next(each.iterations for each in fit.history if each.name == "look around") == 0


def test_a_constant_that_nothing_reads_stays_at_its_start(regression, line):
    fit = jaxkf.fit(regression, {"a": Free(0.5), "b": 1.0, "r": 1.0, "B": Free(3.0)}, line[0], inputs=line[1])
    assert fit.params["B"] == 3.0 and fit.interval_methods["B"] == "none"


@pytest.fixture
def from_a_summit(monkeypatch):
    """Half a turn from the truth, the gradient is zero and the information is as large as at the optimum."""
    plan = Likelihood.plan
    monkeypatch.setattr(Likelihood, "plan", lambda self: plan(self)._replace(approach=(), second_tries=0))
    times = np.arange(100) * 2 * np.pi / 100
    return lambda: jaxkf.fit(WAVE, {"w": 1.0, "phase": Free(np.pi)}, np.sin(times), times=times)


def test_a_search_that_stands_on_a_summit_leaves_it(from_a_summit):
    fit = from_a_summit()
    assert fit.converged and np.cos(fit.params["phase"]) == pytest.approx(1)
    assert fit.stderr["phase"] == pytest.approx(0.1 / 50**0.5, rel=1e-3)


def test_a_summit_that_cannot_be_left_gets_no_interval(from_a_summit, monkeypatch):
    monkeypatch.setattr(saddles, "_MOST_ESCAPES", 0)
    with pytest.warns(RuntimeWarning, match="saddle"):
        fit = from_a_summit()
    assert fit.interval("phase") == (-np.inf, np.inf) and fit.verdict == "unusable"


def test_a_hessian_that_bends_the_wrong_way_widens_the_interval(from_a_summit, monkeypatch):
    monkeypatch.setattr(saddles, "_way_down", lambda search: None)
    monkeypatch.setattr(Likelihood, "behaves", lambda self, point: True)
    assert from_a_summit().stderr["phase"] > 5 * 0.1 / 50**0.5


@pytest.mark.slow
@pytest.mark.xfail(reason="The spreads of two rates that can swap do not settle, so the result depends on the start.")
def test_warfarin_from_equal_rates_does_as_well_as_from_unequal_ones(data_folder):
    equal, unequal = (search_cases.warfarin(data_folder, rates).fit() for rates in ((1.0, 1.0), (1.5, 0.7)))
    assert equal.marginal_log_likelihood > unequal.marginal_log_likelihood - 0.5


@pytest.mark.slow
def test_warfarin_leaves_a_start_with_equal_rates(data_folder):
    equal = search_cases.warfarin(data_folder).fit()
    assert equal.converged
    assert np.abs(np.log(equal.params["ktr"] / equal.params["ka"])).max() > 0.1
    assert equal.population["CL"].typical == pytest.approx(0.1348, rel=0.05)  # NONMEM's


@pytest.mark.parametrize("rows", [50, 60, 70])
def test_very_precise_data_do_not_end_at_a_straight_line(regression, rows):
    """Their smoothness circles until it is held. Which length does so at the worst moment is a matter of rounding."""
    ys = np.random.default_rng(1).normal(np.sin(np.arange(rows) / 10), 1e-5)
    params = {"a": 0.0, "b": Varying(0.0), "r": Free(1.0, 0)}
    assert jaxkf.fit(regression, params, ys, inputs=0 * ys, rivals=False).params["r"] < 1e-6


def test_a_smoothness_that_is_held_far_from_its_best_is_named(regression, monkeypatch):
    assert "unsettled" not in [each.code for each in fit_level(regression).concerns]
    monkeypatch.setattr(
        smoothness,
        "afresh",
        lambda objective, local, prior: smoothness.Solution(
            objective, local, smoothness.first_guess(local, prior), objective.sets
        ),
    )
    monkeypatch.setattr(scoring, "_MOST_TUNINGS", 0)
    assert "The smoothness of b did not settle" in str(fit_level(regression))


def test_searches_pay_for_their_freedom_and_among_equals_one_that_converged_wins(regression):
    fit = fit_level(regression)
    search = fit._search
    stalled = dataclasses.replace(search, state=search.state.ended(Status.STALLED))
    tried = Starts(search, 2, np.random.default_rng(0), searches={1: stalled, 2: search})
    tried.rate_unfinished()
    penalised = -fit.log_likelihood + search.state.prior(search.state.vector).value
    assert tried.criteria[2] - penalised == pytest.approx(fit.degrees_of_freedom, abs=1.5)
    assert tried.best is search


def test_searches_whose_filter_fails_do_not_agree(regression, line):
    with pytest.warns(RuntimeWarning, match="fails"):
        fit = jaxkf.fit(regression, {"a": Free(0.5), "b": np.nan, "r": 1.0}, line[0], inputs=line[1])
    assert (fit.starts, fit.starts_agreeing) == (8, 1)


def test_further_starts_scatter_in_the_users_units_and_within_a_prior(regression, line):
    params = {"a": Free(1e4), "b": Free(1e4, prior_sd=0.1), "r": Free(1.0, 0)}
    objective, rng = objective_of(regression, params, line[0], line[1]), np.random.default_rng(0)
    assert_allclose(np.std([objective.draw(rng) for _ in range(1000)], axis=0), [1e4, 0.1, 1], rtol=0.1)


def test_annealing_that_ends_worse_than_the_guess_is_undone(regression, line, monkeypatch):
    objective = objective_of(regression, {"a": Free(2.0), "b": -1.0, "r": 1e-4}, *line)
    search = search_of(objective, scoring.SCORING)
    monkeypatch.setattr(
        search, "descend", lambda *_, **how: setattr(search, "state", search.state.moved(np.array([9.0]), 0))
    )
    search.follow([ANNEALING])
    assert search.state.iterations > 0 and search.state.vector == 2


@pytest.mark.parametrize(
    "minimizer", [scoring.SCORING, trust_region(np.array([False]))], ids=["scoring", "trust region"]
)
def test_the_minimisers_learn_the_curvature_that_the_information_lacks(minimizer):
    """For the means m and m^2, a residual of 0.45 in the second takes 90% off the curvature, so plain steps crawl."""
    search = search_of(objective_of(PARABOLA, {"m": Free(0.1)}, np.array([[0.0, 0.45]])), minimizer)
    search.descend(search.objective, search.objective.sets, 1e-9)
    assert search.state.status is Status.CONVERGED and abs(search.state.vector) < 1e-3 and search.state.iterations < 9


def test_the_trust_region_knows_a_priors_curvature():
    search = search_of(
        objective_of(PARABOLA, {"m": Free(0.1, prior_sd=0.01)}, np.array([[2.0, 0.0]])), trust_region(np.array([False]))
    )
    search.descend(search.objective, search.objective.sets, 1e-5)
    assert search.state.iterations == 1 and search.state.vector == pytest.approx(0.1 + 1.898e-4, abs=1e-6)


def test_equal_rates_are_parted_before_any_step_and_unequal_ones_left_alone():
    for starts, ratio in (((1.0, 1.0), np.exp(0.15)), ((1.0, 2.0), 2.0)):
        params = {name: Free(start, 0) for name, start in zip("ab", starts, strict=True)}
        search = search_of(objective_of(TWO_DECAYS, params, DECAYED), scoring.SCORING)
        search.follow([saddles.SYMMETRY])
        assert np.exp(np.ptp(search.state.vector)) == pytest.approx(ratio)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_summit_is_left_by_its_lower_side(side):
    start = np.pi + side * 0.001
    objective = objective_of(
        WAVE, {"w": 2 * np.pi / 100, "phase": Free(start)}, np.sin(2 * np.pi * np.arange(100) / 100)
    )
    assert np.sign(saddles._way_down(search_of(objective, scoring.SCORING)) - start) == side


@pytest.mark.extended
def test_overlapping_forecasts_do_not_outweigh_a_prior():
    """A prior as precise as the data takes the estimate half of the way to it."""
    model = jaxkf.linear(lambda x, p, t, u: p["a"], 1.0, 1.0, 0.01, jaxkf.Gaussian(0.0, 5.0))
    ys = jaxkf.simulate(model, {"a": 0.9}, 0, times=range(1000)).observations
    alone = jaxkf.fit(model, {"a": Free(0.5)}, ys, horizon=8)
    estimate, error = alone.params["a"], alone.stderr["a"]
    both = jaxkf.fit(model, {"a": Free(estimate - error, prior_sd=error)}, ys, horizon=8)
    assert (estimate - both.params["a"]) / error == pytest.approx(0.5, abs=0.15)
