"""The states as a report gives them: where a model holds an amount's logarithm, the amount."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxkf.fitting.data import Data
from jaxkf.fitting.interpreted import Interpreted
from jaxkf.fitting.signal import signal_of, spread_of
from jaxkf.inference.results import Estimate
from jaxkf.model.pieces import Model, Observation
from jaxkf.report.axes import Band
from jaxkf.report.predictive import Z_95
from jaxkf.types import UserParams


class Amounts(NamedTuple):
    states: Estimate  # an amount has its median, and its sd to first order
    band: Band  # (T, n) each
    free_states: np.ndarray  # (T, n): those of the free run


@np.errstate(over="ignore")
def amounts_of(model: Model, params: UserParams, data: Data, states: Estimate, free_states: np.ndarray) -> Amounts:
    mean, sd = np.asarray(states.mean), np.asarray(states.std)
    if not isinstance(model, Interpreted) or not (logs := model.log_amounts()):
        return Amounts(states, Band(mean, mean - Z_95 * sd, mean + Z_95 * sd), free_states)
    reading_logs = dataclasses.replace(model, observation=Observation(logs.fn, cov=0.0))
    rows = dataclasses.replace(data, ys=mean)
    spread = spread_of(states)
    estimated = signal_of(reading_logs, params, rows, mean, spread)
    free = signal_of(reading_logs, params, rows, free_states, spread)
    median, log_sd = np.exp(estimated.mean), np.sqrt(estimated.variance)
    band = Band(median, median * np.exp(-Z_95 * log_sd), median * np.exp(Z_95 * log_sd))
    states = states._replace(mean=median, cov=None, _variance=(median * log_sd) ** 2, names=logs.names)
    return Amounts(states, band, np.exp(free.mean))
