"""The stack's inputs, dates and covariates."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import ROOT, Fixed, alone, assert_same_rows, draws
from moving_laplace import MovingLaplace
from numpyro.contrib.control_flow import scan
from scipy.special import logsumexp

import smc_stack as ss
from smc_stack.stack.core import data_of
from smc_stack.stack.inputs.observations import join
from smc_stack.stack.learning.bound_expert import BoundExpert


def test_rows_carry_the_date_of_what_they_forecast(fitted, returns):
    result = fitted.history
    assert result.forecasts["observed"].equals(returns[30:])
    assert result.weights.iloc[0].tolist() == [0.5, 0.5]
    np.testing.assert_allclose(
        result.log_scores["stack"],
        logsumexp(result.log_scores.iloc[:, :2], b=result.weights, axis=1),
    )
    assert ss.combine(result.log_scores, "eg").weights.equals(result.weights)
    assert fitted.health("garch").index.equals(returns.index[30:])
    # The day after the largest fall, not the day itself, has the higher forecast.
    volatility, worst = result.forecasts["volatility"], result.forecasts["observed"].argmin()
    assert volatility.iloc[worst + 1] > 1.5 * volatility.iloc[worst]


@pytest.mark.parametrize(
    "form",
    [
        list,
        np.asarray,
        lambda y: jnp.asarray(y.to_numpy()),
        lambda y: y.to_frame(),
        lambda y: y.to_frame(("Close", "SPY")),
        lambda y: y.astype("Float64"),
    ],
)
def test_any_holder_of_one_series_will_do(returns, form):
    y = form(returns[:40])
    scores = alone(MovingLaplace(), y).history.log_scores
    np.testing.assert_allclose(
        scores, alone(MovingLaplace(), returns[:40]).history.log_scores, rtol=1e-6
    )
    assert list(scores.index) == list(returns.index[30:40] if hasattr(y, "iloc") else range(30, 40))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y * 0, "constant"),
        (lambda y: y.mask(y.index == "2015-02-03", np.inf), "2015-02-03 is infinite"),
        (lambda y: y.astype(object).mask(y.index == "2015-02-03", "oops"), "2015-02-03 is 'oops'"),
        (lambda y: y[::-1], "Times must increase"),
        (lambda y: y.set_axis(y.index.strftime("%m/%d/%Y")), "dates as text"),
        (lambda y: pd.concat([y, y], axis=1), "one column"),
    ],
)
def test_bad_data_are_refused_and_nothing_is_lost(returns, change, message):
    stack = ss.Stack({"it": MovingLaplace()}, "equal")
    with pytest.raises(ss.InputError, match=message):
        stack.update(change(returns[:50]))
    assert_same_rows(stack.update(returns[:50]), alone(MovingLaplace(), returns[:50]).history)


def test_rows_are_not_learned_twice(returns):
    with pytest.raises(ss.InputError, match="has seen data up to 2015-03-17"):
        alone(MovingLaplace(), returns[:50]).update(returns[49:60])


def test_a_short_series_has_no_forecast(returns):
    with pytest.raises(ss.InputError, match="shorter than the warm-up.* 10 of the 30"):
        alone(MovingLaplace(), returns[:10]).predict()


def test_an_interrupt_leaves_the_stack_as_it_was(monkeypatch):
    y = np.random.default_rng(0).normal(size=5000)
    stack, calls = alone(ss.SMC(ss.models.garch()), y[:50]), []

    def interrupted(*arguments):
        calls.append(scored(*arguments))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return calls[-1]

    scored = BoundExpert._scored
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BoundExpert, "_scored", interrupted)
        stack.update(y[50:])
    stack.update(y[50:100])
    whole = alone(ss.SMC(ss.models.garch()), y[:100])
    assert_same_rows(stack.history, whole.history)
    assert stack.health("it").equals(whole.health("it"))


def echo(y, x):
    """Its forecast's mean is the covariate that it was given."""
    scan(
        lambda _, row: (None, numpyro.sample("y", dist.Normal(row[1], 100.0), obs=row[0])),
        None,
        (y, x),
    )


