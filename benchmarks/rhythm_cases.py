"""Simulated rhythms, and noise without one. Nothing here uses jaxkf, and times are in hours."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Draw(NamedTuple):
    times: np.ndarray
    ys: np.ndarray
    period: np.ndarray
    amplitude: np.ndarray
    baseline: np.ndarray


def correlated(rng, times, sd, timescale):
    """An Ornstein-Uhlenbeck process."""
    kept = np.exp(-np.diff(times, prepend=-np.inf) / timescale)
    values = np.sqrt(1 - kept**2) * rng.normal(size=len(times))
    for row in range(1, len(times)):
        values[row] += kept[row] * values[row - 1]
    return sd * values


def sine(phase):
    return np.cos(phase)


def lopsided(phase):
    return np.cos(phase) + 0.45 * np.cos(2 * phase + 0.9) + 0.15 * np.cos(3 * phase + 2.0)


def pulses(phase):
    return np.exp(2.5 * np.cos(phase))


def rhythm(
    rng,
    *,
    hours=192.0,
    step=0.5,
    period=lambda s: 24 + 0 * s,
    amplitude=lambda s: 1 + 0 * s,
    baseline=lambda s: 5 + 0 * s,
    wave=sine,
    white=0.25,
    red=0.0,
    jitter=0.0,
    transient=0.0,
    uneven=False,
) -> Draw:
    """The curves are functions of the share of the recording that has passed. `jitter` is in cycles, over one day."""
    times = np.arange(0, hours + step / 2, step)
    if uneven:
        times = np.sort(rng.uniform(0, hours, len(times)))
        times = times[np.abs(times / hours - 0.45) > 0.07]
    share, gaps = times / hours, np.diff(times, prepend=times[0])
    cycles = np.cumsum(
        gaps / period(share - gaps / hours / 2) + jitter * np.sqrt(gaps / 24) * rng.normal(size=len(gaps))
    )
    cycle = wave(np.linspace(0, 2 * np.pi, 1000, endpoint=False))
    shape = (wave(2 * np.pi * (cycles + rng.uniform())) - cycle.mean()) / (np.ptp(cycle) / 2)
    noise = white * rng.normal(size=len(times)) + correlated(rng, times, red, 4.0)
    ys = baseline(share) + amplitude(share) * shape + noise + transient * np.exp(-times / 2)
    return Draw(times, ys, period(share), amplitude(share), baseline(share))


def _case(**settings) -> Callable[[np.random.Generator], Draw]:
    return lambda rng: rhythm(rng, **settings)


_CHIRP = {"period": lambda s: 20 + 10 * s}
_FADING = {"amplitude": lambda s: 2 * np.exp(-2 * s), "baseline": lambda s: 4 + 3 * np.exp(-3 * s)}

RHYTHMS = {
    "steady": _case(),
    "chirp": _case(**_CHIRP),
    "swinging period": _case(hours=384.0, step=1.0, period=lambda s: 24 + 2.5 * np.sin(2 * np.pi * s)),
    "fading": _case(**_FADING),
    "harmonics": _case(wave=lopsided, period=lambda s: 26 - 4 * s),
    "pulses": _case(wave=pulses, period=lambda s: 22 + 3 * s, white=0.15),
    "correlated noise": _case(red=0.35, white=0.1, period=lambda s: 23 + 3 * s),
    "phase jitter": _case(jitter=0.05, hours=288.0),
    "four days": _case(hours=96.0, step=2.0, white=0.15, **_FADING),
    "all at once": _case(**_CHIRP, **_FADING, wave=lopsided, red=0.15, white=0.1, transient=6.0, uneven=True),
}


def _noise(make, hours=192.0, step=0.5, uneven=False):
    def draw(rng):
        times = rhythm(rng, hours=hours, step=step, uneven=uneven).times
        return times, make(rng, times)

    return draw


def _smooth(rng, times):
    """Noise with a Gaussian correlation, which falls more steeply than any of the model's."""
    kernel = np.exp(-(((times[:, None] - times) / 3) ** 2) / 2)
    return kernel @ rng.normal(size=len(times)) / np.sqrt((kernel**2).sum(1)) + 0.2 * rng.normal(size=len(times))


def _red(timescale, white=0.0):
    return lambda rng, times: correlated(rng, times, 1.0, timescale) + white * rng.normal(size=len(times))


def _with_trend(rng, times):
    return _red(3.0, 0.3)(rng, times) + 8 * np.exp(-times / 60) + 10 * np.exp(-times / 2) + 3 * (times > 80)


NOISES = {
    "white": _noise(lambda rng, times: rng.normal(size=len(times))),
    "correlated over 1 h": _noise(_red(1.0)),
    "correlated over 5 h": _noise(_red(5.0, 0.3)),
    "correlated over 30 h": _noise(_red(30.0, 0.1)),
    "random walk": _noise(lambda rng, times: rng.normal(size=len(times)).cumsum()),
    "smooth": _noise(_smooth),
    "on a trend, with a step": _noise(_with_trend),
    "growing": _noise(lambda rng, times: _red(3.0, 0.3)(rng, times) * np.exp(1.5 * times / times[-1])),
    "uneven times": _noise(_red(5.0, 0.3), uneven=True),
    "50 rows": _noise(_red(5.0, 0.3), hours=98.0, step=2.0),
    "3,000 rows": _noise(_red(5.0, 0.3), hours=1500.0),
}
