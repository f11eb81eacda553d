"""Series with known curves, and their fits from a wrong guess. The repressilator's truths are solved by SciPy."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxkf

TIMES = 0.2 * np.arange(300)
TRUTHS = {
    "wave": {"alpha": lambda t: 500 * (1 + 0.3 * np.sin(2 * np.pi * t / 40)), "beta": lambda t: 5 - t / 30},
    "step": {"alpha": lambda t: 500 - 200 / (1 + np.exp(-(t - 30) / 2)), "beta": lambda t: 5 + 0 * t},
    "constant": {"alpha": lambda t: 500 + 0 * t, "beta": lambda t: 5 + 0 * t},
    "two waves": {
        "alpha": lambda t: 500 * (1 + 0.3 * np.sin(2 * np.pi * t / 40)),
        "beta": lambda t: 5 + np.cos(t / 20),
    },
}
ALPHA0, NOISE_SD = 0.5, 1.5


def drift(x, p, t, u):
    m, q = x[:3], x[3:]
    xp = x.__array_namespace__()
    return xp.concatenate([p["alpha"] / (1 + xp.roll(q, 1) ** 2) + p["alpha0"] - m, p["beta"] * (m - q)])


MODEL = jaxkf.Model(
    jaxkf.ODE(drift, cov=1e-3),
    jaxkf.Observation(lambda x, p, t, u: x[3:], cov=lambda x, p, t, u: p["sd"] ** 2),
    jaxkf.Gaussian([0.0, 0, 0, 2, 1, 1], cov=1e-2),
)
GUESS = {"alpha": jaxkf.Varying(700.0, 0), "beta": jaxkf.Varying(7.0, 0), "alpha0": jaxkf.Free(0.7, 0), "sd": NOISE_SD}


class Result(NamedTuple):
    fit: object
    errors: dict  # relative RMS error of each curve
    covered: dict  # share of the times at which its 95% band holds the truth
    widths: dict  # mean width of that band, relative to the truth


def scored(fit, truths, times):
    errors, covered, widths = {}, {}, {}
    for key, truth in truths.items():
        low, high = fit.interval(key, times)
        errors[key] = np.sqrt(np.mean((fit.params[key](times) / truth - 1) ** 2))
        covered[key], widths[key] = np.mean((low < truth) & (truth < high)), np.mean((high - low) / truth)
    return Result(fit, errors, covered, widths)


@cache
def proteins(name, rows=300):
    def rate(t, x):
        return drift(x, {"alpha0": ALPHA0} | {key: curve(t) for key, curve in TRUTHS[name].items()}, t, None)

    times = 0.2 * np.arange(rows)
    return solve_ivp(rate, times[[0, -1]], MODEL.initial.mean, "DOP853", times, rtol=1e-10, atol=1e-10).y[3:].T


def measured(name, seed, rows=300):
    """The times and the noisy proteins."""
    rng = np.random.default_rng([seed, list(TRUTHS).index(name)])
    return 0.2 * np.arange(rows), rng.normal(proteins(name, rows), NOISE_SD)


def run(name, seed, horizon=1, rows=300, **changes):
    times, ys = measured(name, seed, rows)
    fit = jaxkf.fit(MODEL, GUESS | changes, ys, times=times, horizon=horizon, progress=False)
    return scored(fit, {key: curve(times) for key, curve in TRUTHS[name].items()}, times)


SPACINGS = {
    "two campaigns": np.r_[np.arange(100.0), 8760 + np.arange(100.0)],
    "one late row": np.r_[np.arange(199.0), 8760.0],
    "logarithmic": np.geomspace(1, 1e4, 200),
}
REGRESSION = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: x, cov=0.0),
    jaxkf.Observation(lambda x, p, t, u: x + p["b"] * u, cov=lambda x, p, t, u: p["sd"] ** 2),
    jaxkf.Gaussian(0.0, cov=0.0),
)


def uneven(times, seed):
    """y = b u + noise, where b swings evenly from row to row however the times are spaced."""
    rng, truth = np.random.default_rng(seed), 1 + 0.5 * np.sin(np.arange(len(times)) / 15)
    inputs = rng.normal(size=len(times))
    guess = {"b": jaxkf.Varying(0.5), "sd": jaxkf.Free(1.0, 0)}
    fit = jaxkf.fit(REGRESSION, guess, rng.normal(truth * inputs, 0.2), times=times, inputs=inputs, progress=False)
    return scored(fit, {"b": truth}, times)


def births_and_deaths(x, p):
    m, q = x[:3], x[3:]
    xp = x.__array_namespace__()
    births = xp.concatenate([p["alpha"] / (1 + xp.roll(q, 1) ** 2) + p["alpha0"], p["beta"] * m])
    return births, xp.concatenate([m, p["beta"] * q])


def molecular_noise(x, p, t, u):
    return sum(births_and_deaths(jnp.abs(x), p)) / p["molecules"]


MOLECULAR = jaxkf.Model(jaxkf.ODE(drift, cov=molecular_noise), MODEL.observation, MODEL.initial)


def few_molecules(seed, molecules=10):
    """The ring as birth and death events, by leaps far shorter than any reaction's time, and a guess for its fit."""
    rng, truth = np.random.default_rng(seed), {"alpha": 500.0, "alpha0": ALPHA0, "beta": 5.0}
    counts, path, leaps = np.round(MODEL.initial.mean * molecules), [], 100
    for _ in TIMES:
        path.append(counts[3:] / molecules)
        for _ in range(leaps):
            births, deaths = (molecules * 0.2 / leaps * each for each in births_and_deaths(counts / molecules, truth))
            counts = np.maximum(counts + rng.poisson(births) - rng.poisson(deaths), 0)
    guess = {name: jaxkf.Free(1.4 * value, 0) for name, value in truth.items()}
    return rng.normal(path, NOISE_SD), guess | {"sd": NOISE_SD, "molecules": float(molecules)}
