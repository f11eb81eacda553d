"""PEtab problems against closed forms, and a sample of the standards' own suites."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxkf
from benchmarks import published, standards
from tests.cli.support import run
from tests.promises.outputs import assert_as_released

TIMES, YS = np.array([0.5, 1, 2, 4]), np.array([2.9, 3.9, 5.3, 5.8])
ROWS = "".join(f"level rest fed {t} {y} sd\n" for t, y in zip(TIMES, YS, strict=True))
FILES = {
    "problem.yaml": "{format_version: 1, parameter_file: p.tsv, problems: [{sbml_files: [m.ant], "
    "condition_files: [c.tsv], observable_files: [o.tsv], measurement_files: [y.tsv]}]}",
    "m.ant": "=> A; food; A => ; k * A; A = 0; k = 1; food = 0",
    "c.tsv": "conditionId food\nrest 1\nfed supply\n",
    "o.tsv": "observableId observableFormula noiseFormula observableTransformation\n"
    "level A noiseParameter1_level log10\n",
    "y.tsv": "observableId preequilibrationConditionId simulationConditionId time measurement noiseParameters\n" + ROWS,
    "p.tsv": "parameterId parameterScale lowerBound upperBound nominalValue estimate objectivePriorType "
    "objectivePriorParameters\nk log10 0.01 100 0.8 1 logNormal 0;0.5\nsupply lin 0 20 5 1\nsd lin 0 1 0.02 0\n",
}


def written(folder, **changes):
    for name, text in (FILES | changes).items():
        Path(folder, name).write_text(text.replace(" ", "\t") if name.endswith("tsv") else text)
    return Path(folder, "problem.yaml")


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return jaxkf.read_petab(written(tmp_path_factory.mktemp("petab")))


def exact(k, supply):
    level = (supply - (supply - 1) * np.exp(-k * TIMES)) / k
    return stats.lognorm.logpdf(YS, 0.02 * np.log(10), scale=level).sum()


def test_the_likelihood_after_a_steady_state(problem):
    assert_allclose(
        [problem.log_likelihood(), problem.log_likelihood({"k": 0.3})], [exact(0.8, 5), exact(0.3, 5)], 1e-5
    )
    assert problem.log_likelihood({"k": 0.0}) == -np.inf  # there is no steady state


@pytest.mark.extended
def test_its_gradient(problem):
    slope = jax.grad(lambda k: problem.log_likelihood({"k": k}))(0.7)
    assert_allclose(slope, (exact(0.7 + 1e-6, 5) - exact(0.7 - 1e-6, 5)) / 2e-6, 1e-5)


def test_the_fit_has_the_posteriors_mode_and_curvature(problem, tmp_path):
    cost = lambda z: -exact(np.exp(z[0]), z[1]) - stats.lognorm.logpdf(np.exp(z[0]), 0.5)
    best = optimize.minimize(cost, [0, 5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}).x
    slope = lambda z: optimize.approx_fprime(z, cost, 1e-6)
    sds = np.sqrt(np.diag(np.linalg.inv(optimize.approx_fprime(best, slope, 1e-4))))
    problem.fit(starts=6, key=1).save(tmp_path / "fit.npz")
    fit = jaxkf.load_fit(tmp_path / "fit.npz")
    assert fit.converged and fit.starts_agreeing >= 4 and fit.params["sd"] == 0.02
    assert_allclose([np.log(fit.params["k"]), fit.params["supply"]], best, atol=2e-3)
    assert_allclose(np.log(fit.interval("k")), best[0] + np.array([-1.96, 1.96]) * sds[0], atol=0.01)
    assert_allclose([fit.log_likelihood, fit.stderr["supply"]], [exact(np.exp(best[0]), best[1]), sds[1]], 0.02)
    on_mesh = problem.fit(starts=6, key=1, mesh=jax.sharding.Mesh(jax.devices(), "starts"))
    assert on_mesh.params == fit.params


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("problem.yaml", "m.ant", "https://example.invalid/m.xml", "nothing is fetched"),
        ("problem.yaml", "c.tsv", "absent.tsv", "no such file"),
        ("problem.yaml", "format_version: 1", "format_version: 1, extensions: {sciml: {}}", "extension sciml"),
        ("problem.yaml", "{format", "!!python/object/apply:os.getcwd {format", "not valid YAML"),
        ("problem.yaml", "format_version: 1", "format_version: 1, extensions: [a]", "extensions must hold keys"),
        ("y.tsv", "fed 1.0", "fat 1.0", r"y\.tsv, line 3: the condition fat"),
        ("y.tsv", "3.9", "-3.9", r"y\.tsv, line 3: a measurement on the scale log10"),
        ("y.tsv", "3.9 sd", "3.9 sd;2", "noiseParameters must have 1"),
        ("c.tsv", "food", "fool", "a condition sets fool"),
        ("o.tsv", "level A", "level B", "the model has no 'B'"),
        ("p.tsv", "logNormal", "beta", "the prior beta"),
    ],
)
def test_refusals(tmp_path, name, old, new, message):
    with pytest.raises(ValueError, match=message):
        jaxkf.read_petab(written(tmp_path, **{name: FILES[name].replace(old, new)}))


def test_an_unknown_parameter_is_refused(problem):
    with pytest.raises(ValueError, match="'K', which is not in the parameter table"):
        problem.log_likelihood({"K": 1.0})


@pytest.mark.extended
def test_the_command_line_takes_a_problem_and_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(written(tmp_path).parent)
    assert "takes only --starts" in run("fit", "problem.yaml", "--free", "k").stderr
    assert run("fit", "problem.yaml", "--starts", 4).exit_code == 0
    assert len(json.loads(Path("jaxkf-fit/summary.json").read_text())["reached"]) == 4
    assert_as_released("fit a PEtab problem", "jaxkf-fit")

    Path("run.csv").write_text(
        "t,GFP\n" + "".join(f"{t},{6 - 6 * np.exp(-t / 2) + 0.01 * (-1) ** t}\n" for t in range(12))
    )
    assert "--observe 'GFP=A'" in run("fit", "m.ant", "run.csv").stderr
    assert (
        run("fit", "m.ant", "run.csv", "--observe", "GFP=gain*A", "--set", "gain=2", "--set", "food=1.5").exit_code == 0
    )
    found = json.loads(Path("jaxkf-fit/summary.json").read_text())["parameters"]
    assert list(found) == ["k", "noise_sd"] and found["k"]["estimate"] == pytest.approx(0.5, rel=0.01)


SAMPLE = ["sbml_suite/00935", "sbml_suite/01123", "sbml_suite/01498", "sbml_suite/01723", "sbml_suite/01821"]
SAMPLE += [f"petab_suite/{case}" for case in ("v1.0.0/0017", "v2.0.0/0016", "v2.0.0/0022", "v2.0.0/0024")]


@pytest.mark.extended
@pytest.mark.parametrize("case", SAMPLE)
def test_a_sample_of_the_suites(data_folder, case):
    assert standards.outcome(data_folder / "standards" / case) == (standards.RIGHT, "")


@pytest.mark.parametrize("name", [pytest.param("Boehm", marks=pytest.mark.core), "Bruno"])
def test_published_likelihoods(data_folder, name):
    assert abs(published.miss(data_folder, name, jaxkf.read_petab(published.file_of(data_folder, name)))) < 1e-3
