"""A series of returns from a table of prices or returns. Every command reads through here."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from smc_stack.aliases import TableSource
from smc_stack.errors import InputError, TooLittleDataError
from smc_stack.notices import warn
from smc_stack.reading.prices.corrections import Corrections, corrected
from smc_stack.reading.prices.fields import warn_if_one_of_many
from smc_stack.reading.prices.jumps import warn_of_splits
from smc_stack.reading.prices.payouts import payout_yields, with_payouts
from smc_stack.reading.prices.roles import adjusted_close, series_column
from smc_stack.reading.prices.rows import parse_column, select_rows, usable_rows
from smc_stack.reading.prices.spacing import warn_of_changed_step
from smc_stack.reading.prices.values import USUAL_CODES, guess_kind
from smc_stack.reading.tables.dates import ORDERS
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import read_table
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.times.columns import warn_of_other_dates, with_time
from smc_stack.reading.times.timeline import Timeline
from smc_stack.series import label

MeasureSources = dict[str, str | bool]
"""The column of each field of a measure, such as "high"; and "is_variance" for a realised one."""


@dataclass
class Reading:
    """A series of prices or returns, with a record of how it was read from its source."""

    values: pd.Series
    kind: str
    """Either "prices" or "returns"."""
    options: Options
    table: Table
    """The series' rows, in time order."""
    unused: Table
    """The rows that have no value of the series, such as coming days."""
    column: Column
    timeline: Timeline
    """The format that the times came in."""
    order_remark: str
    """Whether rows were sorted or dropped, in words for the user."""
    decimal: str
    has_codes: bool
    """Whether codes such as -999 stand for a missing value."""
    corrections: Corrections
    currency: str | None = None
    """The currency of the prices, if Yahoo gave it."""
    measure_sources: MeasureSources | None = None
    """The result of `measured.sources_of`, so that its search and its warnings come once."""
    covariates: str | Table | None = None
    """A run's second file: the table that this call read, or the path that the run remembers."""

    def __post_init__(self) -> None:
        self.times = self.values.index
        self.is_ratio = self.options.is_ratio
        """Whether the returns come from ratios of prices."""
        rates = self.options.payout_rates
        self.payouts = payout_yields(self.table, self.column, rates) if self.is_ratio else {}
        """Each column of payments, as a share of the price."""

    @property
    def returns(self) -> pd.Series:
        """The series as returns, computed from the prices if it holds prices."""
        if self.kind == "returns":
            return self.values / 100 if self.options.percent else self.values
        return self.returns_from(self.values)

    def returns_from(self, prices: pd.Series) -> pd.Series:
        """Return the returns of prices that end with the reading's own rows, with its payouts."""
        with_cash = with_payouts(prices, self.payouts) if self.payouts else None
        return returns_of(prices, self.options.return_type, with_cash)

    @property
    def decided(self) -> str:
        """The reader's choices, in words for the user."""
        holds = "levels, made into changes"
        if self.kind == "returns":
            holds = (
                "returns, divided by 100"
                if self.options.percent
                else "returns, kept in their own unit"
            )
        elif self.is_ratio:
            holds = f"prices, made into {self.options.return_type} returns"
        if self.payouts:
            columns = " and ".join(map(repr, self.payouts))
            holds += f", with any payout in {columns} by which they clearly fall"
        when = f"no time column{self.order_remark}"
        if time := self.table.time:
            date_format = self.timeline.date_format or "dates"
            in_words = ORDERS.get(date_format, date_format)
            when = f"times from {time.name!r} ({in_words}{self.order_remark})"
        rows = f"{len(self.times):,} rows, {label(self.times[0])} to {label(self.times[-1])}"
        if skipped := self.unused.n_rows:
            rows += f", without {skipped} missing value(s)"
        form = self.table.form + (", decimal comma" if self.decimal == "," else "")
        return (
            f"column {self.column.name!r} holds {holds}; {when}; {rows}{self.corrections.remark}; "
            f"{form}"
        )


