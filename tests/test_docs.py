"""The manual's code runs, its links lead somewhere, and its reference lists every public name."""

import re
import shutil
from pathlib import Path

import pytest

import jaxkf
from docs import make_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
@pytest.mark.filterwarnings("error:The fit did not converge")
def test_code_runs(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), namespace)


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"(?<!\")\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    ]
    assert links and not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    public = [*jaxkf.__all__, *jaxkf.noise.__all__, *jaxkf.systems.__all__, *jaxkf.classical.__all__]
    assert not [name for name in public if not re.search(rf"`(\w+\.)?{name}\b", reference)]


def test_the_full_reference_is_current():
    assert make_reference.PAGE.read_text(encoding="utf-8") == make_reference.page(), "Run `make docs`."


@pytest.mark.parametrize("result", make_reference.RESULTS, ids=lambda result: result.__name__)
def test_every_field_and_method_of_a_result_is_described(result):
    quoted = " ".join(re.findall(r"`[^`\n]+`", make_reference.result_entry(result)))
    names = [*make_reference.fields(result), *make_reference.members(result)]
    assert names and not [name for name in names if not re.search(rf"\b{name}\b", quoted)]
