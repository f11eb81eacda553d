"""Starting values for fitting the repressilator to a real recording, whatever its units and column order."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxkf.fitting.terms.constant import Free
from jaxkf.inference.simulation import simulate
from jaxkf.model.pieces import Model
from jaxkf.systems.anchored import Anchored
from jaxkf.systems.repressilator import repressilator
from jaxkf.systems.rings.period import period_of
from jaxkf.types import Measurements, Numbers, Times

# (alpha, n, beta): waveforms from nearly sinusoidal to sharply pulsed, of which the closest starts the fit.
_SHAPES = list(itertools.product([10.0, 30.0, 100.0, 500.0], [2.0, 2.5, 3.5], [2.0, 5.0]))
_PHASES = 48
_PRIOR_SD = 1.5  # on the log scale: each parameter is within a factor of 20 of its start
_NOTABLE_TREND = 0.3  # share of a channel's variance that is slower than the oscillation


class Start(NamedTuple):
    """The `model`, `params` and `horizon` for `fit`, and the `period` found in the data."""

    model: Model
    params: dict
    horizon: int
    period: float


class _Cycle(NamedTuple):
    """A limit cycle of the model."""

    shape: dict  # the parameters that give it
    states: np.ndarray  # (phases, 6): one turn
    period: float  # in the model's own time


class _Match(NamedTuple):
    misfit: float
    values: dict


def repressilator_for(
    ys: Measurements, times: Times, *, fixed: Mapping[str, Numbers] | None = None, molecules: float | None = None
) -> Start:
    """The repressilator, set up for `fit` on one to three reporters in any units and order.

    It finds the period in the data, then compares limit cycles of several shapes, in both directions round the ring,
    with each cycle of the data. The best gives the starting values, which get weak priors. If the data have a slow
    trend, the offset becomes a curve no faster than the period. The horizon is half a period.

    Args:
        ys, times: (T, m) and (T,).
        fixed: parameters whose values are known.
        molecules: a first guess of them, for the noise of the reactions in place of `process_sd`.

    >>> times = np.arange(200.0)
    >>> start = repressilator_for(np.cos(2 * np.pi * (times[:, None] / 50 - np.arange(3) / 3)), times)
    >>> round(start.period), start.horizon, start.params["reporters"].tolist()
    (50, 25, [0, 2, 1])
    """
    times = np.asarray(times, float)
    fixed = dict(fixed or {})
    ys = np.asarray(ys, float).reshape(np.shape(ys)[0], -1)
    _check_data(ys, times)
    period = period_of(ys, times)
    trend = _trend(ys, times, period)
    drifts = bool((trend.var(0) > _NOTABLE_TREND * np.nanvar(ys, axis=0)).any()) and "offset" not in fixed
    drift = trend - trend.mean(0) if drifts else np.zeros_like(trend)
    level = ys - drift
    values = _best_match(level, times, period, fixed).values
    spread = np.nanstd(level, axis=0)

    # Second differences of a smooth signal are mostly noise; their variance is 6 times the noise's.
    noise = [np.sqrt(np.mean(np.diff(column[~np.isnan(column)], 2) ** 2) / 6) for column in ys.T]
    values["noise_sd"] = np.clip(noise, 0.01 * spread, spread)
    process = {"process_sd": 0.05 * values["initial_sd"][3:].mean()} if molecules is None else {"molecules": molecules}
    values = {name: value for name, value in values.items() if name != "process_sd"} | process
    positive = ("alpha", "alpha0", "beta", "rate", "gain", *process, "noise_sd")
    params = values | {name: Free(values[name], lower=0, prior_sd=_PRIOR_SD) for name in positive if name not in fixed}
    if "n" not in fixed:
        params["n"] = Free(values["n"], lower=1, prior_sd=1.0)
    baseline = Anchored(values["offset"], prior_sd=2 * np.nanstd(ys, axis=0), timescale=period)  # a trend's reach
    params["offset"] = baseline if drifts else Free(values["offset"], prior_sd=spread)

    model, _ = repressilator(molecules=molecules)
    return Start(model, params | fixed, horizon_for(period, times), period)


def horizon_for(period: float, times: np.ndarray) -> int:
    """The rows in half a period."""
    spacing = np.ptp(times) / (len(times) - 1)
    return int(np.clip(round(period / 2 / spacing), 1, len(times) // 4))


def _check_data(ys: np.ndarray, times: np.ndarray) -> None:
    if ys.shape[1] > 3 or times.shape != ys.shape[:1]:
        raise ValueError(
            f"The repressilator takes one to three reporters and one time per row, but the data have {ys.shape[1]} "
            f"columns, {len(ys)} rows and {times.size} times. Choose the reporters with --observe or columns=."
        )
    for j, column in enumerate(ys.T):
        if len(np.unique(times[np.isfinite(column)])) < 12 or not np.nanstd(column) > 0:
            raise ValueError(f"Reporter {j + 1} is constant or has under 12 values, so it shows no oscillation to fit.")


def _best_match(ys: np.ndarray, times: np.ndarray, period: float, fixed: dict) -> _Match:
    """Try every shape of limit cycle, in both directions round the ring unless the reporters are fixed."""
    rings = [fixed["reporters"]] if "reporters" in fixed else [(0, 1, 2), (0, 2, 1)]
    matches = [
        _match(ys, times, period, np.asarray(ring)[: ys.shape[1]], cycle, fixed)
        for cycle in _cycles(fixed)
        for ring in rings
    ]
    if not matches:
        raise ValueError("With these fixed values the repressilator does not oscillate. Raise alpha or n.")
    return min(matches, key=lambda match: match.misfit)


def _trend(ys: np.ndarray, times: np.ndarray, period: float) -> np.ndarray:
    """(T, m): the parabola in each channel, fitted beside the oscillation."""
    clock = (times - times[0]) / np.ptp(times)
    angle = 2 * np.pi * (times - times[0]) / period
    design = np.column_stack([np.vander(clock, 3), np.cos(angle), np.sin(angle)])
    weights = [np.linalg.lstsq(design[~np.isnan(column)], column[~np.isnan(column)])[0] for column in ys.T]
    return design[:, :3] @ np.array(weights).T[:3]


def _cycles(fixed: dict) -> list[_Cycle]:
    """The limit cycle of each shape that oscillates."""
    model, params = repressilator()
    clock = np.arange(0, 150, 0.05)
    found = []
    for alpha, n, beta in _SHAPES:
        shape = {"alpha": alpha, "alpha0": alpha / 1000, "beta": beta, "n": n}
        shape |= {name: fixed[name] for name in shape.keys() & fixed.keys()}
        with jax.enable_x64(True):
            states = np.asarray(simulate(model, params | shape, None, times=clock, noise=False).states)
        protein = states[:, 3]
        peaks = 1 + np.flatnonzero((protein[1:-1] > protein[:-2]) & (protein[1:-1] >= protein[2:]))
        if len(peaks) > 2 and np.ptp(protein[peaks[-2] :]) > 0.2 * protein[peaks[-1]]:
            turn = np.linspace(peaks[-2], peaks[-1], _PHASES, endpoint=False).round().astype(int)
            found.append(_Cycle(shape, states[turn], clock[peaks[-1]] - clock[peaks[-2]]))
    return found


def _match(ys: np.ndarray, times: np.ndarray, period: float, ring: np.ndarray, cycle: _Cycle, fixed: dict) -> _Match:
    """Lay a limit cycle over the data, with a phase of its own in each period, since real rhythms drift."""
    proteins = cycle.states[:, 3 + ring]
    spread = np.nanstd(ys, axis=0)
    rate = fixed.get("rate", cycle.period / period)
    gain = fixed.get("gain", spread / proteins.std(0))
    offset = fixed.get("offset", np.nanmean(ys, axis=0) - gain * proteins.mean(0))
    position = np.round((times - times[0]) * rate / cycle.period * _PHASES).astype(int)
    window = ((times - times[0]) / period).astype(int)
    signal = offset + gain * proteins
    errors = [np.nansum(((ys - signal[(position + shift) % _PHASES]) / spread) ** 2, 1) for shift in range(_PHASES)]
    misfits = np.array([np.bincount(window, error) for error in errors])  # (phases, periods of the data)
    values = {"rate": rate, "gain": gain, "offset": offset, "reporters": ring}
    values |= {"initial": cycle.states[misfits[:, 0].argmin()], "initial_sd": cycle.states.std(0) / 2}
    return _Match(float(misfits.min(0).sum()), cycle.shape | values)
