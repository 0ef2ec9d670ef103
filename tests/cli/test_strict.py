"""--strict exits with status 3 for as long as something casts doubt on the next forecast."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import smc_stack as ss
from cli.test_commands import findings, summary
from smc_stack.cli import console
from smc_stack.cli.flags import StrictFlags
from smc_stack.notices import Notice

PRICES = (100 * np.exp(ss.sp500().cumsum())).round(4).rename("close")[:200]


def scaled(factor, first, last=None):
    prices = PRICES.copy()
    prices.iloc[first:last] *= factor
    return prices


def alerts(folder="run"):
    return summary(folder)["alerts"]


def codes():
    return [code for code, _ in findings("run")]


def test_a_repeat_is_known_by_its_code_and_subject_and_not_by_its_words(capsys):
    console.start_command()
    console.show_warning(Notice.warning("possible_split", "It halves.", "2020-01-02"))
    reworded = Notice.alert("possible_split", "In other words.", "2020-01-02")
    another = Notice.alert("possible_split", "It halves.", "2021-01-04")
    console.exit_if_alerted(StrictFlags(), [reworded, another])
    assert capsys.readouterr().err == "Warning: It halves.\nAlert: It halves. [possible_split]\n"
    console.exit_if_alerted(StrictFlags(strict=True), [reworded.as_note()])
    with pytest.raises(typer.Exit):
        console.exit_if_alerted(StrictFlags(strict=True), [reworded])


def test_a_clean_run_passes_and_so_does_its_repeat(cli):
    outcome = cli("forecast", "--bank", "instant", "--out", "run", "--no-report", "--strict")
    assert outcome.status == 0 and alerts() == []
    PRICES.sample(frac=1, random_state=0).to_csv("shuffled.csv")
    flags = "--bank", "instant", "--out", "other", "--no-report", "--strict"
    outcome = cli("forecast", "shuffled.csv", *flags)
    assert outcome.status == 0 and "have been sorted" in outcome.err
    assert cli("update", "other", "--strict").status == 0


@pytest.mark.parametrize(
    ("prices", "code", "said"),
    [
        (PRICES.where(np.arange(200) < 197).ffill(), "zero_returns", "The last 3 returns are zero"),
        (scaled(1.25, -1), "huge_move", "is over twice the largest"),
        (scaled(1.3, -5, -4), "suspect_price", "probably a bad price"),
        (scaled(0.5, -1), "possible_split", "unadjusted split, unless the price is wrong"),
        (scaled(0.5, -60), "possible_split", "unadjusted split."),
    ],
)
def test_an_alert_lasts_until_its_cause_is_corrected(start, update, prices, code, said):
    start(PRICES[:130])
    for _ in range(2):
        outcome = update(prices, "--strict")
        [alert] = alerts()
        assert outcome.status == 3 and said in alert and f"Alert: {alert}" in outcome.err
        assert codes() == [code]
    assert len(pd.read_csv("run/published.csv")) == 2
    outcome = start(prices, "whole")
    assert alerts("whole") == [alert] and outcome.err.count(said) == 1
    assert list(summary("whole"))[-1] == "notices"
    assert summary("whole")["notices"] == summary("run")["notices"]
    assert update(prices).status == 0
    assert update(PRICES, "--revise", "--strict").status == 0 and alerts() == []


@pytest.mark.parametrize(
    "prices", [scaled(0.5, -61), scaled(1.3, -25, -24), PRICES.where(np.arange(200) < 198).ffill()]
)
def test_old_events_and_two_zeros_are_no_alerts(cli, prices):
    prices.to_csv("p.csv")
    assert cli("forecast", "p.csv", "--bank", "instant", "--no-report", "--strict").status == 0


def test_an_announcement_explains_a_huge_move_until_its_list_is_gone(cli):
    scaled(1.25, -1).to_csv("p.csv")
    Path("news.csv").write_text(f"date\n{PRICES.index[-1].date()}\n")
    flags = "--bank", "instant", "--announcements", "news.csv", "--out", "run", "--no-report"
    assert cli("forecast", "p.csv", *flags, "--strict").status == 0
    Path("news.csv").unlink()
    assert cli("update", "run", "--strict").status == 3 and cli("update", "run").status == 0


def test_a_split_is_remembered_after_a_short_file_adjusts_the_prices(start, update):
    start(scaled(0.5, -30)[:-1])
    outcome = update(0.9 * scaled(0.5, -30)[-5:], "--strict")
    assert outcome.status == 3 and f"{PRICES.index[-30].date()}, which looks like" in outcome.err


def test_a_crash_that_was_traded_through_is_no_split(start, update):
    close = scaled(0.5, -10)
    ends = pd.concat([close, close.shift().bfill()], axis=1)
    bars = pd.DataFrame({"high": ends.max(axis=1), "low": ends.min(axis=1), "close": close})
    start(bars, "whole", "--strict")
    start(bars[:150])
    assert update(bars, "--strict").status == update(bars, "--strict").status == 0


def test_prices_read_as_returns_are_an_alert_at_the_top_of_the_page(start, cli):
    start(PRICES, "run", "--kind", "returns")
    assert cli("update", "run", "--strict", "--report").status == 3
    page = Path("run/report.html").read_text()
    assert codes() == ["looks_like_prices"] and page.count("look like prices") == 1
    assert page.index("Alert:</strong> The observations look like") < page.index("What changed")


def test_prices_that_end_in_zeros_are_an_alert(start, cli):
    start(PRICES)
    source = json.loads(Path("run/source.json").read_text())
    del source["checksum"]
    source["found"]["zero_since"] = "2015-10-20T00:00:00"
    Path("run/source.json").write_text(json.dumps(source))
    outcome = cli("update", "run", "--strict")
    assert outcome.status == 3 and "zero from 2015-10-20 on" in outcome.err


def test_a_missing_row_of_covariates_is_an_alert_and_publishes_nothing(cli):
    Path("c.toml").write_text('[experts.a]\nmodel = "linear"\ncolumns = ["x"]\nknown_ahead = true')
    table = PRICES.to_frame().assign(x=np.arange(200) % 3)
    table[:-1].to_csv("p.csv")
    flags = "--config", "c.toml", "--column", "close", "--out", "run", "--no-report", "--strict"
    assert cli("forecast", "p.csv", *flags).status == cli("update", "run", "--strict").status == 3
    assert alerts()[0].startswith("There is no next forecast") and codes() == ["no_forecast"]
    assert not Path("run/published.csv").exists()
    table.assign(close=PRICES[:-1]).to_csv("p.csv")
    assert cli("update", "run", "--strict").status == 0
    assert pd.read_csv("run/published.csv")["time"].tolist() == [str(PRICES.index[-1].date())]


def test_a_panel_lists_alerts_and_a_failure_comes_first(cli, small_config, workers_in_this_process):
    def run(table, *flags):
        table.to_csv("wide.csv")
        return cli("panel", "wide.csv", "--config", small_config, "--out", "out", *flags)

    wide = pd.DataFrame({"A": PRICES, "B": scaled(0.5, -9), "C": PRICES[:-1]})
    assert run(wide[:100], "--strict").status == 0
    outcome = run(wide[103:110], "--strict")  # a worker warns of the hole
    assert outcome.status == 3 and "Alert: A: The run ended at" in outcome.err
    outcome = run(wide[109:])
    assert outcome.status == 0 and outcome.err.count("unadjusted split") == 1
    assert "Alert: C: Its data end on" in outcome.err
    assert run(wide[109:], "--strict").status == 3
    listed = pd.read_csv("out/summary.csv", index_col=0).iloc[:, -1]
    assert listed.name == "alerts" and listed.isna().tolist() == [True, False, False]
    assert "unadjusted split" in listed["B"] and str(PRICES.index[-2].date()) in listed["C"]
    assert run(wide[109:].assign(FLAT=5.0), "--strict").status == 1


OUTSIDE = (
    'bank = "instant"\ncombiner = "equal"\n[experts.desk]\nmodel = "external"\nfile = "desk.csv"'
)
BOUNDED = """
import numpyro
import numpyro.distributions as dist


