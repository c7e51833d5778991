"""`backtest`, in Python and as a command, against sorting each window by hand."""

import csv

import numpy as np
import openpyxl
import pytest

import jaxcc
from tests import literal
from tests.problems import restate
from tests.support import approx

SERIES = np.random.default_rng(0).normal(size=(400, 1))
REGIMES = np.random.default_rng(1).normal(size=(2500, 1)) * np.repeat([1, 3, 1, 4, 2], 500)[:, None]


def supply(samples, **limits):
    chance = jaxcc.supply_covers_demand(samples, epsilon=0.1, theta=0.0)
    return jaxcc.Problem([2], chance, **limits)


def test_without_a_margin_each_decision_is_its_windows_quantile():
    found = jaxcc.backtest(supply(SERIES), window=50, every=40, adapt=False)
    starts = 50 + np.arange(350) // 40 * 40
    expected = [np.sort(SERIES[start - 50 : start, 0])[-6] for start in starts]
    assert found.x[:, 0] == approx(expected, abs=1e-6) and found.cost == approx(2 * found.x[:, 0])
    assert found.failed.tolist() == (SERIES[50:, 0] >= found.x[:, 0]).tolist()
    assert found.violation == found.failed.mean() and "nothing holds" in str(found)
    assert found.result.x == approx(np.sort(SERIES[-50:, 0])[-6:-5], abs=1e-6)


def test_no_decision_sees_its_own_future():
    changed = np.vstack([SERIES[:250], 9 * SERIES[250:] + 5])
    first, second = (jaxcc.backtest(supply(own), window=50, every=20) for own in (SERIES, changed))
    assert first.x[:220].tolist() == second.x[:220].tolist() and first.x[220] != second.x[220]


def test_the_rate_holds_through_changes_of_regime():
    rising = REGIMES + np.linspace(0, 20, len(REGIMES))[:, None]
    fixed, found = (
        jaxcc.backtest(supply(rising), window=300, every=25, adapt=adapt) for adapt in (False, True)
    )
    assert found.violation < 0.125 and fixed.violation > 0.16 and not found.limited.any()
    assert literal.passes(supply(rising[-300:]), found.result.x)
    assert found.result.value > fixed.result.value and "margin" in found.result.message


def test_limits_that_prevent_the_guarantee_are_reported():
    found = jaxcc.backtest(supply(REGIMES[:900], upper=2), window=100, every=100)
    assert found.limited.any() and "NOT held to epsilon" in str(found)
    assert found.x.max() <= 2 and found.x[-1] == approx([2], abs=0.1) and found.violation > 0.13
    hopeless = jaxcc.backtest(supply(SERIES, upper=-9), window=300, every=100)
    assert hopeless.violation == 1 and "100 rows had no decision" in str(hopeless)


def test_several_constraints_with_A():
    returns, loss = np.random.default_rng(2).normal(size=(200, 3)), np.eye(4)[3]
    chance = jaxcc.ChanceConstraint(returns, a=-loss, A=-np.eye(4, 3), epsilon=0.2, theta=0.0)
    other = restate(chance, samples=-returns, epsilon=0.3)
    problem = jaxcc.Problem(loss, [chance, other], lower=0, A_eq=[1 - loss], b_eq=[1])
    found = jaxcc.backtest(problem, window=40, every=40, method="cvar")
    gains = (returns[40:] * found.x[:, :3]).sum(1)
    assert found.failed.tolist() == (np.outer(gains, [1, -1]) + found.x[:, 3:] <= 0).tolist()
    assert found.violation.shape == (2,) and found.margin[-1] < 0
    assert len(jaxcc.plots.backtest(found).lines) == 4


@pytest.mark.parametrize(
    "options", [{"window": 400}, {"window": 0}, {"window": 2.5}, {"window": 9, "every": 0}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=[*options][-1]):
        jaxcc.backtest(supply(SERIES), **options)


def test_the_command(run, tmp_path):
    data, file = tmp_path / "data.csv", tmp_path / "data.toml"
    data.write_text("=site\n" + "\n".join(map(repr, (9 + SERIES[:, 0]).tolist())))
    run("init", data)
    command = "backtest", file, "--window", 200, "--every", 50
    code, out, _ = run(*command, "--table", tmp_path / "t.csv", "--plot", tmp_path / "p.png")
    assert code == 0 and "Failed: " in out and (tmp_path / "p.png").stat().st_size
    _, record, _ = run(*command, "--table", tmp_path / "t.xlsx", "--json")
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header[:4] == ["sample", "failed", "cost", "margin"] and header[4].startswith("'=site")
    assert [float(row[4]) for row in rows] == [x for (x,) in record["x"]] and rows[0][0] == "201"
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert sheet["E1"].data_type == "s" and sheet["E2"].value == record["x"][0][0]
    assert np.mean([int(row[1]) for row in rows]) == record["violation"]
    assert set(run(*command, "--no-adapt", "--json")[1]["margin"]) == {0}
