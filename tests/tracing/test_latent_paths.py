"""Latent paths, however they are written, are the model that NumPyro reads."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from helpers import alone, draws, evidence, traced
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import smc_stack as ss
from smc_stack.smc.series import SeriesDraws
from smc_stack.tracing.quantiles import from_normals

pytestmark = pytest.mark.thorough  # each of these compiles a model of its own
RANDOM = np.random.default_rng(0)
Y = 0.3 * RANDOM.normal(size=80).cumsum() + 0.5 * RANDOM.normal(size=80)


def observe(y, level):
    numpyro.sample("y", dist.Normal(level, 0.5), obs=y)


def shocks_then_recursion(y):
    shocks = numpyro.sample("z", dist.Normal(jnp.zeros(len(y)), 1.0))
    observe(y, jax.lax.scan(lambda a, e: (a + 0.3 * e,) * 2, 0.0, shocks)[1])


def walk_step(before, y_t=None):
    now = numpyro.sample("level", dist.Normal(before, 0.3))
    return now, now


def scan_then_vector(y):
    observe(y, scan(walk_step, 0.0, None, length=len(y))[1])


def under_condition(y):
    def step(before, _):
        numpyro.sample("y", dist.Normal(now := walk_step(before)[0], 0.5))
        return now, None

    with numpyro.handlers.condition(data={"y": y}):
        scan(step, 0.0, jnp.arange(len(y)))


def by_row_number(y):
    def step(before, row):
        observe(y[row], now := walk_step(before)[0])
        return now, None

    scan(step, 0.0, jnp.arange(len(y)))


def time_plate(y):
    with numpyro.plate("time", len(y)):
        observe(y, numpyro.sample("z", dist.Normal(0.0, 0.3)).cumsum())


def decentred(y):
    with numpyro.handlers.reparam(config={"z": LocScaleReparam(0)}):
        time_plate(y)


def scoped(y):
    with numpyro.handlers.scope(prefix="trend"):
        level = scan(walk_step, 0.0, None, length=len(y))[1]
    observe(y, level)


def random_walk(y):
    observe(y, numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y))))


def with_a_future(y):
    observe(y, numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y) + 7))[: len(y)])


def state_space(y):
    law = dist.GaussianStateSpace(len(y), jnp.eye(1), scale_tril=0.3 * jnp.eye(1))
    observe(y, numpyro.sample("level", law)[:, 0])


@pytest.mark.parametrize(
    "model",
    [
        *(shocks_then_recursion, scan_then_vector, under_condition, by_row_number, time_plate),
        *(decentred, scoped, random_walk, with_a_future, state_space),
    ],
)
def test_every_way_to_write_a_random_walk_gives_it_one_shock_a_row(model):
    programs, shocks = traced(model), RANDOM.normal(size=(3, 80))
    assert (programs.shock_width, programs.shock_lead) == (1, 0)
    draws = SeriesDraws(programs, shocks.astype(np.float32), Y, np.zeros((80, 0)))
    level = 0.3 * shocks.cumsum(axis=1)
    expected = stats.norm.logpdf(Y, level, 0.5).T
    np.testing.assert_allclose(draws.log_densities(), expected, rtol=1e-3, atol=1e-3)
    for name, values in zip(programs.sites.tracked, draws.smoothed_states(), strict=True):
        if name.endswith("level"):
            np.testing.assert_allclose(values.reshape(80, 3), level.T, atol=1e-4)


def test_a_starting_value_and_several_walks_take_their_own_shocks():
    def model(y):
        level = numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y) + 1))
        pair = numpyro.sample("pair", dist.GaussianRandomWalk(jnp.array([1.0, 2.0]), len(y) - 1))
        observe(y[1:], level[2:] + pair[0] * y[:-1] + pair[1])

    programs, z = traced(model), RANDOM.normal(size=(81, 3)) / 10
    draws = SeriesDraws(programs, z.reshape(1, -1).astype(np.float32), Y, np.zeros((80, 0)))
    level, pair = 0.3 * z[:, 0].cumsum(), z[2:, 1:].cumsum(axis=0) * [1, 2]
    expected = stats.norm.logpdf(Y[1:], level[2:] + pair[:, 0] * Y[:-1] + pair[:, 1], 0.5)
    np.testing.assert_allclose(draws.log_densities()[1:, 0], expected, rtol=1e-3)
    np.testing.assert_allclose(draws.smoothed_states()[1][1:, 0], pair, atol=1e-5)


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2)),
        (lambda: dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
        (lambda: dist.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
        (lambda: dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
        (lambda: dist.TruncatedNormal(0.0, 1.0, low=-0.5), stats.truncnorm(-0.5, np.inf)),
        (lambda: dist.Gamma(0.3, 2.0), stats.gamma(0.3, scale=0.5)),
        (lambda: dist.InverseGamma(4.0, 3.0), stats.invgamma(4, scale=3)),
        (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    ],
)
def test_values_made_from_normal_numbers_have_the_right_distribution(ours, exact):
    random = np.random.default_rng(1)
    values = from_normals(ours(), (20_000,), lambda shape: jnp.asarray(random.normal(size=shape)))
    assert stats.kstest(np.asarray(values), exact.cdf).statistic < 0.012


@pytest.mark.parametrize("shape", [0.2, 1.0, 30.0])
def test_gamma_quantiles_and_their_slopes_are_scipys(shape):
    z = np.linspace(-4, 4, 9)

    def quantiles(shape):
        return from_normals(dist.Gamma(shape), z.shape, lambda _: jnp.asarray(z))

    values, slopes = jax.jvp(quantiles, (shape,), (1.0,))
    low, exact, high = (stats.gamma(shape + h).ppf(stats.norm.cdf(z)) for h in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(values, exact, rtol=2e-3)
    np.testing.assert_allclose(slopes, (high - low) / 2e-5, rtol=1e-2)


def centred_path(y):
    level = numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y)))
    observe(y, level - level.mean())


def next_rows_value(y):
    level = numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y)))
    observe(y, jnp.append(level[1:], 0.0))


def reversed_scan(y):
    observe(y, scan(walk_step, 0.0, None, length=len(y), reverse=True)[1])


def summed_factor(y):
    observe(y, level := numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y))))
    numpyro.factor("smooth", -jnp.sum(level**2))


def reads_a_later_y(y):
    observe(y, numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y))) + jnp.roll(y, -1))


def prior_from_path(y):
    level = numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y)))
    observe(y, level + numpyro.sample("shift", dist.Normal(level[-1], 1.0)))


def prior_from_a_scored_row(y):
    observe(y[1:], numpyro.sample("start", dist.Normal(y[31], 1.0)))


def joint_path(y):
    observe(y, numpyro.sample("f", dist.MultivariateNormal(0.0, jnp.eye(len(y)) + 1)))


def discrete_path(y):
    with numpyro.handlers.scope(prefix="jumps"):
        observe(y, numpyro.sample("is up", dist.Bernoulli(0.1).expand([len(y)])))


def standardised_errors(y):
    noise = numpyro.sample("noise", dist.HalfNormal(1.0))
    numpyro.sample("z", dist.Normal(), obs=jnp.diff(y) / noise)


def kalman_factor(y):
    numpyro.factor("fit", dist.Normal(numpyro.sample("mean", dist.Normal())).log_prob(y))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (centred_path, "path reaches an earlier row"),
        (next_rows_value, "path reaches an earlier row"),
        (reversed_scan, "path reaches an earlier row"),
        (summed_factor, "path reaches an earlier row"),
        (reads_a_later_y, "looks ahead"),
        (prior_from_path, "prior of 'shift' is computed from a latent path"),
        (prior_from_a_scored_row, "prior of 'start' is computed from the data"),
        (joint_path, "one joint MultivariateNormal"),
        (discrete_path, "'jumps/is up' is a latent state, and its BernoulliProbs is discrete"),
        (standardised_errors, "'z' observes a function of y"),
        (kalman_factor, "only through the factor 'fit'"),
    ],
)
def test_what_cannot_be_filtered_is_refused_and_any_code_in_the_cure_is_python(model, message):
    with pytest.raises(ss.InputError, match=message) as caught:
        alone(ss.SMC(model, particles=10), Y[:32])
    if code := re.search(r"(?s)    def step.*", str(caught.value)):
        compile(f"def model(y):\n{code[0]}", "cure", "exec")


def test_a_prior_may_read_a_given_row():
    def model(y):
        observe(y[1:], numpyro.sample("start", dist.Uniform(y[0] - 2, y[0] + 2)))

    y = 1000 + RANDOM.normal(size=40) / 2
    stack = alone(ss.SMC(model), y)
    stack.save("run")
    for own in (stack, ss.Stack.load("run", {"it": ss.SMC(model)})):
        assert draws(own)["start"].mean() == pytest.approx(y[1:].mean(), abs=0.02)
    exact = stats.norm.logpdf(y[1:], y[1:].mean(), 0.5).sum() + np.log(2 * np.pi / 156) / 2
    assert evidence(stack) == pytest.approx(exact - np.log(4), abs=0.2)


def errors(y):
    numpyro.sample("e", dist.Normal(0.1, 0.7), obs=y[1:] - 0.9 * y[:-1])


def negated_errors(y):
    numpyro.sample("e", dist.Normal(-0.1, 0.7), obs=0.9 * y[:-1] - y[1:])


def observed_walk(y):
    numpyro.sample("y", dist.GaussianRandomWalk(0.7, len(y)), obs=y)


def observed_state_space(y):
    law = dist.GaussianStateSpace(len(y), 0.9 * jnp.eye(1), covariance_matrix=0.49 * jnp.eye(1))
    numpyro.sample("y", law, obs=y[:, None])


def observed_diffusion(y):
    law = dist.EulerMaruyama(
        0.25 * jnp.arange(len(y)), lambda now, _: (0.4 - 0.4 * now, 1.4), dist.Normal()
    )
    numpyro.sample("y", law, obs=y)


def wants_a_column(y):
    numpyro.sample("y", dist.Normal(0.9 * y[:-1, 0], 0.7), obs=y[1:, 0])


@pytest.mark.parametrize(
    ("model", "slope", "intercept"),
    [
        (errors, 0.9, 0.1),
        (negated_errors, 0.9, 0.1),
        (observed_walk, 1.0, 0.0),
        (observed_state_space, 0.9, 0.0),
        (observed_diffusion, 0.9, 0.1),
        (wants_a_column, 0.9, 0.0),
    ],
)
def test_errors_and_markov_distributions_forecast_y_itself(model, slope, intercept):
    stack = alone(ss.SMC(model), Y)
    exact = stats.norm(intercept + slope * Y[29:-1], 0.7)
    np.testing.assert_allclose(stack.history.log_scores["it"], exact.logpdf(Y[30:]), atol=1e-4)
    np.testing.assert_allclose(stack.history.forecasts["q05"], exact.ppf(0.05), atol=5e-3)
    second = stack.predict_horizon(2).steps.loc[2]
    assert second["mean"] == pytest.approx(intercept * (1 + slope) + slope**2 * Y[-1], abs=0.02)
    assert second["volatility"] == pytest.approx(0.7 * np.hypot(1, slope), rel=0.02)


def test_a_path_can_be_simulated():
    table = ss.simulate(scan_then_vector, 600)
    assert table["level"].diff().std() == pytest.approx(0.3, rel=0.1)
    assert (table["y"] - table["level"]).std() == pytest.approx(0.5, rel=0.1)
