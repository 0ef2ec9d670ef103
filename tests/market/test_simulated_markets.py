"""These tests compare the default stack with the truth on simulated market conditions."""

import html
import json
from pathlib import Path

import markets
import numpy as np
import pandas as pd
import pytest
from helpers import alone

import smc_stack as ss

SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))]
QUIET = pytest.mark.filterwarnings("ignore::smc_stack.errors.StackWarning")


@pytest.fixture(scope="module")
def bank():
    experts = ss.Stack().experts
    return lambda **settings: ss.Stack(experts, market=True, **settings)


def assert_within(factor, ours, truth):
    ratios = np.asarray(ours / truth)
    assert 1 / factor < ratios.min() and ratios.max() < factor


@pytest.mark.thorough
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("sigmas", [-20, 20])
@pytest.mark.parametrize("kind", ["echoing", "index"])
def test_a_shock_widens_both_sides(bank, returns, kind, sigmas, seed):
    """An AR(1) mean would follow the shock, and an index's leverage would calm a rise."""
    y = returns[150 * seed :][:400]
    if kind == "echoing":
        y = markets.garch_t(seed, 400)[0].ewm(alpha=0.6).mean()
    stack = bank(seed=seed)
    stack.update(y)
    before = stack.predict()
    stack.update(sigmas * before.std())
    assert (stack.predict().quantile([0.01, 0.99]) / before.quantile([0.01, 0.99]) > 1.2).all()
    assert stack.predict().std() < 15 * before.std()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("row", "size"), [(10, 3.5), (29, -2.3), (150, 4.6), (150, -0.3)])
def test_the_update_on_a_bad_price_is_undone_once_it_has_reversed(bank, seed, row, size):
    y, truth = markets.garch_t(seed, 300)
    dirty, stack = markets.with_bad_price(y, row, size), bank(seed=seed)
    with pytest.warns(ss.StackWarning, match=f"{y.index[row].date()} was reversed.*bad price"):
        forecasts = stack.update(dirty).forecasts
    assert forecasts["observed"].equals(dirty[30:])
    assert_within(3, forecasts["volatility"][row + 30 :], truth[row + 60 :])
    assert stack.events["kind"].tolist() == ["suspect_price"]
    if size == 4.6:  # without dates to count them, it is as if the two rows had never been
        with pytest.warns(ss.StackWarning):
            undated = bank(seed=seed).update(dirty.to_numpy()).log_scores
        clean = bank(seed=seed).update(np.delete(y.to_numpy(), [row, row + 1])).log_scores
        np.testing.assert_allclose(undated.iloc[row - 28 :], clean.iloc[row - 30 :])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_halt_never_narrows_the_forecast(bank, seed):
    y, truth = markets.garch_t(seed, 260)
    y.iloc[200:240] = 0.0
    stack = bank(seed=seed)
    forecasts = stack.update(y).forecasts
    assert (forecasts["q01"][173:211] < forecasts["q01"].iloc[170]).all()
    assert_within(2, forecasts["volatility"][211:215], truth.iloc[200])
    [halt] = stack.events.itertuples()
    assert (halt.kind, halt.first, halt.last) == ("halt", y.index[200], y.index[239])


def rates_on_thin_series(bank, seeds):
    breaches = []
    for seed in seeds:
        for share, builds_up in [(0.35, True), (0.6, True), (0.75, False)]:
            forecasts = bank().update(markets.seldom_traded(seed, 800, share, builds_up)).forecasts
            breaches.append(forecasts[["q01", "q05"]].gt(forecasts["observed"], axis=0))
    return pd.concat(breaches).mean()


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(1, 9), marks=pytest.mark.slow)], ids=str)
def test_quantiles_keep_their_level_on_thin_series(bank, seeds):
    rates = rates_on_thin_series(bank, seeds)
    print(rates)
    assert 0.003 < rates["q01"] < 0.018 and 0.035 < rates["q05"] < 0.065


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("row", "change", "kind"),
    [(30, 1 / 500, "floor"), (200, 1e-5, "floor"), (30, 1 / 8, "scale"), (100, 400, "scale")],
)
@QUIET
def test_the_experts_restart_when_the_scale_changes(bank, seed, row, change, kind):
    y = np.random.default_rng(seed).normal(0, 0.01, row + 150)
    y[row:] *= change
    stack = bank(seed=seed)
    stack.update(y)
    assert_within(1.5, stack.predict().std(), 0.01 * change)
    assert kind in stack.events["kind"].tolist()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("means", [(2e-4, 2e-4), (0.0, -3e-4), (5e-4, 1e-4)], ids=str)
