"""How time and memory grow: python -m benchmarks.scaling"""

import itertools
import sys
from functools import partial

import jax
import numpy as np

import jaxkf
from benchmarks import measure
from benchmarks.workloads import REPRESSILATOR

MODEL, PARAMS = REPRESSILATOR.model(), {"theta": REPRESSILATOR.theta}


def growth(task, call, small, large):
    report(task, measure.best_times({size: call(size) for size in (small, large)}), small, large)


def report(task, times, small, large):
    cells = task, f"{small:,} to {large:,}", f"{times[small] * 1e3:.3g} ms", f"{times[large] / times[small]:.1f}x"
    print("|", " | ".join(cells), "|", flush=True)


def single_filter(rows):
    """The time of one compiled call, in a process that has no used memory to spare."""
    ys = jax.device_put(np.tile(REPRESSILATOR.h(REPRESSILATOR.start), (rows, 1)))
    run = jax.jit(partial(jaxkf.filter, MODEL)).lower(PARAMS, ys).compile()
    print(measure.seconds(lambda: run(PARAMS, ys)))


def gradient_memory():
    ys = REPRESSILATOR.data(1_000_000)
    slope = jax.jit(jax.grad(lambda params, ys: jaxkf.log_likelihood(MODEL, params, ys)))(PARAMS, ys)
    assert np.isfinite(slope["theta"]).all()
    print(measure.peak_megabytes())


def main():
    print(f"{measure.machine()}\n\n| Task | Size | Time at the first | Growth |\n|---|---|---|---|")
    ys, (cubic, constants) = REPRESSILATOR.data(3_000_000), jaxkf.systems.cubic_sensor()
    sizes = 10_000, 100_000, 1_000_000
    rounds = [[measure.in_fresh_process("benchmarks.scaling", rows) for rows in sizes] for _ in range(5)]
    for pair in itertools.pairwise(sizes):
        growth("log_likelihood, rows", lambda n: partial(jaxkf.log_likelihood, MODEL, PARAMS, ys[:n]), *pair)
        report("filter, rows, one call", dict(zip(sizes, np.min(rounds, 0), strict=True)), *pair)
    # glibc hands a dropped result of up to 32 MB to the next call, which then skips the first touch of its pages.
    for rows in (10_000, 100_000, 300_000):
        growth("filter, rows, repeated", lambda n: partial(jaxkf.filter, MODEL, PARAMS, ys[:n]), rows, 10 * rows)
    growth(
        "monte_carlo, runs", lambda n: partial(jaxkf.monte_carlo, MODEL, PARAMS, 0, times=range(200), runs=n), 300, 3000
    )
    with_method = lambda model, params, ys, method: partial(jaxkf.filter, model, params, ys, method=method, key=0)
    growth("ParticleEKF, particles", lambda n: with_method(MODEL, PARAMS, ys[:100], jaxkf.ParticleEKF(n)), 1000, 10_000)
    readings = jaxkf.simulate(cubic, constants, 0, times=range(20)).observations
    for fft in (True, False):
        grid = lambda n, fft=fft: with_method(cubic, constants, readings, jaxkf.Grid(-12, 12, n, fft=fft))
        growth(f"Grid(fft={fft}), points", grid, 500, 5000)

    for rows in (1000, 1_000_000):
        program = jax.jit(partial(jaxkf.log_likelihood, MODEL)).lower(PARAMS, ys[:rows]).compile()
        print(f"log_likelihood of {rows:,} rows: {program.memory_analysis().temp_size_in_bytes:,} bytes of workspace")
    print(f"Gradient, a million rows: {measure.in_fresh_process('benchmarks.scaling', 'memory'):.0f} MB at peak")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    match sys.argv[1:]:
        case []:
            main()
        case ["memory"]:
            gradient_memory()
        case [rows]:
            single_filter(int(rows))
