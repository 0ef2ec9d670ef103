"""The dates on which holdings are held, as opposed to those of their purchase or maturity."""

import re
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from smc_stack.errors import InputError
from smc_stack.notices import collected
from smc_stack.reading.holdings.columns import columns_for, text_in
from smc_stack.reading.holdings.words import role_of
from smc_stack.reading.tables.choice import of_kind, other_than, sole
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import plain, without
from smc_stack.reading.times.columns import with_time
from smc_stack.reading.times.timeline import read_times
from smc_stack.series import as_timestamps, clock, label

_AS_OF = "date|datum|day|as|of|asof|holdings|position|valuation"
_OF_EVENTS = (
    r"purchas|acqui|bought|buy|trade|open|entry|settle|matur|expir|accru|effective|issue|incept|"
    r"coupon|divid|\bex\b|\bpay|earning|price|quote|\blot\b|added|kauf|fallig|kurs|holding period"
)


def read_dates(table: Table) -> pd.DatetimeIndex | None:
    """Return the dates in the table's `time`, or else any that index Python data."""
    return as_timestamps(clock(read_times(table).times), how="end")


def _may_be_as_of(column: Column, symbols: Column, are_weights: bool) -> bool:
    if role_of(column.name) and column.kind != "date":
        return column.is_called("^day$")
    if re.search(_OF_EVENTS, plain(column.name)):
        # Weights change on trade dates, where a symbol's lots each have their own.
        is_history = len(symbols.text) < 2 or not (symbols.text.is_unique and column.text.is_unique)
        return are_weights and is_history and column.is_called("trade|effect")
    is_named = column.has_role("time", "year", "month", "day", "hour", "minute")
    may_count_days = are_weights and column.position < 2 and column.kind == "number"
    return column.kind == "date" or is_named or may_count_days or not column.labels


def find_time(table: Table, symbols: Column, amounts: Column | None, are_weights: bool) -> Table:
    """Return a table of the columns that may give as-of dates, with the one that does as `time`."""
    columns = [
        column
        for column in other_than(table, symbols, amounts)
        if _may_be_as_of(column, symbols, are_weights)
    ]
    if not table.from_python and all(column.matches("(.{0,2}:.*)?").all() for column in columns):
        columns = []  # times of day alone are those of the quotes
    dated = of_kind(columns, "date")
    named_otherwise = [column for column in dated if without(column.name, _AS_OF)]
    if named_otherwise != dated:
        columns = other_than(columns, *named_otherwise)
    # Dates written as numbers are sought only to the left of another column of numbers.
    columns.append(Column(("amount",), pd.Series(0.5, symbols.text.index), "number", 0))
    columns = [replace(column, position=position) for position, column in enumerate(columns)]
    return with_time(replace(table, columns=columns))


def statement_date(table: Table, symbols: Column, amounts: Column) -> str | None:
    """Return the one date of a snapshot, unless it has none or that could be read in two ways."""
    with suppress(InputError), collected():
        dates = read_dates(find_time(table, symbols, amounts, are_weights=False))
        return None if dates is None else label(dates.max())
    return None


def as_of_dates(
    table: Table, symbols: Column, amounts: Column, kind: str
) -> tuple[Column | None, pd.DatetimeIndex | None]:
    """Return the column of as-of dates and its dates, or None twice for an undated snapshot."""
    # Values or quantities with just one date are a statement, which holds on every day. Bare
    # weights with one date start on it.
    is_snapshot = kind != "weight" or columns_for(table, "value", "quantity")
    table = find_time(table, symbols, amounts, are_weights=kind == "weight")
    time = table.time
    if is_snapshot and time and len(set(text_in(table, [time])) - {""}) < 2:
        return None, None
    dates = read_dates(table)
    if dates is None or (is_snapshot and dates.normalize().nunique() == 1):
        return None, None
    if dated := of_kind(table, "date"):
        # Called only to raise, if several columns of dates disagree.
        sole(dated, part="the holdings' date", name="date")
    pairs = pd.DataFrame({"symbol": symbols.text, "date": dates}).drop_duplicates()
    symbol_count, date_count = pairs.nunique()
    # In a history, symbols recur and share dates. If each symbol has one date, or each date one of
    # several symbols, the rows are more likely purchases.
    are_lots = symbol_count == len(pairs) or (date_count == len(pairs) and symbol_count > 1)
    if kind != "weight" and are_lots:
        raise InputError(
            "The dates look like dates of purchase, since each has other symbols. If so, remove "
            "their column or call it 'purchase date'. If not, list every holding on every date, "
            "with 0 where none is held."
        )
    return time, dates
