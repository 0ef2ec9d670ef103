"""When a market trades, as far as its times so far show, and so when its next bar will come.

Times are whole seconds on the wall clock. A *session* is a run of bars with no long pause: a day
on an exchange, or a week in foreign exchange.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.series import clock

HOUR, DAY, WEEK = 3600, 86_400, 604_800
_KEPT_GAPS, _KEPT_SESSIONS, _KEPT_PAUSES = 31, 3, 20
_SHORTEST_NIGHT = 4 * HOUR
_LONGEST_INTRADAY_STEP = 20 * HOUR
_LONGEST_HOLIDAY = 14  # steps, of a day or more
_KEPT_BREAKS, _CLEAR_LEAD, _LARGEST_LEAD = 300, 2, 3


def wall_seconds(index: pd.Index) -> list[int | None]:
    """None for each row that has no time."""
    times = clock(index)
    if times is None:
        return [None] * len(index)
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    local = times if times.tz is None else times.tz_localize(None)
    seconds = local.to_numpy().astype("datetime64[s]")
    known = seconds.astype(np.int64).astype(object)
    known[np.isnat(seconds)] = None
    return known.tolist()


def weekday(time: int) -> int:
    """From Monday, 0. The count of seconds starts on a Thursday."""
    return (time // DAY + 3) % 7


SETTLING_ROWS = _KEPT_GAPS


class Bar(NamedTuple):
    """Where a row lies in the schedule."""

    time: int
    step: int
    """The usual time between two bars."""
    gap: int
    """The time since the bar before."""
    since_open: int
    opens: bool
    """Whether it is an intraday session's first bar, which holds the night or the weekend."""

    @property
    def is_intraday(self) -> bool:
        return self.step < _LONGEST_INTRADAY_STEP

    @property
    def suspended_for(self) -> float:
        """The steps that are missing before it, if they are too many for a holiday."""
        steps = self.gap / self.step
        return steps - 1 if steps > _LONGEST_HOLIDAY and not self.is_intraday else 0.0


