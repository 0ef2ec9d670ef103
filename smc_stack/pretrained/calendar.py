"""The network's inputs from the calendar: the weekday, the season, and what this date brought.

A company reports about every 13 weeks, on the same weekday, so a row that was unusually large and
busy then hints at another. The next row's date is inferred from the past, so that a forecast is
the same whether or not that row has arrived. All of these inputs are zero unless rows are daily.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smc_stack.arrays import copy_rows
from smc_stack.compute import running_sum
from smc_stack.predictive.adjustment import LARGE_FACTOR
from smc_stack.pretrained.features import rate_after, smoothed

NO_DATE = -1e6
"""The date of rows before the first that has one, in days since 1970."""
_KEPT_ROWS = 740
# In days: one to four quarters and two years ago, each on the day and a day or a week off.
_LAGS = 7 * np.array([13, 26, 39, 52, 104])[:, None] + [0, -1, 1, -7, 7]
_ON_THE_DAY = 0
REACH = _LAGS.min() - 7  # the next row's date may be inferred a week too late
"""How many days ahead the rows that a date looks back to are all known."""
# The first inputs make the guess at a report. Without it they take their means over the ordinary
# days of US stocks, for size and not for volume. Zeros would make forecasts 3% too narrow.
_NO_GUESS = np.kron(np.repeat([-0.12, 0.13, 0.3], len(_LAGS)), [1, 0])
_LISTED_FOR = 210  # days after a date of earnings, within which even a half-yearly one follows
_SLOTS = 8  # the weekdays, and a month's first Friday, when US payrolls are published
_FRIDAY = 4
_FIRST_FRIDAY = 7
_FIRST_SLOT_ROWS = 20  # the weight of a slot's starting value, as a number of rows
_SLOT_RATE = 0.005
_SPIKE_RATE = 0.12
_DAILY_RATE = 0.05


class Calendar(NamedTuple):
    """What the inputs keep of a series' dates, at one or more times along the first axis."""

    day: np.ndarray
    """The latest date that any row has had."""
    last_seen: np.ndarray
    """The latest date on each weekday."""
    counts: np.ndarray
    """The number of rows in each slot."""
    averages: np.ndarray
    """Each slot's mean surprise in size; the recent spikes in size and in volume, after which a
    report is no longer due; and the share of rows that came one day after the row before."""
    rows: np.ndarray
    """The date and the two surprises of each row, from two years before the latest update."""

    def latest(self) -> "Calendar":
        """Return the calendar at its last time alone."""
        return copy_rows(self, slice(-1, None))._replace(rows=self.rows)

    def trimmed(self) -> "Calendar":
        """Return the calendar without the rows that no later date looks back to."""
        return self._replace(rows=self.rows[-_KEPT_ROWS:])


def first_calendar() -> Calendar:
    """Return the calendar before any row."""
    return Calendar(
        day=np.full(1, NO_DATE),
        last_seen=np.full((1, 7), NO_DATE),
        counts=np.zeros((1, _SLOTS)),
        averages=np.append(np.zeros(_SLOTS + 2), 0.5)[None],
        rows=np.array([[2 * NO_DATE, 0, 0]]),
    )


