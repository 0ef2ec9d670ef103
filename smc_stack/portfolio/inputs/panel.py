"""Every asset's returns and its own forecasts, on one calendar.

A forecast is kept as a summary: its mean, its volatility and its quantiles at `QUANTILE_GRID`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from smc_stack.arrays import nans, not_nan
from smc_stack.compute import running_sum
from smc_stack.errors import InputError
from smc_stack.notices import Notice
from smc_stack.predictive.gains import gains
from smc_stack.predictive.levels import QUANTILE_GRID
from smc_stack.series import days_of, has_dates, is_daily, wall_clock

LONGEST_PAUSE = 10  # days without a price, after which an asset counts as delisted
FROZEN_ROWS = 3  # so many zero returns in a row are taken for a frozen price
SUMMARY_WIDTH = 2 + len(QUANTILE_GRID)
_VOLATILITY = 1  # its place in a summary
_PIT_CLIP = 1e-7
_RECENT_ROWS = 40  # these show on which days of the week an asset trades


class AssetFacts(NamedTuple):
    """What a portfolio knows of one asset, apart from its returns and forecasts."""

    return_type: str
    prices: pd.Series | None
    currency: str | None
    """The currency of its prices, if their source says."""
    zero_since: str | None
    """The time of the first zero, if its prices end in zeros."""
    splits: dict[int, float]
    """The ratios of its known splits, by their date in days since 1970."""
    bad_prices: list[tuple[int, int]]
    """Among its own rows, that of each bad price and the one that took the move back."""
    failures: Mapping[str, str]
    """For each of its experts that has stopped working, when and why."""
    notices: Sequence[Notice]
    """The standing notices of its run."""
    traded_prices: np.ndarray | None = None
    """Its price before any adjustment, after each of its returns, if its source has that."""


class AssetForecasts(NamedTuple):
    """One asset's returns, with the forecast, log score and PIT of each.

    Rows of the warm-up have a return, and NaN for the rest.
    """

    time: pd.Index
    y: np.ndarray
    log_score: np.ndarray
    pit: np.ndarray
    summaries: np.ndarray
    """Each forecast's mean, volatility and quantiles, with a last row for the next day."""
    factors: np.ndarray
    """The factor by which the market layer widened each forecast, as for an announcement."""
    facts: AssetFacts


