"""The result files of a command: their names, their columns and the keys of summary.json.

A command is slow to run, so the tests that run one anyway call `assert_as_released` on its folder. To record a
release, run those tests with that release importable and JAXKF_RECORD set to the record that surface.py wrote.
"""

import csv
import json
import os
from pathlib import Path

FIXTURES = Path(__file__).parents[1] / "fixtures"
FREE_FORM = ("/run/settings", "/run/versions")  # whose keys are no promise


def released(kind):
    """The name and content of each promise of this kind, from every release."""
    lines = [line for path in sorted(FIXTURES.glob("released*.jsonl")) for line in path.read_text().splitlines()]
    return [(name, content) for each, name, content in map(json.loads, lines) if each == kind]


def keys(value, place=""):
    """The path of every key in a JSON value. The items of a list, and the labelled series, count as one."""
    if isinstance(value, dict) and place == "/series":
        value = list(value.values())
    if isinstance(value, list):
        return {path for item in value for path in keys(item, f"{place}/*")}
    if not isinstance(value, dict) or place in FREE_FORM:
        return set()
    own = {f"{place}/{key}" for key in value}
    return own.union(*(keys(item, f"{place}/{key}") for key, item in value.items()))


def outline(file):
    """A table's columns, a summary's keys, or nothing."""
    if file.suffix == ".csv":
        return next(csv.reader(file.read_text(encoding="utf-8").splitlines()))
    if file.suffix == ".json":
        return sorted(keys(json.loads(file.read_text(encoding="utf-8"))))
    return []


def assert_as_released(run, folder):
    """Files, columns and keys may be added, but none may go or change its order."""
    now = {file.name: outline(file) for file in sorted(Path(folder).iterdir())}
    if record := os.environ.get("JAXKF_RECORD"):
        with open(record, "a") as lines:
            lines.write(json.dumps(["outputs", run, now]) + "\n")
        return
    promises = [files for name, files in released("outputs") if name == run]
    assert promises, f"no release has a record of {run!r}"
    for files in promises:
        assert files.keys() <= now.keys()
        for name, old in files.items():
            assert [entry for entry in now[name] if entry in old] == old, name