def model(y):
    with numpyro.plate("time", len(y)):
        numpyro.sample("y", dist.Uniform(-0.03, 0.03), obs=y)
"""


def assert_alert_repeats(cli, finding, said, *flags, again=()):
    PRICES.to_csv("p.csv")
    first = "forecast", "p.csv", "--config", "c.toml", "--out", "run", "--no-report", *flags
    for command in (first, ("update", "run", *again)):
        outcome = cli(*command, "--strict")
        [alert] = alerts()
        assert outcome.status == 3 and said in alert and f"Alert: {alert}" in outcome.err
        assert findings("run") == [finding]


def test_an_outside_forecast_that_ignores_an_announcement_is_an_alert_each_time(cli):
    days = ss.sp500().index[:201]
    pd.DataFrame({"mean": 0.0, "volatility": 0.009}, days).to_csv("desk.csv")
    Path("news.csv").write_text(f"date\n{days[-1].date()}\n")
    Path("c.toml").write_text(OUTSIDE)
    assert_alert_repeats(
        cli, ("outside_not_widened", "desk"), "too narrow", "--announcements", "news.csv"
    )


def test_an_outside_forecast_that_looks_ahead_is_an_alert_each_time(cli):
    sizes = np.sqrt((ss.sp500()[:200] ** 2).ewm(alpha=0.3).mean())  # it has seen its own row
    pd.DataFrame({"mean": 0.0, "volatility": sizes}).to_csv("desk.csv")
    Path("c.toml").write_text(OUTSIDE)
    assert_alert_repeats(cli, ("outside_out_of_step", "desk"), "Expert 'desk':")


def test_a_failed_expert_is_an_alert_each_time(cli):
    Path("bounded.py").write_text(BOUNDED)
    Path("c.toml").write_text('bank = "instant"\n[experts.mine]\nmodel = "bounded.py:model"')
    assert_alert_repeats(
        cli,
        ("expert_failed", "mine"),
        "Expert 'mine' failed at 2015-08-2",
        again=("--config", "c.toml"),
    )
