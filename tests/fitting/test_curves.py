import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxkf
from jaxkf import Varying
from jaxkf.fitting.optimize.search import Search

TIMES = np.arange(200.0)
WAVE = np.sin(TIMES / 20)
FIXTURE = Path(__file__).parents[1] / "fixtures" / "fit-format-1.npz"


def fit_level(regression, truth, seed):
    ys = truth + np.random.default_rng(seed).normal(0, 0.5, 200)
    return jaxkf.fit(regression, {"a": 0.0, "b": Varying(0.0), "r": jaxkf.Free(1.0, 0)}, ys, inputs=np.zeros(200))


@pytest.fixture(scope="module")
def wave_fit(regression):
    return fit_level(regression, WAVE, 0)


def test_bands_cover_the_truth_and_smoothness_follows_the_data(regression):
    wavy, flat = ([fit_level(regression, truth, seed) for seed in range(20)] for truth in (WAVE, 0 * WAVE))
    covered = [(fit.interval("b")[0] < WAVE) & (fit.interval("b")[1] > WAVE) for fit in wavy]
    assert all(fit.converged for fit in wavy + flat)
    assert 0.9 <= np.mean(covered) < 0.995
    assert np.median([fit.degrees_of_freedom for fit in flat]) < 4 < 7 < min(fit.degrees_of_freedom for fit in wavy)
    assert max(fit.varies["b"] for fit in wavy) < 0.001
    assert 0.3 < np.mean([fit.varies["b"] for fit in flat]) < 0.7  # uniform p-values


def test_a_curve_agrees_with_its_band_and_holds_its_end_values(wave_fit):
    times = np.array([-50, 0, 33.3, 199, 500])
    values, (low, high) = wave_fit.params["b"](times), wave_fit.interval("b", times=times)
    np.testing.assert_allclose(values, (low + high) / 2, atol=1e-12)
    np.testing.assert_allclose(wave_fit.stderr["b"](times), (high - low) / (2 * 1.959964), rtol=1e-6)
    assert values[0] == values[1] and values[-1] == values[-2]


def test_tables_and_plots_hold_the_curve(wave_fit):
    np.testing.assert_allclose(wave_fit.to_pandas(TIMES)["b"], wave_fit.params["b"](TIMES), atol=1e-12)
    ax = Figure().subplots()
    assert wave_fit.plot("b", ax=ax) is ax
    times, values = ax.lines[0].get_data()
    np.testing.assert_allclose(values, wave_fit.params["b"](times), atol=1e-12)


def test_held_out_rows_do_not_reach_the_fit(regression):
    late_jump = np.where(TIMES >= 150, 10.0, 0.0)
    errors = fit_level(regression, late_jump, 0).held_out(share=0.25)
    assert errors.rmse[0] == pytest.approx(10, rel=0.05)
    assert errors.no_change[0] == pytest.approx(np.sqrt(100 / 50 + 2 * 0.25), rel=0.15)
    assert 'worse than "no change"' in str(errors)


def test_an_interrupt_in_a_later_start_is_reported(regression, monkeypatch):
    run = Search.descend

    def interrupted(self, *args, **how):
        if self.start == 2:
            raise KeyboardInterrupt
        run(self, *args, **how)

    monkeypatch.setattr(Search, "descend", interrupted)
    with pytest.warns(RuntimeWarning, match="interrupted in start 2 of 9"):
        fit = jaxkf.fit(regression, {"a": 0.0, "b": jaxkf.Free(0.0), "r": 1.0}, WAVE + 5, inputs=WAVE, starts=9)
    assert fit.params["b"] == pytest.approx(np.mean(WAVE + 5))


def test_a_saved_fit_reloads_whole(wave_fit, tmp_path):
    wave_fit.save(tmp_path / "fit")
    loaded = jaxkf.load_fit(tmp_path / "fit")
    assert str(loaded) == str(wave_fit)
    np.testing.assert_array_equal(loaded.params["b"](TIMES), wave_fit.params["b"](TIMES))
    np.testing.assert_array_equal(loaded.interval("b", level=0.8), wave_fit.interval("b", level=0.8))
    np.testing.assert_array_equal(loaded.checks.innovations, wave_fit.checks.innovations)
    with pytest.raises(ValueError, match="model and the data"):
        loaded.held_out()


def test_a_file_of_format_1_still_opens():
    loaded, expected = jaxkf.load_fit(FIXTURE), json.loads(FIXTURE.with_suffix(".json").read_text())
    np.testing.assert_allclose(loaded.params["b"](expected["times"]), expected["curve"], rtol=1e-12)
    np.testing.assert_allclose(loaded.interval("b", expected["times"]), expected["band"], rtol=1e-12)
    assert loaded.converged and loaded.stderr["r"] == pytest.approx(expected["stderr"])


def test_a_failed_save_keeps_the_old_file(wave_fit, tmp_path, monkeypatch):
    wave_fit.save(path := tmp_path / "fit.npz")
    before = path.read_bytes()

    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(np, "savez_compressed", disk_full)
    with pytest.raises(OSError, match="disk full"):
        wave_fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


def test_damaged_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes(FIXTURE.read_bytes()[:500])
    np.savez(tmp_path / "newer.npz", tree=np.frombuffer(b'{"format_version": 99}', np.uint8))
    for name, message in (("cut", "damaged"), ("newer.npz", "Upgrade jaxkf")):
        with pytest.raises(ValueError, match=message):
            jaxkf.load_fit(tmp_path / name)
