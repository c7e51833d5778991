"""Files as people save them give the numbers of a clean one, or a message that says where."""

import gzip
import logging
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxcc

VALUES = np.array([[1.5, -2.25], [1234.5, 0.1], [3.0, 4e-5]])
FRAME = pd.DataFrame(VALUES, columns=["north", "süd"])
CLEAN = FRAME.to_csv(index=False)
BARE = FRAME.to_csv(index=False, header=False)
DATED = FRAME.set_index(pd.date_range("2025-01-01", periods=3, freq="h"))


def load(folder, samples='"s.csv"', extra="", width=2):
    text = f"cost = [1]\n[[chance]]\nsamples = {samples}\nepsilon = 0.1\ntheta = 0\n"
    text += f"b = {[1] * width}\n{extra}"
    (folder / "p.toml").write_text(text, encoding="utf-8")
    return jaxcc.load(folder / "p.toml").chance[0].samples


def read(folder, content, *arguments, **options):
    (folder / "s.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(folder, *arguments, **options)


NAMED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "spaces": FRAME.to_string(index=False),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "sep line": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "title": "Forecast errors\n\n" + CLEAN,
    "padded title": "Errors,\n,\n" + CLEAN,
    "title with a comma": "Wind forecast errors, in MW\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n") + ",\n",
    "index": FRAME.to_csv(),
    "counter": FRAME.rename_axis("zeile").to_csv(),
    "dates": DATED.to_csv(),
    "german dates": DATED.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "row names": 'north,süd\n"a",1.5,-2.25\n"b",1234.5,0.1\n"c",3,4e-5',
    "other spelling": CLEAN.replace("north,süd", " North , SÜD"),
    "comment header": "# " + CLEAN,
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "accounting": CLEAN.replace("-2.25", "(2.25)"),
    "accounting with commas": FRAME.to_csv(sep=";", decimal=",").replace("-2,25", "( 2,25 )"),
    "a minus behind": CLEAN.replace("-2.25", "2.25-"),
    "unicode minus": CLEAN.replace("-2", "−2"),
}
UNNAMED = {
    "no header": BARE,
    "no header, a title": "Errors\n" + BARE,
    "no header, dates": DATED.to_csv(header=False),
    "no header, an index": FRAME.to_csv(header=False),
    "numbered names": "(1),(2)\n" + BARE,
    "numbered rows": FRAME.set_axis(["(1)", "(2)", "(3)"]).to_csv(header=False),
    "accounting and spaces": BARE.replace("-2.25", "(2.25)").replace(",", " "),
    "default names": pd.DataFrame(VALUES).to_csv(),
}


@pytest.mark.parametrize("name", [*NAMED, *UNNAMED])
def test_text(name, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, (NAMED | UNNAMED)[name]), VALUES)
    if name in NAMED:
        np.testing.assert_array_equal(
            load(tmp_path, extra='columns = ["süd", "north"]'), VALUES[:, ::-1]
        )


@pytest.mark.parametrize(
    "text", ["1,5\n2,25\n3\n", "demand\n1,5\n2,25\n3", "My demand\ndemand\n1.5\n\n2.25\n3"]
)
def test_one_column(text, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, text, width=1), [[1.5], [2.25], [3]])


