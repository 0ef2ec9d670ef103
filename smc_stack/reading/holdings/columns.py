"""The columns of a table of holdings that give its symbols and its amounts."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from smc_stack.arrays import is_finite_positive, nans
from smc_stack.containers import also_in
from smc_stack.errors import InputError, unknown
from smc_stack.notices import warn
from smc_stack.reading.holdings.words import SYMBOL_ROLES, TICKER, currency_in, role_of, scale_in
from smc_stack.reading.tables import numbers
from smc_stack.reading.tables.cells import has_number, kind_of
from smc_stack.reading.tables.choice import (
    called,
    column_names,
    listing,
    not_called,
    of_kind,
    other_than,
)
from smc_stack.reading.tables.lookup import find
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import mentions

PLURALS = {"weight": "weights", "value": "values", "quantity": "quantities"}
LOCAL = "lo[ck]al|native"
NOTIONAL = "notional|exposure"
_LEAST_MONEY = 1000  # a book of whole numbers below this is hardly one of money
_TRADE = (
    r"(?i)((market|limit|stop|you) )?(buy|sell|bought|sold|bot|sld|kauf|verkauf|purchase|sale)"
    r"( to \w+| short)?|you (bought|sold) .*|dividend|reinvestment|deposit|withdrawal"
)
_OF_OPINIONS = "rating|recommend|analyst|signal|consensus|strateg|style|reinvest"


def columns_for(columns: Iterable[Column], *roles: str) -> list[Column]:
    """Return the columns whose names give them one of these roles, or none if that is ""."""
    return [column for column in columns if role_of(column.name) in roles]


def _with_numbers(table: Table, *roles: str) -> list[Column]:
    """Return the columns with any numbers, of the first of these roles that has such columns."""
    for role in roles:
        if columns := [column for column in columns_for(table, role) if has_number(column.text)]:
            return columns
    return []


def figures_in(table: Table, columns: Sequence[Column]) -> np.ndarray:
    """Return the numbers in the first of these columns that has any, or else NaN for each row."""
    for column in columns:
        with suppress(InputError):  # a column that only serves as evidence must not stop the reader
            if has_number(column.text):
                return table.floats(column)
    return nans(table.n_rows)


def text_in(table: Table, columns: list[Column]) -> pd.Series:
    """Return the text in the first of these columns, with "" where it is missing or absent."""
    text = columns[0].text if columns else pd.Series("", range(table.n_rows))
    return text.mask(numbers.missing(text), "")


def is_whole(total: float) -> bool:
    """Return whether a total is about 1 or 100, as that of a set of weights is."""
    return abs(total - 1) < 0.02 or abs(total - 100) < 2


def adds_up(table: Table, column: Column) -> bool:
    """Return whether a column adds up as a set of weights does."""
    return is_whole(np.nansum(table.floats(column)))


def lists_trades(column: Column) -> bool:
    """Return whether most cells of a column are words such as Buy and Sell, but not ratings."""
    if column.is_called(_OF_OPINIONS) or role_of(column.name) in ("ticker", "code"):
        return False
    cells = list(filter(None, column.head(500)))
    return sum(bool(re.fullmatch(_TRADE, cell)) for cell in cells) > len(cells) / 2


def symbol_column(columns: Sequence[Column]) -> Column | None:
    """Return the column of symbols: tickers, or else codes, names or any text."""
    has_amounts = columns_for(columns, "value", "amount", "quantity")
    are_weights = any(columns_for(columns, "weight")) or not has_amounts
    ranks = {column: rank for column in columns if (rank := _symbol_rank(column, are_weights))}
    return min(ranks, key=ranks.__getitem__, default=None)


def _symbol_rank(column: Column, are_weights: bool) -> tuple[int, int] | None:
    """Return a rank that is lower the likelier a column is to hold the symbols, or None."""
    name = column.name.lower()
    role = role_of(column.name)
    cells = [cell for cell in column.head(200) if cell == "NA" or kind_of(cell) != "missing"]
    is_text = sum(kind_of(cell) in ("text", "missing") for cell in cells) > len(cells) / 2
    if role != "ticker" and not is_text and all(len(cell) < 2 for cell in cells):
        return None  # row numbers
    # Fractions under a name such as Stock are the weights of an asset that is called so.
    if not all(re.fullmatch(r"-?\d*[.,]\d+|.*%", cell) for cell in cells):
        if are_weights and re.fullmatch("symbol|ticker|isin|ric|permno|asset|instrument", name):
            return 0, 0  # the leftmost of these counts
        if role in ("ticker", "code") or name in ("asset", "instrument"):
            # Of all codes, prices mostly know only the ISIN.
            return role != "ticker", {"isin": 0, "id": 2}.get(name, 1)
    if is_text and role in ("name", ""):
        are_tickers = all(map(TICKER.fullmatch, cells)) and len(set(cells)) > 1
        return 2 if role or not column.labels else 3, not are_tickers
    return None


def matching_symbols(table: Table, symbols: Column, priced: Collection[str]) -> Column:
    """Return the column of symbols, or another that names the holdings as the prices do."""
    if symbols.text.isin(priced).any():
        return symbols
    rivals = [
        column
        for column in not_called(columns_for(table, *SYMBOL_ROLES), "underl|issuer|parent")
        if len(set(column.text) - {""}) > symbols.text.nunique() / 2
    ]
    return max([symbols, *rivals], key=lambda column: len(set(column.text).intersection(priced)))


def names_base(column: Column) -> bool:
    """Return whether a column's header says that its values are in the base currency."""
    is_of_account = mentions(column.name, "account|reporting|portfolio|fund|home")
    return mentions(column.name, "base|currency|ccy" if is_of_account else "base")


