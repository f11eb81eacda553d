"""How fast is a fit with curves? python -m benchmarks.fit_speed [--before FOLDER]

FOLDER holds another version's `jaxkf` package to compare with, such as `git archive eff3bb6 jaxkf | tar -x -C FOLDER`.
Every version, and a CasADi script if CasADi is installed, runs in fresh processes with no cache, and they take turns.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
TRUTH = "two waves"


def timed(fn, *args):
    start = time.perf_counter()
    result = fn(*args)
    return time.perf_counter() - start, result


def fits(longest, options=None):
    """Seconds for the first call, later calls, a shorter series, and `longest` rows."""
    import jaxkf
    from benchmarks import scenarios

    def fit(seed, rows):
        times, ys = scenarios.measured(TRUTH, seed, rows)
        arguments = {"times": times, "progress": False} | (options or {})
        seconds, found = timed(lambda: jaxkf.fit(scenarios.MODEL, scenarios.GUESS, ys, **arguments))
        assert found.converged, found.message
        return seconds

    seconds = {
        "first": fit(0, 300),
        "later": np.median([fit(seed, 300) for seed in range(1, 6)]),
        "shorter": fit(1, 293),
    }
    return seconds | ({"long": np.median([fit(seed, longest) for seed in range(3)])} if longest else {})


def shooting():
    """Seconds to build and solve the same problem in CasADi."""
    from benchmarks import scenarios, shooting

    times, ys = scenarios.measured(TRUTH, 0)
    seconds, alpha = timed(shooting.fit, times, ys)
    error = np.sqrt(np.mean((alpha / scenarios.TRUTHS[TRUTH]["alpha"](times) - 1) ** 2))
    assert error < 0.1, error
    return {"first": seconds}


def rows(count):
    """Seconds and peak megabytes for one long series."""
    from benchmarks import measure, scenarios

    scenarios.proteins(TRUTH, count), scenarios.run(TRUTH, 0)  # neither SciPy's truth nor compiling is timed
    seconds, result = timed(lambda: scenarios.run(TRUTH, 0, rows=count))
    assert result.fit.converged, result.fit.message
    return {"seconds": seconds, "megabytes": measure.peak_megabytes(), "error": result.errors["alpha"]}


def series(with_curves):
    """Seconds for 100 and 1,000 series of 40 rows, each with a level or a curve of its own."""
    import jaxkf
    from benchmarks import scenarios

    rng, own = np.random.default_rng(0), jaxkf.Varying if with_curves else jaxkf.Free
    guess, wave = {"b": own(0.5, per_series=True), "sd": jaxkf.Free(1.0, 0)}, with_curves * np.sin(np.arange(40) / 8)
    inputs = rng.normal(size=(1000, 40))
    cells = [jaxkf.Series(rng.normal((rng.normal() + wave) * u, 0.2), inputs=u) for u in inputs]
    fit = lambda count: timed(lambda: jaxkf.fit(scenarios.REGRESSION, guess, cells[:count], progress=False))[0]
    fit(10)
    return {str(count): min(fit(count) for _ in range(3)) for count in (100, 1000)}


def in_process(job, *args, package=ROOT):
    env = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env |= {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT))), "JAX_ENABLE_X64": "1", "JAXKF_CACHE": "off"}
    code = f"import json; from benchmarks.fit_speed import {job}; print(json.dumps({job}(*{args})))"
    done = subprocess.run([sys.executable, "-P", "-c", code], env=env, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    from benchmarks import measure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", type=Path, metavar="FOLDER")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="leave out the 30,000 rows and the many series")
    options = parser.parse_args()
    jobs = {"now": lambda: in_process("fits", 3000), "without rivals": lambda: in_process("fits", 0, {"rivals": False})}
    if options.before:
        jobs["before"] = lambda: in_process("fits", 0, package=options.before)
    if importlib.util.find_spec("casadi"):
        jobs["CasADi"] = lambda: in_process("shooting")
    turns = [{name: job() for name, job in jobs.items()} for _ in range(options.turns)]
    best = {name: {key: min(turn[name][key] for turn in turns) for key in turns[0][name]} for name in jobs}

    now, before = best["now"], best.get("before")
    print(measure.machine())
    for name, seconds in best.items():
        print(f"{name}: " + ", ".join(f"{key} {value:.2f} s" for key, value in seconds.items()))
    for call, most in (("first", 1.5), ("later", 3)):
        plain = best["without rivals"][call]
        print(f"Rivals make a {call} call take {now[call] / plain:.2f} times as long (at most {most})")
        if before:
            print(
                f"    over the other version's: {now[call] / before[call]:.2f}, and {plain / before[call]:.2f} without"
            )
    if "CasADi" in best:
        print(f"First call: {now['first'] / best['CasADi']['first']:.1f} times CasADi's time (goal 1)")
    print(f"A shorter series: {now['shorter'] / now['later']:.1f} times a later call (at most 2, goal 1)")
    print(f"Ten times the rows: {now['long'] / now['later']:.1f} times the time (at most 15, goal 10)")
    if options.quick:
        return
    large = in_process("rows", 30_000)
    print("30,000 rows: {seconds:.0f} s, {megabytes:.0f} MB (at most 2,000), alpha {error:.1%} off".format(**large))
    for with_curves, kind in enumerate(("a constant", "a curve")):
        few, many = in_process("series", with_curves).values()
        print(f"100 and 1,000 series with {kind} each: {few:.2f} and {many:.2f} s, {many / few:.1f} times (at most 12)")


if __name__ == "__main__":
    main()
