"""Settings for the tests and the docstring examples."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
os.environ["JAXKF_CACHE"] = "off"  # tests leave nothing in the user's home, and replace parts of the library
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("JAXKF_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("the real measurements are not part of the project; set JAXKF_DATA to their folder")
    return Path(folder)
