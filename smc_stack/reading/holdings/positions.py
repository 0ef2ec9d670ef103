"""A portfolio's holdings, as users type them or as brokers and funds export them."""

from collections.abc import Collection, Mapping
from unicodedata import normalize

import numpy as np
import pandas as pd

from smc_stack.aliases import TableSource
from smc_stack.containers import V
from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.holdings.amounts import HoldingsTable, described, from_rows
from smc_stack.reading.holdings.as_of import read_dates
from smc_stack.reading.holdings.columns import columns_for, matching_symbols, symbol_column
from smc_stack.reading.holdings.currencies import by_symbol, read_currencies
from smc_stack.reading.holdings.rows import NO_HOLDINGS, read_rows, with_signs
from smc_stack.reading.holdings.sections import HOLDINGS
from smc_stack.reading.holdings.weights import (
    check_no_row_is_lost,
    check_sizes,
    dated_weights,
    weights_in,
    weights_or_blanks,
)
from smc_stack.reading.holdings.words import cash_currency, is_cash_name
from smc_stack.reading.tables.arrow import as_array
from smc_stack.reading.tables.cells import kind_of
from smc_stack.reading.tables.choice import advising, column_names, of_kind, other_than
from smc_stack.reading.tables.sources import about, is_file, read_table
from smc_stack.reading.tables.table import Column, Table
from smc_stack.series import from_polars, has_dates

_ADVICE = (
    "Write the weights as UTF-8 text with dates such as 2024-01-31 and numbers such as 0.25 or "
    "1200."
)


def read_holdings(
    source: "TableSource | Mapping[str, float]",
    column: str | None = None,
    in_units: bool = False,
    priced: Collection[str] = (),
) -> HoldingsTable:
    """Read weights, values or quantities from a file, a mapping or a table.

    `column` chooses the column of amounts by its name or position. Weights that add up to about
    100 are percentages, unless `in_units` says that they count units. `priced` has the names of the
    prices, which decide between columns of tickers, codes and names.
    """
    with about(source), advising(_ADVICE), np.errstate(all="ignore"):  # absent figures are NaN
        holdings = _spelled_as(_read(from_polars(source), column, priced), priced)
        amounts = holdings.amounts
        check_sizes(amounts, holdings.kind)
    text = f"{amounts.shape[1]} holding(s)"
    if has_dates(amounts.index):
        text += f" on {len(amounts)} date(s)"
    if holdings.cash:
        text += f", {len(holdings.cash)} of them cash"
    text += f": {holdings.description}"
    if holdings.kind == "weight" and not in_units and _are_percentages(amounts):
        position = holdings.position and holdings.position * 100
        holdings = holdings._replace(amounts=amounts / 100, position=position)
        text += "; the weights add up to 100, and so are percentages"
        if not is_file(source):
            warn(
                "weights_as_percentages",
                "The weights add up to 100, so they are read as percentages. Write 0.4 for 40%.",
            )
    return holdings._replace(description=text)


def _read(source: TableSource, name: str | None, priced: Collection[str]) -> HoldingsTable:
    table = read_table(as_table(source), vocabulary=HOLDINGS)
    if table.lines.empty:
        raise InputError(NO_HOLDINGS)
    is_plain = isinstance(source, dict | pd.Series) or (not table.header_fit and name is None)
    symbols = None if is_plain else symbol_column(table.columns)
    if not (symbols and table.header_fit):
        check_no_row_is_lost(table)
    if not symbols:
        if name is not None:
            raise InputError(
                "These weights have no columns to choose from beside a column of symbols. Leave "
                "out --weights-column."
            )
        amounts = weights_in(table)
        return _of_weights(
            amounts,
            cash=list(filter(is_cash_name, amounts)),
            stated={},
            description=described(table, "weights"),
        )
    symbols = matching_symbols(table, symbols, priced)
    dated = [column for column in other_than(table, symbols) if kind_of(column.name) == "date"]
    if name is None and len(dated) > 1 and not columns_for(table, "weight", "value", "quantity"):
        return _from_dates_across(table, symbols, dated)
    return from_rows(table, symbols, name)


