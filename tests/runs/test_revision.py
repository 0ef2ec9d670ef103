"""Updates and revisions give what one fresh run would."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import CLOSE, TABLES, table
from helpers import contents

LINEAR = 'combiner = "bma"\n[experts.a]\nmodel = "linear"\nlags = 1\n'
CORRECTED = CLOSE.mask(CLOSE.index == CLOSE.index[65], CLOSE * 1.01)


def assert_same_tables(one, other):
    assert all(contents(one)[name] == contents(other)[name] for name in TABLES)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (CORRECTED, CORRECTED),
        (CORRECTED[60:], CORRECTED),
        (CORRECTED[65:], CORRECTED),
        (CLOSE[:60], CLOSE[:60]),
        (CLOSE[10:], CLOSE[10:]),
        (CLOSE.drop(CLOSE.index[20]), CLOSE.drop(CLOSE.index[20])),
    ],
    ids=["corrected", "latest rows", "from the correction", "ends earlier", "starts later", "gap"],
)
def test_a_revised_past(start, update, given, meant):
    start(meant, "fresh")
    start(CLOSE[:70])
    before = contents("run")["forecasts.csv"]
    assert "forecasts_replaced_1.csv" in update(given, "--revise").err
    assert_same_tables("run", "fresh")
    assert contents("run")["forecasts_replaced_1.csv"] == before
    assert "No new rows" in update(meant).out


def test_with_nothing_to_revise_it_is_a_plain_update(start, update):
    start(CLOSE, "fresh")
    start(CLOSE[:70])
    assert "--revise" in update(CORRECTED).err
    assert "Added 20 row" in update(CLOSE, "--revise").err
    assert_same_tables("run", "fresh")
    assert contents("run").keys() == contents("fresh").keys()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "config",
    [
        LINEAR.replace("bma", "eg") + '[experts.b]\nmodel = "garch"',
        LINEAR + '[experts.b]\nmodel = "garch"\n[experts.c]\nmodel = "linear"\nlags = 2',
        LINEAR,
    ],
    ids=["combiner", "added", "removed"],
)
def test_a_revised_config(cli, config):
    CLOSE.to_csv("prices.csv")
    Path("old.toml").write_text(LINEAR + '[experts.b]\nmodel = "garch"')
    Path("new.toml").write_text(config)
    shared = "prices.csv", "--seed", 3, "--no-report", "--config"
    cli("forecast", *shared, "old.toml", "--out", "run", "--end", "2024-04-01")
    cli("forecast", *shared, "new.toml", "--out", "fresh")
    assert "--revise" in cli("update", "run", "--config", "new.toml", "--end", "2024-04-03").err
    assert cli("update", "run", "--config", "new.toml", "--revise").status == 0
    assert_same_tables("run", "fresh")
    assert "--revise" in cli("update", "run", "--combiner", "ons").err
    assert cli("update", "run", "--combiner", "ons", "--revise").status == 0
    assert json.loads(Path("run/summary.json").read_text())["combiner"].startswith("ons")
    assert "forecasts_replaced_2.csv" in contents("run")


@pytest.mark.thorough
def test_a_panel_revises_only_what_changed(cli):
    Path("c.toml").write_text(LINEAR)
    command = "panel", "wide.csv", "--config", "c.toml", "--out", "out", "--workers", 1
    pd.DataFrame({"A": CLOSE, "B": CLOSE}).to_csv("wide.csv")
    cli(*command)
    pd.DataFrame({"A": CLOSE, "B": CORRECTED}).to_csv("wide.csv")
    assert cli(*command, "--revise").status == 0
    assert table("out/summary.csv")["status"].tolist() == ["unchanged", "revised"]
    assert contents("out/B")["forecasts_replaced_1.csv"] == contents("out/A")["forecasts.csv"]


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::smc_stack.errors.StackWarning")
@pytest.mark.parametrize("seed", range(3))
def test_updates_at_random_cuts_equal_one_run(cli, seed):
    """Pieces of one row have no shape to show: a midnight, a short clock, a lone -9999."""
    random = np.random.default_rng(seed)
    times = pd.date_range("2024-01-02 03:00", periods=130, freq="h")
    times += pd.to_timedelta(5 * (times.day == 5), "min")
    pnl, flow = random.normal(0, 500, (2, 130)).round()
    pnl[100] = flow[101] = -9999
    clock = times.strftime("%H%M%S").astype(int)
    data = pd.DataFrame({"date": times.strftime("%y%m%d"), "time": clock, "pnl": pnl, "flow": flow})
    vix = pd.Series(random.uniform(10, 30, 9), pd.date_range("2024-01-01", periods=9), name="vix")
    vix.to_csv("vix.csv")
    Path("c.toml").write_text(LINEAR + 'columns = ["vix", "flow"]\nknown_ahead = ["vix"]')
    flags = "--config", "c.toml", "--covariates", "vix.csv", "--column", "pnl", "--no-report"
    cuts = sorted({45, 46, 69, 70, 100, 101, 102, 130, *random.integers(40, 130, 4).tolist()})
    for folder, rows in (("whole", 130), ("run", cuts[0])):
        data[:rows].to_csv("data.csv", index=False)
        outcome = cli("forecast", "data.csv", *flags, "--date-format", "%y%m%d", "--out", folder)
        assert outcome.status == 0, outcome.err
    for first, last in itertools.pairwise(cuts):
        data[first:last].to_csv("data.csv", index=False)
        assert f"Added {last - first} row" in cli("update", "run").err
    assert_same_tables("run", "whole")


def test_changes_of_a_level_continue_through_zero(start, update):
    level = (CLOSE - CLOSE.iloc[70]).round(2)
    start(level, "whole", "--return-type", "change")
    start(level[:70], "run", "--return-type", "change")
    assert "level at" in update(level + 1).err
    assert update(level[70:71]).status == update(level).status == 0
    assert_same_tables("run", "whole")


def test_a_correction_that_ends_early_says_what_the_run_loses(start, update):
    start(CLOSE[:70])
    assert "loses 3 of its 69 rows" in update(CORRECTED[60:67], "--revise").err


def split_at(row, ratio=2.0):
    """The unadjusted prices of a stock that splits on that row; CLOSE has the adjusted ones."""
    return CLOSE.mask(np.arange(len(CLOSE)) < row, CLOSE * ratio)


@pytest.mark.parametrize(
    ("split", "ratio", "rows"),
    [
        (70, 2.0, slice(68, 71)),
        (70, 1.02, slice(68, 71)),
        (70, 0.1, slice(60, 75)),
        (62, 3.0, slice(60, 72)),
    ],
    ids=["two old rows", "dividend", "reverse split", "a split that the run took for a fall"],
)
def test_revising_with_adjusted_rows_leaves_no_move_at_the_join(start, update, split, ratio, rows):
    start(split_at(split, ratio)[:70])
    assert update(CLOSE[rows], "--revise").status == 0
    observed = table("run/forecasts.csv")["observed"]
    np.testing.assert_allclose(observed, np.log(CLOSE).diff()[31 : rows.stop], atol=1e-9)


@pytest.mark.parametrize("bad", [slice(66, 67), slice(66, 68)])
def test_revising_from_a_corrected_price_removes_its_move(start, update, bad):
    start(CLOSE.mask(CLOSE.index.isin(CLOSE.index[bad]), CLOSE * 10)[:70])
    assert update(CLOSE[66:], "--revise").status == 0
    observed = table("run/forecasts.csv")["observed"]
    np.testing.assert_allclose(observed, np.log(CLOSE).diff()[31:], atol=1e-9)


@pytest.mark.parametrize("rows", [slice(70, 71), slice(69, 71)], ids=["no old row", "one"])
def test_revising_refuses_rows_that_cannot_show_a_split(start, update, rows):
    start(split_at(70)[:70])
    before = contents("run")
    for flags in ([], ["--revise"]):
        outcome = update(CLOSE[rows], *flags)
        assert outcome.status == 2 and contents("run") == before
    assert "split" in outcome.err


@pytest.mark.parametrize(
    ("given", "words"),
    [(CLOSE[:40], "loses 50 of its 89 rows"), (CLOSE[20:80], "loses 30 of its 89 rows")],
)
def test_a_download_that_was_cut_short_says_how_many_rows_go(start, update, given, words):
    start(CLOSE)
    said = update(given, "--revise").err
    assert words in said
    assert f"now go from {given.index[1].date()} to {given.index[-1].date()}" in said


@pytest.mark.parametrize("form", [{}, {"index": False}], ids=["dated", "undated"])
def test_a_swap_keeps_the_rows_that_later_files_have_added(start, update, cli, form):
    start(CLOSE[:60], **form)
    assert update(CLOSE[:70], **form).status == 0
    outcome = cli("update", "run", "--combiner", "ons", "--revise")
    assert "No expert ran again" in outcome.err and "loses" not in outcome.err
    assert len(table("run/forecasts.csv")) == 39
    CLOSE[:80].to_csv("run.csv", **form)  # the first file has caught up, and is read again
    assert cli("update", "run", "--revise").status == 0
    assert len(table("run/forecasts.csv")) == 49
    Path("run.csv").unlink()
    assert cli("update", "run", "--combiner", "eg", "--revise").status == 0
