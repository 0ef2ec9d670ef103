"""Holdings from a table with a row for each, or for each on each date."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.holdings.as_of import as_of_dates, find_time, statement_date
from smc_stack.reading.holdings.checks import MULTIPLIER, Figures, check_one_portfolio, money_in
from smc_stack.reading.holdings.columns import (
    PLURALS,
    adds_up,
    amount_column,
    columns_for,
    kind_of_amounts,
    lists_trades,
    value_columns,
)
from smc_stack.reading.holdings.currencies import RowCurrencies, by_symbol, read_currencies
from smc_stack.reading.holdings.rows import HoldingRows, read_rows, with_signs
from smc_stack.reading.holdings.weights import (
    amounts_in,
    has_percent_signs,
    pivot,
)
from smc_stack.reading.holdings.words import (
    PERCENT,
    cash_currency,
    is_cash_name,
    role_of,
    scale_in,
)
from smc_stack.reading.tables.choice import called, first, other_than, used, without_blanks
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import mentions


class HoldingsTable(NamedTuple):
    """A portfolio's holdings as the user gave them, before they are valued."""

    amounts: pd.DataFrame
    """A column for each symbol, and a row for each date or a single row if undated."""
    kind: str = "weight"
    """What the amounts are: "weight", "value" or "quantity". A quantity of cash is money."""
    currencies: Mapping[str, str] = {}
    """The currency of each symbol's price, where it is known. Pence are "GBX"."""
    value_currencies: Mapping[str, str] = {}
    """The currency of each value, and so of any `position`. Absent means the base."""
    cash: Sequence[str] = ()
    """The symbols that look like lines of cash."""
    position: float | None = None
    """The money that a weight of 1 stands for, if weights come with values."""
    description: str = ""
    """A line for the user on what was read, and what was left out."""
    quotes: Mapping[str, float] = {}
    """The price at which undated quantities are valued in their own file, where they are."""
    as_of: str | None = None
    """The date of a statement, whose amounts apply to every day."""


def described(table: Table, *phrases: str) -> str:
    """Return phrases on what was read from a table, followed by what was left out."""
    left_out = f"; left out {', '.join(table.left_out)}" if table.left_out else ""
    return "; ".join(phrases) + left_out


def from_rows(table: Table, symbols: Column, name: str | None) -> HoldingsTable:
    """Return a table's holdings. `name` is the user's choice of the column of amounts."""
    column, kind = _choose_amounts(table, symbols, name)
    rows = read_rows(table, symbols, table.floats(column), kind)
    table = rows.table
    column = table[column]
    values, currencies = _values_and_currencies(table, column, kind)
    _settle_cash(rows, currencies, kind)
    figures = Figures(rows, values, currencies)
    amounts = _amounts(figures, column, kind)
    time, dates = as_of_dates(table, rows.symbol_column, column, kind)

    figures.check_scale()
    position = None
    if kind == "weight":
        days = pd.factorize(np.zeros_like(amounts) if dates is None else dates, sort=True)[0]
        amounts /= _unit_of_weights(column, gross=np.bincount(days, abs(amounts)).max())
        money = figures.money_per_weight(amounts, days, is_chosen=name is not None)
        position = float(np.nan_to_num(money[days.argmax()])) or None
        amounts = figures.with_exposures(amounts, money)
    elif kind == "value":
        amounts = figures.with_exposures(amounts, money_per_unit=1.0)
    else:
        amounts = figures.in_priced_units(amounts)
    amounts, signs = with_signs(rows, amounts, kind)
    names = _with_cash_apart(rows, currencies.of_price)
    frame = pivot(names, amounts, dates, kind)
    if kind == "weight" and dates is None:
        check_one_portfolio(table, amounts)

    reading = _reading(column, kind, is_summed=dates is None and frame.size < len(names))
    uses_values = kind == "value" or position
    uses_multipliers = kind == "quantity" or figures.remarks
    parts = {
        "symbols": symbols,
        "dates": time,
        "shorts": signs,
        "multipliers": first(called(table, MULTIPLIER)) if uses_multipliers else None,
        "the position": values if position else None,
        "the prices' currencies": currencies.price_column,
        "the values' currencies": currencies.value_column if uses_values else None,
    }
    return HoldingsTable(
        amounts=frame,
        kind=kind,
        currencies=by_symbol(table, names, currencies.of_price),
        value_currencies=by_symbol(table, names, currencies.of_value, blanks_differ=True)
        if uses_values
        else {},
        cash=sorted(set(names[rows.is_cash])),
        position=position,
        description=described(table, reading, *figures.remarks, ", ".join(used(parts))),
        quotes=figures.quotes(amounts) if kind == "quantity" and dates is None else {},
        as_of=statement_date(table, rows.symbol_column, column) if dates is None else None,
    )


