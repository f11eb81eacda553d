"""The SBML and PEtab test suites, from the folder in JAXKF_DATA: python -m benchmarks.standards [sbml] [petab]

Each case is right, refused or wrong. The exit status is 1 if any is wrong.
"""

import argparse
import os
import sys
import warnings
from collections import Counter
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxkf

RIGHT, REFUSED, WRONG = "right", "refused", "WRONG"


def cases(folder, suite):
    pattern = {"sbml": "sbml_suite/[0-9]*", "petab": "petab_suite/v*/[0-9]*"}[suite]
    return sorted(Path(folder, "standards").glob(pattern))


def as_asked(model_file, variables, amounts, concentrations):
    """A formula for each variable, since a case may ask for the amount of what the model holds as a concentration."""
    import libsbml

    document = libsbml.readSBMLFromFile(str(model_file))
    for variable in variables:
        species = document.getModel().getSpecies(variable)
        compartment = species and document.getModel().getCompartment(species.getCompartment())
        if not species or compartment.getSpatialDimensionsAsDouble() == 0:
            yield variable
        elif species.getHasOnlySubstanceUnits():
            yield f"{variable} / {compartment.getId()}" if variable in concentrations else variable
        else:
            yield f"{variable} * {compartment.getId()}" if variable in amounts else variable


def sbml_case(folder):
    """The outcome, and why."""
    lines = (line.partition(":") for line in next(folder.glob("*-settings.txt")).read_text().splitlines())
    settings = {key: value.replace(",", " ").split() for key, _, value in lines}
    number, file = (lambda key: float(settings[key][0])), next(folder.glob("*-sbml-*.xml"))
    observe = list(as_asked(file, settings["variables"], settings["amount"], settings["concentration"]))
    try:
        model, params = jaxkf.read_model(file, observe=observe)
    except ValueError as error:
        return REFUSED, str(error)
    times = number("start") + np.linspace(0, number("duration"), int(number("steps")) + 1)
    path = jaxkf.simulate(model, params, None, times=times, noise=False)
    expected = pd.read_csv(next(folder.glob("*-results.csv")), skipinitialspace=True).to_numpy(float)[:, 1:]
    is_close = np.isclose(path.observations, expected, number("relative"), number("absolute"), equal_nan=True)
    if is_close.all():
        return RIGHT, ""
    row, column = np.argwhere(~is_close)[0]
    found = f"{observe[column]} is {path.observations[row, column]} at {times[row]:g}, not {expected[row, column]}"
    return WRONG, f"{found}. {'' if path.status else path.status.message}"


def petab_case(folder):
    import yaml

    solution = yaml.safe_load(next(folder.glob("*_solution.yaml")).read_text())
    try:
        problem = jaxkf.read_petab(folder / f"_{folder.name}.yaml")
    except ValueError as error:
        return REFUSED, str(error)
    expected = pd.read_csv(folder / solution["simulation_files"][0], sep="\t")["simulation"]
    misses = {
        "llh": problem.log_likelihood() - solution["llh"],
        "simulations": np.abs(problem.simulate() - expected.to_numpy()).max(),
    }
    if "log_prior" in solution:
        misses["unnorm_log_posterior"] = problem.log_prior() - sum(solution["log_prior"].values())
    wrong = {key: float(miss) for key, miss in misses.items() if not abs(miss) <= solution[f"tol_{key}"]}
    return (WRONG, f"off by {wrong}") if wrong else (RIGHT, "")


def outcome(folder):
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore"):
        try:
            return (sbml_case if folder.parent.name == "sbml_suite" else petab_case)(folder)
        except Exception as error:
            return WRONG, repr(error)[:300]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["sbml", "petab"])
    parser.add_argument("--only", nargs="*", help="the names of some cases")
    options, tally = parser.parse_args(), Counter()
    chosen = [each for suite in options.suites for each in cases(os.environ["JAXKF_DATA"], suite)]
    chosen = [each for each in chosen if not options.only or each.name in options.only]
    # Compiled code is never unloaded, so a process is replaced now and then.
    with get_context("spawn").Pool(maxtasksperchild=60) as pool:
        for folder, (result, why) in zip(chosen, pool.imap(outcome, chosen), strict=True):
            tally[folder.parent.name, result] += 1
            if result != RIGHT:
                print(folder.parent.name, folder.name, result, why, flush=True)
    print(*(f"{suite}: {count} {result}" for (suite, result), count in sorted(tally.items())), sep="\n")
    sys.exit(any(result == WRONG for _, result in tally))


if __name__ == "__main__":
    main()
