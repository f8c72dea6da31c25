"""The manual's code runs as a reader would run it, and its links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest

import jkf
from docs import make_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)

# What a page says that its code prints, in order.
PRINTS = {
    "README.md": ["NOT consistent", "Overconfident", "Lagging", ": converged", "\nConsistent"],
    "tutorial.md": ["(500, 2) (500, 2, 2)", "NOT consistent", ": converged", "\nConsistent"],
    "conventions.md": ["(2, 3, 1)", "inf 1.", "False 1", "S is singular"],
    "tuning.md": [": converged", "offset"],
    "time-series.md": [": converged", "level", "2025-01-01", ": converged", "ma[0]"],
    "consistency.md": ["Consistent", "NOT consistent", "Overconfident"],
    "numerics.md": ["float64"],
    "nonlinear.md": ["2.496", "1.999"],
    "spaces.md": ["(1, 4) (1, 3, 3)"],
    "navigation.md": [": converged", "\nConsistent", "(2, 2) 3"],
    "outliers.md": ["[1. 0. 1.]", "\nConsistent"],
    "switching.md": ["(10000, 1) (10000, 2)", ": converged"],
    "real-data.md": ["200 held-out readings", "times too small", "Group 3 moves"],
    "contributing.md": ["2.496", "[[1."],
}


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.fixture
def newcomer(tmp_path, monkeypatch):
    """An empty folder and JAX's default precision. Whatever a page configures is put back."""
    monkeypatch.chdir(tmp_path)
    before = dict(jax.config.values)
    jax.config.update("jax_enable_x64", False)
    yield
    for name, value in dict(jax.config.values).items():
        if before.get(name, value) != value:
            jax.config.update(name, before[name])


# test_recipes.py runs the recipes, and checks their answers too.
PROGRAMS = [page for page in PAGES if BLOCK.search(text_of(page)) and page.name != "recipes.md"]


@pytest.mark.parametrize("page", PROGRAMS, ids=lambda page: page.name)
def test_a_pages_code_runs(page, newcomer, capsys):
    text, names = text_of(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start(1))  # for true line numbers
        exec(compile(lines_before + block[1], str(page), "exec"), names)
    printed = capsys.readouterr().out
    claims = ".*".join(map(re.escape, PRINTS.get(page.name, [])))
    assert re.search(claims, printed, re.DOTALL), printed


def test_the_docstrings_examples(newcomer):
    modules = pkgutil.walk_packages(jkf.__path__, "jkf.")
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"jkf": jkf}, verbose=False)
        for name in ["jkf", *(info.name for info in modules)]
    ]
    # doctest skips the methods of a class that is exported under another module's name.
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner(verbose=False)
    for test in finder.find(jkf.SteadyState, module=False, globs={"jkf": jkf}):
        results.append(runner.run(test))
    assert sum(result.failed for result in results) == 0
    written = sum(text_of(path).count(">>> ") for path in Path(jkf.__path__[0]).rglob("*.py"))
    assert sum(result.attempted for result in results) == written


def test_the_reference_is_up_to_date():
    assert text_of(make_reference.PAGE) == make_reference.render(), make_reference.__doc__


def prose(page):
    return re.sub(r"^```.*?^```$", "", text_of(page), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_resolve():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert not broken


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*\]\(docs/(.*\.md)\)", text_of(PAGES[0]), re.MULTILINE)
    assert sorted(listed) == [page.name for page in PAGES[1:]]
