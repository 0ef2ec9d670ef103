"""The columns of a list of announcements or splits, chosen by their values and then their names."""

from dataclasses import replace
from re import fullmatch

import numpy as np
import pandas as pd

from smc_stack.arrays import any_finite, nan_where, nans
from smc_stack.containers import also_in
from smc_stack.errors import InputError
from smc_stack.notices import warn
from smc_stack.reading.tables import numbers
from smc_stack.reading.tables.arrow import as_array
from smc_stack.reading.tables.choice import (
    advising,
    called,
    of_kind,
    other_than,
    sole,
    with_role,
    with_word,
)
from smc_stack.reading.tables.dates import looks_like_date
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import without
from smc_stack.reading.times.columns import with_time
from smc_stack.reading.times.timeline import read_times
from smc_stack.series import as_floats, days_of

_CLOCK = r"(?i)(?:T|_|,?\s+(?:at )?)\d\d?(?::\d\d|\s?[AP]M\b).*"
_FIRM = "stock|firm|company|security|issuer|underlying"
_SESSIONS = "(?i)(BMO|AMC|DMH|TAS|TNS)?"  # before the open, after the close, and so on


def _without_clock(column: Column) -> pd.Series:
    """Return the cells that have a digit, without any time of day."""
    cells = column.text.str.replace(_CLOCK, "", regex=True)
    return cells[cells.str.contains(r"\d")]


def _holds_dates(column: Column) -> bool:
    """Return whether most filled cells are dates, which may be written as numbers."""
    cells = _without_clock(column).head(50)
    number = r"\d{5,}(\.\d+)?" if column.has_role("time") else r"(19|20)\d\d[01]\d[0-3]\d(\.0)?"
    count = sum(bool(looks_like_date(cell) or fullmatch(number, cell)) for cell in cells)
    return column.kind == "date" or count > len(cells) / 2


def local_days(table: Table, column: Column) -> np.ndarray:
    """Return each date as it is written, in days since 1970, or NaN where a cell has no digit."""
    cells = _without_clock(column)
    days = nans(table.n_rows)
    if len(cells):
        dates = Column(column.labels, as_array(cells), "date", 0)
        dated = replace(table, columns=[dates], time=dates, lines=table.lines[cells.index])
        with advising("Write each date as 2024-07-25."):
            days[cells.index] = days_of(read_times(dated).times)
    return days


def _ends_periods(table: Table, column: Column, is_named: bool) -> bool:
    """Return whether a column's name or its dates show that it holds the ends of fiscal periods."""
    if column.has_word("end|ending" if is_named else "end|ending|fiscal|period|quarter"):
        return True
    try:
        dates = pd.to_datetime(np.unique(local_days(table, column)), unit="D").dropna()
    except InputError:  # it is raised again if this column is chosen
        return False
    return len(dates) > 3 and dates.is_month_end.all() and np.median(np.diff(dates.month) % 12) != 1


def date_column(table: Table, words: str) -> tuple[Table, Column, list[Column]]:
    """Return the table, its column of the events' dates, and its other columns of dates.

    Among several, the ends of fiscal periods are passed over, and then a name decides: it is
    "date", or has one of these `words`.
    """
    dated = list(filter(_holds_dates, table))
    if not dated:
        table = with_time(table)
        time = table.time
        if time is None or np.isnan(local_days(table, time)).all():
            raise InputError("There must be dates such as 2024-07-25, in a column called date.")
        dated = [time]
    named = called(dated, "^date$") + with_word(dated, words)
    candidates = [column for column in dated if not _ends_periods(table, column, column in named)]
    chosen = sole(
        also_in(candidates, named) or candidates or dated,
        part="the date",
        name="date",
        contents=lambda column: local_days(table, column).tobytes(),
    )
    if not candidates:
        warn(
            "fiscal_dates",
            f"The dates in {chosen.name!r} seem to be the ends of fiscal periods. Give the days of "
            "the events themselves.",
            chosen.name,
        )
    return table, chosen, other_than(dated, chosen)


def split_ratios(table: Table, column: Column) -> np.ndarray:
    """Return a column's ratios of splits, written as 2, 2:1, 2/1 or 2-for-1; else NaN."""
    if not column.is_text:
        return table.floats(column)
    cells = column.cells.str.normalize("NFKC")
    shares = cells.str.replace(",", ".").str.extract(
        r"(?i)^(?P<new>[\d.]+)\s*(?::|/|-?\s*for\s*-?)\s*(?P<old>[\d.]+)$"
    )
    shares = shares.apply(as_floats)
    is_plain = shares["new"].isna()
    plain, _ = numbers.parse(cells, "," if cells[is_plain].str.contains(",").any() else ".")
    ratios = np.where(is_plain, plain, shares["new"] / shares["old"])
    # 10% may be a dividend in shares, and 1:1,000 may have either kind of mark.
    return nan_where(cells.str.contains(r"%|^1[^\d.,]+\d+[.,]\d{3}$"), ratios)


def ratio_column(table: Table, columns: list[Column]) -> Column:
    """Return the column of the splits' ratios."""
    named = with_word(columns, "ratio|splits?|factor")
    if not named:
        raise InputError("It needs a column called ratio, in which 2 means two for one.")
    numeric = [column for column in named if any_finite(split_ratios(table, column))]
    return sole(
        with_word(numeric, "ratio") or numeric or named[:1],
        part="the ratio, with 2 for two for one",
        name="ratio",
        contents=lambda column: split_ratios(table, column).tobytes(),
    )


def kind_column(columns: list[Column]) -> Column | None:
    """Return the column of the announcements' kinds, if there is one.

    Titles such as "Q3 2024 earnings call" are no kinds, since each would occur once.
    """
    candidates = with_word(columns, "kind") or [
        column for column in with_word(columns, "event") if column.matches(r".*\d.*").mean() < 0.5
    ]
    return sole(candidates, part="the kind", name="kind") if candidates else None


def symbol_columns(columns: list[Column]) -> tuple[list[Column], str]:
    """Return the columns that could name each row's series, and the name of any that says so."""
    named = with_role(columns, "symbol") + [
        column
        for column in with_word(columns, f"{_FIRM}|^code$")
        if not without(column.words, f"{_FIRM}|name|code|id")
    ]
    worded = [column for column in of_kind(columns, "text") if not column.matches(_SESSIONS).all()]
    return (named or worded) + with_role(columns, "code"), named[0].name if named else ""
