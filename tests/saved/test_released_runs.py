"""What each release saved opens whole, and goes on as that release went on."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import misread_models
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from released_runs import WITH_OWN_CODE, arithmetic, next_command

import smc_stack as ss
from smc_stack.smc import filter as particle_filter
from smc_stack.stack.core import data_of

CLASSES = ROOT / "tests/fixtures/release_1.2/classes"  # without risk numbers, it is tested apart
FIXTURES = sorted({*(ROOT / "tests" / "fixtures").glob("release_*/*/")} - {CLASSES})
SLOW_CASES = ("covariates", "default_bank", "latent", "own_model", "past_memory", "paths")
SLOW_CASES += ("intraday", "measures", "on_top", "own_code", "run_of_1.0")
CASES = [pytest.param(p, marks=[pytest.mark.thorough] * (p.name in SLOW_CASES)) for p in FIXTURES]
TABLES = {"log_scores": 1e-9, "weights": 1e-9, "forecasts": 1e-5}  # and how exactly each repeats

# One run was saved on a bad price, which the next row takes back, and one with an asset left out.
WARNINGS = {"calendar": ["was undone"], "quantities": ["SHORT is left out"]}
# Version 1.1 blended another direct forecast into a portfolio's, so later days only resemble its.
CONVERTED = ("portfolio", "portfolio_of_1.1")


class Deviations(NamedTuple):
    """The largest differences between two continuations of a run, over the new rows."""

    score: float  # of any one log score
    mean_score: float  # of any column's mean log score
    weight: float
    forecast: float  # of the mean, volatility, a quantile or a shortfall, in volatilities
    width: float  # of the mean log volatility
    pit: float


# A released run must continue the same model, but need not repeat the random stream. Each tolerance
# is about twice the largest Monte Carlo deviation over 32 other streams, and at least 1e-4 for
# rounding. To print those of the first eight: pytest -m slow -rP tests/saved/test_released_runs.py
TOLERANCES = {
    "calendar": Deviations(1e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4),  # its particles are not moved
    "chains": Deviations(0.024, 0.0015, 1e-4, 0.06, 0.003, 0.007),
    "covariates": Deviations(0.11, 0.004, 0.0004, 0.1, 0.0035, 0.009),
    "default_bank": Deviations(0.38, 0.01, 0.11, 0.06, 0.008, 0.005),
    "holdings": Deviations(1e-4, 1e-4, 1e-4, 0.26, 0.0044, 0.02),
    "latent": Deviations(0.75, 0.026, 0.3, 0.48, 0.05, 0.032),
    "market": Deviations(0.024, 0.002, 0.00015, 0.06, 0.0016, 0.0032),
    "outside": Deviations(1e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4),  # it draws no random numbers
    "own_model": Deviations(0.28, 0.017, 0.05, 0.075, 0.0035, 0.008),
    "panel": Deviations(0.7, 0.032, 1e-4, 0.95, 0.022, 0.055),
    "past_memory": Deviations(0.2, 0.0036, 0.07, 0.2, 0.012, 0.015),
    "paths": Deviations(0.2, 0.012, 1e-4, 0.5, 0.034, 0.026),
    "portfolio": Deviations(0.36, 0.014, 0.0013, 0.13, 0.012, 0.017),
    "regression": Deviations(1e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4),  # it draws no random numbers
    # The following are from 16 streams.
    "from_python": Deviations(1e-4, 1e-4, 1e-4, 1e-4, 1e-4, 1e-4),  # it draws no random numbers
    "intraday": Deviations(0.66, 0.016, 0.12, 4.2, 0.022, 0.03),
    "measures": Deviations(0.15, 0.008, 0.011, 0.055, 0.0015, 0.0032),
    "on_top": Deviations(0.12, 0.003, 0.018, 0.014, 0.0015, 0.0014),
    "own_code": Deviations(0.072, 0.0017, 0.012, 0.062, 0.0018, 0.0032),
    "portfolio_of_1.1": Deviations(0.14, 0.008, 0.0007, 0.1, 0.009, 0.015),
    "quantities": Deviations(1e-4, 1e-4, 1e-4, 0.07, 0.0042, 0.01),
    "run_of_1.0": Deviations(0.11, 0.006, 0.0004, 0.085, 0.0046, 0.008),
}


def table(folder, name):
    return pd.read_csv(folder / f"{name}.csv", index_col=0)


def runs_in(folder):
    found = [path.parent.relative_to(folder) for path in sorted(Path(folder).rglob("summary.json"))]
    assert found
    return found


@pytest.fixture(params=CASES, ids=lambda path: f"{path.parent.name}-{path.name}")
def case(request):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    if not Path("arithmetic.txt").exists():
        shutil.copy(request.param.parent / "arithmetic.txt", ".")
    return request.param.name


def assert_portfolio_opens_whole(folder, is_converted):
    portfolio = ss.load_portfolio(folder)
    for name in ("log_scores", "weights", "forecasts"):
        np.testing.assert_allclose(getattr(portfolio, name), table(folder, name), 1e-9)
    for name in ("covariance", "contributions"):
        now, then = getattr(portfolio.predict(), name), table(folder, name)
        slack = 0.1 * then.abs().max().to_numpy() if is_converted else 0
        assert np.isclose(now, then, rtol=1e-3, atol=slack, equal_nan=True).all()


def test_it_opens_whole(case):
    own = ss.read_config("config.toml") if case in WITH_OWN_CODE else None
    for run in runs_in("saved"):
        folder = "saved" / run
        if (folder / "portfolio.json").exists():
            assert_portfolio_opens_whole(folder, case in CONVERTED)
            continue
        stack = ss.Stack.load(folder, own.experts, own.combiner) if own else ss.Stack.load(folder)
        for name in ("log_scores", "weights", "forecasts"):
            np.testing.assert_allclose(getattr(stack.history, name), table(folder, name), 1e-9)
        summary = json.loads((folder / "summary.json").read_text())
        for name, then in summary["experts"].items():
            assert stack.weights[name] == pytest.approx(then["weight"])
            if "log_evidence" in then:
                assert stack.health(name)["log_evidence"].iloc[-1] == then["log_evidence"]
        if summary["next"]:
            coming = {"monday": [0]} if case == "own_code" else None
            forecast = stack.predict(x=coming and pd.DataFrame(coming))
            assert forecast.summary().to_dict() == pytest.approx(summary["next"], abs=1e-6)


def test_a_released_run_of_classes_opens_whole_and_goes_on_as_it_did(cli):
    shutil.copytree(CLASSES, ".", dirs_exist_ok=True)
    history = ss.Stack.load("saved").history
    for name in ("log_scores", "weights"):
        np.testing.assert_allclose(getattr(history, name), table(Path("saved"), name), 1e-9)
    continue_run("classes", cli)
    for name in TABLES:
        ours, theirs = (table(Path(side), name) for side in ("saved", "continued"))
        pd.testing.assert_frame_equal(ours[theirs.columns], theirs, atol=1e-4)


@pytest.mark.parametrize("name", ["calendar", "outside"])
def test_a_released_forecast_table_is_read_and_its_record_goes_on(name, cli):
    shutil.copytree(ROOT / "tests/fixtures/release_1.2" / name, ".", dirs_exist_ok=True)
    stack, record = ss.Stack.load("saved"), Path("saved/published.csv").read_bytes()
    assert not any(part.needs_replay for part in data_of(stack).history.parts)
    again = stack.with_combiner("equal").with_combiner(stack.combiner).history.forecasts
    np.testing.assert_allclose(again, table(Path("saved"), "forecasts"), rtol=1e-4, atol=1e-7)
    continue_run(name, cli)
    assert Path("saved/published.csv").read_bytes().startswith(record)
    assert len(pd.read_csv("saved/published.csv")) == 2


@pytest.mark.usefixtures("workers_in_this_process")
@pytest.mark.parametrize("fixture", ["release_1.1/portfolio", "release_1.2/portfolio_of_1.1"])
def test_a_converted_portfolio_keeps_its_rows_and_goes_on_by_todays_method(fixture, cli):
    shutil.copytree(ROOT / "tests/fixtures" / fixture, ".", dirs_exist_ok=True)
    stored = {name: Path(f"saved/{name}.csv").read_text() for name in TABLES}
    first_new = len(table(Path("saved"), "forecasts"))
    in_memory = ss.load_portfolio("saved").update("all.csv")
    for _ in range(2):  # the second call reads what the conversion saved
        continue_run("portfolio", cli)
        assert all(
            Path(f"saved/{name}.csv").read_text().startswith(stored[name]) for name in TABLES
        )
    converted = ss.load_portfolio("saved")
    np.testing.assert_allclose(in_memory.forecasts, converted.forecasts, rtol=1e-9)
    today = converted.with_weights("weights.csv").forecasts
    np.testing.assert_allclose(converted.forecasts[first_new:], today[first_new:], rtol=1e-9)
    assert not np.allclose(converted.forecasts[:first_new], today[:first_new], rtol=1e-3)
    assert cli(*next_command("portfolio"), "--revise").status == 0
    revised = ss.load_portfolio("saved")
    assert revised.forecasts.equals(revised.with_weights("weights.csv").forecasts)


def test_an_earlier_default_bank_is_kept_when_todays_is_passed():
    saved = shutil.copytree(ROOT / "tests/fixtures/release_1.0/default_bank/saved", "saved")
    assert "jumps" not in repr(ss.Stack.load(saved, ss.Stack().experts).experts)


@pytest.mark.thorough
def test_a_model_that_version_1_misread_is_learned_again_and_keeps_its_saved_rows():
    saved = shutil.copytree(ROOT / "tests/fixtures/format_1_misread", Path("run"))
    with pytest.warns(ss.StackWarning, match="filtered again") as caught:
        stack = ss.Stack.load(saved, misread_models.EXPERTS)
    assert len(caught) == 2  # the frozen numpyro.param goes on as it began
    np.testing.assert_allclose(stack.history.log_scores, table(saved, "log_scores"), 1e-9)
    y, x = misread_models.data()
    stack.update(y[100:], x[100:])
    for name, inputs, outcomes, precision in [
        ("lag", y[:-12], y[12:], 4.0),
        ("column", y, x["x"].to_numpy(), 1.0),
    ]:
        exact = inputs @ outcomes / (inputs @ inputs + precision)
        assert stack.parameters(name).iloc[-1, 0] == pytest.approx(exact, abs=0.03)
    stack.save(saved)
    assert len(ss.Stack.load(saved, misread_models.EXPERTS).history) == 80


def continue_run(case, cli):
    """Continue the saved case, and return the position of the first new row of each of its runs."""
    first_new = {run: len(table("saved" / run, "weights")) for run in runs_in("saved")}
    first_new.pop(Path("assets/_average"), None)  # no part of a converted portfolio
    outcome = cli(*next_command(case))
    assert outcome.status == 0, outcome.err
    warnings = [line for line in outcome.err.splitlines() if line.startswith("Warning")]
    expected = WARNINGS.get(case, [])
    assert len(warnings) == len(expected) and all(words in outcome.err for words in expected)
    return first_new


def new_rows(folder, first_new):
    return {name: table(folder, name).iloc[first_new:] for name in TABLES}


def deviations(ours, theirs):
    """Compare two sets of tables, in the columns that the release wrote."""
    gaps = {}
    for name, then in theirs.items():
        now = ours[name][then.columns]
        assert now.index.equals(then.index) and now.isna().equals(then.isna())
        gaps[name] = now - then
    volatility = theirs["forecasts"]["volatility"]
    return Deviations(
        score=gaps["log_scores"].abs().max(axis=None),
        mean_score=gaps["log_scores"].mean().abs().max(),
        weight=gaps["weights"].abs().max(axis=None),
        forecast=gaps["forecasts"].drop(columns="pit").div(volatility, axis=0).abs().max(axis=None),
        width=abs(np.log(ours["forecasts"]["volatility"] / volatility).mean()),
        pit=gaps["forecasts"]["pit"].abs().max(),
    )


def beyond_tolerance(case, found):
    limits = zip(Deviations._fields, found, TOLERANCES[case], strict=True)
    return {name: (value, limit) for name, value, limit in limits if not value <= limit}


def assert_within_monte_carlo_error(case, first_new):
    by_run = [
        deviations(new_rows("saved" / run, first), new_rows("continued" / run, first))
        for run, first in first_new.items()
    ]
    if case in CONVERTED:
        # The two methods were seen to differ by 0.25, 0.009 and 0.015 in these.
        at = list(first_new).index(Path())
        book = by_run[at]
        assert book.forecast < 0.4 and book.width < 0.02 and book.pit < 0.03
        by_run[at] = book._replace(forecast=0.0, width=0.0, pit=0.0)
    found = np.max(by_run, axis=0)
    print("deviations:", case, *(f"{value:.2g}" for value in found))
    assert not beyond_tolerance(case, found)


@pytest.mark.usefixtures("workers_in_this_process")
def test_it_goes_on_as_it_did(case, cli):
    first_new = continue_run(case, cli)
    assert_within_monte_carlo_error(case, first_new)
    for run, first in first_new.items():
        ours, theirs = (table(side / run, "log_scores") for side in ("saved", "continued"))
        assert ours.index.equals(theirs.index) and ours.columns.equals(theirs.columns)
        # The saved particles forecast the first new row, before any resampling.
        np.testing.assert_allclose(ours.iloc[first], theirs.iloc[first], atol=1e-4)
        # Another processor may round differently, and moves turn that into Monte Carlo noise.
        if not {*Path("arithmetic.txt").read_text().splitlines()} <= {*arithmetic().splitlines()}:
            continue
        for name, tolerance in TABLES.items():
            if case in CONVERTED and run == Path() and name == "forecasts":
                continue
            ours, theirs = (table(side / run, name) for side in ("saved", "continued"))
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance / 100)


def use_another_stream(stream, monkeypatch):
    default_rng, key_data = np.random.default_rng, particle_filter.key_data

    def another_rng(seed):
        words = seed if isinstance(seed, list) else [seed]
        # Seed 0 makes the fixed probes that detect a changed model, so it keeps its stream.
        return default_rng([*words, stream] if words[0] else seed)

    monkeypatch.setattr(np.random, "default_rng", another_rng)
    monkeypatch.setattr(particle_filter, "key_data", lambda seed: key_data(seed ^ stream << 32))


@pytest.mark.slow
@pytest.mark.parametrize("stream", range(1, 9))
@pytest.mark.usefixtures("workers_in_this_process")
def test_another_random_stream_stays_within_the_tolerances(case, stream, cli, monkeypatch):
    use_another_stream(stream, monkeypatch)
    assert_within_monte_carlo_error(case, continue_run(case, cli))


@pytest.mark.usefixtures("workers_in_this_process")
def test_a_portfolio_of_format_1_keeps_its_past_where_that_would_not_repeat(cli, monkeypatch):
    """Another stream stands for another processor, on which filtering again gives other rows."""
    shutil.copytree(ROOT / "tests/fixtures/release_1.1/portfolio", ".", dirs_exist_ok=True)
    before = table(Path("saved"), "forecasts")
    use_another_stream(1, monkeypatch)
    continue_run("portfolio", cli)
    np.testing.assert_allclose(table(Path("saved"), "forecasts")[: len(before)], before, 1e-9)
    assert json.loads(Path("saved/summary.json").read_text())["average_stack_weight"] > 0


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_the_tolerances_reject_a_forecast_that_is_ten_percent_too_wide(fixture):
    for run in runs_in(fixture / "saved"):
        first_new = len(table(fixture / "saved" / run, "weights"))
        released = new_rows(fixture / "continued" / run, first_new)
        wide = released["forecasts"].copy()
        tails = wide.filter(regex=r"^(q|es)\d")
        wide[tails.columns] += 0.1 * tails.sub(wide["mean"], axis=0)
        wide["volatility"] *= 1.1
        assert beyond_tolerance(fixture.name, deviations(released | {"forecasts": wide}, released))
