"""The book: what a portfolio holds on each day, as weights in its base currency.

An *asset* is a series of prices with its own forecast, which may be an exchange rate. A *holding*
is a line of the book. A *gain* is what one unit held makes: a simple return, or a price change.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Exposure(NamedTuple):
    """How one day's holdings gain from the moves of some assets."""

    assets: np.ndarray
    """Positions among the panel's symbols, shape (n_assets,)."""
    holdings: np.ndarray
    """Positions among the book's symbols, shape (n_holdings,)."""
    weights: np.ndarray
    powers: np.ndarray | None = None
    """The power of each asset's price in each holding's value, shape (n_assets, n_holdings).

    So a foreign stock has a 1 for its own price, and 1 or -1 for its exchange rate. None means that
    the holdings are the assets themselves.
    """

    @property
    def sensitivities(self) -> np.ndarray:
        """The `powers`, or the identity matrix if there are none."""
        return np.eye(len(self.weights)) if self.powers is None else self.powers

    @property
    def loadings(self) -> np.ndarray:
        """The portfolio's sensitivity to a small move of each asset, shape (n_assets,)."""
        return self.sensitivities @ self.weights

    def linear(self, moves: np.ndarray) -> np.ndarray:
        """Return the holdings' small moves, given the assets' along the last axis."""
        return moves if self.powers is None else moves @ self.powers

    def converted(self, gains: np.ndarray) -> np.ndarray:
        """Return the holdings' gains in the base currency, given the assets' on the last axis."""
        if self.powers is None:
            return gains
        logs = log_growth(gains)
        # A sum in a fixed order, so that a row's result does not depend on how many there are.
        totals = np.zeros((*gains.shape[:-1], len(self.weights)))
        for asset, holding in np.argwhere(self.powers):
            totals[..., holding] += self.powers[asset, holding] * logs[..., asset]
        return np.expm1(totals)

    def total(self, gains: np.ndarray) -> np.ndarray:
        """Return the portfolio's gain, given the assets' along the last axis."""
        return self.converted(gains) @ self.weights

    def while_closed(self, is_closed: np.ndarray) -> "Exposure":
        """Return the exposure on a day when the marked assets cannot move."""
        if not is_closed.any():
            return self
        return self._replace(powers=self.sensitivities * ~is_closed[:, None])


@dataclass(frozen=True)
class Book:
    """A portfolio's weights on each day of its assets' calendar, and on the next day."""

    symbols: list[str]
    """The holdings: every asset, and then any cash in a foreign currency."""
    weights: np.ndarray
    """Shape (n_days + 1, n_holdings)."""
    powers: np.ndarray | None = None
    """As in `Exposure`, for all the assets and all the holdings."""
    position: float | None = None
    """The amount of money of which the weights are shares, if the holdings give one."""
    is_equal: bool = False
    """Whether it holds whatever is listed, in equal parts."""
    net_weight: float = 1.0
    """The next day's longs less its shorts, with all cash."""

    @cached_property
    def needed(self) -> np.ndarray:
        """A mask of the held assets and their exchange rates, shape (n_days + 1, n_assets)."""
        is_held = self.weights != 0
        return is_held if self.powers is None else is_held @ abs(self.powers.T) > 0

    @property
    def next_assets(self) -> np.ndarray:
        """The positions of the assets that are `needed` on the next day."""
        return np.flatnonzero(self.needed[-1])

    @cached_property
    def focus(self) -> np.ndarray | None:
        """A mask of the assets from which each day's dependence is learned, or None for all."""
        return None if self.is_equal or self.needed.all() else self.needed

    def exposure(self, row: int, assets: np.ndarray | None = None) -> Exposure:
        """Return a day's exposure to these assets if no others move, or else to all it needs."""
        if assets is None:
            assets = np.flatnonzero(self.needed[row])
        weights = self.weights[row]
        if self.powers is None:
            return Exposure(assets, holdings=assets, weights=weights[assets])
        holdings = np.union1d(assets, np.flatnonzero(weights))
        return Exposure(assets, holdings, weights[holdings], self.powers[np.ix_(assets, holdings)])

    def revalued(self, row: int, gains: np.ndarray) -> np.ndarray:
        """Return what a day's holdings would gain in each row of every asset's `gains`."""
        exposure = self.exposure(row)
        return exposure.total(gains[:, exposure.assets])

    def gain(self, row: int, gains: np.ndarray) -> float:
        """Return the gain of a day's holdings, given the gain of every asset."""
        exposure = self.exposure(row)
        return float(net(exposure.converted(gains[exposure.assets]) * exposure.weights))


def log_growth(gains: np.ndarray) -> np.ndarray:
    """Return simple returns as log returns, with a finite one for a total loss."""
    return np.log(np.maximum(1 + gains, 1e-300))


def net(parts: np.ndarray) -> np.ndarray:
    """Return the sums along the last axis. One that is only rounding error becomes zero."""
    total = np.ascontiguousarray(parts).sum(axis=-1)
    return np.where(abs(total) < 1e-8 * abs(parts).sum(axis=-1), 0.0, total)
