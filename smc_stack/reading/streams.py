"""Files that are not one series: log scores, outside forecasts and data for regression."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from smc_stack.aliases import TableSource
from smc_stack.errors import InputError
from smc_stack.reading.tables import lookup, numbers
from smc_stack.reading.tables.choice import (
    called,
    check_distinct_names,
    first,
    not_called,
    of_kind,
    other_than,
    without_blanks,
)
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import about, read_table
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.times.columns import with_time, without_counters
from smc_stack.reading.times.timeline import order_of, read_times, span_of
from smc_stack.saved.tables import from_text


def _numbers_in(table: Table, columns: Sequence[Column]) -> pd.DataFrame:
    check_distinct_names(columns)
    return pd.DataFrame({c.name: table.numbers(c) for c in columns}, range(table.n_rows))


def read_dated_table(source: "TableSource | Table") -> pd.DataFrame:
    """Return a file's columns of numbers, indexed by its column of times or of row numbers."""
    table = with_time(read_table(source))
    if table.time is None:
        raise InputError("It needs a column of the times that are forecast, such as `date`.")
    values = _numbers_in(table, other_than(of_kind(table, "number", "missing"), table.time))
    return values.set_axis(read_times(table).times)


def read_dated_tables(source: TableSource) -> dict[str | None, pd.DataFrame]:
    """Return such a table for each value in a column `symbol`, or the only one under None."""
    table = read_table(source)
    if column := first(called(table, "^symbol$")):
        rows_of = column.text.groupby(column.text, sort=False).indices
        return {symbol: read_dated_table(table.take(rows)) for symbol, rows in rows_of.items()}
    return {None: read_dated_table(table)}


def _row_labels(table: Table) -> list[Column]:
    """Return the columns that only label rows: times, counters, and text such as R's row names."""
    numeric = table.numeric()
    counters = other_than(numeric, *without_counters(numeric))
    return [
        column
        for column in table
        if column.is_called("^(time|date)$")
        or column.kind == "date"
        or column in counters
        or (column.position == 0 and not column.labels and table.columns[-1].labels)
        or (column.kind == "text" and table.parsed(column)[1].all())
    ]


def read_scores(source: TableSource, options: Options) -> pd.DataFrame:
    """Read a table of log scores with a column for each expert, leaving out any named "stack".

    Rows stay in the file's order, unless they have dates to sort by.
    """
    with about(source):
        table = read_table(source, options)
        labels = _row_labels(table)
        experts = not_called(other_than(without_blanks(table), *labels), "^stack$")
        scores = _numbers_in(table, experts)
        for column in experts:
            table.check_cells(
                column,
                np.isposinf(scores[column.name]),
                "is a log score of plus infinity. Use a number, -inf for a density of zero, or an "
                "empty cell for no predictive.",
            )
        table = replace(table, time=first(of_kind(labels, "date")))
        if table.time:
            times = read_times(table, options).times
            rows, _ = order_of(table, times, scores.to_numpy())
            return scores.set_axis(times).iloc[rows]
    if label := first(labels):
        scores.index = (
            pd.to_numeric(label.cells, errors="coerce")
            if label.kind == "number"
            else label.cells.map(from_text)
        )
    return scores


def read_stream(
    source: TableSource, target: str | None, classes: Sequence[object] | None, options: Options
) -> tuple[pd.Series, pd.DataFrame]:
    """Read a regression target, and the other numeric columns as its covariates.

    The target is the last column if none is named. `classes` holds its labels, for classification.
    """
    if options.column or options.kind or options.percent or options.return_type != "log":
        raise InputError(
            "A target is used as it stands. Leave out --column, --kind, --percent and "
            "--return-type."
        )
    with about(source):
        table = read_table(source, options)
        table = replace(table, time=first(of_kind(table, "date")))
        if options.date_column:
            table = with_time(table, options.date_column)
        span = span_of(table, options)
        table = table.take(span.rows[span.inside])
        times = span.timeline.times[span.inside]
        outcome = table.columns[-1] if target is None else lookup.only(table, target)
        inputs = other_than(table.numeric(), outcome, table.time)
        if outcome.labels:  # an unnamed index is no input
            inputs = [column for column in inputs if column.labels]
        check_distinct_names([*inputs, outcome])
        x = _numbers_in(table, inputs)
        if classes and all(isinstance(name, str) for name in classes):
            cells = outcome.text.astype(object)
            y = cells.mask(numbers.missing(outcome.text) & ~cells.isin(classes))
        else:
            y = pd.Series(table.numbers(outcome))
        rows, _ = order_of(table, times, np.column_stack([x, pd.factorize(y)[0]]))
        index = times[rows].rename("time")
        return y.iloc[rows].set_axis(index).rename(outcome.name), x.iloc[rows].set_axis(index)
