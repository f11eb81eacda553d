"""`jaxkf fit repressilator` on rings that are simulated birth by birth: does alpha's interval or band cover it?

python -m benchmarks.rings [--draws N] [--molecules 20 100] [--reporters 1 3] [--vary] [--calibrated] [--cores N]

Each recording has 300 rows over seven cycles. `--calibrated` adds `--set gain=1`, and `--vary` adds `--vary alpha`.
"""

import argparse
import sys
from collections import Counter
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np

from jaxkf.cli.choosing import recipe_for
from jaxkf.cli.request import Request
from jaxkf.fitting.result import view_of
from jaxkf.report.course import Analysis
from jaxkf.report.outcome import analyse
from jaxkf.report.source import Source
from jaxkf.tables import Table
from jaxkf.tables.contents import Recording

EXAMPLES = Path(__file__).parents[1] / "examples"
ALPHA, TIMES = 300.0, np.arange(300) / 5  # alpha is none of the starts that the set-up tries


def one_draw(ys, request):
    jax.config.update("jax_enable_x64", True)
    names = tuple(f"reporter {j + 1}" for j in range(ys.shape[1]))
    recording = Recording(Table(TIMES, ys, names, "time"), {})
    fit, notes = request.fit(recipe_for("repressilator", (), (), None), {"": recording}, progress=False)
    verdict = analyse(Analysis.of(view_of(fit)), Source(names), hold_out=False).verdict
    low, high = fit.interval("alpha")
    estimate = fit.params["alpha"](TIMES) if request.vary else fit.params["alpha"]
    return {
        "covered": float(np.mean((low < ALPHA) & (high > ALPHA))),
        "interval": f"{np.mean(estimate):.0f} ({np.mean(low):.0f} to {np.mean(high):.0f})",
        "verdict": verdict.level,
        "form": notes[1].split(".")[0].removeprefix("The model is "),
        "codes": [concern.code for concern in verdict.concerns],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--molecules", type=int, nargs="+", default=[20, 100])
    parser.add_argument("--reporters", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--vary", action="store_true")
    parser.add_argument("--calibrated", action="store_true")
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    sys.path.insert(0, str(EXAMPLES))
    from single_cell import NOISE_SD, births_and_deaths

    request = Request(settings=["gain=1"] if options.calibrated else None, vary=["alpha"] if options.vary else None)
    with get_context("spawn").Pool(options.cores) as pool:
        for reporters in options.reporters:
            for molecules in options.molecules:
                rng = np.random.default_rng(molecules)
                cells = births_and_deaths(rng, TIMES, molecules, lambda _: ALPHA, options.draws)
                recordings = rng.normal(cells[..., 3 : 3 + reporters], NOISE_SD)
                found = pool.map(partial(one_draw, request=request), recordings, 1)
                print(f"{reporters} reporters, {molecules} molecules: covered", np.mean([f["covered"] for f in found]))
                print("   ", dict(Counter(each["form"] for each in found)))
                for each in found:
                    print("   ", each["interval"], each["verdict"], *each["codes"], flush=True)


if __name__ == "__main__":
    main()
