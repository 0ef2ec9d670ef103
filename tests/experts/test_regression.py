"""Regression experts against closed forms, and the check that users run on their own."""

import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from helpers import Fixed, alone, runner_and_state
from moving_laplace import MovingLaplace
from scipy import stats
from scipy.spatial.distance import cdist

import smc_stack as ss
from smc_stack.experts import GaussianProcess, Linear, NeuralNetwork

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(80, 3))
Y = X @ [1.0, -0.5, 0.0] + 0.3 * RANDOM.normal(size=80)


def scores(expert, y=Y, x=X, **settings):
    return alone(expert, y, x, forecasts=False, **settings).history.log_scores["it"]


def state_of(stack):
    return jax.device_get(runner_and_state(stack)[1].value)


@pytest.mark.parametrize("walk", [0.0, 0.01])
def test_linear_scores_sum_to_the_evidence(walk):
    expert = Linear([0, 1], noise_variance=0.1, prior_variance=2.0, walk_variance=walk)
    features, steps = np.column_stack([X[:, :2], np.ones(80)]), np.arange(80)
    covariance = features @ features.T * (
        2.0 + walk * np.minimum.outer(steps, steps)
    ) + 0.1 * np.eye(80)
    assert scores(expert, warmup=0).sum() == pytest.approx(
        stats.multivariate_normal.logpdf(Y, cov=covariance), abs=1e-8
    )


def test_unknown_noise_gives_the_multivariate_t_evidence():
    expert = Linear(intercept=False, prior_variance=2.0)
    noise = float(expert.init(None, Y[:30], X[:30])["noise_variance"])
    shape = 2.0 * X @ X.T + noise * np.eye(80)
    exact = stats.multivariate_t.logpdf(Y, shape=shape, df=4) - stats.multivariate_t.logpdf(
        Y[:30], shape=shape[:30, :30], df=4
    )
    assert scores(expert).sum() == pytest.approx(exact, abs=1e-8)
    assert noise == pytest.approx(0.09, rel=0.5)


@pytest.mark.parametrize(
    ("kernel", "function"),
    [
        ("rbf", lambda d: np.exp(-(d**2) / 2)),
        ("matern32", lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d)),
    ],
)
def test_features_approach_the_exact_gp(kernel, function):
    lengths = [2.0, 3.0, 5.0]
    x, y = (X - X[:30].mean(0)) / X[:30].std(0) / lengths, (Y - Y[:30].mean()) / Y[:30].std()
    root = np.linalg.cholesky(function(cdist(x, x)) + 0.1 * np.eye(80))
    exact = (stats.norm.logpdf(np.linalg.solve(root, y)) - np.log(np.diag(root) * Y[:30].std()))[
        30:
    ]
    errors = [
        np.abs(
            scores(
                GaussianProcess(
                    kernel=kernel,
                    frequencies=count,
                    length_scale=lengths,
                    prior_variance=1,
                    noise_variance=0.1,
                )
            )
            - exact
        ).mean()
        for count in (8, 800)
    ]
    assert errors[1] < min(0.07, errors[0] / 3)


@pytest.mark.thorough
def test_empirical_bayes_finds_the_input_that_matters():
    x = RANDOM.normal(size=(400, 3)) * [1, 1, 0] + [0, 0, 7]
    x[300:, 2] += 1  # constant through the warm-up only
    stack = alone(
        GaussianProcess(), np.sin(3 * x[:, 0]) + 0.1 * RANDOM.normal(size=400), x, warmup=200
    )
    rates = np.abs(state_of(stack)["frequencies"]).mean(axis=0)
    assert rates[0] > 10 * rates[1]
    assert stack.history.log_scores["it"][:100].mean() > 0.6
    assert np.isfinite(stack.history.log_scores["it"]).all()


@pytest.mark.parametrize("walk", [0.0, 1e-18])
def test_the_kalman_core_stays_positive_definite(walk):
    base = RANDOM.normal(size=(100_000, 1))
    x = 1e3 * base + 1e-4 * RANDOM.normal(size=(100_000, 3))
    expert = Linear(noise_variance=1e-4, prior_variance=1e3, walk_variance=walk)
    stack = alone(expert, base[:, 0] + 0.01 * RANDOM.normal(size=100_000), x, forecasts=False)
    spread = state_of(stack)["spread"]
    assert (np.linalg.eigvalsh(spread) if walk else np.linalg.svd(spread)[1]).min() > 0
    assert stack.history.log_scores["it"][-50_000:].mean() == pytest.approx(3.186, abs=0.02)


