"""Programs written against a release keep working, and the fits that it saved keep their numbers."""

import json

import numpy as np
import pytest

import jaxkf
from tests.cli.support import run
from tests.promises import surface
from tests.promises.outputs import FIXTURES, released


def accepts_the_same_calls(old, new):
    required = {name for name, _, default in old if default == "required"}  # which may gain a default
    new = [[name, kind, "required" if name in required else default] for name, kind, default in new]
    positional = [argument for argument in old if "POSITIONAL" in argument[1]]
    added = [argument for argument in new if argument not in old]
    kept = new[: len(positional)] == positional and all(argument in new for argument in old)
    return kept and all(default != "required" for _, _, default in added)


def test_functions_keep_their_arguments():
    now = surface.functions()
    assert not [name for name, old in released("functions") if not accepts_the_same_calls(old, now[name])]


def test_results_keep_their_fields_and_methods():
    now = surface.results()
    for result, members in released("results"):
        for name, old in members.items():
            new = now[result][name]
            assert new is None if old is None else accepts_the_same_calls(old, new), f"{result}.{name}"


def test_commands_keep_their_flags():
    now = surface.flags()
    assert all(set(flags) <= set(now[command]) for command, flags in released("flags"))


def test_files_are_read_into_the_same_names_and_values():
    now = surface.imported()
    assert all(now[reader] == old for reader, old in released("imported"))


def test_wrong_usage_and_an_error_have_their_own_exit_statuses():
    assert [run(*words.split()).exit_code for words in ("--help", "fit nothing absent.csv", "fit --magic")] == [0, 1, 2]


def assert_same(found, expected, tolerance, place):
    if isinstance(expected, dict):
        assert list(found) == list(expected), place
        for name in expected:
            assert_same(found[name], expected[name], tolerance, f"{place}/{name}")
    elif np.asarray(expected).dtype.kind == "f":
        scale = 1.0 if place.endswith("correlations") else 0.0
        np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * scale, err_msg=place)
    else:
        assert found == expected, place


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("fit-format-*-*.npz")), ids=lambda path: path.stem)
def test_a_saved_fit_loads_with_the_same_numbers_and_can_be_saved_again(path, tmp_path):
    expected, loaded = json.loads(path.with_suffix(".json").read_text()), jaxkf.load_fit(path)
    readings = surface.READINGS[path.stem.split("-")[2]]
    loaded.save(tmp_path / "again.npz")
    for fit in (loaded, jaxkf.load_fit(tmp_path / "again.npz")):
        assert_same(readings(fit), expected, 1e-6 if "float32" in path.stem else 1e-10, path.stem)
