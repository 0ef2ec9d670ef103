"""The currencies of the prices and of the values in a table of holdings."""

import re
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from smc_stack.containers import without_empty
from smc_stack.currencies import unit_of
from smc_stack.errors import InputError
from smc_stack.reading.holdings.columns import (
    LOCAL,
    columns_for,
    figures_in,
    known_ratios,
    names_base,
    text_in,
)
from smc_stack.reading.holdings.words import currency_code, currency_in
from smc_stack.reading.tables.choice import called, column_names, first, of_kind, other_than
from smc_stack.reading.tables.table import Column, Table

_OF_PRICE = "market(?! ?val)|price|local|trad|instrument|quot|listing|kurs(?!wert)"
_OF_VALUE = "val(?!uta)|wert|base|account|report|portfolio|fund|total"


class RowCurrencies(NamedTuple):
    """The code of each row's currencies, or "" where none is given, and the columns of codes."""

    of_price: np.ndarray
    of_value: np.ndarray
    price_column: Column | None
    value_column: Column | None


def read_currencies(table: Table, values: Column | None) -> RowCurrencies:
    """Return the currencies of the prices, and those of the column `values` if there is one."""
    price_column, value_column = _currency_columns(table, values)
    of_price = _codes(table, price_column)
    if not price_column:
        for prices in columns_for(table, "price")[:1]:
            if "$" not in prices.name:
                of_price[:] = currency_in(prices.name)
            of_price = _with_marks(prices, of_price)
        other_values = other_than(columns_for(table, "value"), values)
        if local := first(filterfalse(names_base, other_values)):
            of_price = _with_marks(local, of_price)
    if not values:
        of_value = _codes(table, None)
    elif named := currency_in(values.name):
        of_value = _with_marks(values, np.full_like(of_price, named))
    elif value_column or names_base(values) or not price_column:
        of_value = _with_marks(values, _codes(table, value_column))
    else:
        of_value = _with_marks(values, of_price)
        if (of_value == of_price).all():
            _correct_by_prices(table, values, of_value)
    return RowCurrencies(of_price, of_value, price_column, value_column)


def _currency_columns(table: Table, values: Column | None) -> tuple[Column | None, Column | None]:
    """Return the column of the prices' currency, and any separate one of the values' currency."""
    columns = of_kind(columns_for(table, "currency"), "text")
    if len(set(column_names(columns))) < len(columns):  # each follows its own figure
        after = {table.columns[column.position - 1]: column for column in columns}
        of_prices = [after[prices] for prices in columns_for(table, "price") if prices in after]
        return first(of_prices), values and after.get(values)
    of_prices = called(columns, _OF_PRICE)
    others = other_than(columns, *of_prices)
    of_values = called(others, _OF_VALUE)
    plain = other_than(others, *of_values)
    price_column = first(of_prices + plain)
    value_column = first(other_than(of_values + plain, price_column))
    if values and price_column and value_column:
        is_of_other_values = names_base(value_column) and not names_base(values)
        if is_of_other_values or values.is_called(LOCAL):
            return price_column, None
    return price_column, value_column


def _codes(table: Table, column: Column | None) -> np.ndarray:
    """Return the code in each cell of a column of currencies, or raise for an unknown one."""
    codes = np.full(table.n_rows, "", object)
    if column:
        for row, cell in enumerate(text_in(table, [column])):
            codes[row] = currency_code(cell) or currency_in(cell)
            if cell and not codes[row]:
                raise InputError(
                    f"{table.where(row)}: '{cell[:60]}' in column {column.name!r} is not a "
                    "currency. Write its code, such as USD."
                )
    return codes


def _with_marks(column: Column, stated: np.ndarray) -> np.ndarray:
    """Return the currency that each cell shows beside its number, or else the stated one."""
    marks = [(re.findall("[A-Z]{3}", cell) or [currency_in(cell)])[0] for cell in column.text]
    is_mixed = len(set(marks) - {""}) > 1
    codes = stated.copy()
    for row, (cell, mark, code) in enumerate(zip(column.text, marks, stated, strict=True)):
        # Many currencies write $ or ¥, so a bare one yields to the code of such a currency.
        is_bare_dollar = "$" in cell and not re.search("[A-Z]", cell)
        writes_dollar = code.endswith(("D", "MXN")) if code else not is_mixed
        if mark and not (is_bare_dollar and writes_dollar) and not ("¥" in cell and code == "CNY"):
            codes[row] = mark
    return codes


def _correct_by_prices(table: Table, values: Column, codes: np.ndarray) -> None:
    """Correct the values' currencies in place, or raise, by comparing with quantity times price.

    Shares priced in pence are often valued in pounds, and foreign ones in the account's currency.
    """
    quantities = figures_in(table, columns_for(table, "quantity", "position"))
    at_price = quantities * figures_in(table, columns_for(table, "price"))
    rows_of = {code: codes == code for code in sorted(set(codes) - {""})}
    for code, rows in rows_of.items():
        ratios = known_ratios(table.floats(values)[rows], at_price[rows])
        if not len(ratios):
            continue
        # A contract has a whole multiplier, and a bond's price is in percent.
        is_contract = (ratios > 0.5) & (abs(ratios - ratios.round()) < 0.02)
        is_bond = abs(100 * ratios - 1) < 0.02
        unit = unit_of(code)
        if np.allclose(ratios, unit.size, rtol=0.02):
            codes[rows] = unit.currency
        elif len(rows_of) > 1 and not (is_contract | is_bond).any():
            raise InputError(
                f"{table.where(rows.argmax())}: the value is not the quantity times the price, so "
                f"it may not be in {code}. Name its currency in the header, as in "
                f"'{values.name} (EUR)'."
            )


def by_symbol(
    table: Table,
    symbols: np.ndarray,
    codes: np.ndarray,
    blanks_differ: bool = False,
) -> dict[str, str]:
    """Return each symbol's currency, or raise if its rows give two.

    With `blanks_differ`, a row without a currency differs from a row with one.
    """
    currencies: dict[str, str] = {}
    for row, (symbol, code) in enumerate(zip(symbols, codes, strict=True)):
        if (code or blanks_differ) and currencies.setdefault(symbol, code) != code:
            raise InputError(
                f"{table.where(row)}: {symbol!r} is in {code or 'no currency'} here, but in "
                f"{currencies[symbol] or 'none'} above. Correct it, or give each listing its own "
                "symbol."
            )
    return without_empty(currencies)
