"""These tests follow portfolios from prices to their folder."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import findings, summary, table
from helpers import ONE_GARCH, contents
from scipy import stats

import smc_stack as ss
from portfolio.test_dependence import CORRELATION, SCALES
from smc_stack.portfolio.state import learning
from smc_stack.reading.holdings.positions import read_holdings
from smc_stack.runs.portfolios import series
from smc_stack.saved.folder import opened
from smc_stack.smc.filter import Filter

pytestmark = pytest.mark.usefixtures("workers_in_this_process")
FILES = ("log_scores", "weights", "forecasts", "covariance", "correlation", "contributions")


def log_returns(days, seed):
    """Return normal log returns that are tied by a t copula."""
    shocks = stats.multivariate_t(shape=CORRELATION, df=8, seed=seed).rvs(days)
    return SCALES * stats.norm.ppf(stats.t.cdf(shocks, 8))


def simulated(days):
    returns = log_returns(days, seed=0)
    days = pd.bdate_range("2020-01-01", periods=days, name="date")
    return pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), days, list("ABCD"))


PRICES = simulated(120)
RAGGED = PRICES.assign(
    B=PRICES["B"][45:], C=PRICES["C"][:90], D=PRICES["D"].drop(PRICES.index[[60, 75, 99]])
)


def run(prices, weights=None, **settings):
    Path("one.toml").write_text(ONE_GARCH)
    return ss.run_portfolio(prices, weights, config="one.toml", **settings)


@pytest.fixture
def command(cli, small_config):
    def call(prices, *flags, out="book"):
        prices.to_csv("prices.csv")
        flags = "--config", small_config, "--out", out, "--no-report", *flags
        return cli("portfolio", "prices.csv", *flags)

    return call


def assert_same_portfolio(folder, other):
    for name in (*(f"{name}.csv" for name in FILES), "summary.json", "portfolio.bin"):
        assert Path(folder, name).read_bytes() == Path(other, name).read_bytes(), name


@pytest.mark.thorough
def test_a_known_copula_is_recovered():
    weights = pd.Series([0.6, -0.2, 0.3, 0.5], list("ABCD"))
    portfolio = run(simulated(900), weights, levels=0.975)
    truth = pd.DataFrame(np.expm1(log_returns(80_000, 1)), columns=weights.index)
    rows, forecast = portfolio.forecasts[-500:], portfolio.predict()
    for name, level in {"q01": 0.01, "q05": 0.05, "q99": 0.99}.items():
        assert rows[name].mean() == pytest.approx((truth @ weights).quantile(level), rel=0.08)
    np.testing.assert_allclose(forecast.correlation, CORRELATION, atol=0.11)
    assert stats.kstest(portfolio.forecasts["pit"], "uniform").pvalue > 0.01
    z = np.log(simulated(900)).diff()[-500:] / SCALES
    copula = ss.dependence.StudentCopula(CORRELATION, 8)
    best = np.mean([copula.log_density(row) for row in stats.norm.cdf(z)])
    best += (stats.norm.logpdf(z) - np.log(SCALES)).sum(axis=1).mean()
    assert best - 0.08 < portfolio.log_scores["stack"][-500:].mean() < best + 0.01
    parts, numbers = forecast.contributions, forecast.summary()
    for name in ("volatility", "es025", "es975"):
        assert parts[name].sum() == pytest.approx(numbers[name], rel=1e-9)
    assert weights @ forecast.covariance @ weights == pytest.approx(forecast.std() ** 2)
    draws = forecast.scenarios(40_000)
    assert (draws @ weights).quantile(0.05) == pytest.approx(numbers["q05"], rel=0.03)
    np.testing.assert_allclose(draws.cov(), forecast.covariance, atol=6e-6)
    assert forecast.losses(-100)["es975"] == pytest.approx(100 * numbers["es975"])


def test_one_asset_has_the_numbers_of_its_own_stack():
    portfolio, stack = run(PRICES["B"].to_frame("close")), ss.read_config("one.toml")
    own = stack.update(ss.read_returns(PRICES["B"]))
    ours, theirs = portfolio.forecasts, own.forecasts
    assert portfolio.log_scores["stack"].tolist() == pytest.approx(own.log_scores["stack"].tolist())
    for name in ("observed", "q01", "q05", "q99"):
        np.testing.assert_allclose(ours[name], np.expm1(theirs[name]), rtol=5e-4)
    np.testing.assert_allclose(ours["pit"], theirs["pit"], atol=1e-3)
    np.testing.assert_allclose(ours["volatility"], theirs["volatility"], rtol=0.02)
    np.testing.assert_allclose(ours["es025"], np.expm1(theirs["es025"]), rtol=0.005)
    assert portfolio.predict().quantile(0.01) == pytest.approx(
        np.expm1(stack.predict().quantile(0.01)), rel=5e-4
    )
    ours, theirs = portfolio.predict_horizon(5), stack.predict_horizon(5)
    for name in ("steps", "sums"):
        right = np.expm1(getattr(theirs, name)["q01"])
        np.testing.assert_allclose(getattr(ours, name)["q01"], right, rtol=1e-3)


def test_the_order_of_the_assets_changes_nothing():
    one, other = run(RAGGED), run(RAGGED[list("DBCA")])
    np.testing.assert_allclose(one.log_scores, other.log_scores, rtol=1e-9)
    np.testing.assert_allclose(one.forecasts, other.forecasts, rtol=1e-6, atol=1e-9)


def test_no_row_depends_on_its_own_day_or_a_later_one():
    whole, moved = run(RAGGED), RAGGED[:70].copy()
    moved.iloc[-1] *= [1.05, 0.9, 1.0, 0.97]
    with pytest.warns(ss.StackWarning, match="B is left out"):
        early = run(moved)
    before = early.forecasts.drop(columns=["observed", "pit"])
    # B is in its warm-up, so it updates the whole run's correlations but not the early run's.
    np.testing.assert_allclose(before[:16], whole.forecasts[before.columns][:16], rtol=1e-9)
    moved = RAGGED[:101].copy()
    moved.iloc[-1] *= [1.05, 0.9, 1.0, 0.97]
    with pytest.warns(ss.StackWarning, match="'C' has had no price for 10 days"):
        early, rows = run(moved), slice(moved.index[-1])
    assert early.weights.equals(whole.weights[rows])
    assert early.forecasts[before.columns].equals(whole.forecasts[before.columns][rows])
    assert early.forecasts["observed"].iloc[-1] != whole.forecasts["observed"][rows].iloc[-1]


def test_a_ragged_universe_is_forecast_and_described(command):
    prices = RAGGED.assign(E=(2 * RAGGED["A"]).round(4), F=PRICES["A"][-10:], G=np.nan)
    prices.loc[prices.index[50:56], "D"] = prices["D"].iloc[49]
    status, out, err = command(prices, "--report", "--json")
    assert status == 0 and "F is left out" in err and "G is left out" in err
    found, forecasts = json.loads(out), table("book/forecasts.csv")
    assert found == summary("book") and np.isfinite(forecasts).all(axis=None)
    assert np.isfinite(table("book/log_scores.csv")).all(axis=None)
    each, notes = found["assets"], " ".join(found["notes"])
    assert (each["D"]["missing"], each["D"]["stale"], each["E"]["copy_of"]) == (3, 5, "A")
    for said in ("late", "B (2020-04-16)", "delisted", "C (last 2020-05-05)", "Stale", "E (A)"):
        assert said in notes
    assert table("book/contributions.csv")["weight"].to_dict() == dict.fromkeys("ABDE", 0.25)
    simple = prices.ffill().pct_change().fillna(0)
    assert forecasts.loc["2020-03-25", "observed"] == pytest.approx(
        simple.loc["2020-03-25", list("ACDE")].mean()
    )
    assert Path("book/report.html").read_text().count("<picture>") == 4


def test_a_copy_is_its_original():
    twice = run(PRICES[["A", "C"]].assign(E=PRICES["A"]), {"A": 0.2, "E": 0.3, "C": 0.5})
    once = run(PRICES[["A", "C"]])
    assert (twice.forecasts["q01"] / once.forecasts["q01"]).median() == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(twice.log_scores["stack"], once.log_scores["stack"], atol=1e-9)
    assert twice.predict({"A": 1, "E": -1}).summary().abs().max() < 1e-9


def test_a_close_tracker_is_no_copy():
    noise = np.exp(np.random.default_rng(0).normal(0, 1e-4, len(PRICES)).cumsum())
    spread = run(PRICES[["A"]].assign(B=PRICES["A"] * noise), {"A": 1, "B": -1})
    assert spread.predict().std() > 0.8e-4


def test_daily_prices_are_matched_by_date_whatever_their_stamps():
    plain, days = run(PRICES[["A", "B"]][:50]), PRICES[:50]
    zoned = [days[["A"]].tz_localize("America/New_York"), days[["B"]].tz_localize("Asia/Tokyo")]
    for stamped in (zoned, [days[["A"]].shift(16, "h"), days[["B"]]]):
        found = run(stamped)
        assert found.symbols == ["A", "B"] and found.forecasts.equals(plain.forecasts)


@pytest.mark.parametrize(
    ("step", "rows", "code"),
    [
        ("B", 1, "late_price"),
        ("B", 5, "late_price"),
        ("B", 6, "stale_price"),
        ("B", 12, "stale_price"),
        ("min", 12, "late_price"),
    ],
)
def test_a_missing_price_is_late_for_five_days_and_then_stale(step, rows, code):
    prices = PRICES[["A", "B"]][:60].set_axis(pd.date_range("2024-01-02", periods=60, freq=step))
    with pytest.warns(ss.StackWarning, match="'B'"):
        run(prices.assign(B=prices["B"][:-rows]), {"A": 0.5, "B": 0.5}, out="book")
    assert findings("book") == [(code, "B")]


def test_a_pause_is_counted_in_days_and_a_year_by_what_is_held():
    minutes = PRICES[["A", "B"]][:60].set_axis(pd.date_range("2024-01-02", periods=60, freq="min"))
    with pytest.warns(ss.StackWarning, match="'B' has no price after"):
        paused = run(minutes.assign(B=minutes["B"][:45]))
    assert paused.predict().holdings.tolist() == [0.5, 0.5]
    all_week = PRICES[["B"]][:68].set_axis(pd.date_range(PRICES.index[0], periods=68))
    run([PRICES[["A"]][:50], all_week], {"A": 1}, out="book")
    assert summary("book")["steps_per_year"] == 252


def test_weights_dated_within_a_week_wait_for_the_next():
    weekly = PRICES[["A", "B"]][:40].set_axis(pd.date_range("2020-01-03", periods=40, freq="7D"))
    weights = pd.DataFrame({"A": [1]}, weekly.index[[35]] - pd.Timedelta(days=1))
    assert run(weekly, weights).forecasts.index[0] == weekly.index[36]


def test_a_folder_is_a_run_or_a_portfolio_and_keeps_its_weights_or_says_so(start, command, cli):
    start(PRICES["A"][:40], "book")
    Path("w.csv").write_text("symbol,weight\nA,1\n")
    command(PRICES[["A", "B"]][:40], "--overwrite", "--weights", "w.csv")
    assert "holds a portfolio" in cli("update", "book").err
    assert "equal ones replace" in command(PRICES[["A"]][:41]).err
    assert list(summary("book")["assets"]) == ["A", "B"]
    start(PRICES["A"][:40], "book", "--overwrite")
    assert not {"portfolio.json", "covariance.csv"} & contents("book").keys()


def test_more_assets_than_rows_and_the_limit(monkeypatch):
    random = np.random.default_rng(0)
    returns = 0.01 * (random.normal(size=(14, 1)) + random.normal(size=(14, 16)))
    wide = pd.DataFrame(returns, PRICES.index[:14]).add_prefix("S")
    portfolio = run(wide, warmup=8, out="book")
    assert np.isfinite(portfolio.log_scores).all(axis=None)
    assert np.linalg.eigvalsh(portfolio.predict().covariance)[0] > 0
    assert "more assets (16) than days (14)" in summary("book")["notes"][0]
    monkeypatch.setattr(series, "MOST_ASSETS", 15)
    with pytest.raises(ss.InputError, match="16 assets, and a portfolio takes at most 15"):
        run(wide)


def test_the_next_day_continues_and_equals_one_run(command, monkeypatch):
    command(RAGGED, out="whole")
    command(RAGGED[:100])
    take, taken = learning.DependenceLearner._after_day, []
    monkeypatch.setattr(
        learning.DependenceLearner,
        "_after_day",
        lambda *given: taken.append(given[-1]) or take(*given),
    )
    assert command(RAGGED[:101]).status == command(RAGGED[101:]).status == 0
    assert taken == list(range(99, 119))
    assert_same_portfolio("book", "whole")


@pytest.mark.thorough
def test_a_late_price_or_a_new_asset_also_equals_one_run(command):
    command(RAGGED, out="whole")
    command(RAGGED[:110].assign(A=RAGGED["A"][:109]).drop(columns="B"))
    command(RAGGED)
    assert_same_portfolio("book", "whole")


@pytest.mark.thorough
def test_a_changed_past_changes_nothing_unless_it_is_revised(command):
    command(PRICES[:100])
    before, revised = contents("book"), PRICES.copy()
    revised.iloc[50, 3] *= 1.01
    outcome = command(revised)
    assert outcome.status == 2 and "D: The past differs" in outcome.err
    assert contents("book") == before
    command(revised, "--revise")
    assert contents("book")["forecasts_replaced_1.csv"] == before["forecasts.csv"]
    command(revised, out="whole")
    assert_same_portfolio("book", "whole")


def test_dying_at_any_step_leaves_the_old_portfolio_or_the_new(command, monkeypatch):
    command(PRICES[["A", "B"]][:110])
    old, snapshots, replace = contents("book"), [], os.replace

    def watched(source, target):
        if source != target and "book" in Path(target).parts:
            snapshots.append(shutil.copytree("book", f"snapshot{len(snapshots)}"))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", watched)
        command(PRICES[["A", "B"]])
    new, days = contents("book"), []
    for snapshot in snapshots:
        days.append(len(ss.load_portfolio(snapshot).forecasts))
        found = {n: c for n, c in contents(snapshot).items() if not n.startswith(".staging")}
        assert found == (old if days[-1] == 79 else new)
    assert days == sorted(days) and set(days) == {79, 89}


@pytest.mark.thorough
def test_other_weights_rerun_no_filter(command, monkeypatch):
    Path("w.csv").write_text("symbol,weight\nA,150%\nC,-40%\n")
    command(PRICES, "--weights", "w.csv", out="whole")
    command(PRICES)
    monkeypatch.setattr(Filter, "advance", None)
    what_if = ss.load_portfolio("book").with_weights({"A": 1.5, "C": -0.4})
    np.testing.assert_allclose(what_if.forecasts, table("whole/forecasts.csv"), rtol=1e-9)
    right = (PRICES.pct_change() @ [1.5, 0, -0.4, 0])[31:]
    np.testing.assert_allclose(what_if.forecasts["observed"], right)
    assert command(PRICES, "--weights", "w.csv").status == 0
    assert_same_portfolio("book", "whole")


def test_weights_that_look_like_percentages_draw_a_warning():
    with pytest.warns(ss.StackWarning, match="add up to 100"):
        run(PRICES[["A", "B"]][:35], {"A": 60, "B": 40})


def test_dated_weights_hold_from_the_next_day():
    dates = pd.to_datetime(["2020-03-10", "2020-04-03", PRICES.index[-1], "2021-01-01"])
    weights = pd.DataFrame({"A": [1, 0, 2, 3], "B": [0, -1, 0, 3]}, dates)
    portfolio = run(PRICES[["A", "B"]], weights, out="book")
    simple, observed = PRICES.pct_change(), portfolio.forecasts["observed"]
    assert str(observed.index[0].date()) == "2020-03-11"
    right = pd.concat([simple["A"]["2020-03-11":"2020-04-03"], -simple["B"]["2020-04-04":]])
    np.testing.assert_allclose(observed, right)
    assert ss.load_portfolio("book").predict().holdings.tolist() == [2, 0]


@pytest.mark.parametrize(
    "text",
    [
        "symbol,weight\nNA,0.75\n0700,-0.25\n",
        "NA,0.75\n0700,-0.25\n",
        "symbol,weight\nNA,7.5E-01\n0700,-2.5E-01\n",
        "Ticker;Weight\nNA;0,75\n0700;-0,25\n",
        "weight,name,symbol\n75%,One,NA\n-25%,Two,0700\n",
        "symbol,Weight (%)\nNA,75\n0700,-25\n",
        "date,symbol,weight\n2020-01-02,NA,1\n2020-01-31,NA,0.75\n2020-01-31,0700,-0.25\n",
        "date,NA,0700\n2020-01-31,0.75,-0.25\n2020-01-02,1,\n",
    ],
)
def test_files_of_weights(text):
    Path("w.csv").write_text(text)
    assert read_holdings("w.csv").amounts.iloc[-1].to_dict() == {"NA": 0.75, "0700": -0.25}


@pytest.mark.parametrize("header", ["symbol,weight\n", ""])
@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize("cell", ["#REF!", "about 0.2", ""])
def test_a_holding_with_a_bad_weight_is_never_dropped(header, row, cell):
    lines = [f"S{n},{cell if n == row else 0.25}\n" for n in range(4)]
    Path("w.csv").write_text(header + "".join(lines))
    with pytest.raises(ss.InputError):
        read_holdings("w.csv")


@pytest.mark.parametrize(
    ("prices", "weights", "message"),
    [
        (PRICES, {"A": 1, "b": 1}, "Unknown symbol in the weights: 'b'. Did you mean 'B'"),
        (PRICES, [0.25] * 4, "must name their assets"),
        (PRICES, {"A": np.nan, "B": 1}, "weight of 'A' is missing"),
        (PRICES, {"A": 0}, "Every weight is zero"),
        (PRICES, pd.Series([1, 2], ["A", "A"]), "'A' has two weights"),
        (PRICES.assign(A=PRICES["A"][-9:]), {"A": 1}, "'A' is held, but has no forecast"),
        (100 * PRICES.pct_change(), None, "pass --percent"),
        (PRICES.assign(A=[*PRICES["A"][1:], "oops"]), None, "A: .*'oops'"),
        (PRICES, pd.DataFrame({"symbol": ["A"], "price": [3]}), "must be called weight"),
        (PRICES, pd.DataFrame({"symbol": ["A"], "side": ["Short"], "weight": [1]}), "minus sign"),
        (PRICES, pd.DataFrame({"date": ["03/01/2020"], "A": [1]}), "such as 2024-01-31"),
        (["absent.csv", PRICES], None, "absent.csv"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_by_name(prices, weights, message):
    with pytest.raises(ss.InputError, match=message):
        run(prices, weights, out="book")
    assert not set(contents("book")) - {".lock"}


@pytest.mark.thorough
def test_users_own_dependence_and_any_combiner(command):
    Path("own.py").write_text(
        "class Apart:\n"
        "    def init(self, symbols): self.count = len(symbols)\n"
        "    def predict(self, state): return self\n"
        "    def update(self, state, pit): return state\n"
        "    def log_density(self, pit): return 0.0\n"
        "    def sample(self, random, count): return random.random((count, self.count))\n"
        "class Broken(Apart):\n"
        "    def log_density(self, pit): return 1 / 0\n"
    )
    assert command(PRICES, "--dependence", "own.py:Apart", "--combiner", "eg").status == 0
    scores = table("book/log_scores.csv")
    own = sum(table(f"book/assets/{name}/log_scores.csv")["stack"] for name in PRICES)
    np.testing.assert_allclose(scores["Apart"], own)
    combined = ss.combine(scores, "eg")
    np.testing.assert_allclose(table("book/weights.csv"), combined.weights)
    np.testing.assert_allclose(scores["stack"], combined.log_score)
    with pytest.raises(ss.InputError, match="'Apart' is your own"):
        ss.load_portfolio("book")
    assert "own.py, line 8" in command(PRICES, "--dependence", "own.py:Broken").err


def test_a_horizon_grows_as_the_assets_own_do():
    book = Path("book")
    portfolio, weights = run(PRICES[["A", "B"]], out=book), pd.Series({"A": 1.0, "B": 0.5})
    ahead, forecast = portfolio.predict_horizon(8, weights), portfolio.predict(weights)
    own = [ss.Stack.load(book / "assets" / name) for name in weights.index]
    growth = [
        stack.predict_horizon(8).sums["volatility"][8] / stack.predict().std() for stack in own
    ]
    right = np.sqrt((weights * growth) @ forecast.covariance @ (weights * growth))
    assert ahead.sums.loc[8, "volatility"] == pytest.approx(right, rel=0.05)
    assert ahead.draws.std() == pytest.approx(right, rel=0.05)
    assert ahead.sums.loc[1].equals(portfolio.predict(weights).summary())
    total = ahead.sums.loc[8]
    assert ahead.losses(100).tolist() == pytest.approx(-100 * total[["q01", "q05", "es025"]].values)
    assert ahead.losses(-100)["var99"] == pytest.approx(100 * total["q99"])
    with pytest.raises(ss.InputError, match="gains already"):
        ahead.losses(100, "log")


def test_symbols_stay_text_and_folders_are_not_confused(command, cli):
    status, *_ = command(PRICES[:60].set_axis(["=1+1", "<b>", "../x", "$a$"], axis=1), "--report")
    assert status == 0 and "<b>" not in Path("book/report.html").read_text()
    assert Path("book/covariance.csv").read_text().startswith("symbol,'=1+1,")
    assert "holds a portfolio" in cli("forecast", "--out", "book").err
    with opened("book", of_portfolio=True) as folder:
        folder.commit({"portfolio.bin": b"cut"}, ())
    with pytest.raises(ss.InputError, match="damaged"):
        ss.load_portfolio("book")
