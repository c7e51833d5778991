"""The arrays of xarray, polars and pyarrow, and what looks like a number without being one."""

import datetime
import decimal
import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
import xlsxwriter
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxcc
from jaxcc.files import cells
from jaxcc.files.decision_table import save_table
from jaxcc.model.labels import labels_of, plain_name

RISK = {"epsilon": 0.1, "theta": 0.01}
DEMAND = pd.DataFrame(
    np.random.default_rng(0).normal([10, 20], 1, (20, 2)), columns=["town", "port"]
)
FRAMES = {
    "pandas": lambda frame: frame,
    "xarray": xr.DataArray,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "table": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
}
every_frame = pytest.mark.parametrize("convert", FRAMES.values(), ids=FRAMES)


@every_frame
def test_columns_are_matched_by_label(convert):
    chance = jaxcc.supply_covers_demand(convert(DEMAND), names=["port", "town"], **RISK)
    assert np.array_equal(chance.samples, DEMAND[["port", "town"]])
    rows = convert(pd.DataFrame({"town": [1.0], "port": [2.0]}))
    assert jaxcc.Problem([1, 1], chance, A_ub=rows, b_ub=[99]).A_ub.tolist() == [[2, 1]]


@every_frame
def test_an_index_is_no_column(convert):
    frame = DEMAND.set_axis(np.arange(20) ** 2)
    chance = jaxcc.supply_covers_demand(convert(frame), **RISK)
    assert chance.names == ("town", "port") and np.array_equal(chance.samples, DEMAND)


def test_xarray_labels_every_axis():
    problem = jaxcc.Problem([1, 2], jaxcc.supply_covers_demand(DEMAND, **RISK))
    x = xr.DataArray([25.0, 15.0], coords={"site": ["port", "town"]})
    assert jaxcc.certify(problem, x) and not jaxcc.certify(problem, x.values)
    assert jaxcc.certify(problem, x.drop_indexes("site"))
    assert jaxcc.certify(problem, x.assign_coords(site=[b"port", b"town"]))
    assert not jaxcc.certify(problem, xr.DataArray(x.values, dims="site"))
    assert jaxcc.supply_covers_demand([x, x[::-1]], **RISK).samples.tolist() == [[25, 15]] * 2
    A = xr.DataArray([[[1.0, 2.0]]], coords={"m": ["c"], "l": ["x"], "k": ["port", "town"]})
    assert jaxcc.ChanceConstraint(DEMAND, A=A, **RISK).A.tolist() == [[[2, 1]]]


DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
CODED = pa.chunked_array([pa.array([1.5, None, 7.5]).dictionary_encode()])
NO_NUMBERS = {
    "masked rows": list(np.ma.masked_equal([[1, 2], [3, -9999]], -9999)),
    "a masked entry": [[1.0, np.ma.masked], [1.0, 2.0]],
    "numpy dates": np.array([1.0, np.datetime64(3, "ns")], object),
    "numpy durations": [[1.0, np.timedelta64(3, "ns")]],
    "pandas dates": pd.DataFrame({"a": [1.0, 2, 3], "day": pd.to_datetime(DAYS)}),
    "pandas NA": pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [1.0, 2]}),
    "pandas on arrow": pd.DataFrame({"a": pd.arrays.ArrowExtensionArray(CODED)}),
    "xarray dates": xr.DataArray(pd.to_datetime(DAYS)),
    "polars dates": pl.DataFrame({"a": [1.0, 2, 3], "day": DAYS}),
    "polars durations": pl.DataFrame({"a": [1], "b": [datetime.timedelta(1)]}),
    "polars categories": pl.DataFrame({"a": [1], "b": pl.Series(["x"], dtype=pl.Categorical)}),
    "a polars null": pl.Series([True, None]),
    "arrow dates": pa.table({"a": [1.0, 2, 3], "day": DAYS}),
    "an arrow null": pa.table({"a": [1, None]}),
    "a coded null": CODED,
    "a coded null in a table": pa.table({"a": CODED}),
}


@pytest.mark.parametrize("samples", NO_NUMBERS.values(), ids=NO_NUMBERS)
def test_what_is_no_number_is_refused(samples):
    with pytest.raises(ValueError, match=r"demand|samples"):
        jaxcc.supply_covers_demand(samples, **RISK)


