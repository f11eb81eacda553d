"""What each workflow compiles, in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
OF_A_FIT = ["_blank_states", "_linearize", "_roles", "_run", "sensor_jacobian"]


def steps_of(words, folder):
    """The programs that were compiled, and those that were lowered."""
    environment = os.environ | {"JAXKF_CACHE": str(folder), "XLA_FLAGS": "--xla_backend_optimization_level=0"}
    command = [sys.executable, BENCHMARKS / "listening.py", "steps.json", *words]
    subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
    steps = json.loads((folder / "steps.json").read_text())
    return [sorted(name for name, step, *_ in steps if step == wanted) for wanted in ("compile", "lower")]


@pytest.mark.extended
@pytest.mark.parametrize(
    ("words", "programs"),
    [
        (["-m", "jaxkf", "demo", "--seed"], OF_A_FIT),
        ([BENCHMARKS / "session.py", "events"], [*OF_A_FIT, "draw_path"]),  # the last for the report's simulations
    ],
    ids=["demo", "fit, smooth and report"],
)
def test_a_workflow_compiles_only_the_fit_and_nothing_for_other_data(words, programs, tmp_path):
    assert steps_of([*words, "0"], tmp_path) == [sorted(programs)] * 2
    assert steps_of([*words, "1"], tmp_path) == [[], []]
