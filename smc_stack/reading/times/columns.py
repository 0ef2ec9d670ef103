"""The column that holds a table's times, and the columns that only number or label its rows."""

from contextlib import suppress
from dataclasses import replace
from re import fullmatch

import numpy as np
import pandas as pd

from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.tables.choice import first, of_kind, other_than, with_role
from smc_stack.reading.tables.lookup import find, only
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import roles_of, words_of
from smc_stack.reading.times.date_parts import (
    TIME_OF_DAY,
    leading_numbers,
    starts_with_integers,
    times_of_day,
    with_joined_dates,
)
from smc_stack.reading.times.numeric import candidate_times, look_like_dates
from smc_stack.reading.times.parsing import is_monotonic, parse
from smc_stack.series import as_floats

_VALUE_ROLES = ("close", "price", "return", "other")
_LETTER = r"[^\x00-@\[-`{-\x7f]"  # a letter of any script, for both Python's and Arrow's regex
_WORDED_DATE = (
    r"(?:^|\D)(?:19|20)\d\d(?:\D|$)|^\d{1,4}\W\d\d?\W\d{1,4}\b"
    rf"|^(?:\d\d?\W?)?{_LETTER}{{3,}}\W+\d\d$"
)


def with_time(table: Table, name: str | None = None) -> Table:
    """Return the table with its dates gathered in one column, which is its `time`.

    `name` is the user's choice of column: None to detect it, or "none" to do without.
    """
    if name is None:
        table = with_joined_dates(table)
        return replace(table, time=time_column(table))
    is_undated = name == "none" and not find(table, name)
    return replace(table, time=None if is_undated else only(table, name))


def time_column(table: Table) -> Column | None:
    """Return the column that holds the table's times, or None.

    A column that looks like dates is chosen even if it cannot be parsed, so that the user is told
    why.
    """
    if dated := of_kind(table, "date"):
        # Ranking reads every cell, which would add two fifths to a long file's time.
        return max(dated, key=_fitness_as_times) if len(dated) > 1 else dated[0]
    if len(table.columns) < 2:
        return None
    named = [
        column
        for column in with_role(table, "time")
        if not column.has_role(*_VALUE_ROLES) or is_timestamp(column)
    ]
    if named:
        numbered = of_kind(named, "number")
        return next(filter(_numeric_formats, numbered), (numbered or named)[0])
    # Otherwise times stand first, or after a count of rows, or under an empty header.
    numbered = of_kind(table.columns[:20], "number")
    unnamed = [c for c in numbered if not c.labels and any(other.labels for other in numbered)]
    leading = numbered[:-1][: 2 if numbered and is_counter(numbered[0]) else 1]
    return first(filter(_holds_numeric_times, leading + unnamed)) or first(
        filter(_looks_like_dates, table.columns[:-1][:3] + unnamed)
    )


def is_counter(column: Column) -> bool:
    """Return whether a column only numbers the rows, upwards or downwards and allowing gaps."""
    if not starts_with_integers(column) or column.has_role("close", "price", "return"):
        return False
    if not is_monotonic(pd.Index(leading_numbers(column, 20))):  # a quick way out for a volume
        return False
    values = leading_numbers(column)
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if len(values) < 3 or (values % 1).any() or not (steps > 0).all():
        return False
    is_unnamed = column.position == 0 and column.is_called("^(1|x|index|unnamed.*)$")
    is_even = len(values) > 9 and np.ptp(steps) == 0
    return is_unnamed or is_even or np.mean(steps == 1) > 0.7


def without_counters(columns: list[Column]) -> list[Column]:
    """Drop the columns that only number the rows, unless no column would remain."""
    return [column for column in columns if not is_counter(column)] or columns


def is_timestamp(column: Column) -> bool:
    """Return whether a column with a time word in its name, such as close_time, holds times."""
    if not column.has_role("time") or column.kind == "missing":
        return False
    if column.kind != "number":
        return bool(column.kind == "date" or fullmatch(TIME_OF_DAY, column.cells.iloc[0]))
    return starts_with_integers(column) and bool(_numeric_formats(column) - {"excel"})


