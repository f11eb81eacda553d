"""How long does a user wait? Whole processes, with an empty cache and then with other data.

python -m benchmarks.first_answer [--before FOLDER] [--python PATH ...] [--turns N] [--only NAME ...] [--programs]

FOLDER holds another version's package, as from `git archive eff3bb6 jaxkf | tar -x -C FOLDER`. Each PATH is an
interpreter with jaxkf's dependencies, such as one with the newest JAX. Recordings are read from JAXKF_DATA.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path
from statistics import median
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXKF_DATA", "no data"))
STEPS = ("trace", "lower", "compile", "load")
_WORTH_LISTING = 0.1  # seconds


def command(*words):
    return ["-m", "jaxkf", *map(str, words)]


def well(name):
    return command("fit", "growth", DATA / "plate_reader_od600.csv", "--observe", name)


def reporter(name):
    return command("fit", ROOT / "examples/ring.ant", "ring.csv", "--observe", f"{name}=P1", "--vary", "alpha")


def session(*words):
    return [str(ROOT / "benchmarks/session.py"), *words]


# The first command of each runs with an empty cache, and the second after it.
WORKLOADS = {
    "demo": (command("demo"), command("demo", "--seed", 1)),
    "recording": (well("B9"), well("C9")),
    "script": (session("script", "0"), session("script", "1")),
    "plate": (command("fit", "growth", DATA / "plate_reader_od600.csv", "--each"),) * 2,
    "events": (session("events", "0"), session("events", "1")),
    "oscillator": (command("fit", "repressilator", DATA / "crisprlator.csv"),) * 2,
    "SBML": (reporter("a"), reporter("b")),
}
# The least by which the other version must be slower, and the goal.
TARGETS = {
    ("demo", "cold", "process"): (2, 3),
    ("recording", "cold", "process"): (2, 3),
    ("demo", "warm", "process"): (2.5, None),
    ("recording", "warm", "process"): (2.5, None),
    ("script", "warm", "fit"): (3, None),
    ("script", "warm", "report again"): (2, None),
}


class Run(NamedTuple):
    seconds: dict  # of the process, and of the steps that a script timed
    steps: list  # (program, step, its start, seconds)


def write_ring(folder):
    import numpy as np

    from benchmarks.session import ring_data

    times, ys = ring_data(np.random.default_rng(0))
    again = np.random.default_rng(1).normal(ys[:, 0], 0.5)
    np.savetxt(folder / "ring.csv", np.c_[times, ys[:, 0], again], delimiter=",", header="time,a,b", comments="")


def run(python, package, words, folder):
    """None if the version cannot do it."""
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    # Only jaxkf's own cache starts empty, and not matplotlib's list of fonts.
    fonts = Path(tempfile.gettempdir(), "jaxkf-benchmark-fonts")
    environment = kept | {"PYTHONPATH": str(package), "XDG_CACHE_HOME": str(folder), "MPLCONFIGDIR": str(fonts)}
    listened = [python, "-P", ROOT / "benchmarks/listening.py", "steps.json", *words]
    began = time.perf_counter()
    done = subprocess.run(listened, env=environment, cwd=folder, capture_output=True, text=True)
    seconds = {"process": time.perf_counter() - began}
    if done.returncode:
        print(f"{package} failed at {' '.join(words)}: {done.stderr[-300:]}", file=sys.stderr)
        return None
    timed = json.loads(done.stdout) if done.stdout.startswith("{") else {}
    return Run(seconds | timed, json.loads((folder / "steps.json").read_text()))


def measured(python, packages, name, turns):
    """The runs by version and by "cold" or "warm". Versions take turns."""
    runs = defaultdict(list)
    for _ in range(turns):
        for version, package in packages.items():
            with tempfile.TemporaryDirectory() as folder:
                write_ring(Path(folder))
                for state, words in zip(("cold", "warm"), WORKLOADS[name], strict=True):
                    if found := run(python, package, words, Path(folder)):
                        runs[version, state].append(found)
    return runs


def usual(runs, part):
    return median(each.seconds[part] for each in runs)


def lines(name, runs):
    for state in ("cold", "warm"):
        now, before = runs["now", state], runs["before", state]
        for part in now[0].seconds if now else ():
            line = f"{name}, {state}, {part}: {usual(now, part):.2f} s"
            if before:
                ratio = usual(before, part) / usual(now, part)
                line += f"; before {usual(before, part):.2f} s, {ratio:.2f}x"
                if target := TARGETS.get((name, state, part)):
                    line += f" (floor {target[0]}x{' MISSED' * (ratio < target[0])})"
            yield line
        if now and "forecast" in now[0].seconds and state == "cold":
            share = sum(usual(now, part) for part in ("smooth", "fitted", "forecast")) / usual(now, "fit")
            verdict = f"at most 25%{' MISSED' * (share > 0.25)}"
            yield f"{name}: smooth, fitted and forecast take {share:.1%} of the fit ({verdict})"


def programs(one_run):
    """Each program's seconds in each step, and when the first began."""
    by_program = defaultdict(Counter)
    for program, step, _, seconds in one_run.steps:
        by_program[program][step] += seconds
    yield f"    importing and reading: {min(start for _, _, start, _ in one_run.steps):.2f}"
    for program, steps in by_program.items():
        if steps.total() > _WORTH_LISTING:
            yield f"    {program}: " + ", ".join(f"{step} {steps[step]:.2f}" for step in STEPS if steps[step])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", type=Path, metavar="FOLDER")
    parser.add_argument("--python", nargs="+", default=[sys.executable], metavar="PATH")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--only", nargs="+", default=list(WORKLOADS), choices=list(WORKLOADS))
    parser.add_argument("--programs", action="store_true", help="list each program's time to trace, lower and compile")
    options = parser.parse_args()
    packages = {"now": ROOT} | ({"before": options.before.resolve()} if options.before else {})
    for python in map(os.path.abspath, options.python):
        version = [python, "-c", "import importlib.metadata as m; print(m.version('jax'))"]
        print("JAX", subprocess.run(version, capture_output=True, text=True, check=True).stdout.strip())
        for name in options.only:
            runs = measured(python, packages, name, options.turns)
            print(*lines(name, runs), sep="\n", flush=True)
            for state in ("cold", "warm") if options.programs else ():
                for each in runs["now", state][:1]:
                    print(f"  {state}:", *programs(each), sep="\n", flush=True)


if __name__ == "__main__":
    main()
