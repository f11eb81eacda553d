"""Are fits accurate, and their intervals honest? python -m benchmarks.calibration [STUDY ...] [--draws N]

A study with three truths divides its draws among them; the slower ones take a fifth or a tenth.
"""

import argparse
import time
import warnings
from functools import partial

import jax
import numpy as np

import jaxkf
from benchmarks import measure, scenarios
from jaxkf import Free, Series


def holds(fit, name, truth):
    low, high = fit.interval(name)
    return (low < truth) & (truth < high)


def table(cases, draws):
    """One line for each case, a function from a seed to a `scenarios.Result`. Cells list the curves in turn."""
    print(
        "| Case | Converged | Median error | Band coverage | Width | Said to vary | alpha0 covered | Median, most s |"
    )
    for name, case in cases.items():
        case(0)  # compiles
        results, seconds = [], []
        for seed in range(draws):
            start = time.perf_counter()
            results.append(case(seed))
            seconds.append(time.perf_counter() - start)
        each = lambda average, of, results=results: ", ".join(
            f"{average([of(result)[key] for result in results]):.1%}" for key in results[0].errors
        )
        alpha0 = [holds(fit, "alpha0", scenarios.ALPHA0) for fit, *_ in results if "alpha0" in fit.params]
        cells = [
            f"{sum(result.fit.converged for result in results)} of {len(results)}",
            each(np.median, lambda result: result.errors),
            each(np.mean, lambda result: result.covered),
            each(np.mean, lambda result: result.widths),
            each(np.mean, lambda result: {key: p < 0.05 for key, p in result.fit.varies.items()}),
            f"{np.mean(alpha0):.1%}" if alpha0 else "",
            f"{np.median(seconds):.2f}, {max(seconds):.2f}",
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def curves(draws, **changes):
    table({name: partial(scenarios.run, name, **changes) for name in ("wave", "step", "constant")}, -(-draws // 3))


def faint(draws):
    table({"two waves, 300 rows": partial(scenarios.run, "two waves")}, -(-draws // 5))


def long(draws):
    table({"two waves, 3,000 rows": partial(scenarios.run, "two waves", rows=3000)}, -(-draws // 5))


def uneven(draws):
    table({name: partial(scenarios.uneven, times) for name, times in scenarios.SPACINGS.items()}, -(-draws // 5))


def few_molecules(draws):
    data = [scenarios.few_molecules(seed) for seed in range(-(-draws // 10))]
    for method in (jaxkf.EKF(), jaxkf.UKF()):
        options = {"times": scenarios.TIMES, "method": method, "progress": False}
        fits = [jaxkf.fit(scenarios.MOLECULAR, guess, ys, **options) for ys, guess in data]
        print(
            f"{type(method).__name__}: mean alpha {np.mean([fit.params['alpha'] for fit in fits]):.0f}, covered in "
            f"{sum(holds(fit, 'alpha', 500) for fit in fits)} of {len(fits)}, advised to use the UKF in "
            f"{sum('UKF' in fit.message for fit in fits)}",
            flush=True,
        )


DECAY = jaxkf.Model(
    jaxkf.Map(lambda x, p, t, u: x, cov=0.0),
    jaxkf.Observation(lambda x, p, t, u: p["a"] * jax.numpy.exp(-p["k"] * t) + p["c"], lambda x, p, t, u: p["sd"] ** 2),
    jaxkf.Gaussian(0.0, cov=0.0),
)


def few_rows(draws):
    """Three parameters and the noise level from 8 rows."""
    truth, times = {"a": 5.0, "k": 0.5, "c": 1.0, "sd": 0.2}, np.arange(8.0)
    guess = {"a": Free(3.0), "k": Free(1.0, 0), "c": Free(0.5), "sd": Free(1.0, 0)}
    data = np.random.default_rng(0).normal(5 * np.exp(-0.5 * times) + 1, truth["sd"], (draws, 8))
    fits = [jaxkf.fit(DECAY, guess, ys, times=times, progress=False) for ys in data]
    shares = {name: np.mean([holds(fit, name, x) for fit in fits]) for name, x in truth.items()}
    print("covered:", ", ".join(f"{name} {share:.1%}" for name, share in shares.items()), flush=True)
    return shares


def horizon(draws):
    curves(draws, horizon=8)


def understated_noise(draws):
    curves(draws, sd=scenarios.NOISE_SD / 2)


def turn(x, p, t, u):
    cos, sin = jax.numpy.cos(p["angle"]), jax.numpy.sin(p["angle"])
    return p["decay"] * jax.numpy.array([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]])


# A damped rotation with real process noise, and both noise levels unknown.
ROTATION = jaxkf.Model(
    jaxkf.Map(turn, cov=lambda x, p, t, u: p["q"]),
    jaxkf.Observation(lambda x, p, t, u: x[0], cov=lambda x, p, t, u: p["r"]),
    jaxkf.Gaussian([0.0, 0.0], cov=3.0),
)
TRUTH = {"angle": 0.4, "decay": 0.95, "q": 0.3, "r": 1.0}
GUESS = {"angle": Free(0.6), "decay": Free(0.8, 0, 1), "q": Free(1.0, 0), "r": Free(0.3, 0)}
ROWS = np.arange(600.0)


def rotation_fits(draws, truth, guess, ahead):
    data = (jaxkf.simulate(ROTATION, truth, seed, times=ROWS).observations for seed in range(draws))
    fits = [jaxkf.fit(ROTATION, guess, ys, horizon=ahead, progress=False) for ys in data]
    print(f"horizon={ahead}: {sum(fit.converged for fit in fits)} of {draws} converged; ", end="")
    return fits


def rotation_curve(draws):
    """The angle as a curve, fitted to forecasts. Half the draws have a constant truth."""
    for name, size in (("varying", 0.15), ("constant", 0.0)):
        angle = 0.4 + size * np.sin(ROWS / 80)
        truth = TRUTH | {"angle": lambda t, size=size: 0.4 + size * jax.numpy.sin(t / 80)}
        fits = rotation_fits(-(-draws // 2), truth, GUESS | {"angle": jaxkf.Varying(0.5, knots=12)}, 8)
        covered = np.mean([holds(fit, "angle", angle) for fit in fits])
        varies = np.mean([fit.varies["angle"] < 0.05 for fit in fits])
        print(f"{name} truth: band coverage {covered:.1%}, said to vary {varies:.1%}", flush=True)


def constants(draws):
    for ahead in (8, 1):
        fits = rotation_fits(draws, TRUTH, GUESS, ahead)
        shares = [f"{name} {np.mean([holds(fit, name, x) for fit in fits]):.1%}" for name, x in TRUTH.items()]
        print("covered:", ", ".join(shares), flush=True)


def cells(draws):
    """Twenty cells of unequal length that share alpha, each with a beta of its own."""
    rng, series = np.random.default_rng(0), []
    for cell in range(20):
        truth = {"alpha": 500.0, "alpha0": 0.5, "beta": 5 * rng.lognormal(0, 0.1), "sd": scenarios.NOISE_SD}
        ys, rows = (
            jaxkf.simulate(scenarios.MODEL, truth, cell, times=scenarios.TIMES[:100]).observations,
            rng.integers(60, 101),
        )
        series.append(Series(ys[:rows], times=scenarios.TIMES[:rows]))
    guess = scenarios.GUESS | {"alpha": Free(700.0, 0), "beta": Free(7.0, 0, per_series=True)}
    for count in (1, 20):
        fit = jaxkf.fit(scenarios.MODEL, guess, series[:count], progress=False)
        print(
            f"{count} cells: alpha from {fit.interval('alpha')[0]:.1f} to {fit.interval('alpha')[1]:.1f}. {fit.message}"
        )


def main():
    jax.config.update("jax_enable_x64", True)
    of_curves = curves, faint, long, uneven, horizon, understated_noise, rotation_curve
    studies = {study.__name__: study for study in (*of_curves, constants, few_rows, few_molecules, cells)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    parser.add_argument("--draws", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # fits that do not converge are counted
    print(measure.machine())
    for name in options.studies or studies:
        print(f"\n{name}")
        studies[name](options.draws)


if __name__ == "__main__":
    main()
