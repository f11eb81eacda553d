"""What a report says and draws."""

import dataclasses
import html
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxkf
from jaxkf import Free, Varying
from jaxkf.fitting.checks.concern import Concern, Severity
from jaxkf.fitting.data import join
from jaxkf.fitting.holdout import HeldOut
from jaxkf.fitting.result import view_of
from jaxkf.fitting.summary import rounded
from jaxkf.report.axes import Band, OverTime, suits_log
from jaxkf.report.course import Analysis, courses_of
from jaxkf.report.figures import plots
from jaxkf.report.files import save_fit
from jaxkf.report.outcome import analyse
from jaxkf.report.source import Source

ROWS = np.arange(80.0)
NOISE = np.random.default_rng(0).normal(0, 0.1, 80)
LEVEL = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: x),
    jaxkf.Observation(lambda x, p, t, u: p["level"] + 0 * x, cov=lambda x, p, t, u: p["sd"] ** 2),
    jaxkf.Gaussian(0.0),
)


def fit_level(ys, level=Free(1.0), **options):
    return jaxkf.fit(LEVEL, {"level": level, "sd": Free(1.0, 0)}, ys, **options)


def verdict_of(fit, path):
    section = re.search(r'<section class="verdict.*?</section>', fit.report(path / "page.html").read_text(), re.DOTALL)
    return html.unescape(re.sub("<.*?>", "", section[0]))


def filtered(model, ys, times, params=None):
    return Analysis(model, params or {}, join([jaxkf.Series(ys, times=times)]), jaxkf.EKF(), None)


def test_a_right_model_can_be_used_and_is_not_praised_for_its_fitted_noise(tmp_path):
    fit = fit_level(2 + NOISE)
    assert "can be used. No check found a problem" in " ".join(verdict_of(fit, tmp_path).split())
    assert "consistent" not in str(fit) and "<td" in fit._repr_html_()
    fit.save(tmp_path / "fit.npz")
    assert "can be used" in verdict_of(jaxkf.load_fit(tmp_path / "fit.npz"), tmp_path)


def test_a_pattern_leads_with_advice(tmp_path):
    said = verdict_of(fit_level(np.sin(ROWS / 8) + NOISE), tmp_path)
    assert re.search(r"caution.*largest problem: .*clear pattern.*What to do: .*jaxkf.Varying", said, re.DOTALL)


def test_an_unfinished_fit_is_not_to_be_used(tmp_path):
    with pytest.warns(RuntimeWarning):
        fit = fit_level(500 + NOISE, max_iterations=1)
    assert re.search(r"Do not rely.*What to do: Raise max_iterations", verdict_of(fit, tmp_path), re.DOTALL)


def test_a_fit_is_saved_with_the_concerns_that_only_its_report_has(tmp_path):
    fit = fit_level(2 + NOISE)
    outcome = analyse(Analysis.of(view_of(fit)), Source(("y",)), hold_out=False)
    extra = Concern("no-blank", Severity.CAUTION, "No well is flat.")
    save_fit(view_of(fit), dataclasses.replace(outcome, cautions=(extra,)).verdict, tmp_path)
    loaded = jaxkf.load_fit(tmp_path / "fit.npz")
    assert (fit.verdict, loaded.verdict, loaded.concerns) == ("usable", "caution", (extra,))


def test_the_report_knows_a_fit_only_through_its_view():
    package = Path(jaxkf.__file__).parent
    private = "|".join(field.name for field in dataclasses.fields(jaxkf.Fit) if field.name.startswith("_"))
    for path in [*package.glob("report/*.py"), *package.glob("cli/*.py"), *package.glob("systems/*.py")]:
        text = path.read_text(encoding="utf-8")
        assert not re.search(rf"(?<!self)\.({private}|_refittable)\b", text), path.name
        assert path.parent.name != "report" or "jaxkf.fitting.result" not in text, path.name


def test_a_falling_curve_is_said_to_fall():
    assert re.search(r"falls from 1\.\d+ to 0\.\d+", str(fit_level(1.5 - ROWS / 100 + NOISE, Varying(1.0))))


