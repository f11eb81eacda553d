"""Setting the rhythm up for a recording."""

from numbers import Real

import numpy as np
from jax.typing import ArrayLike

from jaxkf.fitting.terms.constant import Free
from jaxkf.model.pieces import Model
from jaxkf.systems.anchored import Anchored, Outline
from jaxkf.systems.readings import noise_level
from jaxkf.systems.rhythms.model import model_for
from jaxkf.systems.rhythms.survey import Survey, survey_of
from jaxkf.systems.rhythms.waveform import OVERTONE_SDS, extremes_of


def rhythm_for(ys: ArrayLike, times: ArrayLike, *, period: float | None = None) -> tuple[Model, dict]:
    """`rhythm`, set up for `fit` on one raw recording in any units: `period`, `amplitude` and `baseline` are curves.

    The fit's verdict says if there is no rhythm, and where it has died. `fit.varies["period"]` tests the period, and
    the first state of `fit.smooth()` is the phase.

    Args:
        ys, times: (T,) each. Readings may be NaN, and times uneven.
        period: about what to expect. By default, it may be anything from 4 rows to half the recording.

    >>> hours = np.arange(0, 144, 0.5)
    >>> ys = np.random.default_rng(0).normal(100 + 20 * np.cos(2 * np.pi * hours / 24), 5)
    >>> model, params = rhythm_for(ys, hours)
    >>> round(params["period"].start)
    24
    """
    if np.asarray(times).dtype.kind in "mMO":
        raise ValueError("rhythm_for takes times as numbers. Give the hours since the first reading, and fit to those.")
    readings, clock = np.asarray(ys, float), np.asarray(times, float)
    if readings.size != clock.size:
        raise ValueError(
            f"rhythm takes one reading for each of the {clock.size} times, but ys has shape {readings.shape}. "
            "Fit each column in turn."
        )
    if period is not None and not isinstance(period, Real):
        raise ValueError(f"period must be a number in the units of the times, not {period!r}.")
    expected = None if period is None else float(period)
    survey = survey_of(readings.ravel(), clock.ravel(), expected)
    return model_for(survey.peak.period, expected), _curves(survey) | _cycle(survey) | _errors(survey, clock.min())


def _curves(survey: Survey) -> dict:
    """None changes within a cycle, so that none can take over the rhythm."""
    usual, sketch, readings = survey.peak.period, survey.sketch, survey.settled

    def curve(start: float, outline: np.ndarray, **prior: float) -> Anchored:
        return Anchored(start, timescale=usual, outline=Outline(sketch.times, outline), **prior)  # type: ignore[arg-type]

    return {
        "period": curve(usual, sketch.period, lower=0, prior_sd=0.3),
        "amplitude": curve(survey.amplitude, sketch.amplitude, lower=0, prior_sd=2.0, _is_incidental=True),
        "baseline": curve(readings.mean(), sketch.baseline, prior_sd=4 * readings.std(), _is_incidental=True),
    }


def _cycle(survey: Survey) -> dict:
    overtones = np.column_stack([survey.sketch.overtones.real, survey.sketch.overtones.imag])
    return {
        "overtones": Free(overtones, prior_sd=OVERTONE_SDS[:, None], _is_incidental=True),
        "extremes": extremes_of(overtones),
        "jitter": min(survey.jitter, survey.most_jitter),
        "usual_period": survey.peak.period,
    }


def _errors(survey: Survey, first_row: float) -> dict:
    """With the first state, whose time is that of the first row, read or not.

    No error starts near zero, where the filter would trust the first guess too much to correct it.
    """
    transient, errors, sketch = survey.transient, survey.errors, survey.sketch
    phase = sketch.phase[0] - 2 * np.pi * (survey.times[0] - first_row) / sketch.period[0]
    level = lambda start: Free(float(start), lower=0, prior_sd=1.0, _is_incidental=True)
    return {
        "transient": Free(transient.size, prior_sd=np.hypot(transient.size, survey.amplitude), _is_incidental=True),
        "transient_time": transient.time,
        "transient_sd": np.hypot(transient.size, sketch.amplitude[0]) / 2,
        "origin": survey.times[0],
        "noise_sd": level(max(errors.noise_sd, noise_level(survey.readings) / 2)),
        "drift_sd": level(errors.drift_sd),
        "drift_time": errors.drift_time,
        "wobble_sd": level(max(errors.wobble_sd, survey.residuals.std() / 4)),
        "initial": float(np.angle(np.exp(1j * phase))),
        "initial_sd": 0.5,
    }
