"""Write docs/api.md from the docstrings: python docs/make_reference.py

The page is plain Markdown and is committed, so that it reads well without the site. A test keeps it current.
"""

import dataclasses
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import jaxkf
from jaxkf.classical.inversion import Inversion
from jaxkf.diagnostics.consistency import Checks
from jaxkf.diagnostics.gramians import Gramian
from jaxkf.diagnostics.monte_carlo import Scores
from jaxkf.filters.method import Method
from jaxkf.fitting.holdout import HeldOut
from jaxkf.fitting.terms.term import Jump
from jaxkf.fitting.uncertainty.population import Population
from jaxkf.fitting.watch import StageRun
from jaxkf.importers.petab.problem import PetabProblem
from jaxkf.inference.forecasting import Forecast
from jaxkf.inference.online import Belief
from jaxkf.inference.results import Estimate, Moments
from jaxkf.inference.simulation import Simulation
from jaxkf.inference.status import Status
from jaxkf.systems.repressilator_start import Start
from jaxkf.tables.table import Table

PAGE = Path(__file__).with_name("api.md")
RESULTS = [jaxkf.Fit, Estimate, Forecast, Simulation, Belief, Status, Checks, HeldOut, Scores, Gramian, Table]
RESULTS += [PetabProblem, Population, Jump, StageRun, Moments, Inversion, Start]
HEAD = """# Every name in full

This page is written from the docstrings by `make docs`. The [reference](reference.md) is the short list. The
examples use the names of `jaxkf` and `jax.sharding` unqualified, with `np` for NumPy and `jnp` for `jax.numpy`.
"""


def signature(name, function):
    """Without annotations, which the text gives as shapes, and without private arguments."""
    if isinstance(function, type) and issubclass(function, Exception):
        return name
    shown = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self" and not each.name.startswith("_")
    ]
    return f"{name}{inspect.Signature(shown)}"


def markdown(docstring):
    """Sections such as "Args:" become lists, and examples and indented equations code blocks."""
    text, prompt, example = docstring.partition(">>>")
    blocks = []
    for block in re.split(r"\n\n+", text.strip()):
        if section := re.fullmatch(r"(\w+):\n(    .*)", block, re.DOTALL):
            entries = (" ".join(each.split()) for each in re.split(r"\n(?=\S)", textwrap.dedent(section[2])))
            items = (re.sub(r"^(\w+(, \w+)*): ", r"`\1`: ", each) for each in entries)
            blocks += [f"**{section[1]}**", "\n".join(f"- {item}" for item in items)]
        else:
            blocks.append(f"```text\n{textwrap.dedent(block)}\n```" if block.startswith(" ") else block)
    return "\n\n".join(blocks + [f"```pycon\n{prompt}{example}\n```"] * bool(example))


def fields(result):
    names = getattr(result, "_fields", None) or ()
    if dataclasses.is_dataclass(result):
        names = [field.name for field in dataclasses.fields(result)]
    return [name for name in names if not name.startswith("_")]


def members(result):
    """The public properties and methods, by name."""
    own = (vars(base) for base in reversed(result.__mro__) if base.__module__.startswith("jaxkf"))
    found = {name: member for each in own for name, member in each.items() if not name.startswith("_")}
    is_shown = lambda member: inspect.isfunction(member) or isinstance(member, property | cached_property)
    return {name: member for name, member in found.items() if is_shown(member)}


def entry(name, value):
    return f"### {name}\n\n`{signature(name, value)}`\n\n{markdown(inspect.getdoc(value))}"


def result_entry(result):
    parts = [f"### {result.__name__}", markdown(inspect.getdoc(result))]
    for name, member in members(result).items():
        if member.__doc__:
            title = signature(name, member) if inspect.isfunction(member) else name
            parts += [f"#### `{result.__name__}.{title}`", markdown(inspect.getdoc(member))]
    return "\n\n".join(parts)


def page():
    public = {name: getattr(jaxkf, name) for name in jaxkf.__all__}
    modules = {name: value for name, value in public.items() if inspect.ismodule(value)}
    classes = {name: value for name, value in public.items() if isinstance(value, type) and value not in RESULTS}
    methods = {name: value for name, value in classes.items() if issubclass(value, Method)}
    groups = {
        "Functions": {name: value for name, value in public.items() if inspect.isfunction(value)},
        "Pieces of a model or a fit": {name: value for name, value in classes.items() if name not in methods},
        "Methods": methods,
    }
    for title, module in modules.items():
        groups[f"jaxkf.{title}"] = {f"{title}.{name}": getattr(module, name) for name in module.__all__}
    parts = [HEAD.strip()]
    for title, values in groups.items():
        parts += [f"## {title}", *(entry(name, value) for name, value in values.items())]
    parts += ["## Results", "Only `Fit` is imported by name; the others are what functions return."]
    return "\n\n".join([*parts, *map(result_entry, RESULTS)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
