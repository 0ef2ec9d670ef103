"""These tests check the market layer's invariants and arithmetic, with known forecasts."""

import warnings

import markets
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import Fixed, alone, assert_same_rows
from hypothesis import given, settings
from hypothesis import strategies as st
from moving_laplace import MovingLaplace
from scipy import integrate, stats

import smc_stack as ss
from smc_stack.market.schedule import Schedule, wall_seconds

pytestmark = pytest.mark.filterwarnings("ignore::smc_stack.errors.StackWarning")
ROWS = 195
EXPERTS = {
    "filter": ss.SMC(ss.models.garch(), memory=100),
    "laplace": MovingLaplace(),
    "lags": ss.experts.Linear(lags=2),
}


@st.composite
def irregular_returns(draw):
    """Draw intraday returns with a halt, thin trading, a bad price, a jump and a scale change."""
    y, _ = markets.intraday(draw(st.integers(0, 99)), ROWS // 13)
    halt, thin, tick, jump, calm = (draw(st.integers(5, ROWS - 3)) for _ in range(5))
    y.iloc[halt : halt + 8] = 0.0
    y.iloc[thin : thin + 60 : 2] = 0.0
    y.iloc[calm:] *= draw(st.sampled_from([1.0, 1e-3]))
    y.iloc[jump] = -0.2
    return markets.with_bad_price(y, tick, draw(st.sampled_from([-0.5, 2.3])))


def stack():
    return ss.Stack(EXPERTS, "eg", market=True)


@settings(max_examples=10)
@given(irregular_returns(), st.lists(st.integers(1, ROWS - 1), max_size=4))
@pytest.mark.thorough
def test_saved_incremental_updates_equal_one_batch(y, cuts):
    whole, pieces, start = stack(), stack(), 0
    whole.update(y)
    after_each_huge_move = np.flatnonzero(y.abs() > 0.1) + 1
    for stop in sorted({*cuts, *after_each_huge_move, ROWS}):
        pieces.update(y[start:stop])
        pieces.save("run", overwrite=True)
        pieces, start = ss.Stack.load("run", EXPERTS), stop
    assert_same_rows(pieces.history, whole.history)
    pd.testing.assert_frame_equal(pieces.events, whole.events)
    pd.testing.assert_frame_equal(pieces.health("filter"), whole.health("filter"))
    pd.testing.assert_series_equal(pieces.predict().summary(), whole.predict().summary())


@pytest.mark.thorough
@settings(max_examples=10)
@given(irregular_returns(), irregular_returns(), st.integers(31, ROWS - 1))
def test_later_rows_change_no_earlier_one(y, other, cut):
    first, second = stack().update(y), stack().update(pd.concat([y[:cut], other[cut:]]))
    assert first.log_scores[: cut - 30].equals(second.log_scores[: cut - 30])
    assert first.weights[: cut - 29].equals(second.weights[: cut - 29])
    known = first.forecasts.columns.drop(["observed", "pit"])
    assert first.forecasts[known][: cut - 29].equals(second.forecasts[known][: cut - 29])


@settings(max_examples=10)
@given(irregular_returns(), st.sampled_from([2.0**-10, 2.0**7]))
@pytest.mark.thorough
def test_a_change_of_unit_only_shifts_the_scores(y, unit):
    """Powers of two change no rounding, so that Monte Carlo noise cannot hide a fault."""
    first, second = stack().update(y), stack().update(unit * y)
    np.testing.assert_allclose(
        first.log_scores - np.log(unit), second.log_scores, atol=1e-4, rtol=1e-5
    )
    np.testing.assert_allclose(unit * first.forecasts["q01"], second.forecasts["q01"], rtol=1e-3)


@settings(max_examples=5)
@given(irregular_returns(), st.integers(31, ROWS - 1))
def test_predict_gives_the_next_row_of_the_tables(y, cut):
    running = stack()
    running.update(y[:cut])
    forecast = running.predict(time=y.index[cut])
    result = running.update(y[cut : cut + 1])
    assert forecast.log_prob(y.iloc[cut]) == pytest.approx(result.log_scores["stack"].iloc[0], 1e-5)
    expected = forecast.summary().drop(["mean", "q50"])
    np.testing.assert_allclose(result.forecasts.iloc[0][expected.index], expected, rtol=0.01)


def test_a_forecast_with_zeros_and_a_pattern_is_the_mixture_that_it_claims():
    y, _ = markets.intraday(0, 30)
    y = y.mask(np.random.default_rng(0).random(len(y)) < 0.5, 0.0)
    running = alone(Fixed(lambda: dist.Normal(0.0, 0.001)), y, market=True)
    forecast = running.predict()
    # Two values of the density tell the share and the deviation of its normal part.
    near, far = forecast.log_prob([0.002, 0.004])
    deviation = np.sqrt((0.004**2 - 0.002**2) / (2 * (near - far)))
    share = np.exp(near) / stats.norm.pdf(0.002, 0, deviation)
    assert 0.3 < share < 0.7 and deviation > 0.002
    assert forecast.quantile(0.01) == pytest.approx(
        stats.norm.ppf(0.01 / share, 0, deviation), 0.005
    )
    assert forecast.std() == pytest.approx(np.sqrt(share) * deviation, 0.005)
    tail = -share * deviation * stats.norm.pdf(stats.norm.ppf(0.025 / share)) / 0.025
    assert forecast.expected_shortfall(0.025) == pytest.approx(tail, 0.005)
    points = np.sinh(np.linspace(-12, 12, 20_001)) * 1e-6
    assert integrate.trapezoid(np.exp(forecast.log_prob(points)), points) == pytest.approx(1, 0.003)
    draws = running.predict_horizon(1).draws
    assert np.mean(draws != 0) == pytest.approx(share, abs=0.01)
    assert draws.std() == pytest.approx(forecast.std(), 0.02)


def test_the_evidence_is_in_the_datas_units():
    y, _ = markets.intraday(0, 20)
    result = (running := alone(ss.SMC(ss.models.garch()), y, market=True)).history
    gain = running.health("it")["log_evidence"].diff().sum()
    assert gain == pytest.approx(result.log_scores["it"][1:].sum(), abs=1.0)
    assert "market layer" in running.parameters("it").attrs["describes"]
    assert running.to_arviz("it", chains=2).posterior["beta"].shape == (2, 1000)


def test_a_stale_row_has_the_forecast_of_its_own_covariates():
    y = markets.seldom_traded(0, 80, 0.5, False)
    x = pd.DataFrame({"known": np.random.default_rng(0).normal(size=80)}, y.index)
    whole, pieces = (ss.Stack({"it": ss.experts.Linear()}, "equal", market=True) for _ in range(2))
    for row in range(80):
        pieces.update(y[row : row + 1], x)
    assert_same_rows(whole.update(y, x), pieces.history)


@pytest.mark.parametrize("unit", [1, 100])
def test_a_bad_price_is_found_in_simple_returns(unit):
    y = unit * np.expm1(markets.with_bad_price(markets.garch_t(0, 80)[0], 50, np.log(100)))
    assert alone(MovingLaplace(), y, market=True).events["kind"].tolist() == ["suspect_price"]


def test_a_low_weight_expert_with_a_huge_variance_is_left_out_of_the_risk_numbers(returns):
    experts = {
        "sane": Fixed(lambda: dist.Normal(0, 0.01)),
        "wild": Fixed(lambda: dist.Normal(0, 9)),
    }
    running = ss.Stack(experts, ss.combiners.equal(prior=[97, 3]), market=True)
    row = running.update(returns[:40]).forecasts.iloc[-1]
    for numbers in (row, running.predict().summary(), running.predict_horizon(2).steps.loc[2]):
        assert numbers[["volatility", "q01"]].tolist() == pytest.approx([0.01, -0.02326], rel=0.04)


def test_an_error_leaves_the_layer_as_it_was():
    y, running = markets.with_bad_price(markets.intraday(0, 10)[0], 60, 1.0), stack()
    running.update(y[:61])
    with warnings.catch_warnings(action="error"), pytest.raises(ss.StackWarning):
        running.update(y[61:])
    running.update(y[61:])
    assert_same_rows(running.history, stack().update(y))


def weekdays(times):
    return times[times.day_of_week < 5]


def with_lunch(times):
    return times[times.hour != 12]


@pytest.mark.parametrize(
    ("times", "misses"),
    [
        (pd.bdate_range("2024-01-01", periods=80), 0),
        (pd.date_range("2024-01-01", periods=80), 0),
        (pd.bdate_range("2024-01-01", periods=80, freq="C", weekmask="Sun Mon Tue Wed Thu"), 0),
        (pd.date_range("2024-01-01", periods=900, freq="h"), 0),
        (weekdays(pd.date_range("2024-01-01", periods=1500, freq="h")), 0),
        (weekdays(pd.date_range("2024-01-01", periods=1500, freq="h")) - pd.Timedelta(hours=2), 0),
        (markets.session_times(40), 0),
        (with_lunch(markets.session_times(40)), 0),
        (markets.session_times(40).tz_convert("UTC"), 1),
        (markets.session_times(40, "2024-04-01").tz_convert("Asia/Tokyo"), 0),
        (markets.session_times(40, "2024-10-01").tz_convert("UTC"), 3),
    ],
)
def test_the_schedule_infers_the_coming_times(times, misses):
    """No schedule can foresee the day on which another country's clocks change."""
    seconds = wall_seconds(times)
    schedule, wrong = Schedule.beginning_with(seconds[:30]), []
    for row, time in enumerate(seconds):
        if row > 0.4 * len(seconds) and schedule.next_time() != time:
            wrong.append(times[row])
        schedule.add(schedule.bar(time))
    assert len(wrong) == misses, wrong


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.predict(time="2015-01-05"), "must come after"),
        (lambda s: s.predict(time="soon"), "cannot be read"),
        (lambda s: s.predict_horizon(3, times=["2030-01-01"]), "needs 3 time"),
        (lambda s: alone(MovingLaplace(), [0.1, -0.1], warmup=2).predict(time="2030"), "have none"),
        (lambda s: alone(MovingLaplace(), [0.1], warmup=0, market=True), "Raise warmup"),
        (lambda s: ss.Stack(market="yes"), "true or false"),
    ],
)
def test_invalid_arguments_are_refused(returns, call, message):
    with pytest.raises(ss.InputError, match=message):
        call(alone(MovingLaplace(), returns[:40], market=True))


