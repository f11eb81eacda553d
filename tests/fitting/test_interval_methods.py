"""Which method gives an interval, and that no limit on cost changes one in silence."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf
from jaxkf import Free, Series, Varying
from jaxkf.fitting.uncertainty import near_bounds
from tests.fitting.conftest import static

LOGARITHM = static(lambda x, p, t, u: x + jnp.log(p["b"]), lambda x, p, t, u: p["r"])
ROWS = np.arange(200.0)
WHITE = np.random.default_rng(0).normal(size=200)
CENTRED = (WHITE[:10] - WHITE[:10].mean()) / WHITE[:10].std()


def cells(count, first=0.5):
    rng = np.random.default_rng(1)
    others = [rng.normal(0, 1, 10) for _ in range(count - 1)]
    return [Series(ys, inputs=np.zeros(10)) for ys in [*(ys - ys.mean() + 0.6 for ys in others), first + CENTRED]]


@pytest.mark.parametrize("count", [4, 5, 30])
def test_more_series_leave_the_interval_of_one_as_it_is(regression, count):
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(1.0, 0, per_series=True), "r": 1.0}, cells(count))
    assert_allclose(np.array(fit.interval("b"))[:, -1], [0, 0.5 + 1.959964 / 10**0.5], atol=5e-3)
    is_limited = count == 30
    assert fit.interval_methods[f"b[{count - 1}]"] == ("rescaled normal" if is_limited else "profile likelihood")
    assert ("unprofiled" in [each.code for each in fit.concerns]) == is_limited


def test_a_constant_that_acts_through_its_logarithm_stays_on_that_scale_without_a_profile():
    fit = jaxkf.fit(LOGARITHM, {"b": Free(1.0, 0, per_series=True), "r": 2.0}, cells(30))
    assert fit.interval_methods["b[29]"] == "rescaled normal"
    assert_allclose(np.log(fit.interval("b"))[:, -1], stats.norm.interval(0.95, 0.5, 0.2**0.5), atol=1e-3)


def test_the_methods_are_printed_and_saved(regression, tmp_path):
    params = {"a": Free(1.0), "b": Free(0.0), "r": Free(1.0, 0)}
    fit = jaxkf.fit(regression, params, 2 * ROWS[:6] + WHITE[:6], inputs=ROWS[:6])
    assert "Intervals: Hessian for a, b; profile likelihood for r." in str(fit)
    fit.save(tmp_path / "fit.npz")
    loaded = jaxkf.load_fit(tmp_path / "fit.npz")
    assert (
        loaded.interval_methods == fit.interval_methods == {"a": "Hessian", "b": "Hessian", "r": "profile likelihood"}
    )
    # The variance's interval rests on a correction of its bias, which must be saved too.
    exact = 6 * fit.params["r"] / stats.chi2.ppf([0.975, 0.025], 4)
    assert_allclose(loaded.interval("r"), fit.interval("r"))
    assert abs(np.log(loaded.interval("r") / exact).mean()) < np.log(6 / 4) / 2


def test_a_shared_constant_keeps_its_hessian_among_many_series(regression):
    series = [Series(each.ys + np.arange(10), inputs=np.arange(10.0)) for each in cells(45)]
    fit = jaxkf.fit(regression, {"a": Free(0.0), "b": Free(0.0, per_series=True), "r": Free(1.0, 0)}, series)
    assert (fit.interval_methods["a"], fit.interval_methods["b[0]"]) == ("Hessian", "Fisher information")


def test_the_hessian_serves_beside_a_constant_at_its_bound():
    """With the mean m^2 for one channel, the information and the Hessian differ by its residual."""
    model = static(lambda x, p, t, u: x + jnp.stack([p["m"], p["m"] ** 2, p["c"]]), 1.0)
    fit = jaxkf.fit(model, {"m": Free(1.0), "c": Free(1.0, 0)}, np.array([[2.0, 0.5, -1.0]]))
    m = fit.params["m"]
    assert fit.at_bound == ("c",) and fit.stderr["m"] == pytest.approx((1 + 6 * m**2 - 1) ** -0.5, rel=0.01)


@pytest.mark.parametrize("bound", [{"upper": 3.0}, {"lower": -20.0}, {"lower": -5.0, "upper": 9.0}])
def test_a_far_bound_on_either_side_leaves_the_standard_error(regression, bound):
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(0.0, **bound), "r": 1.0}, WHITE, inputs=ROWS)
    assert fit.stderr["b"] == pytest.approx(200**-0.5, rel=1e-3)


def test_a_sandwich_widens_a_profile_and_never_narrows_it(regression):
    ys = 0.1 + (WHITE - WHITE.mean()) / WHITE.std()
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(1.0, 0), "r": 1 / 9}, ys, inputs=ROWS)
    assert fit.robust and fit.interval_methods["b"] == "profile likelihood"
    assert_allclose(fit.interval("b"), [0, 0.1 + 1.959964 * fit.stderr["b"]], atol=2e-3)
    assert fit.stderr["b"] == pytest.approx(200**-0.5, rel=0.25)
    search = fit._search
    assert near_bounds._by_sandwich(search.solution().local, search.state, sds=np.array([1e-3])) == 1


def test_a_band_allows_for_the_uncertainty_of_its_smoothness(regression):
    params = {"a": 0.0, "b": Varying(0.0), "r": 1.0}
    fit = jaxkf.fit(regression, params, np.sin(ROWS / 20) + WHITE, inputs=ROWS, rivals=False)
    estimates = fit._estimates
    term, root = estimates.parameters["b"], estimates.gaussian.columns(np.arange(len(estimates.vector)))
    given_smoothness = (term.basis.combine(root[term.positions], ROWS) ** 2).sum(1)
    assert 1.03 < np.mean(fit.stderr["b"](ROWS) ** 2 / given_smoothness) < 1.5
    draws = np.array([each["b"](ROWS) for each in fit.sample(0, 3000)])
    assert np.mean(draws.var(0) / fit.stderr["b"](ROWS) ** 2) == pytest.approx(1, abs=0.03)


def test_a_curve_faster_than_the_slow_cosines_is_tested_with_more(regression):
    rows = np.arange(600.0)
    ys = np.sin(2 * np.pi * rows / 12) + np.random.default_rng(0).normal(0, 0.5, 600)
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Varying(0.0), "r": Free(1.0, 0)}, ys, inputs=rows, rivals=False)
    assert fit.degrees_of_freedom > 60 and fit.varies["b"] < 1e-4


def test_the_sandwich_widens_each_series_own_constant(regression):
    series = [Series(each, inputs=np.zeros(100)) for each in np.split(WHITE, 2)]
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(0.0, per_series=True), "r": 0.01}, series)
    assert set(fit.interval_methods.values()) == {"sandwich"}
    assert_allclose(fit.stderr["b"], 0.1, rtol=0.25)


def test_a_constant_that_the_data_leave_open_by_many_decades_rests_on_its_prior():
    fit = jaxkf.fit(LOGARITHM, {"b": Free(1.0, 0, prior_sd=1.0), "r": 400.0}, 20 * CENTRED)
    assert fit.unidentified == ("b",) and "rests on its prior" in str(fit)


def test_draws_at_which_a_function_is_undefined_count_against_both_ends(regression):
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(0.0), "r": 1.0}, 0.3 + CENTRED, inputs=CENTRED)
    assert fit.interval(lambda p: np.sqrt(p["b"])) == (-np.inf, np.inf)


def test_the_spread_of_few_series_has_the_interval_of_the_analysis_of_variance(regression):
    means = np.array([-1.5, -0.2, 0.4, 1.3])
    series = [Series(mean + CENTRED, inputs=CENTRED) for mean in means]
    fit = jaxkf.fit(regression, {"a": 0.0, "b": jaxkf.RandomEffect(0.0), "r": 1.0}, series)
    ends = 3 * means.var(ddof=1) / stats.chi2.ppf([0.975, 0.025], 3) - 0.1
    assert_allclose(fit.population["b"].interval("sd"), np.sqrt(ends), rtol=0.05)


def test_float32_data_give_float64_where_rounding_would_move_an_estimate(regression):
    ys = (1e5 + WHITE).astype(np.float32)
    fit = jaxkf.fit(regression, {"a": 0.0, "b": Free(1e5), "r": 1.0}, ys, inputs=ROWS)
    assert fit.params["b"] == pytest.approx(ys.mean(dtype=float), abs=1e-6) and fit.params["b"].dtype == np.float64