@pytest.mark.filterwarnings("ignore:The priors of")
def test_a_covariate_is_lagged_unless_known_ahead(returns):
    y = returns[:40]
    x = pd.DataFrame({"note": "text", "day": np.arange(50.0)}, returns.index[:50])
    lagged, ahead = (
        alone(ss.SMC(echo, columns="day", known_ahead=[]), y, x),
        alone(ss.SMC(echo, columns="day", known_ahead=["day"]), y, x),
    )
    assert lagged.history.forecasts["mean"].tolist() == list(range(29, 39))
    assert ahead.history.forecasts["mean"].tolist() == list(range(30, 40))
    assert (lagged.predict().mean(), ahead.predict({"day": 77}).mean()) == (39, 77)
    assert lagged.update(returns[40:41], x).forecasts["mean"].tolist() == [39]
    with pytest.raises(ss.InputError, match="'day' is missing for row next"):
        ahead.predict()
    with pytest.raises(ss.InputError, match="'day', which is not known for later steps"):
        lagged.predict_horizon(2)


def test_the_range_comes_from_yesterdays_high_and_low():
    bars = pd.read_csv(ROOT / "data" / "bars.csv", index_col=0, parse_dates=True)
    y, ranges = ss.read_returns(bars), np.log(bars["High"] / bars["Low"])
    stack = alone(ss.SMC(ss.models.range_garch()), y, bars)
    assert_same_rows(
        stack.history, alone(ss.SMC(ss.models.range_garch()), y, ranges.rename("range")).history
    )
    assert (
        stack.history.log_scores["it"].mean()
        > alone(ss.SMC(ss.models.garch()), y).history.log_scores["it"].mean()
    )
    scaled = alone(ss.SMC(ss.models.range_garch()), y, 10 * ranges.rename("range"))
    assert draws(scaled)["delta"].mean() == pytest.approx(
        draws(stack)["delta"].mean() / 100, rel=0.1
    )


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.ones((9, 2)), "9 rows and y has 10, so row 10"),
        (np.ones((10, 3)), "3 values, but earlier rows had 2"),
        (np.where(np.eye(10, 2, -4), np.nan, 1), "'0' is missing .NaN. at row 44"),
        (pd.DataFrame(np.ones((10, 2)), range(41, 51)), "row 1 is 41 in x and 40 in y"),
        (None, "'0' is missing for row 40"),
    ],
)
def test_bad_covariates_are_named_with_their_row(x, message):
    random = np.random.default_rng(0)
    stack = alone(ss.experts.Linear(), random.normal(size=40), random.normal(size=(40, 2)))
    with pytest.raises(ss.InputError, match=message):
        stack.update(pd.Series(1.0, range(40, 50)), x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ss.Stack({"stack": Fixed(dist.Normal)}), "cannot be called 'stack'"),
        (lambda: ss.Stack({"a": ss.models.garch()}), r"Wrap a NumPyro model as SMC"),
        (lambda: ss.SMC(ss.models.garch), r"Call the factory"),
        (lambda: ss.SMC(echo, scale=0), "scale"),
        (lambda: ss.SMC(ss.models.garch(), columns=["vix"]), "takes no covariates"),
        (lambda: alone(ss.SMC(echo), [1.0]), "none were given"),
        (lambda: ss.Stack(seed=-1), "seed"),
    ],
)
def test_mistakes_in_setting_up(call, message):
    with pytest.raises(ss.InputError, match=message):
        call()


@pytest.mark.parametrize("market", [False, True])
def test_a_live_step_never_joins_the_whole_history(market, monkeypatch):
    times = pd.bdate_range("2000", periods=6030)
    y = pd.Series(np.random.default_rng(0).normal(size=len(times)), times)
    stack = ss.Stack({"fixed": Fixed(dist.Normal)}, "bma", market=market, forecasts=False)
    stack.update(y[:5900])
    joined = []

    def counted(parts):
        joined.append(sum(len(part.y) for part in parts))
        return join(parts)

    monkeypatch.setattr("smc_stack.stack.history.join", counted)
    for row in range(5900, len(y)):  # these merge twice, and check for look-ahead once
        stack.update(y[row : row + 1])
    assert joined == [64, 2500, 64]
    assert data_of(stack).history.seen.time.equals(times)
