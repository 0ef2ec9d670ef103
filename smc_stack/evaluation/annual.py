"""This module annualises volatility by market conventions, such as 252 trading days a year.

It also says when a series' next rows are likely to come.
"""

from typing import Any

import numpy as np
import pandas as pd

from smc_stack.market.schedule import Schedule, wall_seconds
from smc_stack.series import clock

_DAYS_A_YEAR = {7: 365, 6: 312, 5: 252}  # by the days traded in a week
_USUAL_GAPS = {52: (7, 7), 12: (28, 32), 4: (89, 93), 1: (360, 370)}  # in days
_RECENT_ROWS, _RECENT_DAYS = 20_000, 260
_SCHEDULE_SPAN, _FEWEST_ROWS = pd.Timedelta(days=29), 32  # a schedule remembers about three weeks
_DAYS_OF_MONTH = (
    pd.offsets.MonthEnd(),
    pd.offsets.MonthBegin(),
    pd.offsets.BMonthEnd(),
    pd.offsets.BMonthBegin(),
)


def steps_per_year(times: pd.Index) -> int | None:
    """Return the number of rows in a year, inferred from their times, or None if it is unknown."""
    dated = clock(times[-_RECENT_ROWS:].dropna())
    if dated is None or len(dated) < 2:
        return None
    dated = dated.to_timestamp() if isinstance(dated, pd.PeriodIndex) else dated.tz_localize(None)
    stamps = dated.to_numpy()
    days, rows = np.unique(stamps.astype("M8[D]").astype(int), return_counts=True)
    days, rows = days[-_RECENT_DAYS:], rows[-_RECENT_DAYS:]
    if len(days) < 3:  # too few to show how long a day is
        return None
    gaps = np.diff(days)
    if (gap := np.median(gaps)) > 1:
        usual = (steps for steps, (low, high) in _USUAL_GAPS.items() if low <= gap <= high)
        return next(usual, max(round(365.25 / gaps.mean() * rows.mean()), 1))
    a_day = float(np.median(rows[1:-1]))
    by_week = np.bincount((days - days[0]) // 7, rows)[:-1]
    by_week = by_week[by_week > 0]
    if len(by_week) < 3:  # too few weeks to tell holidays from the rule
        by_weekday = np.bincount(days % 7, rows)
        traded = int(np.sum(by_weekday >= 0.45 * by_weekday.max()))
        return round(a_day) * _DAYS_A_YEAR.get(traded, 252)
    # Counting whole weeks is the same in any time zone, and allows for a short day in each.
    weeks_days = np.round(by_week / a_day)
    traded = int(np.quantile(weeks_days, 0.8, method="nearest"))  # holidays only take days away
    if traded not in _DAYS_A_YEAR:
        return round(by_week.mean() * 365.25 / 7)
    return round(np.median(by_week[weeks_days == traded]) * _DAYS_A_YEAR[traded] / traded)


def annual_entries(steps: int | None, volatility: float | None) -> dict[str, Any]:
    """Return a summary's `steps_per_year` and `annualised_volatility`, or {} if either is unknown.

    The volatility of one step is scaled by the square root of the number of steps.
    """
    if steps is None or volatility is None:
        return {}
    return {"steps_per_year": steps, "annualised_volatility": volatility * float(np.sqrt(steps))}


def coming_times_of(times: pd.Index, count: int) -> pd.Index | None:
    """Return the likely times of the next `count` rows, or None if the rows are undated.

    They follow the recent rows' hours, weekdays or day of the month. Holidays cannot be foreseen.
    """
    dated = clock(times[-_RECENT_ROWS:].dropna())
    if dated is None or len(dated) < 2 or pd.isna(times[-1]):
        return None
    if isinstance(dated, pd.PeriodIndex):
        if dated[-1].end_time - dated[-1].start_time > pd.Timedelta(days=1):
            return pd.PeriodIndex([dated[-1] + step for step in range(1, count + 1)])
        coming = _scheduled(dated.to_timestamp(), count)
        return coming.to_period(dated.freq)
    return in_zone_of(_scheduled(dated.tz_localize(None), count), dated)


def in_zone_of(local: pd.DatetimeIndex, times: pd.Index) -> pd.DatetimeIndex:
    """Return times on the wall clock in the time zone of other times, if those have one."""
    zone, is_summer = getattr(times, "tz", None), np.ones(len(local), bool)
    return local.tz_localize(zone, ambiguous=is_summer, nonexistent="shift_forward")


def _scheduled(local: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """Return the likely times of the next rows, from those of past rows on the wall clock."""
    recent, steps = local[-_FEWEST_ROWS:], range(1, count + 1)
    last, gap = recent[-1], (recent[1:] - recent[:-1]).median()
    days = round(gap / pd.Timedelta(days=1))
    if (months := round(days / 30.44)) and abs(days / months - 30.44) < 2:
        rule = max(_DAYS_OF_MONTH, key=lambda own: sum(map(own.is_on_offset, recent)))
        coming = [last + pd.DateOffset(months=months * step) for step in steps]
        if np.mean([rule.is_on_offset(time) for time in recent]) > 0.5:
            coming = [rule.rollforward(time.replace(day=1)) for time in coming]
        return pd.DatetimeIndex(coming)
    if days and days % 7 == 0:  # a holiday may have moved the last row off the usual weekday
        shift = (np.bincount(recent.day_of_week).argmax() - last.day_of_week + 3) % 7 - 3
        return pd.DatetimeIndex([last + pd.Timedelta(days=shift + days * step) for step in steps])
    if gap < pd.Timedelta(seconds=1):  # a schedule counts whole seconds
        return pd.DatetimeIndex([last + gap * step for step in steps])
    known = local[local >= min(last - _SCHEDULE_SPAN, recent[0])]
    seconds = [time for time in wall_seconds(known) if time is not None]
    schedule = Schedule.beginning_with(seconds)
    for time in seconds:
        schedule.add(schedule.bar(time))
    coming = []
    for _ in steps:
        coming.append(schedule.next_time())
        schedule.add(schedule.bar(coming[-1]))
    return pd.to_datetime(coming, unit="s")
