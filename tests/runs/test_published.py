"""published.csv records each new next forecast, loses nothing, and is backtested in the report."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import smc_stack as ss
from smc_stack.evaluation.next_time import next_time_of
from smc_stack.predictive.levels import RISK_COLUMNS
from smc_stack.report import verdicts
from smc_stack.runs.many import batch
from smc_stack.runs.many.workers import Pool, run_here
from smc_stack.saved import published
from smc_stack.saved.contents import Overlay
from smc_stack.saved.published import PUBLISHED

PRICES = (100 * np.exp(ss.sp500().cumsum())).round(4).rename("close")[:130]
DAYS = [str(day.date()) for day in PRICES.index]


def table(folder="run"):
    return pd.read_csv(Path(folder, PUBLISHED))


def record(as_of, series="A", position=None, **numbers):
    forecast = dict.fromkeys(RISK_COLUMNS, 0.5) | numbers
    summary = {"series": series, "last": as_of, "next": forecast, "position": {"amount": position}}
    return published.record_of(summary, "h1")


def holding(*rows, before=None):
    folder = Overlay({PUBLISHED: before})
    return Overlay(published.appended(folder, PUBLISHED, list(rows)), folder)


def test_each_new_forecast_is_recorded_once_and_for_good(start, update):
    start(PRICES[:104], "run", "--position", 1e6)
    summary, [row] = json.loads(Path("run/summary.json").read_text()), table().to_dict("records")
    losses = {name: summary["position"][name] for name in ("var99", "var95", "es975")}
    expected = {"time": "2015-06-04", **summary["next"], "position": 1e6, **losses}
    expected |= {"as_of": DAYS[103], "series": "run", "version": ss.__version__}
    assert list(row) == [*expected, "inputs"] and summary["next_time"] == DAYS[104]
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    for flags in ((), (), ("--position", 1e6), ("--horizon", 2), ("--level", 0.001)):
        assert update(PRICES[:105], *flags).status == 0 and len(table()) == 2
    assert table()["q01"][0] == pytest.approx(pd.read_csv("run/forecasts.csv")["q01"].iloc[-1])
    before, corrected = Path("run", PUBLISHED).read_bytes(), PRICES[:105].copy()
    corrected.iloc[100] *= 1.01
    assert update(corrected, "--revise").status == 0
    start(PRICES[:105], "run", "--overwrite")
    assert Path("run", PUBLISHED).read_bytes().startswith(before)
    assert table()["as_of"].tolist() == [DAYS[103], *[DAYS[104]] * 3]
    assert table()["inputs"].is_unique and table()["var99"].isna().tolist() == [0, 0, 0, 1]


def test_a_run_of_an_earlier_release_starts_a_record(cli):
    shutil.copytree(ROOT / "tests/fixtures/release_1.1/market", ".", dirs_exist_ok=True)
    assert cli("update", "saved", "all.csv", "--no-report").status == 0
    assert table("saved")["as_of"].tolist() == [pd.read_csv("saved/forecasts.csv")["time"].iloc[-1]]


@pytest.mark.parametrize(
    ("damage", "readable"),
    [
        (lambda old: b"\xef\xbb\xbf" + old.replace(b"\n", b"\r\n").rstrip(), 2),
        (lambda old: old.replace(b"\n", b",my note\n"), 2),
        (lambda old: old[:-30], 1),
        (lambda old: old + b'"never closed', 2),
        (lambda old: old.replace(b",", b";"), 0),
        (lambda old: old.decode().encode("utf-16"), 0),
        (lambda old: old.split(b"\n", 1)[1], 0),
        (lambda old: bytes(range(256)), 0),
        (lambda old: b"", 0),
    ],
)
def test_a_damaged_record_keeps_its_content_and_takes_new_rows(damage, readable):
    old = damage(holding(record(DAYS[0], "=007"), record(DAYS[1], "=007")).read(PUBLISHED))
    new = record(DAYS[2], "=007", q01=-0.123)
    assert published.is_new(Overlay({PUBLISHED: old}), new)
    folder = holding(new, before=old)
    assert folder.read(PUBLISHED).startswith(old) and not published.is_new(folder, new)
    assert b",'=007," in folder.read(PUBLISHED)
    found = published.in_force(published.read(folder, PUBLISHED), "=007")
    assert found["q01"].tolist() == [0.5] * readable + [-0.123]


def test_records_with_hindsight_or_of_another_series_do_not_count():
    rows = [record("9", q01=1), record("9", q01=2), record("50", "B"), record("10", q01=3)]
    rows += [record("9", q01=4), record("11", q01=5)]
    found = published.in_force(published.read(holding(*rows), PUBLISHED), "A")
    assert found["q01"].tolist() == [2, 3, 5]
    found = published.with_outcomes(found, pd.Series(np.arange(12) / 100))
    assert found["observed"].tolist() == [0.1, 0.11]
    assert published.in_force(published.read(None, PUBLISHED), "A").empty


def test_a_short_is_tested_in_the_upper_tail_from_twenty_records():
    bands = {"q01": -2, "q05": -1, "q95": 1, "q99": 2, "as_of": DAYS[:20]}
    records = pd.DataFrame({"observed": [3, 3, 3, -1.5, *[0] * 16], **bands})
    assert list(verdicts.on_published(records[1:])) == []
    long, short = (list(verdicts.on_published(records.assign(position=p))) for p in (np.nan, -5))
    assert "breached 0 times" in long[1].text and "breached once, against 1.0" in long[2].text
    assert "breached 3 times, against 0.2" in short[1].text and "is red" in short[3].text
    assert [verdict.needs_action for verdict in short] == [False, False, False, True]


def test_the_page_leads_with_the_date_and_money_and_tests_the_record(start, update):
    start(PRICES[:100], "run", "--position", -1e6, "--horizon", 5)
    rows = [record(day, "run", q01=0.0, q05=0.0) for day in DAYS[100:125]]
    path = Path("run", PUBLISHED)
    path.write_bytes(holding(*rows).read(PUBLISHED))
    assert update(PRICES, "--report").status == 0
    page, summary = Path("run/report.html").read_text(), Path("run/summary.json").read_text()
    falls = (PRICES.diff()[101:126] < 0).sum()
    assert f"The published 99% value at risk was breached {falls} times" in page
    assert "<h1>run: forecast for Monday 13 July 2015</h1>" in page and DAYS[-1] == "2015-07-10"
    money = f"<strong>{json.loads(summary)['position']['var99']:,.0f}</strong>"
    order = [money, "5 days", "What changed", "Latest breaches", "What was published"]
    assert sorted(order, key=page.index) == order
    forecasts = pd.read_csv("run/forecasts.csv").query("observed > q95")
    assert page.split("<tr><td>2015")[1].startswith(forecasts["time"].iloc[-1][4:])
    amber = [part.split("</p>")[0] for part in page.split('class="finding alert">')[1:]]
    assert amber and all("traffic light" in text for text in amber)


def test_workers_that_cannot_reach_the_folder_keep_the_record(small_config, monkeypatch):
    monkeypatch.setattr(batch, "open_pool", lambda *_: nullcontext(Pool(run_here, lambda _: False)))
    for rows, overwrite in ((100, False), (101, False), (101, False), (101, True), (102, True)):
        ss.panel(PRICES[:rows].to_frame("A"), out="out", config=small_config, overwrite=overwrite)
    assert table("out/series")["as_of"].tolist() == DAYS[99:102]


def test_a_portfolios_assets_have_no_record(book):
    assert not list((book / "assets").rglob(PUBLISHED))


HOURS = pd.date_range("2024-02-05", "2024-03-08 23:00", freq="h", tz="America/New_York")


@pytest.mark.parametrize(
    "times",
    [
        pd.bdate_range(end="2024-03-11", periods=60),
        pd.date_range(end="2024-03-10", periods=60),
        pd.bdate_range(end="2024-03-10", periods=60, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        *(
            pd.date_range(end="2024-04-30", periods=40, freq=rule)
            for rule in ("W-FRI", "4W-FRI", "ME", "BME", "MS", "BMS", "QE", "YE")
        ),
        pd.period_range(end="2024-04", periods=40, freq="M"),
        HOURS[(HOURS.day_of_week < 5) & (HOURS.hour > 9) & (HOURS.hour < 16)].append(
            pd.DatetimeIndex(["2024-03-11 10:00"], tz=HOURS.tz)
        ),
    ],
)
def test_the_next_time_follows_the_past_ones(times):
    assert [next_time_of(times[:end]) for end in (-3, -2, -1)] == list(times[-3:])
    assert next_time_of(pd.RangeIndex(50)) is None
