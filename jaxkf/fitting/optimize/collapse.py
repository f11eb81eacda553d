"""Notice a likelihood that grows without end because measurements repeat exactly, as in a blank well."""

import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.fitting.objectives.objective import Point

_FEW_ROWS = 4
_TOO_SHARP = 30  # times finer than the data were rounded
_TINY_ERRORS = 0.1  # mean squared standardised innovation; at a maximum it is near 1


def is_collapsing(data: Data, point: Point) -> bool:
    """Whether some channel's repeats are predicted far more sharply than they were rounded, with room to go on."""
    errors = point.run.errors
    repeats = (data.ys == data.ys[data.before]) & (data.index > 0)[:, None]
    if repeats.sum() <= _FEW_ROWS:
        return False
    changes = np.abs(data.ys - data.ys[data.before])
    step = np.min(changes, 0, where=changes > 0, initial=np.inf)
    if np.isinf(step).all():  # nothing changes at all, so only the values give a scale
        step = np.abs(data.ys) / 100
    sharp = repeats & (step < np.inf) & (np.sqrt(np.abs(errors.variances)) < step / _TOO_SHARP)
    squares = np.divide(errors.innovations**2, errors.variances, out=np.zeros_like(data.ys), where=errors.variances > 0)
    return bool(((sharp.sum(0) > _FEW_ROWS) & (squares.sum(0) < _TINY_ERRORS * data.seen.sum(0))).any())