def _usual_step(gaps: Sequence[int]) -> int:
    """Below the median, since with two bars a day half of the gaps are nights."""
    return sorted(gaps)[(len(gaps) - 1) // 3]


@dataclass
class Schedule:
    first: int
    step: int
    gaps: list[int]
    last: int | None = None
    last_by_weekday: list[int | None] = field(default_factory=lambda: [None] * 7)
    """The latest daily bar, or the latest open of a session, on each day of the week."""
    opens: list[int] = field(default_factory=list)
    """The first bars of the latest sessions, this one included."""
    closes: list[int] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    pauses: list[list[int]] = field(default_factory=list)
    """The start and the length of recent pauses within sessions, such as for lunch."""
    breaks: list[list[int]] = field(default_factory=list)
    """The same for all long gaps between intraday bars in the last three weeks, nights included."""
    weekly_lead: int = 0
    """How much more often, of late, those have foretold the next time than the sessions have."""

    @classmethod
    def beginning_with(cls, times: Sequence[int]) -> "Schedule":
        """One that has seen no bar, but knows the step of those that it will see first."""
        gaps = [later - time for time, later in itertools.pairwise(times) if later > time]
        return cls(times[0], _usual_step(gaps or [DAY]), gaps[-_KEPT_GAPS:])

    @property
    def is_intraday(self) -> bool:
        return self.step < _LONGEST_INTRADAY_STEP

    @property
    def is_coarse(self) -> bool:
        """Whether bars are too far apart for the day of the week to matter."""
        return self.step > 3 * DAY

    def bar(self, time: int) -> Bar:
        """The place of a next bar at this time. The clock may have been put back."""
        gap = self.step if self.last is None or time <= self.last else time - self.last
        opens = self.is_intraday and gap >= max(_SHORTEST_NIGHT, 2.5 * self.step)
        since_open = 0 if opens else time - (self.opens[-1] if self.opens else self.first)
        return Bar(time, self.step, gap, since_open, opens)

    def add(self, bar: Bar) -> None:
        before = bar.time - bar.gap
        if bar.is_intraday and self.last is not None:
            self._note_week(self.last, bar)
        if bar.opens:
            if self.opens:
                self.lengths = [*self.lengths, before - self.opens[-1]][-_KEPT_SESSIONS:]
            self.closes = [*self.closes, before][-_KEPT_SESSIONS:]
            self.opens = [*self.opens, bar.time][-_KEPT_SESSIONS:]
        elif bar.is_intraday and bar.gap > 1.5 * bar.step:
            self.pauses = [*self.pauses, [before, bar.gap]][-_KEPT_PAUSES:]
        if bar.opens or not bar.is_intraday:
            self.last_by_weekday[weekday(bar.time)] = bar.time
        self.last = bar.time
        self.gaps = [*self.gaps[1 - _KEPT_GAPS :], bar.gap]
        self.step = _usual_step(self.gaps)

    def next_time(self) -> int:
        """The likeliest time of the next bar. Holidays cannot be foreseen."""
        if self.last is None:
            return self.first
        if self.is_coarse:
            return self.last + median_low(self.gaps)
        if not self.is_intraday:
            return self._on_a_trading_day(self.last + self.step)
        rule = self._by_week if self.weekly_lead >= _CLEAR_LEAD else self._by_sessions
        return rule(self.last)

    def _note_week(self, last: int, bar: Bar) -> None:
        gain = (self._by_week(last) == bar.time) - (self._by_sessions(last) == bar.time)
        self.weekly_lead = min(max(self.weekly_lead + gain, 0), _LARGEST_LEAD)
        if bar.gap > 1.2 * bar.step:
            recent = [own for own in self.breaks if last - own[0] <= 3 * WEEK]
            self.breaks = [*recent, [last, bar.gap]][-_KEPT_BREAKS:]

    def _by_week(self, last: int) -> int:
        """What followed this time of the week before. That suits sessions which are not alike."""
        lengths = [length for start, length in self.breaks if (last - start) % WEEK == 0]
        # Once in three weeks is a chance event, and a holiday only lengthens a break.
        is_usual = len(lengths) >= (2 if last - self.first >= 3 * WEEK else 1)
        return last + (min(lengths) if is_usual else self.step)

    def _by_sessions(self, last: int) -> int:
        """As the last few sessions went. That follows daylight saving at once."""
        opening = self._next_open(last)
        return self._next_bar(last) if opening is None else self._on_a_trading_day(opening)

    def _next_bar(self, last: int) -> int:
        recent = [pause for pause in self.pauses if last - pause[0] <= WEEK]
        at_this_time = [length for start, length in recent if (last - start) % DAY == 0]
        return last + (median_low(at_this_time) if len(at_this_time) > 1 else self.step)

    def _next_open(self, last: int) -> int | None:
        """When the next session opens, if this one has ended.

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
            earlier = median_low((own - opened + half) % period - half for own in self.opens)
            return opened + earlier + period
        if self.lengths and last - opened == length:
            return opened + period
        return None

    def _on_a_trading_day(self, time: int) -> int:
        for days in range(7):
            if self._trades_on(time + days * DAY):
                return time + days * DAY
        return time

    def _trades_on(self, time: int) -> bool:
        latest = self.last_by_weekday[weekday(time)]
        if latest is not None and time - latest <= 3 * WEEK + DAY:
            return True
        is_too_early_to_tell = time - self.first < 2 * WEEK
        return is_too_early_to_tell and weekday(time) < 5


def intraday_schedule(times: pd.Index) -> Schedule | None:
    """One for `first_bars`, or None. It is settled once there are `SETTLING_ROWS` dated rows."""
    dated = [time for time in wall_seconds(times.dropna()[:SETTLING_ROWS]) if time is not None]
    schedule = Schedule.beginning_with(dated) if len(dated) > 1 else None
    return schedule if schedule and schedule.is_intraday else None


def first_bars(schedule: Schedule, times: pd.Index) -> np.ndarray:
    """Whether each row opens a session. The schedule takes the rows in."""
    opens = []
    for time in wall_seconds(times):
        schedule.add(bar := schedule.bar(schedule.next_time() if time is None else time))
        opens.append(bar.opens)
    return np.array(opens, bool)
