"""`jaxkf fit growth` on a plate: its time beside one well's, and its intervals on simulated plates.

python -m benchmarks.plates [--wells N]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import measure
from benchmarks.measure import Line

BLANK, BLANK_SPREAD, BLANK_WELLS = 0.09, 0.0015, 12
# The first density, the hours of the readings, and how many units of time an hour has.
PLATES = {
    "dense inoculum": (0.1, np.arange(97) / 4, 1),
    "dilute inoculum": (0.01, np.arange(97) / 4, 1),
    "uneven, in seconds": (0.03, np.sort(np.r_[0, np.random.default_rng(0).uniform(0, 24, 47)]), 3600),
}


def command(*arguments, out):
    """With no compiled code kept from before."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"JAXKF_CACHE": cache}
        words = [sys.executable, "-m", "jaxkf", "fit", "growth", *map(str, arguments), "--out", str(out)]
        subprocess.run(words, env=env, check=True, capture_output=True)


def plate():
    if "JAXKF_DATA" not in os.environ:
        return
    file = Path(os.environ["JAXKF_DATA"], "plate_reader_od600.csv")
    with tempfile.TemporaryDirectory() as out:
        seconds = lambda *flags: min(measure.seconds(lambda: command(file, *flags, out=out)) for _ in range(2))
        costs = {"jaxkf": seconds("--each"), "one well": seconds("--observe", "B9")}
    yield Line("96 wells from the command line", "s", costs, {"one well": 1 / 3})


def baranyi(hours, first, rate, lag, capacity):
    """Logistic growth that the cells take `lag` to adjust to."""
    adjusted = np.logaddexp(rate * (hours - lag) + np.log(-np.expm1(-rate * hours) + 1e-300), 0) / rate
    return capacity / (1 + (capacity / first - 1) * np.exp(-rate * adjusted))


def true_measures(*well):
    hours = np.linspace(0, 24, 4801)
    density = baranyi(hours, *well)
    rates = np.gradient(np.log(density), hours)
    peak = rates.argmax()
    return rates[peak], hours[peak] - np.log(density[peak] / density[0]) / rates[peak], np.ptp(density)


def accuracy(name, count):
    (first, hours, unit), rng = PLATES[name], np.random.default_rng(0)
    wells = [(first, rng.uniform(0.4, 1.0), rng.uniform(1, 5), rng.uniform(0.6, 1.4)) for _ in range(count)]
    densities = np.array([baranyi(hours, *well) for well in wells] + [0 * hours] * BLANK_WELLS).T
    signal = densities + rng.normal(BLANK, BLANK_SPREAD, densities.shape[1])
    readings = (signal + rng.normal(size=signal.shape) * np.hypot(0.001, 0.005 * signal)).round(3)
    with tempfile.TemporaryDirectory() as out:
        pd.DataFrame(readings, hours * unit).add_prefix("w").to_csv(file := Path(out, "plate.csv"), index_label="time")
        command(file, "--each", out=out)
        found = pd.read_csv(Path(out, "results.csv"))
    truth, cells = np.array([true_measures(*well) for well in wells]) * [1 / unit, unit, 1], []
    for measure_name, true in zip(("max_rate", "lag", "yield"), truth.T, strict=True):
        value, low, high = (found[measure_name + end][:count] for end in ("", "_low", "_high"))
        errors = value / true - 1
        cells.append(
            f"{errors.median():+.1%}, {errors.abs().median():.1%}, {((low < true) & (true < high)).mean():.0%}"
        )
    return f"| {name} | {' | '.join(cells)} | {found['status'].value_counts().to_dict()} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wells", type=int, default=100)
    count = parser.parse_args().wells
    print("Median error, median absolute error and coverage of max_rate, lag and yield")
    for name in PLATES:
        print(accuracy(name, count), flush=True)
