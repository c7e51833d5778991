"""The rules of the architecture page, checked on the source."""

import ast
import collections
import graphlib
import importlib.util
import re
from pathlib import Path

import jaxcc

ROOT = Path(jaxcc.__file__).parent
SOURCES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in ROOT.rglob("*.py")
}
TREES = {name: ast.parse(text) for name, text in SOURCES.items()}
ORDER = [
    *("settings", "text", "runtime", "numerics", "model", "certificate", "program", "risk"),
    "interior",
    *("engine.meter", "engine.worst_samples", "engine.solvers", "engine.core", "engine.balancing"),
    *("engine.noise", "engine.preparation", "engine.generation", "engine.sensitivity"),
    *("engine.convex", "engine.integer", "engine"),
    *("backends", "search", "bounds", "methods", "layers", "solving", "calibration"),
    *("outcomes", "api"),
    *("cvx", "plots", "files", "cli"),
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


def test_the_certificate_shares_no_code_with_what_it_judges():
    for name in (name for name in TREES if name.startswith("jaxcc.certificate")):
        assert not {module.split(".")[1] for module, _ in imports(name)} & {"program", "engine"}


def test_translators_know_nothing_of_the_approximations():
    """The engine and the back ends see terms and blocks, and never an approximation's name."""
    names = {"cvar", "bonferroni", "also_x", "also_x_sharp"}
    for name, tree in TREES.items():
        if name.startswith(("jaxcc.engine", "jaxcc.backends")):
            constants = {node.value for node in ast.walk(tree) if isinstance(node, ast.Constant)}
            assert not constants & names, name


def test_no_module_uses_anothers_private_members():
    allowed = {"_replace", "_fields", "_make", "_asdict", "_exit"}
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
    pattern = r"(isinstance|type)\([^)]*\)?[^\n]*\b(Simplex|Clarabel|Tangents|Dense)\b"
    assert not [name for name, text in SOURCES.items() if re.search(pattern, text)]


def test_thresholds_have_names():
    """What is left in the code are the small numbers of formulas."""
    found = [
        (name, node.lineno, node.value)
        for name, tree in TREES.items()
        if name.startswith(("jaxcc.engine", "jaxcc.methods", "jaxcc.search.b"))
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant)
        and isinstance(node.value, int | float)
        and node.value not in (0, 0.5, 1, 2, 3, 4)
    ]
    assert not found


def test_every_setting_is_used_and_explained():
    text, count = "".join(SOURCES.values()), 0
    uses = collections.Counter(re.findall(r"\w+", text))
    for name, explanation in re.findall(
        r"^(\w+): (?:Tolerance|Search|Speed)\[.*\n(.*)", text, re.M
    ):
        assert explanation.startswith('"""') and uses[name] > 1, name
        count += 1
    assert 0 < count < 170


def test_every_module_says_what_it_is_for():
    assert not [name for name, tree in TREES.items() if not ast.get_docstring(tree)]
