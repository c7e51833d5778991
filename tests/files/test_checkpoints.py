"""What is saved with Equinox, Orbax or pickle comes back whole."""

import copy
import io
import pickle
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import scipy.sparse

import jaxcc

FIXTURES = Path(__file__).parents[1] / "fixtures"


def make_problem(scale=1.0, **rows):
    chance = jaxcc.ChanceConstraint(
        scale * np.arange(20.0).reshape(10, 2),
        a=-np.eye(2),
        b=-np.eye(2),
        epsilon=0.2,
        theta=0.01,
        names=["town", "port"],
    )
    return jaxcc.Problem([1, 2], chance, names=["old", "new"], **rows)


SPARSE = {"A_eq": scipy.sparse.csr_array([[1.0, -1]]), "b_eq": 0}
LAYERS = [jaxcc.CVaRLayer(slopes=np.ones(10)), jaxcc.BonferroniLayer(), jaxcc.AlsoXLayer([1, 2])]


def by_equinox(saved, template, folder):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, saved)
    file.seek(0)
    return eqx.tree_deserialise_leaves(file, template)


def by_orbax(saved, template, folder):
    # Orbax refuses empty arrays, such as the rows of a problem that has none.
    filled, empty = eqx.partition(template, lambda leaf: leaf.size > 0)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", eqx.filter(saved, lambda leaf: leaf.size > 0))
        checkpointer.wait_until_finished()
        return eqx.combine(checkpointer.restore(folder / "saved", filled), empty)


def by_pickle(saved, template, folder):
    return copy.deepcopy(pickle.loads(pickle.dumps(saved)))


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("restore", [by_equinox, by_orbax, by_pickle])
def test_round_trips(restore, x64, tmp_path):
    layers = [layer.init(make_problem()) for layer in LAYERS]
    trained = jax.jit(lambda tree: jax.tree.map(lambda leaf: 0.9 * leaf, tree))(layers)

    def others(scale):
        problems = [make_problem(scale), make_problem(scale, **SPARSE)]
        return problems, jax.device_put(problems), layers[0](problems[0])

    saved = (layers, trained, others(1.0))
    assert_same(restore(saved, (layers, layers, others(2.0)), tmp_path), saved)


def test_layers_stay_in_numpy_float64():
    layer = jaxcc.CVaRLayer().init(make_problem())
    restored = by_equinox(jax.device_put(layer), layer, None)
    for array in (layer.w, restored.w, restored(make_problem()).x):
        assert type(array) is np.ndarray and array.dtype == np.float64


def test_a_result_is_pickled_with_its_certificate():
    result = jaxcc.solve(make_problem(**SPARSE), "cvar")
    found = by_pickle(result, None, None)
    assert str(found) == str(result) and found.certificate.violation_by_condition().any()
    assert_same(found.layer, result.layer)


def test_files_of_the_first_release():
    problem = make_problem(**SPARSE)
    layer = jaxcc.CVaRLayer([1, 3], slopes=np.ones(10)).init(problem)
    old = pickle.loads((FIXTURES / "objects_v1.pickle").read_bytes())
    assert_same((old["problem"], old["layer"]), (problem, layer))
    assert jaxcc.certify(problem, old["result"].x) and "new" in str(old["result"])
    assert old["result"].layer(old["problem"]).ok
    blank = jaxcc.CVaRLayer(slopes=np.zeros(10)).init(problem)
    template = (make_problem(2.0, **SPARSE), blank, blank)
    leaves = eqx.tree_deserialise_leaves(FIXTURES / "leaves_v1.eqx", template)
    assert_same(leaves, (problem, layer, jax.device_put(layer)))


def test_pickles_of_the_second_release():
    old = pickle.loads((FIXTURES / "objects_v1_tables.pickle").read_bytes())
    plain, result = old["plain"], old["result"]
    assert jaxcc.solve(old["problem"], "cvar").value == pytest.approx(26.596418488)
    assert result.value == pytest.approx(16.4) and result.history and "town" in str(result)
    assert jaxcc.certify(plain, old["decision"]) and old["certificate"].unsafe_samples().size == 5
    for layer in (*old["layers"][1:], result.layer):
        assert jaxcc.solve(plain, layer).value >= result.lower_bound
    assert old["layers"][0].barrier == 0.01
    assert_same(old["solution"], old["layers"][1](plain))
    assert "also_x" in str(old["comparison"]) and old["infeasible"].conflicts[0].proved
    assert old["calibration"].theta == 0.1 and "chosen" in str(old["calibration"])
    assert old["model"].solve().value == pytest.approx(16.4)
    for rows in old["rows"]:
        np.testing.assert_allclose(rows.parameter_value([1, 1]), rows.parameter.value)
    public = [getattr(jaxcc, name) for name in sorted(jaxcc.__all__) if name != "risk"]
    assert set(old["functions"][:-5]) <= set(public)


def test_sparse_conditions_of_the_first_release_load_into_a_dense_template():
    leaves = eqx.tree_deserialise_leaves(FIXTURES / "sparse_conditions_v1.eqx", make_problem(2.0))
    assert_same(leaves, make_problem())


def test_a_solution_saved_without_its_mark():
    solution = LAYERS[0](make_problem())
    fields = solution.x, solution.value, solution.status, solution.ok, solution.shortfall
    template = eqx.tree_at(lambda own: own.inexact, LAYERS[0](make_problem(2.0)), None)
    assert_same(by_equinox(fields, template, None).x, solution.x)


def test_an_orbax_checkpoint_without_the_optional_fields(tmp_path):
    rows = {"A_ub": [[1, 1]], "b_ub": 99, "A_eq": [[1, -1]], "b_eq": 0}
    problem = make_problem(**rows)
    saved = {name: getattr(problem, name) for name in ("cost", "chance", "lower", "upper", *rows)}
    checkpointer, path = ocp.PyTreeCheckpointer(), tmp_path / "saved"
    checkpointer.save(path, saved)
    found = checkpointer.restore(path, item=make_problem(2.0, **rows), partial_restore=True)
    assert_same(found, problem)


@pytest.mark.parametrize("restore", [by_equinox, by_orbax, by_pickle])
def test_quadratic_costs_and_integers_round_trip(restore, tmp_path):
    saved, template = (make_problem(k, quadratic=[k, 1], integer=[1, 0]) for k in (1.0, 2.0))
    assert_same(restore(saved, template, tmp_path), saved)
