from pathlib import Path

import jax
import numpy as np
import pytest

import jaxkf
from jaxkf.fitting.terms.term import Unknown
from jaxkf.systems import repressilator, repressilator_cell_for
from jaxkf.systems.rings import account
from jaxkf.systems.rings.cell import CELL, QUICK_CELL
from jaxkf.systems.rings.period import period_of
from tests.cli.support import run, summary

AMOUNTS = np.array([3.0, 40, 0.8, 5, 20, 1.5])
STATE = np.log(np.r_[AMOUNTS, 1])
PLAIN_CELL = {"alpha_ratios": 1.0, "beta_ratios": 1.0, "mrna_sd": 0.0, "process_sd": 0.0, "activity_sd": 0.0}
PLAIN_CELL |= {"activity_time": 1.0, "noise_floor": 0.0}


def test_with_equal_genes_it_is_the_plain_ring_in_logarithms():
    plain, params = repressilator(molecules=1e4)
    arguments = (params | PLAIN_CELL | {"rate": 0.3}, 0.0, None)
    drift, noise = (np.asarray(each(AMOUNTS, *arguments)) for each in (plain.dynamics.fn, plain.dynamics.cov))
    np.testing.assert_allclose(CELL.dynamics.fn(STATE, *arguments)[:6], drift / AMOUNTS, 1e-4)
    np.testing.assert_allclose(CELL.dynamics.cov(STATE, *arguments)[:6], noise / AMOUNTS**2, 1e-3)


def test_quick_mrna_follows_its_promoter():
    _, params = repressilator()
    arguments = (params | PLAIN_CELL | {"alpha_ratios": np.array([8.0, 1.0])}, 0.0, None)
    state = np.log([1, 1, 3, *AMOUNTS[3:], 1])
    mrna = (500 * np.array([0.5, 4, 0.5]) / (1 + np.roll(AMOUNTS[3:], 1) ** 2) + 0.5) * [1, 1, 3]
    np.testing.assert_allclose(np.exp(QUICK_CELL.log_amounts().fn(state, *arguments)[:3]), mrna, 1e-4)
    np.testing.assert_allclose(QUICK_CELL.dynamics.fn(state, *arguments)[3:6], 5 * (mrna / AMOUNTS[3:] - 1), 1e-4)


@pytest.mark.parametrize("quick_mrna", [False, True])
def test_every_parameter_of_the_plain_ring_is_still_estimated_unless_fixed(quick_mrna):
    times = np.arange(200.0)
    params = repressilator_cell_for(np.cos(times / 5), times, fixed={"n": 3.0}, quick_mrna=quick_mrna).params
    estimated = {name for name, each in params.items() if isinstance(each, Unknown)}
    assert estimated >= {"alpha", "alpha0", "beta", "rate", "gain", "offset", "noise_sd", "process_sd"}
    assert params["n"] == 3


def test_the_period_of_an_irregular_rhythm_is_the_spacing_of_its_peaks():
    peaks = np.cumsum(np.random.default_rng(0).gamma(16, 50 / 16, 40))
    times = np.arange(peaks[-1] + 20)
    ys = np.exp(-(((times[:, None] - peaks) / 8) ** 2)).sum(1, keepdims=True)
    assert period_of(ys, times) == pytest.approx(np.diff(peaks).mean(), rel=0.01)


@pytest.mark.extended
def test_the_account_tells_a_limit_cycle_from_a_rhythm_that_lives_on_noise():
    model, params = repressilator(reporters=[0])
    params |= {"noise_sd": 0.0, "alpha0": 0.0, "beta": 1.0, "initial": np.array([2.0, 1, 1, 2, 1, 1])}
    times = np.arange(1600) * 11 / 16
    draws = [params | {"alpha": alpha, "process_sd": sd} for alpha, sd in [(3.5, 0.03), (8.0, 0.03), (8.0, 0.4)]]
    found = account._behaviours(model, draws, times)
    # With beta = 1 and n = 2, the rest point loses its stability at alpha = 3 sqrt(2), with the period 2 pi sqrt(3).
    assert found.is_sustained.tolist() == [0, 1, 1]
    assert found.period[0] == pytest.approx(2 * np.pi * 3**0.5, rel=0.1)
    assert found.cycles_in_phase[2] < 50 and found.cycles_in_phase[1] == 100


@pytest.mark.extended
def test_no_random_path_jumps_above_what_its_mrna_can_make():
    """An explicit step can be stable for the path that sets its size, and unstable for the path that is kept."""
    _, params = repressilator()
    params |= PLAIN_CELL | {"alpha": 5.0, "n": 6.0, "beta": 0.1, "rate": 2.0, "molecules": 1e3, "activity_sd": 0.5}
    params |= {"mrna_sd": 0.3, "activity_time": 0.3, "initial": np.zeros(7)}
    with jax.enable_x64(True):
        states = np.asarray(jaxkf.simulate(CELL, params, jax.random.key(0), times=8.0 * np.arange(5000)).states)
    assert (states[:, 3:6].max(0) < states[:, :3].max(0)).all()


def assert_resembles(path, period, *flags):
    assert run("fit", "repressilator", path, *flags, "--out", "out").exit_code == 0
    found = summary("out")
    assert not {"unlike-data", "unusual-data", "negative-state"} & {c["code"] for c in found["verdict"]["concerns"]}
    measure = found["measures"]["period"]
    assert measure["estimate"] == pytest.approx(period, rel=0.1) and measure["low"] < period < measure["high"]
    spreads = [each["simulated"] / each["data"] for each in found["simulations"] if each["feature"] == "spread"]
    assert spreads and 1 / 1.5 < min(spreads) <= max(spreads) < 1.5
    assert jaxkf.read_table("out/states.csv", columns=["m1", "m2", "m3", "p1", "p2", "p3"]).values.min() > 0


@pytest.mark.extended
def test_the_command_keeps_its_columns_and_passes_over_a_form_that_the_flags_rule_out(tmp_path, monkeypatch):
    """With n = 2, a ring of quick mRNA does not oscillate."""
    monkeypatch.chdir(tmp_path)
    assert_resembles(Path(__file__).parents[2] / "docs/simulated-cell.csv", 131, "--set", "n=2", "--method", "ekf")
    columns = jaxkf.read_table("out/parameters.csv").names
    assert {"alpha", "alpha0", "beta", "rate", "gain[2]", "offset[0]", "noise_sd[1]", "process_sd"} <= set(columns)
    found = summary("out")
    assert any("a strong promoter from a high gain" in sentence for sentence in found["sentences"])
    assert "The model is a cell with lasting mRNA." in found["sentences"]


@pytest.mark.slow
@pytest.mark.parametrize(("file", "period"), [("crisprlator.csv", 685), ("rhythms/potvin.csv", 50)])
def test_real_rings_are_resembled_with_no_option(data_folder, tmp_path, monkeypatch, file, period):
    monkeypatch.chdir(tmp_path)
    assert_resembles(data_folder / file, period)
