"""The examples that need no data file, against published figures, closed forms or the simulated truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose


def test_repressilator_thesis(run):
    result = run("repressilator_thesis")
    mse = result["mse"]
    assert (mse["fit 3 constants, then smooth"] < np.array([0.516, 0.733, 1.501, 0.363, 0.442, 0.759]) / 5).all()
    assert (mse["re-simulated, 6 fitted curves"] < [0.833, 0.928, 1.952, 0.722, 0.614, 1.306]).all()
    assert_allclose(mse["re-simulated, 6 inverted parameters"], mse["EKF, Savitzky-Golay, interpolated"], rtol=1e-6)
    assert mse["re-simulated, 3 inverted parameters"][2] > 10
    assert result["finite"] == 1


def test_particle_ekf_on_lorenz(run):
    scores = run("particle_ekf", "--systems", "lorenz")["lorenz"]
    assert_allclose(scores["EKF, paper's noise"].score, 0.078, rtol=0.05)
    assert_allclose(scores["particle EKF, true noise"].score, 0.078, rtol=0.05)
    # Told that the sensor is nearly exact, a filter just repeats the measurements.
    assert_allclose(scores["particle EKF, paper's noise"].score, 0.1, rtol=0.05)


@pytest.mark.slow
def test_particle_ekf_on_henon_and_ecg(run):
    scores = run("particle_ekf", "--systems", "henon", "ecg")
    assert scores["henon"]["EKF, true noise"].score[0] < 1e-3**0.5 / 0.3  # the sensor's own error
    assert_allclose(scores["ecg"]["particle EKF, paper's noise"].score, scores["ecg"]["EKF, true noise"].score, 0.05)


def test_cubic_sensor(run):
    result = run("cubic_sensor")
    assert result["rmse"]["grid"] == pytest.approx(0.39, rel=0.2)
    assert result["rmse"]["EKF from 0.5"] > 3 * result["rmse"]["grid"]
    assert result["second_peak"] > 0.05


def test_parameter_as_state(run):
    result = run("parameter_as_state")
    for errors in result["rmse"].values():
        assert errors[-1] < errors[0] / 2
    p11, formula = result["settled"]["extended"][:2]
    assert p11 == pytest.approx(formula, rel=0.02)


def test_falling_drop(run):
    result = run("falling_drop")
    assert_allclose(result["table"][0], [99.625, 0.375, 0.9167, 0.0833, 0.9167], atol=5e-5)
    assert_allclose(result["table"][-1], [82.2216, -5.8749, 0.4958, 0.1298, 0.0507], atol=5e-5)
    assert_allclose(result["log_likelihood"], -11.630742, atol=5e-7)
    assert_allclose(result["fall"], [9 - 12.5 * 9.8, 2 - 5 * 9.8])
    assert_allclose(list(result["step"].values()), [[8, 4], [1, -2 / 3], [-2 / 3, 11 / 9], [1 / 3, 5 / 9]])
    assert result["ranks"] == [2, 2]


def test_reaction_kinetics(run):
    result = run("reaction_kinetics")
    assert_allclose(result["estimate"], result["truth"], rtol=0.1)


def test_cardiac_cell(run):
    result = run("cardiac_cell")
    extended, linearised = (np.array(result["rmse"][name]) for name in ("EKF, P0 = 1", "about the reference, P0 = 1"))
    assert (linearised[:2] > 3 * extended[:2]).all()
    assert extended[2] == linearised[2] == 0
    assert_allclose(result["rmse"]["about the reference, P0 = 0.01"], result["rmse"]["EKF, P0 = 0.01"], rtol=0.1)
    assert_allclose(result["table"][:, 1], result["table"][:, 0], atol=0.03)


def test_shallow_water(run):
    table = run("shallow_water")
    *_, overall, land, ocean = table["Kalman filter"]
    assert land < ocean
    assert overall < table["optimal interpolation"][2]
    assert overall < table["EnKF(100)"][2] < 1.15 * overall


def test_posterior(run):
    pytest.importorskip("blackjax")
    for _, mean, sd, grid_mean, grid_sd in run("posterior").values():
        assert abs(mean - grid_mean) < 0.25 * grid_sd
        assert sd == pytest.approx(grid_sd, rel=0.2)


def test_neural_term(run):
    rows = run("neural_term")
    assert rows["learnt"][1] < rows["no friction"][1] / 4


@pytest.mark.slow
def test_a_single_cells_promoter_and_molecules(run):
    fit = run("single_cell")
    truth, (low, high) = 500 * (1 + 0.5 * np.sin(fit.times / 12)), fit.interval("alpha")
    assert fit.converged and np.mean((low < truth) & (truth < high)) > 0.9
    assert fit.interval("molecules")[0] < 30 < fit.interval("molecules")[1]
