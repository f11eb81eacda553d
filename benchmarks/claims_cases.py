"""Recordings whose truth is known, made without jaxkf, and what a user might fit to them."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxkf
from jaxkf import Free, Varying


class Case(NamedTuple):
    model: jaxkf.Model
    params: dict
    times: np.ndarray
    draw: Callable[[int], np.ndarray]  # the measurements, from a seed
    varying: str | None = None  # the parameter that truly varies

    def fit(self, seed, **options):
        return jaxkf.fit(self.model, self.params, self.draw(seed), times=self.times, progress=False, **options)


def guesses(starts, curves):
    return {name: (Varying if name in curves else Free)(start, 0) for name, start in starts.items()}


def sensor_variance(x, p, t, u):
    return p["sd"] ** 2


def process_variance(x, p, t, u):
    return p["q"] ** 2


def euler(drift, spread, first, times, rng, steps=50):
    """A path of dx = drift(x, t) dt + spread(x) dW, at these times."""
    path = [np.asarray(first, float)]
    for start, end in pairwise(times):
        x, step = path[-1], (end - start) / steps
        for time in start + step * np.arange(steps):
            x = x + step * drift(x, time) + step**0.5 * spread(x) * rng.normal(size=x.shape)
        path.append(x)
    return np.array(path)


def fading_errors(times, sd, timescale, rng):
    errors = [sd * rng.normal()]
    for kept in np.exp(-np.diff(times) / timescale):
        errors.append(kept * errors[-1] + sd * (1 - kept**2) ** 0.5 * rng.normal())
    return np.array(errors)


# Decay: dx = (k - d x) dt + q dW

DECAY_TIMES = 0.5 * np.arange(100)
DECAY_SENSOR = jaxkf.Observation(lambda x, p, t, u: x, cov=sensor_variance)
PLAIN_DECAY = jaxkf.Model(jaxkf.ODE(lambda x, p, t, u: p["k"] - p["d"] * x), DECAY_SENSOR, jaxkf.Gaussian(1.0))
NOISY_DECAY = jaxkf.Model(jaxkf.ODE(PLAIN_DECAY.dynamics.fn, process_variance), DECAY_SENSOR, jaxkf.Gaussian(1.0))


def decay(curves=("k",), *, q=0.5, swing=0.0, fits_q=True, known=(), times=DECAY_TIMES):
    def draw(seed):
        rng = np.random.default_rng([seed, 1])
        drift = lambda x, t: 5 * (1 + swing * np.sin(t / 6)) - 0.5 * x
        return rng.normal(euler(drift, lambda x: q, [1.0], times, rng), 0.3)

    params = guesses({"k": 4.0, "d": 0.4, "sd": 0.5} | ({"q": 0.3} if fits_q else {}), curves)
    params |= {name: {"k": 5.0, "d": 0.5}[name] for name in known}
    return Case(NOISY_DECAY if fits_q else PLAIN_DECAY, params, times, draw, "k" if swing else None)


# Ring: three genes, of which one protein is measured

RING = {"alpha": 60.0, "delta": 0.5}
DRIFTS = {"alpha": 2.0, "delta": 1.5}  # factors over the record


def births_and_deaths(x, p):
    m, protein = x[..., :3], x[..., 3:]
    xp = x.__array_namespace__()
    made = p["alpha"] / (1 + (xp.abs(xp.roll(protein, 1, -1)) + 1e-9) ** 2.3) + 0.06
    return xp.concatenate([made, 0.5 * m], -1), xp.concatenate([m, p["delta"] * protein], -1)


def ring_drift(x, p, t, u):
    births, deaths = births_and_deaths(x, p)
    return births - deaths


def ring_noise(x, p, t, u):
    return sum(births_and_deaths(jnp.abs(x), p)) / p["molecules"]


@cache
def ring_cycle():
    """A state on the limit cycle, its period, and the measured protein's peak."""
    rate = lambda t, x: ring_drift(x, RING, t, None)
    turning = lambda t, x: rate(t, x)[3]
    turning.direction = -1
    found = solve_ivp(rate, (0, 400), np.array([0, 0, 0, 2.0, 1, 1]), events=turning, rtol=1e-9, atol=1e-9)
    return found.y_events[0][-1], np.diff(found.t_events[0])[-1], found.y_events[0][-1][3]


@cache
def ring_models():
    """A plain ODE, and one with the noise of its births and deaths."""
    sensor, first = jaxkf.Observation(lambda x, p, t, u: x[3], cov=sensor_variance), jaxkf.Gaussian(ring_cycle()[0])
    return jaxkf.Model(jaxkf.ODE(ring_drift), sensor, first), jaxkf.Model(
        jaxkf.ODE(ring_drift, ring_noise), sensor, first
    )


