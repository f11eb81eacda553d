"""The states as a report gives them: where a model holds an amount's logarithm, the amount."""

from typing import NamedTuple

import numpy as np

from jaxkf.fitting.interpreted import Interpreted
from jaxkf.inference.results import Estimate
from jaxkf.model.pieces import Model
from jaxkf.report.axes import Band
from jaxkf.report.predictive import Z_95


class Amounts(NamedTuple):
    states: Estimate  # an amount has its median, and its sd to first order
    band: Band  # (T, n) each
    free_states: np.ndarray


@np.errstate(over="ignore")
def amounts_of(model: Model, states: Estimate, free_states: np.ndarray) -> Amounts:
    logarithms = model.logarithms() if isinstance(model, Interpreted) else {}
    mean, sd = np.asarray(states.mean), np.asarray(states.std)
    is_log = np.isin(range(mean.shape[1]), list(logarithms))
    undone = lambda values: np.where(is_log, np.exp(values), values)
    band = Band(undone(mean), undone(mean - Z_95 * sd), undone(mean + Z_95 * sd))
    if logarithms:
        names = tuple(logarithms.get(i, name) for i, name in enumerate(states.names or ()))
        variance = (np.where(is_log, band.centre, 1) * sd) ** 2
        states = states._replace(mean=band.centre, cov=None, _variance=variance, names=names)
    return Amounts(states, band, undone(free_states))
