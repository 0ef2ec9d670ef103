"""An update adds to its folder without reading the history, and equals one run over everything."""

import errno
import io
import json
import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cli.test_commands import TABLES
from helpers import assert_same_rows, contents
from hypothesis import given
from hypothesis import strategies as st
from saved.test_copies_and_failures import python

import smc_stack as ss
from smc_stack.evaluation.tally import Risks, Scores
from smc_stack.runs.many import batch, panel
from smc_stack.runs.many.workers import Pool, run_here
from smc_stack.saved import blocks
from smc_stack.saved.folder import Folder, opened

PRICES = (100 * np.exp(ss.sp500().cumsum())).round(4).rename("close")[:700]


def assert_same_run(folder, other):
    for name in TABLES:
        assert Path(folder, name).read_bytes() == Path(other, name).read_bytes()
    ours, theirs = (json.loads(Path(f, "summary.json").read_text()) for f in (folder, other))
    assert {**ours, "series": ""} == {**theirs, "series": ""}
    assert_same_rows(ss.Stack.load(folder).history, ss.Stack.load(other).history)


def test_daily_updates_append_and_equal_one_run(start, update, monkeypatch):
    start(PRICES, "whole")
    start(PRICES[:690])
    inode, read = Path("run/forecasts.csv").stat().st_ino, Folder.read

    def without_the_history(folder, name):
        assert name not in (*TABLES, "history.bin", "table.bin")
        return read(folder, name)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "read", without_the_history)
        for rows in (691, 692, 700):
            assert update(PRICES[:rows]).status == 0
    assert Path("run/forecasts.csv").stat().st_ino == inode
    assert_same_run("run", "whole")
    ours, theirs = (ss.Stack.load(folder) for folder in ("run", "whole"))
    assert ours.health("garch").equals(theirs.health("garch"))


@pytest.mark.parametrize("mishap", ["edited", "removed", "linked", "many blocks"])
def test_a_table_that_cannot_be_added_to_is_written_anew(start, update, monkeypatch, mishap):
    start(PRICES, "whole")
    start(PRICES[:690])
    table = Path("run/forecasts.csv")
    before = table.read_bytes()
    if mishap == "edited":
        table.write_bytes(before.replace(b"\n", b"\r\n"))
    elif mishap == "removed":
        table.unlink()
    elif mishap == "linked":
        os.link(table, "backup.csv")
    else:
        monkeypatch.setattr(blocks, "MOST_BLOCKS", 1)
    assert update(PRICES).status == 0
    assert_same_run("run", "whole")
    assert mishap != "linked" or Path("backup.csv").read_bytes() == before


def test_dates_that_gain_a_clock_are_all_written_with_one(start, update):
    later = PRICES.index[:-1].append(PRICES.index[-1:] + pd.Timedelta(hours=16))
    start(PRICES.set_axis(later), "whole")
    start(PRICES[:-1])
    assert update(PRICES.set_axis(later)).status == 0
    assert_same_run("run", "whole")


def test_dying_at_any_step_of_an_append_leaves_the_old_run_or_the_new(start, update, monkeypatch):
    start(PRICES[:690])
    old, snapshots = contents("run"), []

    def watched(original):
        def call(*arguments):
            snapshots.append(shutil.copytree("run", Path(f"snapshot{len(snapshots)}")))
            return original(*arguments)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "fsync"):
            patch.setattr(os, name, watched(getattr(os, name)))
        update(PRICES)
    new, is_new = contents("run"), []
    for snapshot in snapshots:
        if (snapshot / ".commit" / "weights.csv.after").exists():
            with open(snapshot / "weights.csv", "ab") as table:
                table.write(b"2017-")  # as if it had died in the middle of a line
        with opened(snapshot):
            found = {n: c for n, c in contents(snapshot).items() if not n.startswith(".staging")}
        assert found in (old, new)
        is_new.append(found == new)
    assert is_new == sorted(is_new) and set(is_new) == {False, True}


@pytest.mark.thorough
def test_a_warm_run_traces_nothing_and_imports_no_modelling_library(start):
    start(PRICES[:690])
    PRICES.to_csv("next.csv")
    script = (
        "import sys, jax; from smc_stack.cli import app\n"
        "traced = []\n"
        "listen = jax.monitoring.register_event_duration_secs_listener\n"
        "listen(lambda event, *_, **__: traced.append(event))\n"
        "app(['update', '{}', 'next.csv'], standalone_mode=False)\n"
        "print([*traced, *sys.modules.keys() & {{'numpyro', 'blackjax'}}])"
    )
    python(script.format(shutil.copytree("run", "first")))
    assert python(script.format("run")).splitlines()[-1] == "[]"
    assert contents("run") == contents("first")