def test_a_mean_far_above_the_noise_is_learned(bank, seed, means):
    y = np.repeat(means, [100, 150]) + np.random.default_rng(seed).normal(0, 3e-5, 250)
    stack = bank(seed=seed)
    stack.update(y)
    assert_within(1.5, stack.predict().std(), 3e-5)
    assert stack.predict().mean() == pytest.approx(means[1], abs=2e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", SEEDS)
def test_the_time_of_day_survives_short_days_missing_bars_and_daylight_saving(bank, seed):
    y, truth = markets.intraday(seed, 80)
    day, bar = np.divmod(np.arange(len(y)), 13)
    # A weekend holds more news than a night: SPY's first hour is 1.3 times as volatile after one.
    weekend = np.where((day % 5 == 0) & (bar == 0), 1.3, 1.0)
    y, truth = y * weekend, truth * weekend
    dropped = ((day % 17 == 3) & (bar > 6)) | ((day % 9 == 4) & (bar == 5))
    y, truth = y[~dropped].tz_convert("UTC"), truth[~dropped].tz_convert("UTC")
    stack = bank(seed=seed)
    forecasts = stack.update(y).forecasts
    by_volatility = (forecasts["volatility"] / truth)[-400:].groupby(truth).mean()
    assert_within(1.35, by_volatility, 1.0)
    assert_within(1.5, stack.predict().std(), 0.0065)
    midday = y.index[-7] + pd.Timedelta(days=3)
    volatilities = stack.predict_horizon(14, paths=4000).steps["volatility"]
    assert_within(1.5, volatilities[[1, 7, 14]], np.array([0.0065, 0.0007, 0.005]))
    times = [y.index[-13] + pd.Timedelta(days=3), midday - pd.Timedelta(minutes=30), midday]
    given = stack.predict_horizon(3, paths=4000, times=times).steps["volatility"]
    assert given[3] == pytest.approx(volatilities[7], rel=0.15)


def test_weekends_are_a_slot_for_a_market_that_trades_all_week(bank):
    days = pd.date_range("2020-01-04", periods=700)
    truth = pd.Series(np.where(days.day_of_week > 4, 0.004, 0.01), days)
    stack = bank()
    stack.update(truth * np.random.default_rng(0).standard_normal(700))
    assert_within(1.3, stack.predict().std(), 0.004)  # the data end on a Friday


@pytest.mark.parametrize("seed", SEEDS)
def test_without_a_pattern_the_layer_barely_changes_the_score(seed):
    times = markets.session_times(230)
    y = markets.garch_t(seed, len(times))[0].set_axis(times)
    on, off = (alone(ss.SMC(ss.models.garch(innovations="t")), y, market=m) for m in (True, False))
    cost = off.history.log_scores["it"].mean() - on.history.log_scores["it"].mean()
    print(cost)
    assert cost < 0.001


def test_on_ordinary_data_the_layer_changes_nothing(returns):
    on, off = (alone(ss.SMC(ss.models.garch()), returns[:400], market=m) for m in (True, False))
    assert on.history.log_scores.equals(off.history.log_scores)
    np.testing.assert_allclose(on.history.forecasts, off.history.forecasts, rtol=1e-12)
    assert on.events.empty


def halted():
    y, _ = markets.garch_t(0, 120)
    return y.mask((y.index >= y.index[60]) & (y.index < y.index[70]), 0.0)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (halted(), "stood still for 10 rows, 2015-03-30 to 2015-04-10"),
        (markets.seldom_traded(0, 60, 0.4, True), "Trading was thin"),
        (markets.with_bad_price(markets.garch_t(0, 80)[0], 50, 0.2), "probably a bad price"),
        (markets.garch_t(0, 120)[0] * np.repeat([1, 1e-3], 60), "floor"),
        (markets.intraday(0, 20)[0], "time of day"),
    ],
    ids=["halt", "thin", "tick", "floor", "pattern"],
)
def test_without_the_layer_the_same_conditions_draw_one_warning(y, message):
    with pytest.warns(ss.StackWarning) as caught:
        alone(ss.SMC(ss.models.garch(innovations="t")), y)
    [text] = [str(w.message) for w in caught if message in str(w.message)]
    assert "market=True" in text


@pytest.mark.parametrize("market", [True, False])
def test_prices_are_called_prices_first_and_once(returns, market):
    prices = 100 * np.exp(returns[:100].cumsum())
    stack = ss.Stack({n: ss.SMC(ss.models.garch()) for n in "ab"}, market=market)
    with pytest.warns(ss.StackWarning) as caught:
        stack.update(prices[:60])
        stack.update(prices[60:])
    assert ["look like prices" in str(warning.message) for warning in caught] == [True]


def test_no_warning_advises_a_setting_in_force():
    y = np.random.default_rng(0).normal(7.0, 1.0, 30)
    with pytest.warns(ss.StackWarning) as caught:
        alone(ss.SMC(ss.models.garch()), y)
    assert all('scale="auto"' not in str(warning.message) for warning in caught)


def test_the_command_line_says_what_happened(cli):
    y = markets.with_bad_price(markets.intraday(0, 30)[0], 200, np.log(10)).tz_localize(None)
    y.iloc[300:306] = 0.0
    np.exp(y.cumsum()).rename("close").to_csv("bars.csv")
    Path("c.toml").write_text('market = true\n[experts.a]\nmodel = "garch"')
    status, out, err = cli("forecast", "bars.csv", "--config", "c.toml", "--out", "run")
    assert status == 0 and "split" not in err and "bad price" in err
    market = json.loads(Path("run/summary.json").read_text())["market"]
    events = {event["kind"]: event for event in market["events"]}
    assert events["suspect_price"]["first"] == str(y.index[200])
    assert (events["halt"]["first"], events["halt"]["last"]) == (
        str(y.index[300]),
        str(y.index[305]),
    )
    assert market["next_time"] == "2024-03-18 10:00:00" and market["first_bars"]["rows"] == 27
    assert (
        len(market["pattern"]) == 13
        and max(market["pattern"], key=market["pattern"].get) == "10:00"
    )
    page = html.unescape(Path("run/report.html").read_text())
    assert all(event["text"] in out and event["text"] in page for event in events.values())
    assert "The pattern in time" in page and "On the 27 first bars" in page
    assert "bad price" in cli("read", "bars.csv").err


@pytest.mark.parametrize(
    ("config", "is_on"),
    [("seed = 1", True), ("market = false", False), ('[experts.a]\nmodel = "garch"', False)],
)
def test_the_layer_is_on_for_the_default_bank_alone(config, is_on):
    Path("c.toml").write_text(config)
    ss.read_config("c.toml").save("run")
    assert json.loads(Path("run/state.json").read_text())["settings"]["market"] is is_on
