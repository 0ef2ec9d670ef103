"""Models that build on the network or on outside forecasts."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import assert_same_rows, runner_and_state
from markets import garch_t, with_bad_price
from numpyro.contrib.control_flow import scan
from reading.test_bars import BARS
from scipy import stats

import smc_stack as ss
from smc_stack.experts.on_top import distributions
from smc_stack.experts.on_top.effects import NO_EFFECTS, WithEffects
from smc_stack.experts.runner import Rows
from smc_stack.protocols import Outline

Y = garch_t(0, 300)[0]
TROUBLED = with_bad_price(Y.mask(Y.index.isin(Y.index[100:104]), 0.0), 150, 0.5)
VOLATILITY = Y.ewm(alpha=0.06).std().shift()[60:].drop(Y.index[[101, 120, 121]])
MOMENTS = pd.DataFrame({"mean": 0.001, "volatility": VOLATILITY, "nu": 5})
QUANTILES = pd.DataFrame({"q01": -3, "q25": -0.5, "q50": 0.1, "q95": 1.5}, VOLATILITY.index).mul(
    VOLATILITY, axis=0
)


def unchanged(y, base):
    def step(_, row):
        numpyro.sample("y", row[1], obs=row[0])
        return None, None

    scan(step, None, (y, base))


def unchanged_at_once(y, x, base):
    numpyro.sample("y", base.scaled(1 + 0 * x), obs=y)


def with_covariate(y, x, base):
    effect = numpyro.sample("effect", dist.Normal(0.0, 0.3))

    def step(_, row):
        y_t, x_t, base_t = row
        numpyro.sample("y", base_t.scaled(jnp.exp(effect * x_t)), obs=y_t)
        return None, None

    scan(step, None, (y, x, base))


def planted(rows, persistence, effect=0.4):
    """Returns whose volatility follows yesterday's value of an AR(1) covariate."""
    random = np.random.default_rng(1)
    x = np.zeros(rows)
    for row in range(1, rows):
        x[row] = persistence * x[row - 1] + np.sqrt(1 - persistence**2) * random.normal()
    days = pd.bdate_range("2020-01-06", periods=rows)
    y = 0.01 * np.exp(effect * np.roll(x, 1)) * random.normal(size=rows)
    return pd.Series(y, days), pd.Series(x, days, name="x")


def on_network(model=with_covariate, **settings):
    top = ss.SMC(model, builds_on="pretrained", particles=200)
    return ss.Stack({"top": top}, bank="instant", **settings)


def quietly(stack, y, x=None):
    with warnings.catch_warnings(action="ignore", category=ss.StackWarning):
        stack.update(y, x)
    return stack


def assert_scores_as(stack, base):
    history = stack.history
    np.testing.assert_allclose(history.log_scores["top"], history.log_scores[base], atol=1e-4)
    columns = ["volatility", "q01"]
    ours, theirs = (history.forecasts_of(name)[columns] for name in ("top", base))
    np.testing.assert_allclose(ours, theirs, rtol=5e-3)


def test_an_unchanged_network_scores_as_the_network_through_halts_ticks_and_announcements():
    stack = quietly(on_network(unchanged, announcements=Y.index[70::60]), TROUBLED)
    assert_scores_as(stack, "pretrained")
    walk = stack.walk_forward([1, 10])
    alone = quietly(ss.Stack(bank="instant", announcements=Y.index[70::60]), TROUBLED)
    np.testing.assert_allclose(walk["volatility"], alone.walk_forward([1, 10])["volatility"], 1e-3)


@pytest.mark.thorough
def test_so_does_it_on_the_whole_series_with_bars_a_lagged_column_and_another_unit():
    y, bars = (table[:200] for table in ss.read_bars(BARS))
    top = ss.SMC(unchanged_at_once, builds_on="pretrained", columns="other", scale=0.01)
    stack = ss.Stack({"top": top})
    stack.update(y, bars.assign(other=np.sin(np.arange(200) ** 2)))
    assert list(stack.experts) == ["pretrained", "top"]
    assert_scores_as(stack, "pretrained")


