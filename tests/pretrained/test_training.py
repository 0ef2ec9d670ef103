"""`smc-stack train`, on simulated series whose volatility the untrained rule follows badly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smc_stack as ss
from smc_stack.pretrained import term_structure, training
from smc_stack.pretrained.features import MeasuredRows
from smc_stack.pretrained.weights import SHAPES, WeightSets
from smc_stack.reading.tables.options import Options
from smc_stack.runs.training import read_folder
from smc_stack.series import days_of

DAYS = pd.bdate_range("2010-01-01", "2017-12-31")
FLAGS = "--cutoff", "2015-01-01", "--steps", 300


def simulated(seed):
    """Volatility doubles after a fall."""
    shocks = np.random.default_rng(seed).standard_normal(len(DAYS) + 1)
    return pd.Series(0.01 * shocks[1:] * np.where(shocks[:-1] < 0, 2.0, 1.0), DAYS)


def write_folder(name, change=lambda symbol, y: y):
    for seed in range(20):
        (folder := Path(name, "ab"[seed % 2])).mkdir(parents=True, exist_ok=True)
        prices = 100 * np.exp(change(f"S{seed}", simulated(seed)).cumsum())
        prices.rename("close").to_csv(folder / f"S{seed}.csv", index_label="date")
    return name


def weights_in(name):
    return WeightSets.read(Path(name).read_bytes())


@pytest.mark.thorough
def test_training_learns_the_dynamics_from_the_rows_before_its_cutoff_alone(cli):
    write_folder("data")
    Path("data/notes.txt").write_text("Not prices.")
    status, out, err = cli("train", "data", "--out", "mine.npz", *FLAGS)
    assert status == 0 and "Left out notes" in err
    assert float(out.splitlines()[1].split()[3]) > 0.05
    with np.load("mine.npz") as written:
        assert written["format"] == 2 and all(written[name].any() for name in SHAPES[2])

    y = simulated(99)["2015":]
    stack = ss.Stack({"mine": ss.experts.Pretrained("mine.npz"), "ours": ss.experts.Pretrained()})
    means = stack.update(y).log_scores.mean()
    assert means["mine"] > means["ours"] + 0.03

    def other_future(symbol, y):  # its many zeros must not change how the past is cleaned
        return y.where(y.index < "2015", y.where(y > 0, 0.0) * 3)

    write_folder("later", other_future)
    assert cli("train", "later", "--out", "same.npz", *FLAGS).status == 0
    assert weights_in("same.npz").equals(weights_in("mine.npz").packed())
    assert cli("train", "data", "--out", "seeded.npz", "--seed", 1, *FLAGS).status == 0
    assert not weights_in("seeded.npz").equals(weights_in("mine.npz").packed())


def examples_of(y):
    unknown = np.full(len(y), np.nan)
    return training.examples_of(MeasuredRows(y, days_of(DAYS), unknown, unknown, unknown))


def test_an_examples_windows_begin_at_its_row():
    y = simulated(0)
    examples = examples_of(y.to_numpy())
    for place, horizon in enumerate([2, 5, 10, 21, 63, 250]):
        ends = pd.Series(days_of(DAYS)).shift(1 - horizon, fill_value=np.inf)[30:]
        np.testing.assert_array_equal(examples.ends[:, place], ends)
        is_whole = np.isfinite(ends.to_numpy())
        unit = y.to_numpy()[30:] / examples.target
        for power, sums in ((1, examples.totals), (2, examples.squares)):
            expected = (y**power).rolling(horizon).sum().shift(1 - horizon)[30:] / unit**power
            np.testing.assert_allclose(sums[is_whole, place], expected[is_whole], rtol=1e-5)


def reverting(seed):
    """Returns whose volatility soon reverts to its mean."""
    shocks, noise = np.random.default_rng(seed).standard_normal((2, len(DAYS)))
    variance = 1e-4 * np.exp(3 * pd.Series(noise).ewm(alpha=0.4).mean().to_numpy())
    return np.sqrt(variance) * shocks


def further_outputs(series, end):
    examples = training.Examples.joined([examples_of(y) for y in series])
    chances = examples.day < end
    return training.fit(training.LATER_ROWS, examples, chances, end, seed=0, most_steps=300)


@pytest.mark.thorough
def test_the_further_outputs_learn_from_no_window_that_reaches_the_cutoff():
    days = days_of(DAYS)
    series = [reverting(seed) for seed in range(4)]
    trained = further_outputs(series, end=days[400])
    for first_changed, is_same in ((400, True), (399, False)):
        changed = [np.where(days < days[first_changed], y, -50 * y) for y in series]
        other = further_outputs(changed, end=days[400])
        assert [np.array_equal(other[name], trained[name]) for name in trained] == [is_same] * 4


@pytest.mark.thorough
def test_trained_further_outputs_beat_untrained_ones_on_other_series():
    trained = further_outputs([reverting(seed) for seed in range(8)], end=np.inf)
    unseen = training.Examples.joined([examples_of(reverting(seed)) for seed in (20, 21, 22)])
    unseen = unseen.take(np.isfinite(unseen.ends[:, 3]))
    inputs = unseen.inputs._make(part.astype(float) for part in unseen.inputs)

    def qlike_of_21_rows(weights):
        variance = term_structure.forecast(weights, inputs).variances(21).sum(axis=1)
        return np.mean(np.log(variance) + unseen.squares[:, 3] / variance)

    untrained = training.untrained_weights(training.LATER_ROWS)
    assert qlike_of_21_rows(trained) < qlike_of_21_rows(untrained) - 0.01


def test_a_realised_measure_is_trained_on_in_place_of_a_bar():
    y = simulated(0)[:300]
    measure = y.abs() + 0.005
    Path("data").mkdir()
    pd.DataFrame({"return": y, "rv": measure**2}).to_csv("data/A.csv", index_label="date")
    [series] = read_folder(Path("data"), Options(), print)
    np.testing.assert_allclose(series.rows.bar, measure)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cutoff", "2010-06-01"], "a set of weights needs 20,000"),
        (["--cutoff", "soon"], "must be a date"),
        (["--steps", 1], "steps"),
        (["--out", "data/a/S0.csv"], "exists"),
    ],
)
def test_mistakes_are_named(cli, flags, message):
    status, _, err = cli("train", write_folder("data"), "--out", "w.npz", *flags)
    assert status == 2 and message in err and not Path("w.npz").exists()


def test_a_folder_without_series_is_refused(cli):
    assert "not a folder" in cli("train", "nowhere", "--out", "w.npz").err
    Path("empty").mkdir()
    assert "no series" in cli("train", "empty", "--out", "w.npz").err
