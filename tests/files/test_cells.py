"""Typed cells keep their values, and only a damaged file is called damaged."""

import decimal
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tests.files.test_files import FRAME, load


def save(folder, rows, saved=None):
    """A workbook. `saved` is the type and the value that each of its formulas is given."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "s.xlsx")
    if saved:
        with zipfile.ZipFile(folder / "s.xlsx") as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(folder / "s.xlsx", "w") as archive:
            for name, text in parts.items():
                cell = r' t="{}">\1<v>{}</v>'.format(*saved)
                archive.writestr(name, re.sub(r">(<f>[^<]*</f>)<v ?(/>|></v>)", cell, text))


@pytest.mark.parametrize("options", ["", ', decimal = ","'])
def test_numbers_beside_text_with_another_mark(options, tmp_path):
    save(tmp_path, [["p", "q"], [1.125, "2,5"], [1e-7, 1234.567], ["1.000,5", 3]])
    samples = load(tmp_path, f'{{path = "s.xlsx"{options}}}')
    assert samples.tolist() == [[1.125, 2.5], [1e-7, 1234.567], [1000.5, 3]]


def test_a_number_does_not_settle_doubtful_text(tmp_path):
    save(tmp_path, [[1.5, "1,234"]])
    with pytest.raises(ValueError, match="may be a fraction or be in thousands"):
        load(tmp_path, '"s.xlsx"')


def test_parquet_decimals(tmp_path):
    frame = pd.DataFrame({"p": [decimal.Decimal("1.125")], "q": ["2,5"]})
    frame.to_parquet(tmp_path / "s.parquet")
    assert load(tmp_path, '"s.parquet"').tolist() == [[1.125, 2.5]]


@pytest.mark.parametrize(
    "rows",
    [
        [["p", "q"], [1, 2], ["=A2", "=B2"]],
        [["=1", "=2"], [1, 2]],
        [[1, "=A1", 5], [2, "=A2", 7]],
        [["p", '="q"'], [1, 2]],
        [["=1", "=2"]],
    ],
)
def test_formulas_need_a_saved_value(rows, tmp_path):
    save(tmp_path, rows)
    with pytest.raises(ValueError, match=r"s\.xlsx: row \d.*formula"):
        load(tmp_path, '"s.xlsx"')


def test_formulas_that_do_no_harm(tmp_path):
    save(tmp_path, [["p", "q", "sum"], [1, 2, "=A2+B2"]])
    assert load(tmp_path, '"s.xlsx"', 'columns = ["p", "q"]').tolist() == [[1, 2]]
    save(tmp_path, [[1, "=A1/8"]], saved=("n", 0.125))
    assert load(tmp_path, '"s.xlsx"').tolist() == [[1, 0.125]]
    save(tmp_path, [[1, 2], ['=""', '=""']], saved=("str", ""))
    assert load(tmp_path, '"s.xlsx"').tolist() == [[1, 2]]


WRITERS = {
    "s.csv": FRAME.to_csv,
    "s.csv.gz": FRAME.to_csv,
    "s.xlsx": FRAME.to_excel,
    "s.parquet": FRAME.to_parquet,
    "s.npy": lambda path: np.save(path, FRAME),
    "s.npz": lambda path: np.savez_compressed(path, FRAME),
}


@pytest.mark.parametrize(
    ("name", "function", "error"),
    [
        ("s.csv", "jaxcc.files.grid.arrange", KeyError),
        ("s.csv.gz", "gzip.open", MemoryError),
        ("s.xlsx", "openpyxl.load_workbook", MemoryError),
        ("s.xlsx", "jaxcc.files.formats._as_cell", TypeError),
        ("s.parquet", "pyarrow.parquet.ParquetFile", MemoryError),
        ("s.npy", "numpy.load", ZeroDivisionError),
        ("s.npz", "numpy.load", MemoryError),
    ],
)
def test_other_errors_are_not_blamed_on_the_file(name, function, error, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise error("the cause")

    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(function, fail)
    with pytest.raises(error, match="the cause"):
        load(tmp_path, f'"{name}"')


@pytest.mark.parametrize("name", list(WRITERS)[1:])
def test_a_cut_file_is_blamed_with_its_cause(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"{name}: cannot be read") as caught:
        load(tmp_path, f'"{name}"')
    assert caught.value.__cause__ is not None