@pytest.mark.parametrize("table", [MOMENTS, QUANTILES], ids=["moments", "quantiles"])
def test_unchanged_outside_forecasts_score_as_they_do_and_are_absent_with_them(table):
    experts = {"top": ss.SMC(unchanged, builds_on="desk"), "desk": ss.experts.External(table)}
    stack = quietly(ss.Stack(experts, bank="instant"), TROUBLED[:-1])
    assert_scores_as(stack, "desk")
    assert stack.history.log_scores["top"].isna().sum() == 33
    assert stack.predict(expert="top").std() == pytest.approx(
        stack.predict(expert="desk").std(), rel=1e-4
    )
    assert quietly(stack, TROUBLED[-1:]).weights["top"] == 0


@pytest.mark.parametrize("expert", [ss.experts.Pretrained(), ss.experts.External(QUANTILES)])
def test_the_base_draws_what_its_density_says_when_scaled_and_shifted(expert):
    stack = quietly(ss.Stack({"base": expert}), Y[:200])
    forecast = stack.predict()
    runner, state = runner_and_state(stack)
    coming = Rows.plain(np.full(1, np.nan), np.zeros((1, 0)), Y.index[200:201])
    [row] = jnp.array(runner.predict(state, coming).standardised())
    kind = getattr(distributions, runner.distribution)
    base = kind(row[0], row[1], row[2:]).scaled(2.0).shifted(0.01)
    draws = np.array(base.sample(jax.random.key(0), (4000,)))
    unmoved = forecast.mean() + (draws - 0.01 - forecast.mean()) / 2
    assert stats.kstest(forecast.cdf(unmoved), "uniform").pvalue > 0.01
    np.testing.assert_allclose(
        base.log_prob(draws[:20]), forecast.log_prob(unmoved[:20]) - np.log(2), atol=1e-3
    )


@pytest.mark.parametrize("kind", [distributions.NetworkForecast, distributions.OutsideForecast])
def test_the_bases_fields_keep_their_order_whatever_their_hashes(kind, monkeypatch):
    def backwards(cls):
        return "form", "volatility", "loc"

    monkeypatch.setattr(dist.Distribution, "gather_pytree_data_fields", classmethod(backwards))
    base = kind(jnp.array(1.0), jnp.array(2.0), jnp.array(3.0))
    assert jax.tree.leaves(base) == [1, 2, 3]


def test_a_row_scaled_by_several_factors_has_moments_for_each():
    row = distributions.NetworkForecast(jnp.array(1.0), jnp.array(2.0), jnp.zeros(9))
    several = row.scaled(jnp.array([1.0, 3.0]))
    assert several.batch_shape == (2,)
    assert several.mean.tolist() == [1, 1] and several.variance.tolist() == [4, 36]


def test_it_shares_the_first_weight_of_its_base():
    experts = {"top": ss.SMC(unchanged, builds_on="pretrained")}
    weights = ss.Stack(experts, bank="lean").weights
    assert weights.to_dict() == pytest.approx(
        {"component": 0.25, "pretrained": 0.375, "top": 0.375}
    )


def test_pieces_saving_and_pickling_equal_the_whole(tmp_path):
    x = planted(300, 0.9)[1].set_axis(Y.index)
    whole = quietly(on_network(), TROUBLED, x)
    stack = on_network()
    for piece in np.split(np.arange(300), [10, 30, 102, 151, 152]):
        quietly(stack, TROUBLED.iloc[piece], x.iloc[piece]).save(tmp_path)
        stack = ss.Stack.load(tmp_path, {"top": stack.experts["top"]})
    stack = pickle.loads(pickle.dumps(stack))
    assert_same_rows(stack.history, whole.history)
    pd.testing.assert_frame_equal(stack.predict_horizon(5).sums, whole.predict_horizon(5).sums)
    assert pickle.loads(pickle.dumps(stack.predict())).std() == whole.predict().std()


