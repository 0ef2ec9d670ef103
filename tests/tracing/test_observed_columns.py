"""Tests of covariates that a model observes, and of the other arguments that models take."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import alone, draws
from numpyro.contrib.control_flow import scan
from realized_garch import realized_garch
from scipy import stats

import smc_stack as ss

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=200)
X = pd.DataFrame({"other": 0.8 * Y + 0.6 * RANDOM.normal(size=200), "day": np.arange(200.0)})
# The column `day` counts the rows, to show which of them a model is given.
pytestmark = pytest.mark.filterwarnings("ignore:.*as a clock does")


def pair_by_steps(y, x):
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))

    def step(before, row):
        numpyro.sample("y", dist.Normal(0.3 * before, 1.0), obs=row[0])
        numpyro.sample("x", dist.Normal(rho * row[0], jnp.sqrt(1 - rho**2)), obs=row[1])
        return row[1], None

    scan(step, 0.0, (y, x))


def pair_at_once(y, x):
    rho = numpyro.sample("rho", dist.Uniform(-1.0, 1.0))
    numpyro.sample("y", dist.Normal(0.3 * jnp.append(0.0, x[:-1]), 1.0), obs=y)
    numpyro.sample("x", dist.Normal(rho * y, jnp.sqrt(1 - rho**2)), obs=x)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [pair_by_steps, pair_at_once])
def test_an_observed_column_belongs_to_its_own_row(model):
    stack, other = alone(ss.SMC(model, columns="other"), Y, X), X["other"].to_numpy()
    rho = draws(stack)["rho"].mean()
    assert rho == pytest.approx(0.8, abs=0.06)
    alone_y = stats.norm.logpdf(Y[30:], 0.3 * other[29:-1])
    np.testing.assert_allclose(stack.history.log_scores["it"], alone_y, atol=1e-5)
    assert stack.predict().mean() == pytest.approx(0.3 * other[-1], abs=1e-6)
    second = stack.predict_horizon(2, paths=8000).steps.loc[2]
    assert second["mean"] == pytest.approx(0.09 * rho * other[-1], abs=0.015)
    assert second["volatility"] == pytest.approx(np.sqrt(1.09), rel=0.02)


def test_only_the_observed_column_is_not_lagged():
    def model(y, x):
        def step(_, row):
            y_t, (other, day) = row
            numpyro.sample("y", dist.Normal(day, 100.0), obs=y_t)
            return None, numpyro.sample("other", dist.Normal(y_t, 1.0), obs=other)

        scan(step, None, (y, x))

    stack = alone(ss.SMC(model, columns=["other", "day"]), Y[:40], X[:40])
    assert stack.history.forecasts["mean"].tolist() == list(range(29, 39))
    with pytest.raises(ss.InputError, match="needs the covariate 'day'"):
        stack.predict_horizon(2)


def test_a_forecast_cannot_read_the_observed_column_of_its_own_row():
    def x_first(y, x):
        numpyro.sample("x", dist.Normal(), obs=x)
        numpyro.sample("y", dist.Normal(0.8 * x, 0.6), obs=y)

    with pytest.raises(ss.InputError, match="observes 'other'.*known_ahead"):
        alone(ss.SMC(x_first, columns="other"), Y, X)
    known = alone(ss.SMC(x_first, columns="other", known_ahead=True), Y[:40], X[:40])
    assert known.predict({"other": 2.0}).mean() == pytest.approx(1.6)


@pytest.mark.thorough
def test_realized_garch_recovers_what_it_simulates():
    truth = {"level": 0.0, "persistence": 0.93, "response": 0.4, "bias": -0.3, "noise": 0.4}
    data = ss.simulate(realized_garch, 600, parameters={**truth, "leverage": -0.1, "size": 0.05})
    stack = alone(ss.SMC(realized_garch, columns="x"), data["y"], data)
    for name, value in truth.items():
        assert abs(draws(stack)[name].mean() - value) < 3.5 * draws(stack)[name].std()
    assert np.isfinite(stack.predict_horizon(5, paths=4000).sums).all(axis=None)


def regress(outcome, mean):
    numpyro.sample("y", dist.Normal(mean, 100.0), obs=outcome)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The priors of")
@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (lambda x, y=None: regress(y, 2 * x), {"columns": "day"}),
        (
            lambda prices, *, covariates=None, k: regress(prices, k * covariates),
            {"columns": "day", "k": 2},
        ),
        (lambda a, b=None: regress(b, 2 * a), {"columns": "day", "data": "b"}),
        (lambda r, other, day: regress(r, 2 * day + 0 * other), {"columns": ["day", "other"]}),
    ],
)
def test_arguments_come_under_any_name_and_in_any_order(model, keys):
    assert alone(ss.SMC(model, **keys), Y[:32], X[:32]).predict().mean() == 62


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: alone(ss.SMC(lambda y, first: None), Y), r"SMC\(model, first=...\)"),
        (lambda: ss.SMC(lambda y, x, lags: None), "If 'lags' is a setting"),
        (lambda: ss.SMC(lambda y, lags=1: None, lag=2), "Did you mean 'lags'"),
        (lambda: ss.SMC(lambda y: None, particels=2), "Did you mean 'particles'"),
    ],
)
def test_a_missing_or_misspelt_setting_is_named(call, message):
    with pytest.raises(ss.InputError, match=message):
        call()


def test_code_that_differs_only_on_other_rows_of_x_fails_the_fingerprint():
    def with_threshold(threshold):
        def model(y, x):
            s = numpyro.sample("s", dist.LogNormal())

            def step(_, row):
                distribution = dist.Normal(0.0, s + (row[1] < threshold))
                return None, numpyro.sample("y", distribution, obs=row[0])

            scan(step, None, (y, x))

        return {"it": ss.SMC(model, columns="day")}

    alone(with_threshold(20)["it"], Y, X).save("run")
    assert len(ss.Stack.load("run", with_threshold(20)).history) == 170
    with pytest.raises(ss.InputError, match="has changed"):
        ss.Stack.load("run", with_threshold(25))


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [0.25, 0.6, 1.0])
def test_a_density_that_is_unbounded_at_an_edge_has_its_quantiles(shape):
    def model(y):
        scan(lambda c, y_t: (c, numpyro.sample("y", dist.Gamma(shape, 2.0), obs=y_t)), None, y)

    y, exact = RANDOM.gamma(shape, 0.5, 40), stats.gamma(shape, scale=0.5)
    stack = alone(ss.SMC(model), y)
    forecasts, levels = stack.history.forecasts, {"q01": 0.01, "q50": 0.5, "q99": 0.99}
    for name, level in levels.items():
        np.testing.assert_allclose(forecasts[name], exact.ppf(level), rtol=0.02)
    np.testing.assert_allclose(forecasts["pit"], exact.cdf(y[30:]), atol=0.002)
    assert stack.predict().quantile(0.05) == pytest.approx(exact.ppf(0.05), rel=0.005)
    with pytest.warns(ss.StackWarning) as caught:
        stack.update(0.0)
    assert "at or beyond an end of its distribution (0 to inf)" in str(caught[0].message)


class Noisy:
    """A user's expert that keeps a random key, and whose density is NaN above `top`."""

    columns = ()

    def __init__(self, scale, top=np.inf):
        self.scale, self.top = scale, top

    def init(self, key, y, x):
        return {"key": key, "mean": 0.0}

    def predict(self, state, x):
        return Capped(state["mean"], self.scale, self.top)

    def update(self, state, y, x):
        key, used = jax.random.split(state["key"])
        return {"key": key, "mean": 0.1 * jax.random.normal(used)}


