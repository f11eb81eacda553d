"""Is "it varies" true? python -m benchmarks.claims [STUDY ...] [--draws N] [--only TEXT]"""

import argparse
import time
import warnings
from collections import Counter

import jax
import numpy as np

from benchmarks import measure
from benchmarks.claims_cases import culture, decay, ring, spring


def false_claims():
    return {
        "Decay, the right model": decay(),
        "Decay, fitted without its process noise": decay(fits_q=False),
        "Ring of 100 molecules, fitted as a plain ODE": ring(["alpha"], molecules=100),
        "Ring, alpha drifts and delta is the curve": ring(["delta"], varying="alpha"),
        "Ring, delta drifts and alpha is the curve": ring(["alpha"], varying="delta"),
        "Decay, k swings and both k and d are curves": decay(["k", "d"], q=0.0, swing=0.4, fits_q=False),
        "Ring of 100 molecules, the right model": ring(["alpha"], molecules=100, fits_molecules=True),
        "Spring, the right model": spring(),
        "Spring, unmodelled gusts": spring(gusts=0.2),
        "Spring, correlated sensor errors": spring(fading=0.1),
        "Spring, it softens and damping is the curve": spring(["damping"], softens=0.2),
        "Culture, the right model": culture(),
        "Culture, unmodelled process noise": culture(jitter=0.05),
        "Culture, correlated sensor errors": culture(fading=0.05),
        "Culture, it slows and capacity is the curve": culture(["capacity"], slows=0.2),
    }


def power():
    return {
        "Decay, k swings by 20%, d known": decay(swing=0.2, known=["d"]),
        "Decay, k swings by 20%, d estimated": decay(swing=0.2),
        "Ring, alpha drifts": ring(["alpha"], varying="alpha"),
        "Ring, delta drifts": ring(["delta"], varying="delta"),
        "Ring of 100 molecules, alpha drifts": ring(["alpha"], varying="alpha", molecules=100, fits_molecules=True),
        "Ring of 100 molecules, delta drifts": ring(["delta"], varying="delta", molecules=100, fits_molecules=True),
        "Spring, it softens by 20%": spring(softens=0.2),
        "Culture, it slows by 20%": culture(slows=0.2),
    }


def which():
    cases = {}
    for noise, fits_molecules in (("its own noise", True), ("a plain ODE", False)):
        for varying in (None, "alpha", "delta"):
            case = ring(varying=varying, molecules=100, fits_molecules=fits_molecules)
            cases[f"Ring of 100 molecules, {noise}, {varying or 'nothing'}"] = case
    return cases | {
        "Spring, gusts, nothing": spring([], gusts=0.1),
        "Spring, gusts, stiffness": spring([], gusts=0.1, softens=0.2),
        "Culture, correlated errors, nothing": culture([], fading=0.03),
        "Culture, correlated errors, growth": culture([], fading=0.03, slows=0.2),
    }


def claims(case, draws, is_true):
    """How often a curve that truly varies, or one that does not, is said to."""
    fits = [case.fit(seed) for seed in range(draws)]
    said = [any(p < 0.05 for name, p in fit.varies.items() if (name == case.varying) == is_true) for fit in fits]
    usable = [flag and fit.verdict == "usable" for flag, fit in zip(said, fits, strict=True)]
    worst = Counter(fit.concerns[0].code for fit in fits if fit.verdict != "usable")
    return f"said to vary in {sum(said)}, under a usable verdict in {sum(usable)}; {dict(worst.most_common())}"


def rankings(case, draws):
    tables = [case.fit(seed).which_varies() for seed in range(draws)]
    first = Counter(table.index[0] for table in tables)
    weight = np.median([table.weight[case.varying or "nothing"] for table in tables])
    return f"first: {dict(first.most_common())}; the truth's median weight is {weight:.2f}"


STUDIES = {
    "false_claims": (false_claims, lambda case, draws: claims(case, draws, is_true=False)),
    "power": (power, lambda case, draws: claims(case, draws, is_true=True)),
    "which": (which, rankings),
}


def main():
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # fits that do not converge are counted
    print(measure.machine())
    for study in options.studies or STUDIES:
        cases, run = STUDIES[study]
        print(f"\n{study}, of {options.draws} draws")
        for name, case in cases().items():
            if options.only in name:
                start = time.perf_counter()
                print(f"{name}: {run(case, options.draws)} ({time.perf_counter() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