def _reading(column: Column, kind: str, is_summed: bool) -> str:
    """Return a phrase on how the column of amounts was read."""
    phrase = f"column {column.name!r} as {PLURALS[kind]}"
    if kind != "weight" and scale_in(column.name) != 1:
        phrase += f" in units of {scale_in(column.name):,.0f}"
    return f"{phrase}, summed for each symbol" if is_summed else phrase


def _choose_amounts(table: Table, symbols: Column, name: str | None) -> tuple[Column, str]:
    """Return the column of amounts and their kind, or raise if they are those of trades."""
    time = find_time(table, symbols, amounts=None, are_weights=True).time

    def may_hold_amounts(column: Column) -> bool:
        if time and column.data is time.data:
            return False
        is_time = column.kind == "date" or (column.has_role("time") and not role_of(column.name))
        return column.name == name or not is_time

    others = list(filter(may_hold_amounts, other_than(without_blanks(table), symbols)))
    column = amount_column(table, others, name)
    kind = kind_of_amounts(table, column, others, is_chosen=name is not None)
    if kind != "weight" and (trades := first(filter(lists_trades, table))):
        raise InputError(
            f"The column {trades.name!r} shows that these are trades, not holdings. Export the "
            "positions instead; if they are positions, write Long and Short."
        )
    return column, kind


def _values_and_currencies(
    table: Table, amounts: Column, kind: str
) -> tuple[Column | None, RowCurrencies]:
    """Return the column of values and the currencies. Doubtful values beside amounts go unused."""
    if kind == "value":
        return amounts, read_currencies(table, amounts)
    candidates = other_than(value_columns(table), amounts)
    candidates = called(candidates, "market") or candidates
    # Value may be the name of another set of weights.
    if len(candidates) == 1 and (role_of(amounts.name) or not adds_up(table, *candidates)):
        with suppress(InputError):
            return candidates[0], read_currencies(table, candidates[0])
    return None, read_currencies(table, None)


def _settle_cash(rows: HoldingRows, currencies: RowCurrencies, kind: str) -> None:
    """Correct in place which rows are cash, and give those the currencies that they name."""
    prices = columns_for(rows.table, "price")
    if kind == "quantity" and prices:  # units of a money fund are money only if each is worth one
        for row in np.flatnonzero(abs(rows.table.floats(prices[0]) - 1) > 0.01):
            rows.is_cash[row] &= is_cash_name(rows.symbols[row])
    for row in np.flatnonzero(rows.is_cash):
        currencies.of_price[row] = cash_currency(rows.symbols[row]) or currencies.of_price[row]


def _amounts(figures: Figures, column: Column, kind: str) -> np.ndarray:
    """Return each row's amount. A line of cash may state its money in another column."""
    table, _, symbols, is_cash = figures.rows
    of_price, of_value, *_ = figures.currencies
    amounts = amounts_in(table, column) * (1 if kind == "weight" else scale_in(column.name))
    for row in np.flatnonzero(np.isnan(amounts)):
        if is_cash[row] and kind == "quantity" and of_price[row] in ("", of_value[row]):
            amounts[row] = figures.value[row]
            of_price[row] = of_value[row]
        in_dollars = [other for other in table if "$" in other.text[row]]
        if symbols[row].lower() == "pending activity" and kind != "weight" and len(in_dollars) == 1:
            amounts[row] = money_in(table, in_dollars)[row]  # Fidelity misplaces it
        if np.isnan(amounts[row]):
            raise InputError(
                f"{table.where(row)}: the {kind} of {symbols[row]!r} is missing. Give its amount, "
                "which for cash is money, or choose another column with --weights-column."
            )
    return amounts


def _unit_of_weights(column: Column, gross: float) -> int:
    """Return 100 or 10,000 if both the header and the gross weight show percent or basis points.

    Weights with or under a % sign have been divided already.
    """
    if has_percent_signs(column):
        return 1
    if "%" in column.name and gross <= 0.02:
        warn(
            "weights_too_small",
            f"The weights in {column.name!r} add up to only {100 * gross:.2g}%. If they are "
            "fractions, remove the % from the header.",
            column.name,
        )
    if "%" in column.name or gross <= 2:
        return 1
    if mentions(column.name, PERCENT):
        return 100
    return 10_000 if mentions(column.name, "bps?") else 1


def _with_cash_apart(rows: HoldingRows, codes: np.ndarray) -> np.ndarray:
    """Return the symbols, with the currency added to a name that cash has in several."""
    symbols = rows.symbols
    n_codes = pd.Series(codes).where(rows.is_cash).groupby(symbols).transform("nunique")
    return np.where((n_codes > 1) & (codes != ""), symbols + " (" + codes + ")", symbols)
