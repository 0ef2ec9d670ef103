"""Closed days that a file fills with the last price, and weekends that are to be skipped."""

from calendar import FRIDAY, MONDAY, SUNDAY
from collections.abc import Sequence

import numpy as np
import pandas as pd

from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.tables.options import Options
from smc_stack.series import days_of, label

_LONGEST_HOLIDAY = 4  # in rows; further unchanged prices are a halt
_FEWEST_WEEKS = 4


def _is_unchanged(series: pd.Series, options: Options) -> np.ndarray:
    return (series.diff() if options.kind == "prices" else series).to_numpy() == 0


def closed_weekdays(series: pd.Series, options: Options) -> list[int]:
    """Return the weekdays that only repeat the last price, as this or an earlier file shows."""
    if options.closed_days is not None:
        return list(options.closed_days)
    weekday = series.index.day_of_week
    is_unchanged = _is_unchanged(series, options)
    counts = np.bincount(weekday)
    repeats = np.bincount(weekday, weights=is_unchanged)
    closed = np.flatnonzero((counts >= _FEWEST_WEEKS) & (repeats >= 0.95 * counts - 1))
    is_weekend = 0 < len(closed) <= 2 and closed.min() >= FRIDAY
    is_daily = np.diff(days_of(series.index)).all()
    on_open_days = is_unchanged[~weekday.isin(closed)]
    is_liquid = len(on_open_days) > 10 and on_open_days.mean() < 0.5
    return closed.tolist() if is_weekend and is_daily and is_liquid else []


def trading_rows(series: pd.Series, options: Options, closed_days: Sequence[int]) -> np.ndarray:
    """Return a mask of the rows that are days of trading.

    Only a file that fills its `closed_days` is taken to fill its holidays too.
    """
    if not closed_days:
        return np.ones(len(series), bool)
    is_unchanged = _is_unchanged(series, options)
    is_price = options.kind == "prices"
    is_closed = series.index.day_of_week.isin(closed_days) & (is_unchanged | is_price)
    has_moved = is_closed & ~is_unchanged
    has_moved[0] = False  # it has no price before it
    if has_moved[-7:].any():
        day = label(series.index[has_moved][-1])
        warn(
            "move_on_closed_day",
            f"The price moves on {day}, a day of the week on which it has only been repeated. That "
            "move counts towards the next day.",
            subject=day,
        )
    idle_days = np.cumsum(is_unchanged & ~is_closed)
    idle_days -= np.maximum.accumulate(idle_days * ~is_unchanged)  # counted from the last move
    is_holiday = is_unchanged & (idle_days <= _LONGEST_HOLIDAY)
    stays = ~(is_closed | is_holiday)
    stays[0] |= is_price  # the next row's return needs it
    return stays


def merged_into_mondays(returns: pd.Series, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Return returns in which each weekday's takes in any weekend before it, and which are whole.

    A first Monday is not, if the file lacks its Saturday.
    """
    weekday = returns.index.day_of_week
    is_weekday = weekday <= FRIDAY
    starts_group = np.append(True, is_weekday[:-1])
    groups = starts_group.cumsum()
    if options.return_type == "simple":
        unit = 100.0 if options.percent else 1.0
        merged = unit * ((1 + returns / unit).groupby(groups).cumprod() - 1)
    else:
        merged = returns.groupby(groups).cumsum()
    is_partial = (groups == 1) & is_weekday & (weekday[0] in (SUNDAY, MONDAY))
    if options.last_day is not None and any(days_of(returns.index[is_partial]) > options.last_day):
        raise InputError(
            "Monday's return takes in the weekend's, so the new rows must start by Saturday."
        )
    return np.where(starts_group, returns, merged), ~is_partial