def unit_normal(y):
    return alone(Fixed(lambda: dist.Normal(0.0, 0.01)), y, market=True)


@pytest.mark.parametrize(
    ("minutes", "friday"),
    [
        ([540, 600, 660, 810, 870, 1260, 1320], None),
        ([570, 810], None),
        (list(range(570, 960, 60)), 3),
    ],
    ids=["day and night sessions", "four-hour bars", "short fridays"],
)
def test_the_next_time_is_foreseen_when_sessions_differ(minutes, friday):
    times = [
        day + pd.Timedelta(minutes=minute)
        for day in pd.bdate_range("2024-01-01", periods=40)
        for minute in minutes[: friday if day.day_of_week == 4 else None]
    ]
    seconds = wall_seconds(pd.DatetimeIndex(times))
    schedule, foreseen = Schedule.beginning_with(seconds[:30]), []
    for time in seconds:
        foreseen.append(schedule.next_time())
        schedule.add(schedule.bar(time))
    later = slice(len(seconds) // 2, None)
    assert foreseen[later] == seconds[later]


def test_a_horizon_leaves_the_halt_once_a_path_has_traded():
    y, _ = markets.garch_t(0, 100)
    y.iloc[-6:] = 0.0
    later = unit_normal(y).predict_horizon(12).steps["volatility"][8:]
    np.testing.assert_allclose(later, 0.01, rtol=0.01)


def test_a_halt_may_be_noise_in_the_last_digits_or_missing_dates():
    y, _ = markets.garch_t(0, 140)
    exact, noisy = y.copy(), y.copy()
    exact.iloc[99:139], noisy.iloc[99:139] = 0.0, 1e-5 * y.iloc[99:139]
    rows = [unit_normal(own).history.forecasts.iloc[-1] for own in (exact, noisy)]
    assert rows[0].equals(rows[1]) and rows[0]["q01"] < -0.04
    absent, days = unit_normal(y[:99]), (y.index[139] - y.index[98]).days
    assert absent.predict(time=y.index[139]).std() == pytest.approx(0.01 * days**0.25, rel=1e-3)
    assert absent.predict(time=y.index[105]).std() == pytest.approx(0.01, rel=1e-3)
    absent.update(y[139:])
    assert absent.events[["kind", "size"]].to_numpy().tolist() == [["suspension", days]]


def test_a_halt_at_the_start_is_not_thin_trading():
    y, _ = markets.garch_t(0, 60)
    y.iloc[:10] = 0.0
    assert unit_normal(y).events["kind"].tolist() == ["halt"]


def test_a_time_that_daylight_saving_repeats_needs_its_offset():
    stack = unit_normal(markets.intraday(0, 4)[0])
    with pytest.raises(ss.InputError, match="repeated by daylight saving"):
        stack.predict(time="2024-11-03 01:30")
