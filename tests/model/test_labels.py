"""Labelled input gives what the same numbers give in the order of the names."""

import dataclasses
import json
import subprocess
import sys

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcc
from jaxcc import ChanceConstraint, Problem
from jaxcc.cli import main
from tests.support import approx

PLANTS, TOWNS = ["coal", "gas", "hydro", "wind"], ["Aalen", "Bonn", "Celle"]
COLUMNS, ROWS = ["heat", "light"], ["fuel", "staff"]
RISK = {"epsilon": 0.2, "theta": 0.01}

_rng = np.random.default_rng(5)
CHANCE = {
    "samples": pd.DataFrame(_rng.uniform(1, 2, (15, 2)), columns=COLUMNS),
    "a": pd.DataFrame(-_rng.uniform(0, 1, (3, 4)), TOWNS, PLANTS),
    "b": pd.DataFrame(-_rng.uniform(0, 1, (3, 2)), TOWNS, COLUMNS),
    "b0": pd.Series([0.1, 0.2, 0.3], TOWNS),
}
DOMAIN = {
    "cost": pd.Series([4.0, 3, 2, 1], PLANTS),
    "lower": pd.Series([0.0, 0.1, 0.2, 0.3], PLANTS),
    "upper": pd.Series([5.0, 6, 7, 8], PLANTS),
    "A_ub": pd.DataFrame(_rng.uniform(0, 1, (2, 4)), ROWS, PLANTS),
    "b_ub": pd.Series([50.0, 60], ROWS),
    "A_eq": pd.DataFrame([[1.0, -1, 0, 0], [0, 0, 2, -1]], ROWS, PLANTS),
    "b_eq": pd.Series([0.0, 0.5], ROWS),
}
X = pd.Series([1.0, 1, 1.5, 2.5], PLANTS)
W = pd.Series([0.02, 0.1, 0.08], TOWNS)


def build(given, towns=TOWNS, plants=PLANTS):
    chance = ChanceConstraint(**{key: given[key] for key in CHANCE}, **RISK, names=towns)
    return Problem(chance=chance, **{key: given[key] for key in DOMAIN}, names=plants)


def plain():
    return build({key: value.to_numpy() for key, value in (CHANCE | DOMAIN).items()})


def shuffled(seed):
    """Every labelled axis in an order of its own, but for those that others are matched to."""
    rng, found = np.random.default_rng(seed), {}
    for key, value in (CHANCE | DOMAIN).items():
        if key not in ("samples", "A_ub", "A_eq"):
            value = value.iloc[rng.permutation(len(value))]
        if key != "samples" and value.ndim == 2:
            value = value.iloc[:, rng.permutation(value.shape[1])]
        found[key] = value
    return found


def costs(cost, names):
    chance = ChanceConstraint([1.0], b=[1], **RISK)
    return Problem(cost, chance, names=names).cost.tolist()


@given(st.integers(0, 1000))
def test_every_argument_in_any_order(seed):
    assert eqx.tree_equal(build(shuffled(seed)), plain())


@given(st.integers(0, 1000))
def test_the_first_labelled_input_supplies_the_names(seed):
    given = shuffled(seed)
    problem = build(given, None, None)
    assert problem.names == tuple(given["cost"].index)
    assert problem.chance[0].names == tuple(given["a"].index)
    assert eqx.tree_equal(problem, build(CHANCE | DOMAIN, given["a"].index, given["cost"].index))


@pytest.mark.parametrize(
    ("labels", "names", "expected"),
    [
        (["c", "a", "b"], "abc", [2, 3, 1]),
        (["C ", "a_", "B"], "abc", [2, 3, 1]),
        (["A", "b", "a"], "aAb", [3, 1, 2]),
        (["x", "y", "z"], "abc", [1, 2, 3]),
        (["a", "y", "c"], "abc", [1, 2, 3]),
        (["a", "a", "b"], "aab", [1, 2, 3]),
        ([30, 10, 20], [10, 20, 30], [2, 3, 1]),
        (pd.RangeIndex(3), [2, 0, 1], [1, 2, 3]),
        (pd.RangeIndex(1, 4), [3, 1, 2], [3, 1, 2]),
    ],
)
def test_the_rule(labels, names, expected):
    assert costs(pd.Series([1, 2, 3], labels), list(names)) == expected


@pytest.mark.parametrize(
    ("labels", "names", "cause"),
    [("bay", "abc", "only some are names"), ("aab", "abc", "only some"), ("aba", "aab", "repeat")],
)
def test_labels_that_cannot_be_matched(labels, names, cause):
    with pytest.raises(ValueError, match=f"cost has the label .*{cause}"):
        costs(pd.Series([1, 2, 3], list(labels)), list(names))


def test_a_default_index_supplies_no_names():
    given = {key: type(value)(value.to_numpy()) for key, value in (CHANCE | DOMAIN).items()}
    problem = build(given, None, None)
    assert problem.names is None and problem.chance[0].names is None


