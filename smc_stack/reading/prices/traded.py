"""The prices at which a series traded, which value the quantities that a portfolio holds."""

import pandas as pd

from smc_stack.reading.prices.returns import Reading
from smc_stack.reading.prices.roles import SIDE_ROLES
from smc_stack.reading.tables.choice import first, with_role, without_role


def traded_prices(reading: Reading) -> pd.Series | None:
    """Return the prices before any adjustment, or None if the source has only the series itself.

    They are a plain close beside an adjusted one, or else the series as it was written.
    """
    if not (reading.is_ratio and reading.timeline.is_dated):
        return None
    is_adjusted = reading.column.has_role("adjusted")
    closes = [
        column
        for column in without_role(reading.table.numeric(), "adjusted", "return", *SIDE_ROLES)
        if (is_adjusted and column.has_role("close", "price")) or column.is_called("unadj")
    ]
    column = first(with_role(closes, "close") or closes) or reading.column
    prices = pd.Series(abs(reading.table.floats(column, ratios_only=True)), reading.times)
    return prices[prices > 0] if closes or not prices.equals(reading.values) else None
