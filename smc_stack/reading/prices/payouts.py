"""Dividends and other payouts, which lower a price and are no loss to its holder."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from smc_stack.notices import warn
from smc_stack.reading.prices.roles import SERIES_ROLES
from smc_stack.reading.tables.choice import column_names, other_than, without_role
from smc_stack.reading.tables.table import Column, Table
from smc_stack.series import label

_RECENT_ROWS = 60
_CLEAR_SIZE = 5  # in mean absolute returns, or four standard deviations


def _named_as_payouts(table: Table) -> dict[str, np.ndarray]:
    unwanted = "time", "level", *SERIES_ROLES, "adjusted"
    return {
        column.name: np.nan_to_num(table.floats(column, ratios_only=True))
        for column in without_role(table.numeric("payout"), *unwanted)
    }


def payout_rates(table: Table) -> list[str]:
    """Return the columns that state a payout on most rows, and so hold a rate and no payments."""
    return [
        name
        for name, cash in _named_as_payouts(table).items()
        if np.sum(cash > 0) > max(len(cash) / 2, 1)
    ]


def payout_yields(table: Table, price: Column, known_rates: Sequence[str]) -> dict[str, np.ndarray]:
    """Return each column of payments as a share of the price as written, which no split rescales.

    An adjusted price has none: it is called so, or stands beside the traded one as Yahoo's does.
    `known_rates` are an earlier file's `payout_rates`.
    """
    # Our Yahoo download adjusts "Close", and adds the price as traded under this name.
    is_beside_traded = "Unadjusted" in column_names(other_than(table, price))
    if price.has_role("adjusted", "payout") or is_beside_traded:
        return {}
    # Only ratios are used, so `ratios_only` lets pass a doubt that scales a whole column alike.
    rates = [*known_rates, *payout_rates(table)]
    return {
        name: cash / abs(table.floats(price, ratios_only=True))
        for name, cash in _named_as_payouts(table).items()
        if cash.any() and name not in rates
    }


def with_payouts(prices: pd.Series, payouts: dict[str, np.ndarray]) -> pd.Series:
    """Return each row's price, plus its payout if the price clearly fell by that.

    `payouts` are the `payout_yields` of the last rows. They often stand beside prices that already
    allow for them, so each is judged, by its own row and earlier ones alone.
    """
    yields = np.append(np.zeros(len(prices)), sum(payouts.values()))[-len(prices) :]
    moves = np.log(prices).diff()
    usual_move = moves.abs().rolling(_RECENT_ROWS, min_periods=1).mean().shift()
    fall = np.log1p(yields.clip(0))
    is_clear = (fall > _CLEAR_SIZE * usual_move) & (moves < -fall / 2)
    return prices.mask(is_clear, prices * (1 + yields))


def warn_of_missed_payout(returns: pd.Series, price_returns: pd.Series, learned: pd.Series) -> None:
    """Warn if a run has `learned` a return without its payout, as when a vendor lists it late."""
    if returns.equals(price_returns):
        return
    payouts = (returns - price_returns)[returns > price_returns]
    for time in payouts.index.intersection(learned.index):
        if learned[time] < returns[time] - payouts[time] / 2:
            warn(
                "payout_missed",
                f"The run has taken the payout of {label(time)} for a loss. Pass --revise.",
                subject=label(time),
                is_alert=time in learned.index[-_RECENT_ROWS:],
            )