def test_lists_of_labelled_rows_and_blocks():
    block = pd.DataFrame(np.arange(8.0).reshape(4, 2), PLANTS, COLUMNS)
    chance = ChanceConstraint(CHANCE["samples"], A=[block.iloc[::-1, ::-1], block], **RISK)
    problem = Problem(X, chance, A_ub=[X[::-1], X.to_list()], b_ub=9)
    assert problem.chance[0].A.tolist() == [block.to_numpy().tolist()] * 2
    assert problem.A_ub.tolist() == [X.to_list()] * 2


def test_each_constraint_follows_the_problem_and_keeps_its_own_labels():
    first, second = (
        ChanceConstraint(**CHANCE | {"a": a}, **RISK)
        for a in (CHANCE["a"].iloc[:, ::-1], CHANCE["a"])
    )
    problem = Problem(np.ones(4), [dataclasses.replace(first, theta=0.01), second], names=PLANTS)
    assert eqx.tree_equal(*problem.chance)
    for chance in (first, second, plain().chance[0]):
        assert jaxcc.risk.distances(chance, X.iloc[[2, 0, 3, 1]]) == approx(
            jaxcc.risk.distances(second, X.to_numpy())
        )


def test_supply_covers_demand():
    demand = pd.DataFrame(np.arange(6.0).reshape(2, 3), columns=TOWNS)
    supply = -CHANCE["a"]
    chance = jaxcc.supply_covers_demand(
        demand.iloc[:, ::-1], supply=supply.iloc[[1, 2, 0], ::-1], names=TOWNS, **RISK
    )
    expected = jaxcc.supply_covers_demand(
        demand.to_numpy(), supply=supply.to_numpy(), names=TOWNS, **RISK
    )
    assert eqx.tree_equal(Problem(X, chance), Problem(X, expected))
    own = Problem(W[::-1], jaxcc.supply_covers_demand(demand, **RISK))
    assert own.names == tuple(TOWNS[::-1])
    assert jaxcc.certify(own, [5.5, 4.5, 3.5]) and not jaxcc.certify(own, [3.5, 4.5, 5.5])


def test_return_meets_target():
    returns = pd.DataFrame([[1.0, 2.0]], columns=["bonds", "shares"])
    fixed = jaxcc.return_meets_target(returns, target=1.5, **RISK)
    assert jaxcc.certify(Problem([1, 1], fixed, names=["shares", "bonds"]), [1, 0])
    free = jaxcc.return_meets_target(returns, **RISK)
    assert Problem([0, 0, -1], free).names == ("bonds", "shares", "target")
    problem = Problem([-1, 0, 0], free, names=["floor", "shares", "bonds"])
    assert jaxcc.certify(problem, [1.9, 1, 0]) and not jaxcc.certify(problem, [1.9, 0, 1])


def test_decisions():
    problem, decisions = plain(), pd.DataFrame([X, X + 1])
    radii = [jaxcc.certify(problem, x).max_radius[0] for x in decisions.to_numpy()]
    assert jaxcc.certify(problem, X[::-1]).max_radius[0] == radii[0] > 0
    found = jaxcc.certify_batch(problem, decisions.iloc[:, ::-1])
    assert [certificate.max_radius[0] for certificate in found] == radii


def by_cvx(form):
    def least(problem, w):
        x = cp.Variable(4, nonneg=True)
        return cp.Problem(cp.Minimize(cp.sum(x)), form(problem.chance[0], x, w)).solve(cp.CLARABEL)

    return least


@pytest.mark.parametrize(
    "use",
    [
        lambda p, w: jaxcc.CVaRLayer(w)(p).x,
        lambda p, w: eqx.filter_jit(jaxcc.BonferroniLayer(w))(p).x,
        lambda p, w: jaxcc.AlsoXLayer(w)(p, 4.0).value,
        lambda p, w: jaxcc.CVaRLayer(w).init(p).init(p).w,
        lambda p, w: jaxcc.tune(jaxcc.CVaRLayer(w), p, steps=0).layer.w,
        lambda p, w: jaxcc.risk.worst_case_cvar(p.chance[0], X, w),
        lambda p, w: jaxcc.risk.worst_case_var(p.chance[0], w),
        by_cvx(jaxcc.cvx.cvar),
        by_cvx(jaxcc.cvx.bonferroni),
    ],
)
def test_weights(use):
    assert use(plain(), W.iloc[[1, 2, 0]]) == approx(use(plain(), W.to_numpy()))
    with pytest.raises(ValueError, match="only some are names"):
        use(plain(), W.set_axis(["Bonn", "Aalen", "Kiel"]))