@dataclass
class AssetPanel:
    """All the assets' returns and forecasts on one calendar.

    Each array has a row for each day and a column for each asset, with NaN where there is no price.
    """

    symbols: list[str]
    time: pd.Index
    y: np.ndarray
    log_score: np.ndarray
    pit: np.ndarray
    summaries: np.ndarray
    """The forecasts of each day and of the next, shape (n_days + 1, n_assets, SUMMARY_WIDTH)."""
    factors: np.ndarray
    """The factor by which the market layer widened each of those."""
    facts: list[AssetFacts]

    @classmethod
    def of(cls, assets: Mapping[str, AssetForecasts]) -> "AssetPanel":
        """Align the assets' forecasts on the union of their times."""
        times = _on_local_dates({symbol: asset.time for symbol, asset in assets.items()})
        time = _calendar(times)
        y, log_score, pit = nans((3, len(time), len(assets)))
        summaries = nans((len(time) + 1, len(assets), SUMMARY_WIDTH), np.float32)
        factors = np.ones(summaries.shape[:2])
        facts = []
        examples = {}
        for column, (symbol, asset) in enumerate(assets.items()):
            rows = time.get_indexer(times[symbol])
            y[rows, column] = asset.y
            log_score[rows, column] = asset.log_score
            pit[rows, column] = asset.pit.clip(_PIT_CLIP, 1 - _PIT_CLIP)
            rows_and_next = np.append(rows, -1)
            summaries[rows_and_next, column] = asset.summaries
            factors[rows_and_next, column] = asset.factors
            facts.append(asset.facts)
            examples[asset.facts.return_type] = f"{symbol!r} has {asset.facts.return_type}"
        if len(examples) > 1:
            kinds = " and ".join(examples.values())
            raise InputError(f"The assets differ in --return-type: {kinds}. Pass the same for all.")
        return cls(list(assets), time, y, log_score, pit, summaries, factors, facts)

    def before(self, row: int) -> "AssetPanel":
        """Return the panel as it was before a row. An asset's next forecast is its first since."""
        is_later = np.vstack([self.traded[row:], np.ones(len(self.symbols), bool)])
        next_forecasts = row + is_later.argmax(axis=0), np.arange(len(self.symbols))
        return replace(
            self,
            time=self.time[:row],
            y=self.y[:row],
            log_score=self.log_score[:row],
            pit=self.pit[:row],
            summaries=np.vstack([self.summaries[:row], [self.summaries[next_forecasts]]]),
            factors=np.vstack([self.factors[:row], self.factors[next_forecasts]]),
            facts=[
                asset._replace(
                    bad_prices=[
                        (bad, undone) for bad, undone in asset.bad_prices if undone < n_rows
                    ]
                )
                for asset, n_rows in zip(self.facts, self.traded[:row].sum(axis=0), strict=True)
            ],
        )

    @property
    def n_days(self) -> int:
        return len(self.time)

    @property
    def return_type(self) -> str:
        return self.facts[0].return_type

    @cached_property
    def traded(self) -> np.ndarray:
        """Mask of the days on which each asset has a return."""
        return not_nan(self.y)

    def traded_rows(self, asset: int) -> np.ndarray:
        """Return the rows on which an asset has a return."""
        return np.flatnonzero(self.traded[:, asset])

    @cached_property
    def scored(self) -> np.ndarray:
        """Mask of the days on which each asset traded after its warm-up."""
        return not_nan(self.log_score)

    @cached_property
    def listed(self) -> np.ndarray:
        """Mask of the days on which each asset is past its warm-up and not delisted.

        An asset counts as delisted if it has no recent price. An extra row is for the next day.
        """
        day_numbers, _ = pd.factorize(self.time.normalize() if has_dates(self.time) else self.time)
        days = day_numbers[:, None]
        latest = np.maximum.accumulate(np.where(self.scored, days, -np.inf))
        listed = days - latest < LONGEST_PAUSE
        return np.vstack([listed, listed[-1]])

    @cached_property
    def gains(self) -> np.ndarray:
        """Each day's gain on a unit of each asset, which is zero without a price.

        An asset whose prices end in zeros loses everything on the first of those days.
        """
        return np.where(self.wiped_out, -1.0, np.nan_to_num(gains(self.y, self.return_type)))

    @cached_property
    def wiped_out(self) -> np.ndarray:
        """Mask of the day on which each asset's price fell to zero for good."""
        rows = [
            self.first_row_from(asset.zero_since) if asset.zero_since else -1
            for asset in self.facts
        ]
        return np.equal.outer(range(self.n_days), rows)

    def compounded(self, gains: np.ndarray) -> np.ndarray:
        """Return the gain of buying and holding, given each day's along the first axis."""
        return gains.sum(axis=0) if self.return_type == "change" else np.prod(1 + gains, axis=0) - 1

    def first_row_from(self, time: str) -> int:
        """Return the first row on or after a date, which may lie past the last row."""
        return int(self.days.searchsorted(days_of(pd.DatetimeIndex([time]))[0]))

    @cached_property
    def days(self) -> np.ndarray:
        """Each row's local date in days since 1970, or NaN if the rows have no dates."""
        return days_of(self.time)

    @cached_property
    def spreads(self) -> np.ndarray:
        """Each forecast's volatility as its 5% and 95% quantiles imply it, which always exists."""
        return _central_range(self.summaries) / (2 * ndtri(0.95))

    @cached_property
    def zero_runs(self) -> np.ndarray:
        """How many of each asset's returns in a row have been zero, up to each day."""
        zeros = (self.y == 0).cumsum(axis=0)
        return zeros - np.maximum.accumulate(zeros * (abs(self.y) > 0))

    def stale(
        self, assets: np.ndarray | slice = slice(None), focus: np.ndarray | bool = True
    ) -> np.ndarray:
        """Return a mask of these assets' zero returns that say nothing about dependence.

        Those are zeros that follow a zero, and zeros on a day when most prices are unchanged. Only
        the assets in each day's `focus` count towards that majority.
        """
        is_zero = self.y[:, assets] == 0
        n_zeros = (is_zero & focus).sum(axis=1, keepdims=True)
        n_prices = (self.traded[:, assets] & focus).sum(axis=1, keepdims=True)
        return is_zero & ((self.zero_runs[:, assets] > 1) | (2 * n_zeros > n_prices))

    @cached_property
    def all_pits(self) -> np.ndarray:
        """A PIT for every return, so that dependence is learned in a warm-up too.

        An asset in its warm-up has no forecast, so its PITs come from a Student t that is scaled to
        its returns so far.
        """
        warming_up = self.traded & ~self.scored
        squares = np.nancumsum(self.y**2, axis=0)[warming_up]
        sizes = np.sqrt(squares / self.traded.cumsum(axis=0)[warming_up]) + 1e-300
        pit = self.pit.copy()
        pit[warming_up] = stdtr(5, np.sqrt(5 / 3) * self.y[warming_up] / sizes)
        return pit

    def summaries_on(self, row: int, assets: np.ndarray) -> np.ndarray:
        """Return these assets' forecasts of a past day, on which at least one of them has one.

        An asset in its warm-up gets a Student t that is scaled to its earlier returns, and at first
        to the widest of the other forecasts.
        """
        is_lost = self.wiped_out[row, assets]  # its last forecast was of this day
        summaries = self.summaries[np.where(is_lost, -1, row), assets]
        is_scored = self.scored[row, assets] | is_lost
        for position in np.flatnonzero(~is_scored):
            past = self.y[:row, assets[position]]
            past = past[not_nan(past)]
            widest = _central_range(summaries[is_scored]).max()
            size = np.sqrt((past @ past + 2 * (widest / 3) ** 2) / (len(past) + 2))
            summaries[position] = 0, size, *(size * stdtrit(4, QUANTILE_GRID) / np.sqrt(2))
        return summaries

    def next_summaries(self, assets: np.ndarray) -> np.ndarray:
        """Return these assets' next forecasts.

        A model may take a frozen price for calm. Such an asset keeps its forecast from before the
        price froze, if that was wider.
        """
        summaries = self.summaries[-1, assets]
        for summary, asset in zip(summaries, assets, strict=True):
            n_zeros = self.zero_runs[-1, asset]
            if n_zeros >= FROZEN_ROWS:
                first_zero = self.traded_rows(asset)[-n_zeros]
                earlier = self.summaries[first_zero, asset]
                if earlier[_VOLATILITY] > summary[_VOLATILITY]:
                    summary[:] = earlier
        return summaries

    def levels(self, asset: int) -> np.ndarray | None:
        """Return an asset's last price before each day and the next, or None if it has no prices.

        Days before its first return get the price that this starts from.
        """
        prices = self.facts[asset].prices
        if prices is None:
            return None
        traded = self.traded[:, asset]
        returns = self.y[traded, asset]
        # A run keeps only the prices that are on the scale of its newest file.
        kept = prices.to_numpy()[-len(returns) - 1 :]
        growth = 1 + gains(returns[: len(returns) + 1 - len(kept)], self.return_type)
        levels = np.append(kept[0] / growth[::-1].cumprod()[::-1], kept)
        return levels[running_sum(0, traded)]

    def coming_days(
        self, assets: np.ndarray | list[int], count: int
    ) -> tuple[pd.Index | None, np.ndarray]:
        """Return the next days on which any of these assets usually trades, and which ones do.

        If the rows are not daily, no days are given, and every asset trades at every step.
        """
        recent = [self.time[self.traded_rows(asset)[-_RECENT_ROWS:]] for asset in assets]
        if not all(map(is_daily, recent)):
            return None, np.ones((count, len(assets)), bool)
        counts = np.array([np.bincount(times.day_of_week, minlength=7) for times in recent])
        trades = (4 * counts > counts.max(axis=1, keepdims=True)).T
        last = max(times[-1] for times in recent).tz_localize(None).normalize()
        days = pd.date_range(last, periods=7 * count + 1)[1:]
        days = days[trades[days.day_of_week].any(axis=1)][:count]
        return days, trades[days.day_of_week]


