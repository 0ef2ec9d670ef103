"""Files that are not one series: log scores, outside forecasts and data for regression."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from smc_stack.aliases import TableSource
from smc_stack.errors import InputError
from smc_stack.reading.tables import lookup, numbers
from smc_stack.reading.tables.choice import (
    called,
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
from smc_stack.reading.times.timeline import Timeline, order_of, read_times, span_of
from smc_stack.saved.tables import from_text


def _check_distinct_names(columns: Sequence[Column]) -> None:
    for name, count in Counter(column.name for column in columns).items():
        if count > 1:
            raise InputError(f"Two columns are called {name!r}. Give each its own name.")


def _numbers_in(table: Table, columns: Sequence[Column]) -> pd.DataFrame:
    _check_distinct_names(columns)
    values = {column.name: table.numbers(column) for column in columns}
    return pd.DataFrame(values, range(table.n_rows))


def read_dated_table(source: TableSource) -> pd.DataFrame:
    """Return a file's columns of numbers, indexed by its column of times or of row numbers."""
    return _dated(read_table(source))


def read_dated_tables(source: TableSource) -> dict[str | None, pd.DataFrame]:
    """Return such a table for each value in a column `symbol`, or the only one under None."""
    table = read_table(source)
    if column := first(called(table, "^symbol$")):
        rows_of = column.text.groupby(column.text, sort=False).indices
        return {symbol: _dated(table.take(rows)) for symbol, rows in rows_of.items()}
    return {None: _dated(table)}


def _dated(table: Table) -> pd.DataFrame:
    table, time = with_time(table)
    if time is None:
        raise InputError("It needs a column of the times that are forecast, such as `date`.")
    values = _numbers_in(table, other_than(of_kind(table, "number", "missing"), time))
    return values.set_axis(read_times(table, time).times)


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
        if len(infinite := np.argwhere(scores == np.inf)):
            row, position = infinite[0]
            raise InputError(
                f"{table.where(row)}: the log score of {experts[position].name!r} is plus "
                "infinity. Use a number, -inf for a density of zero, or an empty cell for no "
                "predictive."
            )
        if time := first(of_kind(labels, "date")):
            timeline = read_times(table, time, options)
            rows, _ = order_of(table, timeline, scores.to_numpy())
            return scores.set_axis(timeline.times).iloc[rows]
    if label := first(labels):
        if label.kind == "number":
            scores.index = pd.to_numeric(label.cells, errors="coerce")
        else:
            scores.index = label.cells.map(from_text)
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
        time = first(of_kind(table, "date"))
        if options.date_column:
            table, time = with_time(table, options.date_column)
        span = span_of(table, time, options)
        table = table.take(span.rows[span.inside])
        time = time and table[time]
        timeline = Timeline(span.timeline.times[span.inside], time)
        outcome = table.columns[-1] if target is None else lookup.only(table, target)
        inputs = other_than(table.numeric(), outcome, time)
        if outcome.labels:  # an unnamed index is no input
            inputs = [column for column in inputs if column.labels]
        _check_distinct_names([*inputs, outcome])
        x = _numbers_in(table, inputs)
        if classes and all(isinstance(name, str) for name in classes):
            cells = outcome.text.astype(object)
            y = cells.mask(numbers.missing(outcome.text) & ~cells.isin(classes))
        else:
            y = pd.Series(table.numbers(outcome))
        rows, _ = order_of(table, timeline, np.column_stack([x, pd.factorize(y)[0]]))
        index = timeline.times[rows].rename("time")
        return y.iloc[rows].set_axis(index).rename(outcome.name), x.iloc[rows].set_axis(index)