def value_columns(table: Table) -> list[Column]:
    """Return the best candidates for the values: those in one currency beat local ones."""
    columns = _with_numbers(table, "value", "amount")
    columns = not_called(columns, LOCAL) or columns
    columns = list(filter(names_base, columns)) or columns
    if called(columns, NOTIONAL) in ([], columns):
        columns = [column for column in columns if currency_in(column.name)] or columns
    return columns[:1] if len({tuple(column.text) for column in columns}) == 1 else columns


def amount_column(table: Table, others: list[Column], name: str | None) -> Column:
    """Return the column of amounts, which the user's `name` for it or else its own must show.

    `others` are the columns that hold neither symbols nor dates. A cost, a gain or a price is never
    chosen unless the user names it.
    """
    choices = of_kind(others, "number") or others
    if name is None:
        candidates = _amount_candidates(table, choices)
    else:
        candidates = also_in(find(table, name), others)
        if not candidates:
            raise unknown("--weights-column", name, column_names(choices))
    if len(candidates) != 1:
        raise InputError(
            "One column must be called weight, value or quantity; beside the symbols are "
            f"{listing(candidates or others) or 'no other'}. Choose one with --weights-column, by "
            "its name or position."
        )
    return candidates[0]


def _amount_candidates(table: Table, others: list[Column]) -> list[Column]:
    weights = _with_numbers(table, "weight") or columns_for(table, "weight")
    candidates = (
        called(weights, r"^weights?[\W_]*(pct|percent)?$")
        or weights
        or value_columns(table)
        or _with_numbers(table, "quantity", "position", "share")
        or columns_for(table, "value", "amount", "quantity")
    )
    if not candidates and len(others) == 1:
        return other_than(others, *columns_for(table, "price", "other figure"))
    if len(candidates) == 1 and not called(candidates, "^weight"):
        # Value may be the name of one strategy among several, and so may Equal Weight.
        rivals = columns_for(of_kind(others, "number"), "")
        if rivals and adds_up(table, *candidates):
            candidates += [column for column in rivals if adds_up(table, column)]
    return candidates


def kind_of_amounts(table: Table, column: Column, others: list[Column], is_chosen: bool) -> str:
    """Return whether a column of amounts is of kind "weight", "value" or "quantity"."""
    role = role_of(column.name)
    if column.text.str.contains("%").any():
        return "weight"
    if role == "amount" and not columns_for(table, "quantity", "position"):
        return _value_or_quantity(table, column, is_chosen)
    if role == "quantity" or (role == "position" and len(of_kind(others, "number")) > 1):
        return "quantity"
    if column.is_called("^(holdings?|held|pos(itions?)?)$"):
        amounts = table.floats(column)
        # Percentages add up to 100 on each date.
        totals = np.nansum([amounts, abs(amounts)], axis=1)
        if _are_counts(amounts) and not any((totals > 50) & ((totals + 2) % 100 <= 4)):
            return _guess(column, "quantity")
    is_cost = role == "other figure" and column.is_called("value|cost|basis|wert")
    return "value" if is_cost or role in ("value", "amount") else "weight"


def _are_counts(amounts: np.ndarray) -> bool:
    """Return whether amounts are whole numbers, too large for weights and too small for money."""
    sizes = abs(np.nan_to_num(amounts))
    return (sizes % 1 == 0).all() and 10 < sizes.max() < _LEAST_MONEY


def _value_or_quantity(table: Table, column: Column, is_chosen: bool) -> str:
    """Return the kind of a column called Amount, or raise if it is in doubt."""
    is_priced = columns_for(table, "price")
    if currency_in(column.name):
        return "value"
    if is_priced and columns_for(table, "value"):
        return "quantity"
    if is_chosen or scale_in(column.name) != 1 or any(map(currency_in, column.text)):
        return "value"
    amounts = table.floats(column)
    costs = figures_in(table, called(table, "cost|price|paid|einstand"))
    growth = known_ratios(amounts, costs)
    # Most holdings are worth between half and twice what they cost in all.
    is_like_cost = not len(growth) or np.median(abs(np.log2(growth))) < 1
    if is_priced or not (is_like_cost or _are_counts(amounts)):
        raise InputError(
            f"Beside a price or a cost, the column {column.name!r} may hold money or numbers of "
            "shares. Call it value or quantity; or, if it is money, name it with --weights-column."
        )
    return _guess(column, "value" if is_like_cost else "quantity")


def known_ratios(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Return the sizes of those ratios that are neither zero, infinite nor missing."""
    ratios = abs(numerators / denominators)
    return ratios[is_finite_positive(ratios)]


def _guess(column: Column, kind: str) -> str:
    warn(
        "holdings_kind_guessed",
        f"The column {column.name!r} is read as {PLURALS[kind]}, though its name leaves that open. "
        "Call it weight, value or quantity.",
        column.name,
    )
    return kind