@pytest.mark.parametrize("needs_history", [False, True])
def test_workers_that_cannot_reach_the_folder_give_the_same_files(
    small_config, monkeypatch, needs_history
):
    def watched(function, jobs):
        for job, outcome in run_here(function, jobs):
            sent.append(job.sent)
            yield job, outcome

    for out, reaches in (("near", True), ("far", False)):
        sent, pool = [], Pool(watched, lambda _, answer=reaches: answer)
        monkeypatch.setattr(batch, "open_pool", lambda *_, pool=pool: nullcontext(pool))
        panel.panel(PRICES[:690].to_frame("A"), out=out, config=small_config)
        if needs_history:
            Path(out, "series", "weights.csv").unlink()
        panel.panel(PRICES.to_frame("A"), out=out, config=small_config)
    assert contents("far") == contents("near")
    has_history = [isinstance(copy.files["history.bin"], bytes) for copy in sent[1:]]
    assert has_history == [False, True][: len(sent) - 1]
    assert len(sent) == 2 + needs_history


@given(st.lists(st.integers(0, 300), max_size=4), st.integers(0, 100))
def test_running_sums_give_the_tests_of_the_whole_series(cuts, seed):
    random = np.random.default_rng(seed)
    scores, pit = random.normal(size=(300, 3)).cumsum(axis=0) / 50, random.uniform(size=300) ** 1.3
    levels = {"q01": 0.01, "q025": 0.025, "q05": 0.05, "es025": 0.0125}
    table = pd.DataFrame({"observed": pit, "pit": pit, "crps": pit, **levels})
    tally, risks, ends = Scores.empty(2), Risks(), [0, *sorted(cuts), 300]
    for rows in map(slice, ends, ends[1:]):
        tally = tally.plus(scores[rows])
        risks = risks.plus({name: column.to_numpy()[rows] for name, column in table.items()})
    tests, found = ss.evaluation, risks.value_at_risk()["q05"]
    lead = tests.diebold_mariano(scores[:, 2], scores[:, 0])
    assert tally.by_column()[0]["p_value"] == pytest.approx(lead.p_value, rel=1e-6)
    assert found["coverage_p"] == tests.christoffersen(pit < 0.05, 0.05).p_value
    assert found["traffic_light"] == tests.traffic_light(pit < 0.05, 0.05)
    shortfall = tests.shortfall_test(pit).p_value
    assert risks.expected_shortfall()["p_value"] == pytest.approx(shortfall)


def test_flags_take_effect_with_no_new_rows(start, update):
    start(PRICES[:100])
    assert "No new rows" in update(PRICES[:100], "--horizon", 3, "--report").err
    assert len(pd.read_csv("run/horizon.csv")) == 6 and Path("run/report.html").exists()
    assert "nothing was changed" in update(PRICES[:100]).out


@pytest.mark.parametrize("name", [*TABLES, "summary.json", "horizon.csv"])
def test_a_lost_file_is_restored_with_no_new_rows(start, update, name):
    start(PRICES[:100], "run", "--horizon", 2)
    whole, path = contents("run"), Path("run", name)
    path.unlink()
    assert update(PRICES[:100]).status == 0 and contents("run")[name] == whole[name]
    if name in TABLES:
        path.write_bytes(whole[name][:-7])
        assert update(PRICES[:100]).status == 0 and contents("run")[name] == whole[name]


def test_a_panel_restores_a_lost_table_with_no_new_rows(small_config, workers_in_this_process):
    prices = PRICES[:100].to_frame("A")
    ss.panel(prices, out="out", config=small_config)
    whole = contents("out/series")
    Path("out/series/forecasts.csv").unlink()
    ss.panel(prices, out="out", config=small_config)
    assert contents("out/series")["forecasts.csv"] == whole["forecasts.csv"]


def test_a_disk_that_fills_during_an_append_is_named_and_cuts_no_number(start, update, monkeypatch):
    start(PRICES[:110], "whole")
    start(PRICES[:100])
    before = contents("run")["forecasts.csv"]

    class FullDisk(io.FileIO):
        def write(self, content):
            super().write(content[:15])
            raise OSError(errno.ENOSPC, "No space left on device")

    def opening(path, mode):
        is_table = mode == "r+b" and path.name == "forecasts.csv"
        return FullDisk(path, "r+") if is_table else open(path, mode)

    with monkeypatch.context() as patch:
        patch.setattr("smc_stack.saved.folder.open", opening, raising=False)
        for _ in range(2):
            outcome = update(PRICES[:110])
            assert outcome.status == 2 and "disk is full" in outcome.err
            assert "spreadsheet" not in outcome.err and contents("run")["forecasts.csv"] == before
    assert update(PRICES[:110]).status == 0
    assert_same_run("run", "whole")