def test_a_cyrillic_code_page(tmp_path):
    content = "север,юг\n1.5,2\n".encode("cp1251")
    assert read(tmp_path, content, extra='columns = ["юг"]', width=1) == 2


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=4),
    st.booleans(),
)
def test_numbers_read_back_to_the_bit(tmp_path, numbers, continental):
    values, options = (
        np.reshape([*numbers, 0.5, 0.5], (3, 2)),
        {"sep": ";", "decimal": ","} if continental else {},
    )
    text = pd.DataFrame(values, columns=["a", "b"]).to_csv(index=False, **options)
    np.testing.assert_array_equal(read(tmp_path, text), values)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("s.xlsx", lambda path: DATED.to_excel(path, startrow=2, startcol=1)),
        ("s.xlsx", lambda path: FRAME.to_excel(path, index=False, header=False)),
        ("s.parquet", DATED.to_parquet),
        ("s.parquet", FRAME.set_index(pd.Index([7, 3, 5])).to_parquet),
        ("s.npy", lambda path: np.save(path, VALUES)),
        ("s.npy", lambda path: np.save(path, FRAME.to_records())),
        ("s.npz", lambda path: np.savez(path, VALUES)),
        ("s.npz", lambda path: np.savez(path, other=[1], samples=VALUES)),
        ("s.csv.gz", lambda path: path.write_bytes(gzip.compress(CLEAN.encode()))),
    ],
)
def test_formats(name, write, tmp_path):
    write(tmp_path / name)
    np.testing.assert_array_equal(load(tmp_path, f'"{name}"'), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n\n3,\n", r"row 4, column 2 \('b'\): the cell is empty"),
        ("a,b\n1,2\n3\n4,5", r"row 3, column 2 \('b'\): the cell is empty"),
        ("a,b\n1,2\n3,4,5\n6,7", "row 3, column 3: found '5'"),
        ("n/a,2\n3,4\n", "row 1, column 1: found 'n/a'"),
        ("NaN,NaN\n3,4\n", "row 1, column 1: found 'NaN'"),
        ("oops,2\n3,4\n", "row 1, column 1: found 'oops'"),
        ("a,b\nx,2\n3,4\n", "row 2, column 1 .*found 'x'"),
        ("a,b\n1,(-2)\n", "row 2, column 2 .*found '.-2.'"),
        ("a,b\n1,inf\n", "row 2, column 2 .*found 'inf'"),
        ("a,b\n1,1_0\n", "row 2, column 2 .*found '1_0'"),
        ("date,a,b\n2025-01-01,1,2\n2025-01-02,,\n", "row 3, column 2"),
        ("a;b\n1,5;2.5\n", "row 2, column 2 .*decimal mark ','"),
        ("a;b\n1.234;2\n", "row 2, column 1 .*may be a fraction or be in thousands"),
        ("a\tb\n1,234\t2\n", "row 2, column 1 .*may be a fraction or be in thousands"),
        ("0,1\n0.5,2\n", "row 1, column 1: .*may be a header"),
        ("date,a,b\n2025-01-01,1,2\n2025-01-02,1,2\nTotal,2,4\n", "row 4, column 1 .*totals"),
        ("a,b\n" + "1,2\n" * 5 + "5,10\n", "row 7, column 1 .*totals"),
        ("a,b,c\n5,2,3\n1,5,6", "found 3 columns of data"),
        ('a,b\n"1,2\n3,4\n', "quotes"),
        ("a,b\n", "has no rows"),
        ("", "is empty"),
    ],
)
def test_bad_text(text, message, tmp_path):
    with pytest.raises(ValueError, match=rf"s\.csv: .*{message}"):
        read(tmp_path, text)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "a;b\n1.234;2\n", '{path = "s.csv", decimal = ","}').tolist() == [
        [1234, 2]
    ]
    assert read(tmp_path, "0,1\n0.5,2\n", '{path = "s.csv", header = true}').tolist() == [[0.5, 2]]
    assert len(load(tmp_path, '{path = "s.csv", header = false}')) == 2
    with pd.ExcelWriter(tmp_path / "s.xlsx") as book:
        (2 * FRAME).to_excel(book, sheet_name="old")
        FRAME.to_excel(book, sheet_name="new")
    with pytest.raises(ValueError, match=r"sheets \['old', 'new'\]"):
        load(tmp_path, '"s.xlsx"')
    np.testing.assert_array_equal(load(tmp_path, '{path = "s.xlsx", sheet = "new"}'), VALUES)


def huge(path):
    with path.open("wb") as file:
        file.truncate(2**34)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("s.npy", lambda path: np.save(path, np.array([{}], object)), "pickled objects"),
        ("s.npz", lambda path: np.savez(path, np.array([{}], object)), "pickled objects"),
        ("s.pkl", FRAME.to_pickle, "not read"),
        ("s.npy", lambda path: np.save(path, [[1, 2], [3, np.nan]]), "row 2, column 2: found nan"),
        ("s.parquet", FRAME.where(FRAME != 0.1).to_parquet, r"row 2, column 2 \('süd'\)"),
        (
            "s.xlsx",
            FRAME.where(FRAME != 0.1).to_excel,
            r"row 3, column 3 \('süd'\): the cell is empty",
        ),
        *(
            (f"s.{kind}", lambda path: path.write_text("a,b"), "cannot be read")
            for kind in ("xlsx", "parquet", "csv.gz")
        ),
        *((f"s.{kind}", huge, "size limit") for kind in ("csv", "xlsx", "npy", "parquet")),
        ("s.csv", lambda path: None, "no such file"),
    ],
)
def test_bad_files(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        load(tmp_path, f'"{name}"')


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("epsilom = 1", "unknown key 'epsilom'. Did you mean 'epsilon'"),
        ("lower = 0", "belongs at the top"),
        ('columns = ["nort"]', "no column 'nort'.*Did you mean 'north'"),
        ("columns = 3", "columns is 3"),
        ("b0 = true", "b0 is true"),
        ("norm = 0", r"p\.toml: \[\[chance\]\] 1: norm is 0"),
        ("a = [1", "TOML"),
        ('b0 = "0"', "b0 is the text '0'; write numbers without quotes, as in b0 = 0"),
        ('b0 = "0,05"', "decimal point, as in b0 = 0.05"),
        ('a = "[1, 2]"', r"as in a = \[1, 2\]"),
        ('a = [[1, "2"]]', "a holds the text '2'"),
        ('norm = "two"', "norm is the text 'two'; expected a number"),
        ('a = "prices.csv"', r"prices\.csv: no such file\. p\.toml gives it as a"),
        ("b0 = 0,05", "That line is 'b0 = 0,05'. Numbers take a decimal point"),
        ("b0 = 10%", "0.1 for 10%"),
        ("b0 = 1,000", "no commas"),
        ("norm = Inf", "lower case"),
        ('sheet = "Data"', "It goes with the path"),
        ("maximize = true", "The keys are form, samples"),
        ('a = "data\\new.csv"', "backslash"),
        ("b0 = auto", "Text takes quotes"),
        ('form = "supply"', "form is 'supply'; expected .supply_covers_demand."),
        ('form = "supply_covers_demand"', "'b' cannot stand beside form"),
        ("target = 1", "'target' needs form = .return_meets_target"),
    ],
)
def test_bad_problem_files(extra, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, CLEAN, extra=extra)