class Capped(dist.Normal):
    pytree_data_fields = ("top",)

    def __init__(self, loc, scale, top):
        self.top = top
        super().__init__(loc, scale)

    def log_prob(self, value):
        return jnp.where(value == self.top, jnp.nan, super().log_prob(value))


def test_a_changed_attribute_is_not_served_from_a_stale_program():
    expert = Noisy(1.0)
    stack = alone(expert, Y[:40])
    expert.scale = 3.0
    assert (stack.predict().std(), alone(expert, Y[:40]).predict().std()) == pytest.approx((3, 3))


def test_a_key_may_live_in_an_experts_state():
    assert len(ss.check_expert(Noisy(1.0))) == 4
    stack = alone(Noisy(1.0), Y)
    assert stack.history.forecasts["mean"].std() == pytest.approx(0.1, rel=0.2)
    assert stack.predict_horizon(2).steps.loc[2, "volatility"] == pytest.approx(1, rel=0.02)


def test_a_nan_density_at_the_outcome_leaves_the_weights_that_made_the_forecast():
    experts = {"fails": Noisy(1.0, top=7.0), "other": Noisy(2.0)}
    sound, failing = ss.Stack(experts, "equal"), ss.Stack(experts, "equal")
    with pytest.warns(ss.StackWarning, match="'fails' failed at 40"):
        result = failing.update([*Y[:40], 7.0, 0.1])
    expected = sound.update([*Y[:40], 6.0]).forecasts.loc[40, "q01"]
    assert result.weights["fails"].loc[40:].tolist() == [0.5, 0.0]
    assert result.forecasts.loc[40, "q01"] == expected
