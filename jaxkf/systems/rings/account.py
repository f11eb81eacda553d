"""What a fitted ring does by itself: its period and amplitude, what keeps it going, and how long it keeps its phase.

All come from long simulations, one with noise and one without, for each of some draws of the parameters.
"""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import numpy as np

from jaxkf.diagnostics.features import Gauge
from jaxkf.fitting.interpreted import Account, Interpreted
from jaxkf.fitting.summary import Line
from jaxkf.fitting.uncertainty import derived
from jaxkf.fitting.view import View
from jaxkf.inference.rows import as_key
from jaxkf.inference.simulation import simulate
from jaxkf.model.pieces import Model, Observation
from jaxkf.numerics.threads import side_by_side
from jaxkf.systems.rings.period import period_of

_DRAWS = 80
_REPEATS = 9  # of the run at the estimates
_CYCLES, _ROWS_PER_CYCLE = 100, 16
_SETTLING = 10  # cycles that are left out
_SPANS = 4  # cycles over which the phase's drift is measured, since one peak's own error does not add up
_KEPT = 0.9  # of the amplitude from one quarter of the run to the next, in a cycle that sustains itself
_VISIBLE = 0.01  # of the amplitude with noise
_SURE = 0.95


Value = float | np.ndarray  # of one run, or of several


class _Behaviour(NamedTuple):
    period: Value
    amplitude: np.ndarray  # (m,)
    cycles_in_phase: Value
    is_sustained: Value  # 1 or 0, or NaN if the run failed


class Ring(Interpreted):
    """Any form of the repressilator."""

    def account(self, view: View, series: int) -> Account:
        data = view.problem.data
        if len(data.lengths) > 1:
            return Account()
        period = period_of(data.ys, data.times)
        draws = _draws(view)
        times = np.arange(_CYCLES * _ROWS_PER_CYCLE) * period / _ROWS_PER_CYCLE
        exact = dataclasses.replace(self, observation=Observation(self.observation.fn, cov=0.0))
        fitted = _behaviours(exact, [_held(view.fit.params, view.times)] * _REPEATS, times)
        found = _behaviours(exact, draws, times)
        if np.isfinite(fitted.period).mean() <= 0.5 or np.isnan(found.period).all():
            return Account(sentences=["Run by itself, even with its noise, the fitted ring shows no peaks."])
        sentences = [_what_sustains(float(np.nanmean(found.is_sustained))), *_limits(view, draws)]
        return Account(_measures(fitted, found), sentences)


def _estimated(view: View) -> set[str]:
    return {term.name for term in view.estimates.parameters.terms}


def _draws(view: View) -> list[dict]:
    estimates = view.estimates
    params_at = lambda vector: view.fit.params | estimates.parameters.values(vector, np.dtype(float))
    return [_held(each, view.times) for each in derived.sample(estimates, params_at, as_key(0), _DRAWS)]


def _held(params: dict, times: np.ndarray) -> dict:
    """With each curve held at its mean."""
    return {name: np.asarray(value(times)).mean(0) if callable(value) else value for name, value in params.items()}


def _behaviours(model: Model, draws: list[dict], times: np.ndarray) -> _Behaviour:
    """Each field gains a first axis, over the draws."""

    def run(job: tuple[dict, int | None]) -> np.ndarray:
        params, seed = job
        return np.asarray(simulate(model, params, seed, times=times, noise=seed is not None).observations)

    jobs = [(params, each) for seed, params in enumerate(draws) for each in (seed, None)]
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        runs = side_by_side(run, jobs)
        found = [_behaviour(noisy, quiet[:, 0], times) for noisy, quiet in zip(runs[::2], runs[1::2], strict=True)]
    return _Behaviour(*map(np.array, zip(*found, strict=True)))


