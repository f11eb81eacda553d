"""Forecasts that need no model, for a model's to be compared with."""

import numpy as np

from jaxkf.diagnostics.features import Gauge
from jaxkf.diagnostics.resemblance import channels_to_compare
from jaxkf.fitting.data import Data


def no_change(data: Data) -> np.ndarray:
    """(N, m): each channel's latest measurement within its series."""
    measured = np.where(data.seen | (data.index == 0)[:, None], np.arange(len(data.ys))[:, None], 0)
    return np.take_along_axis(data.ys, np.maximum.accumulate(measured), 0)


def from_the_past(data: Data, is_known: np.ndarray, ahead: int) -> np.ndarray:
    """(2, N, m): the mean of each series' known rows, and its last cycle as it stood `ahead` rows before each row."""
    mean, last_cycle = forecasts = np.full((2, *data.ys.shape), np.nan)
    for rows in data.split(np.arange(len(data.ys))):
        times, ys, known = data.times[rows], data.ys[rows], is_known[rows]
        with np.errstate(all="ignore"):
            mean[rows] = np.nansum(ys[known], 0) / np.isfinite(ys[known]).sum(0)
        for j in channels_to_compare(ys[known]):
            last_cycle[rows, j] = _last_cycle(times, ys[:, j], known, ahead)
    return forecasts


def _last_cycle(times: np.ndarray, values: np.ndarray, is_known: np.ndarray, ahead: int) -> np.ndarray:
    is_read = np.isfinite(values)
    known_times, known = times[is_read & is_known], values[is_read & is_known]
    period = Gauge.suiting(known_times, known)(known).peak_spacing
    origins = times[np.maximum(np.arange(len(times)) - ahead, 0)]
    latest = times[is_read][np.maximum(np.searchsorted(times[is_read], origins, "right") - 1, 0)]
    cycles_back = np.maximum(np.ceil((times - latest) / period), 1)
    return np.interp(times - cycles_back * period, times[is_read], values[is_read])
