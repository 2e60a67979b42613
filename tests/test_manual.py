"""Runs the code in the README, the docs, the docstrings and the examples."""

import doctest
import importlib.metadata
import random
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mcstat
from mcstat._compiler import calls

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "mcstat").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]

pytestmark = pytest.mark.filterwarnings("ignore:.*non-interactive.*")


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def by_name(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: path.name)


@pytest.fixture(autouse=True)
def _own_directory_and_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(autouse=True)
def _repeatable_entropy(monkeypatch):
    # Much of the manual sets no seed, and an unlucky run may rightly warn.
    monkeypatch.setattr("secrets.randbits", random.Random(0).getrandbits)


@pytest.fixture
def refusals(monkeypatch):
    """Collects the reason whenever a function runs in NumPy though the setting is "auto"."""
    found = []

    def record(users, refusal, culprit=None):
        if refusal and mcstat.get_config()["compile"] == "auto":
            found.append(refusal)
        original(users, refusal, culprit)

    original = calls._record
    monkeypatch.setattr(calls, "_record", record)
    return found


@by_name(filter(python_blocks, PAGES))
def test_the_code_on_a_page_runs(path, refusals):
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(python_blocks(path), 1):
        exec(compile(block, f"{path.name}, block {number}", "exec"), namespace)
    # Each function that does not compile has a sentence that says so.
    admissions = re.findall(r"This \S+ runs in NumPy", path.read_text(encoding="utf-8"))
    assert len(set(refusals)) == len(admissions), refusals


@by_name(PAGES)
def test_the_links_on_a_page_lead_somewhere(path):
    prose = re.sub(r"```.*?```|`.*?`", "", path.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name, refusals):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted
    assert not failed
    assert not refusals


@by_name(sorted((ROOT / "examples").glob("*.py")))
def test_an_example_runs_and_reports(path, capsys, monkeypatch, refusals):
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)
    assert not refusals


def test_the_version_is_the_installed_one():
    assert mcstat.__version__ == importlib.metadata.version("mcstat")