def test_every_array_from_a_file(tmp_path, caplog):
    files = {
        "cost.csv": "item,price\nx,1\ny,2",
        "upper.csv": "3,inf",
        "a.tsv": "-1\t0\n0\t-1",
        "s.csv": DATED.to_csv(),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    scipy.sparse.save_npz(tmp_path / "rows.npz", scipy.sparse.csc_array([[1.0, 0]]))
    np.savez(tmp_path / "all.npz", b=np.eye(2), b_ub=[4])
    text = 'cost = "cost.csv"\nupper = "upper.csv"\nA_ub = "rows.npz"\nb_ub = "all.npz"\n[chance]\n'
    text += 'samples = "s.csv"\na = "a.tsv"\nb = "all.npz"\nepsilon = 0.1\ntheta = 0\nnorm = "inf"'
    (tmp_path / "p.toml").write_text(text, encoding="utf-8-sig")
    with caplog.at_level(logging.INFO, "jaxcc"):
        problem = jaxcc.load(tmp_path / "p.toml")
    assert [problem.cost.tolist(), problem.upper.tolist(), problem.b_ub.tolist()] == [
        [1, 2],
        [3, np.inf],
        [4],
    ]
    assert problem.A_ub.toarray().tolist() == [[1, 0]] and problem.chance[0].norm == np.inf
    np.testing.assert_array_equal(problem.chance[0].a, -problem.chance[0].b)
    assert "from the columns 'north', 'süd'; left out 1" in caplog.text


def test_a_missing_pyarrow_names_the_extra(tmp_path, monkeypatch):
    FRAME.to_parquet(tmp_path / "s.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"jaxcc\[parquet\]"):
        load(tmp_path, '"s.parquet"')


WITH_NAMES = """names = ["a", "b"]
cost = [1, 1]
{}
[[chance]]
samples = [[1, 2], [3, 4]]
epsilon = 0.4
theta = 0
{}
"""


def load_named(folder, keys, conditions="a = [[-1, 0], [0, -1]]"):
    (folder / "p.toml").write_text(WITH_NAMES.format(keys, conditions))
    return jaxcc.load(folder / "p.toml")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2,1\n1,3", [[2, 1], [1, 3]]),
        (",b,a\nb,3,1\na,1,2", [[2, 1], [1, 3]]),
        ("2\n3", [2, 3]),
        ("2,3", [2, 3]),
        ("a;2,5\nb;3,5", [2.5, 3.5]),
        ("name,square\nb,3\na,2", [2, 3]),
        ("b,a\n3,2", [2, 3]),
    ],
)
def test_a_quadratic_cost_is_a_matrix_or_a_diagonal(text, expected, tmp_path):
    (tmp_path / "q.csv").write_text(text)
    assert load_named(tmp_path, 'quadratic = "q.csv"').quadratic.tolist() == expected


@pytest.mark.parametrize(
    "text", ["1\n0", "name;whole\nb;FALSE\na;TRUE", "true\nfalse", "b,a\nno,yes"]
)
def test_a_mask_of_integers(text, tmp_path):
    (tmp_path / "i.csv").write_text(text)
    for key in ('"i.csv"', "[true, false]"):
        assert load_named(tmp_path, f"integer = {key}").integer.tolist() == [True, False]


def test_sparse_files_stay_sparse(tmp_path):
    A = np.arange(8.0).reshape(2, 2, 2) * [1, 0]
    scipy.sparse.save_npz(tmp_path / "eye.npz", scipy.sparse.eye_array(2))
    # As SciPy writes it, from version 1.17 on.
    np.savez(tmp_path / "A.npz", format="coo", shape=A.shape, data=A[A != 0], coords=A.nonzero())
    keys = 'quadratic = "eye.npz"\ninteger = true', 'a = "eye.npz"\nb = "eye.npz"\nA = "A.npz"'
    problem = load_named(tmp_path, *keys)
    chance = problem.chance[0]
    assert all(map(scipy.sparse.issparse, (problem.quadratic, chance.a, chance.b, chance.A)))
    assert np.array_equal(chance.A.toarray(), A) and problem.integer.all()
    np.savez(tmp_path / "A.npz", format="coo", shape=A.shape, data=[1.0], coords=[[0], [5], [0]])
    with pytest.raises(ValueError, match=r"A\.npz: cannot be read"):
        load_named(tmp_path, *keys)