def test_weights_of_several_constraints():
    named = plain().chance[0]
    unnamed = dataclasses.replace(named, names=None)
    other = dataclasses.replace(named, names=["p", "q", "r"])

    def shares(second, w):
        return jaxcc.BonferroniLayer(w).init(Problem(X, [named, second])).weights

    expected, renamed = approx(np.tile(W / W.sum(), 2)), W.set_axis(other.names)
    assert shares(named, pd.concat([W[::-1], W.iloc[[1, 0, 2]]])) == expected
    assert shares(unnamed, pd.concat([W[::-1], renamed])) == expected
    assert shares(other, pd.concat([W, renamed]).sort_values()) == expected
    with pytest.raises(ValueError, match="only some are names"):
        shares(unnamed, pd.concat([renamed, W]))


def test_labels_beside_tracers():
    def value(a, cost):
        chance = dataclasses.replace(plain().chance[0], a=a)
        return jaxcc.CVaRLayer()(Problem(cost, chance, lower=0)).value

    a, cost = plain().chance[0].a, DOMAIN["cost"]
    np.testing.assert_allclose(jax.grad(value)(a, cost[::-1]), jax.grad(value)(a, cost))


def test_labelled_fields_that_are_swapped_in():
    problem, backwards = plain(), build(CHANCE | DOMAIN, plants=PLANTS[::-1])
    swapped = eqx.tree_at(
        lambda p: (p.cost, p.chance), problem, (DOMAIN["cost"][::-1], backwards.chance)
    )
    assert jaxcc.CVaRLayer()(swapped).x == approx(jaxcc.CVaRLayer()(problem).x)


def test_pandas_is_not_imported():
    script = (
        "import sys, jaxcc\n"
        "jaxcc.Problem([1], jaxcc.supply_covers_demand([1], epsilon=0.1, theta=0))\n"
        "print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def write_problem(folder, given, suffix="csv"):
    lines = {}
    for key, value in given.items():
        frame = value.to_frame("value") if value.ndim == 1 else value
        writer = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix]
        writer(folder / f"{key}.{suffix}")
        lines[key] = f'{key} = "{key}.{suffix}"'
    top = [f"names = {PLANTS}", *(lines[key] for key in DOMAIN), "[[chance]]", f"names = {TOWNS}"]
    text = "\n".join([*top, *(lines[key] for key in CHANCE), "epsilon = 0.2", "theta = 0.01"])
    (folder / "p.toml").write_text(text)
    return folder / "p.toml"


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_problem_files(suffix, tmp_path):
    problem = jaxcc.load(write_problem(tmp_path, shuffled(1), suffix))
    assert eqx.tree_equal(problem, plain(), rtol=1e-14)


def load_costs(folder, content, names, options=""):
    (folder / "c.csv").write_bytes(content)
    text = f'cost = {{path = "c.csv"{options}}}\n' + (f"names = {names}\n" if names else "")
    text += "[chance]\nsamples = [1]\nb = [1]\nepsilon = 0.1\ntheta = 0"
    (folder / "p.toml").write_text(text, encoding="utf-8")
    return jaxcc.load(folder / "p.toml")


@pytest.mark.parametrize(
    ("content", "names", "options"),
    [
        (b"b,a\n2,1", ["a", "b"], ""),
        (b"b,2\na,1", ["a", "b"], ""),
        (b",plant,price\n0,b,2\n1,a,1", ["a", "b"], ""),
        (b"owner,plant,price\nx,b,2\ny,a,1", ["a", "b"], ""),
        (b"plant,id,price\nx,7,2\ny,5,1", [5, 7], ""),
        (b"size,bus,price\n3,7,2\n4,5,1", [5, 7], ', columns = ["price"]'),
        ("юг,2\nсевер,1".encode("cp1251"), ["север", "юг"], ""),
    ],
)
def test_where_a_file_has_its_labels(content, names, options, tmp_path):
    assert load_costs(tmp_path, content, names, options).cost.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (b"plant,price\nb,2\na,1", ("b", "a")),
        (b",0\n0,2\n1,1", None),
        (b"price\n2", None),
        (b"unit,price\nEUR,2\nEUR,1", None),
    ],
)
def test_the_names_that_a_file_supplies(content, names, tmp_path):
    assert load_costs(tmp_path, content, None).names == names


def test_decision_files(tmp_path, capsys):
    problem, backwards = write_problem(tmp_path, CHANCE | DOMAIN), X[::-1]
    backwards.to_csv(tmp_path / "x.csv")
    (tmp_path / "x.json").write_text(json.dumps({"x": backwards.to_list(), "names": PLANTS[::-1]}))
    for path in (tmp_path / "x.csv", tmp_path / "x.json"):
        x = jaxcc.load_decision(path)
        assert x.tolist() == backwards.to_list() and type(x + 1) is np.ndarray
        assert jaxcc.certify(plain(), x)
        assert jaxcc.load_decision(path, PLANTS).tolist() == X.to_list()
        assert main(["certify", str(problem), "--decision", str(path)]) == 0
    backwards.rename({"coal": "oil"}).to_csv(tmp_path / "x.csv")
    assert main(["certify", str(problem), "--decision", str(tmp_path / "x.csv")]) == 2
    assert "only some are names" in capsys.readouterr().err
