"""How much wider returns are on the day of a scheduled announcement, and on the day after it.

A date seldom says whether the news came before the open or after the close. So each kind of
announcement has two factors, which are learned together on a grid, by Bayes' rule.
"""

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf, sqrt
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from smc_stack.market.schedule import DAY, Bar

DEFAULT_KIND = "announcement"
"""The kind of a date for which a list states none."""
_EARNINGS = re.compile(r"earning|^(quarterly )?(result|report)s?$|^q[1-4]$")
_SHORTEST_QUARTER = 65  # in days. Central banks meet more often
_GRID = 1.2 ** np.arange(15)
_NU = 5.0  # an ordinary return over the recent root mean square is a Student t ...
_ORDINARY_SCALE = 0.82  # ... of this scale
_NO_EFFECT = 0.3  # the prior chance that a kind of announcement moves nothing
_CHANGE = 0.002  # the chance of new habits at each announcement
_CAUTION = 3.0  # chosen so that about 4% of the larger of the two days fall outside a 98% band
# Fitted to the earnings of 151 US stocks: a share, the two factors, and the spreads of their logs.
_HABITS = (0.43, 3.9, 1.55, 0.25, 0.15), (0.41, 1.0, 3.1, 0.2, 0.36), (0.16, 2.2, 1.2, 0.27, 0.12)
_OTHER_HABITS = 0.05, 1.0, 1.0, 1.0, 1.0  # leaves room for any other pair of factors


def _pooled_prior() -> np.ndarray:
    """Return the prior probability of each pair of factors, for the day and the day after."""
    prior = np.zeros((len(_GRID), len(_GRID)))
    for share, first, second, *spreads in (*_HABITS, _OTHER_HABITS):
        gaps = np.log(_GRID / [[first], [second]]) / np.array(spreads)[:, None]
        density = np.outer(*np.exp(-(gaps**2) / 2))
        prior += share * density / density.sum()
    prior *= (1 - _NO_EFFECT) / prior.sum()
    prior[0, 0] += _NO_EFFECT
    return prior


_PRIOR = _pooled_prior()


class Announcement(NamedTuple):
    """A scheduled event, such as a company's earnings."""

    day: int
    """Its date, in days since 1970."""
    kind: str


Dates = tuple[Announcement, ...]
"""Announcements in order of date."""
Reactions = Sequence[tuple[Announcement, int]]
"""The announcements that bear on a row, each with its lag: 0 on its day, and 1 on the next."""


def between(dates: Dates, after: float, until: float) -> Dates:
    """Return the announcements after one day, up to and including another."""
    day_of = attrgetter("day")
    return dates[bisect_right(dates, after, key=day_of) : bisect_right(dates, until, key=day_of)]


def earnings_days(dates: Dates, after: float) -> list[int]:
    """Return the dates of earnings after a day. None is judged by any later date.

    A date of no stated kind counts if it comes a quarter or more after the last such date.
    """
    days = []
    last_unnamed = inf
    for day, kind in between(dates, after, inf):
        if kind == DEFAULT_KIND:
            if day - last_unnamed >= _SHORTEST_QUARTER:
                days.append(day)
            last_unnamed = day
        elif _EARNINGS.search(kind):
            days.append(day)
    return days


def reacting_rows(dates: Dates, days: np.ndarray) -> np.ndarray:
    """Return which of the rows on these days open an announcement's day or the day after."""
    traded, first_rows = np.unique(days, return_index=True)
    news_days = traded.searchsorted(
        [news.day for news in between(dates, traded[0] - 1, traded[-1])]
    )
    reacting = np.append(news_days, news_days + 1)
    return np.isin(np.arange(len(days)), first_rows[reacting[reacting < len(traded)]])


@dataclass
class Announcements:
    """A series' announcements, and what has been learned of each kind's effect."""

    dates: Dates = ()
    days: list[int] = field(default_factory=list)
    """The latest two days on which there was a row."""
    posteriors: dict[str, np.ndarray] = field(default_factory=dict)
    """For each kind that has been seen, the probability of each pair of factors."""

    def on(self, bar: Bar) -> Reactions:
        """Return the announcements that bear on the next row, if it is the first of its day.

        A date on which there is no trading counts for the next trading day.
        """
        if not self.dates:
            return []
        day = bar.time // DAY
        before, last = self.days or (day - 1, day - 1)
        if day <= last:
            return []
        one_of_each_kind = {
            (news.kind, lag): (news, lag)
            for lag, span in enumerate([(last, day), (before, last)])
            for news in between(self.dates, *span)
        }
        return list(one_of_each_kind.values())

    def add(self, bar: Bar) -> None:
        """Record a row's day."""
        day = bar.time // DAY
        last = self.days[-1] if self.days else day - 1
        if day > last:
            self.days = [last, day]

    def factor_of(self, kind: str, lag: int, step: int) -> float:
        """Return one kind's factor on its day (`lag` 0) or the next, for rows `step` apart."""
        posterior = self.posteriors.get(kind, _PRIOR)
        # A power mean, which errs on the wide side once the kind is known to matter.
        power = 0.5 + _CAUTION * (1 - posterior[:2, :2].sum())
        return float(posterior.sum(axis=1 - lag) @ _factors(step) ** power) ** (1 / power)

    def factor(self, reactions: Reactions, bar: Bar) -> float:
        """Return how much wider these announcements make a row. Their variances add."""
        return sqrt(1 + sum(self._excess_variances(reactions, bar)))

    def _excess_variances(self, reactions: Reactions, bar: Bar) -> list[float]:
        return [self.factor_of(news.kind, lag, bar.step) ** 2 - 1 for news, lag in reactions]

    def learn(self, reactions: Reactions, bar: Bar, shock: float) -> None:
        """Learn from a row's return, given as a multiple of the recent root mean square."""
        excesses = self._excess_variances(reactions, bar)
        for (news, lag), excess in zip(reactions, excesses, strict=True):
            scale = _ORDINARY_SCALE * np.sqrt(_factors(bar.step) ** 2 + sum(excesses) - excess)
            bounded = min(abs(shock), 1e3) / scale
            likelihood = (1 + bounded**2 / _NU) ** (-(_NU + 1) / 2) / scale
            posterior = self.posteriors.get(news.kind, _PRIOR) * np.expand_dims(likelihood, 1 - lag)
            change = lag * _CHANGE
            self.posteriors[news.kind] = (
                1 - change
            ) * posterior / posterior.sum() + change * _PRIOR


def _factors(step: int) -> np.ndarray:
    """Return the grid of factors for a row. In a week or month, one day's news counts for less."""
    return np.sqrt(1 + (_GRID**2 - 1) / max(step / DAY * 5 / 7, 1))