def test_bong_at_full_rank_is_the_exact_linear_posterior():
    expert = NeuralNetwork(
        network=lambda w, x: w @ x,
        parameters=np.zeros(3),
        rank=3,
        prior_variance=2.0,
        noise_variance=0.1,
        standardise=False,
    )
    stack = alone(expert, Y, X, warmup=0)
    state, precision = state_of(stack), np.eye(3) / 2 + X.T @ X / 0.1
    np.testing.assert_allclose(
        np.diag(state["diagonal"]) + state["factor"].T @ state["factor"], precision, rtol=1e-8
    )
    np.testing.assert_allclose(state["mean"], np.linalg.solve(precision, X.T @ Y / 0.1), rtol=1e-8)
    np.testing.assert_allclose(
        stack.history.log_scores["it"],
        scores(Linear(intercept=False, noise_variance=0.1, prior_variance=2), warmup=0),
        atol=1e-8,
    )


def test_cutting_the_rank_keeps_the_diagonal_of_the_precision():
    expert = NeuralNetwork(
        network=lambda w, x: w @ x,
        parameters=np.zeros(3),
        rank=1,
        prior_variance=2.0,
        noise_variance=0.1,
        standardise=False,
    )
    state = state_of(alone(expert, Y, X, warmup=0))
    np.testing.assert_allclose(
        state["diagonal"] + state["factor"][0] ** 2, 0.5 + (X**2).sum(0) / 0.1
    )


@pytest.mark.thorough
def test_a_classifier_learns_and_gives_probabilities():
    x = RANDOM.normal(size=(500, 2))
    labels = np.where(x[:, 0] * x[:, 1] > 0, "same", "other")
    stack = alone(NeuralNetwork(classes=["same", "other"]), labels, x)
    table = stack.history.forecasts
    assert (table["predicted"] == table["observed"])[-200:].mean() > 0.85
    chance = np.where(table["observed"] == "same", table["p_same"], table["p_other"])
    np.testing.assert_allclose(np.log(chance), stack.history.log_scores["stack"])
    assert stack.predict([2.0, 2.0]).probabilities()["same"] > 0.8
    with pytest.raises(ss.InputError, match="'third' at row 501"):
        stack.update(["same", "third"], x[:2])


@pytest.mark.thorough
def test_a_summary_names_classes_as_python_does(tmp_path):
    alone(NeuralNetwork(classes=[False, True], lags=1), Y > 0).save(tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert list(summary["next"]) == ["False", "True"]


@pytest.mark.thorough
def test_lags_put_a_regression_beside_a_filter():
    y = pd.Series(
        ss.simulate(
            ss.models.garch(mean="ar1"),
            400,
            parameters={"mu": 0.0, "phi": 0.7, "omega": 0.9, "alpha": 0.01, "beta": 0.1},
        )["y"]
    )
    stack = ss.Stack({"ar": Linear(lags=2), "garch": ss.SMC(ss.models.garch())}, "bma")
    stack.update(y)
    assert stack.weights["ar"] > 0.99
    assert stack.predict().mean() == pytest.approx(0.7 * y.iloc[-1], abs=0.2)
    assert stack.predict_horizon(8).steps.loc[8, "volatility"] == pytest.approx(y.std(), rel=0.08)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "expert",
    [
        Linear(),
        Linear(lags=2, walk_variance=1e-3),
        GaussianProcess(),
        NeuralNetwork(),
        NeuralNetwork(classes=3),
        MovingLaplace(),
        ss.SMC(ss.models.garch()),
        ss.SMC(ss.models.garch_x()),
    ],
    ids=lambda expert: type(expert).__name__,
)
def test_our_experts_pass_the_public_check(expert):
    assert len(ss.check_expert(expert)) == 4


def test_the_check_catches_a_density_that_is_not_normalised():
    class Unscaled(NamedTuple):
        def log_prob(self, value):
            return -jnp.abs(value)

    with pytest.raises(ss.InputError, match="normalised densities"):
        ss.check_expert(Fixed(Unscaled))


def test_the_check_catches_state_kept_outside_the_state():
    class Restless(MovingLaplace):
        def init(self, key, y, x):
            self.starts = getattr(self, "starts", 0) + 1
            return {"scale": 1.0 * self.starts}

    with pytest.raises(ss.InputError, match="no look-ahead"):
        ss.check_expert(Restless())


def test_targets_of_different_kinds_cannot_share_a_stack():
    with pytest.raises(ss.InputError, match="cannot share a stack"):
        ss.Stack({"a": Fixed(dist.Normal), "b": NeuralNetwork(classes=2)})
