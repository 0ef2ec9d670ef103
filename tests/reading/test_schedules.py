"""Lists of announcements and splits give the right dates to the right series, or say why not."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smc_stack as ss

DAYS = pd.bdate_range(end="2024-07-24", periods=60, name="Date")
PRICES = pd.Series(100 * np.exp(np.random.default_rng(0).normal(0, 0.01, 60).cumsum()), DAYS)
PRICES.name = "Close"
QUARTERS = "2023-09-30,2023-11-03\n2023-12-31,2024-01-31\n2024-03-31,2024-04-29\n"
QUARTERS += "2024-06-30,2024-07-25\n"
REPORTS = ["2023-11-03", "2024-01-31", "2024-04-29", "2024-07-25"]
ALLOWS = "The next forecast allows for the announcement of 2024-07-25"


def announcements(text):
    Path("dates.csv").write_text(text)
    return ss.Stack(bank="instant", announcements="dates.csv").announcements


@pytest.fixture
def forecast(cli):
    def run(text, name="ACME"):
        PRICES.to_csv(f"{name}.csv")
        Path("dates.csv").write_text(text)
        flags = "--bank", "instant", "--no-report", "--announcements", "dates.csv"
        return cli("forecast", f"{name}.csv", *flags, "--out", "run")

    return run


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("fiscalDateEnding,reportedDate\n" + QUARTERS, REPORTS),
        ("date,published\n" + QUARTERS, REPORTS),
        ("datadate,rdq\n" + QUARTERS.replace("-", ""), REPORTS),
        ("period_end,when\n2024-06-29,2024-07-25\n", ["2024-07-25"]),
        ("updated,date\n2024-07-01,2024-07-25\n", ["2024-07-25"]),
        (
            "date\n2024-07-26 08:00:00+10:00\n2024-10-25 21:00:00-04:00\n",
            ["2024-07-26", "2024-10-25"],
        ),
        ('Earnings Date,EPS\n"July 25, 2024 at 4 PM EDT",1.1\n', ["2024-07-25"]),
        ("date,earnings\n2024-07-24,\n2024-07-25,1\n2024-07-26,\n", ["2024-07-25"]),
        ("date,time\n2024-07-25,amc\n2024-10-24,bmo\n", ["2024-07-25", "2024-10-24"]),
    ],
)
def test_the_date_is_the_local_one_of_the_news(text, right):
    assert announcements(text)["date"].tolist() == list(pd.to_datetime(right))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,report_date\n2024-06-29,2024-07-25\n", "'date', 'report_date' could each"),
        ("stock,date\nACME,2024-07-25\nOTHER,2024-08-01\n", "2 symbols in 'stock'"),
        ("date\n01/02/2024\n03/05/2024\n", "ambiguous.* Write each date as"),
        ("date\n2024-02-30\n2024-04-25\n2024-07-25\n", "'2024-02-30'.* not a date"),
        ("symbol,date\nA,2024-04-25\n,2024-07-25\nB,2024-08-01\n", "no symbol on line 3"),
    ],
)
def test_an_ambiguous_list_is_refused(text, message):
    with pytest.raises(ss.InputError, match=message):
        announcements(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date\n2023-09-30\n2023-12-31\n2024-03-31\n2024-06-30\n", "ends of fiscal periods"),
        ("Aktie,date\nACME,2024-07-25\nOTHER,2024-08-01\n", "column 'Aktie'"),
        ("date,eps\n2024-04-25,1.5\nTBD,1.5\n2024-07-25,1.5\n", "line 3 has no date"),
    ],
)
def test_a_doubtful_list_draws_a_warning(text, message):
    with pytest.warns(ss.StackWarning, match=message):
        announcements(text)


def test_an_index_of_plain_dates_serves():
    table = pd.DataFrame({"kind": "earnings"}, DAYS[-1:].date)
    assert ss.Stack(announcements=table).announcements["date"].tolist() == [DAYS[-1]]


def test_the_titles_of_events_are_no_kinds():
    text = "date,Event Name\n2024-04-25,Q1 2024 Call\n2024-07-25,Q2 2024 Call\n"
    assert set(announcements(text)["kind"]) == {"announcement"}


@pytest.mark.parametrize(
    ("text", "is_widened", "said"),
    [
        ("fiscal,reported\n" + QUARTERS, True, "dates from 'reported', not 'fiscal'"),
        ("Aktie,date\nACME,2024-08-22\nOTHER,2024-07-25\n", False, "symbols from 'Aktie'"),
        ("isin,ticker,date\nX1,ACME,2024-07-25\nX2,B,2024-08-01\n", True, "symbols from 'ticker'"),
        ("ticker,next\nA,2024-08-06\nB,\nACME,2024-07-25\n", True, "dates from 'next'"),
        ("symbol,date\nACME.O,2024-07-25\n", True, "ACME-O, which is taken to be 'ACME'"),
        ("symbol,date\n,2024-09-18\nACME.O,2024-07-25\nB,2024-08-01\n", False, "ACME-O for ACME"),
    ],
)
def test_a_run_takes_its_own_dates_and_says_how(forecast, text, is_widened, said):
    done = forecast(text)
    assert done.status == 0 and said in done.err
    assert (ALLOWS in done.out) == is_widened


def test_a_file_may_be_named_after_a_symbol_with_a_dot(forecast):
    assert ALLOWS in forecast("symbol,date\nBRK-A,2024-08-01\nBRK-B,2024-07-25\n", "BRK.B").out


def test_a_run_that_drops_off_a_calendar_takes_no_other_firms_date(forecast, cli):
    forecast("Aktie,date\nACME,2024-06-20\nOTHER,2024-06-27\n")
    Path("dates.csv").write_text("Aktie,date\nOTHER,2024-07-25\n")
    assert "do not mention ACME" in cli("update", "run").err
    assert json.loads(Path("run/summary.json").read_text())["next"]["volatility"] < 0.015


def test_a_panel_names_the_series_that_a_list_does_not_mention(workers_in_this_process):
    Path("dates.csv").write_text("Aktie,date\nACME,2024-07-25\nBETA.O,2024-07-25\n")
    wide = pd.DataFrame({"ACME": PRICES, "BETA": PRICES})
    with pytest.warns(ss.StackWarning, match="do not mention BETA.*BETA-O for BETA"):
        ss.panel(wide[:-1], out="all", bank="instant", announcements="dates.csv")
    assert ss.panel(wide, out="all")["announcements"].notna().tolist() == [True, False]


def test_a_series_without_splits_draws_a_warning_only_if_it_may_be_misspelt(
    cli, workers_in_this_process
):
    pd.DataFrame({"ACME": PRICES, "BETA": PRICES}).to_csv("wide.csv")
    for other in ("GAMMA", "BETA.O"):
        Path("splits.csv").write_text(f"symbol,date,ratio\nACME,2020-07-01,2\n{other},2020-07-01,2")
        done = cli("panel", "wide.csv", "--bank", "instant", "--splits", "splits.csv", "--out", "a")
        assert "do not mention BETA" in done.err
        assert ("Warning" in done.err) == (other == "BETA.O")


def returns_with_splits(text):
    (PRICES / np.where(DAYS >= "2024-07-01", 4, 1)).to_csv("ACME.csv")
    Path("splits.csv").write_text(text)
    return ss.read_returns("ACME.csv", splits="splits.csv")


@pytest.mark.parametrize(
    "text",
    [
        "announced,ex_date,ratio\n2024-05-22,2024-07-01,4:1\n",
        "date,ratio\n2024-07-01T00:30:00+09:00,4\n",
        "stock,date,ratio\nACME,2024-07-01,4\nB,2024-07-01,2\nC,2024-07-02,?\n",
        "symbol,date,ratio\nＡＣＭＥ.,2024-07-01,4\nACME,2020-07-01,2\n",
        "date,split type,split factor\n2024-07-01,forward,4\n",
    ],
)
def test_a_split_is_found_among_other_columns_and_firms(text):
    np.testing.assert_allclose(returns_with_splits(text), np.log(PRICES).diff()[1:], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,split_from,split_to\n2024-07-01,1,4\n", "'split_from', 'split_to'"),
        ("record,payable,ratio\n2024-06-20,2024-06-28,4\n", "'record', 'payable'"),
        ('date,ratio\n2024-07-01,"1:1,000"\n', "line 2 has no ratio"),
        ("date,ratio\n2024-07-01,10%\n", "line 2 has no ratio"),
        ("date,ratio\n2024-07-01,4\n2024-07-01,2\n", "line 3 .* gives its date a second ratio"),
    ],
)
def test_an_ambiguous_split_is_refused(text, message):
    with pytest.raises(ss.InputError, match=message):
        returns_with_splits(text)


def test_rolls_come_from_the_column_that_changes():
    is_later = np.arange(60) >= 30
    table = pd.DataFrame(
        {"Contract": "ZX", "Expiry": np.where(is_later, "U", "M"), "Close": PRICES * 1.1**is_later}
    )
    returns = ss.read_returns(table)
    np.testing.assert_allclose(returns, np.log(PRICES).diff().drop(DAYS[[0, 30]]))
    assert "1 roll(s) in 'Expiry'" in returns.attrs["decided"]
    with pytest.raises(ss.InputError, match="'Contract', 'Expiry' could name"):
        ss.read_returns(table.assign(Contract=np.where(np.arange(60) >= 40, "U", "M")))
