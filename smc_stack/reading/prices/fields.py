"""Whether a table's columns are the fields of one instrument, or the series of many assets.

Names alone do not settle that: LOW and OPEN are tickers, and T Rowe Price is a company.
"""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from smc_stack.arrays import positive
from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.prices.roles import (
    MEASURE_ROLES,
    SERIES_ROLES,
    SIDE_ROLES,
    bar_from_values,
    may_be_ticker,
    numeric_besides,
)
from smc_stack.reading.prices.values import look_like_prices
from smc_stack.reading.tables.choice import (
    check_distinct_names,
    first,
    of_kind,
    other_than,
    with_role,
    without_role,
)
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import other_words, roles_of
from smc_stack.reading.times.columns import time_column


def series_in(table: Table) -> dict[str, list[Column]]:
    """Return the columns of each series of a wide table, or nothing if it holds one series."""
    numeric = numeric_besides(table)
    dates = table.time or time_column(table)  # even if the user does without them
    # A column of nothing or of text is a series too, and should be reported as a bad one.
    without_numbers = other_than(of_kind(table, "missing", "text"), dates)
    broken = [column for column in without_numbers if column.labels]
    columns = sorted(numeric + broken, key=lambda column: column.position)
    if series := _by_header_row(columns):
        return series
    if not columns or _is_one_series(table, numeric):
        return {}
    check_distinct_names(columns)
    # A symbol says nothing of what its column holds.
    return {column.name: [replace(column, labels=("series",))] for column in columns}


def warn_if_one_of_many(table: Table, chosen: Column) -> None:
    """Warn if a column was chosen from several assets', because of a word in one's name."""
    assets = without_role(numeric_besides(table), "other", *MEASURE_ROLES)
    if len(assets) > 1 and not (chosen.has_role("return") or _is_one_series(table, assets)):
        warn(
            "one_of_many_series",
            f"The table seems to hold {len(assets)} series, of which only {chosen.name!r} is read. "
            "Choose one with --column, or take them all with `smc-stack panel`.",
            subject=chosen.name,
        )


def _by_header_row(columns: list[Column]) -> dict[str, list[Column]]:
    """Group columns whose header has a row of symbols, and rows that name fields such as Close."""
    if len({len(column.labels) for column in columns}) != 1 or len(columns[0].labels) < 2:
        return {}
    header = list(zip(*(column.labels for column in columns), strict=True))
    # The symbols are in the row that tells columns apart with the fewest names of fields.
    symbols = min(header, key=lambda row: (sum(map(bool, map(roles_of, row))), -len(set(row))))
    level = header.index(symbols)
    fields = [replace(c, labels=c.labels[:level] + c.labels[level + 1 :]) for c in columns]
    series = defaultdict(list)
    for symbol, field in zip(symbols, fields, strict=True):
        series[symbol].append(field)
    if len(series) == 1:  # that row may be only a title
        return series if len(header) == 2 and with_role(fields, "close") else {}
    return series if with_role(fields, *SERIES_ROLES) else {}


def _is_one_series(table: Table, numeric: list[Column]) -> bool:
    """Return whether the numeric columns are fields of one instrument, and not several assets."""
    if len(numeric) == 1 or _has_a_range(table, numeric) or bar_from_values(table, numeric):
        return True
    fields = _field_columns(numeric)
    rest = other_than(numeric, *fields)
    if series := first(with_role(fields, *SERIES_ROLES)):
        is_lone_ticker = len(fields) == 1 and may_be_ticker(series)
        return not (is_lone_ticker and _count_alike(table, series, rest) > 1)
    if price := first(with_role(rest, "close", "price")):
        return not _count_alike(table, price, rest)
    counted = without_role(fields, "implied")
    beside_bar = without_role(counted, "open", "high", "low")
    return len(counted) >= max(2, len(numeric) / 2) and bool(beside_bar)


def _field_columns(columns: list[Column]) -> list[Column]:
    """Return the columns that are named as fields of an instrument, such as Close or Volume.

    A name with other words counts only if another field shares them, as with "SPY Open" and "SPY
    Close".
    """
    instruments = {
        column: other_words(next(filter(roles_of, reversed(column.labels))))
        for column in with_role(columns, *SERIES_ROLES, *SIDE_ROLES, *MEASURE_ROLES)
    }
    fields = defaultdict(set)
    for column, words in instruments.items():
        fields[words].add(roles_of(column.name))
    return [column for column, words in instruments.items() if not words or len(fields[words]) > 1]


def _has_a_range(table: Table, columns: list[Column]) -> bool:
    """Return whether a column named as a high lies just above one named as a low."""
    high = first(with_role(columns, "high"))
    low = first(with_role(columns, "low"))
    if high and low and high is not low:
        with suppress(InputError):
            highs = table.floats(high, ratios_only=True)
            lows = table.floats(low, ratios_only=True)
            ratios = pd.Series(positive(highs) / positive(lows)).dropna()
            return ratios.ge(1).mean() > 0.9 and ratios.median() < 1.2
    return False


def _count_alike(table: Table, column: Column, others: list[Column]) -> int:
    """Count the other columns that hold prices if this one does, or hold none if it does not."""

    def holds_prices(candidate: Column) -> bool | None:
        with suppress(InputError):
            return look_like_prices(table.floats(candidate, ratios_only=True))
        return None

    return list(map(holds_prices, other_than(others[:50], column))).count(holds_prices(column))
