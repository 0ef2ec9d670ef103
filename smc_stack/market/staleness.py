"""Unchanged prices, which mean that nobody traded, and not that it was calm.

An occasional zero return is an ordinary small one. But the rest of a run of zeros is stale, and so
is every zero once they are common, which is called *thin* trading. Stale rows do not update the
experts. In a thin market the forecast gives a zero return a probability equal to their share. A run
too long for that share to explain is a *halt*. It does not count towards the share, so a forecast
during a halt is ready for the row on which trading resumes.

News builds up while a price stands still. After n stale rows the volatility is multiplied by (1 +
n) to a power, learned between 0 (nothing builds up) and 1/2 (a random walk goes on unseen).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from math import log
from typing import TypeVar

import numpy as np

from smc_stack.market.schedule import DAY, HOUR, Bar, weekday

_THIN_FROM = 0.15  # shares of zero returns
_THIN_UNTIL = 0.08
_MEMORY = 150  # rows
_SLOT_MEMORY = 30
_POOLED_ROWS = 8  # the prior weight of the overall share in each time bucket's share
_LEAST_CHANCE = 0.05  # bounds on the probability of a zero return
_MOST_CHANCE = 0.97
_HALT_CHANCE = 1e-4
_HALT_ZERO_CHANCE = 0.25  # after three zeros; low, so that a halt does not narrow the forecast
ROUNDING = 1e-4  # a return below this share of a typical one counts as zero
_LONGEST_ROUNDING = 60  # after this many such returns, they are taken as real
_SLOTS = 7 + 2 * 24
Waited = TypeVar("Waited", float, np.ndarray)
"""A count of stale rows, or one for each simulated path."""


def _slot_of(bar: Bar) -> int:
    """Return the index of the time bucket in which a bar's zero returns are counted.

    Zeros gather on weekends and at night. So daily bars have a bucket for each day of the week, and
    intraday bars one for each hour of a weekday and of a weekend.
    """
    day = weekday(bar.time)
    return 7 + 24 * (day > 4) + bar.time % DAY // HOUR if bar.is_intraday else day


@dataclass
class Staleness:
    """Counts of zero returns, which show trading halts and thin trading."""

    share: float
    """The share of recent returns that were zero."""
    is_thin: bool
    rows: int = 30
    """The effective number of rows behind `share`."""
    slot_shares: list[float] = field(default_factory=lambda: [0.0] * _SLOTS)
    slot_rows: list[int] = field(default_factory=lambda: [0] * _SLOTS)
    run: int = 0
    run_chance: float = 1.0
    """The probability of the current `run` of zeros, had the market been open."""
    waited: int = 0
    """The number of stale rows since the price last moved."""
    power: float = 0.25
    power_variance: float = 0.04
    tiny_moves: int = 0
    """The number of nonzero returns under `ROUNDING` since the last larger one."""

    @classmethod
    def beginning_with(cls, y: Sequence[float]) -> "Staleness":
        """Return a tracker whose initial share of zeros is estimated from the warm-up returns.

        The longest run of zeros is left out, since it may be a halt.
        """
        runs = sorted(len(list(rows)) for value, rows in groupby(y) if value == 0)
        share = sum(runs[:-1]) / max(len(y) - sum(runs[-1:]), 1)
        return cls(share, share > _THIN_FROM)

    @property
    def is_halted(self) -> bool:
        """Whether the current run of zero returns is too long to be chance."""
        return self.run_chance < _HALT_CHANCE

    def without_rounding(self, y: float, size: float) -> float:
        """Return `y`, or zero if it is only rounding noise beside the volatility `size`.

        Adjusted prices that stand still differ in their last digits. Each call counts such returns,
        and after 60 of them they are taken as real.
        """
        self.tiny_moves = self.tiny_moves + (y != 0) if abs(y) < ROUNDING * size else 0
        return 0.0 if 0 < self.tiny_moves <= _LONGEST_ROUNDING else y

    def zero_chance(self, bar: Bar, waited: Waited) -> Waited | float:
        """Return the probability of a zero return on a bar, after `waited` stale rows."""
        if self.is_thin:
            return min(self._share_in(bar), _MOST_CHANCE)
        return _HALT_ZERO_CHANCE * (waited > 1)

    def widening(self, waited: Waited) -> Waited | float:
        """Return the factor by which volatility is multiplied after `waited` stale rows."""
        return (1 + waited) ** self.power

    def count(self, is_zero: bool, is_stale: bool, bar: Bar) -> None:
        """Update the current run of zeros and, outside a halt, the shares of zeros with one row."""
        if is_zero:
            self.run += 1
            self.run_chance *= max(self._share_in(bar), _LEAST_CHANCE)
        else:
            self.run = 0
            self.run_chance = 1.0
        self.waited = self.waited + 1 if is_stale else 0
        if self.is_halted:
            return
        self.rows += self.rows < _MEMORY
        self.share += (is_zero - self.share) / self.rows
        slot = _slot_of(bar)
        self.slot_rows[slot] += self.slot_rows[slot] < _SLOT_MEMORY
        self.slot_shares[slot] += (is_zero - self.slot_shares[slot]) / self.slot_rows[slot]
        self.is_thin = self.share > (_THIN_UNTIL if self.is_thin else _THIN_FROM)

    def learn_power(self, shock: float) -> None:
        """Update the exponent with which volatility grows over stale rows.

        `shock` is the first return after them, divided by its expected size. The update is a Kalman
        step along the score of a Student-t.
        """
        loading = log(1 + self.waited)
        score = 6 * shock**2 / (3 + shock**2) - 1
        variance = self.power_variance
        gain = variance * loading / (1 + 1.25 * variance * loading**2)
        self.power = min(max(self.power + gain * score, 0.0), 0.5)
        self.power_variance = max(variance * (1 - 1.25 * gain * loading), 1e-3)

    def _share_in(self, bar: Bar) -> float:
        """Return the share of zero returns in a bar's bucket, shrunk towards the overall share."""
        slot = _slot_of(bar)
        rows = self.slot_rows[slot]
        zeros = rows * self.slot_shares[slot] + _POOLED_ROWS * self.share
        return zeros / (rows + _POOLED_ROWS)
