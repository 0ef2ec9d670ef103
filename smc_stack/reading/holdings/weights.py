"""Plain weights: a mapping, a table with no header, or a table with a column for each symbol."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smc_stack.errors import InputError, first_true
from smc_stack.reading.holdings.as_of import read_dates
from smc_stack.reading.holdings.rows import SHORT
from smc_stack.reading.holdings.words import SYMBOL_ROLES, role_of
from smc_stack.reading.tables.choice import (
    called,
    column_names,
    first,
    listing,
    of_kind,
    other_than,
    with_role,
    without_blanks,
)
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.times.columns import with_time
from smc_stack.series import label

_LARGEST = 1e18  # more than any amount of money, and its square does not overflow
_FORMS = "Give the columns symbol,weight; or date,symbol,weight; or a date and one for each symbol."


def check_sizes(amounts: pd.DataFrame, kind: str) -> None:
    """Raise `InputError` if the amounts are all zero, or too small to compute with."""
    sizes = amounts.abs().max(axis=1)
    if not sizes[sizes > 0].min() >= 1 / _LARGEST:  # the least of none is NaN
        raise InputError(
            f"Every {kind} is zero, or too small to compute with. Give at least one holding, or "
            "scale them up."
        )


def check_no_row_is_lost(table: Table) -> None:
    """Raise `InputError` if a line, likely a holding, was skipped as a header or a footer."""
    header_lines = [len(column.labels) for column in table if column.kind != "missing"]
    if min(header_lines, default=0) > 1 or table.footer_lines:
        raise InputError(
            f"What stands above {table.where(0).lower()} or below {table.where(-1).lower()} is "
            "neither the header nor a row of weights. Correct or remove it."
        )


def weights_in(table: Table) -> pd.DataFrame:
    """Return the weights in a long or wide table, with a column for each symbol."""
    if len(table.columns) != 2 or not _named_as_symbols(table):  # codes may look like dates
        table = with_time(table)
    named = _named_as_symbols(table)
    dates = read_dates(table)
    columns = other_than(without_blanks(table), table.time)
    symbols = first(named or of_kind(columns, "text"))
    if not symbols:
        if dates is not None:
            by_symbol = [weights_or_blanks(table, column) for column in columns]
            return dated_weights(np.transpose(by_symbol), dates, column_names(columns))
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
    are_codes = len(named) == 1 and (
        role_of(named[0].name) in SYMBOL_ROLES or all(map(str.isdigit, named[0].head(50)))
    )
    return of_kind(named, "text", "number") if are_codes else of_kind(named, "text")


def _weight_column(columns: list[Column]) -> Column:
    candidates = called(columns, "^weight") or of_kind(columns, "number") or columns
    if len(candidates) != 1 or called(candidates, "price|close|shares|quantity|qty|units"):
        raise InputError(
            f"One column must be called weight; beside the symbols are "
            f"{listing(columns) or 'no other'}. Choose one with --weights-column, by its name or "
            "position."
        )
    return candidates[0]


def amounts_in(table: Table, column: Column) -> np.ndarray:
    """Return a column of amounts as floats, divided by 100 if its header marks percentages."""
    values = table.numbers(column)
    table.check_cells(column, abs(values) > _LARGEST, "is too large for a holding. Correct it.")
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


def weights_or_blanks(table: Table, column: Column) -> np.ndarray:
    """Return a column's weights, with NaN for none, or raise for an unknown weight."""
    weights = amounts_in(table, column)
    # An empty cell or a dash means that nothing is held. #N/A means that nobody knows.
    table.check_cells(
        column,
        np.isnan(weights) & ~column.matches("[-\u2013\u2014]*"),
        "means that the weight is missing. Give a number; 0 or an empty cell means no holding.",
    )
    return weights
