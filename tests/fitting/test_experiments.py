"""Published fits to real experiments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxkf
from benchmarks.search_cases import EBOLA, PELTS
from jaxkf import Free

pytestmark = pytest.mark.slow


def test_lynx_and_hare(data_folder):
    pelts = jaxkf.read_table(data_folder / "lynx_hare.csv", columns=["Hare", "Lynx"])
    guess = {"alpha": 1.0, "beta": 0.05, "gamma": 1.0, "delta": 0.05, "sd": 0.5, "first": pelts.values[0]}
    fit = jaxkf.fit(PELTS, {name: Free(start, 0) for name, start in guess.items()}, pelts.values, times=pelts.times)
    print(fit)
    published = {"alpha": 0.547, "beta": 0.0277, "gamma": 0.80, "delta": 0.024}
    assert fit.converged
    assert_allclose([fit.params[name] for name in published], list(published.values()), rtol=0.063 / 0.547)


@pytest.mark.parametrize(("country", "published"), [("Guinea", 1.51), ("SierraLeone", 2.53), ("Liberia", 1.59)])
def test_ebola(data_folder, country, published):
    """As Althaus (2014), who dates Guinea's first case to 2 December 2013 and finds no decay in Liberia."""
    table = jaxkf.read_table(data_folder / "ebola_2014.csv", columns=[f"{country}_Cases", f"{country}_Death"])
    seen = ~np.isnan(table.values).all(1)
    days, counts = table.times[seen], table.values[seen]
    unknowns = {"R0": Free(2.0, 0), "fatal": Free(0.5, 0, 1), "decay": 0.0 if country == "Liberia" else Free(0.005, 0)}
    unknowns["onset"] = -110.0 if country == "Guinea" else Free(days[0] - 40, upper=days[0])
    fit = jaxkf.fit(EBOLA, unknowns, counts, times=days)
    print(fit)
    assert fit.converged
    assert_allclose(fit.params["R0"], published, rtol=0.05)
