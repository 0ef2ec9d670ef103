"""These tests read files of many assets, and of weights, whose column names are misleading."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smc_stack as ss
from smc_stack.reading.holdings.positions import read_holdings
from smc_stack.reading.prices.returns import interpret
from smc_stack.reading.tables.options import Options
from smc_stack.runs.many.universe import members

DAYS = pd.bdate_range("2024-03-01", periods=70, name="Date")
STEPS = np.random.default_rng(0).normal(0, 0.01, (70, 4))
PRICES = pd.DataFrame([40.0, 95.0, 60.0, 130.0] * np.exp(STEPS.cumsum(axis=0)), DAYS).round(2)


def named(*names):
    return PRICES.iloc[:, : len(names)].set_axis(names, axis=1)


def assert_holds(path, expected, **options):
    found = members([path], [], Options(**options), None)
    series = {m.symbol: interpret(m.table, Options(**options)).values.tolist() for m in found}
    assert series == {name: column.tolist() for name, column in expected.items()}


@pytest.mark.parametrize("rows", [70, 3])
@pytest.mark.parametrize(
    "names",
    [
        ["Apple", "T Rowe Price", "Shell"],
        ["Close Brothers", "Barclays"],
        ["Close Brothers", "T Rowe Price", "Open Text"],
        ["A Index", "B Index - Last Price", "C Comdty"],
        ["LOW", "OPEN"],
        ["LOW", "OPEN", "HD"],
        ["LOW", "HIGH", "OPEN", "HD"],
        ["AAPL", "NAV", "MSFT"],
        ["AAPL Close", "MSFT Close"],
    ],
    ids=str,
)
def test_assets_with_a_fields_word_in_their_name(names, rows):
    named(*names)[:rows].to_csv("wide.csv")
    assert_holds("wide.csv", named(*names)[:rows])


@pytest.mark.parametrize(
    "names", [["Close", "Sentiment", "Gold"], ["SPY Close", "SPY Volume"], ["NAV", "AUM"]], ids=str
)
def test_one_instruments_fields_are_one_series(names):
    named(*names).to_csv("one.csv")
    assert_holds("one.csv", named("one"))


def test_a_row_of_units_does_not_make_one_series_of_them():
    header, rows = named("Apple", "T Rowe Price").to_csv().split("\n", 1)
    Path("wide.csv").write_text(f"{header}\n,$,$\n{rows}")
    assert_holds("wide.csv", named("Apple $", "T Rowe Price $"))


def test_reading_one_series_from_such_a_file_warns():
    with pytest.warns(ss.StackWarning, match="3 series, of which only 'T Rowe Price'"):
        ss.read_returns(named("Apple", "T Rowe Price", "Shell"))


@pytest.mark.parametrize(
    "names",
    [
        ["AAPL", "AMZN", "AVGO"],
        ["LOW", "AMZN", "SUM"],
        ["Shell", "BP", "Total"],
        ["a", "b", "maxn"],
    ],
    ids=str,
)
def test_symbols_that_begin_like_a_footer(names):
    long = named(*names).melt(var_name="Ticker", value_name="Close", ignore_index=False)
    text = long.reset_index()[["Ticker", "Date", "Close"]].to_csv(index=False)
    Path("long.csv").write_text(text + "Average,,81.5\n")
    assert_holds("long.csv", named(*names))


def test_a_row_of_symbols_above_rows_of_fields():
    rows = named("A", "B").to_csv(header=False)
    top = "Start Date,2024-03-01,\n,,\n,A US Equity,B US Equity\n,Last Price,Last Price\n"
    Path("three.csv").write_text(f"{top}Dates,PX_LAST,PX_LAST\n{rows}")
    assert_holds("three.csv", named("A US Equity", "B US Equity"))
    rows = PRICES[[0, 2, 1, 3]].to_csv(header=False)
    Path("merged.csv").write_text(f",A,,B,\nDates,PX_LAST,PX_VOLUME,PX_LAST,PX_VOLUME\n{rows}")
    assert_holds("merged.csv", named("A", "B"))


@pytest.mark.filterwarnings("error::DeprecationWarning:smc_stack")
def test_symbols_in_merged_cells_of_a_workbook():
    with pd.ExcelWriter("merged.xlsx", engine="openpyxl") as book:
        PRICES[[0, 2, 1, 3]].to_excel(book, header=2 * ["Close", "Volume"], startrow=1)
        sheet = book.sheets["Sheet1"]
        sheet["B1"] = "A"
        sheet["D1"] = "B"
        sheet.merge_cells("B1:C1")
        sheet.merge_cells("D1:E1")
    assert_holds("merged.xlsx", named("A", "B"))


@pytest.mark.parametrize("has_symbols_first", [True, False])
def test_two_levels_of_columns_as_pandas_writes_a_workbook(has_symbols_first):
    columns = pd.MultiIndex.from_product([["A", "B"], ["Close", "Volume"]])
    table = PRICES[[0, 2, 1, 3]].set_axis(columns, axis=1).rename_axis("Date")
    if not has_symbols_first:
        table = table.swaplevel(axis=1).sort_index(axis=1)
    table.to_excel("levels.xlsx")
    assert_holds("levels.xlsx", named("A", "B"))


def test_a_sheet_for_each_asset():
    with pd.ExcelWriter("book.xlsx") as book:
        for name, prices in named("OIL", "TIN").items():
            prices.rename("Close").to_excel(book, sheet_name=name)
    assert_holds("book.xlsx", named("OIL", "TIN"))


@pytest.mark.thorough
def test_the_command_names_what_it_leaves_out(cli, small_config, workers_in_this_process):
    text = named("Close", "Gold", "Dividends").to_csv()
    Path("one.csv").write_text(f"Report of 2024,,,\n\n{text}Total,1,2,3\nSource: desk,,,\n")
    for command in ("panel", "portfolio"):
        said = cli(
            command, "one.csv", "--config", small_config, "--out", command, "--no-report"
        ).err
        assert "Read one.csv: one series (one); values from 'Close'; times from 'Date'" in said
        assert "line 1 ('Report of 2024'); lines 74-75 ('Total, 1, 2, 3' ...)" in said
        assert "covariates: 'Gold', 'Dividends'" in said


MONTHS = pd.date_range("2015-01-01", periods=70, freq="MS")
PORTUGUESE = np.array(
    ["Jan", "Fev", "Mar", "Abr", "Mai", "Jun", "Jul", "Ago", "Set", "Out", "Nov", "Dez"]
)


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (PORTUGUESE[MONTHS.month - 1] + MONTHS.strftime("-%y"), {}),
        (MONTHS.strftime("%B '%y"), {}),
        (MONTHS.strftime("%Y.%m").astype(float), {}),
        (MONTHS.strftime("%Y.%m").astype(float), {"date_format": "%Y.%m"}),
        ([f"{day.year}.{day.month}" for day in MONTHS], {"date_format": "%Y.%m"}),
    ],
)
def test_months(cells, options):
    named("A", "B").set_axis(pd.Index(cells, name="Data")).to_csv("months.csv")
    assert ss.read_returns("months.csv", column="A", **options).index.tolist() == list(MONTHS[1:])
    assert_holds("months.csv", named("A", "B"), **options)


def test_days_without_a_year_are_not_taken_for_months():
    named("A", "B").set_axis(DAYS.strftime("%b-%d")).to_csv("days.csv")
    with pytest.raises(ss.InputError, match="--date-column none"):
        ss.read_returns("days.csv", column="A")
    assert_holds("days.csv", named("A", "B"), date_column="none")


@pytest.mark.parametrize("names", [["PX_LAST", "PX_CLOSE_1D"], ["Price", "Close"]])
@pytest.mark.parametrize("order", [1, -1])
def test_a_previous_close_is_never_the_series(names, order):
    table = pd.concat([PRICES[1], PRICES[1].shift().round(1)], axis=1, keys=names)[1:]
    table[::order].to_csv("one.csv")
    np.testing.assert_allclose(ss.read_returns("one.csv"), np.diff(np.log(PRICES[1][1:])))


@pytest.mark.parametrize("name", ["spread", "LOW", "10 Year", "Interest rate"])
def test_the_only_column_of_numbers_is_the_series(name):
    named(name).to_csv("one.csv")
    np.testing.assert_allclose(ss.read_returns("one.csv", return_type="change"), np.diff(PRICES[0]))


@pytest.mark.parametrize("symbols", [["AAPL", "AVGO"], ["LOW", "SUM"], ["MAX US Equity", "Minco"]])
def test_weights_of_symbols_that_begin_like_a_footer(symbols):
    Path("w.csv").write_text("symbol,weight\n{},0.75\n{},0.25\n".format(*symbols))
    assert read_holdings("w.csv").amounts.iloc[0].to_dict() == dict(
        zip(symbols, [0.75, 0.25], strict=True)
    )


@pytest.mark.parametrize("names", [["Asset1", "Asset2"], ["Asset A", "Bond"], ["Asset1"]])
def test_dated_weights_of_assets_that_are_called_assets(names):
    table = pd.DataFrame([[0.75, 0.25], [0.5, 0.5]], DAYS[:2]).iloc[:, : len(names)]
    table.set_axis(names, axis=1).to_csv("w.csv")
    assert read_holdings("w.csv").amounts.to_dict("list") == dict(
        zip(names, table.T.values.tolist(), strict=True)
    )


@pytest.mark.parametrize("cell", ["#N/A", "NaN", "n/a", "#N/A N/A", "", "-"])
def test_an_unknown_weight_is_not_zero(cell):
    Path("w.csv").write_text(f"date,A,B\n2024-03-01,0.5,0.5\n2024-03-04,0.5,{cell}\n")
    if cell in ("", "-"):
        assert read_holdings("w.csv").amounts["B"].tolist() == [0.5, 0.0]
    else:
        with pytest.raises(ss.InputError, match="Line 3: .* column 'B' .* weight is missing"):
            read_holdings("w.csv")


@pytest.mark.parametrize(("weight", "words"), [(1e300, "too large"), (1e-300, "too small")])
def test_a_weight_that_would_overflow_or_underflow_is_refused(weight, words):
    with pytest.raises(ss.InputError, match=words):
        read_holdings({"A": weight, "B": 0})
