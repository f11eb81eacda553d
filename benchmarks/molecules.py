"""Intervals for alpha, and false findings that it varies, on birth-and-death simulations of the ring.

python -m benchmarks.molecules [--draws N] [--molecules 10 100] [--steps K] [--methods ukf ekf]

The route is the documented one: `read_model` with `molecules=`, the UKF, and blank rows that divide each interval into
K steps. The three proteins are measured at 300 times.
alpha, beta, the measurement noise and the number of molecules are estimated, from wrong guesses.
"""

import argparse
import sys
import warnings
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np

import jaxkf
from jaxkf import Free, Varying

EXAMPLES = Path(__file__).parents[1] / "examples"
ALPHA, TIMES = 500.0, np.arange(300) / 5
METHODS = {"ukf": jaxkf.UKF(), "ekf": jaxkf.EKF()}


def one_draw(measured, molecules, method, steps):
    times = np.linspace(TIMES[0], TIMES[-1], steps * (len(TIMES) - 1) + 1)
    ys = np.full((len(times), 3), np.nan)
    ys[::steps] = measured
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    model, params = jaxkf.read_model(
        EXAMPLES / "ring.ant", observe=["P1", "P2", "P3"], molecules=Free(2.0 * molecules, 0)
    )
    params |= {"beta": Free(4.0, lower=0), "noise_sd": Free(1.0, lower=0)}
    fit = lambda alpha: jaxkf.fit(model, params | {"alpha": alpha}, ys, times=times, method=METHODS[method])
    constant, curve = fit(Free(400.0, lower=0)), fit(Varying(400.0, lower=0))
    (low, high), band = constant.interval("alpha"), curve.interval("alpha")
    return {
        "converged": constant.converged and curve.converged,
        "alpha": constant.params["alpha"],
        "molecules": constant.params["molecules"],
        "covered": low < ALPHA < high,
        "band covers": np.mean((band[0] < ALPHA) & (band[1] > ALPHA)),
        "said to vary": curve.varies["alpha"] < 0.05,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--molecules", type=int, nargs="+", default=[10, 100])
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--methods", nargs="+", default=["ukf"], choices=METHODS)
    options = parser.parse_args()
    sys.path.insert(0, str(EXAMPLES))
    from single_cell import NOISE_SD, births_and_deaths

    with get_context("spawn").Pool() as pool:
        for molecules in options.molecules:
            rng = np.random.default_rng(molecules)
            cells = births_and_deaths(rng, TIMES, molecules, lambda _: ALPHA, options.draws)
            recordings = rng.normal(cells[..., 3:], NOISE_SD)
            for method in options.methods:
                found = []
                for result in pool.imap(
                    partial(one_draw, molecules=molecules, method=method, steps=options.steps), recordings
                ):
                    found.append(result)
                    if len(found) % 10 == 0 or len(found) == options.draws:
                        means = (f"{name} {np.mean([each[name] for each in found]):.3g}" for name in result)
                        print(f"{molecules} molecules, {method}, {len(found)} draws:", ", ".join(means), flush=True)


if __name__ == "__main__":
    main()
