"""A bank's expert `covariates`, from a second file that one series or many may share."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from experts.test_on_top import planted
from helpers import contents

import smc_stack as ss
from smc_stack.alignment import misaligned
from smc_stack.notices import collected
from smc_stack.reading.prices.covariates import join_covariates, offered_by
from smc_stack.reading.tables.options import Options

Y, X = planted(400, 0.9)
PRICES = (100 * np.exp(Y.cumsum())).rename("close").rename_axis("date")
WIDE = pd.DataFrame({"A": PRICES, "B": PRICES * np.exp(0.3 * np.roll(Y, 200).cumsum())})
NOISE = pd.Series(np.random.default_rng(2).normal(size=400), Y.index)
VIX = 20 * np.exp(0.3 * X)
INSTANT = "--bank", "instant", "--no-report"
TABLES = "forecasts.csv", "log_scores.csv", "weights.csv"


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def assert_same_tables(first, second):
    assert all(contents(first)[name] == contents(second)[name] for name in TABLES)


def joined(column, times, hints=None, earlier=()):
    """Return the column at these times, and the codes of any alerts."""
    name = "covariates:x"
    hints = {} if hints is None else hints
    with collected() as notices:
        values = join_covariates(column, [name], times, Options(), hints, {name: earlier})[name]
    return pd.Series(values, times), [n.code for n in notices if n.severity == "alert"]


@pytest.mark.parametrize(
    ("table", "columns", "has_implied"),
    [
        ({"x": X}, ["x"], False),
        ({"level": VIX}, ["level"], True),
        ({"vix": VIX, "volume": NOISE}, ["vix", "volume"], True),
        ({"a": VIX, "b": np.exp(NOISE), "note": "text"}, ["a", "b"], False),
        ({f"VIX {side}": VIX for side in ("Open", "High", "Low", "Close")}, ["VIX Close"], True),
    ],
)
def test_which_columns_a_file_offers(table, columns, has_implied):
    pd.DataFrame(table).to_csv("x.csv")
    expected = [f"covariates:{name}" for name in columns] + ["implied_volatility"] * has_implied
    assert offered_by("x.csv") == expected


def test_a_value_lasts_until_the_next_is_overdue():
    monthly = pd.Series([1.0, 2, 3], pd.date_range("2020-01-31", periods=3, freq="ME"), name="x")
    values, alerts = joined(monthly, Y.index[:100])
    assert values[:"2020-01-30"].isna().all() and values["2020-05-06":].isna().all()
    assert values[["2020-02-28", "2020-03-02", "2020-05-04"]].tolist() == [1, 2, 3]
    assert alerts == ["covariate_carried"]
    assert joined(monthly, Y[:"2020-04-29"].index)[1] == []
    assert joined(X[:99], Y.index[:100])[1] == ["covariate_carried"]


def test_a_file_of_new_rows_goes_on_from_the_earlier_ones():
    hints = {}
    whole, _ = joined(X.drop(X.index[100]), Y.index[:102])
    first, _ = joined(X[:100], Y.index[:100], hints)
    second, alerts = joined(X[101:102], Y.index[100:102], hints, first)
    assert pd.concat([first, second]).equals(whole) and not alerts
    empty, alerts = joined(X[102:103] * np.nan, Y.index[102:103], hints, second)
    assert empty.iloc[0] == X.iloc[101] and alerts == ["covariate_carried"]


def test_a_daily_value_reaches_intraday_rows_on_the_next_day():
    values, alerts = joined(X[:6], pd.DatetimeIndex(["2020-01-10 15:00", "2020-01-13 15:00"]))
    assert values.tolist() == X[3:5].tolist() and not alerts


@pytest.mark.parametrize(
    ("column", "looks_ahead"),
    [
        (Y.shift(-1), True),
        (-Y.shift(-3), True),
        (Y.shift(-1) ** 2, True),
        (PRICES.shift(-1), True),
        (Y.rolling(5, center=True).sum(), True),
        *((column, False) for column in (Y, Y.shift(), Y.shift() ** 2, PRICES, X, VIX, NOISE)),
    ],
)
def test_only_a_column_that_looks_ahead_is_out_of_step(column, looks_ahead):
    assert bool(misaligned({"x": column.to_numpy()}, Y.to_numpy())) == looks_ahead


@pytest.mark.thorough
def test_a_run_in_pieces_or_revised_equals_the_whole(cli):
    table = pd.DataFrame({"close": X.drop(X.index[::7]), "monthly": NOISE[50::21]})
    table.to_csv("x.csv")
    PRICES.to_csv("all.csv")
    whole = cli("forecast", "all.csv", *INSTANT[:2], "--covariates", "x.csv", "--out", "whole")
    assert "Using covariates:close and covariates:monthly" in whole.err
    assert summary("whole")["measures"] == ["covariates:close", "covariates:monthly"]
    scores = pd.read_csv("whole/log_scores.csv", index_col=0).mean()
    assert scores["stack"] > scores["pretrained"] + 0.01  # so it is not the prices' own close

    page = Path("whole/report.html").read_text()
    rows = re.findall(r"<td>(\w+)</td><td>(level|change)</td><td>(\S+)%</td><td>(\S+)% to", page)
    assert [row[0] for row in rows] == ["close", "close", "monthly", "monthly"]
    draws = ss.Stack.load("whole").parameters("covariates").iloc[-1]["level[0]"]
    expected = 100 * (np.exp(draws[["q50", "q05"]]) - 1)
    np.testing.assert_allclose(np.array(rows[0][2:], float), expected, atol=0.05)

    cli(
        "forecast",
        "all.csv",
        *INSTANT,
        "--covariates",
        "x.csv",
        "--end",
        "2020-12-01",
        "--out",
        "run",
    )
    for end in 300, 301, 400:
        PRICES[:end].to_csv("next.csv")
        table[: PRICES.index[end - 1]].to_csv("x.csv")
        outcome = cli("update", "run", "next.csv", "--strict", "--horizon", 3)
        assert outcome.status == (3 if end == 400 else 0)  # the last row is one of the gaps
    assert_same_tables("run", "whole")
    PRICES[-50:].to_csv("next.csv")
    assert cli("update", "run", "next.csv", "--revise").status == 0
    assert_same_tables("run", "whole")

    cli("forecast", "all.csv", *INSTANT, "--out", "plain")
    assert "only with --revise" in cli("update", "plain", "--covariates", "x.csv").err
    assert list(summary("plain")["experts"]) == ["pretrained"]
    assert cli("update", "plain", "--covariates", "x.csv", "--revise").status == 0
    assert_same_tables("plain", "whole")


@pytest.mark.thorough
def test_a_patch_keeps_a_second_files_implied_volatility_without_bars(cli):
    VIX.to_csv("x.csv")
    PRICES[:60].to_csv("all.csv")
    flags = "--bank", "lean", "--no-report", "--no-bars"
    cli("forecast", "all.csv", *flags, "--covariates", "x.csv", "--out", "run")
    PRICES[50:60].to_csv("patch.csv")
    assert cli("update", "run", "patch.csv", "--revise").status == 0
    assert list(summary("run")["experts"]) == ["implied", "pretrained", "covariates"]


@pytest.mark.thorough
def test_a_column_that_looks_ahead_is_declined_even_if_the_run_began_too_short_to_tell(cli):
    pd.DataFrame({"x": X, "leak": Y.shift(-1)}).to_csv("x.csv")
    PRICES.to_csv("all.csv")
    flags = "all.csv", "--bank", "instant", "--covariates", "x.csv", "--out"
    whole = cli("forecast", *flags, "whole")
    assert "covariates:leak are out of step" in whole.err and "Using covariates:x, for" in whole.err
    assert "<td>leak" not in Path("whole/report.html").read_text()
    cli("forecast", *flags, "run", "--end", f"{Y.index[35]:%F}", "--no-report")
    assert "uses 'covariates:leak', which is out of step" in cli("update", "run").err
    PRICES[-50:].to_csv("next.csv")
    cli("update", "run", "next.csv", "--revise")
    assert_same_tables("run", "whole")


@pytest.mark.thorough
def test_a_stack_in_python_warns_of_a_covariate_that_looks_ahead():
    stack = ss.Stack({"covariates": ss.SMC(ss.models.covariate_effects())})
    with collected() as notices:
        stack.update(Y[:100], pd.DataFrame({"x": X, "leak": Y.shift(-1)}))
    assert [n.subject for n in notices if n.code == "look_ahead"] == ["leak"]


@pytest.mark.thorough
def test_many_series_share_covariates(cli, workers_in_this_process):
    X.to_csv("x.csv")
    WIDE[:90].to_csv("wide.csv")
    flags = "wide.csv", *INSTANT, "--out"
    for command in "panel", "portfolio":
        assert "covariates:x" in cli(command, *flags, command, "--covariates", "x.csv").err
    WIDE[:100].to_csv("wide.csv")
    for command in "panel", "portfolio":
        assert cli(command, *flags, command).status == 0
    table = ss.panel(WIDE[:100], out="whole", bank="instant", covariates=X)
    assert table["measures"].tolist() == ["covariates:x"] * 2
    scores = [ss.Stack.load(run).history.log_scores for run in ("whole/B", "panel/B")]
    np.testing.assert_allclose(*scores, rtol=1e-6)
    assert_same_tables("panel/B", "portfolio/assets/B")

    walk = ss.walk_forward(WIDE[:100], [1, 5], bank="instant", covariates=Path("x.csv"))
    expected = ss.Stack.load("panel/B").walk_forward([1, 5])
    np.testing.assert_allclose(walk.xs("B", level="symbol"), expected, rtol=1e-6)

    book = ss.run_portfolio(WIDE[:90], bank="instant", covariates=X[:90])
    with pytest.raises(ss.InputError, match="covariates="):
        book.update(WIDE[90:100])
    book.update(WIDE[90:100], covariates=X[90:100])
    np.testing.assert_allclose(book.forecasts, ss.load_portfolio("portfolio").forecasts, rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("covariates", "n_lost"), [(X, 0), (X[10:], 9), (None, 59)], ids=["whole", "rolled", "omitted"]
)
def test_a_revision_says_which_covariates_it_loses(covariates, n_lost, workers_in_this_process):
    ss.panel(WIDE[["A"]][:60], out="panel", bank="instant", covariates=X[:60])
    with collected() as notices:
        ss.panel(WIDE[["A"]][:70], out="panel", revise=True, covariates=covariates)
    lost = [notice for notice in notices if notice.code == "covariate_lost"]
    assert [(notice.severity, f"on {n_lost} row" in notice.text) for notice in lost] == (
        [("alert", True)] if n_lost else []
    )


@pytest.mark.thorough
def test_a_config_need_not_name_the_network_that_its_model_builds_on(cli):
    Path("c.toml").write_text('[experts.top]\nmodel = "covariate_effects"\ncolumns = ["x"]')
    X.to_csv("x.csv")
    PRICES[:100].to_csv("all.csv")
    flags = "--covariates", "x.csv", "--end", "2020-05-01", "--no-report"
    cli("forecast", "all.csv", "--config", "c.toml", *flags, "--out", "run")
    outcome = cli("update", "run", "--config", "c.toml")
    assert "Added 15 row" in outcome.err and "Warning" not in outcome.err