def _numeric_formats(column: Column) -> set[str]:
    """Return the date formats that the numbers in a column could have."""
    values = leading_numbers(column)
    return set(candidate_times(values[np.isfinite(values)]))


def _holds_numeric_times(column: Column) -> bool:
    """Return whether a numeric column is monotonic and holds times, not a count of rows."""
    values = leading_numbers(column)
    if column.has_role(*_VALUE_ROLES, "open") or not is_monotonic(pd.Index(values)):
        return False
    steps = np.diff(values)
    if len(steps) > 1 and (abs(steps) == 1).all() and values.max() < 100_000:
        # A count of rows, unless it is years that run backwards.
        return 1800 < values[-1] < values[0] < 2200
    is_row_name = is_counter(column) and values.max() < 10_000 and values[0] < 100
    return not is_row_name and bool(candidate_times(values))


def _looks_like_dates(column: Column) -> bool:
    """Return whether a column that is not named as a time holds mostly date-like cells."""
    if column.has_role(*_VALUE_ROLES, "open", "high", "low", "symbol") or not column.is_text:
        return starts_with_integers(column) and not column.labels and _are_compact(column.text)
    sample = column.cells.iloc[:: max(len(column.cells) // 500, 1)]
    if column.kind == "number":
        return _are_compact(sample)
    is_varied = sample.nunique() > max(len(sample) / 50, 2)
    return column.kind == "text" and is_varied and sample.str.contains(_WORDED_DATE).mean() > 0.8


def _are_compact(cells: pd.Series) -> bool:
    """Return whether most cells are dates that are written as one number, such as 20240131."""
    digits = cells.str.replace(r"^(\d\d?)[.,](\d{6})$", r"\1\2", regex=True)
    return look_like_dates(as_floats(digits))


def _names_only_a_time(column: Column) -> bool:
    """Return whether a name is like Date or Trade Date, and unlike Settlement Date or Expiry."""
    words = words_of(" ".join(column.labels[-1:])) - {"trade", "trading", "start", "unnamed"}
    return all(roles_of(word) & {"time", "open"} for word in words)


def _fitness_as_times(column: Column) -> tuple[bool, bool, int, bool]:
    """Rank a column of dates: one that varies, under a plain name, or else repeats least."""
    count = column.cells.nunique()
    is_plain = _names_only_a_time(column)
    return count > 1, is_plain, 0 if is_plain else count, column.has_role("time")


def warn_of_other_dates(table: Table) -> None:
    """Warn if neither names nor values say which of two different columns dates the rows."""
    time = table.time
    if time is None or _names_only_a_time(time):
        return
    for column in of_kind(table, "date"):
        is_rival = column.cells.nunique() > 0.9 * time.cells.nunique()
        if is_rival and not column.cells.equals(time.cells):
            warn(
                "other_date_column",
                f"The rows are dated by {time.name!r}, but {column.name!r} could date them too. "
                "Choose one with --date-column.",
                subject=column.name,
            )
            return


def rough_order(table: Table) -> np.ndarray | None:
    """Return the rows' positions oldest first, or None if the times cannot be parsed unaided."""
    if time := table.time:
        with suppress(InputError):
            times = time.cells
            if times.dtype.kind != "M":
                times, _ = parse(time.text, table)
            return np.asarray(times.argsort(kind="stable"))
    return None


def splitting_column(table: Table) -> Column | None:
    """Return a column of labels, such as symbols, that tells apart rows with the same time.

    Its name does not matter. The result is None if times seldom repeat or no column does that.
    """
    labels = [c for c in table.columns[:50] if c.kind == "text" or c.has_role("code", "symbol")]
    time = table.time
    if time is None or not labels:
        return None
    clocks, _ = times_of_day(table, time)
    keys = pd.DataFrame({"day": time.cells, "clock": clocks})
    if keys.duplicated().mean() < 0.1:
        return None
    for column in other_than(labels, time):
        repeats = column.cells.nunique() <= len(keys) / 3
        if repeats and keys.assign(label=column.cells).duplicated().mean() < 0.02:
            return column
    return None
