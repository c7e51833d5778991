"""Every sample in the manual, each example and the benchmarks' quick path."""

import importlib.util
import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxcc
from benchmarks import families, published, quality, speed
from examples import commitment, dispatch, learn_wind, own_layer, paper, portfolio
from jaxcc.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)


# cvxpylayers asks for float64 even with x64 off.
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype:UserWarning:cvxpylayers")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("configs/page.toml").write_text(code)
            assert jaxcc.solve(jaxcc.load("configs/page.toml"), "cvar").certificate
        else:
            for program, *arguments in (
                shlex.split(line, comments=True) for line in code.splitlines()
            ):
                assert (
                    main(arguments) == 0
                    if program == "jaxcc"
                    else f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
                )
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_api_page_has_every_export():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in jaxcc.__all__:
        assert getattr(jaxcc, name) and f"`{name}" in text


def test_learn_wind():
    results = learn_wind.main(["--small", "--backend", "auto"])
    assert all(0 < cost < 500 and rate < 1 for ((cost, rate),) in results.values())
    assert Path("learn_wind.png").exists()


def test_learn_wind_joins_its_files_in_time():
    Path("m.csv").write_text("id,date,a\n1,20,0.1\n2,10,0.2\n3,30,0.3")
    Path("f.csv").write_text("id,date,a\n2,10,1.5\n1,20,0.5")
    assert [part.ravel().tolist() for part in learn_wind.read("m.csv", "f.csv")] == [
        [1, 0.5],
        [0.2, 0.1],
    ]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_dispatch():
    costs = dispatch.main(["--small"])
    assert costs["gradient"] <= costs["alternating"] < costs["equal weights"]
    assert Path("dispatch.png").exists()


@pytest.mark.skipif(not importlib.util.find_spec("skfolio"), reason="needs skfolio's data")
def test_portfolio():
    rates = portfolio.main(["--small"])
    assert 0 < rates["cvar"] < 0.5 and Path("portfolio.png").exists()


def test_commitment():
    cvar, best = commitment.main(["--small"])
    assert best.lower_bound <= best.value < cvar.value


def test_own_layer():
    cvar, own, best = own_layer.main(["--small"])
    assert own.method == "SafetyFactors" and best.value <= own.value < 1.05 * cvar.value


def test_paper():
    tables = paper.main(["--small"]).values()
    assert [[r.method for r in table[:3] if r.x is not None] for table in tables] == [
        ["also_x"],
        ["cvar", "also_x"],
        ["also_x"],
        ["cvar", "bonferroni"],
    ]


def test_the_speed_benchmark_agrees_with_a_peer(capsys, monkeypatch):
    monkeypatch.setitem(speed.CASES, "small-100", ("sfla",))
    speed.main(["--quick", "--only", "peers"])
    assert re.search(r"\| sfla \| [\d.]+ \|", capsys.readouterr().out)


def test_the_quality_benchmark_and_its_peer(capsys):
    quality.main(["--quick", "--only", "small"])
    assert re.search(r"\| wind \| 1 \| 0.000% ", capsys.readouterr().out)
    problem = families.build(families.transport(40, 2, 3, theta=0))
    optimum = jaxcc.solve(problem, "exact").value
    assert quality.extended_formulation(problem)[0] == pytest.approx(optimum)


def test_the_published_benchmark_checks_its_values(capsys):
    Path("models.py").write_text(
        "from benchmarks.families import build as to_problem, dispatch\n"
        "def model(size): return dispatch(size, 2, 2, 1)"
    )
    value = jaxcc.solve(families.build(families.dispatch(20, 2, 2, 1)), "cvar").value
    Path("README.md").write_text(
        f"| `model(20)` | {value:,.6f} (logged) |\n| `model(20)` | from 1 to 2 |"
    )
    assert published.main([".", "--only", "cvar"]) == 1
    assert re.findall("yes|NO", capsys.readouterr().out) == ["yes", "NO"]
