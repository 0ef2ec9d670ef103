"""The filter for latent paths, and smoothed states, against Kalman filters on a grid."""

import shutil

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import ROOT, alone, assert_same_rows, draws, evidence, runner_and_state
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp

import smc_stack as ss
from smc_stack.stack.core import data_of

pytestmark = pytest.mark.thorough


def scales():
    return (numpyro.sample(name, dist.Uniform(0.1, 1.5)) for name in ("drift", "noise"))


def as_path(y):
    drift, noise = scales()
    level = numpyro.sample("level", dist.GaussianRandomWalk(drift, len(y)))
    numpyro.sample("y", dist.Normal(level, noise), obs=y)


def as_steps(y):
    drift, noise = scales()

    def step(before, y_t):
        level = numpyro.sample("level", dist.Normal(before, drift))
        numpyro.sample("y", dist.Normal(level, noise), obs=y_t)
        return level, None

    scan(step, 0.0, y)


def series(rows):
    random = np.random.default_rng(2)
    return 0.3 * random.normal(size=rows).cumsum() + 0.5 * random.normal(size=rows)


class Exact:
    """The posterior of those models, by a Kalman filter and smoother at each point of a grid."""

    def __init__(self, y):
        axis = 0.1 + 1.4 * (np.arange(70) + 0.5) / 70
        self.drift, self.noise = (own.ravel() for own in np.meshgrid(axis, axis))
        mean, variance, total, filtered, self.evidences = 0.0, 0.0, 0.0, [], []
        for value in y:
            variance = variance + self.drift**2
            total = total + stats.norm.logpdf(value, mean, np.sqrt(variance + self.noise**2))
            gain = variance / (variance + self.noise**2)
            mean, variance = mean + gain * (value - mean), gain * self.noise**2
            filtered.append((mean, variance))
            self.evidences.append(logsumexp(total) - np.log(total.size))
        self.weights, smoothed = np.exp(total - logsumexp(total)), [(mean, variance)]
        for mean, variance in filtered[-2::-1]:
            ahead, later = variance + self.drift**2, smoothed[-1]
            gain = variance / ahead
            smoothed.append(
                (mean + gain * (later[0] - mean), variance + gain**2 * (later[1] - ahead))
            )
        self.means, self.variances = np.array(smoothed[::-1]).swapaxes(0, 1)

    def moments(self, means, variances=0.0):
        mean = means @ self.weights
        return mean, np.sqrt((means**2 + variances) @ self.weights - mean**2)

    def gaps(self, smoothed):
        mean, spread = self.moments(self.means, self.variances)
        return np.abs(smoothed["mean"] - mean[smoothed.index]) / spread[smoothed.index]


@pytest.mark.parametrize(
    "expert",
    [ss.SMC(as_path), ss.SMC(as_steps), ss.SMC(as_steps, inner_particles=64)],
    ids=["path", "steps", "inner filters"],
)
def test_posterior_evidence_smoothed_states_and_horizons_are_exact(expert):
    exact, stack = Exact(y := series(120)), alone(expert, y)
    assert evidence(stack) == pytest.approx(exact.evidences[-1], abs=1.0)
    for name in ("drift", "noise"):
        mean, spread = exact.moments(getattr(exact, name))
        assert draws(stack)[name].mean() == pytest.approx(mean, abs=0.3 * spread)
    smoothed, filtered = stack.states("it", smoothed=True), stack.states("it")
    assert smoothed.columns.equals(filtered.columns) and smoothed.index.equals(filtered.index)
    assert exact.gaps(smoothed["level"]).max() < 0.3 < exact.gaps(filtered["level"]).max()
    widths = (smoothed["level", "q95"] - smoothed["level", "q05"]) / 3.29
    assert np.mean(widths / exact.moments(exact.means, exact.variances)[1][30:]) == pytest.approx(
        1, abs=0.06
    )
    group = stack.to_arviz("it")["smoothed_states"]["smoothed_level"]
    assert exact.gaps(pd.DataFrame({"mean": group.mean(["chain", "draw"])})).max() < 0.3
    later = exact.variances[-1] + 5 * exact.drift**2 + exact.noise**2
    fifth = stack.predict_horizon(5).steps.loc[5, ["mean", "volatility"]]
    np.testing.assert_allclose(fifth, exact.moments(exact.means[-1], later), atol=0.06)


