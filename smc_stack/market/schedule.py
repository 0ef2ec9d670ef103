"""A market's trading hours, inferred from its timestamps, and the time of its next bar.

Times are whole seconds on the wall clock. A *session* is a run of bars with no long pause: a day on
an exchange, or a week in foreign exchange.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import isnan
from statistics import median_low
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from smc_stack.series import local_seconds

HOUR = 3600
DAY = 86_400
WEEK = 604_800
KEPT_GAPS = 31
"""How many gaps between rows decide the usual step."""
_KEPT_SESSIONS = 3
_KEPT_PAUSES = 20
_SHORTEST_NIGHT = 4 * HOUR
_LONGEST_INTRADAY_STEP = 20 * HOUR
_LONGEST_HOLIDAY = 14  # in steps, for daily or coarser data
_KEPT_BREAKS = 300
_CLEAR_LEAD = 2  # correct predictions by which the weekly rule must lead, to be used
_LARGEST_LEAD = 3
Item = TypeVar("Item")


def wall_seconds(index: pd.Index) -> list[int | None]:
    """Return each row's local clock time in seconds since 1970, or None if it has no time."""
    return [None if isnan(time) else int(time) for time in local_seconds(index).tolist()]


def weekday(time: int) -> int:
    """Return the day of the week of a time in seconds since 1970, with Monday as 0."""
    return (time // DAY + 3) % 7  # 1970 began on a Thursday


class Bar(NamedTuple):
    """One row's place in the trading schedule, with all times in seconds."""

    time: int
    step: int
    """The usual time between two bars."""
    gap: int
    """The time since the bar before."""
    since_open: int
    opens: bool
    """Whether it is a session's first bar, whose return spans the night or the weekend."""
    is_intraday: bool
    suspended_for: float
    """The number of steps missing before this bar if too many for a holiday, and else zero."""


UNDATED = Bar(4 * DAY, DAY, DAY, since_open=0, opens=False, is_intraday=False, suspended_for=0.0)
"""An ordinary Monday, which stands for every row of a series without times."""


def _usual_step(gaps: Sequence[int]) -> int:
    """Return the usual time between bars, as the lower tercile of the gaps.

    The median would not do, since with two bars a day half of the gaps are nights.
    """
    return sorted(gaps)[(len(gaps) - 1) // 3]


def _push(latest: list[Item], item: Item, kept: int) -> None:
    """Add an item to a list, which keeps only so many of the latest."""
    latest.append(item)
    del latest[:-kept]


@dataclass
class Schedule:
    """The trading days and hours that past timestamps show."""

    first: int
    step: int
    gaps: list[int]
    last: int | None = None
    last_by_weekday: list[int | None] = field(default_factory=lambda: [None] * 7)
    """The latest daily bar, or the latest session open, on each day of the week."""
    opens: list[int] = field(default_factory=list)
    """The times of the first bars of the latest sessions, including the current one."""
    closes: list[int] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    pauses: list[list[int]] = field(default_factory=list)
    """The start and the length of each recent pause within a session, such as lunch."""
    breaks: list[list[int]] = field(default_factory=list)
    """The start and the length of each pause or night in the last three weeks."""
    weekly_lead: int = 0
    """The weekly rule's recent correct predictions, less the session rule's."""

    @classmethod
    def beginning_with(cls, times: Sequence[int | None]) -> "Schedule | None":
        """Return a schedule with no bars yet, whose usual step is estimated from these times.

        There is none unless every row has a time, and there are two rows or more.
        """
        dated = [time for time in times if time is not None]
        if not len(dated) == len(times) > 1:
            return None
        gaps = [later - time for time, later in pairwise(dated) if later > time]
        return cls(dated[0], _usual_step(gaps or [DAY]), gaps[-KEPT_GAPS:])

    @property
    def is_intraday(self) -> bool:
        return self.step < _LONGEST_INTRADAY_STEP

    @property
    def is_coarse(self) -> bool:
        """Whether the bars are too far apart for the day of the week to matter."""
        return self.step > 3 * DAY

    def bar(self, time: int | None) -> Bar:
        """Return the place in the schedule of a next bar, without recording it.

        Without a time, the most likely one is taken. A time that is not after the last one counts
        as one step later, since clocks can go back.
        """
        if time is None:
            time = self.next_time()
        step = self.step
        is_intraday = self.is_intraday
        gap = step if self.last is None or time <= self.last else time - self.last
        opens = is_intraday and gap >= max(_SHORTEST_NIGHT, 2.5 * step)
        since_open = 0 if opens else time - (self.opens[-1] if self.opens else self.first)
        missing = 0.0 if is_intraday or gap <= _LONGEST_HOLIDAY * step else gap / step - 1
        return Bar(time, step, gap, since_open, opens, is_intraday, missing)

    def add(self, bar: Bar) -> None:
        """Record a bar, and update the sessions, pauses and usual step."""
        time, step, gap, _, opens, is_intraday, _ = bar
        before = time - gap
        if is_intraday and self.last is not None:
            self._update_weekly_rule(self.last, bar)
        if opens:
            if self.opens:
                _push(self.lengths, before - self.opens[-1], _KEPT_SESSIONS)
            _push(self.closes, before, _KEPT_SESSIONS)
            _push(self.opens, time, _KEPT_SESSIONS)
        elif is_intraday and gap > 1.5 * step:
            _push(self.pauses, [before, gap], _KEPT_PAUSES)
        if opens or not is_intraday:
            self.last_by_weekday[weekday(time)] = time
        self.last = time
        _push(self.gaps, gap, KEPT_GAPS)
        self.step = _usual_step(self.gaps)

    def next_time(self) -> int:
        """Return the most likely time of the next bar. Holidays cannot be foreseen."""
        if self.last is None:
            return self.first
        if self.is_coarse:
            return self.last + median_low(self.gaps)
        if not self.is_intraday:
            return self._on_a_trading_day(self.last + self.step)
        if self.weekly_lead >= _CLEAR_LEAD:
            return self._predict_by_week(self.last)
        return self._predict_by_sessions(self.last)

    def _update_weekly_rule(self, last: int, bar: Bar) -> None:
        """Score the weekly rule against the session rule on a new bar, and record a long gap."""
        week_is_right = self._predict_by_week(last) == bar.time
        sessions_are_right = self._predict_by_sessions(last) == bar.time
        lead = self.weekly_lead + week_is_right - sessions_are_right
        self.weekly_lead = min(max(lead, 0), _LARGEST_LEAD)
        if bar.gap > 1.2 * bar.step:
            recent = [pause for pause in self.breaks if last - pause[0] <= 3 * WEEK]
            self.breaks = [*recent, [last, bar.gap]][-_KEPT_BREAKS:]

    def _predict_by_week(self, last: int) -> int:
        """Predict the next bar's time from what followed this time of the week in earlier weeks.

        This suits markets whose hours differ from day to day.
        """
        lengths = [length for start, length in self.breaks if (last - start) % WEEK == 0]
        # Once in three weeks is a chance event, and a holiday only lengthens a break.
        is_usual = len(lengths) >= (2 if last - self.first >= 3 * WEEK else 1)
        return last + (min(lengths) if is_usual else self.step)

    def _predict_by_sessions(self, last: int) -> int:
        """Predict the next bar's time from the hours of the last few sessions.

        This follows a change to or from daylight saving at once.
        """
        opening = self._next_open(last)
        if opening is not None:
            return self._on_a_trading_day(opening)
        # The session goes on, perhaps after a regular pause.
        at_this_time = [
            length
            for start, length in self.pauses
            if last - start <= WEEK and (last - start) % DAY == 0
        ]
        return last + (median_low(at_this_time) if len(at_this_time) > 1 else self.step)

    def _next_open(self, last: int) -> int | None:
        """Return the time at which the next session opens, or None if this one has not ended.

        A session ends at its usual time, though it began late, or after its usual length, though
        daylight saving has moved it. A mistake then errs towards the wider forecast.
        """
        if not self.closes:
            return None
        opened = self.opens[-1]
        length = median_low(self.lengths) if self.lengths else self.closes[-1] - self.first
        period = DAY if length < DAY else WEEK
        # Counting from this session's open keeps one that spans midnight in one piece.
        usual_close = median_low((close - opened) % period for close in self.closes)
        if (last - opened) % period == usual_close:
            half = period // 2
            earlier = median_low((time - opened + half) % period - half for time in self.opens)
            return opened + earlier + period
        if self.lengths and last - opened == length:
            return opened + period
        return None

    def _on_a_trading_day(self, time: int) -> int:
        """Return this time of day on the first trading day at or after it."""
        return next(filter(self._trades_on, range(time, time + WEEK, DAY)), time)

    def _trades_on(self, time: int) -> bool:
        """Return whether the market has recently traded on this time's day of the week.

        In the first two weeks of data, Monday to Friday are assumed to be trading days.
        """
        latest = self.last_by_weekday[weekday(time)]
        has_traded = latest is not None and time - latest <= 3 * WEEK + DAY
        return has_traded or (time - self.first < 2 * WEEK and weekday(time) < 5)


def intraday_schedule(times: pd.Index) -> Schedule | None:
    """Return an empty schedule if these times are intraday, and otherwise None.

    The answer depends only on the first `KEPT_GAPS` dated rows.
    """
    schedule = Schedule.beginning_with(wall_seconds(times.dropna()[:KEPT_GAPS]))
    return schedule if schedule and schedule.is_intraday else None


def is_daily(times: pd.Index) -> bool:
    """Return whether every row has a time, and the usual step between them is about a day."""
    schedule = Schedule.beginning_with(wall_seconds(times))
    return schedule is not None and not (schedule.is_intraday or schedule.is_coarse)


def first_bars(schedule: Schedule, times: pd.Index) -> np.ndarray:
    """Add these times to the schedule, and return whether each is a session's first bar."""
    opens = []
    for time in wall_seconds(times):
        bar = schedule.bar(time)
        schedule.add(bar)
        opens.append(bar.opens)
    return np.array(opens, bool)
