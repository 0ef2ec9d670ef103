"""These tests follow bars and realised and implied volatility from the file to the horizon."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import TABLES, summary, table
from helpers import ROOT, alone, assert_same_rows, contents
from models.test_built_in import observed_site
from scipy import signal, stats

import smc_stack as ss

ONE_EXPERT = 'combiner = "bma"\nmarket = true\n[experts.bars]\nmodel = "measured_egarch"\n'


def market(days, seed=0):
    """Simulate daily bars from Brownian paths, with persistent volatility and overnight gaps."""
    random, log_volatility = np.random.default_rng(seed), np.zeros(days)
    for day in range(1, days):
        log_volatility[day] = 0.96 * log_volatility[day - 1] + random.normal(0, 0.13)
    volatility = 0.01 * np.exp(log_volatility)
    steps = random.normal(size=(days, 100)) * volatility[:, None] / 11
    steps[:, 0] *= 4.7
    prices = 100 * np.exp(steps.cumsum().reshape(days, -1))
    columns = {
        "Open": prices[:, 0],
        "High": prices.max(axis=1),
        "Low": prices.min(axis=1),
        "Close": prices[:, -1],
        "Volume": np.round(1e8 * volatility * random.lognormal(0, 0.3, days)),
        "rv": (steps[:, 1:] ** 2).sum(axis=1),
        "vix": 1800 * np.append(volatility[1:], 0.01) * random.lognormal(0, 0.03, days),
    }
    return pd.DataFrame(columns, pd.bdate_range("2019-01-01", periods=days, name="Date"))


MARKET = market(900)
BARS = MARKET.iloc[:, :5]


def measured(frame, **settings):
    returns, measures = ss.read_bars(frame)
    return alone(ss.SMC(ss.models.measured_egarch(**settings)), returns, measures, market=True)


@pytest.fixture(scope="module")
def on_bars():
    return measured(BARS)


def test_the_recursion_matches_a_direct_implementation():
    returns, measures = ss.read_bars(BARS[:80])
    y, x = 100 * returns.to_numpy(), measures.shift().to_numpy(copy=True)
    x[40] = np.nan
    slow, fast = np.array([0.98, 0.2, -0.1]), np.array([0.4, 0.1, -0.02])
    values = {"mu": 0.0, "nu": 6.0, "level": 0.1, "size": -0.1, "tilt": -0.05, "volume": 0.3}
    for part, own in {"slow": slow, "fast": fast}.items():
        values |= dict(zip([f"{n}_{part}" for n in ("beta", "alpha", "gamma")], own, strict=True))
    parts, z, sigma, sizes, sums, usual, expected = np.zeros(2), 0.0, 1.0, 0.75, 0.0, None, []
    for value, (measure, tilt, volume) in zip(y, x, strict=True):
        surprise, more = 0.5 * (abs(z) - 0.75), 0.0
        if np.isfinite(measure):
            sizes, sums = (
                0.997 * sizes + abs(z) * sigma,
                0.997 * sums + measure * (1 if sums else 2),
            )
            restated = min(measure * sizes / sums / sigma, 2.5)
            excess = np.clip(np.log(volume) - (usual or np.log(volume)), -1.5, 1.5)
            usual, surprise = (usual or np.log(volume)) + 0.025 * excess, restated - 0.75
            more = -0.1 * (min(abs(z), 3) - 0.75) - 0.05 * tilt * restated + 0.3 * excess
        parts = np.array([slow @ [parts[0], surprise, z], fast @ [parts[1], surprise, z] + more])
        sigma = np.exp((0.1 + parts.sum()) / 2)
        expected.append(stats.t.logpdf(value, 6, 0, sigma * np.sqrt(4 / 6)))
        z = value / sigma
    model = ss.models.measured_egarch(innovations="t", mean="constant")
    np.testing.assert_allclose(observed_site(model, values, y, x)[0], expected)


@pytest.mark.thorough
def test_each_measure_beats_the_returns_alone(on_bars):
    returns = ss.read_returns(BARS)
    plain = alone(ss.SMC(ss.models.garch(innovations="t")), returns).history.log_scores["it"].mean()
    assert on_bars.history.log_scores["it"].mean() > plain + 0.02
    realised = measured(MARKET[["Close", "rv"]], measure="realised").history.log_scores["it"]
    assert realised.mean() > plain + 0.02
    for other in (
        MARKET["rv"].rename("rk") ** 0.5 * 1600,
        1e4 * MARKET["rv"].rename("Realized Var"),
    ):
        same = ss.read_bars(pd.concat([MARKET["Close"], other], axis=1))[1]["realised_volatility"]
        assert np.ptp(np.log(same / MARKET["rv"][1:] ** 0.5)) < 1e-9


@pytest.mark.parametrize("field", ["High", "Low", "Volume", "Open"])
def test_a_days_bar_changes_only_later_forecasts(field):
    changed, day = BARS[:120].copy(), BARS.index[100]
    changed.loc[day, field] *= {"High": 1.02, "Low": 0.98, "Volume": 3, "Open": 1.001}[field]
    ours, theirs = (measured(bars).history.forecasts for bars in (BARS[:120], changed))
    assert ours[:day].equals(theirs[:day]) and not ours.equals(theirs)


def test_garman_and_klass_with_part_of_the_gap():
    bars = np.log(BARS[:50])
    body, gap = bars["Close"] - bars["Open"], bars["Open"] - bars["Close"].shift()
    variance = 0.5 * (bars["High"] - bars["Low"]) ** 2 - 0.386294 * body**2 + 0.35 * gap**2
    split = np.where(np.arange(50) < 20, 4.0, 1.0)
    raw = BARS[:50].mul(split, axis=0).assign(**{"Adj Close": BARS["Close"]})
    BARS[:50].iloc[:, :4].set_axis(list("abcd"), axis=1).to_csv("unnamed.csv")
    for frame in (BARS[:50], raw, "unnamed.csv"):
        np.testing.assert_allclose(
            ss.read_bars(frame)[1]["bar_volatility"] ** 2, variance[1:], 1e-5
        )
    lone = ss.read_bars(raw.assign(Close=raw.pop("Adj Close")))[1]["bar_volatility"]
    np.testing.assert_allclose(lone[:19], (bars["High"] - bars["Low"])[1:20] / 1.66511, 1e-5)


def test_dirty_bars_fall_back_on_the_return(on_bars):
    dirty = BARS.astype(object).assign(Open=BARS["Close"].shift())
    rows = dirty.index[100:800:100]
    dirty.loc[rows[0], "High"] = dirty.loc[rows[0], "Low"]
    dirty.loc[rows[1], "High"] = BARS.loc[rows[1], ["Low", "Close"]].mean()
    dirty.loc[rows[2], "High"] *= 100
    dirty.loc[rows[3], "Low"], dirty.loc[rows[4], "Low"], dirty.loc[rows[5], "High"] = (
        0,
        None,
        "oops",
    )
    dirty.loc[rows[6], ["High", "Low"]] = dirty.loc[rows[6], ["Low", "High"]].to_numpy()
    dirty.loc[dirty.index[:300], "Volume"] = 0
    dirty.to_csv("dirty.csv")
    _, measures = ss.read_bars("dirty.csv")
    assert measures.index[measures["bar_volatility"].isna()].tolist() == rows.tolist()
    scores = [stack.history.log_scores["it"].mean() for stack in (measured("dirty.csv"), on_bars)]
    assert scores[0] == pytest.approx(scores[1], abs=0.015)


def test_incremental_updates_equal_one_batch_on_a_market_with_weekends():
    bars = BARS[:200].set_axis(pd.date_range("2020-01-01", periods=200))
    returns, measures = ss.read_bars(bars)
    pieces = alone(ss.SMC(ss.models.measured_egarch()), returns[:90], measures, market=True)
    pieces.save("run")
    pieces = ss.Stack.load("run")
    for rows in (slice(90, 91), slice(91, None)):
        pieces.update(returns[rows], measures[rows])
    assert_same_rows(pieces.history, measured(bars).history)
    with pytest.warns(ss.StackWarning, match="fall back on the returns"):
        assert np.isfinite(pieces.update([0.01, -0.02]).log_scores).all(axis=None)


@pytest.mark.thorough
def test_the_horizon_starts_from_the_measure_and_is_calibrated():
    errors = []
    for data in (market(900, seed) for seed in range(4)):  # one market's ratio errs by a fifth
        returns, measures = ss.read_bars(data.iloc[:, :5])
        stack = alone(ss.SMC(ss.models.measured_egarch()), returns[:300], measures)
        for day in range(300, 890, 20):
            variance = stack.predict_horizon(10, paths=4000).steps["volatility"].to_numpy() ** 2
            assert variance[1] ** 0.5 == pytest.approx(stack.predict().std(), rel=0.2)
            truth = data["rv"].to_numpy()[day + 1 : day + 11] * 121 / 99
            errors.append([variance[:3].mean(), truth[:3].mean(), variance.mean(), truth.mean()])
            stack.update(returns[day : day + 20], measures)
    soon, truly_soon, later, truly_later = np.transpose(errors)
    assert np.corrcoef(np.log(soon), np.log(truly_soon))[0, 1] > 0.8
    assert np.mean(truly_later / later) == pytest.approx(1, abs=0.1)


@pytest.mark.thorough
def test_a_horizon_with_an_implied_volatility_returns_to_the_true_level():
    """Log volatility is an AR(1) with leverage, so its forecast has a closed form."""
    random, persistence, noise = np.random.default_rng(1), 0.95, 0.13
    # Each 100 days have a mean of zero, so that the true level can be learned from so few.
    shocks, others = signal.detrend(random.normal(size=(2, 12, 100)), type="constant").reshape(
        2, -1
    )
    news = noise * (-0.7 * shocks + 0.51**0.5 * others)
    coming = signal.lfilter([1], [1, -persistence], news)
    volatility = 0.01 * np.exp(np.append(0, coming[:-1]))
    measures = pd.DataFrame(
        {
            "realised_volatility": volatility * np.exp(news + random.normal(0, 0.25, 1200)),
            "implied_volatility": 18 * np.exp(0.6 * coming),
        }
    )
    returns = pd.Series(volatility * shocks)
    model = ss.models.measured_egarch(measure="realised", implied=True)
    stack, ratios = alone(ss.SMC(model), returns[:700], measures[:700]), []
    decay = persistence ** np.arange(42)
    for day in range(700, 1200, 50):
        spread = noise**2 * (1 - decay**2) / (1 - persistence**2)
        truth = 0.01 * np.exp(2 * decay * coming[day - 1] + 2 * spread).sum() ** 0.5
        ratios.append(stack.predict_horizon(42, paths=4000).sums.loc[42, "volatility"] / truth)
        stack.update(returns[day : day + 50], measures[day : day + 50])
    assert np.mean(ratios) == pytest.approx(1, abs=0.12) and max(ratios) < 1.3


@pytest.mark.thorough
def test_the_default_bank_takes_what_the_files_offer(cli):
    MARKET[:100].drop(columns="vix").to_csv("bars.csv")
    MARKET["vix"].drop(MARKET.index[50]).rename("CLOSE").to_csv("vix.csv")
    flags = "bars.csv", "--combiner", "bma", "--no-report", "--out"
    first = cli("forecast", *flags, "run", "--covariates", "vix.csv", "--horizon", 3)
    assert first.status == 0 and "Using bars" in first.err and "Warning" not in first.err
    assert cli("forecast", *flags, "closes", "--no-bars").status == 0
    ours, closes = table("run/log_scores.csv"), table("closes/log_scores.csv")
    assert list(ours) == [
        *closes.columns[:-2],
        "bars",
        "realised",
        "implied",
        "pretrained",
        "covariates",
        "stack",
    ]
    assert ours.iloc[:, :7].equals(closes.iloc[:, :7]) and not summary("closes")["measures"]
    returns, measures = ss.read_bars("bars.csv", covariates="vix.csv")
    measures["covariates:CLOSE"] = measures["implied_volatility"].ffill()
    direct = ss.Stack(combiner="bma", measures=measures).update(returns, measures)
    np.testing.assert_allclose(ours, direct.log_scores, rtol=1e-12)
    assert cli("update", "closes", "--bars", "--covariates", "vix.csv", "--revise").status == 0
    assert contents("closes")["forecasts.csv"] == contents("run")["forecasts.csv"]


def test_updates_with_new_bars_or_with_closes(cli):
    Path("c.toml").write_text(ONE_EXPERT)
    for folder, rows in (("whole", 100), ("run", 90)):
        BARS[:rows].to_csv("bars.csv")
        cli("forecast", "bars.csv", "--config", "c.toml", "--no-report", "--out", folder)
    for rows in (slice(90, 91), slice(0, 100)):
        BARS[rows].to_csv("bars.csv")
        assert "Warning" not in cli("update", "run").err
    assert all(contents("run")[name] == contents("whole")[name] for name in TABLES)
    BARS["Close"][:110].to_csv("bars.csv")
    outcome = cli("update", "run", "--horizon", 5)
    assert "the returns stand in" in outcome.err and "Added 10 row" in outcome.err


@pytest.mark.thorough
def test_a_panel_says_which_series_have_bars(cli):
    shutil.copy(ROOT / "data" / "bars.csv", "a.csv")
    BARS["Close"][:60].to_csv("b.csv")
    outcome = cli("panel", "a.csv", "b.csv", "--out", "out", "--workers", 1, "--combiner", "bma")
    assert "Using bars or realised variance for 1 series" in outcome.err
    assert "bars" in summary("out/a")["experts"] and "bars" not in summary("out/b")["experts"]


@pytest.mark.parametrize("row", [0, 240])
def test_one_outlier_spoils_neither_later_forecasts_nor_the_horizon(row):
    returns, measures = ss.read_bars(BARS[:300])
    wild = measures.copy()
    wild.iloc[row, [0, 2]] *= 1000
    clean, spoilt = (
        alone(ss.SMC(ss.models.measured_egarch()), returns, own).predict_horizon(10, paths=4000)
        for own in (measures, wild)
    )
    np.testing.assert_allclose(spoilt.sums["volatility"], clean.sums["volatility"], rtol=0.08)


@pytest.mark.parametrize(("unit", "power"), [(1, 1), (252e4, 0.5)])
def test_a_short_realised_column_is_known_by_its_size(unit, power):
    variance = unit * MARKET["rv"][:60]
    _, measures = ss.read_bars(MARKET[["Close"]][:60].assign(rv=variance**power))
    np.testing.assert_allclose(measures["realised_volatility"], np.sqrt(variance[1:]))


def test_an_ambiguous_measure_draws_a_warning():
    frame = MARKET[["Close", "rv"]][:100]
    with pytest.warns(ss.StackWarning, match="Neither its name nor its size"):
        _, measures = ss.read_bars(MARKET.assign(rv=1e12 * MARKET["rv"]))
    assert "a realised variance" in measures.attrs["decided"]
    with pytest.warns(ss.StackWarning, match=f"At {frame.index[80].date()}, the realised"):
        ss.read_bars(frame.assign(rv=frame["rv"] * np.repeat([1, 1e4], [80, 20])))
    for factor in (0.993, 1.007):
        with pytest.warns(ss.StackWarning, match="alone were adjusted"):
            _, measures = ss.read_bars(MARKET.assign(Close=factor * MARKET["Close"]))
        assert list(measures) == ["realised_volatility", "implied_volatility"]


@pytest.mark.thorough
def test_an_update_checks_its_measures_against_the_runs(cli):
    Path("c.toml").write_text(
        ONE_EXPERT + '[experts.rv]\nmodel = "measured_egarch"\nmeasure = "realised"\n'
    )
    frame = MARKET.drop(columns="vix")

    def update(rows):
        rows.to_csv("next.csv")
        return cli("update", "run", "next.csv").err

    frame[:60].to_csv("first.csv")
    assert (
        cli("forecast", "first.csv", "--config", "c.toml", "--no-report", "--out", "run").status
        == 0
    )
    assert "Warning" not in update(frame[60:61].rename(columns=str.upper))
    said = update(frame[["Close", "Volume", "rv"]][61:63])
    assert "give no bar volatility" in said and "Using a realised" in said
    assert "If its unit has changed" in update(frame.assign(rv=1e4 * frame["rv"])[63:64])


def test_bars_that_start_late_or_are_of_changes():
    late = BARS.copy()
    late.iloc[:800, :3] = np.nan
    assert ss.read_bars(late)[1]["bar_volatility"].count() == 100
    dirty = BARS[:100].copy()
    dirty.iloc[50, 1], dirty.iloc[60, 2] = 10 * dirty.iloc[50, 1], 0.0
    measure = ss.read_bars(dirty, return_type="change")[1]["bar_volatility"]
    assert measure.index[measure.isna()].equals(dirty.index[[50, 60]])


def test_an_exponent_never_follows_a_thousands_mark():
    variance = MARKET["rv"][:60].map("{:.3e}".format)
    BARS[:60].round(2).assign(rv=variance).to_csv("rv.csv", sep=";", decimal=",")
    found = ss.read_bars("rv.csv")[1]["realised_volatility"]
    np.testing.assert_allclose(found**2, variance[1:].astype(float))
