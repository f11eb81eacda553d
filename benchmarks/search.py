"""Does the search reach the optimum, and at what cost? JAXKF_DATA=... python -m benchmarks.search [fits] [rough]

`fits` runs each case twice, and reports the second run, which compiles nothing. `rough` starts every positive unknown
3 to 10 times off. With --save and --against, two versions of jaxkf are compared.
"""

import argparse
import contextlib
import dataclasses
import json
import os
import time
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from benchmarks.search_cases import CASES
from jaxkf.fitting.passes.filtering import Filtering

ROUGH = ["lynx", "Ebola", "Ebola, a curve", "well B9", "Nile", "ring, curves", "ring, 4 times off", "8 rows"]
ROUGH += ["logistic, too fast", "phenobarbital"]
SAME = 0.5  # in log-likelihood


class Outcome(NamedTuple):
    optimum: float  # the marginal log-likelihood
    converged: bool
    passes: int  # of the filter or of its derivatives over the data
    seconds: float


def outcome_of(case):
    with contextlib.ExitStack() as stack:
        spy = lambda name: mock.patch.object(Filtering, name, autospec=True, side_effect=getattr(Filtering, name))
        spies = [stack.enter_context(spy(name)) for name in ("run", "jacobian", "gradient")]
        start = time.perf_counter()
        fit = case.fit()
        seconds = time.perf_counter() - start
    return Outcome(float(fit.marginal_log_likelihood), fit.converged, sum(each.call_count for each in spies), seconds)


def fits(folder, names):
    for name in names:
        case = CASES[name](folder)
        case.fit()
        yield name, outcome_of(case)


def far_off(case, rng):
    """The case with each unknown that has the lower bound 0 started 3 to 10 times above or below its estimate."""
    estimates = case.fit()
    while True:
        params = dict(case.params)
        for name, unknown in case.params.items():
            if getattr(unknown, "lower", None) == 0 and unknown.upper is None and unknown.prior_sd is None:
                value = estimates.params[name]
                value = value(estimates.times) if callable(value) else value
                value = np.median(value) if np.shape(value) != np.shape(unknown.start) else value
                factor = (3 * (10 / 3) ** rng.random(np.shape(value))) ** rng.choice([-1, 1], np.shape(value))
                params[name] = dataclasses.replace(unknown, start=value * factor)
        yield case._replace(params=params)


def rough(folder, names, draws=8):
    for name in (name for name in ROUGH if name in names):
        starts = far_off(CASES[name](folder), np.random.default_rng(0))
        for number in range(draws):
            yield f"{name} #{number}", outcome_of(next(starts))


def report(name, outcome, other):
    cells = [f"{each.optimum:.2f}{'' if each.converged else ' (unconverged)'}" for each in (outcome, *other)]
    cells += [", ".join(str(each.passes or "not counted") for each in (outcome, *other))]
    cells += [", ".join(f"{each.seconds:.2f}" for each in (outcome, *other))]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def share_at_best(*versions):
    """For each version, how many rough starts came within `SAME` of the best that any reached for their case."""
    best = {}
    for name, outcome in (pair for version in versions for pair in version.items() if "#" in pair[0]):
        case = name.partition(" #")[0]
        best[case] = np.fmax(best.get(case, -np.inf), outcome.optimum if outcome.converged else -np.inf)
    for version in versions:
        drawn = {name: each for name, each in version.items() if "#" in name}
        hits = sum(each.optimum > best[name.partition(" #")[0]] - SAME for name, each in drawn.items())
        yield f"{hits} of {len(drawn)}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["fits", "rough"])
    parser.add_argument("--only", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path, help="a file that --save wrote")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    saved = json.loads(options.against.read_text()) if options.against else {}
    others, found = {name: Outcome(*each) for name, each in saved.items()}, {}
    for study in options.studies:
        for name, outcome in {"fits": fits, "rough": rough}[study](Path(os.environ["JAXKF_DATA"]), options.only):
            found[name] = outcome
            report(name, outcome, [others[name]] if name in others else [])
            if options.save:
                options.save.write_text(json.dumps(found))
    if "rough" in options.studies:
        print("Rough starts that reach the best optimum:", *share_at_best(found, others), sep="\n")


if __name__ == "__main__":
    main()
