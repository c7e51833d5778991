"""Files as programs export them, and the options that turn a table into samples."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcc
from jaxcc.files import cells

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=40, name="Date")
WIDE = pd.DataFrame(RNG.uniform(10, 99, (40, 2)).round(2), DAYS, ["north", "south"])


@pytest.fixture
def start(run, tmp_path, monkeypatch):
    """Runs `init`, and gives the samples of the problem that it wrote, and what it said."""
    monkeypatch.chdir(tmp_path)

    def start(*options, name="d.csv"):
        Path("d.toml").unlink(missing_ok=True)
        code, out, error = run("init", name, *options)
        return (None, error) if code else (jaxcc.load("d.toml", theta=0).chance[0].samples, out)

    return start


def long_table(**more):
    table = WIDE.rename_axis(columns="shop").stack().rename("sold").reset_index()
    return table.assign(**more)


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_every_cell_may_be_quoted(delimiter, start):
    mark = "," if delimiter == ";" else "."
    WIDE.to_csv("d.csv", sep=delimiter, decimal=mark, quoting=csv.QUOTE_ALL)
    assert np.array_equal(start()[0], WIDE)


def test_a_large_quoted_file_is_read_wherever_its_end_is_cut(start):
    for blank in (0, 9, 33):
        row = '"01.03.2021 10:00 - 01.03.2021 10:15 (CET)","500","480"\n'
        Path("d.csv").write_text('"interval","north","south"\n' + row * 19000 + "\n" * blank)
        assert start()[0].shape == (19000, 2)


def test_a_grid_operators_export(start):
    times = pd.date_range("2024-03-31", periods=41, freq="h").strftime("%d.%m.%Y %H:%M")
    names = ["Day-ahead Total Load Forecast [MW] - BZN|DE-LU", "Actual Total Load [MW] - BZN|DE-LU"]
    index = pd.Index(times[:-1] + " - " + times[1:], name="Time (CET/CEST)")
    table = pd.DataFrame(WIDE.to_numpy(), index, names).astype(object)
    table.iloc[2], table.iloc[-1, 1] = "", "-"
    table.to_csv("d.csv", quoting=csv.QUOTE_ALL)
    assert "row 4, column 2" in (error := start()[1]) and "--missing drop" in error
    assert "for the forecast's errors, use --minus 'Actual" in start("--missing", "drop")[1]
    samples, said = start("--missing", "drop", "--minus", *names[::-1])
    assert np.array_equal(samples[:, 0], np.delete(WIDE.south - WIDE.north, [2, 39]))
    assert "dropped 2 rows" in said


@pytest.mark.parametrize("name", ["d.csv", "d.xlsx"])
@pytest.mark.parametrize("newest_first", [False, True])
def test_a_download_of_prices(name, newest_first, start):
    fields = {"Close": WIDE, "High": WIDE + 1, "Open": WIDE - 1, "Volume": WIDE.round() * 1000}
    table = pd.concat(fields, axis=1, names=["Price", "Ticker"])[:: -1 if newest_first else 1]
    (table.to_csv if name == "d.csv" else table.to_excel)(name)
    returns = WIDE.pct_change().dropna()
    assert np.allclose(start("--form", "portfolio", name=name)[0], returns)
    assert np.allclose(
        start("--form", "portfolio", "--columns", "south", name=name)[0], returns[["south"]]
    )
    assert np.array_equal(start("--columns", "High", name=name)[0], table["High"])


@pytest.mark.parametrize("layout", ["by field", "by ticker", "long", "one ticker"])
def test_a_download_of_prices_makes_a_portfolio_unless_a_form_is_given(layout, start):
    fields = {"Open": WIDE - 1, "Close": WIDE + 1, "Adj Close": WIDE}
    table = pd.concat(fields, axis=1, names=["Price", "Ticker"])
    {
        "by field": table,
        "by ticker": table.swaplevel(axis=1).sort_index(axis=1),
        "long": table.stack(future_stack=True),
        "one ticker": table.xs("north", axis=1, level="Ticker"),
    }[layout].to_csv("d.csv")
    returns = WIDE.pct_change().dropna()
    assert np.allclose(start()[0], returns[["north"]] if layout == "one ticker" else returns)
    assert "return_meets_target" in Path("d.toml").read_text()
    assert len(start("--form", "portfolio", "--columns", "Close")[0]) == len(returns)
    assert len(start("--form", "supply", "--columns", "Close")[0]) == len(WIDE)


@pytest.mark.parametrize(
    "names",
    [
        ("open", "close", "adjusted_close"),
        ("Open", "Close*", "Adj Close**"),
        ("AAA.Open", "AAA.Close", "AAA.Adjusted"),
        ("<OPEN>", "<VOL>", "<CLOSE>"),
        ("Open", "High", "Price"),
    ],
)
def test_the_best_closing_price_is_found_however_it_is_spelled(names, start):
    pd.concat([WIDE.south, WIDE.south + 1, WIDE.north], axis=1, keys=names).to_csv("d.csv")
    assert np.allclose(start()[0], WIDE[["north"]].pct_change().dropna())


def test_other_things_that_open_and_close_are_no_prices(start):
    WIDE.set_axis(["tickets open", "tickets close"], axis=1).to_csv("d.csv")
    assert np.array_equal(start()[0], WIDE)


MONTHS = pd.date_range("2018-01-01", periods=40, freq="MS")


@pytest.mark.parametrize(
    "times",
    [
        {"Date": MONTHS.strftime("%m/%Y")},
        {"Date": MONTHS.strftime("%b-%y")},
        {"Date": DAYS.strftime("%A, %B %d, %Y")},
        {"Date": DAYS.strftime("%d%b%Y")},
        {"Time": [1000, 1500] * 20, "Date": DAYS[:20].repeat(2)},
        {"Date": 45292 + 7 * np.arange(40)},
        {"Day": DAYS.day, "Month": DAYS.month, "Year": DAYS.year},
        {"Date": DAYS[:10].repeat(4), "Time": ["06:00", "12:00", "18:00", "24:00"] * 10},
        {"at": pd.date_range("2023-10-29", periods=40, freq="15min", tz="Europe/Berlin")},
    ],
)
def test_prices_with_the_newest_first_are_reversed(times, start):
    WIDE.assign(**times)[::-1].to_csv("d.csv", index=False)
    assert np.allclose(start("--prices", "--columns", *WIDE)[0], WIDE.pct_change().dropna())


def test_a_footnote_that_is_dropped_does_not_hide_the_dates(start):
    Path("d.csv").write_text(WIDE[::-1].to_csv() + "Source: the exchange,,\n")
    assert np.allclose(start("--prices", "--missing", "drop")[0], WIDE.pct_change().dropna())


def test_prices_without_dates_are_said_to_be_taken_from_the_top(start):
    WIDE.to_csv("d.csv", index=False)
    assert "took the top row as the earliest" in start("--prices")[1]


@pytest.mark.parametrize("written", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%b %d, %Y", "%Y%m%d"])
def test_prices_are_put_in_order_of_date(written, start):
    WIDE.sample(frac=1, random_state=0).to_csv("d.csv", date_format=written)
    samples, said = start("--prices")
    assert np.allclose(samples, WIDE.pct_change().dropna()) and "sorted the rows" in said


def test_dates_that_can_be_read_in_several_ways_are_not_sorted(start):
    table = WIDE.set_axis(pd.Index([f"{k % 8 + 1}/{k // 8 + 1}/2024" for k in range(40)]))
    table.to_csv("d.csv")
    assert np.allclose(start("--prices")[0], WIDE.pct_change().dropna())
    table.sample(frac=1, random_state=0).to_csv("d.csv")
    assert "can be read in several ways" in start("--prices")[1]
    WIDE.to_csv("d.csv", date_format="%d%m%Y")
    assert "can be read in several ways" in start("--prices")[1]
    years = pd.date_range("1950-01-20", periods=40, freq="365D")
    WIDE.set_axis(years).sample(frac=1, random_state=0).to_csv("d.csv", date_format="%d/%m/%y")
    assert "can be read in several ways" in start("--prices")[1]


def test_other_rows_keep_their_order_and_newest_first_is_pointed_out(start):
    WIDE[::-1].to_csv("d.csv")
    samples, said = start()
    assert np.array_equal(samples, WIDE[::-1]) and "the dates run backwards" in said
    WIDE.to_csv("d.csv", date_format="%d/%m/%Y")
    assert "backwards" not in start()[1]


def test_prices_with_the_day_first_and_newest_first(start):
    WIDE[::-1].to_csv("d.csv", date_format="%d/%m/%Y")
    assert np.allclose(start("--prices")[0], WIDE.pct_change().dropna())
    WIDE.assign(south=0).to_csv("d.csv")
    assert "row 2, column 3 ('south'): found 0; expected a price" in start("--prices")[1]


@pytest.mark.parametrize(
    "table",
    [
        long_table(),
        long_table().sort_values("shop", kind="stable"),
        long_table(shop=[7, 12] * 40),
        long_table(weekday=lambda own: own.Date.dt.day_name()),
        long_table(Date=lambda own: own.Date.dt.strftime("%Y%m%d")),
        long_table().rename(columns={"Date": "ds"}),
        long_table(code=["N-1", "S-1"] * 40, number=[7, 12] * 40),
        long_table(last_update=pd.date_range("2024-03-01", periods=80, freq="min")),
        long_table().sample(frac=1, random_state=0).sort_values("shop", kind="stable"),
        long_table(
            Date=DAYS[:10].repeat(8), hour=np.tile(np.repeat([0, 6, 12, 18], 2), 10)
        ).sort_values(["Date", "hour"], ascending=False, kind="stable"),
    ],
)
@pytest.mark.parametrize("index", [False, True])
def test_a_long_table_is_pivoted(table, index, start):
    table.reset_index(drop=True).to_csv("d.csv", index=index)
    samples, said = start()
    assert np.array_equal(samples, WIDE) and 'pivot = "shop"' in Path("d.toml").read_text()
    assert "made a column of each 'shop'" in said


@pytest.mark.parametrize("name", ["d.csv", "d.xlsx", "d.parquet"])
def test_a_stacked_frame_is_read_as_pandas_saves_it(name, start):
    # The series has no name, a workbook merges the cells of a date, and Parquet marks the index.
    stacked = WIDE.rename_axis(columns="shop").stack()
    save = {"d.csv": stacked.to_csv, "d.xlsx": stacked.to_excel}
    save.get(name, stacked.to_frame("sold").to_parquet)(name)
    assert np.array_equal(start(name=name)[0], WIDE)


def test_a_parquet_file_may_have_a_header_of_two_rows(start):
    pd.concat({"Open": WIDE - 1, "High": WIDE + 1, "Close": WIDE}, axis=1).to_parquet("d.parquet")
    assert np.allclose(start(name="d.parquet")[0], WIDE.pct_change().dropna())


def test_the_hour_that_repeats_in_autumn_is_told_by_its_zone(start):
    hours = pd.date_range("2023-11-04 12:00", periods=40, freq="h", tz="US/Eastern").repeat(2)
    zones = {"Time Zone": hours.strftime("%Z")}
    long_table(Date=hours.strftime("%m/%d/%Y %H:%M"), **zones).to_csv("d.csv", index=False)
    assert np.array_equal(start()[0], WIDE)


def test_a_bar_in_the_name_of_an_area_is_no_delimiter(start):
    long_table(shop=["BZN|DE-LU", "BZN|FR"] * 40).to_csv("d.csv", index=False)
    assert np.array_equal(start()[0], WIDE)


def test_a_date_that_belongs_to_a_series_does_not_part_the_rows(start):
    long_table(opened=["2001-01-01", "2005-06-01"] * 40).drop(3).to_csv("d.csv", index=False)
    assert np.array_equal(start("--pivot", "shop", "--missing", "drop")[0], WIDE.drop(DAYS[1]))


def test_a_repeated_row_is_located_although_numbers_name_the_series(start):
    table = long_table(shop=[7, 12] * 40).rename(columns={"shop": "meter"})
    pd.concat([table, table[-1:]]).to_csv("d.csv", index=False)
    assert "row 82, column 2 ('meter'): '12' has this time in row 81 too" in start()[1]
    assert start("--no-pivot", "--columns", "sold")[0].shape == (81, 1)
    assert "both given" in start("--no-pivot", "--pivot", "meter")[1]


@pytest.mark.parametrize(
    "labels",
    [
        {"Date": DAYS[:2].repeat(24)[:40], "HE": np.arange(40) % 24 + 1},
        {"Date": DAYS[:10].repeat(4), "weekday": DAYS[:10].day_name().repeat(4)},
        {"year": MONTHS.year, "mon": MONTHS.strftime("%b")},
        {"day": np.arange(40) + 1, "month": DAYS.month, "weather": ["wet", "dry"] * 20},
    ],
)
def test_a_wide_table_is_not_taken_for_a_long_one(labels, start):
    WIDE.assign(**labels).to_csv("d.csv", index=False)
    samples, said = start()
    assert np.array_equal(samples, WIDE) and "pooled" not in said


def test_of_two_columns_that_may_be_labels_the_usual_one_is_left_out(tmp_path):
    (tmp_path / "d.csv").write_text("interval,year\n7,2001\n3,2003\n9,2004\n")
    (path := tmp_path / "p.toml").write_text(
        'cost = [1]\n[[chance]]\nsamples = "d.csv"\na = [-1]\nb = [-1]\nepsilon = 0.1\ntheta = 0\n'
    )
    assert jaxcc.load(path).chance[0].samples.ravel().tolist() == [7, 3, 9]


def test_a_series_may_be_spelled_in_several_ways(start):
    long_table(shop=["north", "south"] * 30 + ["North", "SOUTH"] * 10).to_csv("d.csv", index=False)
    assert np.array_equal(start()[0], WIDE)
    assert jaxcc.load("d.toml", theta=0).names == ("north", "south")


def test_a_long_table_may_have_a_row_of_units(start):
    for units in (",,kg", "-,-,[t]"):
        rows = long_table().to_csv(index=False, header=False)
        Path("d.csv").write_text(f"Date,shop,sold\n{units}\n{rows}")
        assert np.array_equal(start()[0], WIDE)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", ("Größe", "Süd")),
        ("cp1252", ("créé", "São Paulo")),
        ("cp1252", ("ação ————", "€")),
        ("cp1251", ("Север", "Запад")),
        ("cp1253", ("Αθήνα", "Πάτρα")),
        ("cp932", ("東京", "名古屋")),
        ("gb18030", ("北京", "上海")),
        ("cp949", ("서울", "부산")),
    ],
)
def test_names_in_a_code_page_keep_their_letters(page, names, start):
    WIDE.set_axis(names, axis=1).to_csv("d.csv", encoding=page)
    assert np.array_equal(start()[0], WIDE) and jaxcc.load("d.toml", theta=0).names == names


def test_a_long_table_with_gaps_or_several_values(start):
    planned = np.arange(80).reshape(40, 2) / 2
    long_table(planned=planned.ravel()).drop(3).to_csv("d.csv", index=False)
    assert "has the values 'sold', 'planned'" in start()[1]
    assert "'sold south' has no row for the time in row 4" in start("--columns", "sold")[1]
    samples, _ = start("--minus", "sold", "planned", "--missing", "drop")
    assert np.array_equal(samples, (WIDE - planned).drop(DAYS[1]))


@pytest.mark.parametrize(
    ("shops", "items"), [(["north", "south"], ["tea", "jam"]), ([1, 2], [1, 2])]
)
def test_several_columns_may_name_a_series(shops, items, start):
    sold = np.hstack([WIDE, WIDE + 100]).round()
    tables = [
        long_table(shop=shops * 40, item=item, sold=own.ravel())
        for item, own in zip(items, np.hsplit(sold, 2), strict=True)
    ]
    pd.concat(tables).to_csv("d.csv", index=False)
    assert np.array_equal(start()[0], sold)
    assert jaxcc.load("d.toml", theta=0).names[1] == f"{shops[1]} / {items[0]}"
    assert np.array_equal(start("--pivot", "item", "--pivot", "shop")[0], sold)


def test_a_choice_between_namings_is_left_to_the_user(start):
    shifts = np.array([["early", "late"], ["late", "early"]] * 20).ravel()
    long_table(shift=shifts).to_csv("d.csv", index=False)
    assert "may be named by 'shop' or by 'shift'" in start()[1]
    assert np.array_equal(start("--pivot", "shop")[0], WIDE)


def test_a_long_table_is_never_pooled_in_silence(start, caplog):
    WIDE.reset_index(drop=True).melt().to_csv("d.csv")
    assert '--pivot "variable"' in start()[1]
    pd.concat([long_table(), long_table()]).to_csv("d.csv", index=False)
    samples, said = start("--columns", "sold")
    assert samples.shape == (160, 1) and "pooled all the rows" in said
    assert (
        "is a long table" in start()[1]
        and "has this time in row 2 too" in start("--pivot", "shop")[1]
    )
    long_table().drop(columns="Date").to_csv("d.csv", index=False)
    assert "--pivot" in start()[1] and np.array_equal(start("--pivot", "shop")[0], WIDE)
    long_table().to_csv("d.csv", index=False)
    Path("d.toml").write_text(
        Path("d.toml")
        .read_text()
        .replace(', pivot = "shop"', "")
        .replace('["north", "south"]', '["sold"]')
        .replace("[1, 1]", "[1]")
    )
    with caplog.at_level("INFO", "jaxcc"):
        jaxcc.load("d.toml", theta=0)
    assert "pooled all the rows" in caplog.text


def test_later_rows_are_read_the_same_way(start, run):
    long_table().to_csv("d.csv", index=False)
    start()
    long_table().drop(columns="sold").assign(sold=[1, 200] * 40)[::-1].to_excel("later.xlsx")
    Path("x.json").write_text("[300, 100]")
    found = run("certify", "d.toml", "--decision", "x.json", "--samples", "later.xlsx", "--json")[1]
    assert found["failed_by_condition"] == [{"south": 40}]


@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("day,north,south\n,MW,MW", ("north", "south")),
        ("day,north,south\n-,[t],(kg)", ("north", "south")),
        ("day,#1 unit,#3 unit", ("#1 unit", "#3 unit")),
        ("day,Market 10,Marsh 11", ("Market 10", "Marsh 11")),
        ("day,Jan 2025,2025-02", ("Jan 2025", "2025-02")),
        ("day,5%,95%", ("5%", "95%")),
    ],
)
def test_headers(head, names, start):
    Path("d.csv").write_text(f"{head}\n{WIDE.to_csv(header=False)}")
    assert np.array_equal(start()[0], WIDE) and jaxcc.load("d.toml", theta=0).names == names


@pytest.mark.parametrize(
    "times",
    [
        {"stamp": DAYS.strftime("%Y%m%d")},
        {"stamp": DAYS.strftime("%Y%m%d%H")},
        {"stamp": 1_700_000_000 + 900 * np.arange(40)},
        {"stamp": 1_700_000_000_000 + 60_000 * np.arange(40)},
        {"Hour": np.arange(40) // 4, "Minute": np.arange(40) % 4 * 15},
    ],
)
def test_times_that_are_numbers_are_left_out(times, start):
    WIDE.assign(**times).to_csv("d.csv", index=False)
    assert np.array_equal(start()[0], WIDE)


@given(st.decimals(-999, 999, places=3), st.sampled_from(["{}%", "{} %", "${}", "{} €", "£ {}"]))
def test_signs_for_per_cent_and_currencies(value, form):
    wanted = float(value / 100 if "%" in form else value)
    assert cells.to_number(form.format(value), ".") == wanted
    assert cells.to_number(form.format(value).replace(".", ","), ",") == wanted


def test_one_column_has_one_unit(start):
    Path("d.csv").write_text('a,b\n5%,"-$1,200.50"\n0,($3)\n2.5%,4\n')
    assert start()[0].tolist() == [[0.05, -1200.5], [0, -3], [0.025, 4]]
    for cells_of_a in (["5%", "6"], ["$5", "6 €"]):
        Path("d.csv").write_text("a,b\n" + "".join(f"{cell},1.5\n" for cell in cells_of_a))
        assert "expected one unit in a column" in start()[1]


def test_codes_for_missing_values_are_pointed_out_and_may_be_dropped(start):
    WIDE.mask(WIDE > 90, -9999).to_csv("d.csv")
    assert "-9999 in 'north', 'south' may be a code" in start()[1]
    assert np.array_equal(start("--missing-code", "-9999")[0], WIDE[(WIDE <= 90).all(axis=1)])
    WIDE.mask(WIDE > 90, 99.99).to_csv("d.csv")
    assert "may be a code" not in start()[1]


def test_stacked_tables_are_named(start):
    Path("d.csv").write_text(f"Monthly returns\n{WIDE.to_csv()}\nAnnual returns\n{WIDE.to_csv()}")
    assert "holds 2 tables" in (error := start()[1]) and "'Annual returns' at row 44" in error


def test_a_missing_entry_of_a_nullable_frame_is_located():
    frame = WIDE.convert_dtypes()
    frame.iloc[17, 1] = pd.NA
    with pytest.raises(ValueError, match=r"\[17, 1\] is NaN"):
        jaxcc.supply_covers_demand(frame, epsilon=0.1, theta=0)
