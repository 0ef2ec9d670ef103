"""Measures for simulated days, taken from real days that had a like shock.

Each real day is reduced to its shock and its measures, all relative to the volatility of the days
before it. A simulated day draws one whose shock has about the same rank as its own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.measures import IMPLIED, TILT, VOLUME
from smc_stack.models.measured import MEAN_SIZE, RATIO_MEMORY, VOLUME_RATE
from smc_stack.protocols import Draws

_MOST_DAYS, _FEWEST_DAYS = 1000, 20
_NEIGHBOURS = 0.03  # of the days, to either side
_IMPLIED_PULL = 0.1
_WILDEST = 8.0  # times the median of the days around


def _tamed(values: pd.Series) -> pd.Series:
    """The model bounds what one bad cell can do to its running ratio, and so must this."""
    usual = values.rolling(21, min_periods=1, center=True).median()
    return values.clip(usual / _WILDEST, usual * _WILDEST)


def _per_size(known: pd.Series, sizes: pd.Series) -> float:
    """A measure's running ratio to the returns' sizes."""
    weights = RATIO_MEMORY ** np.arange(len(known))[::-1]
    return float(weights @ known / max(weights @ sizes[known.index], 1e-300))


class LaterMeasures:
    def __init__(
        self, columns: Sequence[str], y: np.ndarray, x: np.ndarray, next_x: np.ndarray, seed: int
    ) -> None:
        """A row of `x` has the measures of the row before, and `next_x` those of the last."""
        self.columns, self.random = list(columns), np.random.default_rng([seed, 2])
        days = pd.DataFrame(np.vstack([x[1:], next_x])[-len(y) :], columns=self.columns)
        days = days.where((days > 0) | (days.columns == TILT))
        days = days.assign(**{name: _tamed(days[name]) for name in self.columns if name != TILT})
        sizes = pd.Series(np.abs(y))
        self.usual: dict[str, Any] = {
            name: self._usual(name, days[name], sizes) for name in self.columns
        }
        # Measures that have stopped coming are not expected back.
        self.usual |= dict.fromkeys(days.columns[days[-5:].isna().all()], np.nan)
        implied = days.get(IMPLIED, sizes)
        self.implied_per_volatility = MEAN_SIZE * _per_size(implied.dropna(), sizes)
        guide = self.columns[0]
        if guide != IMPLIED and np.isfinite(self.usual[guide]):
            sizes = (days[guide] / self.usual[guide]).fillna(sizes)
        volatility = sizes.ewm(halflife=3).mean().shift() / MEAN_SIZE
        relative = {name: self._relative(name, days[name], volatility) for name in self.columns}
        pool = pd.DataFrame(relative).assign(shock=y / volatility.where(volatility > 0))
        self.pool = pool[5:].dropna(subset="shock")[-_MOST_DAYS:].sort_values("shock")

    @staticmethod
    def _usual(name: str, values: pd.Series, sizes: pd.Series) -> float:
        """What a draw from the pool is multiplied by, as the model would have it."""
        known = values.dropna()
        if known.empty or name == TILT:
            return 1.0
        if name == VOLUME:
            return float(np.exp(np.log(known).ewm(alpha=VOLUME_RATE).mean().iloc[-1]))
        if name == IMPLIED:
            return float(known.iloc[-1])
        return _per_size(known, sizes)

    @staticmethod
    def _relative(name: str, values: pd.Series, volatility: pd.Series) -> pd.Series:
        if name == TILT:
            return values
        if name == VOLUME:
            return np.log(values) - np.log(values).ewm(alpha=VOLUME_RATE).mean().shift()
        if name == IMPLIED:
            changes = np.log(values).diff().clip(-0.5, 0.5)
            return changes - changes[-_MOST_DAYS:].mean()
        # The guide to past volatility is rougher than the model's, which would inflate the mean.
        ratios = (values / volatility).replace(np.inf, np.nan)
        ratios = ratios.clip(upper=5 * ratios.median())
        return ratios * MEAN_SIZE / ratios[-_MOST_DAYS:].mean()

    def __call__(self, drawn: Draws) -> np.ndarray:
        """By path, the measures of the day that was just drawn."""
        count, volatility = len(drawn.value), np.sqrt(drawn.variance)
        if len(self.pool) < _FEWEST_DAYS:
            return np.full((count, len(self.columns)), np.nan)
        ranks = ((drawn.value - drawn.mean) / volatility).argsort().argsort() / count
        ranks += self.random.uniform(-_NEIGHBOURS, _NEIGHBOURS, count)
        ranks = 1 - np.abs(1 - np.abs(ranks))  # reflected at both ends, so that no day is favoured
        chosen = np.minimum(ranks * len(self.pool), len(self.pool) - 1).astype(int)
        measures = []
        for name in self.columns:
            values, usual = self.pool[name].to_numpy()[chosen], self.usual[name]
            if name == IMPLIED:
                values = self.usual[name] = self._next_implied(usual, values, volatility)
            elif name == VOLUME:
                values = usual * np.exp(values)
            else:
                values = usual * values * (1 if name == TILT else volatility)
            measures.append(values)
        return np.column_stack(measures)

    def _next_implied(
        self, last: np.ndarray, changes: np.ndarray, volatility: np.ndarray
    ) -> np.ndarray:
        """It moves as on the real day, and is drawn towards the path's own volatility."""
        pull = np.log(self.implied_per_volatility * volatility / last)
        return last * np.exp(np.nan_to_num(changes) + _IMPLIED_PULL * pull)
