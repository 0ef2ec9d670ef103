"""These tests cover a portfolio's backtest over several days, and horizons without their drift."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import summary, table

import smc_stack as ss
from portfolio.test_books import HELD, PRICES, run

pytestmark = pytest.mark.usefixtures("workers_in_this_process", "few_paths")
RISING = (PRICES * np.exp(0.004 * np.arange(len(PRICES)))[:, None])[["A", "B"]]


@pytest.mark.thorough
def test_each_window_is_the_forecast_of_a_run_that_ended_before_it():
    prices = PRICES[:92].assign(B=PRICES["B"].drop(PRICES.index[71]))
    found = run(prices, HELD).backtest_horizon(10, paths=4000).forecasts
    assert found["origin"].tolist() == prices.index[30:81:10].tolist()
    held = prices.ffill()
    right = (held[40::10] / held[30:81:10].to_numpy() - 1) @ [0.6, 0.4, 0]
    np.testing.assert_allclose(found["observed"], right)
    for origin in (40, 70, 80):
        right = run(prices[: origin + 1], HELD).predict_horizon(10).sums.loc[10]
        np.testing.assert_allclose(
            found.loc[prices.index[origin + 10], right.index].astype(float), right, rtol=1e-4
        )


@pytest.mark.thorough
def test_the_command_backtests_a_portfolio(cli):
    run(RISING[:56], HELD, out="book")
    outcome = cli("backtest", "book", "--horizon", 5, "--no-drift", "--out", "tested", "--json")
    assert json.loads(outcome.out)["windows"] == 5
    assert table("tested/horizon_backtest.csv")["mean"].abs().max() < 1e-15
    assert "No window of 60 days" in cli("backtest", "book", "--horizon", 60).err


@pytest.mark.thorough
@pytest.mark.parametrize("command", ["forecast", "portfolio"])
def test_a_horizons_drift_is_shown_and_can_be_set_to_zero(cli, command):
    prices = RISING if command == "portfolio" else RISING["A"]
    again = ("update", "run") if command == "forecast" else (command, "--out", "run")
    prices[:-1].to_csv("prices.csv")
    flags = "--bank", "instant", "--horizon", 8, "--position", 100, "--out", "run"
    outcome = cli(command, "prices.csv", *flags)
    before, losses = table("run/horizon.csv").iloc[:, 1:], summary("run")["horizon"]["position"]
    drift = before["mean"].iloc[-1]
    assert f"{drift * 252 / 8:.1%} a year" in outcome.out and drift > 0.001
    assert "term structure" in Path("run/report.html").read_text()
    assert "set to zero" in cli(*again, "prices.csv", "--no-drift", "--no-report").out
    right = before.sub(before["mean"], axis=0).assign(volatility=before["volatility"])
    pd.testing.assert_frame_equal(table("run/horizon.csv").iloc[:, 1:], right)
    gained = summary("run")["horizon"]["position"]["var99"] - losses["var99"]
    assert gained == pytest.approx(100 * drift, rel=0.2)
    prices.to_csv("prices.csv")
    cli(*again, "prices.csv", "--no-report")
    assert summary("run")["horizon"]["sum"]["mean"] == 0


@pytest.mark.thorough
def test_a_stacks_backtest_can_do_without_the_drift():
    stack = ss.Stack(bank="instant")
    stack.update(ss.read_returns(RISING["A"]))
    usual, centred = (
        stack.backtest_horizon(30, paths=1000, drift=own).forecasts for own in (True, False)
    )
    np.testing.assert_allclose(centred["q05"], usual["q05"] - usual["mean"])
    assert ((centred["pit"] - usual["pit"]) * usual["mean"] >= 0).all()
    assert not centred["pit"].equals(usual["pit"])


def test_a_window_has_its_own_length_though_the_holdings_are_sold_within_it(cli):
    weights = pd.DataFrame({"A": [1, 0, 1]}, PRICES.index[[0, 44, 100]])
    run(PRICES[["A", "B"]][:125], weights, out="book", horizon=2, drift=False)
    cli("backtest", "book", "--horizon", 10, "--out", "tested")
    found = table("tested/horizon_backtest.csv")
    np.testing.assert_allclose(
        found["observed"], PRICES["A"].pct_change(10).iloc[[40, 50, 110, 120]]
    )
    assert found["mean"].abs().max() < 1e-15
