"""Predictive distributions against SciPy, all-particle sums and closed forms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scoringrules
from helpers import Fixed, alone, runner_and_state
from hypothesis import given
from hypothesis import strategies as st
from numpyro.contrib.control_flow import scan
from scipy import integrate, optimize, stats

import smc_stack as ss

Y = np.random.default_rng(0).uniform(0.5, 1.5, 34)
LEVELS = {
    "q01": 0.01,
    "q025": 0.025,
    "q05": 0.05,
    "q50": 0.5,
    "q95": 0.95,
    "q975": 0.975,
    "q99": 0.99,
}


class OnlyDensity(NamedTuple):
    nu: float

    def log_prob(self, value):
        return dist.StudentT(self.nu, 0.5, 0.01).log_prob(value)


def two_modes():
    return dist.MixtureSameFamily(
        dist.Categorical(jnp.array([0.3, 0.7])), dist.Normal(jnp.array([-3.0, 2.0]), 0.3)
    )


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (lambda: dist.Normal(1.0, 2.0), stats.norm(1, 2)),
        (lambda: dist.StudentT(2.2, 1.0, 1e-3), stats.t(2.2, 1, 1e-3)),
        (lambda: dist.Laplace(0.3, 1.0), stats.laplace(0.3)),
        (lambda: dist.Uniform(-1.0, 2.0), stats.uniform(-1, 3)),
        (lambda: dist.LogNormal(0.0, 1.0), stats.lognorm(1)),
        (lambda: dist.Gamma(2.0, 1.0), stats.gamma(2)),
        (lambda: OnlyDensity(5.0), stats.t(5, 0.5, 0.01)),
    ],
)
def test_any_density_gives_its_quantiles_and_shortfall(law, exact):
    stack = alone(Fixed(law), Y)
    row, forecast = stack.history.forecasts.iloc[-1], stack.predict()
    width = np.diff(exact.ppf([0.25, 0.75]))[0]
    for found in (row[list(LEVELS)], forecast.quantile(list(LEVELS.values()))):
        np.testing.assert_allclose(
            found - exact.median(),
            exact.ppf(list(LEVELS.values())) - exact.median(),
            rtol=0.005,
            atol=0.002 * width,
        )
    shortfall = integrate.quad(exact.ppf, 0, 0.025)[0] / 0.025
    assert row["es025"] - exact.median() == pytest.approx(shortfall - exact.median(), rel=0.005)
    assert forecast.expected_shortfall(0.025) == pytest.approx(shortfall, rel=0.005)
    assert row["pit"] == pytest.approx(exact.cdf(Y[-1]), abs=1e-3)
    assert (forecast.mean(), forecast.std()) == pytest.approx(
        (exact.mean(), exact.std()), rel=0.005
    )
    assert stats.kstest(forecast.sample(5000), exact.cdf).pvalue > 0.01


def test_a_second_mode_is_found():
    forecast = alone(Fixed(two_modes), Y).predict()
    assert forecast.quantile([0.15, 0.65]) == pytest.approx([-3, 2], abs=0.003)


@pytest.mark.parametrize("law", [lambda nu: dist.StudentT(nu), OnlyDensity])
def test_moments_that_do_not_exist_are_not_numbers(law):
    assert alone(Fixed(lambda: law(1.8)), Y).predict().std() == np.inf
    stack = alone(Fixed(lambda: law(1.0)), Y)
    with pytest.warns(ss.StackWarning, match="no mean"):
        assert np.isnan(stack.predict().mean())
    assert stack.history.forecasts.iloc[-1][["volatility", "es025"]].tolist() == [np.inf, -np.inf]


@pytest.mark.thorough
def test_the_stack_matches_the_sum_over_all_particles(returns):
    def noise(y):
        nu = numpyro.sample("nu", dist.Uniform(2.5, 30.0))
        law = dist.StudentT(
            nu, numpyro.sample("mu", dist.Normal()), numpyro.sample("s", dist.HalfNormal())
        )
        scan(lambda _, y_t: (None, numpyro.sample("y", law, obs=y_t)), None, y)

    stack = ss.Stack(
        {"t": ss.SMC(noise, scale=0.01), "far": Fixed(lambda: dist.Normal(0.03, 0.001))},
        ss.combiners.equal(prior=[9, 1]),
        warmup=8,
    )
    stack.update(returns[:8])
    chain = runner_and_state(stack)[1].chains[0]
    mu, nu, scale = (np.asarray(values, float) for values in chain.population.parameters)
    particles, weights = stats.t(nu, mu / 100, scale / 100), np.exp(np.asarray(chain.log_weights))

    def cdf(value):
        return 0.9 * weights @ particles.cdf(value) + 0.1 * stats.norm.cdf(value, 0.03, 0.001)

    density = 0.9 * weights @ particles.pdf(returns.iloc[8])
    assert stack.predict().log_prob(returns.iloc[8]) == pytest.approx(np.log(density), abs=1e-4)
    result = stack.update(returns[8:9])
    row = result.forecasts.iloc[0]
    assert result.log_scores["stack"].iloc[0] == pytest.approx(np.log(density), abs=1e-4)
    for name, level in LEVELS.items():
        assert row[name] == pytest.approx(
            optimize.brentq(lambda v, p=level: cdf(v) - p, -1, 1), rel=0.005, abs=1e-5
        )
    assert row["es025"] == pytest.approx(
        row["q025"] - integrate.quad(cdf, -5, row["q025"])[0] / 0.025, rel=0.005
    )
    second = 0.9 * weights @ particles.moment(2) + 0.1 * (0.03**2 + 0.001**2)
    assert row["volatility"] ** 2 + row["mean"] ** 2 == pytest.approx(second, rel=1e-4)


def test_crps_matches_scoringrules():
    experts = {"a": Fixed(lambda: dist.Normal(0.0, 1.0)), "b": Fixed(lambda: dist.Normal(1.0, 0.2))}
    y = np.append(Y, [-40.0, 3.0])
    result = ss.Stack(experts, "eg").update(y)
    means, scales = (np.tile(v, (6, 1)) for v in ([0.0, 1.0], [1.0, 0.2]))
    np.testing.assert_allclose(
        result.crps,
        scoringrules.crps_mixnorm(y[30:], means, scales, result.weights.to_numpy()),
        rtol=2e-3,
    )
    heavy = alone(Fixed(lambda: dist.StudentT(3.0)), y).history.crps
    np.testing.assert_allclose(heavy, scoringrules.crps_t(y[30:], 3.0), rtol=2e-3)


@given(st.floats(1e-5, 1 - 1e-5))
@pytest.mark.filterwarnings("ignore:expected_shortfall")
def test_cdf_inverts_quantile_and_shortfall_lies_below(forecast, level):
    assert forecast.cdf(forecast.quantile(level)) == pytest.approx(level, rel=1e-6)
    assert forecast.expected_shortfall(level) < forecast.quantile(level)


@pytest.fixture(scope="module")
def forecast(fitted):
    return fitted.predict()


def test_the_stack_is_the_mixture_of_its_experts(fitted, forecast):
    for method in (lambda f: np.exp(f.log_prob(-0.02)), lambda f: f.cdf(-0.02), lambda f: f.mean()):
        parts = [w * method(fitted.predict(expert=name)) for name, w in fitted.weights.items()]
        assert method(forecast) == pytest.approx(sum(parts), rel=1e-6)


def test_a_density_that_is_not_normalised_gives_no_quantiles():
    class Half(NamedTuple):
        def log_prob(self, value):
            return dist.Normal().log_prob(value) - np.log(2)

    stack = alone(Fixed(Half), Y)
    with pytest.warns(ss.StackWarning, match="does not integrate to one"):
        assert stack.history.forecasts["q01"].isna().all()
    with pytest.raises(ss.InputError, match="misses a total mass of one by 50%"):
        stack.predict().quantile(0.5)


@pytest.mark.parametrize("phi", [0.0, 0.5])
def test_variance_ahead_matches_the_closed_form(returns, phi):
    fixed = {"mu": 0.0, "phi": phi, "omega": 0.1, "alpha": 0.1, "beta": 0.8}
    stack = alone(ss.SMC(ss.models.garch(mean="ar1", priors=fixed), scale=0.01), returns)
    ahead, lags = stack.predict_horizon(10), np.arange(10)
    shocks = 1e-4 + 0.9**lags * (stack.predict().std() ** 2 - 1e-4)
    for table, response in ((ahead.steps, phi**lags), (ahead.sums, np.cumsum(phi**lags))):
        np.testing.assert_allclose(
            table["volatility"] ** 2, np.convolve(shocks, response**2)[:10], rtol=0.02
        )
        np.testing.assert_allclose(table["mean"], returns.iloc[-1] * phi * response, atol=3e-4)
    assert ahead.sums.loc[10, "q01"] == pytest.approx(np.quantile(ahead.draws, 0.01), rel=0.01)
    assert ahead.sums.equals(stack.predict_horizon(10).sums)


@pytest.mark.thorough
def test_egarch_with_t_shocks_has_no_variance_beyond_one_step(returns):
    stack = alone(ss.SMC(ss.models.egarch(innovations="t")), returns[:100])
    with pytest.warns(ss.StackWarning, match="does not exist"):
        volatility = stack.predict_horizon(2).steps["volatility"]
    assert volatility[1] < 0.1 and volatility[2] == np.inf


@pytest.mark.parametrize("level", [0, 1, 1.5, -0.1, np.nan, "low"])
def test_a_level_outside_the_unit_interval_is_refused(forecast, level):
    for method in (forecast.quantile, forecast.expected_shortfall):
        with pytest.raises(ss.InputError, match="level"):
            method(level)


@pytest.mark.parametrize("horizon", [0, 1001, 2.5])
def test_a_horizon_out_of_range_is_refused(fitted, horizon):
    with pytest.raises(ss.InputError, match="from 1 to 1,000"):
        fitted.predict_horizon(horizon)


@pytest.mark.thorough
def test_paths_are_shared_among_experts_by_weight():
    experts = {"low": Fixed(lambda: dist.Normal(0.0)), "high": Fixed(lambda: dist.Normal(10.0))}
    stack = ss.Stack(experts, ss.combiners.equal(prior=[4, 1]))
    stack.update(Y)
    last = stack.predict_horizon(3).sums.loc[3]
    assert (last["mean"], last["volatility"] ** 2) == pytest.approx((6, 3 + 0.16 * 900), rel=0.01)
