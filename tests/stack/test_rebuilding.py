"""Another combiner, expert or level, made from stored forecasts, equals a fresh stack."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import TABLES, summary, table
from helpers import ROOT, alone, assert_same_rows, contents
from hypothesis import given
from hypothesis import strategies as st
from moving_laplace import MovingLaplace
from recent_leader import recent_leader

import smc_stack as ss
from smc_stack.stack.learning.bound_expert import BoundExpert

pytestmark = pytest.mark.filterwarnings("ignore:The move of")
FIXTURES = ROOT / "tests" / "fixtures"


def troubled():
    """A halt, a bad tick, and a calm that makes the experts start again."""
    y = ss.sp500()[:330].copy()
    y.iloc[70:85], y.iloc[120:122], y.iloc[230:] = 0.0, [0.7, -0.701], y.iloc[230:] / 100
    return y


Y = troubled()
EXPERTS = {
    "garch": ss.SMC(ss.models.garch()),
    "laplace": MovingLaplace(),
    "linear": ss.experts.Linear(lags=2),
}


def fresh(names=tuple(EXPERTS), combiner="eg", rows=None, **settings):
    stack = ss.Stack({name: EXPERTS[name] for name in names}, combiner, market=True, **settings)
    stack.update(Y[:rows])
    return stack


@pytest.fixture
def ran(monkeypatch):
    """The names of the experts that take any rows."""
    names, update = [], BoundExpert.update
    monkeypatch.setattr(BoundExpert, "update", lambda e, *a: names.append(e.name) or update(e, *a))
    return names


def assert_same_stack(one, other):
    assert_same_rows(one.history, other.history)
    pd.testing.assert_series_equal(one.predict().summary(), other.predict().summary(), rtol=1e-12)


def test_the_data_have_the_troubles_that_they_are_meant_to():
    assert {"halt", "suspect_price", "floor"} <= set(fresh().events["kind"])


@given(st.sampled_from(["bma", "auto", "ons"]), st.sampled_from([0, 10, 30, 80, 121, 122, 300]))
@pytest.mark.thorough
def test_a_swapped_combiner_equals_a_fresh_stack_and_goes_on_as_one(rule, rows):
    swapped = fresh(rows=rows).with_combiner(rule)
    swapped.update(Y[rows:])
    assert_same_stack(swapped, fresh(combiner=rule))


def test_a_swap_runs_no_expert_and_leaves_the_original(ran):
    stack = fresh()
    stack.save("run")
    before, right = stack.history.forecasts, fresh(combiner=recent_leader())
    ran.clear()
    for original in (stack, ss.Stack.load("run", {"laplace": EXPERTS["laplace"]})):
        assert_same_stack(original.with_combiner(recent_leader()), right)
    assert not ran and stack.history.forecasts.equals(before) and stack.combiner.name == "eg"


@pytest.mark.parametrize("rows", [20, 121, 300])
def test_only_an_added_expert_runs(ran, rows):
    stack = fresh(["laplace", "garch"], rows=rows)
    ran.clear()
    other = stack.with_experts(add={"linear": EXPERTS["linear"]}, drop=["laplace"])
    assert ran == ["linear"] * (rows > 30) and list(stack.experts) == ["laplace", "garch"]
    other.update(Y[rows:])
    right = fresh(["garch", "linear"])
    assert_same_stack(other, right)
    assert other.health("garch").equals(right.health("garch"))


def test_an_added_expert_may_need_covariates_that_the_stack_did_not_keep():
    x = pd.DataFrame(
        {"a": np.sin(np.arange(100) ** 2), "b": np.cos(np.arange(100) ** 2)}, Y.index[:100]
    )
    first, second = (ss.experts.Linear([name], known_ahead=False) for name in "ab")
    stack, right = ss.Stack({"a": first}), ss.Stack({"a": first, "b": second})
    stack.update(Y[:100], x), right.update(Y[:100], x)
    with pytest.raises(ss.InputError, match="has not kept the covariate 'b'.*x="):
        stack.with_experts({"b": second})
    assert_same_stack(stack.with_experts({"b": second}, x=x), right)
    assert len(right.with_experts(drop="b").update(Y[100:101], {"a": [0.5]})) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drop": ["gjr"]}, "Unknown expert 'gjr'"),
        ({"drop": list(EXPERTS)}, "experts must map"),
        ({"add": {"garch": MovingLaplace()}}, "drop it too"),
        ({"add": [MovingLaplace()]}, "add must map"),
    ],
)
def test_bad_changes_are_refused(change, message):
    with pytest.raises(ss.InputError, match=message):
        fresh(rows=40).with_experts(**change)


def test_a_changed_load_advises_python():
    fresh(["garch"], rows=40).save("run")
    with pytest.raises(ss.InputError, match="with_experts or with_combiner"):
        ss.Stack.load("run", combiner="bma")


@pytest.mark.parametrize("name", EXPERTS)
def test_an_experts_own_forecasts_are_those_of_a_stack_of_it_alone(name):
    own, right = fresh(levels=0.001).history.forecasts_of(name), fresh([name], levels=0.001)
    pd.testing.assert_frame_equal(own, right.history.forecasts, rtol=1e-9)


def test_a_classifiers_own_probabilities_and_a_stack_without_distributions():
    x = np.random.default_rng(0).normal(size=(80, 2))
    network = ss.experts.NeuralNetwork(classes=["a", "b"], hidden=[2])
    result = alone(network, np.where(x[:, 0] > 0, "a", "b"), x).history
    pd.testing.assert_frame_equal(result.forecasts_of("it"), result.forecasts)
    swapped = fresh(forecasts=False).with_combiner("bma").history
    assert swapped.weights.equals(fresh(combiner="bma").history.weights)
    with pytest.raises(ss.InputError, match="forecasts=True"):
        swapped.forecasts_of("garch")


GARCH = 'market = true\ncombiner = "eg"\n[experts]\ngarch = { model = "garch" }\n'
LINEAR = 'linear = { model = "linear", lags = 2 }\n'
OWN = f'own = {{ model = "{ROOT / "models" / "moving_laplace.py"}:MovingLaplace", decay = 0.9 }}\n'


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("old", "new", "flags", "reruns"),
    [
        (GARCH + LINEAR, GARCH + LINEAR, ["--combiner", "bma"], []),
        (GARCH + LINEAR, GARCH + LINEAR, ["--level", 0.001], []),
        (GARCH, GARCH + LINEAR, [], ["linear"]),
        (GARCH + OWN + LINEAR, GARCH + LINEAR, [], []),
        (GARCH + OWN, GARCH + OWN.replace("0.9 ", "0.8 "), [], ["own"]),
        (GARCH + LINEAR, "seed = 1\n" + GARCH + LINEAR, [], ["garch", "linear"]),
    ],
    ids=["combiner", "level", "added", "dropped", "edited", "seed"],
)
@pytest.mark.parametrize("command", ["update", "panel"])
def test_a_revision_does_only_the_new_work(
    cli, ran, workers_in_this_process, command, old, new, flags, reruns
):
    Y.to_csv("y.csv")
    Path("old.toml").write_text(old), Path("new.toml").write_text(new)
    start = "forecast" if command == "update" else "panel", "y.csv", "--no-report", "--out"
    cli(*start, "fresh", "--config", "new.toml", *flags)
    cli(*start, "run", "--config", "old.toml")
    ran.clear()
    again = ("update", "run") if command == "update" else (*start, "run")
    assert cli(*again, "--config", "new.toml", *flags, "--revise").status == 0
    assert sorted(ran) == reruns
    ours, theirs = (contents(Path(out, "y" * (command == "panel"))) for out in ("run", "fresh"))
    assert all(ours[name] == theirs[name] for name in (*TABLES, "summary.json"))
    assert "forecasts_replaced_1.csv" in ours


def test_compare_shows_what_each_rule_would_have_given(cli):
    Y.to_csv("y.csv")
    Path("c.toml").write_text('compare = ["bma", "bcrp"]\n' + GARCH + LINEAR)
    shown = cli("forecast", "y.csv", "--config", "c.toml", "--out", "run").out
    cli(
        "forecast",
        "y.csv",
        "--config",
        "c.toml",
        "--out",
        "bma",
        "--combiner",
        "bma",
        "--no-report",
    )
    compared, right = summary("run")["combiners"], summary("bma")
    for key in ("next", "value_at_risk", "expected_shortfall"):
        assert compared["bma"][key] == right[key] and not compared["bcrp"][key]
    assert compared["bma"]["log_score"] == pytest.approx(right["log_score"])
    assert "q01 breaches" in shown and "q01 breaches" in Path("run/report.html").read_text()


@pytest.mark.parametrize("case", ["release_1.0/default_bank", "release_1.1/market"])
def test_an_earlier_format_gains_its_table_by_one_replay_and_keeps_its_rows(cli, ran, case):
    shutil.copytree(FIXTURES / case, ".", dirs_exist_ok=True)
    before = {name: table(f"saved/{name}") for name in TABLES}
    assert cli("update", "saved", "all.csv").status == 0
    ran.clear()
    stack = ss.Stack.load("saved")
    stack.save("saved")
    assert not ran
    again, own = stack.with_combiner(stack.combiner.name), stack.history.forecasts_of("garch")
    stack.save("saved")
    assert ss.Stack.load("saved").history.forecasts_of("garch").equals(own)
    assert sorted(ran) == sorted(stack.experts) and own.notna().all(axis=None)
    for name, then in before.items():
        np.testing.assert_allclose(table(f"saved/{name}")[: len(then)], then, rtol=1e-12)
    np.testing.assert_allclose(again.history.weights, stack.history.weights, atol=1e-9)


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:500] + b"?" + b[501:]])
def test_a_lost_or_damaged_table_is_made_again(start, update, damage):
    start(Y, "whole", "--combiner", "eg")
    start(Y[:300])
    Path("run/table.bin").write_bytes(damage(Path("run/table.bin").read_bytes()))
    assert update(Y).status == update(Y, "--combiner", "eg", "--revise").status == 0
    assert all(contents("run")[n] == contents("whole")[n] for n in (*TABLES, "table.bin"))


def test_the_table_takes_about_200_bytes_a_row_for_each_filter(fitted):
    fitted.save("run")
    assert Path("run/table.bin").stat().st_size / len(fitted.history) < 2 * 230


@pytest.mark.parametrize("version", ["1.1", "1.2", "1.3"])
def test_released_pickles_open(version, returns):
    stack, result, forecast = (
        pickle.loads((FIXTURES / f"pickles_{version}" / f"{name}.pickle").read_bytes())
        for name in ("stack", "result", "forecast")
    )
    assert_same_rows(result, stack.history)
    assert forecast.quantile(0.01) == pytest.approx(stack.predict().quantile(0.01), rel=1e-4)
    score = stack.update(returns[40:41]).log_scores["stack"].iloc[0]
    assert forecast.log_prob(returns.iloc[40]) == pytest.approx(score, abs=1e-4)
