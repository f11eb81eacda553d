"""A curve is said to vary only once it has beaten the other explanations, and it stays within reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxkf
from benchmarks import claims_cases
from jaxkf import Free, Series, Varying, noise
from jaxkf.fitting.rivals import contest
from jaxkf.fitting.rivals.results import Kind

ROWS = np.arange(150.0)
INPUTS = np.random.default_rng(0).uniform(0, 2, 150)
DRIFT = 2 + ROWS / 150
TANK = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: 0.6 * x + p["inflow"] * u),
    jaxkf.Observation(lambda x, p, t, u: x + p["offset"], cov=lambda x, p, t, u: p["sd"] ** 2),
    jaxkf.Gaussian(0.0),
)
CONSTANTS = {"inflow": Free(1.0, 0), "offset": Free(1.0), "sd": Free(1.0, 0)}
GUESS = CONSTANTS | {"inflow": Varying(1.0, 0)}


def levels(inflow=2.0, offset=3.0, process=0.0, lingering=0.0, seed=0, inputs=INPUTS):
    shocks, slow, white = np.random.default_rng(seed).normal(size=(3, len(inputs)))
    tank = lfilter([0, 1], [1, -0.6], inflow * inputs + process * shocks)
    return tank + offset + lfilter([lingering * 0.19**0.5], [1, -0.9], slow) + 0.2 * white


def fit_tank(ys, params=GUESS, inputs=INPUTS, **options):
    return jaxkf.fit(TANK, params, ys, inputs=inputs, **options)


def codes(fit):
    return [each.code for each in fit.concerns]


@pytest.fixture(scope="module")
def drifting():
    return fit_tank(levels(DRIFT))


def test_a_true_drift_beats_every_rival(drifting):
    assert drifting.verdict == "usable" and drifting.varies["inflow"] < 0.001
    said = str(drifting).partition("explains the data better than")[2]
    assert all(rival in said for rival in ("process noise", "correlated errors", "a curve in offset"))


def test_leads_do_not_depend_on_units(drifting):
    params = {"inflow": Varying(1e-8, 0), "offset": Free(1e-8), "sd": Free(1e-8, 0)}
    other = fit_tank(1e-8 * levels(DRIFT), params, times=1.7e9 + 3600 * ROWS)
    (first,), (second,) = drifting._trial.contests, other._trial.contests
    assert [each.lead for each in second.rivals] == pytest.approx([each.lead for each in first.rivals], abs=0.3)


@pytest.mark.parametrize("wrong", [{"process": 0.5}, {"lingering": 0.7}], ids=str)
def test_noise_that_the_model_lacks_is_not_taken_for_a_drift(wrong):
    fits = [fit_tank(levels(seed=seed, **wrong)) for seed in range(6)]
    fooled = [fit for fit in fits if fit.varies["inflow"] < 0.05]
    assert fooled and all(fit.verdict == "caution" and "has rivals" in str(fit) for fit in fooled)
    assert all(fit.concerns[0].code in ("rival-process-noise", "rival-correlated-errors") for fit in fooled)


@pytest.mark.parametrize("seed", [6, 22])
def test_slow_errors_are_found_though_the_curve_has_absorbed_them_all(seed):
    errors = lfilter([0.1], [1, -0.9], np.random.default_rng(seed).normal(size=250))[100:]
    fit = fit_tank(3 + errors, {"inflow": 0.0, "offset": Varying(1.0), "sd": Free(1.0, 0)})
    assert fit.varies["offset"] < 0.05 and codes(fit)[0] == "rival-correlated-errors"


def test_a_curve_that_meets_its_bound_still_varies():
    params = {"inflow": 0.0, "offset": Varying(1.0, 0, 2.5), "sd": Free(1.0, 0)}
    assert (
        fit_tank(np.random.default_rng(0).normal(1 + ROWS[:60] / 30, 0.1), params, INPUTS[:60]).varies["offset"] < 0.01
    )


@pytest.mark.extended
def test_parameters_may_be_numbered():
    sensor = jaxkf.Observation(lambda x, p, t, u: p[0] + p[1] * (1 + u / 100), cov=0.01)
    model = jaxkf.Model(jaxkf.Map(lambda x, p, t, u: x), sensor, jaxkf.Gaussian(0.0))
    fit = jaxkf.fit(model, {0: Varying(1.0), 1: Free(1.0)}, np.random.default_rng(0).normal(DRIFT, 0.1), inputs=INPUTS)
    assert "cannot tell a curve in 0 from one in 1" in str(fit)


def test_the_parameter_that_really_varies_is_named():
    fit = fit_tank(levels(DRIFT), CONSTANTS | {"offset": Varying(1.0)})
    assert fit.varies["offset"] < 0.001 and (fit.verdict, codes(fit)[0]) == ("caution", "rival-parameter")
    assert "inflow Varying and offset Free" in fit.concerns[0].advice and fit.concerns[0].problem in fit.message
    assert fit.which_varies().index[0] == "inflow"


def test_a_curve_that_is_needed_beside_a_stronger_rival_is_not_called_constant():
    fit = fit_tank(levels(DRIFT, offset=3 + np.sin(ROWS / 12) / 2), CONSTANTS | {"offset": Varying(1.0)})
    assert "offset seems to vary as well. Make inflow Varying too." in fit.message


def test_curves_that_cannot_be_told_apart_are_named(regression):
    inputs = np.r_[np.zeros(10), np.ones(140)]  # so a and b differ only before either has changed
    ys = np.random.default_rng(0).normal(2 * inputs + 3 + np.sin(ROWS / 40) ** 4, 0.2)
    fit = lambda b: jaxkf.fit(regression, {"a": Varying(1.0), "b": b, "r": Free(1.0, 0)}, ys, inputs=inputs)
    one, both = fit(Free(1.0)), fit(Varying(1.0))
    assert codes(one)[0] == "indistinguishable-curves" and "curve in a from one in b" in one.message
    assert min(both.varies.values()) > 0.05 and "One of a and b varies" in both.message


def test_without_rivals_the_result_says_so():
    fit = fit_tank(levels(DRIFT), CONSTANTS | {"offset": Varying(1.0)}, rivals=False)
    assert codes(fit)[-1] == "rivals-not-tried" and "Rivals were not tried" in fit.message
    assert "rival-parameter" not in codes(fit)


def test_rivals_compile_nothing(drifting, caplog):
    with jax.log_compiles():
        fit = fit_tank(levels(DRIFT, seed=1))
        fit.which_varies()
    assert fit._trial.contests and not [each for each in caplog.records if each.message.startswith("Compiling")]


def test_a_rival_that_cannot_be_fitted_is_not_counted_as_beaten(monkeypatch):
    explain = contest.explain

    def failing(effects, curves, source, *more, **options):
        found = explain(effects, curves, source, *more, **options)
        return found._replace(evidence=-np.inf) if source.name == Kind.PROCESS_NOISE else found

    monkeypatch.setattr(contest, "explain", failing)
    fit = fit_tank(levels(DRIFT))
    assert (fit.verdict, codes(fit)) == ("caution", ["rivals-not-tried"]) and "process noise" not in str(fit)


def test_ctrl_c_during_the_comparison_keeps_the_fit(drifting, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(contest, "explain", interrupt)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        fit = fit_tank(levels(DRIFT))
    assert fit.verdict == "unusable" and fit.params["sd"] == drifting.params["sd"]


@pytest.mark.parametrize(
    ("truth", "first"),
    [({}, "nothing"), ({"inflow": DRIFT}, "inflow"), ({"offset": 3 + 2 * np.sin(ROWS / 25)}, "offset")],
)
def test_which_varies_on_a_fit_of_constants_that_lacks_noise(truth, first):
    table = fit_tank(levels(process=0.2, **truth), CONSTANTS).which_varies()
    assert table.index[0] == first and set(table.index) == {"nothing", "inflow", "offset"}
    assert table.weight.sum() == pytest.approx(1) and table.weight.is_monotonic_decreasing


@pytest.mark.parametrize(("inflow", "first"), [(2.0, "nothing"), (DRIFT, "inflow")])
def test_which_varies_on_a_fit_to_forecasts(inflow, first):
    assert fit_tank(levels(inflow), CONSTANTS, horizon=4).which_varies().index[0] == first


def test_which_varies_takes_names_and_refuses_others(drifting, tmp_path):
    assert list(drifting.which_varies(["offset"]).index) == ["nothing", "offset"]  # as inflow stays a curve
    for names in (["sd"], ["outflow"], []):
        with pytest.raises(ValueError, match=r"names .*\['inflow', 'offset'\]"):
            drifting.which_varies(names)
    drifting.save(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="needs the model and the data"):
        jaxkf.load_fit(tmp_path / "fit.npz").which_varies()


def test_the_comparison_is_saved_and_drawn(drifting, tmp_path):
    drifting.which_varies()
    drifting.save(tmp_path / "fit.npz")
    loaded = jaxkf.load_fit(tmp_path / "fit.npz")
    assert str(loaded) == str(drifting) and loaded.marginal_log_likelihood == drifting.marginal_log_likelihood
    page = loaded.report(tmp_path / "page.html").read_text()
    assert "Which parameter varies?" in page and "Each curve against its rivals" in page


def test_a_lively_curve_in_a_long_recording_is_compared_on_its_first_stretch():
    rows = np.arange(900.0)
    inputs = np.resize(INPUTS, 900)
    fit = fit_tank(levels(2 + np.sin(rows / 8) / 2, inputs=inputs), inputs=inputs)
    assert fit.degrees_of_freedom > 100 and fit.verdict == "usable" and fit._trial.contests[0].rivals
    assert fit.which_varies().index[0] == "inflow"


@pytest.mark.extended
def test_rivals_of_a_shared_curve_in_a_population():
    cells = [
        Series(levels(DRIFT, offset=seed, seed=seed)[: 150 - 9 * seed], inputs=INPUTS[: 150 - 9 * seed])
        for seed in range(4)
    ]
    right = jaxkf.fit(TANK, GUESS | {"offset": jaxkf.RandomEffect(1.0)}, cells)
    wrong = jaxkf.fit(TANK, CONSTANTS | {"offset": Varying(1.0, per_series=True)}, cells)
    assert right.verdict == "usable" and right._trial.contests[0].rivals and codes(wrong)[0] == "rival-parameter"


@pytest.mark.extended
def test_a_rival_is_found_from_a_fit_that_a_wrong_curve_has_bent():
    case = claims_cases.ring(["alpha"], varying="delta")
    for seed in range(3):
        assert "A curve in delta explains the data better" in case.fit(seed).concerns[0].problem


@pytest.mark.slow
def test_a_rate_and_its_process_noise_do_not_run_off_together_beside_a_curve():
    fit = claims_cases.decay(swing=0.2).fit(5)
    assert fit.converged and fit.params["d"] < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "family",
    [
        noise.StudentT("sd", 4),
        noise.Censored(noise.Normal("sd"), below=6.0),
        noise.Correlated(noise.Normal(0.2), "sd", 9.0),
    ],
)
def test_rivals_under_other_families_of_noise(family):
    model = jaxkf.Model(TANK.dynamics, jaxkf.Observation(TANK.observation.fn, noise=family), TANK.initial)
    truth = {"inflow": lambda t: 2 + jnp.sin(t / 20), "offset": 3.0, "sd": 0.2}
    ys = jaxkf.simulate(model, truth, 0, times=ROWS, inputs=INPUTS).observations
    assert jaxkf.fit(model, GUESS, ys, inputs=INPUTS).verdict == "usable"
    assert jaxkf.fit(model, CONSTANTS, ys, inputs=INPUTS).which_varies().index[0] == "inflow"


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("lower", [None, 0])
def test_where_the_data_are_silent_a_curve_and_its_band_stay_within_reach(unit, lower, tmp_path):
    inputs, truth = INPUTS * (ROWS < 30), 2 * np.exp(ROWS / 40)
    fit = fit_tank(levels(truth, inputs=inputs), GUESS | {"inflow": Varying(unit, lower)}, inputs / unit)
    low, high = (end / unit for end in fit.interval("inflow"))
    assert ((low < truth) & (truth < high))[:29].mean() > 0.8 and (high - low)[15] < 0.3
    assert np.max(fit.params["inflow"](ROWS)) < 6 * unit and high.max() < 10 and low[-1] < truth[0]
    assert "held-within-reach" in codes(fit)
    draws = [each["inflow"](149.0) / unit for each in fit.sample(0, 400)]
    assert 0.9 < np.mean((low[-1] < draws) & (draws < high[-1])) < 0.99
    fit.save(tmp_path / "fit.npz")
    assert np.array_equal(jaxkf.load_fit(tmp_path / "fit.npz").interval("inflow"), fit.interval("inflow"))


def test_a_positive_curve_that_falls_to_zero_keeps_a_useful_band():
    truth = 3 * np.exp(-((ROWS / 30) ** 2)) + 0.01
    for seed in range(3):
        low, high = fit_tank(levels(truth, seed=seed)).interval("inflow")
        assert high[90:].max() < 0.25 and ((low < truth) & (truth < high)).mean() > 0.8


@pytest.mark.slow
def test_swameyes_input_has_a_useful_band_once_it_is_gone(data_folder):
    from benchmarks.recordings import fit_input

    fit = fit_input(data_folder)[0]
    assert fit.verdict == "usable" and 0.012 < fit.interval("input", np.linspace(40, 60, 21))[1].max() < 0.2
