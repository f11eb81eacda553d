import json

import numpy as np
import pandas as pd
import pytest

import jaxkf
from benchmarks.rhythm_cases import NOISES, RHYTHMS, lopsided, rhythm
from jaxkf.systems import rhythm_for
from jaxkf.systems.rhythms.survey import survey_of
from jaxkf.systems.rhythms.waveform import extremes_of, wave
from tests.cli.support import run


def codes(fit):
    return {concern.code for concern in fit.concerns}


def fitted(draw, time_unit=1.0, unit=1.0):
    ys, times = unit * draw.ys, time_unit * draw.times
    return jaxkf.fit(*rhythm_for(ys, times), ys, times=times, rivals=False, progress=False)


@pytest.mark.parametrize("case", ["steady", "chirp", "harmonics", "pulses", "all at once"])
def test_a_rhythm_is_found_at_its_own_period_and_not_at_a_harmonic(case):
    draw = RHYTHMS[case](np.random.default_rng(0))
    peak = survey_of(draw.ys, draw.times, None).peak
    assert peak.is_rhythm and 0.95 * draw.period.min() < peak.period < 1.05 * draw.period.max()


def test_noise_is_seldom_called_a_rhythm():
    cases = [name for name in NOISES if name != "3,000 rows"]
    draws = [NOISES[case](np.random.default_rng(seed)) for case in cases for seed in range(2)]
    assert sum(survey_of(ys, times, None).peak.is_rhythm for times, ys in draws) <= 2


def test_the_evidence_does_not_depend_on_units_or_origins():
    draw = RHYTHMS["fading"](np.random.default_rng(1))
    peak = survey_of(draw.ys, draw.times, None).peak
    other = survey_of(1e-6 * draw.ys - 3, 3600 * draw.times + 1.7e9, None).peak
    assert (other.period / 3600, other.evidence) == pytest.approx(peak, rel=1e-3)


def test_the_waveform_spans_two_about_a_mean_of_zero():
    overtones, rough = np.array([[0.4, -0.2], [0.1, 0.1]]), np.array([[0.37, -0.22], [0.12, 0.08]])
    values = np.asarray(wave(np.linspace(0, 2 * np.pi, 500, endpoint=False), overtones, extremes_of(rough)))
    assert (values.mean(), np.ptp(values)) == pytest.approx((0, 2), abs=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ys": np.ones((100, 2))}, "Fit each column in turn"),
        ({"ys": np.arange(100.0)}, "straight line"),
        ({"ys": np.r_[1.0, 3, 2, np.full(97, np.nan)]}, "16 times or more, not 3"),
        ({"period": 500}, "period must lie between"),
        ({"period": "day"}, "period must be a number"),
        ({"times": np.arange(100).astype("datetime64[h]")}, "times as numbers"),
    ],
)
def test_what_cannot_hold_a_rhythm_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        rhythm_for(**{"ys": np.sin(np.arange(100.0)), "times": np.arange(100.0)} | change)


@pytest.mark.extended
def test_curves_and_verdicts_of_three_recordings():
    """They share one compiled program."""
    rng = np.random.default_rng(2)
    draw = rhythm(rng, period=lambda s: 21 + 6 * s, wave=lopsided, baseline=lambda s: 5 + 2 * s, transient=4.0)
    fit = fitted(draw, time_unit=60.0, unit=1e4)
    assert fit.verdict == "usable" and fit.varies["period"] < 0.001
    for name, unit, tolerance in (("period", 60, 0.04), ("amplitude", 1e4, 0.15), ("baseline", 1e4, 0.05)):
        np.testing.assert_allclose(fit.params[name](60 * draw.times) / unit, getattr(draw, name), tolerance)

    dying = fitted(rhythm(rng, amplitude=lambda s: 2 / (1 + np.exp(15 * (s - 0.55)))))
    assert "rhythm-dies" in codes(dying) and "to 192" in dying.message
    assert np.ptp(dying.params["period"](draw.times)) < 5

    noise = fitted(rhythm(rng, amplitude=lambda s: 0 * s, red=1.0))
    assert "no-rhythm" in codes(noise) and noise.verdict == "unusable"


@pytest.mark.extended
def test_a_plate_gets_measures_for_its_rhythms_and_none_for_its_noise(tmp_path):
    rng = np.random.default_rng(3)
    well, background = rhythm(rng), rhythm(rng, amplitude=lambda s: 0 * s)
    pd.DataFrame({"hours": well.times, "A1": well.ys, "A2": background.ys}).to_csv(tmp_path / "plate.csv", index=False)
    assert (
        run("fit", "rhythm", tmp_path / "plate.csv", "--each", "--cores", 1, "--out", tmp_path / "out").exit_code == 0
    )
    results = pd.read_csv(tmp_path / "out/results.csv", index_col="series")
    assert results["status"].tolist() == ["ok", "no rhythm"]
    found = results.loc["A1"]
    assert found["mean_period_low"] < 24 < found["mean_period_high"] < 24.5
    assert found["mean_amplitude"] == pytest.approx(1, abs=0.1)
    phasor = (well.ys - 5) @ np.exp(2j * np.pi * well.times / 24)
    assert np.exp(2j * np.pi * found["first_peak"] / 24) == pytest.approx(phasor / abs(phasor), abs=0.3)
    assert "phase_low" in pd.read_csv(tmp_path / "out/curves.csv")
    assert json.loads((tmp_path / "out/summary.json").read_text())["verdict"]["level"] == "usable"
