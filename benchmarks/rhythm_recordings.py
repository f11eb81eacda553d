"""The built-in rhythm on real recordings: a sheet beside the peaks and a wavelet, and the time that a plate takes.

python -m benchmarks.rhythm_recordings sheet OUT.png FILE.csv ...
python -m benchmarks.rhythm_recordings plate FILE.csv

The sheet needs `pip install pyboat`. The plate is 96 wells made from the file's rhythms, each with noise added, and is
timed against one of them, both with nothing compiled.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxkf
from benchmarks.rhythms import ridge
from jaxkf.diagnostics.features import Gauge
from jaxkf.systems.readings import noise_level
from jaxkf.systems.rhythms.survey import lies_on_a_line, survey_of


def columns_of(path):
    table = jaxkf.read_table(path)
    for name, values in zip(table.names, table.values.T, strict=True):
        is_read = np.isfinite(values)
        if not lies_on_a_line(table.times[is_read], values[is_read]):
            yield name, table.times[is_read], values[is_read]


def draw(name, times, ys, of_data, of_period):
    peak = survey_of(ys, times, None).peak
    of_data.plot(times, ys, ".", color="0.4", markersize=2)
    of_data.set_title(f"{name}: evidence {peak.evidence:.1f}", fontsize=9)
    of_period.plot(times, ridge(times, ys, peak.period), color="C1", linewidth=1)
    even = np.linspace(times[0], times[-1], len(times))
    peaks, _ = Gauge(times, even, 1, round(peak.period / 2 / (even[1] - even[0])), is_rhythm=True).peaks(ys)
    of_period.plot((peaks[1:] + peaks[:-1]) / 2, np.diff(peaks), "k.")
    of_period.set(ylim=(0.4 * peak.period, 2.1 * peak.period), xlim=of_data.get_xlim())
    if not peak.is_possible:
        of_period.set_title("no rhythm", fontsize=9)
        return
    fit = jaxkf.fit(*jaxkf.systems.rhythm_for(ys, times), ys, times=times, progress=False)
    of_data.plot(times, fit.params["baseline"](times), color="C2")
    of_period.plot(times, fit.params["period"](times), color="C0")
    of_period.fill_between(times, *fit.interval("period", times), color="C0", alpha=0.25)
    codes = [concern.code for concern in fit.concerns if concern.severity != "remark"]
    of_period.set_title(" ".join(codes) or "usable", fontsize=9)


def sheet(out, files):
    from matplotlib.figure import Figure

    warnings.simplefilter("ignore")
    columns = [column for path in files for column in columns_of(path)]
    rows = -(-len(columns) // 3)
    figure = Figure(figsize=(18, 1.7 * rows), layout="constrained")
    figure.suptitle("Data and baseline; the period and its band, the wavelet's ridge (orange) and the peaks' spacings")
    for column, axes in zip(columns, figure.subplots(rows, 6).reshape(-1, 2), strict=False):
        draw(*column, *axes)
    figure.savefig(out, dpi=80)


def plate(path):
    rng, wells = np.random.default_rng(0), list(columns_of(path))
    table = {}
    for i in range(96):
        _, times, ys = wells[i % len(wells)]
        table[f"{'ABCDEFGH'[i // 12]}{i % 12 + 1}"] = pd.Series(rng.normal(ys, noise_level(ys) / 2), times)
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(table).to_csv(f"{folder}/plate.csv", index_label="time")
        for run, flags in enumerate([["--observe", "A1"], ["--each"]]):
            command = [sys.executable, "-m", "jaxkf", "fit", "rhythm", "plate.csv", *flags]
            cache = {"JAXKF_CACHE": f"{folder}/cache{run}"}
            began = time.perf_counter()
            done = subprocess.run(
                command, cwd=folder, env=os.environ | cache, capture_output=True, check=True, text=True
            )
            seconds.append(time.perf_counter() - began)
    print(*(line for line in done.stdout.splitlines() if "one by one" in line))
    print(f"One well {seconds[0]:.0f} s, 96 wells {seconds[1]:.0f} s: {seconds[1] / seconds[0]:.1f} times")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["sheet", "plate"])
    parser.add_argument("paths", type=Path, nargs="+")
    options = parser.parse_args()
    if options.job == "sheet":
        sheet(options.paths[0], options.paths[1:])
    else:
        plate(options.paths[0])


if __name__ == "__main__":
    main()
