"""Scripts that a user might run, for `benchmarks.first_answer`: python benchmarks/session.py NAME SEED

They use only what release eff3bb6 has too. Each prints the seconds that its steps took, as JSON.
"""

import json
import sys
import time

import jax
import numpy as np
from scipy.integrate import odeint

import jaxkf

jax.config.update("jax_enable_x64", True)
SECONDS = {}


def timed(name, fn, *args, **options):
    began = time.perf_counter()
    result = jax.block_until_ready(fn(*args, **options))
    SECONDS[name] = time.perf_counter() - began
    return result


def ring_data(rng):
    def drift(x, t):
        alpha, beta = 500 * (1 + 0.3 * np.sin(2 * np.pi * t / 40)), 5 - t / 30
        return np.r_[alpha / (1 + x[[5, 3, 4]] ** 2) + 0.5 - x[:3], beta * (x[:3] - x[3:])]

    times = np.arange(rng.integers(290, 310)) / 5
    return times, rng.normal(odeint(drift, [0, 0, 0, 2, 1, 1], times)[:, 3:], 1.5)


def script(rng):
    """The repressilator with two curves."""
    times, ys = ring_data(rng)
    model, params = jaxkf.systems.repressilator()
    guess = {"alpha": jaxkf.Varying(700.0, 0), "alpha0": jaxkf.Free(0.7, 0), "beta": jaxkf.Varying(7.0, 0)}
    fit = timed("fit", jaxkf.fit, model, params | guess, ys, times=times)
    assert fit.converged, fit.message
    timed("smooth", fit.smooth)
    timed("fitted", fit.fitted)
    timed("forecast", fit.forecast, 20)
    timed("report", fit.report, "report.html")
    timed("report again", fit.report, "report.html")


def events(rng):
    """A drug that is given twice a day, and cleared ever faster."""
    times = np.sort(np.r_[0, rng.uniform(0, 96, rng.integers(70, 80))])
    doses = np.arange(1.0, 96, 12)
    cleared = lambda t: 0.1 * t + 0.0005 * t**2
    level = sum(np.where(times > dose, 10 * np.exp(cleared(dose) - cleared(times)), 0) for dose in doses)
    model = jaxkf.Model(
        jaxkf.ODE(lambda x, p, t, u: -p["rate"] * x, cov=1e-4),
        jaxkf.Observation(lambda x, p, t, u: x, cov=lambda x, p, t, u: p["sd"] ** 2),
        jaxkf.Gaussian(0.0, cov=1e-4),
        events=[jaxkf.Event(lambda x, p, t, u: x + 10, at=doses)],
    )
    guess = {"rate": jaxkf.Varying(0.2, 0), "sd": jaxkf.Free(1.0, 0)}
    fit = timed("fit", jaxkf.fit, model, guess, rng.normal(level, 0.3), times=times)
    assert fit.converged, fit.message
    timed("smooth", fit.smooth)
    timed("report", fit.report, "report.html")


if __name__ == "__main__":
    {"script": script, "events": events}[sys.argv[1]](np.random.default_rng(int(sys.argv[2])))
    print(json.dumps(SECONDS))