def _central_range(summaries: np.ndarray) -> np.ndarray:
    """Return the distance from each forecast's 5% quantile to its 95% quantile."""
    return np.ptp(summaries[..., 2 + QUANTILE_GRID.searchsorted([0.049, 0.949])], axis=-1)


def _on_local_dates(times: dict[str, pd.Index]) -> dict[str, pd.Index]:
    """Return daily assets' times as local dates, if their time stamps differ in hour or zone."""
    dates = {}
    clocks = set()
    for symbol, stamps in times.items():
        if not has_dates(stamps):
            return times
        local = wall_clock(stamps)
        dates[symbol] = days = local.normalize()
        if days.has_duplicates:
            return times
        clocks |= {(str(stamps.tz), hour) for hour in (local - days).unique()}
    return times if len(clocks) == 1 else dates


def _calendar(times: dict[str, pd.Index]) -> pd.Index:
    """Return every time at which any asset has a return, in order."""
    by_kind = {
        (stamps.dtype.kind, getattr(stamps, "tz", None) is None): symbol
        for symbol, stamps in times.items()
    }
    if len(by_kind) > 1:
        one, other, *_ = by_kind.values()
        raise InputError(
            f"The times of {one!r} and {other!r} cannot be matched: only one has dates, or time "
            "zones. Give all the assets the same kind."
        )
    for symbol, stamps in times.items():
        if not (stamps.is_unique and stamps.is_monotonic_increasing):
            raise InputError(f"The rows of {symbol!r} have no order. Give them dates or numbers.")
    return reduce(pd.Index.union, times.values()).rename("time")
