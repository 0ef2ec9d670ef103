"""Tests of idioms that public NumPyro models use: statistics, first states and arguments."""

from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import alone, assert_same_rows, evidence, runner_and_state, traced
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp

import smc_stack as ss
from smc_stack import config
from smc_stack.notices import collected
from smc_stack.stack.core import data_of
from smc_stack.tracing.arguments import Call
from smc_stack.tracing.statistics import run_with, statistics_of
from smc_stack.tracing.tracer import Tracer

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=90) * np.repeat([1.0, 3.0], 45)
X = pd.DataFrame(RANDOM.normal(size=(90, 3)), columns=["u", "v", "w"])


def noted(function, *arguments, **keywords):
    """The result of a call that must say that it took a statistic over the warm-up."""
    with collected() as notices:
        result = function(*arguments, **keywords)
    assert "warmup_statistic" in [notice.code for notice in notices]
    return result


def centred_on(statistic, given=0):
    def model(y):
        shift = numpyro.sample("shift", dist.Normal())
        numpyro.sample("y", dist.Normal(statistic(y, shift) + shift), obs=y[given:])

    return model


def taken(model):
    statistics = statistics_of(
        Tracer(Call.of(model), (0,), np.dtype("float32")), Y[:30], np.zeros((30, 0))
    )
    return [value for _, values in statistics for value in values]


@pytest.mark.parametrize(
    ("statistic", "values"),
    [
        (lambda y, _: np.std(y, ddof=1) + y[2], [Y[:30].std(ddof=1), Y[2]]),
        (lambda y, _: jnp.concatenate([y[:2], y[:-2]]), Y[:2]),
        (lambda y, _: y[:30].var(), [Y[:30].var()]),
        (lambda y, _: jnp.median(abs(jnp.diff(y))), [np.median(abs(np.diff(Y[:30])))]),
        (lambda y, _: y[:10].max(), [Y[:10].max()]),
        (lambda y, _: y[:50].max(), []),
        (lambda y, _: y[-1], []),
        (lambda y, _: y @ y, []),
        (lambda y, shift: jnp.var(y - shift), []),
        (lambda y, _: (y.mean(), 0.0)[1], []),
    ],
    ids=[
        "two",
        "slice",
        "all",
        "median",
        "early",
        "too late",
        "last",
        "sum",
        "of a parameter",
        "unused",
    ],
)
def test_which_values_are_taken_over_the_warm_up(statistic, values):
    assert taken(centred_on(statistic)) == pytest.approx(values, rel=1e-5)


def test_a_row_that_is_given_is_no_statistic():
    assert taken(centred_on(lambda y, _: y[0], given=1)) == []


def test_a_first_row_that_reaches_only_later_forecasts_is_no_statistic():
    def errors(y):
        slope = numpyro.sample("slope", dist.Normal())
        later = y[1:] - slope * y[:-1]
        numpyro.sample("errors", dist.Normal(), obs=jnp.append(y[0] - slope, later))

    assert taken(errors) == []
    assert taken(centred_on(lambda y, _: jnp.append(jnp.array([0, y[0]]), y[1:-1]))) == []


def test_rows_made_with_a_slice_are_not_made_from_one_row_alone():
    def model(y):
        def step(_, row):
            return None, numpyro.sample("y", dist.Normal(row[1]), obs=row[0])

        scan(step, None, (y, jnp.zeros_like(y) + y[:1]))

    fixed = partial(run_with, model, (("slice 1", (2.0,)),))
    assert "slice" in traced(fixed).slower_because


def test_the_evidence_is_that_of_the_model_with_the_warm_ups_numbers():
    def model(y, x):
        def step(_, row):
            return None, numpyro.sample("y", dist.Normal(row[1], size), obs=row[0])

        size = y.std()
        scan(step, None, (y, (x - x.mean(axis=0))[:, 1] + y[0]))

    expert = ss.SMC(model, columns=["u", "v"], known_ahead=True)
    stack = noted(alone, expert, Y, X, forecasts=False)
    exact = stats.norm(X["v"] - X["v"][:30].mean() + Y[0], Y[:30].std()).logpdf(Y)
    np.testing.assert_allclose(stack.history.log_scores["it"], exact[30:], rtol=1e-5)
    _, state = runner_and_state(stack)
    assert not state.particle_filter.programs.series


def smoothed_variance(y, first=None):
    first = jnp.mean(y**2) if first is None else first
    floor = numpyro.sample("floor", dist.HalfNormal(first))
    variance = jax.lax.scan(lambda v, y_t: (floor + 0.7 * v + 0.1 * y_t**2, v), first, y)[1]
    numpyro.sample("y", dist.Normal(0.0, jnp.sqrt(variance)), obs=y)


@pytest.mark.thorough
def test_a_statistic_survives_saving_and_horizons_and_nuts_sees_it():
    expert = ss.SMC(smoothed_variance, particles=300)
    noted(alone, expert, Y[:40]).save("run")
    split = ss.Stack.load("run", {"it": ss.SMC(smoothed_variance, particles=300)})
    split.update(Y[40:])
    assert_same_rows(split.history, noted(alone, expert, Y).history)
    fixed = alone(ss.SMC(smoothed_variance, particles=300, first=np.mean(Y[:30] ** 2)), Y)
    assert evidence(split) == pytest.approx(evidence(fixed), abs=1e-3)
    sizes = [stack.predict_horizon(3).sums.loc[3, "q05"] for stack in (split, fixed)]
    assert sizes[0] == pytest.approx(sizes[1], rel=1e-3)

    def tight(y):
        level = numpyro.sample("level", dist.Normal(jnp.asarray(y).max() + y[1], 0.01))
        numpyro.sample("y", dist.Normal(level, 5.0), obs=y)

    means = noted(ss.check_model, tight, Y, nuts=True).nuts.loc["level"]
    assert [means.smc_mean, means.nuts_mean] == pytest.approx([Y[:30].max() + Y[1]] * 2, abs=0.003)


