"""Imports point the way that the table of layers in docs/architecture.md says."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import mcstat
from mcstat.models._core.dynamics import Dynamics
from mcstat.payoffs._core.claim import Claim

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
TABLE = PAGE.partition("## Layers")[2].partition("\n## ")[0]
ORDER = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|.*?\|(.*?)\|", TABLE, re.M)))
MODULES = [path for path in (ROOT / "mcstat").rglob("*.py") if path != ROOT / "mcstat/__init__.py"]


def part_of(path):
    return path.relative_to(ROOT / "mcstat").parts[0].removesuffix(".py")


def imported_names(path):
    """Those inside functions and under TYPE_CHECKING count too."""
    names = []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] for name in names if name.startswith("mcstat.")]


def imported_parts(path):
    return {name[0] for name in imported_names(path)}


def subclass_names(base):
    found = {base.__name__}
    for subclass in base.__subclasses__():
        found |= subclass_names(subclass) if subclass.__module__.startswith("mcstat.") else set()
    return found


def test_the_table_lists_every_part_once():
    assert sorted(ORDER) == sorted(set(map(part_of, MODULES)))


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_those_after_it(part):
    allowed = set(ORDER[ORDER.index(part) :])
    imports = {path.name: imported_parts(path) for path in MODULES if part_of(path) == part}
    assert {name: parts - allowed for name, parts in imports.items() if parts - allowed} == {}


@pytest.mark.parametrize("package", ["models", "payoffs", "exercise"])
def test_shared_machinery_imports_no_model_contract_or_method(package):
    paths = list((ROOT / "mcstat" / package / "_core").glob("*.py"))
    assert paths
    imports = [(path.name, name) for path in paths for name in imported_names(path)]
    assert [pair for pair in imports if pair[1][0] == package and pair[1][1] != "_core"] == []


def test_no_code_asks_for_the_class_of_a_claim_or_of_a_models_dynamics():
    for package in mcstat._PACKAGES:
        getattr(mcstat, package)
    classes = subclass_names(Claim) | subclass_names(Dynamics)
    assert {"BarrierClaim", "GbmDynamics"} <= classes
    tests = [
        (path.name, ast.unparse(node))
        for path in MODULES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
    ]
    assert [test for test in tests if classes & set(re.findall(r"\w+", test[1]))] == []


def test_a_plain_price_loads_only_the_parts_that_it_needs():
    script = (
        "import sys; from mcstat import Pricer, models, payoffs; "
        "Pricer(models.GBM(100, 0.05, 0.2), payoffs.Vanilla(100, 1)).fit_estimate(1024); "
        "print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-P", "-c", script], text=True).split())
    assert "mcstat.payoffs" in loaded
    assert not loaded & {"mcstat.samplers", "mcstat.variance_reduction", "mcstat.exercise"}
    assert "mcstat._compiler.tracer" not in loaded
