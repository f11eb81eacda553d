"""What a running fit shows, and how it stops."""

import io
import sys
import threading
import time

import jax
import numpy as np
import pytest

import jaxkf
from jaxkf import Free, Varying
from jaxkf.fitting import conclusion, progress, watch
from jaxkf.fitting.objectives.likelihood import Likelihood

ROWS = np.arange(200.0)
YS = 5 + np.sin(ROWS / 20) + np.random.default_rng(0).normal(0, 0.5, 200)


def fit_level(regression, **options):
    return jaxkf.fit(regression, {"a": 0.0, "b": Varying(0.0), "r": Free(1.0, 0)}, YS, inputs=0 * ROWS, **options)


@pytest.fixture
def after_steps(monkeypatch):
    """Call a function within the sixth expansion, by when the curve is near the data."""
    expand, calls = Likelihood._expand, []

    def arrange(action):
        def counted(self, point):
            calls.append(point)
            if len(calls) == 6:
                action()
            return expand(self, point)

        monkeypatch.setattr(Likelihood, "_expand", counted)
        return calls

    return arrange


def press_ctrl_c(*_):
    raise KeyboardInterrupt


def assert_untested(fit, code):
    assert not fit.converged and fit.verdict == "unusable" and fit.concerns[0].code == code
    assert np.isnan(fit.varies["b"]) and "p <" not in str(fit) and "p =" not in str(fit) and "nan" not in str(fit)


def test_max_seconds_returns_the_best_fit_so_far_without_a_test(regression, after_steps, tmp_path):
    calls = after_steps(lambda: setattr(watch.current(), "began", time.monotonic() - 1001))
    with pytest.warns(RuntimeWarning, match="limit of 1000 s ran out"):
        fit = fit_level(regression, max_seconds=1000)
    assert_untested(fit, "out-of-time")
    assert len(calls) <= 7 and np.mean(fit.params["b"](ROWS)) == pytest.approx(5, abs=0.5)
    assert np.isfinite(fit.interval("b")).all()
    fit.save(tmp_path / "fit.npz")
    assert str(jaxkf.load_fit(tmp_path / "fit.npz")) == str(fit)


def test_a_limit_that_is_over_at_once_gives_the_start_and_no_interval(regression):
    with pytest.warns(RuntimeWarning, match="Raise max_seconds"):
        fit = fit_level(regression, max_seconds=1e-9)
    assert_untested(fit, "out-of-time")
    assert fit.params["r"] == 1 and fit.interval("r") == (0, np.inf)


def test_a_limit_that_is_not_reached_changes_nothing(regression):
    assert str(fit_level(regression, max_seconds=1e6)) == str(fit_level(regression))


@pytest.mark.parametrize("limit", [0, -1.0, np.nan, "10"])
def test_a_bad_limit_is_refused(regression, limit):
    with pytest.raises(ValueError, match="max_seconds must be a positive number"):
        fit_level(regression, max_seconds=limit)


def test_ctrl_c_costs_at_most_one_more_iteration(regression, after_steps):
    calls = after_steps(press_ctrl_c)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        assert_untested(fit_level(regression), "interrupted")
    assert len(calls) <= 7


def test_ctrl_c_among_the_tests_reports_none(regression, monkeypatch):
    monkeypatch.setattr(conclusion, "try_rivals", press_ctrl_c)
    with pytest.warns(RuntimeWarning, match='interrupted in the stage "tests"'):
        fit = fit_level(regression)
    assert_untested(fit, "interrupted")
    assert fit.interval("r") == fit_level(regression, rivals=False).interval("r")


class Screen(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.is_terminal, self.written = is_terminal, threading.Event()

    def isatty(self):
        return self.is_terminal

    def write(self, text):
        count = super().write(text)
        self.written.set()
        return count

    def await_text(self, text):
        while text not in self.getvalue():
            assert self.written.wait(30)
            self.written.clear()


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
def test_progress_tells_compiling_from_searching(regression, after_steps, monkeypatch, place):
    screen = Screen(place == "terminal")
    monkeypatch.setattr(sys, "stdout" if place == "notebook" else "stderr", screen)
    monkeypatch.setattr(progress, "_LOG_SECONDS", progress._BAR_SECONDS)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)

    def search_and_compile():
        screen.await_text("iteration")
        jax.jit(lambda x: screen.await_text("compiling: ") or x)(0.0)

    after_steps(search_and_compile)
    fit = fit_level(regression, rivals=False)
    shown = screen.getvalue()
    assert "searching: " in shown and max(each.compiling for each in fit.history) > 0
    if place == "log":
        assert shown.startswith("jaxkf: ") and "\r" not in shown
    else:
        assert "\r[" in shown and "\n" not in shown and not shown.split("\r")[-2].strip()


def test_progress_can_be_switched_off(regression, after_steps, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen(True))
    after_steps(lambda: time.sleep(2 * progress._BAR_SECONDS))
    fit_level(regression, progress=False)
    assert not screen.getvalue()
