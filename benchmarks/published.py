"""Twelve published PEtab problems, from the folder in JAXKF_DATA, beside pyPESTO on libroadrunner.

python -m benchmarks.published [likelihoods] [boehm] [--starts N] [--only NAME ...]
"""

import argparse
import logging
import multiprocessing
import os
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxkf
from benchmarks import measure

# At the nominal values, as AMICI's tests give them. The other two problems come with simulations instead.
REFERENCES = {
    "Bachmann": 418.40573, "Boehm": -138.22200, "Brannmark": -141.88911, "Bruno": 46.68818, "Crauste": -190.96522,
    "Elowitz": 63.20280, "Fiedler": 58.58390, "Fujita": 53.08378, "Sneyd": 319.79178, "Zheng": 278.33353,
}  # fmt: skip
NAMES = sorted([*REFERENCES, "Blasi", "Liu"])
TOLERANCE = 1e-7


def file_of(folder, name):
    return next(Path(folder, "petab").glob(f"{name}_*/{name}_*.yaml"))


def miss(folder, name, problem):
    """Of the log-likelihood; or else the largest relative one of the simulations."""
    if name in REFERENCES:
        return float(problem.log_likelihood() - REFERENCES[name])
    read = lambda pattern: pd.read_csv(next(file_of(folder, name).parent.glob(pattern)), sep="\t")
    keys = ["observableId", "simulationConditionId", "time"]
    expected = read("measurement*.tsv")[keys].merge(read("simulat*.tsv").drop_duplicates(keys), "left", keys)
    return float(np.abs(problem.simulate() / expected["simulation"].to_numpy() - 1).max())


def peer(file):
    """pyPESTO's problem."""
    import petab.v1
    import pypesto.petab
    import roadrunner
    from pypesto.objective.roadrunner import SolverOptions

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    tables = petab.v1.Problem.from_yaml(file)
    problem = pypesto.petab.PetabImporter(tables, simulator_type="roadrunner", validate_petab=False).create_problem()
    problem.objective.solver_options = SolverOptions(relative_tolerance=TOLERANCE, absolute_tolerance=1e-12)
    return problem


def with_roadrunner(problem, tolerance):
    """A function that runs each experiment once, as bare simulations from our own first states; and how far its last
    states are from ours. A steady state is simulated for as long as ours took."""
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    likelihood = problem._likelihood
    system, legs = likelihood.experiments.system, likelihood.observations._schedule.legs
    run = partial(likelihood.experiments.run, dtype=np.dtype(float), tolerance=likelihood.experiments.tolerance)
    points = jax.tree.map(np.asarray, jax.jit(run)(likelihood.defaults))
    runner = roadrunner.RoadRunner(str(likelihood.tables.model_file))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = tolerance, 1e-12
    runner.integrator.maximum_num_steps = 10**6
    names = [f"[{each.identifier}]" if system.volume_of(each.identifier) else each.identifier for each in system.states]
    runner.timeCourseSelections = names
    constants = {name: value for name, value in problem.params.items() if name in system.network.values}
    runs = []
    for rows in np.split(np.arange(len(legs.end)), np.flatnonzero(~np.isnan(legs.start))[1:]):
        moves = np.r_[True, ~legs.settles[rows[1:]] | np.diff(points.x[rows], axis=0).any(1)]
        values = constants | dict(zip(system.held, points.held[rows[0]], strict=True))
        values |= dict(zip(names, points.x[rows[0]], strict=True))
        runs += [(values, legs.end[rows[moves]], points.x[rows[moves]])] * int(moves.sum() > 1)

    def simulate():
        for values, times, _ in runs:
            runner.reset()
            for name, value in values.items():
                runner[name] = float(value)
            yield np.asarray(runner.simulate(times=times))

    distance = max(
        np.abs(found - ours).max() / np.abs(ours).max() for found, (*_, ours) in zip(simulate(), runs, strict=True)
    )
    return lambda: list(simulate()), distance


def likelihoods(folder, names):
    """libroadrunner's gradient is one more run for each parameter that moves the states."""
    print("| Problem | Miss | Import, s | Compiling, s | Value, ms | Peer | Gradient, ms | Peer | Peer's tolerance |")
    for name in names:
        start = time.perf_counter()
        problem = jaxkf.read_petab(file_of(folder, name))
        reading, free = time.perf_counter() - start, np.array([problem.params[each] for each in problem.bounds])
        value = lambda x, problem=problem: problem.log_likelihood(dict(zip(problem.bounds, x, strict=True)))
        calls = {"value": problem.log_likelihood, "gradient": partial(jax.jit(jax.grad(value)), free)}
        compiling = [measure.seconds(call) for call in calls.values()]
        for tolerance in TOLERANCE * 0.1 ** np.arange(6):  # the loosest at which the two agree
            calls["peer"], distance = with_roadrunner(problem, tolerance)
            if distance < 1e-3:
                break
        else:
            raise AssertionError(f"{name}: libroadrunner's states differ by {distance:.1e}")
        best, runs = measure.best_times(calls, 3), 1 + len(problem._likelihood.roles.dynamics)
        times = 1e3 * np.array([best["value"], best["peer"], best["gradient"], runs * best["peer"]])
        cells = [f"{miss(folder, name, problem):.1e}", f"{reading:.2f}", "{:.1f}, {:.0f}".format(*compiling)]
        print("|", " | ".join([name, *cells, *(f"{each:,.3g}" for each in times), f"{tolerance:.0e}"]), "|", flush=True)


def peer_starts(file, count, seed):
    """L-BFGS-B on finite differences, which are pyPESTO's defaults for libroadrunner."""
    import pypesto.optimize

    logging.disable()
    warnings.simplefilter("ignore")
    np.random.seed(seed)
    result = pypesto.optimize.minimize(peer(file), n_starts=count, progress_bar=False)
    return [-each for each in result.optimize_result.fval]


def boehm(folder, count):
    """Both on all cores, from reading the files to the result."""
    file, cores = file_of(folder, "Boehm"), os.cpu_count()

    def ours():
        return jaxkf.read_petab(file)._fit((), count, 0, 500, progress=False)[1]

    def theirs():
        with multiprocessing.get_context("spawn").Pool(cores) as pool:
            shares = [(file, len(part), seed) for seed, part in enumerate(np.array_split(range(count), cores))]
            return np.concatenate(pool.starmap(peer_starts, shares))

    for name, run in {"jaxkf": ours, "pyPESTO on libroadrunner": theirs}.items():
        start = time.perf_counter()
        found, seconds = np.array(run(), float), time.perf_counter() - start
        hits = int((found > REFERENCES["Boehm"] - 0.1).sum())
        each = f"{seconds / hits:.1f}" if hits else "none"
        print(
            f"| {name} | best {np.nanmax(found):.3f} | {hits} of {count} | {seconds:.0f} s | {each} s a success |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=["likelihoods", "boehm"])
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--only", nargs="+", default=NAMES, choices=NAMES)
    options, data = parser.parse_args(), os.environ.get("JAXKF_DATA") or sys.exit("Set JAXKF_DATA.")
    jax.config.update("jax_enable_x64", True)
    logging.disable()
    warnings.simplefilter("ignore")
    print(measure.machine("libroadrunner", "pypesto"))
    if "likelihoods" in options.sections:
        likelihoods(data, options.only)
    if "boehm" in options.sections:
        boehm(data, options.starts)
