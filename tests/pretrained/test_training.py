"""`smc-stack train`, on simulated series whose volatility the untrained rule follows badly."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smc_stack as ss
from smc_stack.pretrained.weights import WeightSets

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
