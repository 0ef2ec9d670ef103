"""The network's guess at a report: the note that explains it, and the dates that replace it."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_rows

import smc_stack as ss

DAYS = pd.bdate_range("2016-01-04", periods=900)
DUE = 800
HINTS = [DUE - 520, DUE - 260, DUE - 130]  # 104, 52 and 26 weeks earlier
EARNINGS = DAYS[20::63]  # none is near those rows, or near the one that is due
# Every move has one size, so that only the three large ones hint at anything.
CALM = pd.Series(np.random.default_rng(0).choice([-0.01, 0.01], len(DAYS)), DAYS)
Y = CALM.mask(DAYS.isin(DAYS[HINTS]), 0.09)


def run(y, dates=None, **settings):
    stack = ss.Stack(bank="instant", announcements=dates, **settings)
    stack.update(y)
    return stack


def guesses(stack):
    return [notice for notice in stack.notices if notice.code == "report_guessed"]


def of_kind(dates, kind):
    return pd.DataFrame({"date": dates, "kind": kind})


def jump(stack):
    """The next volatility over the last row's. Both follow ordinary days."""
    return stack.predict().std() / stack.history.forecasts["volatility"].iloc[-1]


def test_the_note_says_how_much_the_guess_adds_and_which_days_suggest_it():
    stack = run(Y[:DUE])
    [note] = guesses(stack)
    assert (note.severity, note.subject) == ("note", "pretrained")
    assert re.findall(r"\d+-\d+-\d+", note.text) == [f"{day:%F}" for day in DAYS[HINTS]]
    # With one date 24 weeks back, a twin differs in little but the guess.
    twin = run(Y[:DUE], of_kind(DAYS[[DUE - 120]], "earnings"))
    stated = 1 + int(re.search(r"(\d+)%", note.text)[1]) / 100
    assert stated > 1.3
    assert stated == pytest.approx(stack.predict().std() / twin.predict().std(), rel=0.02)
    assert guesses(pickle.loads(pickle.dumps(stack))) == [note]


@pytest.mark.parametrize("y", [CALM[:DUE], Y[: DUE + 10], Y[:10], Y[:0]])
def test_there_is_no_note_without_a_guess(y):
    assert not guesses(run(y))


def test_the_command_tells_of_the_guess(cli):
    Y[:DUE].rename("return").to_csv("y.csv", index_label="date")
    printed = cli("forecast", "y.csv", "--bank", "instant", "--out", "run").out
    notices = json.loads(Path("run/summary.json").read_text())["notices"]
    [text] = [notice["text"] for notice in notices if notice["code"] == "report_guessed"]
    assert f"Note: {text}" in printed
    assert text in Path("run/report.html").read_text()


@pytest.mark.parametrize(
    ("dates", "is_guessed"),
    [
        (EARNINGS, False),
        (of_kind(EARNINGS, "Q3 Earnings"), False),
        (of_kind(EARNINGS, "results"), False),
        (pd.concat([of_kind(EARNINGS, "earnings"), of_kind(DAYS[5::32], "")]), False),
        (of_kind(EARNINGS, "fomc"), True),
        (of_kind(EARNINGS, "jobs report"), True),
        (DAYS[5::32], True),  # too frequent for a company's
        (EARNINGS[:8], True),  # the list ends over a year earlier
        (EARNINGS[DAYS[DUE] < EARNINGS], True),
    ],
)
def test_only_recent_dates_of_earnings_replace_the_guess(dates, is_guessed):
    stack = run(Y[:DUE], dates)
    assert bool(guesses(stack)) == is_guessed
    assert jump(stack) > 1.3 if is_guessed else jump(stack) == pytest.approx(1, abs=0.08)


def test_with_dates_no_horizon_or_past_row_is_wider_on_the_day_of_the_guess():
    for dates, is_guessed in [(None, True), (EARNINGS, False)]:
        steps = run(Y[: DUE - 4], dates).predict_horizon(6, paths=1000).steps["volatility"]
        whole = run(Y, dates)
        totals = whole.walk_forward([3, 4, 5]).loc[DAYS[DUE - 5], "volatility"]
        added = np.sqrt((totals**2).diff())
        past = whole.history.forecasts["volatility"]
        for ratio in (
            steps[5] / steps[4],
            added[5] / added[4],
            past[DAYS[DUE]] / past[DAYS[DUE - 1]],
        ):
            assert ratio > 1.3 if is_guessed else ratio == pytest.approx(1, abs=0.08)


def test_dates_that_arrive_with_their_rows_give_the_rows_of_the_whole():
    dates = EARNINGS[[4, 5, 11, 12]]  # the guess stops, returns and stops again
    whole = run(Y, dates)
    stack = run(Y[:300])
    for end in (335, 336, 337, 500, 713, 714, DUE, len(Y)):
        start = len(stack.history.forecasts) + 30
        stack = stack.with_announcements(dates[dates < DAYS[end - 1] + pd.Timedelta(days=9)])
        published = stack.predict(time=DAYS[start]).log_prob(Y.iloc[start])
        scores = stack.update(Y[start:end]).log_scores["stack"]
        assert scores.iloc[0] == pytest.approx(published)
        stack = pickle.loads(pickle.dumps(stack))
    assert_same_rows(stack.history, whole.history)


def test_a_date_before_the_data_changes_no_row():
    earlier = of_kind([DAYS[0] - pd.Timedelta(days=3)], "earnings")
    assert_same_rows(run(Y[:200], earlier).history, run(Y[:200]).history)


@pytest.mark.thorough
def test_a_model_on_top_gets_the_base_without_the_guess():
    import numpyro
    import numpyro.distributions as dist

    def as_it_is(y, base):
        shift = numpyro.sample("shift", dist.Normal(0.0, 1e-6))
        numpyro.sample("y", base.shifted(shift), obs=y)

    on_top = ss.SMC(as_it_is, builds_on="pretrained", particles=64)
    stack = ss.Stack({"top": on_top}, bank="instant", announcements=EARNINGS)
    scores = stack.update(Y[:DUE]).log_scores
    np.testing.assert_allclose(scores["top"], scores["pretrained"], atol=1e-3)
    base = stack.predict(expert="pretrained").std()
    assert stack.predict(expert="top").std() == pytest.approx(base, rel=1e-3)
