import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxkf.model.clock import Time
from jaxkf.model.functions import as_function
from jaxkf.model.params import as_params
from jaxkf.programs import library, store, surroundings
from jaxkf.programs.program import Program
from jaxkf.programs.store import Store
from tests.programs.variants import Scales, build

SCRIPT = Path(__file__).with_name("variants.py")
IN_FUNCTIONS = "global attribute closure rule operation order default branch noise initial".split()
IN_FUNCTIONS += ["large array", "device array", "function of time"]
IN_ARGUMENTS = ["partial", "constant"]


def started(cache, *names, seed=0, **variables):
    flags = "--xla_backend_optimization_level=0"
    environment = os.environ | {"JAXKF_CACHE": str(cache), "XLA_FLAGS": flags, "PYTHONWARNINGS": "ignore"} | variables
    return subprocess.Popen([sys.executable, SCRIPT, str(seed), *names], env=environment, stdout=subprocess.PIPE)


def result(process):
    printed = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(printed)


def fitted(*args, **options):
    return result(started(*args, **options))


def answers(found):
    return {name: each["answer"] for name, each in found.items()}


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    return cache, fitted(cache, "plain", "opaque")


@pytest.mark.core
@pytest.mark.extended
def test_a_second_process_lowers_nothing_and_a_damaged_entry_costs_only_time(first_run, tmp_path):
    cache, first = first_run
    second = fitted(cache, "plain", "opaque", "opaque array")
    assert first["plain"]["compiled"] >= 3 and second["plain"] == first["plain"] | {"compiled": 0, "lowered": 0}
    assert second["opaque"] == first["opaque"] | {"compiled": 0}  # found by its text
    assert second["opaque array"]["answer"] != first["opaque"]["answer"]

    shutil.copytree(cache, tmp_path, dirs_exist_ok=True)
    for path in (tmp_path / "programs").iterdir():
        if ".calls" not in path.name:
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert fitted(tmp_path, "plain")["plain"] == first["plain"]


def assert_never_stale(cache, names, seed):
    cached, uncached = started(cache, "plain", *names, seed=seed), started("off", "plain", *names, seed=seed)
    cached, uncached = result(cached), result(uncached)
    assert cached["plain"]["compiled"] == 0 and answers(cached) == answers(uncached)
    assert len({tuple(each) for each in answers(uncached).values()}) == 1 + len(names)  # every change matters


@pytest.mark.extended
def test_a_changed_model_gets_the_uncached_answer(first_run):
    assert_never_stale(first_run[0], ["closure", "rule", "function of time", "constant"], seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3])
def test_every_kind_of_change_gets_the_uncached_answer(first_run, seed):
    assert_never_stale(first_run[0], [*IN_FUNCTIONS, *IN_ARGUMENTS, "method", "opaque array"], seed)


@pytest.mark.slow
def test_a_program_from_the_cache_of_jax_is_not_kept_without_its_code(first_run, tmp_path):
    of_jax = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for cache, variables in [("off", of_jax), (tmp_path, of_jax), (tmp_path, {})]:
        assert fitted(cache, "plain", **variables)["plain"]["answer"] == first_run[1]["plain"]["answer"]


@pytest.mark.slow
def test_eight_processes_share_an_empty_cache(first_run, tmp_path):
    processes = [started(tmp_path, "plain") for _ in range(8)]
    assert all(result(each)["plain"]["answer"] == first_run[1]["plain"]["answer"] for each in processes)
    assert fitted(tmp_path, "plain")["plain"]["compiled"] == 0
    assert not list(tmp_path.glob("programs/draft-*"))


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Call a function as a new process would. Gives the result, and whether that had to compile."""
    monkeypatch.setenv("JAXKF_CACHE", str(tmp_path))
    compilations, compile = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda self: compilations.append(1) or compile(self))

    def call(fn, *args):
        compilations.clear()
        return Program(fn)(*args), bool(compilations)

    return call


def everything(model, params):
    """Each function of a model, and their derivatives, without a filter."""
    p, t = params.at(Time(jnp.asarray(10.0))), jnp.asarray(10.0)
    step = lambda x: model.dynamics.fn(x, p, t, None)
    x = model.initial(p).mean + 1
    return step(x), jax.jacfwd(step)(x), model.dynamics.cov(x, p, t, None), model.observation.fn(x, p, t, None)


def as_ours(fn):
    """Only the library's own functions are found without tracing them."""
    return type(fn)(fn.__code__, fn.__globals__ | {"__name__": "jaxkf.test"})


