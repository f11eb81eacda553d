"""The built-in rhythm on simulations, beside pyBOAT's wavelet ridge, and on noise that has no rhythm.

python -m benchmarks.rhythms [--draws N] [--cases NAME ...] [--noise-draws N]

It needs `pip install pyboat`. The wavelet gets what its users would give it: even times, periods from 16 to 36 h, and
detrending at 48 h. Its error is the smaller of those with and without a smoothed ridge. "Ends" are the first and the
last day.
"""

import argparse
import warnings
from functools import partial
from multiprocessing import get_context

import numpy as np

import jaxkf
from benchmarks.rhythm_cases import NOISES, RHYTHMS
from jaxkf.systems.rhythms.survey import survey_of


def ridge(times, ys, period=24.0, smoothing=0.0):
    """The wavelet's period at these times. `smoothing` is a window, in periods."""
    from pyboat import WAnalyzer

    even = np.linspace(times[0], times[-1], len(times))
    step = even[1] - even[0]
    analyzer = WAnalyzer(np.linspace(2 / 3 * period, 1.5 * period, 200), step)
    analyzer.compute_spectrum(analyzer.sinc_detrend(np.interp(even, times, ys), T_c=2 * period), do_plot=False)
    window = 2 * round(smoothing * period / step / 2) + 1 if smoothing else None
    return np.interp(times, even, analyzer.get_maxRidge(smoothing_wsize=window)["periods"])


def one_rhythm(case, seed):
    warnings.simplefilter("ignore")
    draw = RHYTHMS[case](np.random.default_rng([seed, len(case)]))
    fit = jaxkf.fit(*jaxkf.systems.rhythm_for(draw.ys, draw.times), draw.ys, times=draw.times, progress=False)
    codes = {concern.code for concern in fit.concerns}
    ends = (draw.times < draw.times[0] + 24) | (draw.times > draw.times[-1] - 24)

    def covers(name):
        low, high = fit.interval(name, draw.times)
        return np.mean((low <= getattr(draw, name)) & (getattr(draw, name) <= high))

    periods = [fit.params["period"](draw.times), *(ridge(draw.times, draw.ys, smoothing=each) for each in (0, 2))]
    squares = (np.array(periods) - draw.period) ** 2
    shares = {
        "converged": fit.converged,
        "rhythm": not codes & {"no-rhythm", "unclear-rhythm"},
        "period covered": covers("period"),
        "amplitude covered": covers("amplitude"),
        "said to vary": fit.varies["period"] < 0.05 and not any(code.startswith("rival-") for code in codes),
        "usable": fit.verdict == "usable",
    }
    return shares, squares.mean(1), squares[:, ends].mean(1), codes


def one_noise(case, seed):
    times, ys = NOISES[case](np.random.default_rng([seed, len(case)]))
    peak = survey_of(ys, times, None).peak
    return peak.is_rhythm, peak.is_possible


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=40)
    parser.add_argument("--cases", nargs="*", default=list(RHYTHMS), choices=RHYTHMS)
    parser.add_argument("--noise-draws", type=int, default=200)
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    with get_context("spawn").Pool(options.cores) as pool:
        for case in options.cases:
            shares, *squares, codes = zip(*pool.map(partial(one_rhythm, case), range(options.draws), 1), strict=True)
            said = [f"{name} {np.mean([each[name] for each in shares]):.2f}" for name in shares[0]]
            for name, (own, *wavelets) in zip(["error", "at the ends"], np.mean(squares, 1) ** 0.5, strict=True):
                said.append(f"{name} {own:.2f} h (pyBOAT {min(wavelets):.2f})")
            counts = {code: sum(code in each for each in codes) for code in sorted(set().union(*codes))}
            print(f"{case}: {', '.join(said)}\n    {counts}", flush=True)
        for case in NOISES if options.noise_draws else ():
            called, possible = np.mean(pool.map(partial(one_noise, case), range(options.noise_draws)), 0)
            print(f"noise, {case}: called a rhythm {called:.3f}, that or unclear {possible:.3f}", flush=True)


if __name__ == "__main__":
    main()
