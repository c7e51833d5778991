"""Every sample in the manual, each example and the benchmarks' quick path."""

import importlib.metadata
import importlib.util
import re
from pathlib import Path

import numpy as np
import pytest

import jaxcc
from benchmarks import compiling, families, guarantees, published, quality, safety, speed
from examples import commitment, dispatch, learn_wind, own_layer, paper, portfolio
from manual import ideas
from manual.pages import PAGES, ROOT, furnish, run_page


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    furnish(tmp_path)
    monkeypatch.chdir(tmp_path)


def words(text):
    """Times and last digits differ from one machine to the next."""
    return sorted(re.findall("[A-Za-z]{2,}", text))


def _as_case(page):
    slow = page.name.startswith("tutorial")
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * slow)


# cvxpylayers asks for float64 even with x64 off.
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype:UserWarning:cvxpylayers")
@pytest.mark.parametrize("page", list(map(_as_case, PAGES)))
def test_page(page):
    text = page.read_text(encoding="utf-8")
    assert words(run_page(text)) == words(text), "Run `make tutorials`."
    for target in re.findall(r"\]\((?!https:)([^)#]+)", text):
        assert (page.parent / target).exists()


def test_the_figures_of_the_ideas(tmp_path, monkeypatch):
    monkeypatch.setattr(ideas, "DRAWS", 2)
    monkeypatch.setattr(ideas, "GRID", 8)
    ideas.draw_all(tmp_path)
    shown = re.findall(r"figures/(\w+\.png)", (ROOT / "docs" / "ideas.md").read_text("utf-8"))
    assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))


@pytest.mark.parametrize(("page", "start"), [("api.md", "`"), ("reference.md", "::: jaxcc.")])
def test_the_api_pages_have_every_export(page, start):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    for name in jaxcc.__all__:
        assert getattr(jaxcc, name).__doc__ and start + name in text


def test_the_version_is_the_packages():
    assert jaxcc.__version__ == importlib.metadata.version("jaxcc")


@pytest.mark.slow
def test_learn_wind():
    results = learn_wind.main(["--small", "--backend", "auto"])
    assert len(results) == 4
    for cost, rate in np.concatenate(list(results.values())).reshape(-1, 2):
        assert 0 < cost < 500 and rate < 0.5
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_speed_benchmark_agrees_with_a_peer(capsys, monkeypatch):
    monkeypatch.setitem(speed.CASES, "small-100", ("sfla",))
    speed.main(["--quick", "--only", "peers"])
    assert re.search(r"\| sfla \| [\d.]+ \|", capsys.readouterr().out)


@pytest.mark.slow
def test_the_compiling_benchmark(capsys):
    compiling.main(["--quick"])
    assert re.search(r"\| 80 constraints \| [\d.]+ ", capsys.readouterr().out)


def test_the_quality_benchmark_and_its_peer(capsys):
    quality.main(["--quick", "--only", "small"])
    assert re.search(r"\| wind \| 1 \| 0.000% ", capsys.readouterr().out)
    problem = families.build(families.transport(40, 2, 3, theta=0))
    optimum = jaxcc.solve(problem, "exact").value
    assert quality.extended_formulation(problem)[0] == pytest.approx(optimum)


@pytest.mark.slow
def test_the_safety_benchmark(capsys):
    safety.main(["--quick"])
    plain, _, calibrated = map(
        float, re.findall(r"\| ([\d.]+)% \| [\d.]+%", capsys.readouterr().out)
    )
    assert calibrated < plain


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_simulations_of_the_guarantees_run(capsys):
    guarantees.main(["--runs", "1", "--only", "simulations"])
    assert capsys.readouterr().out.count("| 1 | 0 |") == 6
