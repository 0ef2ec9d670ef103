"""The pretrained expert: causal, free of units, and the same however its rows arrive."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_same_rows, runner_and_state
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smc_stack as ss
from smc_stack.experts.runner import Rows
from smc_stack.pretrained import calendar, features, network
from smc_stack.pretrained.weights import WeightSets, shipped
from smc_stack.saved.archive import write_arrays
from smc_stack.stack.core import data_of

Y, X = ss.read_bars(ROOT / "data" / "bars.csv")
LONG = ss.sp500()


def instant(y, x=None, weights=None, **settings):
    stack = ss.Stack({"pretrained": ss.experts.Pretrained(weights)}, bank="instant", **settings)
    stack.update(y, x)
    return stack


def scores(*arguments, **settings):
    return instant(*arguments, **settings).history.log_scores["stack"]


def write_weights(name, change):
    arrays = {key: own.copy() for key, own in shipped().packed().items()}
    change(arrays)
    Path(name).write_bytes(write_arrays(arrays))
    return name


def widen(position):
    def change(arrays):
        arrays["output"][position, -1, 0] += 0.3

    return change


def test_the_mixture_is_scipys():
    weights, at, scales = np.array([[0.5, 0.3, 0.2], [0.1, -0.2, 0.4], [1.0, 1.5, 2.0]])
    mixture, parts = network.Mixture(np.log(weights), at, scales), stats.t(network.NU, at, scales)
    y = np.array([-1e6, -30.0, -1.0, 0.0, 2.5])
    np.testing.assert_allclose(mixture.log_density(y), np.log(parts.pdf(y[:, None]) @ weights))
    mean = weights @ at
    assert mixture.moments() == pytest.approx((mean, weights @ (parts.var() + (at - mean) ** 2)))
    many = network.Mixture(*(np.tile(own, (20_000, 1)) for own in mixture))
    draws = many.sample(np.random.default_rng(0))
    assert stats.kstest(draws, lambda y: parts.cdf(y[:, None]) @ weights).pvalue > 0.01


def test_its_moving_average_is_that_of_pandas():
    values = LONG.to_numpy()[:200]
    found = features.smoothed(values[:1, None], values[1:, None], np.full((199, 1), 0.1))
    np.testing.assert_allclose(found[:, 0], pd.Series(values).ewm(alpha=0.1, adjust=False).mean())


@pytest.mark.parametrize("days", ["Mon Tue Wed Thu Fri", "Sun Mon Tue Wed Thu", "Mon Thu"])
def test_the_next_date_is_inferred_from_the_weekdays_that_trade(days):
    dates = pd.bdate_range("2021-01-01", periods=60, freq="C", weekmask=days)
    day = dates.to_numpy().astype("M8[D]").astype(float)
    state = calendar.advanced(calendar.first_calendar(), day, np.zeros((60, 2)))
    np.testing.assert_array_equal(calendar.next_day(state, state.day)[10:-1], day[10:])


def test_it_beats_a_garch_filter_on_the_sp500_and_is_calibrated(fitted):
    result = instant(LONG).history
    assert result.log_scores["stack"].mean() > fitted.history.log_scores["gjr_t"].mean() + 0.005
    assert stats.kstest(result.forecasts["pit"], "uniform").pvalue > 0.001


def simulated_with_measure():
    """Returns, and a noisy measure of each row's volatility."""
    random, days = np.random.default_rng(0), pd.bdate_range("2016-01-01", periods=1500)
    volatility = 0.01 * np.exp(pd.Series(random.normal(0, 3, 1500), days).ewm(alpha=0.05).mean())
    y = volatility * random.standard_normal(1500)
    return y, volatility * random.lognormal(0, 0.25, 1500)


@pytest.mark.parametrize("name", ["bar_volatility", "realised_volatility"])
def test_bars_or_a_realised_measure_help_where_they_measure_the_volatility(name):
    y, measure = simulated_with_measure()
    assert scores(y, measure.to_frame(name)).mean() > scores(y).mean() + 0.005