@pytest.mark.parametrize("base", [ss.experts.Pretrained(), ss.experts.External(MOMENTS)])
def test_a_forecast_pickles(base):
    stack = ss.Stack({"base": base, "top": ss.SMC(unchanged, builds_on="base")})
    quietly(stack, Y[:80])
    copy = pickle.loads(pickle.dumps(stack.predict(expert="top")))
    assert copy.std() == pytest.approx(stack.predict(expert="base").std(), rel=1e-4)


def test_its_evidence_leaves_out_the_factors_of_rows_where_it_is_absent():
    experts = {"base": ss.experts.External(MOMENTS), "top": ss.SMC(unchanged, builds_on="base")}
    halted = Y[:140].mask(Y.index[:140].isin(Y.index[40:46]), 0.0)  # which widens row 46
    stack = quietly(ss.Stack(experts, market=True), halted)
    expected = stack.history.log_scores["base"].sum()
    assert stack.health("top")["log_evidence"].iloc[-1] == pytest.approx(expected, abs=0.01)


def test_a_swapped_base_filters_the_model_again():
    y, x = planted(300, 0.9)
    top = ss.SMC(with_covariate, builds_on="desk", particles=200)
    first, second = (
        ss.experts.External(pd.DataFrame({"mean": 0, "volatility": size}, y.index))
        for size in (0.01, 0.02)
    )
    swapped = quietly(ss.Stack({"desk": first, "top": top}), y, x)
    with warnings.catch_warnings(action="ignore", category=ss.StackWarning):
        swapped = swapped.with_experts({"desk": second}, drop="desk")
    assert_same_rows(swapped.history, quietly(ss.Stack({"desk": second, "top": top}), y, x).history)
    with pytest.raises(ss.InputError, match="'top' builds on 'desk', but the experts are top"):
        swapped.with_experts(drop="desk")


def test_its_posterior_and_evidence_are_those_of_quadrature():
    y, x = planted(300, 0.9)
    desk = ss.experts.External(pd.DataFrame({"mean": 0, "volatility": 0.01}, y.index))
    stack = ss.Stack({"desk": desk, "top": ss.SMC(with_covariate, builds_on="desk")})
    stack.update(y, x)
    grid = np.linspace(0, 0.8, 801)
    scales = 0.01 * np.exp(np.outer(grid, x[:-1]))
    log_joint = stats.norm.logpdf(y[1:], 0, scales).sum(axis=1) + stats.norm.logpdf(grid, 0, 0.3)
    posterior = np.exp(log_joint - log_joint.max())
    latest = stack.parameters("top").iloc[-1]
    assert latest.name == y.index[-1]
    assert latest["effect", "mean"] == pytest.approx(np.average(grid, weights=posterior), abs=0.01)
    evidence = log_joint.max() + np.log(posterior.sum() * 0.001)
    assert stack.health("top")["log_evidence"].iloc[-1] == pytest.approx(evidence, abs=0.3)
    assert stack.hindsight_volatility("top").iloc[-1] == pytest.approx(
        0.01 * np.exp(latest["effect", "mean"] * x.iloc[-2]), rel=0.02
    )


@pytest.mark.thorough
def test_its_posterior_agrees_with_nuts():
    y, x = planted(400, 0.5)
    check = ss.check_model(ss.SMC(with_covariate, builds_on="pretrained"), y, x, nuts=True)
    assert check.problems == []
    assert check.nuts.loc["effect", "nuts_mean"] > 0.2
    assert abs(check.nuts.loc["effect", "gap_in_sd"]) < 0.2