def _month_and_date(day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each date's month and its day of the month, both from one."""
    date = day.astype(int).astype("M8[D]")
    month = date.astype("M8[M]")
    return month.astype(int) % 12 + 1, (date - month).astype(int) + 1


def _weekday(day: np.ndarray) -> np.ndarray:
    """Return each date's day of the week, with Monday as 0."""
    return (day.astype(int) + 3) % 7


def _in_slots(day: np.ndarray) -> np.ndarray:
    """Return a mask of the one slot in which each date lies, shape (n_days, n_slots)."""
    _, date = _month_and_date(day)
    weekday = _weekday(day)
    slot = np.where((weekday == _FRIDAY) & (date <= 7), _FIRST_FRIDAY, weekday)
    return slot[:, None] == np.arange(_SLOTS)


def advanced(state: Calendar, day: np.ndarray, surprises: np.ndarray) -> Calendar:
    """Return the calendar now and after each row. A row without a date is given the last one's.

    `surprises` has a column for the size and one for the volume.
    """
    days = np.fmax.accumulate(np.append(state.day, day))
    day = days[1:]
    seen = np.where(_weekday(day)[:, None] == np.arange(7), day[:, None], NO_DATE)
    slots = _in_slots(day)
    counts = running_sum(state.counts[0], slots)
    size_surprise = surprises[:, :1]
    values = np.column_stack(
        [slots * size_surprise, np.maximum(surprises, 0) ** 2, np.diff(days) == 1]
    )
    slot_rates = slots * rate_after(counts[1:] + _FIRST_SLOT_ROWS, _SLOT_RATE)
    other_rates = np.tile([_SPIKE_RATE, _SPIKE_RATE, _DAILY_RATE], (len(day), 1))
    return Calendar(
        day=days,
        last_seen=np.maximum.accumulate(np.vstack([state.last_seen, seen])),
        counts=counts,
        averages=smoothed(state.averages, values, np.hstack([slot_rates, other_rates])),
        rows=np.vstack([state.trimmed().rows, np.column_stack([day, surprises])]),
    )


def next_day(state: Calendar, last: np.ndarray) -> np.ndarray:
    """Return the first date after `last` on whose weekday the series has lately had a row."""
    weekdays = _weekday(last[:, None] + np.arange(1, 8))
    seen = np.take_along_axis(state.last_seen, weekdays, axis=1)
    return last + 1 + (seen > state.day[:, None] - 22).argmax(axis=1)


def _looked_back(state: Calendar, day: np.ndarray) -> np.ndarray:
    """Return the surprises at each lag before each day, or zero where there was no row.

    The axes are for the day, the quarter, the offset from the day, and the kind of surprise.
    """
    dates, surprises = np.hsplit(state.rows, [1])
    wanted = day[:, None, None] - _LAGS
    nearest = dates.ravel().searchsorted(wanted, side="right") - 1
    return surprises[nearest] * (dates[nearest] == wanted[..., None])


def inputs(state: Calendar, last: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return the inputs for a row on `day`, after one on `last`, which may lie in the future."""
    earlier = _looked_back(state, day)
    on_the_day = earlier[:, :, _ON_THE_DAY].reshape(len(day), -1)
    slot_means, spikes, daily_share = np.hsplit(state.averages, [_SLOTS, -1])
    overall_mean = (state.counts * slot_means).sum(axis=1) / (state.counts.sum(axis=1) + 1)
    month, date = _month_and_date(day)
    columns = [
        2 * on_the_day,
        np.maximum(on_the_day, 0) ** 2,
        (np.maximum(earlier, 0) ** 2).sum(axis=1).reshape(len(day), -1) / 2,
        3 * np.sqrt(spikes) * (1 - _SPIKE_RATE / 3) ** (last - state.day)[:, None],
        10 * ((slot_means * _in_slots(day)).sum(axis=1) - overall_mean),
        (month == 12) & (date >= 23),
        (month == 12) & (date >= 17),
        (month == 1) & (date <= 4),
        date <= 2,
        day - last > 1,
    ]
    return np.column_stack(columns) * ((daily_share > 0.35) & (last[:, None] > NO_DATE))


def has_earnings(state: Calendar, earnings: Sequence[float]) -> np.ndarray:
    """Return whether a date of earnings has lately passed, so that the next is surely listed too.

    Coming dates do not count, since adding one must leave the earlier rows as they were.
    """
    earlier, passed = np.searchsorted(earnings, [state.day - _LISTED_FOR, state.day], "right")
    return passed > earlier


def allowed(columns: np.ndarray, has_earnings: ArrayLike, factor: ArrayLike = 1) -> np.ndarray:
    """Return the inputs without the guess at a report, on the rows that have dates of earnings.

    A row that the market layer's `factor` widens gets no inputs, which would count twice.
    """
    columns = columns * (np.reshape(factor, (-1, 1)) < LARGE_FACTOR)
    columns[columns.any(axis=1) & has_earnings, : len(_NO_GUESS)] = _NO_GUESS
    return columns


def hinting_days(state: Calendar, day: np.ndarray) -> np.ndarray:
    """Return the past dates whose moves or volumes do most to suggest a report on this one."""
    [hints] = _looked_back(state, day).max(axis=-1)
    hints[:, _ON_THE_DAY] *= 2
    return np.sort(day - _LAGS[hints >= 0.7 * hints.max()])


def later_inputs(state: Calendar, first: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the likely dates of rows from the `first` on, and inputs that know only those dates.

    A date is likely if there was a row 13 or 14 weeks before it.
    """
    days = np.unique(state.rows[:, :1] + [91, 98])
    days = days[min(days.searchsorted(first), len(days) - 1) :]
    return days, inputs(first_calendar()._replace(rows=state.rows, day=days - 1), days - 1, days)
