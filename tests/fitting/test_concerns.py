"""A fit's verdict, and the concerns behind it."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

import jaxkf
from jaxkf import Free, Varying, noise
from jaxkf.diagnostics.consistency import autocorrelation, checks_of
from jaxkf.fitting.checks import convergence, errors, free_run, runaway
from jaxkf.fitting.checks.concern import for_command_line
from jaxkf.fitting.checks.in_use import InUse
from jaxkf.fitting.optimize.minimizer import Status
from jaxkf.fitting.storage import format2
from jaxkf.fitting.uncertainty import assess

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = np.arange(200.0)
NOISE = np.random.default_rng(0).normal(0, 0.1, len(ROWS))
INPUTS = np.random.default_rng(1).normal(1, 1, len(ROWS))
PATTERNED = np.sin(ROWS / 4) + NOISE


@pytest.fixture(scope="module")
def fit_of(regression):
    def fit(ys, inputs=INPUTS, a=Free(1.0), b=Free(1.0), **options):
        return jaxkf.fit(regression, {"a": a, "b": b, "r": Free(1.0, 0)}, ys, inputs=inputs, **options)

    return fit


def severities(fit):
    return {each.code: each.severity for each in fit.concerns}


def named(fit, code):
    (found,) = [each for each in fit.concerns if each.code == code]
    return found


def test_a_right_model_is_usable(fit_of):
    fit = fit_of(2 * INPUTS + NOISE)
    assert (fit.verdict, fit.concerns, fit.message) == ("usable", (), f"Converged in {fit.iterations} iterations.")
    assert type(fit.verdict) is str and str(fit).endswith("These numbers can be used. No check found a problem.")


def test_the_worst_concern_leads_and_each_is_printed_once_and_saved(fit_of, tmp_path):
    fit = fit_of(PATTERNED + 13 * (ROWS == 50), inputs=0 * INPUTS)
    assert fit.verdict == "caution"
    assert list(severities(fit).items()) == [
        ("unread", "caution"),
        ("error-pattern", "caution"),
        ("outliers", "remark"),
    ]
    assert str(fit).endswith(str(fit.concerns[-1])) and "with caution" in fit._repr_html_()
    assert all(str(fit).count(each.problem) == 1 for each in fit.concerns) and str(fit).count("pattern in time") == 1
    fit.save(tmp_path / "fit.npz")
    loaded = jaxkf.load_fit(tmp_path / "fit.npz")
    assert (loaded.concerns, loaded.message) == (fit.concerns, fit.message)


def test_an_unfinished_fit_is_unusable(fit_of):
    with pytest.warns(RuntimeWarning):
        fit = fit_of(500 + NOISE, max_iterations=1)
    first = fit.concerns[0]
    assert (fit.verdict, first.code, first.severity) == ("unusable", "not-converged", "unusable")
    assert fit.message.startswith("The fit did not converge: it was still improving") and first.advice in fit.message
    assert for_command_line(first).advice == "Raise --max-iterations."


@pytest.mark.parametrize("status", [each for each in Status if each is not Status.CONVERGED], ids=str)
def test_every_ending_has_words_and_asks_for_more_starts_than_were_made(status):
    (found,) = convergence.ended(status, starts=20)
    assert found.problem.startswith("The fit did not converge: ") and found.advice and "=20" not in found.advice


def test_no_prior_is_advised_for_a_parameter_that_has_one(fit_of):
    advice = lambda **given: named(fit_of(NOISE, inputs=1 + 0 * INPUTS, **given), "undetermined").advice
    assert "prior_sd" in advice()
    assert "give b a prior" in advice(a=Free(1.0, prior_sd=1.0))
    assert "prior" not in advice(a=Free(1.0, prior_sd=1.0), b=Free(1.0, prior_sd=1.0))


def in_use(process=0.0, **sensor):
    same = lambda x, p, t, u: x
    model = jaxkf.Model(jaxkf.Map(same, process), jaxkf.Observation(same, **sensor), jaxkf.Gaussian(0.0))
    return InUse.of_model(model, jaxkf.EKF())


@pytest.mark.parametrize(
    ("remedy", "used"),
    [
        ("Varying", dataclasses.replace(in_use(cov=1.0), curves=("b",))),
        ("add process noise", in_use(0.1, cov=1.0)),
        ("add process noise", in_use(lambda x, p, t, u: p["q"], cov=1.0)),
        ("noise.Correlated", in_use(noise=noise.Correlated(noise.Normal(1.0), 1.0, 3.0))),
        ("StudentT", in_use(noise=[noise.Censored(noise.StudentT(1.0, 4.0), below=0.0)])),
        ("Estimate the noise", dataclasses.replace(in_use(cov=1.0), fitted_noise=True)),
        ("horizon", dataclasses.replace(in_use(cov=1.0), horizon=True)),
    ],
)
def test_advice_does_not_name_what_is_in_use(remedy, used):
    checks = checks_of([3 * PATTERNED[:, None] + 25 * (ROWS[:, None] == 50)])

    def advice(used):
        found = [*errors.of_checks(checks, used), *free_run.fails(ROWS, np.full((200, 1), np.nan), used)]
        return " ".join(each.advice for each in found)

    assert remedy in advice(in_use(cov=1.0)) and remedy not in advice(used)


def test_beside_a_curve_a_constant_at_its_bound_is_a_remark(fit_of):
    ys = NOISE - 0.02 * INPUTS
    assert severities(fit_of(ys, a=Free(1.0, 0)))["at-bound"] == "caution"
    fit = fit_of(ys + np.sin(ROWS / 30), a=Free(1.0, 0), b=Varying(1.0))
    assert (fit.verdict, severities(fit)["at-bound"]) == ("usable", "remark")


def test_a_constant_that_can_take_a_curves_place_is_a_caution(fit_of):
    fit = fit_of(NOISE + np.sin(ROWS / 30), inputs=1 + 0 * INPUTS, a=Free(1.0, 0), b=Varying(1.0))
    found = named(fit, "undetermined")
    assert found.severity == "caution" and "determine a, b." in found.problem


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_curve_that_runs_away_where_the_data_are_silent_is_named(fit_of, unit, monkeypatch):
    monkeypatch.setattr(assess, "confined", lambda moments, *_: moments)  # or it would not run away
    fading = np.where(ROWS < 40, 1.0, 1e-9)
    fit = fit_of(NOISE + fading * np.exp(ROWS / 20), inputs=fading / unit, a=Varying(unit, 0), b=Free(0.0))
    found = named(fit, "runaway-curve")
    assert found.severity == "caution" and found.problem.startswith("a runs away after time ")
    assert found.problem in fit.message


@pytest.mark.parametrize("truth", [5 * np.exp(-ROWS / 15), np.exp(ROWS / 20 - 3)], ids=["decay", "rise"])
def test_a_curve_that_the_data_follow_has_not_run_away(fit_of, truth):
    fit = fit_of(NOISE + truth, inputs=1 + 0 * INPUTS, a=Varying(1.0, 0), b=0.0)
    assert "runaway-curve" not in severities(fit)


def test_a_well_measured_peak_is_held_though_the_curve_is_known_far_better_after_it():
    rate = np.exp(-(((ROWS - 40) / 25) ** 2))
    away, held = runaway._away(rate, 0.001 + 0.3 * np.exp(-ROWS / 20), -np.inf, np.inf, False)
    assert held[40] and not away.any()


def test_a_curve_without_bounds_has_run_away_only_if_its_band_opens_too():
    plunge = np.maximum(ROWS - 150, 0) * 40
    away = lambda sd: runaway._away(200 + 20 * np.sin(ROWS / 9) - plunge, sd, -np.inf, np.inf, False)[0]
    assert away(3 + plunge / 3)[-1] and not away(3 + plunge / 3)[:150].any()
    assert not away(3 + plunge / 100).any()


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("fit-format-1-*.npz")), ids=lambda path: path.stem)
def test_a_fit_of_format_1_gets_concerns_from_its_fields(path):
    fit = jaxkf.load_fit(path)
    assert (fit.verdict == "unusable") == (not fit.converged)
    assert ("at-bound" in severities(fit)) == bool(fit.converged and fit.at_bound)
    assert ("error-pattern" in severities(fit)) == (fit.converged and not fit.checks.white)


def test_a_fit_of_format_2_keeps_its_message_and_its_advice(fit_of, tmp_path):
    fit = fit_of(PATTERNED)
    old = dataclasses.replace(fit, message=f"{fit.message} Use the UKF.")
    arrays = {}
    tree = {"format_version": 2, "fit": format2.encoded(format2.content_of(old), arrays)}
    np.savez(tmp_path / "old.npz", tree=np.frombuffer(json.dumps(tree).encode(), np.uint8), **arrays)
    loaded = jaxkf.load_fit(tmp_path / "old.npz")
    assert (loaded.message, loaded.verdict, loaded.params) == (old.message, "caution", fit.params)
    assert named(loaded, "saved-advice").problem.endswith("Use the UKF.")
    assert named(loaded, "error-pattern").problem == named(fit, "error-pattern").problem


def test_autocorrelation_is_numpys():
    full = np.correlate(PATTERNED, PATTERNED, "full")[len(ROWS) - 1 :]
    found = autocorrelation(np.c_[PATTERNED, 0 * ROWS], 5)
    np.testing.assert_allclose(found, np.c_[full[1:6] / full[0], np.zeros(5)])