@pytest.mark.parametrize("persistence", [0.0, 0.8])
def test_its_effect_fades_as_it_has_in_the_data(persistence):
    y, x = planted(800, persistence)
    x.iloc[-1] = 2.0
    stack = quietly(on_network(), y, x)
    top, base = (
        stack.predict_horizon(4, expert=name, paths=2000).steps["volatility"]
        for name in ("top", "pretrained")
    )
    effects = np.log(top / base).to_numpy()
    assert effects[0] > 0.3
    np.testing.assert_allclose(effects / effects[0], persistence ** np.arange(4), atol=0.1)
    walk = stack.walk_forward([1, 4])["volatility"]
    published = stack.predict_horizon(4).sums["volatility"]
    np.testing.assert_allclose(walk[y.index[-1]], published[[1, 4]], rtol=0.01)
    early = quietly(on_network(), y[:500], x[:500]).walk_forward([1, 4])["volatility"]
    np.testing.assert_allclose(walk[: len(early)], early, rtol=1e-9)


def test_a_steady_effect_lasts_and_an_alternating_one_does_not():
    class Top:
        length, discrete, states_moments, ends, log_prob = 200, False, True, (), None

        def outline(self):
            return Outline((-1.0) ** np.arange(200), np.full(200, 4.0), None, None)

    effects = WithEffects(Top(), None, np.tile([0.0, 1.0], (200, 1)), NO_EFFECTS)
    shifts, factors = effects.faded(3)[:, -1]
    np.testing.assert_allclose(shifts, [-1, 0, 0])
    np.testing.assert_allclose(factors, 2, rtol=0.02)


@pytest.mark.parametrize(
    ("experts", "message"),
    [
        (lambda: {"top": ss.SMC(unchanged, builds_on="gjr")}, "cannot build on 'gjr'"),
        (lambda: {"top": ss.SMC(unchanged, builds_on="top")}, "cannot build on 'top'"),
        (lambda: {"top": ss.SMC(unchanged, builds_on="net")}, "but the experts are garch, gjr"),
        (lambda: {"top": ss.SMC(ss.models.garch(), builds_on="pretrained")}, "called base"),
        (lambda: {"top": ss.SMC(with_covariate)}, 'builds_on="pretrained"'),
    ],
)
def test_a_base_that_cannot_serve_is_refused(experts, message):
    with pytest.raises(ss.InputError, match=message):
        ss.Stack(experts(), bank="default")


def covariates_of(y, x):
    expert = ss.SMC(ss.models.covariate_effects())
    return quietly(ss.Stack({"covariates": expert}, bank="instant"), y, x)


def test_covariate_effects_finds_the_column_that_matters_in_any_unit_and_despite_gaps():
    y, x = planted(800, 0.5)
    table = pd.DataFrame({"noise": np.random.default_rng(2).normal(size=800), "x": x})
    table.iloc[::37] = np.nan
    stack = covariates_of(y, table)
    scores = stack.history.log_scores.mean()
    assert scores["stack"] > scores["pretrained"] + 0.04
    means = stack.parameters("covariates").iloc[-1].xs("mean", level="statistic")
    assert abs(means["level[0]"] + means["change[0]"]) < 0.06
    assert means["level[1]"] + means["change[1]"] > 0.2
    rescaled = covariates_of(y, table * [2.0**20, 2.0**-20]).history.log_scores.mean()
    assert rescaled["covariates"] == pytest.approx(scores["covariates"], abs=1e-3)


def test_columns_that_never_move_or_are_empty_change_nothing():
    table = pd.DataFrame({"zero": 0.0, "empty": np.nan}, Y.index)
    scores = covariates_of(Y, table).history.log_scores
    np.testing.assert_allclose(scores["covariates"], scores["pretrained"], atol=1e-4)


@pytest.mark.thorough
def test_a_later_rows_base_is_look_ahead():
    def peeks(y, base):
        numpyro.sample("y", base.scaled(jnp.roll(base.volatility, -1) / base.volatility), obs=y)

    with pytest.raises(ss.InputError, match=r"looks ahead: the distribution of y at row 2 "):
        on_network(peeks).update(Y[:40])
