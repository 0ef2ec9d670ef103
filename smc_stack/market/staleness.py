"""Unchanged prices, which say that nobody traded and not that the market was calm.

An occasional zero return is an ordinary small one. But the rest of a run of zeros is stale, and
so is every zero once they are common, which is called *thin* trading. Stale rows teach nothing.
In a thin market the forecast sets aside their share of its probability for a zero. A run too
long for that share to explain is a *halt*; it does not count towards the share, so a forecast
during a halt is ready for the row on which trading resumes.

News builds up while a price stands still. After n stale rows the volatility is (1 + n) to a
power, learned between 0 (nothing builds up) and 1/2 (a random walk goes on unseen).
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import log
from typing import Any

from smc_stack.market.schedule import DAY, HOUR, Bar, weekday

_THIN_FROM, _THIN_UNTIL = 0.15, 0.08
_MEMORY, _SLOT_MEMORY = 150, 30  # rows
_POOLED_ROWS = 8  # what the overall share counts for in a slot's own
_LEAST_CHANCE, _MOST_CHANCE = 0.05, 0.97  # of a zero, in judging a run and in a forecast
_HALT_CHANCE = 1e-4
_RUN_GOES_ON = 0.25  # after three zeros; no more, since a halt must not narrow the forecast
ROUNDING = 1e-4  # of a typical move: anything less is no move
_LONGEST_ROUNDING = 60  # rows, after which such moves are the market's new size
_SLOTS = 7 + 2 * 24


def slot_of(bar: Bar | None) -> int:
    """Zeros gather on weekends and at night: a weekday, or an hour of a weekday or a weekend."""
    if bar is None:
        return 0
    day = weekday(bar.time)
    return 7 + 24 * (day > 4) + bar.time % DAY // HOUR if bar.is_intraday else day


@dataclass
class Staleness:
    share: float
    """Of recent returns that were zero."""
    is_thin: bool
    rows: int = 30
    """What `share` counts for."""
    slot_shares: list[float] = field(default_factory=lambda: [0.0] * _SLOTS)
    slot_rows: list[int] = field(default_factory=lambda: [0] * _SLOTS)
    run: int = 0
    run_chance: float = 1.0
    waited: int = 0
    """The stale rows since the price last moved."""
    power: float = 0.25
    power_variance: float = 0.04
    tiny_moves: int = 0
    """Those under `ROUNDING`, since the last that was not."""

    @classmethod
    def beginning_with(cls, y: Sequence[float]) -> "Staleness":
        """The longest run is left out of the first share, since it may be a halt."""
        groups = itertools.groupby(y, lambda value: value == 0)
        runs = sorted(len(list(rows)) for is_zero, rows in groups if is_zero)
        share = sum(runs[:-1]) / max(len(y) - sum(runs[-1:]), 1)
        return cls(share, share > _THIN_FROM)

    @property
    def is_halted(self) -> bool:
        return self.run_chance < _HALT_CHANCE

    @property
    def zero_is_stale(self) -> bool:
        return self.is_thin or self.run > 0

    def without_rounding(self, y: float, size: float) -> float:
        """Take in a return. Adjusted prices that stand still differ in their last digits."""
        self.tiny_moves = self.tiny_moves + (y != 0) if abs(y) < ROUNDING * size else 0
        return 0.0 if 0 < self.tiny_moves <= _LONGEST_ROUNDING else y

    def zero_chance(self, slot: int, waited: Any) -> Any:
        """The probability that a forecast sets aside for a zero, after so many stale rows."""
        if self.is_thin:
            return min(self._share_in(slot), _MOST_CHANCE)
        return _RUN_GOES_ON * (waited > 1)

    def widening(self, waited: Any) -> Any:
        return (1 + waited) ** self.power

    def count(self, is_zero: bool, is_stale: bool, slot: int) -> None:
        chance = max(self._share_in(slot), _LEAST_CHANCE)
        self.run = self.run + 1 if is_zero else 0
        self.run_chance = self.run_chance * chance if is_zero else 1.0
        self.waited = self.waited + 1 if is_stale else 0
        if self.is_halted:
            return
        self.rows = min(self.rows + 1, _MEMORY)
        self.share += (is_zero - self.share) / self.rows
        self.slot_rows[slot] = min(self.slot_rows[slot] + 1, _SLOT_MEMORY)
        self.slot_shares[slot] += (is_zero - self.slot_shares[slot]) / self.slot_rows[slot]
        self.is_thin = self.share > (_THIN_UNTIL if self.is_thin else _THIN_FROM)

    def learn_power(self, shock: float) -> None:
        """A Kalman step along the score of a t, from a move in units of its expected size."""
        loading = log(1 + self.waited)
        score = 6 * shock**2 / (3 + shock**2) - 1
        gain = self.power_variance * loading / (1 + 1.25 * self.power_variance * loading**2)
        self.power = min(max(self.power + gain * score, 0.0), 0.5)
        self.power_variance = max(self.power_variance * (1 - 1.25 * gain * loading), 1e-3)

    def _share_in(self, slot: int) -> float:
        rows = self.slot_rows[slot]
        zeros = rows * self.slot_shares[slot] + _POOLED_ROWS * self.share
        return zeros / (rows + _POOLED_ROWS)