def returns_of(
    prices: pd.Series, return_type: str, with_cash: pd.Series | None = None
) -> pd.Series:
    """Return the "log" returns, "simple" returns or differences ("change") of a price series.

    `with_cash` has each price plus any payout on its row.
    """
    earlier = prices.to_numpy()[:-1]
    later = (prices if with_cash is None else with_cash).to_numpy()[1:]
    if return_type == "change":
        returns = later - earlier
    else:
        returns = np.log(later / earlier) if return_type == "log" else later / earlier - 1
    return pd.Series(returns, prices.index[1:], name="return")


def interpret(source: "TableSource | Table", options: Options) -> Reading:
    """Choose a source's series and its times, and decide whether it holds prices or returns."""
    table = with_time(read_table(source, options), options.date_column)
    column = series_column(table, options.column)
    _warn_of_rivals(table, column, options)
    cells = parse_column(table, column, options)
    selected = select_rows(table, column, cells, options)
    kind = "prices" if options.return_type == "change" else options.kind
    kind = kind or guess_kind(selected.values[selected.n_before :], column, table)
    options = replace(options, kind=kind)
    kept, halted = usable_rows(table, selected, options)
    is_dated = selected.timeline.is_dated
    if options.splits and not (options.is_ratio and is_dated):
        raise InputError("Splits are for dated prices that become log or simple returns.")
    series = pd.Series(selected.values, selected.times, name="return")[kept]
    series_table = table.take(selected.rows[kept])
    series, corrections = corrected(series, series_table, options)
    if series.empty:
        raise TooLittleDataError("It has only days on which there was no trading.")
    if halts := halted[selected.n_before :].sum():
        corrections.remark = f", {halts} price(s) of zero taken as no trade{corrections.remark}"
    if halted[-1] and is_dated:
        corrections.zero_since = selected.times[np.flatnonzero(~halted)[-1] + 1].isoformat()
    if options.missing is None:
        _warn_of_kept_codes(series, column)
    series_table = series_table.take(np.flatnonzero(corrections.stays))
    return Reading(
        values=series,
        kind=kind,
        options=options,
        table=series_table,
        unused=table.take(np.flatnonzero(np.isnan(cells.values))),
        column=series_table[column],
        timeline=selected.timeline,
        order_remark=selected.remark,
        decimal=cells.decimal,
        has_codes=cells.has_codes,
        corrections=corrections,
    )


def _warn_of_rivals(table: Table, column: Column, options: Options) -> None:
    """Warn of columns that could stand for the series or its times, unless the user has chosen."""
    if options.column is None:
        warn_if_one_of_many(table, column)
    if options.date_column is None:
        warn_of_other_dates(table)
    if options.is_column_remembered and (adjusted := adjusted_close(table, column)):
        warn(
            "adjusted_column_unused",
            f"The run reads {column.name!r}, but {adjusted.name!r} seems to allow for payouts and "
            f'splits. To use it, pass --revise --column "{adjusted.name}"; to keep '
            f'it as it is, --column "{column.name}".',
            subject=adjusted.name,
        )


def _warn_of_kept_codes(series: pd.Series, column: Column) -> None:
    """Warn if the series holds -999 or -9999, which was kept as data but may mean missing."""
    if kept := ",".join(f"{code:g}" for code in USUAL_CODES[1:] if (series == code).any()):
        warn(
            "missing_code_kept",
            f"The column has {kept}, which could be data here and is kept. For a code that stands "
            f"for no value, pass --missing={kept}; --missing none ends this warning.",
            subject=column.name,
        )


def checked(reading: Reading) -> Reading:
    """Return a reading after checking that it can start a new run.

    A single price raises `TooLittleDataError`, and an apparent split or a change of step draws
    a warning.
    """
    if reading.kind == "prices" and len(reading.values) < 2:
        raise TooLittleDataError("It has one price, and a return needs two.")
    if reading.is_ratio:
        warn_of_splits(reading.values, reading.table)
    warn_of_changed_step(reading.times)
    return reading
