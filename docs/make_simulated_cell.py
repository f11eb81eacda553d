"""Write simulated-cell.csv: a repressilator of 100 molecules, birth by birth, in a cell that slows by a quarter."""

import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
LIFETIME = 15.0  # of an mRNA at the start, in minutes


def main():
    sys.path.insert(0, str(HERE.parent / "examples"))
    from single_cell import births_and_deaths

    rng, minutes = np.random.default_rng(0), np.arange(0, 1501, 5)
    lifetimes = np.round((minutes - minutes**2 / minutes[-1] / 8) / LIFETIME, 2)
    proteins = births_and_deaths(rng, np.r_[0, 30 + lifetimes], 100, lambda _: 200.0)[0, 1:, 3:]
    readings = rng.normal(proteins * [12, 30, 7] + [150, 220, 90], [20, 45, 12])
    table = np.column_stack([minutes, readings])
    np.savetxt(HERE / "simulated-cell.csv", table, "%.0f", ",", header="time (min),CFP,YFP,RFP", comments="")


if __name__ == "__main__":
    main()