def as_table(source: TableSource) -> TableSource:
    """Return a file as it is, and Python data as a table with any symbols in a column."""
    if isinstance(source, dict | pd.Series):
        given = pd.Series(source, dtype=object)
        return pd.DataFrame({"symbol": given.index.map(str), "weight": given.map(str).to_numpy()})
    if isinstance(source, pd.DataFrame):
        if isinstance(source.index, pd.MultiIndex) or source.index.inferred_type == "string":
            return source.reset_index(allow_duplicates=True)
    elif not (is_file(source) or hasattr(source, "columns")):
        raise InputError(
            'weights must name their assets, as in {"SPY": 0.6, "TLT": 0.4}, or be a table or file.'
        )
    return source


def _of_weights(
    amounts: pd.DataFrame, cash: list[str], stated: dict[str, str], description: str
) -> HoldingsTable:
    """Return weights that come without values. `stated` has any currencies of their prices."""
    of_cash = {symbol: code for symbol in cash if (code := cash_currency(symbol))}
    return HoldingsTable(amounts, currencies=stated | of_cash, cash=cash, description=description)


def _from_dates_across(table: Table, symbols: Column, dated: list[Column]) -> HoldingsTable:
    """Return the weights in a table with a row for each symbol and a column for each date."""
    if strays := other_than(of_kind(table.columns[dated[0].position :], "number"), *dated):
        raise InputError(
            f"The column {strays[0].name!r} stands among dates, but is none. Correct or remove it, "
            "or choose one column with --weights-column."
        )
    largest = max(map(table.floats, dated), key=lambda column: np.nansum(abs(column)))
    rows = read_rows(table, symbols, largest, "weight")
    table = rows.table
    header = Column(("date",), as_array(column_names(dated)), "date", 0)
    places = pd.Index([f"of the header, column {column.position + 1}" for column in dated])
    dates = read_dates(Table([header], places, table.form, time=header))
    by_date = [weights_or_blanks(table, table[column]) for column in dated]
    amounts = dated_weights(by_date, dates, rows.symbols)
    with_signs(rows, amounts.max().to_numpy(), "weight")  # refuses shorts without a minus sign
    return _of_weights(
        amounts,
        cash=list(rows.symbols[rows.is_cash]),
        stated=by_symbol(table, rows.symbols, read_currencies(table, None).of_price),
        description=described(
            table, f"the columns of dates as weights; symbols from {symbols.name!r}"
        ),
    )


def _spelled_as(holdings: HoldingsTable, priced: Collection[str]) -> HoldingsTable:
    """Return holdings whose symbols have the prices' form of any accent, space or wide letter."""
    spellings = {normalize("NFKC", name): name for name in priced}

    def spelled(symbol: str) -> str:
        if symbol in priced or symbol in holdings.cash:
            return symbol
        return spellings.get(normalize("NFKC", symbol), normalize("NFC", symbol))

    def with_spelled_keys(mapping: Mapping[str, V]) -> dict[str, V]:
        return {spelled(symbol): value for symbol, value in mapping.items()}

    return holdings._replace(
        amounts=holdings.amounts.T.groupby(spelled, sort=False).sum().T,
        currencies=with_spelled_keys(holdings.currencies),
        value_currencies=with_spelled_keys(holdings.value_currencies),
        quotes=with_spelled_keys(holdings.quotes),
    )


def _are_percentages(weights: pd.DataFrame) -> bool:
    """Return whether the net or gross weights add up to about 100 on at least half the dates."""
    weights = weights[weights.any(axis=1)]
    gross = weights.abs().sum(axis=1)
    is_near = weights.sum(axis=1).between(98, 102) | gross.between(98, 102)
    return is_near.mean() >= 0.5 and gross.min() > 2
