"""The command line, saved results and pictures."""

import dataclasses
import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import jaxcc
from jaxcc.cli import main
from jaxcc.text import at_most
from tests.problems import example, restate
from tests.support import approx

CONFIGS = Path(__file__).parents[2] / "configs"
RESERVES = CONFIGS / "reserves.toml"
SAVED = Path(__file__).parents[1] / "fixtures" / "result_v1.json"


def test_help_loads_nothing_heavy():
    script = "import sys, jaxcc.cli as c\ntry: c.main(['--help'])\n"
    script += "finally: print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith("False\n")


def test_the_engine_does_not_start_jax():
    script = "import jaxcc, jaxcc.runtime.fork as f\n"
    script += "c = jaxcc.supply_covers_demand(range(20), epsilon=0.2, theta=0.1)\n"
    script += "print(jaxcc.solve(jaxcc.Problem([1], c), 'slopes').status, f._jax_has_started())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "optimal False\n"


def test_solve_explains_itself(run):
    code, out, err = run("solve", RESERVES, "--method", "cvar")
    assert (code, err) == (0, "")
    for words in (
        "'north', 'east'",
        "left out 'date'",
        "south reserve",
        "gap",
        "binding",
        "at least 90%, assuming",
    ):
        assert words in out


def test_a_saved_result_reads_back_to_the_bit(run, tmp_path):
    _, printed, _ = run(
        "solve",
        RESERVES,
        "--method",
        "bonferroni",
        "--tune",
        "--json",
        "--out",
        tmp_path / "r.json",
    )
    code, checked, _ = run("certify", RESERVES, "--decision", tmp_path / "r.json", "--json")
    assert (
        code == 0
        and checked["x"] == printed["x"]
        and checked["certificate"] == printed["certificate"]
    )
    assert jaxcc.load_layer(tmp_path / "r.json").weights.tolist() == printed["layer"]["weights"]
    assert [path.name for path in tmp_path.iterdir()] == ["r.json"]


def test_format_version_1_still_opens():
    problem, layer, x = jaxcc.load(RESERVES), jaxcc.load_layer(SAVED), jaxcc.load_decision(SAVED)
    assert x.tolist() == json.loads(SAVED.read_text())["x"] and jaxcc.certify(problem, x)
    np.testing.assert_allclose(layer(problem).x, x)


@pytest.mark.parametrize("method", ["also_x_sharp", "slopes"])
def test_every_kind_of_layer_is_saved(method, tmp_path):
    result = jaxcc.solve(example(4), method)
    jaxcc.save_result(result, tmp_path / "r.json")
    assert eqx.tree_equal(jaxcc.load_layer(tmp_path / "r.json"), result.layer)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    (path := tmp_path / "r.json").write_text("old")
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jaxcc.save_result(jaxcc.solve(example(4), "cvar"), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("30,90,40,60", 0),
        ("[30, 90, 40, 60]", 0),
        ("name;MW\nEast reserve;90\nwest reserve;60\nnorth reserve;30,5\nsouth reserve;40", 0),
        ("90\n30\n4\n60", 1),
        ("1,2", 2),
        ('{"version": 2, "x": [30, 90, 40, 60]}', 2),
        ('{"x": null}', 2),
        ('{"x": [30, 90', 2),
    ],
)
def test_certify(text, code, run, tmp_path):
    (tmp_path / "x.txt").write_text(text)
    found, out, err = run("certify", RESERVES, "--decision", tmp_path / "x.txt")
    assert found == code and (
        "x.txt" in err if code == 2 else ["Certified:", "Not certified"][code] in out
    )


def test_too_large_a_theta_is_explained(run, tmp_path):
    shutil.copy(CONFIGS / "example4.csv", tmp_path)
    (tmp_path / "p.toml").write_text(
        (CONFIGS / "example4.toml").read_text().replace("0.001", "0.05")
    )
    code, record, _ = run("solve", tmp_path / "p.toml", "--method", "cvar", "--json")
    assert (code, record["status"], record["x"]) == (1, "not_found", None)
    assert record["largest_theta"] == approx(0.04, rel=2e-3) and "too large" in record["message"]