@pytest.mark.parametrize(
    "samples",
    [
        pl.DataFrame({"a": [1, 3], "b": [decimal.Decimal(2), decimal.Decimal(4)]}),
        pl.Series([[1, 2], [3, 4]]),
        memoryview(np.array([[1.0, 2], [3, 4]])),
        pa.table({"a": pa.RunEndEncodedArray.from_arrays([1, 2], [1, 3]), "b": [2, 4]}),
        pa.array([[1, 2], [3, 4]]),
        pa.table({"a": pa.array([1, 3]).dictionary_encode(), "b": [decimal.Decimal(2), 4]}),
        list(np.ma.masked_equal([[1, 2], [3, 4]], -9999)),
    ],
)
def test_numbers_of_any_type_are_read(samples):
    assert jaxcc.supply_covers_demand(samples, **RISK).samples.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("form", [jaxcc.supply_covers_demand, jaxcc.return_meets_target])
def test_a_very_wide_table_takes_no_square_of_memory(form):
    chance = form(np.ones((2, 100_000)), **RISK)
    assert (chance.a if chance.A is None else chance.A).nnz == 100_000


def workbook(path, fill):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["north", "south"])
        sheet.write_column(1, 0, [0, 101.5, 104.5, 109.5])
        fill(sheet)
    return path


@pytest.mark.parametrize(
    ("fill", "row"),
    [
        (lambda sheet: sheet.write_column(1, 1, [f"=A{k}*2" for k in range(2, 6)]), 2),
        (lambda sheet: sheet.write_array_formula("B2:B5", "{=A2:A5+1}", None, 1), 3),
    ],
)
def test_a_formulas_placeholder_is_refused(fill, row, tmp_path, run):
    code, _, errors = run("init", workbook(tmp_path / "a.xlsx", fill))
    assert code == 2 and f"row {row}, column 2 ('south'): found a formula without" in errors


def test_a_result_that_the_writer_gave_and_a_plain_zero_are_read(tmp_path, run):
    def fill(sheet):
        for row in range(1, 5):
            sheet.write_formula(row, 1, f"={row}+0.5", None, row + 0.5)

    assert run("init", workbook(tmp_path / "a.xlsx", fill), "--out", tmp_path / "a.toml")[0] == 0
    samples = jaxcc.load(tmp_path / "a.toml", theta=0).chance[0].samples
    assert samples[:2].tolist() == [[0, 1.5], [101.5, 2.5]]


def test_a_null_among_categories_in_parquet_is_an_empty_cell(tmp_path, run):
    pd.DataFrame({"load": pd.Categorical(["1.5", None, "7.5"])}).to_parquet(tmp_path / "a.parquet")
    code, _, errors = run("init", tmp_path / "a.parquet")
    assert code == 2 and "row 2" in errors


PIECES = [
    "a",
    "B",
    "7",
    "0",
    "\n",
    "\t",
    " ",
    ",",
    ";",
    '"',
    "'",
    "=",
    "$",
    "%",
    "-",
    "/",
    "#",
    "|",
]
PIECES += ["NA", "true", "Mar", "é", "\xa0", "\x07", "\\n", "(MW)", "name", "value", "inf"]
names = st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map("".join)


@settings(max_examples=200)
@given(
    st.lists(names, min_size=2, max_size=5, unique_by=plain_name),
    st.sampled_from([".csv", ".xlsx"]),
)
def test_a_table_reads_back_by_name_in_any_order(tmp_path_factory, names, suffix):
    assume(all(map(plain_name, names)))
    path, x = tmp_path_factory.getbasetemp() / f"table{suffix}", np.arange(len(names)) + 0.5
    chance = jaxcc.supply_covers_demand(np.ones((2, len(names))), names=names, **RISK)
    save_table(jaxcc.Problem(x, chance, names=names), x, str(path))
    order = random.Random(0).sample(range(len(names)), len(names))[::-1]
    assert jaxcc.load_decision(path, [names[k] for k in order]).tolist() == x[order].tolist()


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_names_read_back_as_they_were_written(suffix, tmp_path):
    names = ("West\n(MW)", "$5", "=A1", "2024", "a\xa0b", "1/2")
    chance = jaxcc.supply_covers_demand(np.ones((2, 6)), names=names, **RISK)
    save_table(jaxcc.Problem(np.ones(6), chance), np.ones(6), str(path := tmp_path / f"t{suffix}"))
    assert labels_of(jaxcc.load_decision(path), -1) == names


def test_a_table_with_spelled_out_line_breaks_is_still_matched(tmp_path):
    (path := tmp_path / "t.csv").write_text('name,value\n"East\\n(MW)",2.0\n"West\\n(MW)",1.0\n')
    assert jaxcc.load_decision(path, ["West\n(MW)", "East\n(MW)"]).tolist() == [1, 2]


@pytest.mark.parametrize(
    "name", ["$5", "5 %", "€1,5", "1/2", "Mar 3", "TRUE", "#N/A", "5 pm", "@a"]
)
def test_what_a_spreadsheet_would_convert_is_marked_as_text(name):
    assert cells.marked_as_text(name) == f"'{name}" and cells.marked_as_text("Zone 5") == "Zone 5"
