"""Tests of whole-series mode against NumPyro's own density, quadrature and stepwise mode."""

import itertools
import runpy
from functools import partial
from pathlib import Path

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from garch import garch
from helpers import alone, assert_same_rows, draws, evidence, runner_and_state
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

import smc_stack as ss

Y = np.random.default_rng(0).normal(size=300)


def parameters():
    c = numpyro.sample("c", dist.Normal(0.0, 0.5))
    return c, numpyro.sample("s", dist.LogNormal(0.0, 0.5))


def lagged(y, lag):
    return jnp.concatenate([jnp.zeros(lag), y])[: len(y)]


def long_lag(y, k):
    c, s = parameters()
    rows = y, jnp.zeros_like(y).at[k:].set(y[:-k])
    scan(lambda _, r: (None, numpyro.sample("y", dist.Normal(c * r[1], s), obs=r[0])), None, rows)


def break_date(y, k):
    c, s = parameters()
    rows = y, jnp.arange(len(y)) >= k
    scan(lambda _, r: (None, numpyro.sample("y", dist.Normal(c * r[1], s), obs=r[0])), None, rows)


def window(y, k):
    c, s = parameters()
    sums = jnp.cumsum(y)
    with numpyro.plate("time", len(y)):
        numpyro.sample(
            "y", dist.StudentT(5.0, c * (lagged(sums, 1) - lagged(sums, k + 1)) / k, s), obs=y
        )


def slices(y, k):
    c, s = parameters()
    numpyro.sample("y", dist.Laplace(c * y[:-k], s).to_event(1), obs=y[k:])


def conditioned(y, k, future=0):
    c, s = parameters()

    def step(_, t):
        return None, numpyro.sample("y", dist.Normal(c * y[t], s))

    with numpyro.handlers.condition(data={"y": y[k:]}):
        scan(step, None, jnp.arange(len(y) - k + future))


def log_target_and_numpyros(model, stack, y):
    population = runner_and_state(stack)[1].chains[0].population
    c, log_s = np.asarray(population.position[0], float)
    with jax.enable_x64(True):
        theirs, _ = log_density(model, (jnp.asarray(y),), {}, {"c": c, "s": np.exp(log_s)})
        return float(np.asarray(population.log_past)[0]), float(theirs) + log_s


@pytest.mark.thorough
@settings(max_examples=4)
@given(st.sampled_from([long_lag, break_date, window, slices, conditioned]), st.integers(1, 298))
@example(long_lag, 12)
@example(break_date, 270)
@example(slices, 280)
@example(conditioned, 2)
@example(window, 40)
def test_the_likelihood_is_numpyros_own_for_any_lag_window_or_break(idiom, k):
    model = partial(idiom, k=k)
    stack = alone(ss.SMC(model, particles=200), Y, forecasts=False)
    ours, theirs = log_target_and_numpyros(model, stack, Y)
    assert ours == pytest.approx(theirs, abs=2e-3)
    assert len(stack.history) == 300 - max(30, k if idiom in (slices, conditioned) else 0)


def reads_ahead(y, lead, row):
    c, s = parameters()
    later = jnp.concatenate([y[lead:], jnp.zeros(min(lead, len(y)))])
    numpyro.sample("y", dist.Normal(c * jnp.where(jnp.arange(len(y)) >= row, later, 0), s), obs=y)


@pytest.mark.thorough
@settings(max_examples=4)
@given(st.integers(0, 150), st.integers(0, 140))
@example(0, 270)
def test_look_ahead_is_always_refused_at_its_first_row(lead, row):
    with pytest.raises(ss.InputError, match=f"looks ahead.* at row {row + 1} "):
        alone(ss.SMC(reads_ahead, lead=lead, row=row, particles=50), Y)


@pytest.mark.thorough
def test_look_ahead_that_only_a_later_rare_value_triggers_is_refused_when_that_comes(returns):
    def rare(y):
        c, s = parameters()
        numpyro.sample("y", dist.Normal(c * (jnp.roll(y, -1) > 50), s), obs=y)

    y = 100 * returns[:60]
    stack = alone(ss.SMC(rare, particles=50), y[:50])
    with pytest.raises(ss.InputError, match=rf"row 50 \({y.index[49].date()}\)"):
        stack.update(y[50:51] + 100)
    assert len(stack.update(y[50:])) == 10


def first_row_as_state(y):
    c, s = parameters()
    numpyro.deterministic("mean", c * y[:-1])
    scan(lambda z, y_t: (numpyro.sample("y", dist.Normal(c * z, s), obs=y_t), None), y[0], y[1:])


