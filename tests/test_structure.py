"""The rules of the architecture page, checked on the source."""

import ast
import dataclasses
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

import jaxcc
from jaxcc.support.heuristics import Heuristics
from jaxcc.support.tolerances import Tolerances

ROOT = Path(jaxcc.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in ROOT.rglob("*.py")
}
TREES = {name: ast.parse(text) for name, text in SOURCES.items()}
ORDER = [
    "support",
    "model",
    "certificate",
    "risk",
    "engine.meter",
    "engine.formulation",
    "engine.solvers",
    "engine.generation",
    "engine.sensitivity",
    "engine.convex",
    "engine.integer",
    "engine",
    "layers",
    "search",
    "cvx",
    "plots",
    "files",
    "cli",
]


def imports(name):
    """The package's modules that a module imports, wherever in it, each with the name taken."""
    for node in ast.walk(TREES[name]):
        if isinstance(node, ast.ImportFrom):
            source = "." * node.level + (node.module or "")
            source = importlib.util.resolve_name(source, name.rpartition(".")[0])
            for alias in node.names:
                options = f"{source}.{alias.name}", f"{source}.{alias.name}.__init__", source
                found = next((o for o in (*options, f"{source}.__init__") if o in TREES), None)
                yield from [(found, alias.name)] * (found is not None)


def rank(name):
    return next((k for k, part in enumerate(ORDER) if name.startswith(f"jaxcc.{part}")), len(ORDER))


def test_imports_run_one_way():
    graph = {name: {module for module, _ in imports(name)} for name in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)
    assert not [(a, b) for a in graph for b in graph[a] if rank(b) > rank(a)]


def test_the_certificate_and_the_engine_stand_alone():
    for name in TREES:
        used = {module.split(".")[1] for module, _ in imports(name)}
        assert not (name.startswith("jaxcc.certificate") and "engine" in used)
        assert not name.startswith("jaxcc.engine") or used <= {"engine", "support"}


def test_no_module_uses_anothers_private_members():
    allowed = {"_replace", "_make", "_asdict", "_exit"}
    for name, tree in TREES.items():
        own = set(re.findall(r"(?:def |self\.|^\s*)(_\w+)", SOURCES[name], re.MULTILINE))
        used = {
            node.attr
            for node in ast.walk(tree)
            if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
        }
        assert used <= own | allowed, name
        assert not [taken for _, taken in imports(name) if taken.startswith("_")], name


def test_callers_never_test_a_solvers_type():
    pattern = r"(isinstance|type)\([^)]*\)?[^\n]*\b(Simplex|Interior|Tangents)\b"
    assert not [name for name, text in SOURCES.items() if re.search(pattern, text)]


def test_thresholds_have_names():
    """What is left in the code are the small numbers of formulas."""
    found = [
        (name, node.lineno, node.value)
        for name, tree in TREES.items()
        if name.startswith(("jaxcc.engine", "jaxcc.search.methods", "jaxcc.search.b"))
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant)
        and isinstance(node.value, int | float)
        and node.value not in (0, 0.5, 1, 2, 3, 4)
    ]
    assert not found


@pytest.mark.parametrize("record", [Tolerances, Heuristics])
def test_every_threshold_is_used(record):
    text = "".join(SOURCES.values())
    names = [field.name for field in dataclasses.fields(record)]
    assert not [name for name in names if f"{record.__name__.upper()}.{name}" not in text]
