"""These tests read files that could easily be misread, or refused without need."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smc_stack as ss
from reading.test_forms import BARS, CLOSE, DAYS, EXPECTED, assert_right, lines, read, with_line
from smc_stack.reading.streams import read_scores
from smc_stack.reading.tables import grid, numbers
from smc_stack.reading.tables.arrow import TEXT
from smc_stack.reading.tables.options import Options
from smc_stack.runs.many.universe import members

PERCENT = (100 * EXPECTED).round(2)
SHORT_OF_VOLUME = lines(
    "date,close,shares", lambda t, p: f"{t:%F},{p}" + ",50000" * (t.month > 2 or t.day == 9)
)
HALTED = pd.concat([CLOSE, pd.Series(0.0, pd.to_datetime(["2024-01-06", "2024-02-03"]))])
CLOSE_FIRST = BARS.iloc[::-1, [3, 0, 1, 2]]

READABLE = {
    "yymmdd": lines("when,px", lambda t, p: f"{t:%y%m%d},{p}"),
    "yymmdd and a clock": lines("<DATE>;<TIME>;<CLOSE>", lambda t, p: f"{t:%y%m%d};000000;{p}"),
    "ddmmyyyy, zero lost": lines("", lambda t, p: f"{int(f'{t:%d%m%Y}')},{p}"),
    "three columns": lines("", lambda t, p: f"{t.year} {t.month} {t.day} {p}"),
    "three columns, year last": lines("a,b,c,px", lambda t, p: f"{t.month},{t.day},{t.year},{p}"),
    "three named columns": lines("Day,Month,Year,px", lambda t, p: f"{t:%d,%m,%y},{p}"),
    "tabs and spaces": lines("Mon Day Year   px", lambda t, p: f" {t:%m %d  %Y} \t{p}\t"),
    "next close": CLOSE.to_frame().assign(next_weeks_close=CLOSE.shift(-5)).to_csv(),
    "taiwanese years": lines("日期,close", lambda t, p: f"{t.year - 1911}/{t:%m/%d},{p}"),
    "buddhist years": lines("date,close", lambda t, p: f"{t:%d/%m}/{t.year + 543},{p}"),
    "commented header": lines("# date volume close", lambda t, p: f"{t:%F} 7{t.day} {p}"),
    "commented header, commas": lines("# date,vol,close", lambda t, p: f"{t:%F},7{t.day},{p}"),
    "name like an amount": lines("observation_date,DGS10", lambda t, p: f"{t:%F},{p}"),
    "name that is a number": lines("päivä,600519", lambda t, p: f"{t:%F},{p}"),
    "counter in the middle": lines("date,n,px", lambda t, p: f"{t:%F},{500 + DAYS.get_loc(t)},{p}"),
    "row names with gaps": lines(
        '"","day","px"', lambda t, p: f'"{t.day_of_year + 40}",{t:%F},{p}'
    ),
    "earlier close": CLOSE.to_frame().assign(close_y=CLOSE.shift())[::-1].to_csv(),
    "time of closing": lines("close_time,close", lambda t, p: f"{t.timestamp():.0f},{p}"),
    "optional last cells": SHORT_OF_VOLUME,
    "crsp's minus": lines(
        "PERMNO,date,PRC", lambda t, p: f"7,{t:%Y%m%d},{p * (t.day % 9 or -1) / (t.day % 9 or 1)}"
    ),
    "halted days": HALTED.sort_index().rename("close").to_csv(),
    "gbk": CLOSE.rename("收盘价")
    .rename_axis("日期")
    .to_frame()
    .assign(前收盘=5)
    .to_csv()
    .encode("gbk"),
    "korean": CLOSE.rename("종가")
    .rename_axis("일자")
    .to_frame()
    .assign(대비=5)
    .to_csv()
    .encode("cp949"),
    "unknown names, close first": CLOSE_FIRST.set_axis(list("wxyz"), axis=1).to_csv(),
    "two downloads": CLOSE[:40].to_csv() + CLOSE[38:].to_csv(),
    "two downloads with titles": f"One\n{CLOSE[:40].to_csv()}\nTwo\n{CLOSE[40:].to_csv()}",
}


@pytest.mark.parametrize("form", READABLE)
def test_no_flag_is_needed(form):
    assert_right(read(READABLE[form]))


def test_yymmdd_that_lost_its_zero_is_no_excel_serial():
    days = pd.bdate_range("2006-01-02", periods=70)
    content = lines("dates,prices", lambda t, p: f"{int(f'{t:%y%m%d}')},{p}", days)
    assert list(read(content).index) == list(days[1:])
    few = "\n".join(content.splitlines()[:5])
    with pytest.raises(ss.InputError, match="ambiguous.*--date-format excel or %y%m%d"):
        read(few)
    assert list(read(few, date_format="%y%m%d").index) == list(days[1:4])


@pytest.mark.parametrize("layout", ["%d.%m%Y", "%Y day %j"])
def test_dates_that_cannot_be_read_stop_the_reader(layout):
    content = CLOSE[::-1].rename_axis("päivä").to_csv(date_format=layout)
    with pytest.raises(ss.InputError, match="looks like a date.*--date-format.*--date-column none"):
        read(content)
    assert_right(read(content, date_format=layout))
    assert len(read(content, date_column="none")) == 69


@pytest.mark.parametrize("second", ["  2024,5.5,1\n  2025,6.5,1\n", "20240103,5.5,1\n"])
def test_a_second_table_is_left_out_with_a_warning(second):
    first = PERCENT.to_frame("Mkt").assign(RF=0.1).rename_axis("").to_csv(date_format="%Y%m%d")
    with pytest.warns(ss.StackWarning, match="Line 73 heads a second table"):
        found = read(f"{first}\nAnother table\n,Mkt,RF\n{second}", column="Mkt")
    assert found.tolist() == PERCENT.tolist() and list(found.index) == list(PERCENT.index)


@pytest.mark.parametrize(
    "content",
    [
        with_line("2024-01-05 1502.5"),
        with_line("2024-01-05;1502"),
        CLOSE.to_csv() + "2024-06-03;1502.5\n",
        lines(
            "date,open,close,shares",
            lambda t, p: f"{t:%F}," + f"{p}," * (1 + (t.day != 5)) + "50000",
        ),
    ],
)
def test_a_line_of_another_shape_is_named(content):
    with pytest.raises(ss.InputError, match="Line (5|72) (is not split|has 3 cells)"):
        read(content)


def test_positive_values_that_may_be_returns():
    bills = pd.Series(0.003 * np.exp(np.random.default_rng(0).normal(0, 0.06, 70).cumsum()), DAYS)
    with pytest.raises(ss.InputError, match="--kind returns or --kind prices"):
        read(bills.rename("US 3m").to_csv())
    np.testing.assert_allclose(read(bills.rename("return").to_csv()), bills)
    assert_right(read((CLOSE / 2e5).rename("JPY").to_csv()))


@pytest.mark.parametrize("header", ["DGS10", "600519", "# px"])
def test_the_header_of_one_undated_column(header):
    np.testing.assert_allclose(read(lines(header, lambda t, p: f"{p:.2f}")), EXPECTED)


@pytest.mark.parametrize(
    "row", ['"{n}",{a},{b}', "{a},{n},{b}", "{a},{b},{m}", "row{n},{a},{b}"], ids=str
)
def test_row_labels_are_not_experts(row):
    scores = np.random.default_rng(0).normal(size=(20, 2)).round(3)
    header = row.format(n="", m="t", a="a", b="b").replace("a,,", "a,t,")
    body = [row.format(n=501 + i, m=900 - i, a=a, b=b) for i, (a, b) in enumerate(scores)]
    Path("scores.csv").write_text("\n".join([header, *body]))
    found = read_scores("scores.csv", Options())
    assert list(found) == ["a", "b"] and found.to_numpy().tolist() == scores.tolist()


def test_rs_header_lacks_a_name_for_its_row_names():
    body = "".join(f'"{n}" {p} {3 * p}\n' for n, p in enumerate(CLOSE.tolist(), 11))
    np.testing.assert_allclose(read('"a" "b"\n' + body, column="a"), EXPECTED)


def test_what_a_panel_takes_for_series():
    CLOSE_FIRST.set_axis(list("wxyz"), axis=1).assign(v=np.arange(70) ** 2 % 17).to_csv("one.csv")
    pd.concat([CLOSE.to_frame().assign(Firma=name) for name in "AB"]).to_csv("long.csv")
    four = {
        name: CLOSE.sample(frac=1, random_state=n).to_numpy() * n
        for n, name in enumerate("CDEF", 1)
    }
    pd.DataFrame(four, DAYS).assign(n=range(7, 77)).to_csv("wide.csv")
    found = members(["one.csv", "long.csv", "wide.csv"], [], Options(), None)
    assert [member.symbol for member in found] == ["one", *"ABCDEF"]
    with pytest.raises(ss.InputError, match="smc-stack panel"):
        read(Path("long.csv").read_text().replace(f"{CLOSE.iloc[0]},B", "5,B"))


def test_crsps_letters_and_codes_are_missing():
    cells = EXPECTED.round(6).astype(object)
    cells.iloc[[0, 9, 20]] = "C", "B", -66.0
    found = read(cells.to_frame("RET").assign(PRC=5.0).to_csv())
    assert found.tolist() == cells.drop(cells.index[[0, 9, 20]]).tolist()


@pytest.mark.parametrize(
    "line",
    ["2024-01-04,1.5", "2024-01-05,closed", "2024-01-05,1,502.5", "2024-13-45,1502.5", ",1502.5"],
)
def test_a_bad_line_outside_the_span_is_ignored(line):
    np.testing.assert_allclose(read(with_line(line), start="2024-01-10"), EXPECTED["2024-01-10":])
    np.testing.assert_allclose(read(with_line(line), end="2024-01-03"), EXPECTED[:1])
    with pytest.raises(ss.InputError, match="[Ll]ine 5"):
        read(with_line(line), start="2024-01-03", end="2024-01-31")


def test_garbled_names_point_to_the_encoding():
    content = CLOSE.rename("Clôture").to_csv().encode("mac_roman")
    with pytest.raises(ss.InputError, match="--encoding"):
        read(content, column="Clôture")
    assert_right(read(content, column="Clôture", encoding="mac_roman"))


def test_codes_are_missing_only_where_they_cannot_be_data():
    def with_code(series):
        return series.mask(series.index == series.index[-1], -9999).rename("x").to_csv()

    assert len(read(with_code(CLOSE))) == len(read(with_code(PERCENT))) == 68
    with pytest.warns(ss.StackWarning, match="--missing=-9999"):
        assert read(with_code(500 * PERCENT)).iloc[-1] == -9999
    assert len(read(with_code(500 * PERCENT), missing="-9999")) == 68
    assert read(with_code(PERCENT), missing="none", kind="returns").iloc[-1] == -9999


@pytest.mark.parametrize("name", ["yield", "close"])
@pytest.mark.parametrize("floor", [-np.inf, 0])
def test_levels_at_or_below_zero_are_forecast_as_changes(name, floor):
    level = (CLOSE - CLOSE.quantile(0.3)).clip(lower=floor).rename(name)
    with pytest.raises(ss.InputError, match="--return-type change") as refusal:
        read(level.to_csv())
    assert "--kind returns" not in str(refusal.value)
    np.testing.assert_allclose(
        read(level.to_csv(), return_type="change"), level.diff()[1:], atol=1e-9
    )


@pytest.mark.thorough
def test_very_wide_files(monkeypatch):
    wide = pd.DataFrame(np.outer(CLOSE[:12], np.arange(1, 20_001)), DAYS[:12]).add_prefix("s")
    content = wide.round(2).to_csv()
    np.testing.assert_allclose(read(content, column="s19999"), EXPECTED[:11])
    monkeypatch.setattr(grid, "MOST_COLUMNS", 10_000)
    with pytest.raises(ss.InputError, match="20,001 columns, and the limit is 10,000"):
        read(content)


def test_too_many_particles_are_refused_before_any_is_made(returns):
    expert = ss.SMC(ss.models.garch(), particles=10_000_000, chains=50)
    with pytest.raises(ss.InputError, match="would need about .* GB of memory"):
        ss.Stack({"a": expert}).update(returns)


def test_numbers_with_an_exponent_are_no_dates():
    Path("r.csv").write_text("return\n6.5E-03\n4.5e-02\n1.0E-03\n" + "-1E-02\n" * 3)
    assert ss.read_returns("r.csv").tolist() == [0.0065, 0.045, 0.001, -0.01, -0.01, -0.01]


@pytest.mark.parametrize("above", ["D", "Close", "Schlusskurs in Euro"])
def test_the_last_cells_of_a_sliced_column_keep_their_digits(above):
    cells = pd.Series([above, "101.25", "", "102.75", "103.55"], dtype=TEXT)[1:]
    np.testing.assert_array_equal(numbers.parse(cells, ".")[0], [101.25, np.nan, 102.75, 103.55])
    values = numbers._cast(cells, np.array([False, True, False, False]))  # with no second try
    np.testing.assert_array_equal(values, [101.25, np.nan, 102.75, 103.55])
