"""Outside forecasts, against SciPy's distributions."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import TABLES, summary
from helpers import alone, assert_same_rows, contents
from hypothesis import given
from hypothesis import strategies as st
from moving_laplace import MovingLaplace
from scipy import stats

import smc_stack as ss

External = ss.experts.External
NAMES = {"q01": 0.01, "q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95, "q99": 0.99}


def garch_t(rows=401, nu=5.0):
    """Returns, and the true forecast of each as moments."""
    shocks, variance, y, variances = stats.t(nu).rvs(rows, 0) * (1 - 2 / nu) ** 0.5, 1e-4, [], []
    for shock in shocks:
        variances.append(variance), y.append(variance**0.5 * shock)
        variance = 3e-6 + 0.1 * y[-1] ** 2 + 0.87 * variance
    days = pd.bdate_range("2020-01-01", periods=rows, name="date")
    table = pd.DataFrame({"mean": 0.0, "volatility": np.sqrt(variances), "nu": nu}, days)
    return pd.Series(y, days, name="return")[:-1], table


def law_of(table):
    return stats.t(table["nu"], table["mean"], table["volatility"] * (1 - 2 / table["nu"]) ** 0.5)


def as_quantiles(table, names=NAMES):
    return pd.DataFrame({name: law_of(table).ppf(NAMES[name]) for name in names}, table.index)


Y, TRUTH = garch_t()


def beside_laplace(table, y=Y, **settings):
    stack = ss.Stack({"laplace": MovingLaplace(), "outside": External(table)}, "bma", **settings)
    stack.update(y)
    return stack


@given(st.floats(2.5, 100), st.sampled_from([None, list(NAMES), ["q01", "q25", "q75", "q99"]]))
def test_a_known_t_scores_its_exact_value_in_either_form(nu, names):
    y, table = garch_t(nu=nu)
    result = alone(External(as_quantiles(table, names) if names else table), y).history
    law, tolerance = law_of(table[30:-1]), 1e-3 if names else 1e-9
    assert result.log_scores["it"].mean() == pytest.approx(law.logpdf(y[30:]).mean(), abs=tolerance)
    np.testing.assert_allclose(result.forecasts["q01"], law.ppf(0.01), rtol=2e-3)
    np.testing.assert_allclose(result.forecasts["volatility"], law.std(), rtol=20 * tolerance)


def test_skewed_quantiles_are_kept_with_the_moments_of_their_density():
    quantiles = 0.01 * stats.skewnorm(-4).ppf(list(NAMES.values())) + 0.007
    table = pd.DataFrame([quantiles] * 41, TRUTH.index[:41], list(NAMES))
    forecast = alone(External(table), Y[:40]).predict()
    np.testing.assert_allclose(forecast.cdf(quantiles), list(NAMES.values()), atol=2e-4)
    points = np.linspace(-0.5, 0.5, 400_001)
    chances = np.exp(forecast.log_prob(points)) * (points[1] - points[0])
    assert chances.sum() == pytest.approx(1, abs=1e-4)
    assert chances @ points == pytest.approx(forecast.mean(), abs=1e-6)
    assert chances @ (points - forecast.mean()) ** 2 == pytest.approx(forecast.std() ** 2, rel=1e-3)


@pytest.mark.filterwarnings("ignore:The move of")
def test_the_market_layer_leaves_it_as_it_is():
    hours = pd.date_range("2024-01-01", periods=len(TRUTH), freq="h")
    pattern = np.where(hours.hour == 9, 4.0, 1.0)
    table = TRUTH.set_axis(hours).assign(volatility=TRUTH["volatility"].to_numpy() * pattern)
    y = pd.Series(Y.to_numpy() * pattern[:-1], hours[:-1])
    y.iloc[100:112], y.iloc[200:202] = 0.0, [0.9, -0.9]
    stack, law = beside_laplace(table, y, market=True), law_of(table[30:-1])
    result, own = stack.history, stack.history.forecasts_of("outside")
    np.testing.assert_allclose(result.log_scores["outside"], law.logpdf(y[30:]), rtol=1e-9)
    np.testing.assert_allclose(own["volatility"], law.std(), rtol=1e-9)
    np.testing.assert_allclose(own["q01"], law.ppf(0.01), rtol=2e-3)
    assert stack.predict(expert="outside").std() == pytest.approx(table["volatility"].iloc[-1])
    pits = np.column_stack([result.forecasts_of(name)["pit"] for name in stack.experts])
    np.testing.assert_allclose(
        result.forecasts["pit"], (pits * result.weights).sum(axis=1), atol=1e-3
    )


def test_it_may_start_late_and_have_gaps():
    table = TRUTH[100:-1].drop(TRUTH.index[200:210])
    stack = beside_laplace(table)
    result, is_absent = stack.history, ~Y.index[30:].isin(table.index)
    assert result.log_scores["outside"].isna().tolist() == is_absent.tolist()
    assert result.forecasts_of("outside")["q01"].isna().tolist() == is_absent.tolist()
    assert result.forecasts.notna().all(axis=None) and result.weights.iloc[70].tolist() == [
        0.5,
        0.5,
    ]
    assert not result.weights["outside"][is_absent].any() and stack.weights.tolist() == [1, 0]
    np.testing.assert_allclose(
        result.weights, ss.combine(result.log_scores, "bma").weights, atol=1e-12
    )
    scores, both = result.evaluate().scores.loc["outside"], result.log_scores.dropna()
    assert scores["lead"] == pytest.approx((both["stack"] - both["outside"]).mean())
    assert stack.predict().std() == stack.predict(expert="laplace").std()


def test_a_forecast_for_a_later_day_is_not_the_next():
    stack = beside_laplace(TRUTH.drop(TRUTH.index[100:110]), Y[:100])
    assert stack.weights["outside"] == 0
    later = stack.predict(expert="outside", time=TRUTH.index[110])
    assert later.std() == pytest.approx(TRUTH["volatility"].iloc[110])


@pytest.mark.parametrize(
    "relabelled",
    [
        lambda data: data.reset_index(drop=True),
        lambda data: data.tz_localize("Asia/Tokyo"),
        lambda data: data.to_period("D"),
        lambda data: data.set_axis(data.index.strftime("%Y-%m-%d")),
    ],
    ids=["numbers", "zoned", "periods", "text"],
)
def test_any_kind_of_index_is_matched(relabelled):
    stack, right = beside_laplace(relabelled(TRUTH), relabelled(Y)), beside_laplace(TRUTH)
    np.testing.assert_allclose(stack.history.log_scores, right.history.log_scores)
    assert stack.predict().std() == right.predict().std()


def test_a_horizon_leaves_it_out_and_says_so():
    stack = beside_laplace(TRUTH)
    with pytest.warns(ss.StackWarning, match="leaves out 'outside'"):
        ahead = stack.predict_horizon(3)
    pd.testing.assert_frame_equal(
        ahead.sums, stack.with_experts(drop="outside").predict_horizon(3).sums
    )
    with pytest.raises(ss.InputError, match="There is no forecast"):
        stack.predict_horizon(3, expert="outside")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            as_quantiles(TRUTH).rename(columns={"q01": "q05", "q05": "q01"}),
            "2020-01-01 has quantiles that cross",
        ),
        (TRUTH.assign(volatility=-1.0), "not positive"),
        (TRUTH.assign(nu=2), "nu of 2 or less"),
        (TRUTH.assign(mean=[np.nan, *[0] * 400]), "partly empty"),
        (TRUTH.rename(columns={"volatility": "variance"}), "Give mean, volatility"),
        (as_quantiles(TRUTH).rename(columns={"q05": "q5"}), "The 5% quantile is q05"),
        (pd.concat([TRUTH, TRUTH[:1]]), "a time of its own"),
        (TRUTH["volatility"], "takes a DataFrame"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(ss.InputError, match=message):
        External(table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TRUTH.assign(volatility=100 * TRUTH["volatility"]), "data's unit"),
        (TRUTH.assign(volatility=252**0.5 * TRUTH["volatility"]), "data's unit"),
        (TRUTH.assign(volatility=TRUTH["volatility"] ** 2), "not variances"),
        (TRUTH.shift(-1), "see their own outcomes: they are 1 row"),
        (as_quantiles(TRUTH).shift(-1), "see their own outcomes"),
        (TRUTH.shift(1), "come late: they are 1 row"),
        (TRUTH.shift(16, "h"), "none of its forecasts"),
        (TRUTH.reset_index(drop=True), "none of its forecasts"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_table_that_does_not_fit_the_data_draws_a_warning(table, message):
    with pytest.warns(ss.StackWarning, match=message):
        beside_laplace(table)


def test_it_is_saved_whole_and_takes_later_forecasts_on_loading():
    stack, laplace = beside_laplace(TRUTH[:201], Y[:200]), {"laplace": MovingLaplace()}
    stack.save("run")
    for copy in (ss.Stack.load("run", laplace), pickle.loads(pickle.dumps(stack))):
        assert (
            copy.predict().summary().equals(pickle.loads(pickle.dumps(stack.predict())).summary())
        )
    loaded = ss.Stack.load("run", laplace | {"outside": External(TRUTH[195:])})
    loaded.update(Y[200:])
    assert_same_rows(loaded.history, beside_laplace(TRUTH).history)


@pytest.mark.thorough
def test_a_configs_file_is_read_again_each_day(cli):
    Path("c.toml").write_text(
        '[experts]\ngarch = { model = "garch" }\noutside = { model = "external", file = "f.csv" }'
    )
    start = "forecast", "y.csv", "--config", "c.toml", "--no-report", "--out"
    Y.to_csv("y.csv"), TRUTH.to_csv("f.csv"), cli(*start, "whole")
    Y[:390].to_csv("y.csv"), TRUTH[:390].to_csv("f.csv")
    assert "'outside' has no forecast of the next row" in cli(*start, "run").out
    TRUTH[:391].to_csv("f.csv"), cli("update", "run")
    assert summary("run")["experts"]["outside"]["next"] and "nothing" in cli("update", "run").out
    Y.to_csv("y.csv"), TRUTH[391:].to_csv("f.csv")
    assert "Added 10 row" in cli("update", "run").err
    assert all(contents("run")[n] == contents("whole")[n] for n in (*TABLES, "summary.json"))
    TRUTH.assign(nu=6).to_csv("f.csv"), cli(*start, "other")
    assert "is not the one that was scored" in cli("update", "run").err
    assert "Only outside ran" in cli("update", "run", "--revise").err
    assert all(contents("run")[name] == contents("other")[name] for name in TABLES)
    assert "of one series" in cli("panel", "y.csv", "--config", "c.toml", "--out", "many").err


@pytest.mark.parametrize("zone", ["America/New_York", None])
def test_an_hourly_table_is_found_at_midnight_too(zone):
    y = Y[:52].set_axis(pd.date_range("2024-01-01", periods=52, freq="h", tz="America/New_York"))
    times = y.index if zone else y.index.tz_localize(None)
    stack = beside_laplace(pd.DataFrame({"mean": 0.0, "volatility": Y.std()}, times), y[:46])
    for row in range(46, 52):
        assert (stack.weights > 0).all() and stack.update(y[row : row + 1]).log_scores.notna().all(
            axis=None
        )