@pytest.mark.thorough
def test_evidence_posterior_and_scores_match_quadrature_through_tempering():
    y = Y[:150] + 0.5 * np.roll(Y[:150], 1)
    y[100] = 15.0
    stack = alone(ss.SMC(first_row_as_state), y, warmup=0)
    c, s = np.meshgrid(np.linspace(-0.6, 0.9, 300), np.linspace(0.8, 2.5, 300))
    joint = stats.norm.logpdf(c, 0, 0.5) + stats.lognorm.logpdf(s, 0.5)
    for before, value in itertools.pairwise(y):
        joint += stats.norm.logpdf(value, c * before, s)
    exact = logsumexp(joint) + np.log(1.5 * 1.7 / 299**2)
    assert evidence(stack) == pytest.approx(exact, abs=0.4)
    assert stack.health("it")["rejuvenations"].max() > 1
    assert stack.history.log_scores.index[0] == 1  # the first row is given
    weights = np.exp(joint - logsumexp(joint))
    assert draws(stack)["c"].mean() == pytest.approx(np.sum(weights * c), abs=0.02)
    assert stack.predict().mean() == pytest.approx(np.sum(weights * c) * y[-1], abs=0.02)
    assert stack.states("it")["mean"]["mean"].iloc[-1] == pytest.approx(
        np.sum(weights * c) * y[-2], abs=0.03
    )


def vector_garch(y):
    omega = numpyro.sample("omega", dist.LogNormal(-3.0, 1.0))
    alpha = numpyro.sample("alpha", dist.Beta(2.0, 10.0))
    beta = numpyro.sample("beta", dist.Uniform(0.0, 1.0 - alpha))
    _, variances = jax.lax.scan(lambda v, y_t: (omega + alpha * y_t**2 + beta * v, v), 1.0, y)
    numpyro.sample("y", dist.Normal(0.0, jnp.sqrt(variances)), obs=y)


@pytest.fixture(scope="module")
def spellings(returns):
    """Fit one GARCH in each mode. The horizon crosses into a longer buffer."""
    experts = {"whole": vector_garch, "stepwise": garch}
    return [alone(ss.SMC(model, scale=0.01), returns[:254]) for model in experts.values()]


@pytest.mark.thorough
def test_both_modes_give_the_same_hindsight_volatility(spellings):
    whole, stepwise = (stack.hindsight_volatility("it") for stack in spellings)
    np.testing.assert_allclose(whole, stepwise, rtol=0.03)


def test_both_modes_give_the_same_forecasts(spellings):
    whole, stepwise = spellings
    assert evidence(whole) == pytest.approx(evidence(stepwise), abs=0.3)
    for ours, theirs in [
        (whole.history.forecasts, stepwise.history.forecasts),
        (whole.predict_horizon(5, paths=8000).sums, stepwise.predict_horizon(5, paths=8000).sums),
    ]:
        columns = ["volatility", "q05"]
        np.testing.assert_allclose(ours[columns], theirs[columns], rtol=0.06)


def test_arviz_compares_models_by_their_pointwise_likelihood(spellings, returns):
    data = dict(
        zip(["whole", "stepwise"], (stack.to_arviz("it") for stack in spellings), strict=True)
    )
    for own in data.values():
        omega, alpha, beta = (float(own.posterior[n][0, 0]) for n in ("omega", "alpha", "beta"))
        deviation = np.sqrt(omega + alpha * returns.iloc[0] ** 2 * 1e4 + beta) / 100
        expected = stats.norm.logpdf(returns.iloc[:2], 0, [0.01, deviation])
        np.testing.assert_allclose(own.log_likelihood["y"][0, 0, :2], expected, rtol=1e-4)
        assert float(own.posterior_predictive["y"].std()) == pytest.approx(0.01, rel=0.25)
    table = az.compare(data)
    assert set(table.index) == {"whole", "stepwise"} and abs(table["elpd_diff"]).max() < 0.5


@pytest.mark.thorough
def test_split_updates_equal_one_update_through_saving_and_past_the_memory(returns):
    expert = ss.SMC(vector_garch, scale=0.01, memory=100)
    split = alone(expert, returns[:40])
    for start, stop in itertools.pairwise([40, 41, 170, 171, 260, 330]):
        split.update(returns[start:stop])
        split.save("run")
        split = ss.Stack.load("run", {"it": expert})
    whole = alone(expert, returns[:330])
    assert_same_rows(split.history, whole.history)
    stepwise = alone(ss.SMC(garch, scale=0.01, memory=100), returns[:330])
    assert evidence(whole) == pytest.approx(evidence(stepwise), abs=1.5)


@pytest.mark.thorough
def test_past_the_memory_old_rows_are_dropped_only_if_that_changes_nothing():
    y = np.random.default_rng(1).normal(size=700) + 2.0 * (np.arange(700) >= 500)
    counts_rows = alone(ss.SMC(break_date, k=500, memory=100, particles=300), y)
    assert counts_rows.predict().mean() == pytest.approx(2.0, abs=0.35)
    forgets = alone(ss.SMC(slices, k=1, memory=100, particles=300), y)
    _, state = runner_and_state(forgets)
    [chain] = state.chains
    assert state.particle_filter._target(chain, None).graphs.length == 256