@pytest.mark.parametrize(
    "arguments",
    [
        ["solve", "missing.toml"],
        ["solve", CONFIGS],
        ["solve", CONFIGS / "example1.csv"],
        ["solve", RESERVES, "--time-limit", "-1"],
        ["solve", RESERVES, "--out", CONFIGS / "shortfalls.csv"],
        ["solve", RESERVES, "--out", "no/such/folder.json"],
        ["compare", RESERVES, "--plot", "picture.doc"],
        ["calibrate", RESERVES, "--folds", "1"],
    ],
)
def test_bad_input_exits_with_2(arguments, run):
    code, record, err = run(*arguments, "--json")
    assert (code, record["status"]) == (2, "error") and err.startswith("jaxcc: error: ")


def test_names_cannot_steer_the_terminal():
    text = str(jaxcc.solve(restate(example(4), names=["\x1b[2J\nx"]), "cvar"))
    assert r"\x1b[2J\nx" in text and "\x1b" not in text


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        (["solve", RESERVES, "--method", "cvar"], "certificate"),
        (["compare", CONFIGS / "example1.toml"], "results"),
        (["calibrate", RESERVES, "--method", "cvar", "--blocked"], "violation_bound"),
    ],
)
def test_pictures(arguments, key, run, tmp_path):
    code, record, _ = run(*arguments, "--json", "--plot", tmp_path / "p.png")
    assert code == 0 and record[key] and (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_tuning_curve_ends_at_the_result():
    result = jaxcc.tune(jaxcc.BonferroniLayer(), example(1))
    assert jaxcc.plots.tuning(result).lines[1].get_ydata()[-1] == result.value


def test_a_missing_matplotlib_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    code, _, err = run("compare", RESERVES, "--plot", "p.png")
    assert code == 2 and "jaxcc[plot]" in err


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxcc {jaxcc.__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve"], "FILE"),
        (["slove", "p.toml"], "slove"),
        (["solve", "p.toml", "--method", "best"], "best"),
        (["solve", "p.toml", "--theta", "0,05"], "decimal point"),
        (["solve", "p.toml", "--theta", "-1"], "radius"),
        (["certify", "p.toml", "--what"], "--decision"),
    ],
)
def test_usage_errors_are_json_too(arguments, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*arguments, "--json"])
    out, err = capsys.readouterr()
    assert cause in json.loads(out)["error"] and "usage" in err


def test_old_abbreviations_still_work(run):
    found = run("calibrate", RESERVES, "--t", 0, 0.5, "--m", "cvar", "--b", "--json")[1]
    assert found["thetas"] == [[0], [0.5]]
    assert run("compare", RESERVES, "--t", -1)[2].startswith("jaxcc: error: time_limit")


def test_a_layer_with_a_barrier_is_saved(tmp_path):
    result = jaxcc.solve(problem := example(4), "cvar", tune=True)
    layer = jaxcc.CVaRLayer(result.layer.w, barrier=0.01, backend="jax").init(problem)
    jaxcc.save_result(dataclasses.replace(result, layer=layer), tmp_path / "r.json")
    assert eqx.tree_equal(jaxcc.load_layer(tmp_path / "r.json"), layer)


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_a_files_mode_and_its_links(mode, tmp_path):
    path, link = tmp_path / "result.json", tmp_path / "latest.json"
    path.touch()
    path.chmod(mode)
    link.symlink_to(path)
    jaxcc.save_result(jaxcc.solve(example(4), "cvar"), link)
    assert stat.S_IMODE(path.stat().st_mode) == mode and link.is_symlink() and path.read_text()


def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        jaxcc.save_result(jaxcc.solve(example(4), "cvar"), path)
        assert json.load(reader)["format"] == "jaxcc-result" and path.is_fifo()


@pytest.mark.parametrize(
    ("share", "text"), [(1 + 1e-13, "100%"), (1.001, "110%"), (0.00121, "0.13%")]
)
def test_a_gap_is_rounded_up_but_not_its_rounding_error(share, text):
    assert at_most(share) == text


def test_a_tuned_result_gets_a_tight_bound(run):
    _, out, _ = run("solve", RESERVES, "--method", "bonferroni", "--tune")
    best = jaxcc.solve(jaxcc.load(RESERVES), "exact").value
    bound = float(out.split("(lower bound ")[1].split(")")[0])
    assert 0.99 * best < bound <= best
    assert "The default search finds" in out and "may be the cause" not in out
