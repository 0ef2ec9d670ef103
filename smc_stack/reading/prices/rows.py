"""The rows of a table that make up its series: those with a value in the span, in time order."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.arrays import not_nan
from smc_stack.errors import InputError, TooLittleDataError, first_true
from smc_stack.reading.prices.roles import is_crsp_price
from smc_stack.reading.prices.values import (
    CRSP_CODES,
    codes_are_impossible,
    is_halted,
    look_like_returns,
    without_codes,
)
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.times.timeline import Timeline, order_of, span_of
from smc_stack.series import label

_ROWS_BEFORE = 60  # the rows that are searched for the price before a span


class ParsedColumn(NamedTuple):
    """The series' column as numbers."""

    values: np.ndarray
    """One for each row of the table, with NaN for a missing value or its code."""
    is_bad: np.ndarray
    """A mask of the cells that are neither numbers nor missing."""
    decimal: str
    has_codes: bool
    """Whether codes such as -999 stand for a missing value."""


def parse_column(table: Table, column: Column, options: Options) -> ParsedColumn:
    """Parse the series' column as numbers, and replace missing-value codes such as -999 by NaN."""
    is_price = options.kind == "prices" if options.kind else column.has_role("close", "price")
    ratios_only = is_price and options.return_type != "change"
    values, is_bad = table.parsed(column, ratios_only)
    has_codes = codes_are_impossible(values) if options.has_codes is None else options.has_codes
    values = without_codes(values, options, has_codes)
    if options.missing is None and column.is_called("^(dly|mth|dl)?retx?$"):
        # CRSP marks why there is no return, with a letter or with a loss of over 100%.
        is_bad &= ~column.matches("[A-Z]")
        if np.isin(values[values < -1], CRSP_CODES).all():
            values[values < -1] = np.nan
    if is_crsp_price(column) and options.kind != "returns":
        values = abs(values)  # a minus marks the middle of the bid and the ask
    return ParsedColumn(values, is_bad, table.decimal_of(column, ratios_only), has_codes)


class SelectedRows(NamedTuple):
    """The rows of a span in time order, after a few earlier ones that may hold the price before."""

    rows: np.ndarray
    """Positions in the table."""
    times: pd.Index
    values: np.ndarray
    n_before: int
    """How many of the rows precede the span."""
    timeline: Timeline
    remark: str
    """Whether rows were sorted or dropped, in words for the user."""


def select_rows(
    table: Table, column: Column, cells: ParsedColumn, options: Options
) -> SelectedRows:
    """Return the rows that have a value in the requested span, or raise if one is invalid."""
    rows = np.flatnonzero(not_nan(cells.values) | cells.is_bad)
    if not len(rows):
        table.check_lines()
        raise TooLittleDataError(
            f"The column {column.name!r} has no values. Choose another with --column."
        )
    timeline, readable, inside, before = span_of(table.take(rows), options)
    rows = rows[readable]
    values = cells.values[rows]
    times = (
        timeline.times if timeline.is_dated or table.from_python else pd.Index(rows, name="time")
    )
    part = table.take(rows[inside])
    part.check_cells(part[column], cells.is_bad[rows[inside]])
    part.check_cells(
        part[column], np.isinf(values[inside]), "is infinite. Correct it, or leave the cell empty."
    )
    order, remark = order_of(part, times[inside], values[inside])
    # The earlier rows end at any fault, past which the first return would span more than it seems.
    before = before[:_ROWS_BEFORE]
    is_valid = np.isfinite(values[before]) & ~table.lines[rows[before]].isin(list(table.faults))
    if len(before) > 1 and times[before[0]] == times[before[1]]:
        is_valid[0] &= values[before[0]] == values[before[1]]
    before = before[: first_true(~is_valid)]
    chosen = np.append(before[::-1], inside[order])
    return SelectedRows(rows[chosen], times[chosen], values[chosen], len(before), timeline, remark)


def usable_rows(
    table: Table, selected: SelectedRows, options: Options
) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the selected rows that the series keeps, and of prices of zero for no trade.

    Prices keep one row before the span, which its first return needs.
    """
    values = selected.values
    is_ratio = options.is_ratio
    halted = is_halted(values) & (is_ratio and options.missing is None)
    kept = ~halted
    kept[: selected.n_before] = False
    if is_ratio and (row := first_true(kept & (values <= 0))) is not None:
        advice = (
            "The column behaves like returns or changes; if it holds those, pass --kind returns."
            if look_like_returns(values[kept])
            else "For a yield, a spread or a price that can reach zero, forecast its changes with "
            "--return-type change. If the value is a mistake, empty its cell, or leave it out with "
            "--start or --end."
        )
        raise InputError(
            f"{table.where(selected.rows[row])}: the price {values[row]:g} at "
            f"{label(selected.times[row])} is not positive, so it has no log return. {advice}"
        )
    if options.kind == "prices":
        previous = np.flatnonzero(~halted[: selected.n_before])[-1:]
        kept[previous] = values[previous] > 0 if is_ratio else True
    if not kept.any():
        raise InputError("Every price between --start and --end is zero. Widen the span.")
    return kept, halted
