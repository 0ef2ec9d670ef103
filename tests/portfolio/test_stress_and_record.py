"""These tests hold stress tests to their arithmetic, and the record to what was published."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import summary, table

import smc_stack as ss
from portfolio.test_books import DAYS, HELD, PRICES, prices_of, run
from smc_stack.portfolio.core import data_of
from smc_stack.runs.portfolios import record
from smc_stack.saved.folder import opened

pytestmark = pytest.mark.usefixtures("workers_in_this_process")
WEIGHTS = "symbol,weight\nA,0.6\nB,0.4\n"


def market(days=400):
    """Return prices of an index, of what moves with it or against it, and of unrelated pegs."""
    index, bank, bond, *pegs = np.random.default_rng(0).normal(size=(7, days))
    returns = {
        "INDEX": 0.01 * index,
        "FUND": 0.01 * index,
        "TRIPLE": 0.03 * index,
        "BANK": 0.012 * (index + bank),
        "BOND": 0.01 * (-0.5 * index + 0.87 * bond),
        **{f"PEG{number}": 1e-4 * peg for number, peg in enumerate(pegs)},
    }
    return prices_of(np.column_stack(list(returns.values())), list(returns))


@pytest.fixture(scope="module")
def moves_after():
    """Return a function from a shock to the return of each asset of the market."""
    prices = market()
    portfolio = run(prices, workers=1)

    def moves(**shock):
        parts = portfolio.stress({"shock": {"shock": shock}}).iloc[0, 2:]
        return pd.Series(parts.to_numpy() * len(parts), prices.columns)

    return moves


@pytest.mark.parametrize("start", ["2024-03-01", "2024-03-02"], ids=["Friday", "Saturday"])
def test_a_replay_is_the_arithmetic(hold, start):
    Path("stress.toml").write_text(f'[spring]\nstart = {start}\nend = "2024-04-19"\n')
    prices = PRICES.rename(columns={"C": "EURUSD"}) / [1, 1, 100]
    held = "symbol,value (USD),currency\nA,600,USD\nB,-400,EUR\n"
    outcome = hold(prices, held, "--stress", "stress.toml", "--base-currency", "USD", "--report")
    growth = prices.loc["2024-04-19"] / prices.loc["2024-03-01"]
    parts = [0.6 * (growth["A"] - 1), -0.4 * (growth["B"] * growth["EURUSD"] - 1)]
    right = {"return": sum(parts), "profit": 1000 * sum(parts)}
    right |= {"part_A": parts[0], "part_B": parts[1]}
    assert table("book/stress.csv").loc["spring"].to_dict() == pytest.approx(right)
    assert "spring" in outcome.out and "spring" in Path("book/report.html").read_text()
    assert hold(prices, held).status == 0 and "spring" in summary("book")["stress"]


@pytest.mark.parametrize(
    "shock", [{"INDEX": -0.02}, {"INDEX": -0.2}, {"INDEX": 0.1}, {"INDEX": -0.1, "BANK": 0.05}]
)
def test_an_ordinary_shock_moves_the_others_by_their_betas(moves_after, shock):
    returns = np.log(market()).diff()[1:]
    betas = np.linalg.lstsq(returns[list(shock)], returns[["BANK", "BOND"]], rcond=None)[0]
    right = list(shock.values()) @ betas
    assert moves_after(**shock)[["BANK", "BOND"]].tolist() == pytest.approx(right, rel=0.15)


def test_a_default_moves_the_others_no_more_than_their_betas_say(moves_after):
    moves = moves_after(BANK=-1.0)
    assert moves["BANK"] == pytest.approx(-1)
    assert -0.42 < moves["INDEX"] < -0.15 and 0.03 < moves["BOND"] < 0.21


@pytest.mark.parametrize("peg", ["PEG0", "PEG1", "PEG2", "PEG3"])
def test_a_broken_peg_leaves_the_others_alone_and_hides_no_other_shock(moves_after, peg):
    others = ["INDEX", "BANK", "BOND"]
    assert moves_after(**{peg: 0.1})[others].abs().max() < 0.01
    both = moves_after(INDEX=-0.1, **{peg: 0.1})
    np.testing.assert_allclose(both[others], moves_after(INDEX=-0.1)[others], atol=0.01)


def test_a_fund_follows_its_index_until_it_has_lost_everything(moves_after):
    funds = ["FUND", "TRIPLE"]
    assert moves_after(INDEX=-0.3)[funds].tolist() == pytest.approx([-0.3, -0.9], rel=0.02)
    assert moves_after(INDEX=-0.9)[funds].tolist() == pytest.approx([-0.9, -1], rel=0.02)


def test_the_response_to_a_shock_is_steady_from_day_to_day():
    prices = market()[["INDEX", "BOND"]]
    scenario = {"fall": {"shock": {"INDEX": -0.05}}}
    returns = []
    for end in (-8, -4, None):
        portfolio = run(prices[:end], {"BOND": 1}, out="book")
        returns.append(portfolio.stress(scenario).loc["fall", "return"])
    assert np.ptp(returns) < 0.04 * np.mean(returns)


def test_a_huge_shock_scales_the_others_with_it():
    falls = {str(size): {"shock": {"A": size}} for size in (-0.1, -0.2, -0.5, -1.0)}
    found = run(PRICES, HELD).stress(falls)
    assert found["part_A"].tolist() == pytest.approx([-0.06, -0.12, -0.3, -0.6])
    assert found["part_B"].is_monotonic_decreasing and found["part_B"].between(-0.4, -0.01).all()


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"shock": {"a": -0.1}}, "Unknown symbol 'a'"),
        ({"shock": {"A": -10}}, "Write -10% as -0.10"),
        ({"shock": {"A": "much"}}, "The shock to A"),
        ({"shocks": {"A": -0.1}}, "Unknown key 'shocks'"),
        ({"start": "2024-03-01"}, "Give shock"),
        ({"shock": {"A": -0.1}, "others": "flat"}, "Unknown value of others 'flat'"),
        ({"start": "1/3/2024", "end": "2024-04-01"}, "is no date"),
        ({"start": "2024-03-01", "end": "2024-02-01"}, "must end after"),
        ({"start": "2008-09-01", "end": "2024-02-01"}, "no price at the start"),
        ({"start": "2024-03-01", "end": "2025-02-03"}, "no price at the end"),
    ],
)
def test_a_bad_scenario_is_refused_by_name(book, scenario, message):
    portfolio = run(PRICES[["A", "B"]][-100:]) if "start" in scenario else ss.load_portfolio(book)
    with pytest.raises(ss.InputError, match=f"'bad'.*{message}"):
        portfolio.stress({"bad": scenario})


def test_the_record_only_grows_and_says_why_the_risk_changed(hold):
    values = "symbol,value\nA,{}\nB,{}\n"
    hold(PRICES[:100], values.format(600, 400))
    first = Path("book/published.csv").read_bytes()
    hold(PRICES[:100], values.format(600, 400))
    assert Path("book/published.csv").read_bytes() == first
    hold(PRICES[:100], values.format(1200, 800))
    crash = PRICES[:101].copy()
    crash.iloc[-1] = 0.95 * crash.iloc[-2]
    hold(crash, values.format(1200, 800))
    assert Path("book/published.csv").read_bytes().startswith(first)
    records = pd.read_csv("book/published.csv")
    parts = records[["change_holdings", "change_volatilities", "change_correlations"]]
    np.testing.assert_allclose(parts.sum(axis=1)[1:], records["var99"].diff()[1:], rtol=1e-6)
    assert parts.iloc[1].tolist() == pytest.approx([records["var99"][0], 0, 0], abs=1e-6)
    assert parts.iloc[2, 0] == pytest.approx(0, abs=1e-6)
    assert parts.iloc[2, 1] > 2 * abs(parts.iloc[2, 2])
    held = pd.read_csv("book/published_holdings.csv")
    assert held["value"].tolist() == pytest.approx([600, 400, 1200, 800, 1200, 800])
    assert held["inputs"].unique().tolist() == records["inputs"].tolist()


def test_a_record_is_tested_on_the_holdings_that_it_was_published_for(hold):
    for rows, weights in ((100, WEIGHTS), (101, "symbol,weight\nC,-1\n"), (102, WEIGHTS)):
        hold(PRICES[:rows], weights)
    data = data_of(ss.load_portfolio("book"))
    with opened("book", of_portfolio=True) as folder:
        found = record.with_outcomes(data, folder)
    gains = PRICES.pct_change()
    right = [gains.loc[DAYS[100]] @ [0.6, 0.4, 0], -gains.loc[DAYS[101], "C"]]
    assert found["observed"].tolist() == pytest.approx(right)


def test_a_record_is_as_of_the_holdings_last_price_and_outlives_a_lost_file(hold):
    prices = PRICES[:60].assign(A=PRICES["A"][:59], B=PRICES["B"][:59])
    hold(prices, WEIGHTS)
    assert pd.read_csv("book/published.csv")["as_of"].tolist() == [str(DAYS[58].date())]
    Path("book/published_holdings.csv").unlink()
    assert hold(prices, WEIGHTS, "--report").status == 0


def test_a_record_with_foreign_cash_under_any_name_gets_its_outcome(hold):
    prices = PRICES.rename(columns={"C": "EURUSD"}) / [1, 1, 100]
    held = "symbol,asset class,value (USD),currency\nA,Equity,600,USD\nXQZ1,Cash,400,EUR\n"
    hold(prices[:100], held, "--base-currency", "USD")
    hold(prices[:101], "symbol,value (USD),currency\nA,600,USD\nB,400,EUR\n")
    data = data_of(ss.load_portfolio("book"))
    with opened("book", of_portfolio=True) as folder:
        found = record.with_outcomes(data, folder)
        assert record.latest_change(folder)
    right = prices.pct_change().loc[DAYS[100]] @ [0.6, 0, 0.4]
    assert found["observed"].tolist() == pytest.approx([right])