@pytest.mark.thorough
def test_simulate_and_check(returns):
    y = ss.simulate(first_row_as_state, 1500, parameters={"c": 0.6, "s": 0.8})["y"]
    assert (y[0], y.autocorr(), y.std()) == pytest.approx((0, 0.6, 1), abs=0.06)
    found = ss.check_model(first_row_as_state, y[:200])
    assert "whole series, because" in found.road and "faster" in repr(found)
    assert ss.check_model(ss.SMC(garch, scale=0.01), returns).road.startswith("stepwise")
    with pytest.raises(ss.InputError, match=r"looks ahead.*row 101 \(2015-05-29\)"):
        ss.check_model(ss.SMC(reads_ahead, lead=1, row=100), 100 * returns[:200])


@pytest.mark.thorough
def test_a_panel_runs_a_whole_series_model_with_settings_from_its_config():
    Path("m.py").write_text(
        "import numpyro, numpyro.distributions as dist\n"
        "def ar(n, lag, obs=None):\n"
        "    c = numpyro.sample('c', dist.Normal(0.0, 0.5))\n"
        "    with numpyro.plate('t', n - lag):\n"
        "        numpyro.sample('o', dist.Normal(c * obs[:-lag], 1.0), obs=obs[lag:])\n"
    )
    Path("c.toml").write_text('[experts.ar]\nmodel = "m.py:ar"\nlag = 2\nn = "len(y)"')
    wide = pd.DataFrame({"A": Y[:80], "B": Y[80:160]})
    for rows in (60, 80):
        table = ss.panel(wide[:rows], out="out", config="c.toml", workers=1)
    assert table["status"].tolist() == ["updated"] * 2
    direct = ss.Stack({"ar": ss.SMC(runpy.run_path("m.py")["ar"], lag=2, n="len(y)")}).update(
        Y[:80]
    )
    assert table["log_score"]["A"] == pytest.approx(direct.log_scores["stack"].mean())


@pytest.mark.thorough
def test_further_sites_and_factors_count_as_in_numpyro():
    def stationary_start(y):
        c, s = parameters()
        numpyro.factor("constant", -(c**2))
        numpyro.factor("by_row", -0.01 * s * jnp.abs(y))
        numpyro.sample("first", dist.Normal(0.0, 2 * s), obs=y[0])
        numpyro.sample("y", dist.Normal(c * y[:-1], s), obs=y[1:])

    stack = alone(ss.SMC(stationary_start, particles=200), Y[:60])
    ours, theirs = log_target_and_numpyros(stationary_start, stack, Y[:60])
    assert ours == pytest.approx(theirs, abs=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("distribution", "exact", "y"),
    [
        (
            lambda m: dist.Poisson(3 * m),
            lambda m: stats.poisson(3 * m),
            np.floor(3 * np.abs(Y[:40])),
        ),
        (
            lambda m: dist.LogNormal(m, 0.5),
            lambda m: stats.lognorm(0.5, 0, np.exp(m)),
            np.exp(Y[:40]),
        ),
        (
            lambda m: dist.TruncatedNormal(m, 1.0, low=0.0),
            lambda m: stats.truncnorm(-m, np.inf, m),
            np.abs(Y[:40]),
        ),
    ],
    ids=["counts", "transformed", "truncated"],
)
def test_any_distribution_is_sliced_to_its_row(distribution, exact, y):
    def model(y):
        numpyro.sample("y", distribution(0.5 + 0.1 * y[:-1]), obs=y[1:])

    forecast = alone(ss.SMC(model), y).predict()
    expected = exact(0.5 + 0.1 * y[-1]).ppf([0.05, 0.9])
    np.testing.assert_allclose(forecast.quantile([0.05, 0.9]), expected, rtol=0.005)


def seasonal_smoothing(y, seasons):
    alpha = numpyro.sample("alpha", dist.Beta(1.0, 1.0))
    first = numpyro.sample("first", dist.Normal(0.0, 3.0).expand([seasons]))
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))

    def step(carry, y_t):
        level, t = carry
        mean = level + first[t % seasons]
        numpyro.sample("y", dist.Normal(mean, noise), obs=y_t)
        return (level + alpha * (y_t - mean), t + 1), None

    scan(step, (0.0, 0), y)


SEASONAL = np.tile(3 * np.sin(np.arange(20)), 10) + 0.4 * Y[:200] + 0.1 * Y[100:].cumsum()


@pytest.mark.slow
def test_a_model_of_22_parameters_matches_nuts_at_the_defaults():
    table = ss.check_model(ss.SMC(seasonal_smoothing, seasons=20), SEASONAL, nuts=True).nuts
    print(table["gap_in_sd"].abs().max())
    assert len(table) == 22 and table["gap_in_sd"].abs().max() < 0.3


@pytest.mark.thorough
def test_a_given_number_of_moves_is_kept_and_warns_if_too_few():
    with pytest.warns(ss.StackWarning, match="Raise moves .now 1"):
        alone(ss.SMC(seasonal_smoothing, seasons=20, moves=1), SEASONAL)