def test_pieces_and_saving_change_nothing_and_later_rows_no_forecast():
    expert, y = ss.SMC(as_path, particles=40), series(90)
    whole, pieces = alone(expert, y), alone(expert, y[:41])
    pieces.save("run")
    pieces = ss.Stack.load("run", {"it": expert})
    assert pieces.predict().log_prob(y[41]) == pytest.approx(
        whole.history.log_scores["it"][41], abs=1e-4
    )
    for rows in np.split(y[41:], [1, 2, 23, 24]):
        pieces.update(rows)
    assert_same_rows(pieces.history, whole.history)
    assert pieces.states("it", smoothed=True).equals(whole.states("it", smoothed=True))
    other = alone(expert, np.append(y[:60], y[60:] - 0.7)).history.forecasts
    assert other["q01"].loc[:60].equals(whole.history.forecasts["q01"].loc[:60])
    with pytest.raises(ss.InputError, match="other densities"):
        ss.Stack.load(
            "run",
            {"it": ss.SMC(lambda y: as_path(y) or numpyro.factor("f", 0 * y - 1), particles=40)},
        )


def test_beyond_its_memory_a_walk_keeps_its_level_and_its_path_stops_growing():
    y = series(1000) + np.linspace(0, 30, 1000)
    exact, stack = (
        Exact(y),
        alone(ss.SMC(as_path, particles=100, memory=100), y[:800], forecasts=False),
    )
    stack.save("run")
    stack = ss.Stack.load("run", {"it": ss.SMC(as_path, particles=100, memory=100)})
    scores = stack.update(y[800:]).log_scores["it"]
    assert scores.mean() == pytest.approx(np.diff(exact.evidences)[-200:].mean(), abs=0.02)
    assert runner_and_state(stack)[1].chains[0].population.shocks.moved.shape[1] <= 500
    smoothed = stack.states("it", smoothed=True)["level"]
    assert smoothed.index.equals(stack.states("it").index)
    assert exact.gaps(smoothed).mean() < 0.2
    assert stack.to_arviz("it")["log_likelihood"]["y"].shape[2] == 50
    assert stack.hindsight_volatility("it").index[0] == 950


@pytest.mark.parametrize("settings", [{}, {"inner_particles": 32}])
def test_a_lost_state_warns_with_its_row(settings):
    y = pd.Series(series(80) + 8 * (np.arange(80) >= 70), pd.bdate_range("2024-01-01", periods=80))
    with pytest.warns(ss.StackWarning, match="lost the latent state at 2024-04-08"):
        alone(ss.SMC(as_steps, particles=100, **settings), y, market=False, forecasts=False)


@pytest.mark.filterwarnings("ignore::smc_stack.errors.StackWarning")
@pytest.mark.parametrize("outlier", [0, 15])
def test_undoing_a_bad_price_undoes_its_warning_and_keeps_an_earlier_one(outlier, tmp_path):
    def advice(stack):
        notice = data_of(stack).expert_states[0].advice
        return notice and notice.text

    y = np.random.default_rng(0).normal(size=80) + outlier * (np.arange(80) == 50)
    experts = {"it": ss.SMC(as_steps, particles=100)}
    stack = alone(experts["it"], y, warmup=30, market=True, forecasts=False)
    before = advice(stack)
    assert ("lost the latent state" in (before or "")) == bool(outlier)
    stack.update(200.0)
    stack.save(tmp_path / "run")
    for own in (stack, ss.Stack.load(tmp_path / "run", experts=experts)):
        assert "lost the latent state" in advice(own)
        assert advice(own) != before
        own.update(-200.0)
        assert own.events["kind"].tolist() == ["suspect_price"]
        assert advice(own) == before