@cache
def ring_states(varying, molecules, periods, batch):
    """The times, and the states of 100 cells: by leaps far shorter than any reaction's time, or without noise."""
    first, period, _ = ring_cycle()
    times = period / 15 * np.arange(15 * periods)
    at = lambda t: RING | {name: RING[name] * DRIFTS[name] ** (t / times[-1]) for name in filter(None, [varying])}
    if molecules is None:
        rate = lambda t, x: ring_drift(x, at(t), t, None)
        path = solve_ivp(rate, times[[0, -1]], first, t_eval=times, rtol=1e-9, atol=1e-9).y.T
        return times, np.repeat(path[:, None], 100, 1)
    rng, leaps = np.random.default_rng([batch, 2]), 200
    counts, path = np.tile(np.round(first * molecules), (100, 1)), []
    for start in times:
        path.append(counts / molecules)
        for time in start + times[1] / leaps * np.arange(leaps):
            rates = births_and_deaths(counts / molecules, at(time))
            births, deaths = (rng.poisson(molecules * times[1] / leaps * each) for each in rates)
            counts = np.maximum(counts + births - deaths, 0)
    return times, np.array(path)


def ring(curves=(), *, varying=None, molecules=None, fits_molecules=False, periods=8):
    def draw(seed):
        states = ring_states(varying, molecules, periods, seed // 100)[1][:, seed % 100]
        return np.random.default_rng([seed, 3]).normal(states[:, 3], 0.05 * ring_cycle()[2])

    starts = {"alpha": 70.0, "delta": 0.55, "sd": 2.0} | ({"molecules": 50.0} if fits_molecules else {})
    times = ring_states(varying, molecules, periods, 0)[0]
    return Case(ring_models()[fits_molecules], guesses(starts, curves), times, draw, varying)


# Spring: a damped mass that a known force shakes, measured at uneven times

SPRING_TIMES = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 80, 199))]


def spring_drift(x, p, t, u):
    xp = x.__array_namespace__()
    force = xp.sin(0.9 * t) + xp.sin(2.3 * t)
    return xp.stack([x[1], force - p["stiffness"] * x[0] - p["damping"] * x[1]])


SPRING = jaxkf.Model(
    jaxkf.ODE(spring_drift), jaxkf.Observation(lambda x, p, t, u: x[0], cov=sensor_variance), jaxkf.Gaussian([0.0, 0.0])
)


def spring(curves=("stiffness",), *, softens=0.0, gusts=0.0, fading=0.0):
    def draw(seed):
        rng = np.random.default_rng([seed, 4])
        at = lambda t: {"stiffness": 2 * (1 - softens * t / 80), "damping": 0.4}
        drift = lambda x, t: spring_drift(x, at(t), t, None)
        path = euler(drift, lambda x: np.array([0, gusts]), [0, 0], SPRING_TIMES, rng, steps=100)
        return rng.normal(path[:, 0], 0.1) + fading_errors(SPRING_TIMES, fading, 3.0, rng)

    params = guesses({"stiffness": 1.6, "damping": 0.5, "sd": 0.3}, curves)
    return Case(SPRING, params, SPRING_TIMES, draw, "stiffness" if softens else None)


# Culture: logistic growth with a harvest, in cells and hours, measured with proportional noise

CULTURE_TIMES = np.arange(120.0)


def culture_drift(x, p, t, u):
    return p["growth"] * x * (1 - x / p["capacity"]) - 0.15 * x * (1 + x.__array_namespace__().sin(t / 4))


CULTURE = jaxkf.Model(
    jaxkf.ODE(culture_drift),
    jaxkf.Observation(lambda x, p, t, u: x, noise=jaxkf.noise.LogNormal("sd")),
    jaxkf.Gaussian(2e4),
)


def culture(curves=("growth",), *, slows=0.0, jitter=0.0, fading=0.0):
    def draw(seed):
        rng = np.random.default_rng([seed, 5])
        at = lambda t: {"growth": 0.4 * (1 - slows / (1 + np.exp((70 - t) / 8))), "capacity": 1e6}
        path = euler(lambda x, t: culture_drift(x, at(t), t, None), lambda x: jitter * x, [2e4], CULTURE_TIMES, rng)
        return path[:, 0] * np.exp(rng.normal(0, 0.05, 120) + fading_errors(CULTURE_TIMES, fading, 5.0, rng))

    params = guesses({"growth": 0.3, "capacity": 7e5, "sd": 0.1}, curves)
    return Case(CULTURE, params, CULTURE_TIMES, draw, "growth" if slows else None)
