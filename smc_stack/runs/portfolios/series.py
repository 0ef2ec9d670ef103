"""Which of a call's series are assets of the portfolio, and which are cash."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from smc_stack.aliases import JSON
from smc_stack.arrays import root_mean_square
from smc_stack.containers import not_in, without_repeats
from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.portfolio.inputs.holdings import Holdings
from smc_stack.predictive.gains import check_decimal
from smc_stack.runs.many.universe import Member, check_distinct, named_by_column, peek

MOST_ASSETS = 500
_LONGEST_HALT = 20  # rows; a price that has had one value for longer, and no other, is cash
_SAMPLED = 9  # series that are read ahead, to see their unit


class Lineup(NamedTuple):
    """The assets and the holdings of one call."""

    series: list[Member]
    """The call's series, other than cash."""
    symbols: list[str]
    """All the portfolio's assets, including any that the call has no data for."""
    holdings: Holdings


def lineup_of(
    series: Sequence[Member],
    reading: JSON,
    known: Sequence[str],
    holdings: Holdings,
    priced: Collection[str] = (),
) -> Lineup:
    """Check a call's series against the holdings and the assets `known` from earlier calls.

    Assets that are known to be `priced` refuse returns by themselves, in percent or not.
    """
    _check_readable(series, reading, priced)
    expected = {*known, *holdings.named}
    series = [named_by_column(member, expected) for member in series]
    holdings = holdings._replace(fixed_prices=_fixed_prices(series, reading, known, holdings))
    cash = holdings.fixed_prices.keys() & holdings.named
    series = [member for member in series if member.symbol not in cash]
    symbols = [member.symbol for member in series]
    absent = not_in(known, symbols)
    if absent:
        symbols = without_repeats([*known, *symbols])
    if len(symbols) > MOST_ASSETS:
        raise InputError(
            f"There are {len(symbols):,} assets, and a portfolio takes at most {MOST_ASSETS}. "
            "Leave out those that you do not hold, or group them."
        )
    check_distinct(symbols)
    holdings.check_symbols(symbols)
    if not symbols:
        raise InputError("Only cash is held, so there is no risk to forecast.")
    if absent:
        warn(
            "assets_absent",
            f"{len(absent)} of the portfolio's assets, first {absent[0]!r}, are not in this "
            "call's data, and stay without new prices. To drop them, pass --overwrite.",
        )
    return Lineup(series, symbols, holdings)


def _check_readable(series: Sequence[Member], reading: JSON, priced: Collection[str]) -> None:
    """Refuse unreadable files and percent returns, before any filter runs."""
    for member in series:
        if member.error:
            raise InputError(member.error)
    sizes = []
    for member in series[:: len(series) // _SAMPLED + 1]:
        data = peek(member, reading) if member.table and member.symbol not in priced else None
        if data and data.kind == "returns":
            sizes.append(root_mean_square(data.returns))
    if sizes:
        check_decimal(np.median(sizes))


def _fixed_prices(
    series: Sequence[Member], reading: JSON, known: Collection[str], holdings: Holdings
) -> dict[str, float | None]:
    """Return the series that never move, each with its price unless it is of returns.

    A few equal prices show cash only under a name for it, or where earlier calls had that price.
    """
    fixed_prices = dict(holdings.fixed_prices)
    for member in series:
        symbol = member.symbol
        has_cash_name = holdings.table and symbol in holdings.table.cash
        # Tickers are left for the workers to download, and Yahoo's money funds have names of cash.
        if symbol in known or not (member.table or has_cash_name):
            continue
        if is_empty(member):
            if has_cash_name:
                fixed_prices.setdefault(symbol, None)
            continue
        earlier_price = fixed_prices.pop(symbol, np.nan)
        data = peek(member, reading)
        if data and data.values.nunique() == 1:
            price = float(data.values.iloc[0]) if data.kind == "prices" else None
            if has_cash_name or price == earlier_price or len(data.values) > _LONGEST_HALT:
                fixed_prices[symbol] = price
    return fixed_prices


def is_empty(member: Member) -> bool:
    """Return whether a series is a column of a wide table that holds no value at all."""
    if not member.table:
        return False
    column = member.table.columns[-1]
    return column.kind == "missing" and column.labels == ("series",)