def test_bars_come_before_a_realised_measure():
    both = X.assign(realised_volatility=Y.abs())
    pd.testing.assert_series_equal(scores(Y, both), scores(Y, X))


def test_the_command_reads_a_realised_measure_and_says_so(cli):
    y, measure = (column[:300] for column in simulated_with_measure())
    table = pd.DataFrame({"return": y, "rv": measure**2}).rename_axis("date")
    table[:200].to_csv("y.csv")
    flags = "--bank", "instant", "--no-report"
    started = cli("forecast", "y.csv", "--out", "run", *flags)
    assert "Using a realised variance ('rv'), for the expert(s) pretrained." in started.err
    table.to_csv("y.csv")
    assert "Using a realised variance" in cli("update", "run").err
    expected = scores(y, measure.to_frame("realised_volatility"))
    np.testing.assert_allclose(ss.Stack.load("run").history.log_scores["stack"], expected)
    assert "Using" not in cli("forecast", "y.csv", "--out", "plain", "--no-bars", *flags).err
    np.testing.assert_allclose(ss.Stack.load("plain").history.log_scores["stack"], scores(y))


def test_the_command_reads_bars_before_a_realised_measure(cli):
    bars = pd.read_csv(ROOT / "data" / "bars.csv", index_col=0)
    bars.assign(rv=np.log(bars["High"] / bars["Low"]) ** 2 / np.log(16)).to_csv("y.csv")
    err = cli("forecast", "y.csv", "--out", "run", "--bank", "instant", "--no-report").err
    assert "Using bars" in err and "a realised variance" not in err
    np.testing.assert_allclose(ss.Stack.load("run").history.log_scores["stack"], scores(Y, X))


@given(st.integers(31, len(Y) - 2), st.sampled_from([-9.0, 0.0, 3.0]), st.integers(0, 40))
def test_no_forecast_depends_on_its_own_row_or_a_later_one(row, factor, delay):
    y, x = Y.copy(), X.copy()
    y.iloc[row:] *= factor
    x.iloc[row:] = X.iloc[row:].to_numpy()[::-1] * 2
    later = y.index[: row + 1].append(y.index[row + 1 :] + pd.Timedelta(days=delay))
    before, after = instant(Y, X), instant(y.set_axis(later), x.set_axis(later))
    columns = ["mean", "volatility", "q01", "q99"]
    pd.testing.assert_frame_equal(
        *(own.history.forecasts[columns][: row - 29] for own in (before, after)), check_freq=False
    )


@given(st.sampled_from([1e-6, 100.0, 1e9]), st.sampled_from([1e-3, 252.0]))
def test_it_has_no_unit(unit, other):
    x = X.assign(bar_volatility=X["bar_volatility"] * other)
    np.testing.assert_allclose(scores(unit * Y, x) + np.log(unit), scores(Y, X), atol=1e-9)


@pytest.mark.thorough
@given(st.lists(st.integers(1, len(LONG) - 1), min_size=1, max_size=4, unique=True))
def test_pieces_equal_the_whole_and_each_prediction_is_the_next_rows_forecast(cuts):
    whole, stack, cuts = instant(LONG), ss.Stack(bank="instant"), [0, *sorted(cuts), len(LONG)]
    for first, end in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        if first >= 30:
            score = stack.predict(time=LONG.index[first]).log_prob(LONG.iloc[first])
            assert score == pytest.approx(whole.history.log_scores["stack"].iloc[first - 30])
        stack.update(LONG[first:end])
        stack = pickle.loads(pickle.dumps(stack))
    assert_same_rows(stack.history, whole.history)


def test_its_state_does_not_grow():
    sizes = []
    for rows in (800, 1257):
        data = data_of(instant(LONG[:rows]))
        sizes.append(
            sum(a.nbytes for a in data.spec.runners[0].dump(data.expert_states[0].model).values())
        )
    assert sizes[0] == sizes[1] < 25_000


