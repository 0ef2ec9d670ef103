"""Tests of the filter against quadrature, NUTS, closed forms and itself."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from garch import garch
from helpers import alone, assert_same_rows, draws, evidence, runner_and_state, traced
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp

import smc_stack as ss


def arch_one(y):
    omega = numpyro.sample("omega", dist.Gamma(2.0, 2.0))
    alpha = numpyro.sample("alpha", dist.Beta(2.0, 3.0))

    def step(variance, y_t):
        numpyro.sample("y", dist.Normal(0.0, jnp.sqrt(variance)), obs=y_t)
        return omega + alpha * y_t**2, None

    scan(step, 1.0, y)


def by_quadrature(y, top):
    omega, alpha = np.meshgrid(np.linspace(0.005, top, 400), np.linspace(0.002, 0.998, 250))
    log_joint = stats.gamma.logpdf(omega, 2, scale=0.5) + stats.beta.logpdf(alpha, 2, 3)
    log_joint += stats.norm.logpdf(y[0])
    for previous, value in itertools.pairwise(y):
        variance = omega + alpha * previous**2
        log_joint -= 0.5 * (np.log(2 * np.pi * variance) + value**2 / variance)
    cell = (omega[0, 1] - omega[0, 0]) * (alpha[1, 0] - alpha[0, 0])
    weights = np.exp(log_joint - logsumexp(log_joint))
    return logsumexp(log_joint) + np.log(cell), weights, {"omega": omega, "alpha": alpha}


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("outlier", [False, True])
def test_evidence_and_posterior_match_quadrature(returns, seed, outlier):
    y = 100 * returns.to_numpy()[:400]
    if outlier:
        y[300] = 25.0
    stack = alone(ss.SMC(arch_one), y, seed=seed)
    exact, weights, grids = by_quadrature(y, 5.0)
    assert evidence(stack) == pytest.approx(exact, abs=0.7 if outlier else 0.3)
    for name, sample in draws(stack).items():
        mean = np.sum(weights * grids[name])
        deviation = np.sqrt(np.sum(weights * (grids[name] - mean) ** 2))
        assert sample.mean() == pytest.approx(mean, abs=0.15 * deviation)
        assert sample.std() == pytest.approx(deviation, rel=0.12)
    health = stack.health("it")
    assert health["ess"].min() > 100
    assert (health["rejuvenations"].max() > 3) == outlier


@pytest.mark.thorough
def test_posterior_matches_nuts(returns):
    table = ss.check_model(ss.SMC(garch, scale=0.01), returns[:500], nuts=True).nuts
    assert list(table.index) == ["alpha", "beta", "omega"]
    assert table["gap_in_sd"].abs().max() < 0.25
    np.testing.assert_allclose(table["smc_sd"], table["nuts_sd"], rtol=0.2)


def unknown_mean(y):
    mu = numpyro.sample("mu", dist.Normal(0.0, 2.0))
    scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(mu, 1.0), obs=y_t)), None, y)


def test_each_score_is_the_conjugate_predictive_from_earlier_rows():
    y = np.random.default_rng(0).normal(1.0, 1.0, 60)
    scores = alone(ss.SMC(unknown_mean, particles=20_000), y, warmup=0).history.log_scores["it"]
    variance = 1 / (0.25 + np.arange(60))
    exact = stats.norm.logpdf(y, variance * (np.cumsum(y) - y), np.sqrt(1 + variance))
    np.testing.assert_allclose(scores, exact, atol=0.03)


def test_past_its_memory_a_posterior_summary_replaces_old_rows():
    y = np.random.default_rng(1).normal(1.0, 1.0, 1500)
    stack = alone(ss.SMC(unknown_mean, memory=400), y)
    sample = draws(stack)["mu"]
    assert sample.mean() == pytest.approx(y.mean(), abs=1 / np.sqrt(len(y)))
    assert 0.8 < sample.std() * np.sqrt(len(y)) < 2
    assert len(runner_and_state(stack)[1].chains[0].y) <= 400


def test_a_counter_in_the_carry_survives_the_summary():
    def trend(y):
        slope = numpyro.sample("slope", dist.Normal(0.0, 0.1))
        scan(
            lambda t, y_t: (t + 1, numpyro.sample("y", dist.Normal(slope * t, 1.0), obs=y_t)), 0, y
        )

    y = 0.01 * np.arange(800) + np.random.default_rng(0).normal(size=800)
    assert draws(alone(ss.SMC(trend, memory=100), y, warmup=0))["slope"].mean() == pytest.approx(
        0.01, rel=0.03
    )


def test_memory_changes_nothing_below_it_and_little_above(returns):
    exact, short = (
        alone(ss.SMC(ss.models.garch(), memory=m), returns).history.log_scores["it"]
        for m in ("unlimited", 500)
    )
    np.testing.assert_array_equal(exact[:470], short[:470])
    assert not exact.equals(short)
    assert short.mean() == pytest.approx(exact.mean(), abs=0.004)


def bank():
    return ss.Stack(
        {
            "a": ss.SMC(ss.models.garch(), memory=100),
            "b": ss.SMC(ss.models.gjr_garch(innovations="t")),
        },
        "eg",
    )


def test_split_updates_equal_one_update(returns):
    split = bank()
    for start, stop in [(0, 7), (7, 31), *((i, i + 1) for i in range(31, 110)), (110, 300)]:
        split.update(returns[start:stop])
    assert_same_rows(split.history, bank().update(returns[:300]))


def test_later_data_change_no_earlier_row(returns):
    changed = returns[:200].copy()
    changed.iloc[120:] *= -3
    first, second = bank().update(returns[:200]), bank().update(changed)
    assert first.log_scores[:90].equals(second.log_scores[:90])
    assert first.weights[:91].equals(second.weights[:91])
    known_before = first.forecasts.columns.drop(["observed", "pit"])
    assert first.forecasts[known_before][:91].equals(second.forecasts[known_before][:91])
    assert (first.log_scores.iloc[90] != second.log_scores.iloc[90]).all()


def test_a_change_of_unit_shifts_scores_by_its_logarithm(returns):
    decimal, percent = (alone(ss.SMC(ss.models.garch()), k * returns[:400]) for k in (1, 100))
    shift = decimal.history.log_scores["it"] - percent.history.log_scores["it"]
    assert shift.mean() == pytest.approx(np.log(100), abs=0.003)
    assert percent.predict().quantile(0.01) == pytest.approx(
        100 * decimal.predict().quantile(0.01), rel=0.02
    )
    assert draws(percent)["omega"].mean() == pytest.approx(
        1e4 * draws(decimal)["omega"].mean(), rel=0.1
    )
    assert evidence(decimal) - evidence(percent) == pytest.approx(400 * np.log(100), abs=0.7)


@pytest.mark.thorough
def test_float32_agrees_with_float64(returns, fitted):
    wide = alone(ss.SMC(ss.models.gjr_garch(innovations="t"), precision="float64"), returns)
    assert wide.history.log_scores["it"].sum() == pytest.approx(
        fitted.history.log_scores["gjr_t"].sum(), abs=1.0
    )
    assert not jax.config.jax_enable_x64


def test_seeds_and_neighbours(returns, fitted):
    def scores(seed):
        return (
            ss.Stack({"garch": ss.SMC(ss.models.garch())}, "equal", seed=seed)
            .update(returns[:99])
            .log_scores["garch"]
        )

    assert scores(0).equals(fitted.history.log_scores["garch"][:69])
    assert not scores(0).equals(scores(1))


def test_new_lengths_and_priors_compile_nothing(returns, caplog):
    alone(ss.SMC(ss.models.garch(priors={"omega": "Gamma(2, 20)"})), returns[:100])
    with jax.log_compiles():
        alone(ss.SMC(ss.models.garch(priors={"omega": "Gamma(3, 25)"}), memory=300), returns[:777])
        assert "Compiling" not in caplog.text
        jax.jit(lambda: 1)()
        assert "Compiling" in caplog.text


def test_no_work_on_parameters_alone_is_left_in_the_replay():
    programs = traced(ss.models.garch(innovations="skew_t"))
    setup, step = programs.setup.graph, programs.step.graph
    assert "lgamma" in setup.operations(*setup.outputs)[0]
    assert "lgamma" not in step.operations(*step.outputs)[0]


def test_a_gap_is_skipped(returns):
    holed = returns[:100].copy()
    holed.iloc[[5, 60]] = np.nan
    assert_same_rows(bank().update(holed), bank().update(holed.dropna()))


def test_particles_with_a_nan_density_get_no_weight():
    def careless(y):
        variance = numpyro.sample("variance", dist.Uniform(-2.0, 2.0))
        distribution = dist.Normal(0.0, jnp.sqrt(variance))
        scan(lambda _, y_t: (None, numpyro.sample("y", distribution, obs=y_t)), None, y)

    stack = alone(ss.SMC(careless), [0.5, -1.0, 0.3], warmup=0)
    assert draws(stack)["variance"].min() > 0
    first = np.log(stats.norm.pdf(0.5, 0, np.sqrt(np.linspace(1e-6, 2, 4000))).mean())
    assert stack.history.log_scores["it"].iloc[0] == pytest.approx(first, abs=0.03)


def bounded(y):
    width = numpyro.sample("width", dist.Uniform(0.03, 0.1))
    scan(lambda _, y_t: (None, numpyro.sample("y", dist.Uniform(-width, width), obs=y_t)), None, y)


def test_a_failed_expert_is_named_and_the_stack_goes_on(returns):
    y = returns[:100].copy()
    y.iloc[70] = 0.2
    stack = ss.Stack({"narrow": ss.SMC(bounded), "garch": ss.SMC(ss.models.garch())}, "eg")
    with pytest.warns(ss.StackWarning, match=f"'narrow' failed at {y.index[70].date()}"):
        result = stack.update(y)
    assert np.isneginf(result.log_scores["narrow"][40:]).all()
    assert np.isfinite(result.log_scores["narrow"][:40]).all()
    np.testing.assert_allclose(result.log_scores["stack"][41:], result.log_scores["garch"][41:])
    assert np.isfinite(result.forecasts).all(axis=None)
    stack.save("run")
    assert ss.Stack.load("run", {"narrow": ss.SMC(bounded)}).weights.tolist() == [0, 1]


def test_priors_far_from_the_data_draw_a_warning(returns):
    with pytest.warns(ss.StackWarning, match="far from the data's scale"):
        alone(ss.SMC(garch), returns[:30])


def test_poor_health_says_what_to_change(returns):
    def rugged(y):
        mu = jnp.sin(500 * numpyro.sample("angle", dist.Normal(0.0, 1.0)))
        scan(lambda _, y_t: (None, numpyro.sample("y", dist.Normal(mu, 1.0), obs=y_t)), None, y)

    expert = ss.SMC(rugged, scale=0.01, moves=1)
    with pytest.warns(ss.StackWarning, match="poor health.*Raise moves"):
        alone(expert, returns)


@pytest.mark.slow
def test_simulation_based_calibration():
    model, ranks = ss.models.garch(), []
    expert = ss.SMC(model, scale=1.0)
    for seed in range(100):
        series = ss.simulate(model, 300, seed=seed)
        posterior = draws(alone(expert, series["y"], seed=seed, warmup=0, forecasts=False))
        ranks.append([np.mean(posterior[n] < v) for n, v in series.attrs["parameters"].items()])
    p_values = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    print("Kolmogorov-Smirnov p-values:", np.round(p_values, 3))
    assert min(p_values) > 0.01
