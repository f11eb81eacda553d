"""Recordings simulated from an analysis, at the data's own times."""

import warnings

import numpy as np

from jaxkf.diagnostics.resemblance import Resemblance, channels_to_compare
from jaxkf.fitting.checks.in_use import InUse, families_of
from jaxkf.inference.simulation import simulate
from jaxkf.model.curves import Curve
from jaxkf.model.params import leaves_of, with_values
from jaxkf.model.pieces import ODE
from jaxkf.noise import Censored
from jaxkf.numerics.padding import padded_rows
from jaxkf.numerics.threads import side_by_side
from jaxkf.report.course import Analysis, starting_from

_FEWEST, _MOST = 20, 100
_ROWS_IN_ALL = 500_000


def resemblance_of(analysis: Analysis, first_state: np.ndarray) -> Resemblance | None:
    """None without process noise, where the free run is the check, and where there is too little to compare."""
    model, data = analysis.model, analysis.data
    can_sample = model.observation.log_density is None or model.observation.sample is not None
    if not (can_sample and InUse.of_model(model, analysis.method).process_noise and channels_to_compare(data.ys)):
        return None
    from_first = starting_from(model, first_state)
    # A repeated last row would make a Map go on, and would read the last input, which may be missing.
    can_pad = isinstance(model.dynamics, ODE) and data.inputs is None
    padded = data.take(padded_rows(len(data.ys))) if can_pad else data
    params = with_values(
        analysis.params, {name: each.padded() for name, each in leaves_of(analysis.params, Curve).items()}
    )
    draw = lambda seed: simulate(from_first, params, seed, times=padded.times, inputs=padded.inputs).observations
    count = int(np.clip(_ROWS_IN_ALL // len(data.times), _FEWEST, _MOST))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the check counts the failures itself
        recordings = np.array(side_by_side(draw, range(count)), float)[:, : len(data.ys)]
    ys = data.ys
    if any(isinstance(each, Censored) for each in families_of(model.observation.noise)):
        # Any value past a limit may stand for it in the data, whereas simulations stop at the limit.
        ys = np.clip(ys, np.fmin.reduce(recordings, (0, 1)), np.fmax.reduce(recordings, (0, 1)))
    return Resemblance(data.times, ys, recordings)