@pytest.mark.thorough
def test_a_restart_takes_the_statistic_again():
    def model(y):
        numpyro.sample("y", dist.Normal(0.0, y.std()), obs=y)

    y = np.random.default_rng(1).normal(size=200) * np.where(np.arange(200) < 30, 1e-5, 1e-2)
    noted(alone, ss.SMC(model), y, market=True).save("run")
    stack = ss.Stack.load("run", {"it": ss.SMC(model)})
    opening = data_of(stack).opening
    assert opening.position[0] > 0
    assert runner_and_state(stack)[1].statistics[0][1] == pytest.approx([opening.y.std()])


@pytest.mark.thorough
def test_a_model_on_top_keeps_its_statistic_when_it_is_loaded():
    def model(y, base):
        size = numpyro.sample("size", dist.LogNormal(y.mean() / y.std(), 0.1))
        numpyro.sample("y", base.scaled(size), obs=y)

    experts = {"it": ss.SMC(model, builds_on="pretrained", particles=20)}
    stack = ss.Stack(experts, bank="instant")
    noted(stack.update, ss.sp500()[:40])
    stack.save("run")
    assert ss.Stack.load("run", experts).predict().quantile(0.1) == stack.predict().quantile(0.1)


def test_a_warm_up_too_short_for_a_statistic_is_refused():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal(y[:50].mean()))), obs=y)

    for warmup in (1, 30):
        with pytest.raises(ss.InputError, match=r"computed from the data.*warm-up"):
            alone(ss.SMC(model), Y, warmup=warmup)


SWITCHES = np.array([[0.98, 0.01, 0.01], [0.05, 0.9, 0.05], [0.01, 0.01, 0.98]])
FIRST = np.array([0.7, 0.2, 0.1])
SIZES = np.array([0.2, 1.0, 3.0])


def regimes(y, misuse=0):
    first = numpyro.sample("first", dist.Categorical(FIRST))

    def step(state, y_t):
        numpyro.sample("y", dist.Normal(misuse and first, jnp.asarray(SIZES)[state]), obs=y_t)
        return numpyro.sample("state", dist.Categorical(jnp.asarray(SWITCHES)[state])), None

    scan(step, first, y)


@pytest.mark.thorough
def test_a_first_state_gives_the_scores_of_a_hamilton_filter():
    log_chances = np.log(FIRST)
    exact = []
    for value in Y:
        joint = log_chances + stats.norm(0, SIZES).logpdf(value)
        exact.append(logsumexp(joint))
        log_chances = np.log(np.exp(joint - exact[-1]) @ SWITCHES)
    stack = alone(ss.SMC(regimes, inner_particles=50_000), Y, warmup=0, forecasts=False)
    np.testing.assert_allclose(stack.history.log_scores["it"][:20], exact[:20], atol=0.03)
    assert evidence(stack) == pytest.approx(sum(exact), abs=0.15)


def test_a_first_state_that_every_row_reads_is_a_discrete_parameter():
    with pytest.raises(ss.InputError, match="'first' is a discrete parameter"):
        traced(lambda y: regimes(y, misuse=1))


def test_a_decorated_model_takes_several_tables_from_a_config_and_is_saved():
    Path("m.py").write_text(
        "import numpyro, numpyro.distributions as dist\n"
        "@numpyro.handlers.scope(prefix='mine')\n"
        "def model(y, wide, one):\n"
        "    mean = wide[:, 0] - 2 * wide[:, 1]\n"
        "    numpyro.sample('y', dist.Normal(mean, 1 + one['u']**2), obs=y)\n"
    )

    def expert(columns):
        Path("c.toml").write_text(f'[experts.it]\nmodel = "m.py:model"\ncolumns = {columns}')
        return config.load("c.toml").spec().experts["it"]

    tables = '{wide = ["w", "u"], one = {u = "u"}}'
    alone(expert(tables), Y[:40], X[:40], forecasts=False).save("run")
    stack = ss.Stack.load("run", {"it": expert(tables)})
    stack.update(Y[40:], X[40:])
    exact = stats.norm(X["w"] - 2 * X["u"], 1 + X["u"] ** 2).logpdf(np.roll(Y, -1))
    np.testing.assert_allclose(stack.history.log_scores["it"], exact[29:-1], rtol=1e-5)
    with pytest.raises(ss.InputError, match="has changed"):
        ss.Stack.load("run", {"it": expert('{wide = ["u", "w"], one = {u = "u"}}')})
    with pytest.raises(ss.InputError, match="Did you mean 'wide'"):
        expert('{wid = ["w", "u"], one = "u"}')


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda y, _: jnp.ones(250) * y, r"\(250,\), \(len\(y\),\)(.|\n)*from len\(y\)"),
        (lambda y, _: y[2:] + jnp.tile(y, 2), r"\(len\(y\)-2,\), \(2\*len\(y\),\)"),
    ],
)
def test_errors_state_lengths_in_terms_of_the_data(mean, message):
    with pytest.raises(ss.InputError, match=message):
        traced(centred_on(mean))


def test_a_table_of_series_is_pointed_to_portfolios():
    with pytest.raises(ss.InputError, match=r"several series are not supported.*portfolio"):
        alone(ss.SMC(smoothed_variance), X)
