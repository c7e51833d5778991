"""From a data file to a decision: init, forms, calibration, later rows and tables."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcc
from jaxcc.files.decision_table import save_table
from tests.support import approx

RNG = np.random.default_rng(0)
DEMAND = pd.DataFrame(RNG.normal(10, 2, (100, 3)), columns=["north", "süd", "west"])
LATER = pd.DataFrame(RNG.normal(10, 2, (400, 3)), columns=DEMAND.columns)
SUPPLY = 'cost = [1, 1, 1]\n{}\n[[chance]]\nform = "supply_covers_demand"\nepsilon = 0.1\n'
QUICK = "--method", "bonferroni"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DEMAND.to_csv("d.csv", index=False)


def write(top="", rest='samples = "d.csv"'):
    Path("p.toml").write_text(SUPPLY.format(top) + rest, encoding="utf-8")
    return "p.toml"


def test_the_easy_path_holds_on_the_true_distribution(run):
    days = pd.date_range("2025-01-01", periods=len(DEMAND))
    DEMAND.assign(day=range(1, 101), note="ok").set_index(days).to_excel("errors.xlsx")
    assert run("init", "errors.xlsx")[0] == 0
    code, safe, _ = run("solve", "errors.toml", "--json")
    assert code == 0 and safe["names"] == list(DEMAND) and not safe["held_out"]["blocked"]
    assert safe["held_out"]["theta"] == safe["certificate"]["theta"] != [0]
    tight = run("solve", "errors.toml", "--theta", 0, "--json")[1]
    risks = [1 - scipy.stats.norm(10, 2).cdf(each["x"]).prod() for each in (safe, tight)]
    assert risks[0] < 0.1 < risks[1]
    assert "only the rows given" in tight["certificate"]["guarantee"] and not tight["held_out"]
    assert jaxcc.load("errors.toml").chance[0].theta == safe["held_out"]["theta"]


def test_solve_calibrates_for_its_own_method(run):
    problem, thetas = jaxcc.load(write(), theta=0), set()
    for method in ("cvar", "bonferroni"):
        found, expected = (
            run("solve", "p.toml", "--method", method, "--json")[1],
            jaxcc.calibrate(problem, method=method),
        )
        row = expected.thetas[:, 0] == expected.theta
        assert found["held_out"]["violation"] == expected.violation[row][0].tolist()
        assert found["value"] == expected.result.value
        thetas.add(expected.theta)
    assert len(thetas) == 2
    assert (
        "Held-out violation"
        in run("solve", write(rest='samples = "d.csv"\ntheta = 9'), "--theta", "auto", *QUICK)[1]
    )


def test_a_theta_that_is_given_stays_beside_one_that_is_calibrated(run):
    second = SUPPLY.partition("{}")[2] + 'demand = "d.csv"\ntheta = 0.001'
    found = run("solve", write(rest=f'samples = "d.csv"{second}'), *QUICK, "--json")[1]
    assert found["certificate"]["theta"][0] > found["certificate"]["theta"][1] == 0.001
    assert found["held_out"]["calibrated"] == [True, False]
    for command in (["solve", *QUICK], ["calibrate", *QUICK], ["compare", "--methods", "cvar"]):
        assert "theta of constraint 2 was given" in run(command[0], "p.toml", *command[1:])[1]


def test_a_time_series_gets_blocked_folds(run):
    DEMAND.cumsum().sub(np.arange(100) * 10, axis=0).to_csv("d.csv")
    for flags, blocked in (((), True), (["--no-blocked"], False)):
        assert run("solve", write(), *QUICK, *flags, "--json")[1]["held_out"]["blocked"] == blocked


@pytest.mark.parametrize(
    ("top", "rows", "flags", "cause"),
    [
        ("", 20, [], "at least 29 rows, and there are 20"),
        ("", 3, [], "at least 29 rows"),
        ("upper = 5", 100, [], "In conflict: the condition on north"),
        ("upper = [13.2, 99, 99]", 100, [], "upper bound north <= 13.2"),
        ("", 100, ["--time-limit", 0], "time limit ended the calibration"),
    ],
)
def test_without_a_calibrated_theta_there_is_no_decision(top, rows, flags, cause, run):
    DEMAND[:rows].to_csv("d.csv", index=False)
    code, out, err = run("solve", write(top), *QUICK, *flags, "--table", "t.csv")
    assert code == 1 and cause in out and "not written" in err and not Path("t.csv").exists()


def test_load_never_makes_up_a_theta():
    DEMAND[:20].to_csv("d.csv", index=False)
    with pytest.raises(ValueError, match="29 rows"):
        jaxcc.load(write())


def test_init_for_a_portfolio(run):
    (returns := (DEMAND - 9.5) / 100).rename(columns={"west": "target"}).to_csv("d.csv")
    Path("plans").mkdir()
    run("init", "d.csv", "--form", "portfolio", "--out", "plans/p.toml")
    found = run("solve", "plans/p.toml", "--method", "cvar", "--theta", 0, "--json")[1]
    *shares, target = found["x"]
    assert found["names"] == ["north", "süd", "target", "target return"] and sum(shares) == approx(
        1
    )
    assert target == approx(np.sort(returns @ shares)[:10].mean())


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("1.5,2\n3,4.5\n7,1", [], [[1.5, 2], [3, 4.5], [7, 1]]),
        ("demand\n1,5\n2,25", [], [[1.5], [2.25]]),
        ("N,E,t\n5,2,0.5\n3,4,1.5", [], [[5, 2], [3, 4]]),
        ("a,a\n5,2\n3,4", [], [[5, 2], [3, 4]]),
        ("hour,a,unit,b\n7,(0.4),MW,2\n3,4,MW,9", [], [[-0.4, 2], [4, 9]]),
        ("hour,a\n7,1\n3,4", ["--columns", "a", "hour"], [[1, 7], [4, 3]]),
        ('"say ""x""\\",b # c\n5,2\n3,4', [], [[5, 2], [3, 4]]),
        ("a;b\n1.234;5\n9;2", ["--decimal", ","], [[1234, 5], [9, 2]]),
    ],
)
def test_what_init_writes_loads(text, flags, expected, run):
    Path("s.csv").write_text(text)
    assert "29 rows" in run("init", "s.csv", *flags)[1]
    assert jaxcc.load("s.toml", theta=0).chance[0].samples.tolist() == expected
    assert tomllib.loads(Path("s.toml").read_text())["chance"][0]["theta"] == "auto"


def test_init_loses_nothing_and_names_its_own_options(run):
    Path("d.toml").write_text("mine")
    for flags in ((), ("--out", "d.csv")):
        assert "exists already" in run("init", "d.csv", *flags)[2]
    assert Path("d.toml").read_text() == "mine"
    with pd.ExcelWriter("two.xlsx") as book:
        LATER.to_excel(book, sheet_name="new"), DEMAND.to_excel(book, sheet_name="old")
    assert '--sheet "new"' in run("init", "two.xlsx")[2] and not Path("two.toml").exists()
    run("init", "two.xlsx", "--sheet", "old")
    run("solve", "two.toml", *QUICK, "--out", "r.json")
    later = "--samples", "two.xlsx", "--sheet", "new"
    assert run("certify", "two.toml", "--decision", "r.json", *later, "--json")[1]["rows"] == [400]


@pytest.mark.parametrize("name", ["d.csv", "d.xlsx", "d.npy"])
def test_a_data_file_points_to_init(name, run):
    DEMAND.to_excel("d.xlsx"), np.save("d.npy", DEMAND)
    code, _, err = run("solve", name)
    assert code == 2 and f"jaxcc init {name}" in err


def test_forms_are_the_functions():
    supply = [[1, 0, 0], [0, 1, 1]]
    rest = f'demand = "d.csv"\ncolumns = ["west", "north"]\nsupply = {supply}\ntheta = 0.1'
    found = jaxcc.load(write(rest=rest)).chance[0]
    assert found.names == ("west", "north") and (-found.a).tolist() == supply
    assert (found.samples == DEMAND[["west", "north"]]).all(axis=None)
    rest = 'returns = "d.csv"\ntarget = 2\ntheta = 0\nnames = ["enough"]'
    Path("p.toml").write_text(
        SUPPLY.format("").replace("supply_covers_demand", "return_meets_target") + rest
    )
    found = jaxcc.load("p.toml").chance[0]
    assert (found.b0, found.names) == ([-2], ("enough",)) and (found.A[0] == -np.eye(3)).all()
    with pytest.raises(ValueError, match="make 1 decisions, but cost has 3"):
        jaxcc.load(write(rest='samples = "d.csv"\ncolumns = ["west"]'))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("l.csv", lambda path: LATER.assign(other=1.5).iloc[:, ::-1].to_csv(path)),
        ("l.csv", lambda path: LATER.to_csv(path, header=False, index=False)),
        ("l.xlsx", LATER.to_excel),
        ("l.npy", lambda path: np.save(path, LATER)),
    ],
)
def test_later_rows_are_counted(name, save, run):
    save(name)
    for x, status in (([14, 15, 14.5], 0), ([12, 13, 14], 1)):
        Path("x.json").write_text(str(x))
        command = "certify", write(), "--decision", "x.json", "--samples", name
        (code, found, _), fails = run(*command, "--json"), LATER.ge(x)
        assert code == status and found["failed_rows"] == [fails.any(axis=1).sum()]
        assert found["failed_by_condition"] == [fails.sum().to_dict()]
        assert f"failed on {found['failed_rows'][0]} of 400 rows" in run(*command)[1]
    assert "--theta 0" not in run(*command, "--theta", 1)[1]


@pytest.mark.parametrize("header", [True, False])
def test_later_rows_follow_names_that_reorder_the_columns(header, run):
    (DEMAND * [1, 10, 100]).to_csv("d.csv", index=False)
    (LATER * [1, 10, 100]).to_csv("l.csv", index=False, header=header)
    write(rest='samples = "d.csv"\nnames = ["west", "north", "süd"]')
    for x, failed in (([2000, 20, 200], 0), ([20, 200, 2000], 400)):
        Path("x.json").write_text(str(x))
        found = run("certify", "p.toml", "--decision", "x.json", "--samples", "l.csv", "--json")[1]
        assert found["failed_rows"] == [failed]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1.5,$2.50\n3,4%", "expected one unit in a column"),
        ("a,2024\n1.5,2\n3,4", "If this row is a header, say so, as in --header."),
        ("date,a,b\n2025-01-01,1,2\n2025-01-02,5,2\nSource: meters,,", "footnote"),
    ],
)
def test_init_drops_no_data_in_silence(text, cause, run):
    Path("s.csv").write_text(text)
    assert cause in run("init", "s.csv")[2]


def test_a_form_says_why_it_needs_other_columns(run):
    DEMAND.set_axis(["A", "T", "K"], axis=1).to_csv("d.csv", index=False)
    Path(write()).write_text(
        SUPPLY.format("").replace("supply_covers_demand", "return_meets_target")
        + 'samples = "d.csv"'
    )
    assert "needs 2, since cost has 3 entries, of which the last" in run("solve", "p.toml")[2]


def test_labels_that_are_no_names_are_said_to_go_by_position(run):
    Path("x.csv").write_text("p,20\nq,20\nr,20")
    assert "stand for north, süd, west" in run("certify", write(), "--decision", "x.csv")[1]


def test_later_rows_need_the_same_columns(run):
    LATER.rename(columns={"west": "east"}).to_csv("l.csv"), np.save("l.npy", np.ones((9, 2)))
    Path("x.json").write_text("[1, 2, 3]")
    for name, cause in (("l.csv", "no column 'west'"), ("l.npy", "rows of 3 numbers")):
        assert cause in run("certify", write(), "--decision", "x.json", "--samples", name)[2]


def test_certify_takes_the_theta_of_a_saved_result(run):
    saved = run("solve", write(), *QUICK, "--out", "r.json", "--json")[1]["certificate"]
    assert run("certify", "p.toml", "--decision", "r.json", "--json")[1]["certificate"] == saved


NAMES = ["=1+1", "+x", "-5", "@a", "007", "1/2/25", 'a;b,"c"', "süd", "two\nlines", "n/a"]


@pytest.mark.parametrize("table", ["t.csv", "t.xlsx"])
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, len(NAMES)))
def test_a_table_still_certifies_and_its_names_stay_text(table, run, seed, count):
    rng = np.random.default_rng(seed)
    names = [NAMES[k] for k in rng.permutation(len(NAMES))[:count]]
    np.save("s.npy", rng.lognormal(size=(30, count)) * 10.0 ** rng.integers(-6, 6))
    problem = SUPPLY.replace("[1, 1, 1]", str([1] * count)).format(f"names = {json.dumps(names)}")
    Path("p.toml").write_text(problem + 'samples = "s.npy"\ntheta = 0.01')
    x = run("solve", "p.toml", *QUICK, "--table", table, "--json")[1]["x"]
    code, checked, _ = run("certify", "p.toml", "--decision", table, "--json")
    assert code == 0 and checked["x"] == x == [float(f"{value:.15g}") for value in x]
    if table == "t.xlsx":
        cells = openpyxl.load_workbook(table).active["A"][1:]
        assert [(c.data_type, c.value) for c in cells] == [("s", name) for name in names]
    else:
        rows = list(csv.reader(Path(table).read_text("utf-8-sig").splitlines(True)))
        assert len(rows) == count + 1 and not any(row[0][0] in "=+-@0123456789" for row in rows)


@pytest.mark.parametrize("table", ["t.csv", "t.xlsx"])
def test_a_table_keeps_every_bit_and_may_be_sorted(table):
    names, x = ["=b", "-1", "2"], np.array([0.1 + 0.2, 1 / 3, -2e-300])
    save_table(jaxcc.load(write(f"names = {names}"), theta=0), x, table)
    assert jaxcc.load_decision(table, names[::-1]).tolist() == x[::-1].tolist()


@pytest.mark.parametrize("table", ["t.ods", "d.csv", "no/t.csv"])
def test_a_table_that_cannot_be_written_stops_the_command_first(table, run):
    assert run("solve", write(), "--table", table)[2].startswith("jaxcc: error: --table")