def variant(name):
    model, params, _ = build(name, 0.05)
    return model, as_params(params | {"a": 0.5})


@pytest.mark.core
def test_each_change_in_a_function_misses_and_its_undoing_hits(compiled):
    plain, _ = compiled(as_ours(everything), *variant("plain"))
    for name in IN_FUNCTIONS:
        found, has_compiled = compiled(as_ours(everything), *variant(name))
        assert has_compiled and not jax.tree.all(jax.tree.map(np.array_equal, found, plain)), name
    for name in ["plain", *IN_ARGUMENTS]:
        assert not compiled(as_ours(everything), *variant(name))[1], name


def applied(fn, x):
    return fn(x)


def test_what_cannot_be_seen_whole_is_not_taken_for_another(compiled):
    """A callback has no trace, and neither has the backward rule of a custom_vjp until it is needed."""

    def with_callback(number):
        return lambda x: jax.pure_callback(lambda x: x + number, x, x)

    def with_backward_rule(number):
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), lambda _, cotangent: (number * cotangent,))
        return same

    for make, program in [(with_callback, applied), (with_backward_rule, lambda fn, x: jax.grad(fn)(x))]:
        results = [compiled(as_ours(program), as_function(make(n), "fn"), jnp.zeros(()))[0] for n in (1.0, 2.0)]
        assert results == [1, 2]


def test_the_settings_the_library_and_the_processor_each_miss(compiled, monkeypatch):
    misses = lambda: compiled(as_ours(applied), as_function(jnp.sin, "fn"), np.ones(2, np.float32))[1]
    assert misses() and not misses()
    with jax.default_matmul_precision("bfloat16"):
        assert misses()
    for module, name in [(surroundings, "_software"), (surroundings, "_processor")]:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, lambda: "another")
            assert misses()
    with monkeypatch.context() as patch:
        patch.setenv("JAXKF_FUSE", "0")
        assert misses()
    assert not misses()
    monkeypatch.setattr(library, "_STAMPS_AT_IMPORT", [(0, 0)])  # as after an edit
    assert misses() and misses()


def test_a_jax_that_cannot_serialise_costs_only_time(compiled, monkeypatch):
    import jax.experimental.serialize_executable as module

    monkeypatch.delattr(module, "serialize")
    assert [compiled(lambda s: s.a + s.b, Scales(1.0, 2.0)) for _ in range(2)] == [(3, True)] * 2


def test_the_store_is_private(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXKF_CACHE", str(tmp_path))
    Store.chosen().write("entry", b"code")
    assert Store.chosen().read("entry") == b"code"
    (tmp_path / "programs/entry.jaxkf").chmod(0o666)
    assert Store.chosen().read("entry") is None
    (tmp_path / "programs").chmod(0o777)
    assert Store.chosen() is None


def test_it_is_on_by_default_and_off_where_nothing_can_be_written(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXKF_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert Store.chosen().folder == tmp_path / "jaxkf/programs"
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert Store.chosen() is None
    Store(tmp_path / "gone").write("entry", b"code")
    assert not (tmp_path / "gone").exists()


def test_the_store_keeps_the_latest_entries_that_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    kept = Store(tmp_path)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, name in enumerate(["recent", "old", "used again"]):
        kept.write(name, bytes(1000))
        os.utime(tmp_path / f"{name}.jaxkf", (1000 - age, 1000 - age))
    kept.read("used again")
    kept.write("new", bytes(1000))
    assert {path.stem for path in tmp_path.iterdir()} == {"notes", "new", "recent", "used again"}
