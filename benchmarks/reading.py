"""Reading two million rows beside pandas, in time and memory: python -m benchmarks.reading"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxkf
from benchmarks import measure
from benchmarks.measure import Line

ROWS = 2_000_000
READERS = {"jaxkf": jaxkf.read_table, "pandas": pd.read_csv}


def files(folder):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 3)), np.arange(ROWS) / 100, list("abc"))
    for name, digits in {"6 decimals": "%.6f", "every digit": None}.items():
        frame.to_csv(path := Path(folder, f"{name}.csv"), index_label="time", float_format=digits)
        yield name, path


def only_read(reader, path):
    READERS[reader](path)


def reading():
    with tempfile.TemporaryDirectory() as folder:
        for name, path in files(folder):
            exact = pd.read_csv(path, nrows=1000, dtype=str).to_numpy().astype(float)
            np.testing.assert_array_equal(jaxkf.read_table(path).values[:1000], exact[:, 1:])
            seconds = measure.best_times({key: partial(only_read, key, path) for key in READERS}, 3)
            yield Line(f"reading 2,000,000 rows, {name}", "s", seconds, {"pandas": 1 / 3})
            added = {key: measure.in_fresh_process("benchmarks.reading", key, str(path)) for key in READERS}
            yield Line("the memory that it adds", "MB", added, {"pandas": 1 / 2})


def added_megabytes(reader, path):
    before = measure.peak_megabytes()
    only_read(reader, path)
    return measure.peak_megabytes() - before


if __name__ == "__main__":
    print(added_megabytes(*sys.argv[1:]) if sys.argv[1:] else "\n".join(map(str, reading())))
