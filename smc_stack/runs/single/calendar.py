"""The announcements and splits of a run, from what a call gives and what the run has saved."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from smc_stack.errors import InputError
from smc_stack.market.announcements import DEFAULT_KIND, Dates
from smc_stack.notices import warn
from smc_stack.reading.lists.events import (
    Entry,
    EventList,
    merged,
    names_of,
    read_event_list,
)
from smc_stack.reading.prices.splits import CLEAR_RATIO, shows_split, splits_by_row
from smc_stack.reading.yahoo.history import earnings_days
from smc_stack.reading.yahoo.server import NoEarningsError
from smc_stack.runs.single.request import Request
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.saved.source import RunSpec
from smc_stack.series import date_of, days_of
from smc_stack.stack.inputs.announcements import checked_dates, first_change
from smc_stack.stack.learning.rebuilding import with_coming_dates
from smc_stack.stack.learning.spec import StackData


def with_lists(
    request: Request, spec: RunSpec, saved: SavedRun | None, say: Callable[[str], None]
) -> tuple[RunSpec, Dates]:
    """Return the run's specification and its announcements, with what this call's lists add."""
    last_day = np.fmax.reduce(days_of(saved.times) if saved else [], initial=-np.inf)
    listed_as = dict(spec.listed_as)  # a copy, to which this call adds its files
    new = _entries("splits", request.splits, spec.splits_file, spec, listed_as, say)
    splits = spec.splits if new is None else list(map(list, merged(spec.splits, new, last_day)))
    dates = saved.announcements if saved else ()
    new = _entries("announcements", request.announcements, spec.announcements, spec, listed_as, say)
    if spec.earnings:
        new = _with_earnings(new or [], spec.ticker or spec.name, had=dates)
    if new is not None:
        dates = checked_dates(merged(dates, new, last_day))
    return replace(spec, splits=splits, listed_as=listed_as), dates


def _entries(
    what: str,
    events: EventList | None,
    file: str | None,
    spec: RunSpec,
    listed_as: dict[str, list[str]],
    say: Callable[[str], None],
) -> list[Entry] | None:
    """Return a series' entries in a call's list, or else in the file that the run remembers."""
    if file and not events:
        if Path(file).exists():
            events = read_event_list(what, file)
        else:
            text = f"{file} is gone, so the run has only the dates that it had saved."
            warn("list_file_gone", text, subject=what, is_alert=True)
    if not events:
        return None
    if events.symbol is None:
        events = _rows_of_run(events, spec, listed_as, say)
        say(events.description)
    if events.file and events.symbol_column and (events.symbol or events.file not in listed_as):
        listed_as[events.file] = [events.symbol_column, events.symbol or ""]
    return events.entries


def _rows_of_run(
    events: EventList, spec: RunSpec, listed_as: dict[str, list[str]], say: Callable[[str], None]
) -> EventList:
    """Return a list's rows for a run, which keeps the symbol under which that file listed it."""
    names = [*names_of(spec.file if spec.is_alone else None), spec.name]
    column, symbol = listed_as.get(events.file or "", ("", spec.name))
    if column in events.labels:
        events = replace(events, symbol_column=column)
    elif spec.is_alone:
        return events.of_only_series(names)
    events = events.matched([*names, symbol])
    name = next(filter(events.mentions, names), symbol or spec.name)
    events.name_unmentioned([name] if symbol else [], say)
    return events.of(name)


def _with_earnings(entries: list[Entry], ticker: str, had: Dates) -> list[Entry]:
    """Return the entries with Yahoo's dates of earnings, or else with those that the run `had`."""
    try:
        days = earnings_days(ticker)
    except InputError as error:
        if not (had or isinstance(error, NoEarningsError)):
            raise
        kept = " The run keeps the announcements that it had." if had else ""
        warn("earnings_unavailable", f"{error}{kept}", is_alert=True)
        days = [day for day, kind in had if kind == "earnings"]
    # A file's dates of no stated kind are earnings too if Yahoo has them.
    others = set(entries) - {(day, DEFAULT_KIND) for day in days}
    return sorted(others | {(day, "earnings") for day in days})


def check_past_splits(spec: RunSpec, saved: SavedRun, last_day: float = np.inf) -> None:
    """Refuse a newly listed split that the run has learned as a move, on a row that it keeps.

    A revision keeps the rows up to the `last_day`.
    """
    days = days_of(saved.times)
    days = days[days <= last_day]
    applied = dict(saved.spec.found.get("applied_splits", ()))
    added = dict(split for split in spec.splits if split not in saved.spec.splits)
    for row, ratio in splits_by_row(added, days).items():
        is_clear = abs(np.log(ratio)) > CLEAR_RATIO
        if is_clear and days[row] not in applied and shows_split(saved.seen.y[row], ratio):
            raise InputError(
                f"The run has already taken the split of {date_of(days[row])} for a move. Pass "
                "--revise, with a file that starts before it."
            )


def with_announcements(stack: StackData, dates: Dates) -> StackData:
    """Return a saved stack with these announcements, which may differ only after its last row."""
    if dates and not stack.spec.market:
        raise InputError(
            "Announcements need the market layer, which this run lacks. Pass --revise."
        )
    if change := first_change(stack.spec.announcements, dates, stack.times):
        how = "has been added" if change in dates else "has been moved or removed"
        raise InputError(
            f"The {change.kind} of {date_of(change.day)} {how}, and the run has already taken "
            "that day. If the new dates are right, pass --revise."
        )
    return with_coming_dates(stack, dates)
