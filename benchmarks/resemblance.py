"""How often the check by simulation objects to a fitted model that is right, and to one that is wrong.

python -m benchmarks.resemblance [--draws N]

Each recording has 400 rows, and is made without jaxkf.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import jaxkf
from jaxkf import Free
from jaxkf.fitting.result import view_of
from jaxkf.report.course import Analysis
from jaxkf.report.replicas import resemblance_of

ROWS = 400


def autoregression(*weights, through=lambda x: x):
    def make(rng):
        path = lfilter([1], [1, *(-np.array(weights))], rng.normal(size=ROWS + 100))[100:]
        return through(path) + 0.3 * rng.normal(size=ROWS)

    return make


def model_of(transition):
    return jaxkf.Model(
        jaxkf.Map(lambda x, p, t, u: transition(x, p), cov=lambda x, p, t, u: jnp.array([p["shock_sd"] ** 2, 0])),
        jaxkf.Observation(lambda x, p, t, u: p["level"] + x[:1], noise=jaxkf.noise.Normal("noise_sd")),
        jaxkf.Gaussian(np.zeros(2), cov=100.0),
    )


MODEL = model_of(lambda x, p: jnp.array([p["a"] * x[0] + p["b"] * x[1], x[0]]))
COMMON = {"shock_sd": Free(1.0, 0), "noise_sd": Free(0.3, 0, prior_sd=1.0), "level": Free(0.0, prior_sd=10.0)}
FITTED = {
    "decay": {"a": Free(0.5, -1, 1), "b": 0.0},
    "walk": {"a": 1.0, "b": 0.0},
    "oscillator": {"a": Free(1.5), "b": Free(-0.7)},
}
MADE = {
    "decay": autoregression(0.8),
    "walk": autoregression(1.0),
    "oscillator": autoregression(1.8, -0.9),
    "skewed decay": autoregression(0.8, through=lambda x: 3 * np.exp(x / 3)),
}
RIGHT = [(name, name) for name in FITTED]
WRONG = [("decay", "walk"), ("oscillator", "decay"), ("oscillator", "walk"), ("skewed decay", "decay")]


def one_draw(made, fitted, seed):
    ys = MADE[made](np.random.default_rng(seed))
    fit = jaxkf.fit(MODEL, COMMON | FITTED[fitted], ys, progress=False)
    found = resemblance_of(Analysis.of(view_of(fit)), np.asarray(fit.smooth().mean[0]))
    return bool(found.often_fails or found.differences), not found.is_close


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    draws = parser.parse_args().draws
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for made, fitted in RIGHT + WRONG:
        cautions, either = np.mean([one_draw(made, fitted, seed) for seed in range(draws)], 0)
        print(f"{made}, fitted as {fitted}: caution {cautions:.2f}, caution or remark {either:.2f}", flush=True)


if __name__ == "__main__":
    main()