def test_a_wild_free_run_a_negative_amount_and_swapped_columns_are_named():
    model = jaxkf.Model(
        jaxkf.ODE(lambda x, p, t, u: jnp.array([0.1 * x[0], -1.0]), cov=1.0),
        jaxkf.Observation(lambda x, p, t, u: x, cov=0.01),
        jaxkf.Gaussian([5.0, 5.0], cov=1.0),
        state_names=["hare", "lynx"],
    )
    outcome = analyse(filtered(model, 5 + np.c_[NOISE, -NOISE], ROWS), Source(("Lynx", "Hare")))
    said = str(outcome.verdict)
    assert "'Lynx' is taken as a measurement of hare" in said and "free run of lynx falls below zero" in said
    assert re.search(r"takes 'Lynx' to 13,\d\d\d, where the data reach 5\.2", said)


def test_an_ode_is_drawn_between_its_rows_and_only_once():
    swing = jaxkf.ODE(lambda x, p, t, u: jnp.array([x[1], -x[0]]))
    model = jaxkf.Model(swing, jaxkf.Observation(lambda x, p, t, u: x, cov=0.01), jaxkf.Gaussian([0.0, 1.0]))
    times = np.pi * np.arange(5.0)  # at which the first state is always zero
    outcome = analyse(filtered(model, np.c_[np.sin(times), np.cos(times)], times), Source(("a", "b")))
    _, fine, (low, high) = outcome.courses
    assert_allclose(fine.signal.mean[:, 0], np.sin(fine.times), atol=1e-6)
    assert fine.signal.mean[:, 0].max() > 0.999 and outcome.courses.at_rows.times.tolist() == times.tolist()
    assert_allclose(high - low, 2 * 1.96 * 0.1, rtol=1e-3)
    assert not {"States", "Free run"} & {plot.title for plot in plots(outcome)}


def test_the_band_over_counts_is_that_of_their_distribution():
    counts = jaxkf.Observation(lambda x, p, t, u: x, noise=jaxkf.noise.Poisson())
    model = jaxkf.Model(jaxkf.Map(lambda x, p, t, u: 10 * x), counts, jaxkf.Gaussian(1.0))
    low, high = courses_of(filtered(model, [1.0, 9, 104], None)).predictive
    assert_allclose([low[:, 0], high[:, 0]], stats.poisson.interval(0.95, [1, 10, 100]), atol=2)
    assert low.min() == 0


def drawn(times, band):
    view = OverTime(ax := Figure().add_subplot(), Source(()))
    view.estimate(times, band)
    return ax, view.finish()


def test_an_endless_band_fills_the_panel_and_a_wide_end_does_not_flatten_the_curve():
    line = np.sin(ROWS / 8)
    ax, remark = drawn(ROWS, Band(line, line - np.inf, line + np.inf))
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == ax.get_ylim() and "no end" in remark
    ax, remark = drawn(ROWS, Band(line, line - 0.1, line + np.where(ROWS > 77, 1e6, 0.1)))
    assert np.ptp(ax.get_ylim()) < 3 * np.ptp(line) and "1e+06" in remark


def test_years_are_whole_and_log_axes_are_for_what_spans_decades():
    ax, _ = drawn(1900 + ROWS[:21], Band(*[ROWS[:21]] * 3))
    assert (ax.get_xticks() % 1 == 0).all()
    assert suits_log(np.exp(ROWS / 8)) and not suits_log(ROWS) and not suits_log(np.exp(ROWS / 8) - 2)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.547312, 0.063, "0.547"),
        (1234.5, 210, "1230"),
        (1.7e9 + 190.26, 3.0, "1700000190.3"),
        (2.345e-9, 1e-10, "2.35e-09"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert rounded(value * (1 + 1e-15), error) == text


@pytest.mark.parametrize(("ratio", "words"), [(0.5, "better than"), (0.98, "about as good as"), (6.7, "worse than")])
def test_forecasts_are_compared_in_plain_words(ratio, words):
    assert f'are {words} "no change"' in str(HeldOut(1, np.array([ratio]), np.ones(1), True))