def test_each_row_is_forecast_by_the_newest_set_from_before_it():
    y = LONG.set_axis(pd.bdate_range("2019-06-03", periods=len(LONG)))
    position = [str(np.datetime64(int(day), "D")) for day in shipped().cutoffs].index("2020-01-01")
    differs = scores(y) != scores(y, weights=write_weights("other.npz", widen(position)))
    assert differs.equals(
        pd.Series(y.index.year.isin([2020, 2021, 2022]), y.index)[30:].rename("stack")
    )


def test_rows_before_every_set_get_no_trained_weights_and_say_so():
    y = LONG[:300].set_axis(pd.bdate_range("1994-06-01", periods=300))
    with pytest.warns(ss.StackWarning, match="no weights were trained before 1995-01-01"):
        ours, other = scores(y), scores(y, weights=write_weights("w.npz", widen(slice(None))))
    assert (ours == other)[:"1994"].all() and (ours != other)["1995":].all()


def test_undated_rows_get_the_newest_set_and_say_so():
    y = LONG.to_numpy()[:100]
    with pytest.warns(ss.StackWarning, match="no dates.*too good"):
        ours, other = scores(y), scores(y, weights=write_weights("w.npz", widen(-1)))
    assert (ours != other).all()


def test_an_undated_row_after_dated_ones_keeps_their_set():
    stacks = instant(LONG[:100]), instant(LONG[:100], weights=write_weights("w.npz", widen(-1)))
    ours, other = (own.update([0.01, -0.01]).log_scores["stack"].tolist() for own in stacks)
    assert ours == other


def test_a_saved_run_keeps_its_weights_until_it_is_revised(cli):
    write_weights("mine.npz", widen(slice(None)))
    Path("c.toml").write_text(
        'bank = "instant"\n[experts.pretrained]\nmodel = "pretrained"\nweights = "mine.npz"'
    )
    expected = scores(LONG[:200], weights="mine.npz")
    LONG[:100].to_csv("y.csv")
    assert cli("forecast", "y.csv", "--config", "c.toml", "--out", "run", "--no-report").status == 0
    Path("mine.npz").unlink()
    LONG[:150].to_csv("y.csv")
    assert cli("update", "run").status == 0
    write_weights("mine.npz", lambda arrays: None)
    LONG[:200].to_csv("y.csv")
    assert "keeps its own" in cli("update", "run", "--config", "c.toml").err
    np.testing.assert_allclose(ss.Stack.load("run").history.log_scores["stack"], expected)
    assert cli("update", "run", "--config", "c.toml", "--revise").status == 0
    np.testing.assert_allclose(ss.Stack.load("run").history.log_scores["stack"], scores(LONG[:200]))


def test_an_upgrade_of_the_shipped_weights_leaves_a_run_as_it_was(monkeypatch):
    whole = instant(LONG[:200])
    instant(LONG[:100]).save("run")
    newer = WeightSets.read(Path(write_weights("w.npz", widen(slice(None)))).read_bytes())
    monkeypatch.setattr("smc_stack.experts.pretrained.shipped", lambda: newer)
    for given_again in (None, ss.Stack(bank="instant").experts):
        (loaded := ss.Stack.load("run", given_again)).update(LONG[100:200])
        assert_same_rows(loaded.history, whole.history)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda arrays: arrays.pop("cutoffs"), "does not hold weights"),
        (lambda arrays: arrays.pop("hidden"), "'hidden' is damaged"),
        (lambda arrays: arrays.pop("later_blend"), "'later_blend' is damaged"),
        (lambda arrays: arrays.update(format=np.array(9)), "later version"),
        (lambda arrays: arrays["output"].fill(np.nan), "'output' is damaged"),
        (lambda arrays: arrays.update(mean=np.zeros((2, 2))), "'mean' is damaged"),
        (lambda arrays: arrays.update(cutoffs=arrays["cutoffs"][::-1]), "not in order"),
    ],
)
def test_damaged_weights_are_refused(change, message):
    with pytest.raises(ss.InputError, match=f"w.npz: .*{message}"):
        ss.experts.Pretrained(write_weights("w.npz", change))


