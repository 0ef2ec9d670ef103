"""Dates that are spread over several columns: year, month and day, or a day and a time of day."""

from dataclasses import replace
from re import fullmatch

import numpy as np
import pandas as pd

from smc_stack.containers import map_values
from smc_stack.reading.tables.arrow import TEXT, as_array
from smc_stack.reading.tables.choice import first, of_kind
from smc_stack.reading.tables.dates import full_year
from smc_stack.reading.tables.numbers import all_match
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.times.numeric import read_as
from smc_stack.reading.times.parsing import plain_digits
from smc_stack.series import as_floats

TIME_OF_DAY = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?"


def leading_numbers(column: Column, count: int = 5000) -> np.ndarray:
    """Return a column's first cells as floats, with NaN for any but plain numbers."""
    cells = column.cells.head(count)
    return as_floats(plain_digits(cells) if column.is_text else cells)


def _starts_with(column: Column, pattern: str) -> bool:
    return all(fullmatch(pattern, cell) for cell in column.head(3))


def starts_with_integers(column: Column) -> bool:
    """Return whether a column is numeric and its first three cells are non-negative integers."""
    return column.kind == "number" and _starts_with(column, r"\d+([.,]0+)?")


def with_joined_dates(table: Table) -> Table:
    """Return the table with any separate year, month and day columns merged into one of dates."""
    if of_kind(table, "date"):
        return table
    integers = [
        column
        for column in table.columns[:12]
        if starts_with_integers(column) or _starts_with(column, r"(1\W9|2\W0)\d\d")  # as 2,019
    ]
    if named := _named_parts(integers):
        parts = list(named.values())
        stamps = _iso_dates(named)
    elif parts := _unnamed_parts(integers):  # which is the day is then proved, as for any date
        left, middle, right = map(_two_digits, parts)
        stamps = left + "/" + middle + "/" + right
    else:
        return table
    columns = [replace(c, kind="missing", labels=()) if c in parts else c for c in table]
    position = min(column.position for column in parts)
    columns[position] = Column(
        labels=("year, month and day",),
        data=as_array(stamps.fillna("")),
        kind="date",
        position=position,
    )
    return replace(table, columns=columns)


def _two_digits(column: Column) -> pd.Series:
    """Return a column of integers as text, padded with zeros to at least two digits."""
    return plain_digits(column.text).str.zfill(2)


def _iso_dates(parts: dict[str, Column]) -> pd.Series:
    """Join the year, month and any day, hour and minute columns into ISO date strings."""
    text = map_values(_two_digits, parts)
    year = text["year"]
    if leading_numbers(parts["year"])[0] < 100:
        year = full_year(pd.to_numeric(year, errors="coerce")).astype(TEXT)
    days = year + "-" + text["month"] + "-" + text.get("day", "01")
    return days + " " + text["hour"] + ":" + text.get("minute", "00") if "hour" in text else days


def _named_parts(integers: list[Column]) -> dict[str, Column]:
    """Return the columns named as parts of a time, or nothing without a year and a month."""
    parts = {
        name: column
        for column in reversed(integers)
        for name in ("year", "month", "day", "hour", "minute")
        if column.has_role(name) and column.name.isalpha()
    }
    if "hour" not in parts:
        parts.pop("minute", None)
    is_date = (
        "year" in parts and "month" in parts and np.nanmax(leading_numbers(parts["month"])) < 100
    )
    return parts if is_date else {}


def _unnamed_parts(integers: list[Column]) -> list[Column]:
    """Return three adjacent columns whose values form valid dates, or an empty list."""
    for start in range(len(integers) - 2):
        parts = integers[start : start + 3]
        left, middle, right = map(leading_numbers, parts)
        for year, month, day in (left, middle, right), (right, middle, left), (right, left, middle):
            compact = np.where((month <= 12) & (day <= 31), 10_000 * year + 100 * month + day, 0)
            if read_as(compact, "%Y%m%d").notna().mean() > 0.9:
                return parts
    return []


def times_of_day(
    table: Table, dates: Column, digits: int | None = None
) -> tuple[pd.Series | None, int | None]:
    """Return the times of day in the column after the dates, or None if it holds none.

    The second result is 4 or 6 if they are written as HHMM or HHMMSS, and otherwise None. `digits`
    is that number from an earlier file.
    """
    column = first(table.columns[dates.position + 1 :])
    if column and column.is_text:
        if all_match(column.cells.head(50), TIME_OF_DAY):
            return column.cells, None
        cells = plain_digits(column.cells)
        if column.is_called("time") and all_match(cells, r"\d{1,6}"):
            digits = 6 if cells.str.len().max() > 4 else digits or 4
            hhmmss = cells.str.zfill(digits).str.ljust(6, "0")
            return hhmmss.str.replace("(..)(..)(..)", r"\1:\2:\3", regex=True), digits
    return None, None
