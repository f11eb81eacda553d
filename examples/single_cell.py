"""A drifting promoter in a single cell: the repressilator as reactions, with the noise of its own molecules.

The cell is simulated birth by birth and death by death. One protein is measured, and the fit recovers the promoter's
strength as a curve, and how many molecules there are.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np
from _common import panels, parser, save

import jaxkf
from jaxkf import Free, Varying

RING = Path(__file__).with_name("ring.ant")
NOISE_SD = 1.5


def births_and_deaths(rng, times, molecules, alpha, cells=1, step=0.002):
    """(cells, T, 6) amounts. Within a short step, births are Poisson and deaths binomial, which keeps counts whole."""
    counts, decay = (
        np.tile(np.round(molecules * np.array([0, 0, 0, 2, 1, 1])).astype(int), (cells, 1)),
        np.repeat([1, 5], 3),
    )

    def births(counts, time):
        repressor = np.roll(counts[:, 3:], 1, axis=1) / molecules
        return np.hstack([molecules * (alpha(time) / (1 + repressor**2) + 0.5), 5 * counts[:, :3]])

    path = [counts]
    for start, end in pairwise(times):
        for time in np.arange(start, end - step / 2, step):
            halfway = counts + (births(counts, time) - decay * counts) * step / 2
            surviving = np.exp(-decay * step)
            born = rng.poisson(births(halfway, time + step / 2) * (1 - surviving) / decay)
            counts = rng.binomial(counts, surviving) + born
        path.append(counts)
    return np.stack(path, 1) / molecules


def main(argv=None):
    args = parser(__doc__).parse_args(argv)
    rng, times = np.random.default_rng(0), np.arange(100 if args.small else 400) / 5
    alpha = lambda t: 500 * (1 + 0.5 * np.sin(t / 12))
    cell = births_and_deaths(rng, times, 30, alpha)[0]
    gfp = rng.normal(cell[:, 3], NOISE_SD)

    model, params = jaxkf.read_model(RING, observe="P1", molecules=Free(100.0, lower=0))
    unknowns = {"alpha": Varying(400.0, lower=0, timescale=8.0), "noise_sd": Free(1.0, lower=0)}
    fit = jaxkf.fit(model, params | unknowns, gfp, times=times, method=jaxkf.UKF())
    print(fit)

    figure, (measured, hidden, strength) = panels(3, 1, sharex=True)
    states = fit.smooth()
    measured.plot(times, gfp, "k.", markersize=3)
    states.plot("P1", ax=measured).set(ylabel="P1, measured")
    states.plot("M2", ax=hidden).set(ylabel="M2, hidden")
    hidden.plot(times, cell[:, 1], "k--", linewidth=0.8)
    fit.plot("alpha", ax=strength).set(ylabel="alpha", xlabel="mRNA lifetimes")
    strength.plot(times, alpha(times), "k--", label="truth")
    save(figure, args.out, "single_cell")
    return fit


if __name__ == "__main__":
    main()