def test_a_path_with_no_parameters_has_the_kalman_evidence():
    def local_level(obs):
        level = numpyro.sample("level", dist.GaussianRandomWalk(0.3, num_steps=len(obs)))
        numpyro.deterministic("change", jnp.diff(level, prepend=0.0))
        numpyro.deterministic("last", level[-1])
        numpyro.deterministic("centred", level - level.mean())
        numpyro.sample("y", dist.Normal(level, 0.5), obs=obs)

    y, steps = series(60), np.arange(1, 61)
    with pytest.warns(ss.StackWarning, match="'centred', 'last' are left"):
        stack = alone(ss.SMC(local_level), y)
    covariance = 0.09 * np.minimum.outer(steps, steps) + 0.25 * np.eye(60)
    assert evidence(stack) == pytest.approx(
        stats.multivariate_normal.logpdf(y, cov=covariance), abs=0.6
    )
    assert set(stack.states("it").columns.unique(0)) == {"level", "change"}


def test_volatility_in_double_precision_reacts_to_a_crash_on_its_own_row():
    y = np.append(np.random.default_rng(0).normal(size=60), -6.0)
    expert = ss.SMC(ss.models.stochastic_volatility(), particles=100, precision="float64")
    states = alone(expert, y, market=False, forecasts=False).states("it")["log_variance"]
    assert states["q95"].iloc[-1] > states["q05"].iloc[-1] > states["q50"].iloc[-2]


def test_a_check_lists_the_path_and_agrees_with_nuts():
    found = ss.check_model(as_path, series(80), nuts=True)
    assert (found.latent, found.problems) == ({"level": ()}, [])
    assert "Hamiltonian" in found.road and found.nuts["gap_in_sd"].abs().max() < 0.3


def test_a_random_walk_that_was_saved_with_inner_filters_is_filtered_again():
    saved = shutil.copytree(ROOT / "tests/fixtures/random_walk_1.1", "run")
    with pytest.warns(ss.StackWarning, match="filtered again"):
        stack = ss.Stack.load(saved, {"it": ss.SMC(as_path, particles=50, inner_particles=16)})
    then = pd.read_csv("run/log_scores.csv", index_col=0)
    np.testing.assert_allclose(stack.history.log_scores, then, 1e-9)
    y = series(80)
    scores = stack.update(y[60:]).log_scores["it"]
    assert scores.mean() == pytest.approx(np.diff(Exact(y).evidences)[-20:].mean(), abs=0.03)


def test_regimes_and_recorded_values_are_smoothed_too():
    y = np.random.default_rng(0).normal(size=300) * np.repeat([1, 4, 1], 100)

    def regimes(y):
        def step(before, y_t):
            wide = numpyro.sample("wide", dist.Bernoulli(jnp.where(before, 0.95, 0.05)))
            numpyro.sample("y", dist.Normal(0.0, 1.0 + 3 * wide), obs=y_t)
            return wide, None

        scan(step, 0, y)

    moves, each = np.array([[0.95, 0.05], [0.05, 0.95]]), stats.norm.pdf(y[:, None], 0, [1, 4])
    forward, backward = [moves[0] * each[0]], [np.ones(2)]
    for now, later in zip(each[1:], each[:0:-1], strict=True):
        forward.append(forward[-1] / forward[-1].sum() @ moves * now)
        backward.append(moves @ (later * backward[-1] / backward[-1].sum()))
    joint = np.array(forward) * backward[::-1]
    smoothed = alone(ss.SMC(regimes), y, market=False).states("it", smoothed=True)["wide", "mean"]
    np.testing.assert_allclose(smoothed, (joint[:, 1] / joint.sum(axis=1))[30:], atol=0.12)

    def recorded(y):
        slope = numpyro.sample("slope", dist.Normal())

        def step(before, y_t):
            mean = numpyro.deterministic("mean", slope * before)
            return numpyro.sample("y", dist.Normal(mean, 3.0), obs=y_t), None

        scan(step, 0.0, y)

    stack = alone(ss.SMC(recorded), y, market=False)
    means = stack.states("it", smoothed=True)["mean", "mean"]
    np.testing.assert_allclose(means, draws(stack)["slope"].mean() * y[29:-1], atol=1e-5)
