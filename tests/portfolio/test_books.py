"""These tests cover what a book holds: its calendar, its hedges, its feeds and its currencies."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import findings, summary, table

import smc_stack as ss

pytestmark = pytest.mark.usefixtures("workers_in_this_process", "few_paths")
DAYS = pd.bdate_range(end="2024-06-28", periods=160, name="date")


def prices_of(returns, names, days=None):
    index = pd.bdate_range(end=DAYS[-1], periods=len(returns), name="date")
    return pd.DataFrame(
        100 * np.exp(returns.cumsum(axis=0)), index if days is None else days, names
    )


def correlated(days, names, seed=0):
    """Return prices with a volatility of 1% a day and correlations of a half."""
    random = np.random.default_rng(seed)
    shocks = random.normal(size=(days, 1)) + random.normal(size=(days, len(names)))
    return prices_of(0.01 * shocks / np.sqrt(2), list(names))


PRICES = correlated(160, "ABC")
HELD = {"A": 0.6, "B": 0.4}


def run(prices, weights=None, **settings):
    return ss.run_portfolio(prices, weights, bank="instant", **settings)


def quietly(prices, weights=None, **settings):
    with warnings.catch_warnings(action="ignore", category=ss.StackWarning):
        return run(prices, weights, **settings)


def spoiled(kind):
    prices = PRICES.copy()
    if kind == "tick":
        prices.iloc[-3, 2] *= 10
    elif kind == "frozen":
        prices.iloc[-30:, 2] = prices.iloc[-31, 2]
    elif kind == "weekends":
        days = pd.date_range(DAYS[0], DAYS[-1] + pd.Timedelta(days=2), name="date")
        coin = prices_of(np.random.default_rng(1).normal(0, 0.05, (len(days), 1)), ["C"], days)
        prices = prices[["A", "B"]].join(coin, how="outer")
    return prices


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["sound", "tick", "frozen", "weekends"])
def test_an_asset_that_is_not_held_moves_nothing(kind):
    alone, beside = run(PRICES[["A", "B"]], HELD), quietly(spoiled(kind), HELD | {"C": 0})
    np.testing.assert_allclose(beside.forecasts, alone.forecasts, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(beside.predict().summary(), alone.predict().summary(), rtol=1e-6)
    forecast, weights = beside.predict(), pd.Series(HELD | {"C": 0})
    assert weights @ forecast.covariance @ weights == pytest.approx(forecast.std() ** 2)
    assert np.linalg.eigvalsh(forecast.covariance)[0] > 0


@pytest.mark.thorough
def test_a_book_is_valued_on_weekdays_unless_all_of_it_trades_all_week():
    prices = spoiled("weekends")
    mixed = run(prices, {"A": 0.5, "C": 0.5}, out="mixed")
    right = prices.loc[DAYS].pct_change() @ [0.5, 0, 0.5]
    np.testing.assert_allclose(mixed.forecasts["observed"], right[31:])
    assert summary("mixed")["next_time"] == "2024-07-01"
    run(prices, {"C": 1}, out="coin")
    assert [summary(name)["calendar"] for name in ("mixed", "coin")] == ["weekdays", "all"]
    with pytest.warns(ss.StackWarning, match="keeps the all"):
        run(prices, {"C": 1}, out="coin", calendar="weekdays")
    assert table("coin/forecasts.csv").index[-1] == "2024-06-30"
    every_day = run(prices[:-2], {"A": 0.5, "C": 0.5}, calendar="all").predict()
    assert every_day.contributions.loc["A", "volatility"] == 0  # it is closed on Saturday


@pytest.mark.parametrize("is_filled", [False, True])
def test_a_monthly_asset_among_daily_ones_is_refused(is_filled):
    prices = correlated(800, "AM")
    prices["M"] = prices["M"].groupby(lambda day: (day.year, day.month)).tail(1)
    with pytest.raises(ss.InputError, match="'M' cannot be held. Its price's moves are 29 times"):
        quietly(prices.ffill() if is_filled else prices, {"A": 0.5, "M": 0.5})


@pytest.mark.thorough
def test_a_horizon_allows_for_a_market_that_follows_another():
    news = np.random.default_rng(0).normal(0, 0.01, 601)
    portfolio = run(prices_of(np.column_stack([news[1:], news[:-1]]), ["A", "B"]))
    both, one = (portfolio.predict_horizon(10, w).sums["volatility"] for w in (None, {"A": 1}))
    # The two halves share nine of ten days' news.
    assert both[10] / both[1] == pytest.approx(np.sqrt(19 / 10) * one[10] / one[1], rel=0.05)


def test_a_close_hedge_has_its_own_small_risk():
    random = np.random.default_rng(0)
    gains = np.expm1(ss.sp500().to_numpy()[:300])
    inverse = -gains + random.normal(0, 1e-4, len(gains))
    portfolio = run(prices_of(np.log1p(np.column_stack([gains, inverse])), ["A", "B"]))
    for found in (portfolio.predict().std(), portfolio.forecasts["volatility"].median()):
        assert 1 / 1.4 < found / 0.5e-4 < 1.4


def test_a_hedge_that_is_exact_but_for_rounded_prices_passes_its_backtest():
    portfolio = run(PRICES[["A"]].assign(B=(3 * PRICES["A"]).round(4)), {"A": 1, "B": -1})
    assert portfolio.predict().std() < 1e-6
    assert (portfolio.forecasts["observed"] < portfolio.forecasts["q01"]).sum() <= 4


def test_an_exact_hedge_has_no_risk_and_no_breach():
    prices = PRICES[["A"]].assign(B=3 * PRICES["A"])
    portfolio = run(prices, {"A": 1, "B": -1})
    assert portfolio.predict().std() == 0
    assert not (portfolio.forecasts["observed"] < portfolio.forecasts["q01"]).any()
    assert not portfolio.evaluate().value_at_risk["breaches"].any()


@pytest.mark.thorough
@pytest.mark.parametrize("last_rows", [np.nan, "frozen"])
def test_a_holding_whose_feed_died_keeps_its_risk_and_fails_a_strict_job(hold, last_rows):
    prices, weights = PRICES[["A", "B"]].copy(), "symbol,weight\nA,0.2\nB,0.8\n"
    assert hold(prices, weights, "--strict", out="sound").status == 0
    prices.iloc[-25:, 1] = prices.iloc[-26, 1] if last_rows == "frozen" else last_rows
    assert hold(prices, weights, "--strict").status == 3
    assert any("B" in alert for alert in summary("book")["alerts"])
    assert ("zero_returns" if last_rows == "frozen" else "stale_price", "B") in findings("book")
    ratio = summary("book")["next"]["q01"] / summary("sound")["next"]["q01"]
    # A frozen price is taken for a halt, after which the next move is larger.
    assert 0.8 < ratio < (2.2 if last_rows == "frozen" else 1.2)


def test_a_price_that_falls_to_zero_loses_the_holding():
    prices = PRICES[["A", "B"]].copy()
    prices.iloc[-5:, 1] = 0.0
    observed = quietly(prices, HELD).forecasts["observed"]
    assert observed[DAYS[-5]] == pytest.approx(0.6 * prices["A"].pct_change()[DAYS[-5]] - 0.4)


def test_a_holding_in_its_warm_up_counts_in_what_was_observed():
    prices = PRICES[["A", "B"]].assign(B=PRICES["B"][80:])
    rows = run(prices, HELD).forecasts.loc[DAYS[81:110]]
    np.testing.assert_allclose(rows["observed"], (prices.pct_change() @ [0.6, 0.4])[81:110])
    assert rows["volatility"].median() == pytest.approx(0.0087, rel=0.3)


@pytest.mark.thorough
@pytest.mark.parametrize("pair", ["EURUSD", "USDEUR=X"])
def test_a_foreign_holding_has_the_risk_of_its_converted_price(pair):
    local = correlated(400, ["A", "B", "rate"], seed=2)
    converted = local[["A", "B"]].assign(B=local["B"] * local["rate"])
    prices = local[["A", "B"]].assign(**{pair: local["rate"] ** (1 if pair == "EURUSD" else -1)})
    held = pd.DataFrame({"symbol": ["A", "B"], "weight": [0.3, 0.7], "currency": ["USD", "EUR"]})
    ours, right = run(prices, held, base_currency="usd"), run(converted, {"A": 0.3, "B": 0.7})
    np.testing.assert_allclose(ours.forecasts["observed"], right.forecasts["observed"], atol=1e-12)
    assert (ours.forecasts["q01"] / right.forecasts["q01"]).median() == pytest.approx(1, abs=0.1)
    one, other = ours.predict(), right.predict()
    assert one.quantile(0.01) == pytest.approx(other.quantile(0.01), rel=0.1)
    for found in (lambda f: f.contributions["volatility"], lambda f: f.scenarios().std()):
        assert found(one)["B"] == pytest.approx(found(other)["B"], rel=0.15)
    assert ours.predict_horizon(5).sums.loc[5, "q01"] == pytest.approx(
        right.predict_horizon(5).sums.loc[5, "q01"], rel=0.1
    )
    with pytest.warns(ss.StackWarning, match="EUR, USD, and none is converted"):
        run(prices[:40], held)
    with pytest.raises(ss.InputError, match="no series converts that to GBP"):
        run(prices[:40], held, base_currency="GBP")


def test_quantities_are_valued_in_the_base_currency_with_their_cash(hold):
    prices = PRICES.rename(columns={"C": "EURUSD"}) / [1, 1, 100]
    held = "symbol,quantity,currency\nA,10,USD\nB,-20,EUR\nCash EUR,500,EUR\nCash,300,USD\n"
    assert hold(prices, held, "--base-currency", "USD").status == 0
    rate = prices["EURUSD"]
    values = pd.DataFrame({"A": 10 * prices["A"], "B": -20 * prices["B"] * rate, "€": 500 * rate})
    gross = values.abs().sum(axis=1) + 300
    assert summary("book")["position"]["amount"] == pytest.approx(gross.iloc[-1])
    right = values.sum(axis=1).diff() / gross.shift()
    np.testing.assert_allclose(table("book/forecasts.csv")["observed"], right[31:], atol=1e-12)
    parts = table("book/contributions.csv")
    assert parts.loc["Cash EUR", "weight"] == pytest.approx((values["€"] / gross).iloc[-1])
    assert parts["volatility"].sum() == pytest.approx(summary("book")["next"]["volatility"])


def test_cash_is_the_same_as_no_line():
    with_cash = run(PRICES[:60].assign(CASH=1.0), {"A": 0.4, "B": 0.3, "CASH": 0.3})
    assert with_cash.forecasts.equals(run(PRICES[:60], {"A": 0.4, "B": 0.3}).forecasts)


def test_flags_are_remembered_or_refused(hold):
    weights = "symbol,weight\nA,0.6\nB,0.4\n"
    hold(PRICES[:100], weights, "--position", 1e6, "--horizon", 3, "--seed", 4)
    outcome = hold(PRICES[:101], weights, "--seed", 5, "--warmup", 20)
    found = summary("book")
    assert (found["seed"], found["position"]["amount"]) == (4, 1e6)
    assert table("book/horizon.csv").index.max() == 3
    assert "keeps the 4" in outcome.err and "keeps the 30" in outcome.err
    outcome = hold(PRICES[:101], weights, "--end", str(DAYS[80].date()))
    assert outcome.status == 2 and "--end" in outcome.err


def test_a_late_listing_says_that_it_rewrote_past_rows(cli):
    late, flags = PRICES.assign(C=PRICES["C"][70:]), ("--bank", "instant", "--no-report")
    for prices in (late[["A", "B"]][:120], late):
        prices.to_csv("prices.csv")
        outcome = cli("portfolio", "prices.csv", "--out", "book", *flags)
    assert "Past rows of forecasts.csv" in outcome.err
    assert len(table("book/forecasts_replaced_1.csv")) == 89


def test_weights_in_money_are_not_printed_as_percentages(hold):
    outcome = hold(PRICES[:60], "symbol,weight\nA,60000000\nB,-30000000\n")
    assert "%" not in outcome.out.split("step after")[1].splitlines()[0]


@pytest.mark.parametrize("held", ["weight", "quantity", "dated"])
@pytest.mark.thorough
def test_daily_updates_equal_one_run(hold, held):
    prices = spoiled("weekends")[:130].assign(EURUSD=correlated(160, "X", 5)["X"] / 100)
    prices.loc[prices.index[-5], "A"] *= 10  # a bad tick, which the next day takes back
    weights = {
        "weight": "symbol,weight,currency\nA,0.6,EUR\nC,-0.4,USD\n",
        "quantity": "symbol,quantity,currency\nA,60,EUR\nB,40,USD\n",
        "dated": f"date,symbol,value\n{DAYS[40].date()},A,6\n{DAYS[40].date()},B,4\n"
        f"{DAYS[90].date()},A,3\n{DAYS[90].date()},C,4\n",
    }[held]
    flags = ("--base-currency", "USD") * (held != "dated")
    assert hold(prices, weights, *flags, out="whole").status == 0
    for rows in range(123, 131):
        assert hold(prices[:rows], weights, *flags).status == 0
    for name in ("forecasts", "log_scores", "contributions", "covariance"):
        pd.testing.assert_frame_equal(table(f"book/{name}.csv"), table(f"whole/{name}.csv"))


def test_values_beside_weights_give_a_position_in_the_base_currency():
    prices = PRICES[:40].rename(columns={"C": "USDJPY"})
    held = {
        "symbol": ["A", "B"],
        "weight": [0.6, 0.4],
        "value (JPY)": [9e6, 6e6],
        "currency": "USD",
    }
    portfolio = run(prices, pd.DataFrame(held), base_currency="USD")
    assert portfolio.position == pytest.approx(15e6 / prices["USDJPY"].iloc[-1])
    assert run(prices, pd.DataFrame(held), return_type="change").position is None
    with pytest.warns(ss.StackWarning, match="No holding's currency is known"):
        run(prices, HELD | {"USD": 0.1}, base_currency="USD")


def test_units_that_have_become_worthless_count_for_nothing():
    prices = PRICES[["A", "B"]][:60].copy()
    prices.iloc[-15:, 1] = 0.0
    portfolio = quietly(prices, pd.DataFrame({"symbol": ["A", "B"], "quantity": 100}))
    assert portfolio.position == pytest.approx(100 * prices["A"].iloc[-1])
    assert portfolio.forecasts["observed"].iloc[-1] == pytest.approx(
        prices["A"].pct_change().iloc[-1]
    )
    lost = quietly(prices, {"B": 1}).forecasts.iloc[-1]
    assert lost["observed"] == -1 and -0.05 < lost["q01"] < -0.01


def test_dated_quantities_follow_a_split():
    raw = PRICES[["A", "B"]][:60] / np.where(np.arange(60) >= 50, 4, 1)[:, None] ** [1, 0]
    held = pd.DataFrame(
        {"date": DAYS[[35, 35, 55, 55]], "symbol": list("ABAB"), "quantity": [10, 10, 40, 10]}
    )
    splits = pd.DataFrame({"date": [DAYS[50]], "ratio": 4, "symbol": "A"})
    right = (PRICES["A"] / (PRICES["A"] + PRICES["B"]))[35:59]
    np.testing.assert_allclose(run(raw, held, splits=splits).holdings["A"], right)


def test_a_position_that_rescales_money_warns_and_the_gross_value_is_named(hold):
    held = "symbol,value\nA,900\nB,-300\nCASH,-100\n"
    outcome = hold(PRICES[:60], held)
    assert "of the gross value, 1,300" in outcome.out + outcome.err and "Warning" not in outcome.err
    assert "every holding and loss by 0.385" in hold(PRICES[:60], held, "--position", 500).err


def test_every_holding_without_prices_is_named_at_once(hold):
    outcome = hold(PRICES[:60], "symbol,value\nA,900\n-A240119C200,-30\n912797GK7,100\n")
    assert outcome.status == 2 and "'-A240119C200'" in outcome.err and "'912797GK7'" in outcome.err
