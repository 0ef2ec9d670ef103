"""What a desk reads each morning: the values, the change, the currencies, and their page."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import summary, table
from scipy.stats import norm

from portfolio.test_books import DAYS, PRICES, prices_of, run

pytestmark = pytest.mark.usefixtures("few_paths")
WEIGHTS = "symbol,weight\nA,0.6\nB,0.4\n"


def headings(page):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", Path(page).read_text())


def test_the_currencies_parts_are_those_of_a_calculation_by_hand(hold):
    names = ["HOME", "PARIS", "TOKYO", "EURUSD", "USDJPY"]
    volatilities = np.array([0.01, 0.01, 0.01, 0.012, 0.015])
    returns = np.random.default_rng(0).normal(size=(700, 5)) * volatilities
    held = (
        "symbol,value (USD),currency\nHOME,300,USD\nPARIS,400,EUR\nTOKYO,-500,JPY\n"
        "CASH EUR,200,EUR\nEURUSD,-100,USD\nCASH,100,USD\n"
    )
    hold(prices_of(returns, names) / [1, 1, 1, 100, 1], held, "--base-currency", "USD")
    parts = table("book/currencies.csv")
    assert parts["exposure"].to_dict() == pytest.approx({"EUR": 500, "JPY": -500, "USD": 400})
    assert summary("book")["position"]["net_value"] == pytest.approx(400)
    # From the published covariances: exposure times the rate's covariance with the book.
    weights = table("book/contributions.csv")["weight"]
    with_book = table("book/covariance.csv") @ weights / summary("book")["next"]["volatility"]
    right = np.array([500 * with_book["EURUSD"], 500 * with_book["USDJPY"], 0]) / 1600
    assert parts["volatility"].tolist() == pytest.approx(right)
    # From the truth, in which all five series are independent.
    risks = np.array([300, 400, -500, 500, 500]) / 1600 * volatilities
    true_parts = risks[3:] ** 2 / np.linalg.norm(risks)
    assert parts["volatility"][:2].tolist() == pytest.approx(true_parts, rel=0.3)
    multiple = -norm.pdf(norm.ppf(0.025)) / 0.025
    assert parts["es025"][:2].tolist() == pytest.approx(multiple * right[:2], rel=0.2)


def test_the_changes_add_up_and_fall_on_the_holdings_that_caused_them(hold):
    def changes(prices, **values):
        hold(prices, "symbol,value\n" + "".join(f"{s},{v}\n" for s, v in values.items()))
        parts = table("book/changes.csv")
        records = pd.read_csv("book/published.csv")
        if len(records) > 1:
            causes = records.filter(like="change_").iloc[-1].tolist()
            assert parts.sum().tolist() == pytest.approx(
                [*causes, records["var99"].diff().iloc[-1]]
            )
            assert parts.sum(axis=1).tolist() == pytest.approx((2 * parts["total"]).tolist())
        return parts

    assert changes(PRICES[:100], A=600, B=400).empty
    bought = changes(PRICES[:100], A=600, B=900)
    assert bought.loc["B", "holdings"] > 5 and not bought.loc["A"].any()
    assert changes(PRICES[:100], A=600, B=900).equals(bought)
    swapped = changes(PRICES[:100], A=600, C=900)["total"]
    assert swapped["B"] < -5 and swapped["C"] > 5 and swapped["A"] == 0
    crash = PRICES[:101].copy()
    crash.iloc[-1] = crash.iloc[-2] * [0.95, 1, 1]
    shaken = changes(crash, A=600, C=900)
    assert shaken.loc["A", "volatilities"] > 4 * abs(shaken.loc["C", "volatilities"])
    assert not shaken["holdings"].any()


def test_the_page_answers_in_a_risk_managers_order(hold):
    Path("stress.toml").write_text("[fall]\nshock = { A = -0.1 }\n")
    prices = PRICES.rename(columns={"B": "<B>", "C": "EURUSD"}) / [1, 1, 100]
    prices.iloc[1:3, 1] = np.nan  # holidays, which end its warm-up later
    held = "symbol,value (USD),currency\nA,60000,USD\n<B>,-40000,EUR\nCASH,5000,USD\n"
    hold(prices[:-1], held, "--stress", "stress.toml", "--base-currency", "USD", "--horizon", 5)
    hold(prices, held, "--report")
    page = Path("book/report.html").read_text()
    assert headings("book/report.html")[:5] == [
        "What changed",
        "Risk by holding",
        "Risk by currency",
        "Stress tests",
        "Backtests",
    ]
    assert headings("book/report.html")[-2:] == ["Dependence experts", "Method and data"]
    top = page[: page.index("Risk by holding")]
    var99 = f"{summary('book')['position']['var99']:,.0f}"
    assert top.index("25,000") < top.index("105,000") < top.index(var99) < top.index("&lt;B&gt;")
    assert page.count(var99) == 1 and "5 days" in top and "<B>" not in page
    assert not re.search(r"\bsteps?\b|Listed late", page)


def test_a_stated_position_is_not_called_the_gross_value(hold):
    hold(PRICES, "symbol,weight\nA,1.5\nB,-0.3\n", "--position", 10_000, "--report")
    page = Path("book/report.html").read_text()
    assert "Net value <strong>12,000</strong>, on a position of <strong>10,000</strong>" in page
    assert "gross" not in page


def test_units_whose_changes_are_forecast_have_no_net_value(hold):
    hold(PRICES, "symbol,quantity\nA,3\nB,-1\n", "--return-type", "change", "--position", 10)
    position = summary("book")["position"]
    assert position["var99"] == pytest.approx(-10 * summary("book")["next"]["q01"])
    assert "net_value" not in position


def test_a_single_series_page_has_the_same_order(cli):
    cli("forecast", "--bank", "instant", "--position", 1e6, "--horizon", 5, "--out", "run")
    page = Path("run/report.html").read_text()
    order = headings("run/report.html")
    assert order[:2] == ["What changed", "Backtests"] and order[-1] == "Method and data"
    top = page[: page.index("Backtests")]
    before = table("run/forecasts.csv")["q01"].iloc[-1]
    assert f"from {-1e6 * np.expm1(before):,.0f} to" in top and "stayed within" in top
    assert f"{summary('run')['position']['var99']:,.0f}" in top


def test_with_others_unchanged_only_the_named_assets_move():
    prices = PRICES.rename(columns={"C": "USDJPY"})
    held = pd.DataFrame({"symbol": ["A", "B"], "weight": [0.6, 0.4], "currency": ["USD", "JPY"]})
    portfolio = run(prices, held, base_currency="USD")
    shock = {"shock": {"USDJPY": 0.05}}
    parts = portfolio.stress({"alone": shock | {"others": "unchanged"}, "spread": shock})
    assert parts.loc["alone", ["part_A", "part_B"]].tolist() == pytest.approx([0, 0.4 / 1.05 - 0.4])
    assert parts.loc["spread", "part_A"] > 0.005


def test_an_allowed_alert_is_printed_and_passes_and_so_do_the_rows_after_a_holiday(hold):
    prices = PRICES.copy()
    prices.iloc[100, 1] = np.nan
    assert hold(prices[:101], WEIGHTS, "--strict").status == 3
    assert hold(prices[:101], WEIGHTS, "--strict", "--allow", "stale_price").status == 3
    allowed = hold(prices[:101], WEIGHTS, "--strict", "--allow", "late_price")
    assert allowed.status == 0 and "[late_price]" in allowed.err
    after = hold(prices[101:102], WEIGHTS, "--strict")
    assert after.status == 0 and "Warning" not in after.err
    assert "[gap_in_rows]" in hold(prices[110:], WEIGHTS, "--strict").err


@pytest.mark.parametrize(
    ("held", "is_old"),
    [
        ("date,A,B\n2024-01-31,0.5,0.5\n2024-03-28,0.6,0.4\n", True),
        ("date,A,B\n2024-01-31,0.5,0.5\n2024-06-14,0.6,0.4\n", False),
        ("date,symbol,quantity\n2024-03-28,A,10\n2024-03-28,B,20\n", True),
        (f"date,symbol,quantity\n{DAYS[-1].date()},A,10\n{DAYS[-1].date()},B,20\n", False),
    ],
)
def test_holdings_that_are_dated_well_before_the_prices_draw_a_notice(hold, held, is_old):
    assert hold(PRICES, held, "--strict").status == 0
    codes = [notice["code"] for notice in summary("book")["notices"]]
    assert ("holdings_old" in codes) == is_old