def _behaviour(noisy: np.ndarray, quiet: np.ndarray, times: np.ndarray) -> _Behaviour:
    """From the readings (T, m) of a run with noise, and the first reporter's (T,) in a run without."""
    settled = slice(_SETTLING * _ROWS_PER_CYCLE, None)
    noisy = noisy[settled]
    if not (np.isfinite(noisy).all() and np.isfinite(quiet).all()):
        return _Behaviour(np.nan, np.full(noisy.shape[1], np.nan), np.nan, np.nan)
    gauge = Gauge(times[settled], times[settled], 1, _ROWS_PER_CYCLE // 2, is_rhythm=True)
    peaks, heights = zip(*map(gauge.peaks, noisy.T), strict=True)
    amplitude = np.array([np.median(each) / 2 if len(each) else 0.0 for each in heights])
    *_, before, last = map(np.ptp, np.array_split(quiet, 4))
    is_sustained = float(last > max(_KEPT * before, _VISIBLE * amplitude[0]))
    if min(map(len, peaks)) <= 2 * _SPANS:
        return _Behaviour(np.inf, amplitude, 0.0, is_sustained)
    period = np.mean([np.diff(each).mean() for each in peaks])
    drift = np.mean([np.var(each[_SPANS:] - each[:-_SPANS]) for each in peaks]) / _SPANS  # of the phase, in one cycle
    return _Behaviour(period, amplitude, np.minimum((period / 2) ** 2 / drift, _CYCLES), is_sustained)


def _measures(fitted: _Behaviour, drawn: _Behaviour) -> list[Line]:
    count = drawn.amplitude.shape[1]
    names = ["amplitude"] if count == 1 else [f"amplitude[{j}]" for j in range(count)]
    amplitudes = zip(names, fitted.amplitude.T, drawn.amplitude.T, strict=True)
    in_phase = f"until chance has shifted the peaks by half a cycle; {_CYCLES} stands for any more"
    return [
        _line("period", fitted.period, drawn.period, "from peak to peak, in the model with its noise"),
        *(_line(*each, "half of peak to trough") for each in amplitudes),
        _line("cycles_in_phase", fitted.cycles_in_phase, drawn.cycles_in_phase, in_phase),
    ]


def _line(name: str, fitted: Value, drawn: Value, note: str) -> Line:
    """The value at the estimates, within the interval of the draws."""
    value, line = float(np.nanmedian(fitted)), Line.of_draws(name, np.asarray(drawn), note)
    return line._replace(estimate=value, low=min(line.low, value), high=max(line.high, value))


def _what_sustains(share: float) -> str:
    evidence = f"without noise it goes on for {share:.0%} of the parameters' draws"
    if share >= _SURE:
        return f"The fitted oscillation sustains itself: {evidence}."
    if share <= 1 - _SURE:
        return f"The fitted oscillation lives on noise: {evidence}."
    return f"The data do not tell whether the oscillation sustains itself or lives on noise: {evidence}."


def _limits(view: View, draws: list[dict]) -> list[str]:
    """What reporters cannot tell."""
    estimated, said = _estimated(view), []
    if {"alpha", "gain"} <= estimated:
        alpha, gain = (np.array([np.ravel(each[name])[0] for each in draws]) for name in ("alpha", "gain"))
        said.append(
            "Only the waveform near its troughs tells a strong promoter from a high gain. With their priors, it fixes "
            f"alpha within a factor of {_factor(alpha):.2g}, and the gain within {_factor(gain):.2g}. "
            "For a firmer alpha, calibrate the reporter and set the gain."
        )
    if {"beta", "rate"} <= estimated:
        said.append("Without mRNA readings, swapping the lifetimes of mRNA and protein changes only the noise.")
    if view.problem.data.ys.shape[1] == 1:
        said.append("With one reporter, the other two genes are inferred from its timing alone.")
    return said


def _factor(draws: np.ndarray) -> float:
    """By which 95% of them differ from their centre."""
    low, high = np.quantile(np.abs(draws), [0.025, 0.975])
    return float(np.sqrt(high / low))
