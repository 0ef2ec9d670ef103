"""Plain weights: a mapping, a table with no header, or a table with a column for each symbol."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smc_stack.errors import InputError, first_true
from smc_stack.reading.holdings.as_of import read_dates
from smc_stack.reading.holdings.rows import SHORT
from smc_stack.reading.tables.choice import (
    called,
    column_names,
    first,
    of_kind,
    other_than,
    quoted,
    with_role,
    without_blanks,
)
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import other_words
from smc_stack.reading.times.columns import with_time
from smc_stack.series import label

_LARGEST = 1e18  # more than any amount of money, and its square does not overflow
_FORMS = "Give the columns symbol,weight; or date,symbol,weight; or a date and one for each symbol."


def check_sizes(amounts: pd.DataFrame, kind: str) -> None:
    """Raise `InputError` if the amounts are all zero, or too small to compute with."""
    sizes = amounts.abs().max(axis=1)
    if not sizes.any():
        raise InputError(f"Every {kind} is zero. Give at least one holding.")
    if sizes[sizes > 0].min() < 1 / _LARGEST:
        raise InputError("The weights are too small to compute with. Scale them up.")


def check_no_row_is_lost(table: Table) -> None:
    """Raise `InputError` if a line, likely a holding, was skipped as a header or a footer."""
    headers = [column.labels for column in table if column.kind != "missing"]
    if headers and min(map(len, headers)) > 1:
        line = ",".join(labels[-1] for labels in headers)
        raise InputError(
            f"'{line}' is neither the header nor a row of weights. Correct or remove it."
        )
    if table.footer_lines:
        raise InputError(
            f"What follows line {table.lines[-1]} is no row of weights. Correct or remove it."
        )


def weights_in(table: Table) -> pd.DataFrame:
    """Return the weights in a long or wide table, with a column for each symbol."""
    time = None
    if len(table.columns) != 2 or not _named_as_symbols(table):  # codes may look like dates
        table, time = with_time(table)
    named = _named_as_symbols(table)
    dates = read_dates(table, time)
    columns = other_than(without_blanks(table), time)
    symbols = first(named or of_kind(columns, "text"))
    if not symbols:
        if dates is not None:
            names = column_names(columns)
            by_symbol = [weights_or_blanks(table, column) for column in columns]
            return dated_weights(np.transpose(by_symbol), dates, names)
        if len(columns) != 2 or columns[0].labels:
            raise InputError(f"The weights have neither a column of symbols nor dates. {_FORMS}")
        symbols = columns[0]
    others = other_than(columns, symbols)
    for column in others:
        if column.matches(SHORT).any():
            raise InputError(
                f"The column {column.name!r} marks shorts. Give those a minus sign instead."
            )
    if symbols.labels and not (named or called(columns, "weight")):
        raise InputError(f"The header must name the symbols or the weights. {_FORMS}")
    weights = amounts_in(table, _weight_column(others))
    if (row := first_true(np.isnan(weights))) is not None:
        raise InputError(f"The weight of {symbols.text[row]!r} is missing. Give a number, or 0.")
    return pivot(symbols.text.tolist(), weights, dates)


def _named_as_symbols(table: Table) -> list[Column]:
    """Return the columns that hold symbols. Numbers under Asset1 and Asset2 are weights."""
    named = with_role(table, "symbol")
    if len(named) == 1 and named[0].kind == "number":
        [column] = named
        is_plain = not (other_words(column.name) or column.is_called(r"\d"))
        if is_plain or all(map(str.isdigit, column.head(50))):
            return named
    return of_kind(named, "text")


def _weight_column(columns: list[Column]) -> Column:
    candidates = called(columns, "^weight") or of_kind(columns, "number") or columns
    if len(candidates) != 1 or called(candidates, "price|close|shares|quantity|qty|units"):
        raise InputError(
            f"One column must be called weight; beside the symbols are "
            f"{quoted(columns) or 'no other'}. Choose one with --weights-column, by its name or "
            "position."
        )
    return candidates[0]


def amounts_in(table: Table, column: Column, kind: str = "weight") -> np.ndarray:
    """Return a column of amounts as floats, divided by 100 if its header marks percentages."""
    values = table.numbers(column)
    if (row := first_true(abs(values) > _LARGEST)) is not None:
        raise InputError(f"{table.where(row)}: {values[row]:g} is too large to be a {kind}.")
    return values / 100 if "%" in column.name and not has_percent_signs(column) else values


def has_percent_signs(column: Column) -> bool:
    """Return whether the cells are written as 5%, which parsing has divided by 100."""
    return "%" in "".join(column.head(50))


def pivot(
    symbols: Sequence[str] | np.ndarray,
    amounts: np.ndarray,
    dates: pd.Index | None,
    kind: str = "weight",
) -> pd.DataFrame:
    """Return amounts with a column for each symbol, whose rows are added up unless of weights."""
    rows = pd.MultiIndex.from_arrays([[0] * len(symbols) if dates is None else dates, symbols])
    if kind == "weight" and (row := first_true(rows.duplicated())) is not None:
        when = "" if dates is None else f" on {label(dates[row])}"
        raise InputError(f"{symbols[row]!r} has two weights{when}. Add them up, or remove one.")
    sums = pd.Series(amounts, rows).groupby(level=[0, 1]).sum()
    return sums.unstack(fill_value=0.0).rename_axis(index=None, columns=None)


def dated_weights(
    weights: ArrayLike, dates: pd.Index | None, symbols: Sequence[str] | np.ndarray
) -> pd.DataFrame:
    """Return weights of shape (n_dates, n_symbols) in order, without the dates that are blank."""
    frame = pd.DataFrame(weights, dates, symbols)
    for axis in frame.axes:
        if axis.has_duplicates:
            raise InputError(
                f"There are two sets of weights for {label(axis[axis.duplicated()][0])}. Add them "
                "up, or remove one."
            )
    return frame.dropna(how="all").fillna(0.0).sort_index()


def weights_or_blanks(
    table: Table, column: Column, symbols: np.ndarray | None = None
) -> np.ndarray:
    """Return a column's weights, with NaN for none, or raise for an unknown weight.

    They are those of the rows' `symbols`, or else of the symbol that heads the column.
    """
    weights = amounts_in(table, column)
    # An empty cell or a dash means that nothing is held. #N/A means that nobody knows.
    is_unknown = np.isnan(weights) & ~column.matches("[-\u2013\u2014]*")
    if (row := first_true(is_unknown)) is not None:
        symbol = column.name if symbols is None else symbols[row]
        raise InputError(
            f"{table.where(row)}: the weight of {symbol!r} is missing "
            f"('{column.text[row]}'). Give a number; 0 or an empty cell means no holding."
        )
    return weights
