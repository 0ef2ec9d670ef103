"""A long update shows its progress, where someone is there to see it."""

import io
import multiprocessing
import sys
from contextlib import contextmanager

import pytest
from helpers import alone

import smc_stack as ss
from smc_stack import progress
from smc_stack.stack.core import data_of
from smc_stack.stack.learning.step import updated

Y = ss.sp500()[:200]
TITLE = "Forecasting with 1 expert(s)"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def shown(monkeypatch):
    """What an update writes to a terminal, if it counts as long after `patience` seconds."""

    def run(patience=-1.0, kind=Terminal):
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        monkeypatch.setattr(sys, "stderr", stream := kind())
        ss.Stack(bank="instant").update(Y)
        assert sys.stderr is stream
        return stream.getvalue()

    return run


def test_only_a_long_update_in_a_terminal_shows_a_bar(shown):
    assert TITLE in shown()
    assert shown(patience=1e9) == shown(kind=io.StringIO) == ""


def test_no_bar_opens_within_another_or_in_a_worker(shown, monkeypatch):
    with progress.progress_bar("Outer", 1):
        assert shown() == ""
    assert TITLE in shown()
    monkeypatch.setattr(multiprocessing, "parent_process", multiprocessing.current_process)
    assert shown() == ""


def test_an_interrupt_closes_the_bar(shown, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", -1.0)
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with pytest.raises(KeyboardInterrupt), progress.late_bar("Cut", 2) as advance:
        advance(1)
        raise KeyboardInterrupt
    assert sys.stderr is terminal and TITLE in shown()


def test_a_filter_reports_rows_as_it_takes_them_and_each_row_once():
    counts = []

    @contextmanager
    def counting(title, total):
        yield counts.append
        assert sum(counts) == total == len(Y)

    updated(data_of(alone(ss.SMC(ss.models.garch()), Y[:0])), Y, None, counting)
    assert len([count for count in counts if count]) > 3 and min(counts) >= 0