def test_a_file_of_pickles_is_refused_unopened():
    class Trap:
        def __reduce__(self):
            return Path("opened").touch, ()

    np.savez("w.npz", cutoffs=np.array([Trap()], object))
    with pytest.raises(ss.InputError, match="does not hold weights"):
        ss.experts.Pretrained("w.npz")
    assert not Path("opened").exists()


def as_format_1(arrays):
    arrays["format"] = np.array(1)


def futures(stack, steps, paths):
    runner, state = runner_and_state(stack)
    coming = Rows.plain(np.full(steps, np.nan), np.zeros((steps, 0)))
    return list(runner.simulate(state, coming, seed=0, paths=paths))


def test_a_simulated_step_is_the_forecast_after_that_paths_draw():
    """Weights without the further outputs leave the network's own futures as they are."""
    stack = instant(LONG[:700], weights=write_weights("old.npz", as_format_1), market=False)
    first, second = futures(stack, steps=2, paths=5)
    assert first.variance == pytest.approx(stack.predict().std() ** 2, rel=1e-4)
    for path, y in enumerate(first.value):
        later = instant(pd.concat([LONG[:700], pd.Series([y], LONG.index[700:701])]), market=False)
        assert second.variance[path] == pytest.approx(later.predict().std() ** 2, rel=0.05)


def test_simulated_totals_keep_their_ranks_and_have_the_quantiles_of_the_walk():
    stack = instant(LONG[:700], market=False)
    old = instant(LONG[:700], weights=write_weights("old.npz", as_format_1), market=False)
    moved, drawn = (
        np.cumsum([step.value for step in futures(forecaster, 10, 4000)], axis=0, dtype=float)
        for forecaster in (stack, old)
    )
    np.testing.assert_array_equal(moved[0], drawn[0])
    np.testing.assert_array_equal(moved[-1].argsort(), drawn[-1].argsort())
    stated = stack.walk_forward(10).iloc[-1]
    assert moved[-1].std() == pytest.approx(stated["volatility"], rel=0.02)
    quantiles = np.quantile(moved[-1], [0.01, 0.05, 0.95, 0.99])
    np.testing.assert_allclose(quantiles, stated[["q01", "q05", "q95", "q99"]], rtol=0.01)


@pytest.mark.thorough
def test_horizons_are_calibrated_on_the_sp500():
    table = instant(LONG).backtest_horizon(10, paths=1000).forecasts
    assert 0.8 < (table["observed"] / table["volatility"]).std() < 1.2


@pytest.mark.filterwarnings("ignore::smc_stack.errors.StackWarning")
@pytest.mark.parametrize("market", [True, False])
@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, 1e-300, 10.0])
def test_bad_measures_and_extreme_returns_give_finite_forecasts_that_recover(bad, market):
    y, x = Y.copy(), X.assign(volume=1e6)
    x.iloc[[0, 60, 61]], y.iloc[100:130], y.iloc[140] = bad, 0.0, 5.0
    table = instant(y, x, market=market).history.forecasts
    assert np.isfinite(table).all(axis=None)
    assert (
        0.5
        < table["volatility"].iloc[-1] / instant(Y, X).history.forecasts["volatility"].iloc[-1]
        < 2
    )


def test_it_needs_a_warm_up():
    with pytest.raises(ss.InputError, match="Raise warmup"):
        instant(LONG, warmup=0, market=False)


@pytest.mark.thorough
def test_no_simulated_path_explodes_after_a_crash():
    crash = LONG[:"2018-02-08"].copy()
    crash.iloc[-6:] *= 3
    stack = instant(crash)
    steps = stack.predict_horizon(250, paths=4000).steps["volatility"]
    assert steps.max() < 1.5 * steps[1] and LONG.std() / 2 < steps[250] < steps[1] / 2
