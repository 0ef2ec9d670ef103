"""A stack's announcements: how users give them, and what the stack says about the coming ones."""

import datetime
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.errors import InputError, warn
from smc_stack.market.announcements import Announcement, Dates, between
from smc_stack.market.layer import ComingRow
from smc_stack.saved.state import Snapshot
from smc_stack.series import clock, days_of, from_polars

DEFAULT_KIND = "announcement"
ALLOWS_FOR = "The next forecast allows for", "The horizon allows for"


def checked_dates(entries: Iterable[tuple[int, str]]) -> Dates:
    """Return days and kinds as announcements in order, or refuse a list of nearly every day."""
    dates = tuple(sorted({Announcement(int(day), str(kind)) for day, kind in entries}))
    for kind in {own.kind for own in dates}:
        days = [own.day for own in dates if own.kind == kind]
        if len(days) > 10 and np.median(np.diff(days)) < 3:
            raise InputError(
                f"The announcements of kind {kind!r} fall on nearly every day. List only the days "
                "of announcements, and if they are of several companies, say which in a column "
                "called symbol."
            )
    return dates


def are_flags(columns: Sequence[np.ndarray], days: np.ndarray, symbols: Any = 0) -> bool:
    """Return whether columns of 0 and 1 mark announcements, and do not just describe them.

    They do if there is a row for nearly every day, or if each row is marked in one of several.
    """
    if not (columns and len(days)):
        return False
    gaps = pd.Series(days).groupby(np.broadcast_to(symbols, len(days))).diff().abs().dropna()
    is_daily = bool(len(gaps) and gaps.median() < 3)
    return is_daily or (len(columns) > 1 and bool(np.any(columns, axis=0).all()))


def dates_from(given: Any) -> Dates:
    """Return the announcements in a list of dates, or in a table or CSV file of them."""
    if given is None:
        return ()
    table = from_polars(given)
    if isinstance(table, str | os.PathLike) and os.path.isfile(table):
        table = pd.read_csv(table, dtype=str)
    elif isinstance(table, str | os.PathLike | datetime.date):
        table = [table]
    if not hasattr(table, "keys") or isinstance(table, pd.Series):
        is_indexed = isinstance(getattr(table, "index", None), pd.DatetimeIndex)
        if is_indexed and table.dtype.kind in "biuf":  # flags by day
            table = table.index[table.fillna(0).to_numpy() != 0]
        elif is_indexed and table.dtype.kind != "M":
            table = table.to_frame("kind")
        table = table if isinstance(table, pd.DataFrame) else {"date": list(table)}
    table = pd.DataFrame(table).rename(columns=lambda name: str(name).strip().lower())
    if "symbol" in table and len(symbols := set(table["symbol"].dropna()) - {""}) > 1:
        raise InputError(
            f"The announcements are of {len(symbols)} symbols. Keep this series' rows."
        )
    times = pd.Index(table["date"].tolist()) if "date" in table else table.index
    if not len(times):
        return ()
    try:
        dated = clock(times)
    except InputError:
        dated = None
    if dated is None or dated.hasnans:
        raise InputError(
            "announcements must be dates such as 2024-07-25, or a table or a CSV file with a "
            "column date and perhaps one called kind."
        )
    numbers, days = table.apply(pd.to_numeric, errors="coerce"), days_of(dated)
    flags = {name: own.to_numpy() == 1 for name, own in numbers.items() if own.isin((0, 1)).all()}
    if "kind" not in table and are_flags(list(flags.values()), days):
        return checked_dates((day, str(name)) for name, own in flags.items() for day in days[own])
    kinds = table["kind"].fillna("").map(str) if "kind" in table else [""] * len(table)
    named = (kind.strip().lower() or DEFAULT_KIND for kind in kinds)
    return checked_dates(zip(days.tolist(), named, strict=True))


def warn_if_labelled_by_start(times: pd.Index) -> None:
    """Warn if weekly or monthly rows bear their first day, which puts announcements a row late."""
    days = pd.to_datetime(days_of(times), unit="D")
    gap = np.median(np.diff(days_of(times)))
    is_start = days.day <= 3 if gap > 25 else days.day_of_week.isin((0, 6))
    if gap > 5 and (is_start.mean() > 0.8 or isinstance(times, pd.PeriodIndex)):
        warn(
            "An announcement counts for the first row on or after its date, but these rows seem to "
            "be labelled by the start of their week or month. Label each by its last day.",
            is_urgent=True,
        )


def date_of(day: int) -> str:
    """Return a day since 1970 as an ISO date."""
    return str(np.datetime64(int(day), "D"))


def first_change(old: Dates, new: Dates, times: pd.Index) -> Announcement | None:
    """Return the first announcement that only one list has, within the span of these rows."""
    days = days_of(times)
    if np.isnan(days).all():
        return None
    ours, theirs = (set(between(own, np.nanmin(days) - 1, np.nanmax(days))) for own in (old, new))
    return min(ours ^ theirs, default=None)


def sentences_of_saved(snapshot: Snapshot, steps: int) -> list[str]:
    """Say which announcements a saved run's forecasts of so many steps allow for."""
    dates = checked_dates(snapshot.settings.announcements)
    if not (dates and snapshot.market):
        return []
    return sentences(snapshot.market.with_dates(dates).coming([None] * steps))


def sentences(rows: Sequence[ComingRow]) -> list[str]:
    """Say which announcements the next forecast allows for, and which the later rows do."""

    def named(own: Announcement) -> str:
        return f"the {own.kind} of {date_of(own.day)}"

    later = dict.fromkeys(named(own) for row in rows[1:] for own, _ in row.reactions)
    said = []
    if rows and (first := dict.fromkeys(named(own) for own, _ in rows[0].reactions)):
        wider = f"{rows[0].announced:.1f} times as wide"
        said.append(f"{ALLOWS_FOR[0]} {' and '.join(first)}, and is {wider} for it.")
    if later:
        more = f", and {len(later) - 4} more" * (len(later) > 4)
        said.append(f"{ALLOWS_FOR[1]} {', '.join(list(later)[:4])}{more}.")
    return said
