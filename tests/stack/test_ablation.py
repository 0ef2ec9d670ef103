"""What each expert adds, against stacks that were built without it and on planted effects."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import smc_stack as ss
from smc_stack.stack.learning.bound_expert import BoundExpert

pytestmark = pytest.mark.usefixtures("workers_in_this_process")
DAYS = pd.bdate_range("2021-01-01", periods=600)
SIZES = pd.Series(0.01 * np.exp(0.6 * np.sin(np.arange(600) / 15)), DAYS)
Y = SIZES * np.random.default_rng(0).normal(size=600)


def outside(volatility, mean=0.0):
    table = pd.DataFrame({"mean": mean, "volatility": volatility}, DAYS)
    return ss.experts.External(table.dropna())


def experts():
    return {"flat": outside(0.012), "truth": outside(SIZES), "wide": outside(0.018)}


def learned(experts, combiner=None, y=Y, **settings):
    stack = ss.Stack(experts, combiner, **settings)
    stack.update(y)
    return stack


def gains_over(other, stack):
    return stack.history.log_scores["stack"] - other.history.log_scores["stack"]


@pytest.fixture(scope="module")
def stack():
    return learned(experts())


def test_a_planted_expert_is_found_and_useless_ones_are_not(stack):
    table = stack.ablation()
    assert list(table) == ["gain", "standard_error", "p_value", "best_fixed_weight"]
    assert table.loc["truth", "gain"] > 0.08 and table.loc["truth", "p_value"] < 1e-3
    assert (table.drop("truth")["gain"] < 0).all() and (table.drop("truth")["p_value"] > 0.5).all()
    densities = np.exp(stack.history.log_scores[table.index].to_numpy())
    best = optimize.minimize(
        lambda weights: -np.log(densities @ weights).mean(),
        np.ones(3) / 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(table["best_fixed_weight"], best.x, atol=1e-4)


def test_the_error_is_newey_and_wests_and_the_test_is_one_sided(stack):
    gains = gains_over(stack.with_experts(drop="wide"), stack).to_numpy()
    n = len(gains)
    bartlett = np.maximum(1 - abs(np.subtract.outer(range(n), range(n))) / 6, 0)  # five lags
    centred = gains - gains.mean()
    error = np.sqrt(centred @ bartlett @ centred / ((n - 6) * (n - 5)))
    right = [gains.mean(), error, stats.t.sf(gains.mean() / error, n - 1)]
    assert stack.ablation().loc["wide"].tolist()[:3] == pytest.approx(right)


def test_gains_are_those_of_dropping_through_a_bad_price_a_halt_and_absences(monkeypatch):
    y = Y.copy()
    y.iloc[200:202] = [0.7, -0.7]
    y.iloc[300:310] = 0.0
    stack = ss.Stack({"flat": outside(0.012), "late": outside(SIZES[100:])}, bank="instant")
    with pytest.warns(ss.StackWarning):
        for piece in (y[:201], y[201:]):
            stack.update(piece)
        right = [gains_over(stack.with_experts(drop=name), stack).mean() for name in stack.experts]
    assert "suspect_price" in set(stack.events["kind"])
    stack.save("run")
    monkeypatch.setattr(BoundExpert, "update", None)
    for table in (stack.ablation(), ss.Stack.load("run").ablation(), ss.validate("run").ablation):
        np.testing.assert_allclose(table["gain"], right, rtol=1e-9)
        assert table.attrs["head_start"] == "The weights began unequal: pretrained had 75%."


@pytest.mark.parametrize(
    ("bank", "prior", "smaller"),
    [
        (None, [1, 2, 5], [1, 5]),
        (None, {"wide": 5, "flat": 1, "truth": 2}, [1, 5]),
        ("instant", [1, 2, 5], [1, 5]),
    ],
)
def test_a_prior_loses_the_dropped_experts_weight(bank, prior, smaller):
    stack = learned(experts(), ss.combiners.bma(prior=prior), bank=bank)
    others = {"flat": outside(0.012), "wide": outside(0.018)}
    without = learned(others, ss.combiners.bma(prior=smaller), bank=bank)
    assert stack.ablation().loc["truth", "gain"] == pytest.approx(gains_over(without, stack).mean())


def test_a_users_combiner_is_run_again_unless_only_the_folder_is_at_hand():
    stack = learned(experts(), ss.Combiner(lambda prior: prior, lambda w, scores: w + 0.1 * scores))
    right = gains_over(stack.with_experts(drop="truth"), stack).mean()
    assert ss.validate(stack).ablation.loc["truth", "gain"] == pytest.approx(right)
    stack.save("run")
    validation = ss.validate("run")
    assert validation.ablation is None and "combiner is your own" in validation.findings[-1]


def test_rows_that_the_others_do_not_forecast_are_left_out():
    stack = learned({"truth": outside(SIZES), "late": outside(1.5 * SIZES[300:])}, "bma")
    scores = stack.history.log_scores.dropna()
    right = (scores["stack"] - scores["late"]).mean()
    assert stack.ablation().loc["truth", "gain"] == pytest.approx(right)


def test_one_expert_has_no_gain_a_copy_has_zero_and_no_rows_are_refused():
    alone = learned({"it": outside(SIZES)}).ablation().loc["it"]
    np.testing.assert_equal(alone.tolist(), [np.nan, np.nan, np.nan, 1.0])
    twins = learned({"it": outside(SIZES), "copy": outside(SIZES)}, "bma").ablation()
    np.testing.assert_allclose(twins, [[0, 0, 0.5, 0.5]] * 2, atol=1e-12)
    with pytest.raises(ss.InputError, match="No row has been scored"):
        learned(experts(), y=Y[:10]).ablation()


def rejections(trials, combiner, pair, name):
    """How often the gain of the expert `name` is significant at 5%, on fresh data each time."""
    p_values = []
    for seed in range(trials):
        y = SIZES * np.random.default_rng(seed).normal(size=len(DAYS))
        stack = learned(pair, combiner, y, forecasts=False)
        p_values.append(stack.ablation().loc[name, "p_value"])
    return np.mean(np.array(p_values) < 0.05)


def on_the_boundary():
    """Two experts whose even mixture has just the expected score of the first: a gain of zero."""
    z = np.linspace(-12, 12, 4001)

    def gain(mean):
        first, second = stats.norm.pdf(z, 0.3), stats.norm.pdf(z, mean)
        return stats.norm.pdf(z) @ np.log((first + second) / (2 * first))

    mean = optimize.brentq(gain, -3, -0.3)
    return {"first": outside(SIZES, 0.3 * SIZES), "second": outside(SIZES, mean * SIZES)}


@pytest.mark.thorough
def test_the_test_has_its_size_where_the_expected_gain_is_zero():
    assert 0.02 <= rejections(150, "equal", on_the_boundary(), "second") <= 0.09


def test_validate_and_the_report_show_it(stack, cli):
    stack = stack.with_combiner(ss.combiners.auto(prior=[3, 1, 1]))
    stack.save("run")
    outcome = cli("validate", "run", "--out", "proof")
    table = pd.read_csv("proof/ablation.csv", index_col="expert")
    np.testing.assert_allclose(table, stack.ablation(), rtol=1e-6)
    ss.write_report(stack, "report.html")
    unequal = "The weights began unequal: flat had 60%."
    pages = [Path(name).read_text() for name in ("proof/validation.html", "report.html")]
    for text in (outcome.out, *pages):
        assert f"{table.loc['truth', 'gain']:.4f}" in text and unequal in text
    assert json.loads(Path("run/summary.json").read_text())["head_start"] == unequal


def test_a_copy_of_a_series_in_a_panel_is_no_further_evidence(stack):
    pooled = ss.validate({"A": stack, "B": stack}).ablation
    np.testing.assert_allclose(pooled, stack.ablation(), atol=1e-9)
    short = learned(experts(), y=Y[200:])
    gains = ss.validate({"A": short, "B": stack}).ablation["gain"]
    right = (370 * short.ablation()["gain"] + 570 * stack.ablation()["gain"]) / 940
    np.testing.assert_allclose(gains, right)
