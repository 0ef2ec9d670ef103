"""A table's rows in time order, with each time once, from --start to --end."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.errors import InputError, RowError, first_true
from smc_stack.notices import warn
from smc_stack.reading.tables.options import INFERRED, Options
from smc_stack.reading.tables.table import Table
from smc_stack.reading.times.date_parts import times_of_day
from smc_stack.reading.times.parsing import is_monotonic, parse, plain_digits
from smc_stack.reading.times.zones import INSTANTS, LOCAL_DATES, dates_of_midnights, in_zone
from smc_stack.series import clock, has_dates, label

_MOST_BAD_DATES = 20


class Timeline(NamedTuple):
    """A table's parsed times, and the format of any text that they came from."""

    times: pd.Index
    """One time for each row, in the table's own order."""
    date_format: str | None = None
    clock_digits: int | None = None
    """4 or 6, if a second column has the times of day as HHMM or HHMMSS."""

    @property
    def is_dated(self) -> bool:
        return self.date_format is not None or clock(self.times) is not None


def read_times(table: Table, options: Options = INFERRED) -> Timeline:
    """Parse a table's time column, joined with any adjacent column of times of day.

    Without a column, the times are the data's own index or the rows' positions.
    """
    column = table.time
    if column is None:
        return Timeline(table.lines if table.from_python else pd.RangeIndex(table.n_rows))
    is_empty = (column.cells == "").to_numpy(bool) if column.is_text else column.cells.isna()
    if (row := first_true(is_empty)) is not None:
        raise RowError(
            f"{table.where(row)} has a value but no time in column {column.name!r}. Correct or "
            "remove it.",
            row,
        )
    date_format = digits = None
    hint = options.date_hint
    if column.cells.dtype.kind == "M":
        times = pd.Index(column.cells)
    else:
        clocks, digits = times_of_day(table, column, options.clock_digits)
        cells = column.text if clocks is None else plain_digits(column.text) + " " + clocks
        times, date_format = parse(cells, table, options.date_format, hint, options.timezone)
    if has_dates(times):
        if not options.timezone and (days := dates_of_midnights(times, hint)) is not None:
            times = days
            date_format = LOCAL_DATES
        times = in_zone(times, options.timezone, hint)
        if times.tz:
            date_format = INSTANTS
    return Timeline(times.rename("time"), date_format, digits)


class RowsInSpan(NamedTuple):
    """The rows of a table that lie from --start to --end, and those before them."""

    timeline: Timeline
    """The times of `rows`."""
    rows: np.ndarray
    """Positions in the table of all the rows whose times can be parsed."""
    inside: np.ndarray
    """Positions in `rows` of those in the span, in the table's order."""
    before: np.ndarray
    """Positions in `rows` of those before the span, latest first."""


def span_of(table: Table, options: Options) -> RowsInSpan:
    """Parse a table's times, and find the rows between the start and the end in `options`.

    A bad date or a malformed line raises `InputError` only if it could lie in that span.
    """
    timeline, rows, bad_dates = _readable_times(table, options)
    if not options.has_span:
        return RowsInSpan(timeline, rows, inside=rows, before=rows[:0])
    times = clock(timeline.times)
    if times is None:
        raise InputError("--start and --end need dates, and these data have none.")
    order = times.argsort(kind="stable")
    wanted = within(times[order], options.start, options.end)
    if wanted.stop <= wanted.start:
        raise InputError(
            f"No rows lie between --start and --end: the data run from {label(times[order[0]])} "
            f"to {label(times[order[-1]])}."
        )
    inside = np.sort(order[wanted])
    # Whatever lies between the span and the nearest row that is surely outside it may be in it.
    padded = np.r_[-1, rows, table.n_rows]
    above = padded[inside[0]]
    below = padded[inside[-1] + 2]
    if doubtful := [row for row in bad_dates if above < row < below]:
        raise bad_dates[min(doubtful)]
    if table.faults:
        padded_lines = np.r_[0, table.lines, np.inf]
        table.check_lines(after=padded_lines[above + 1], before=padded_lines[below + 1])
    return RowsInSpan(timeline, rows, inside, before=order[: wanted.start][::-1])


def _readable_times(
    table: Table, options: Options
) -> tuple[Timeline, np.ndarray, dict[int, RowError]]:
    """Return the times that can be parsed, their rows, and the errors of the few other rows.

    Without a span every row counts, so the first bad date raises.
    """
    rows = np.arange(table.n_rows)
    bad_dates: dict[int, RowError] = {}
    while True:
        try:
            return read_times(table.take(rows), options), rows, bad_dates
        except RowError as error:
            bad_dates[rows[error.row]] = error
            if not options.has_span or len(bad_dates) > _MOST_BAD_DATES or len(rows) < 3:
                raise bad_dates[min(bad_dates)] from None
            rows = np.delete(rows, error.row)


def order_of(table: Table, times: pd.Index, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the rows' positions, oldest first and without exact repeats, and a note for the user.

    The note says whether rows were sorted or dropped. Two different values for one time raise
    `InputError`.
    """
    times = times if table.time else clock(times)
    if times is None:
        return np.arange(len(values)), ""
    rows = times.argsort(kind="stable")
    remark = ""
    if not times.is_monotonic_increasing:
        remark = ", newest first" if times.is_monotonic_decreasing else ", sorted"
    repeats = np.flatnonzero(times[rows].duplicated())
    for first, second in zip(rows[repeats - 1], rows[repeats], strict=True):
        if not np.array_equal(values[first], values[second], equal_nan=True):
            raise InputError(
                f"{table.where(first)} and {table.where(second).lower()} give two values for "
                f"{label(times[first])}: {values[first]} and {values[second]}. If the file "
                "holds several series, use `smc-stack panel`, with --symbol-column if need be. If "
                "another column has the times, give --date-column. Otherwise remove one of the "
                "two, or leave that time out with --start or --end."
            )
    if not is_monotonic(times.unique()):  # downloads that overlap are in order but for repeats
        warn(
            "rows_sorted",
            "The rows were not in time order, and have been sorted. Check that the dates are read "
            "as you mean them.",
        )
    if len(repeats):
        remark += f", {len(repeats)} repeat(s) dropped"
    return np.delete(rows, repeats), remark


def within(dates: pd.Index, start: object, end: object) -> slice:
    """Return the slice of sorted dates from `start` to `end`, where a date covers its whole day.

    Both ends are included.
    """
    bounds = []
    for bound in start, end:
        if isinstance(bound, str) and not re.match(r"\d{4}-|\d{1,4}$", bound):
            raise InputError(
                f"{bound!r} is not a date for --start or --end. Write it as 2019-12-31."
            )
        bounds.append(None if bound is None else str(bound).removesuffix(" 00:00:00"))
    try:
        return dates.slice_indexer(*bounds)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"--start {start} or --end {end} is not a date. Write them as 2019-12-31."
        ) from None
