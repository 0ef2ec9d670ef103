"""The times in a column of text, and the name of their format.

The order of day and month must be proved by the data, and is never assumed. Throughout, `hint` is
the format of an earlier file of the same run, which settles what a few rows cannot.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from pyarrow import ArrowInvalid
from pyarrow.compute import extract_regex

from smc_stack.containers import only_keys
from smc_stack.errors import InputError, RowError, first_true
from smc_stack.reading.tables.arrow import as_array, as_series
from smc_stack.reading.tables.dates import CLOCK, ORDERS, TAIWANESE_DATE, YEAR_FIRST, parse_day
from smc_stack.reading.tables.numbers import all_match, whole_matches
from smc_stack.reading.tables.table import Table
from smc_stack.reading.times.numeric import (
    COMPACT,
    EPOCH_UNITS,
    Candidates,
    candidate_times,
    read_as,
)
from smc_stack.reading.times.zones import INSTANTS, from_offsets
from smc_stack.series import as_floats, wall_clock

_DAY_CLOCK_ZONE = (
    rf"^(?P<day>.*?)(?:(?:[T_]|,?\s+)(?P<clock>{CLOCK}\s*(?:[AaPp]\.?[Mm]\.?)?))?"
    r"\s*(?P<zone>(?:Z|UTC|GMT)?)$"
)
_LOCAL_AND_OFFSET = (
    r"^(?P<local>.*:\d{2}(?:[.,]\d+)?(?:\s*[AaPp][Mm])?)"
    r"\s*(?:UTC|GMT)?(?P<offset>[-+]\d{2}(?::?\d{2})?)$"
)
_GROUPED = "[0-9]{1,3}([., \u00a0\u202f][0-9]{3})+"
_NAMED_MONTH = r"[^\W\d_]{3,9}\W{1,2}\d\d"
_DECIMAL_MONTH = r"(1[6-9]|2[01])\d\d[.,](0[1-9]|1[012]?)"
_ERAS = {"Taiwanese years": 1911, "Buddhist years": -543}


def parse(
    cells: pd.Series,
    table: Table,
    date_format: str | None = None,
    hint: str | None = None,
    zone: str | None = None,
) -> tuple[pd.Index, str]:
    """Return the times in a cell of each of a table's rows, and the name of their format.

    `date_format` is the user's. Without a `zone` to convert to, daily rows keep their dates. A
    `RowError` blames one row, which the caller may be able to do without.
    """
    cells = plain_digits(cells)
    if months := _from_months(cells, date_format, hint):
        return months
    offsets = None
    if _first_matches(cells, _LOCAL_AND_OFFSET):
        local, marks = _regex_groups(cells, _LOCAL_AND_OFFSET)
        cells = local.fillna(cells)
        offsets = _map_unique(marks.fillna("+00"), _offset_minutes, "timedelta64[m]")
    if date_format:
        times = _from_format(cells, date_format.replace("%z", "").strip(), table)
    elif _first_matches(cells, r"\d+([.,]\d+)?([eE]\+?\d+)?"):
        return _from_numbers(cells, table, hint)
    else:
        times, date_format = _from_text(cells, table, hint)
    if offsets is not None:
        times = wall_clock(times)
        # Daily bars are stamped at local midnight, and converting those would move their dates.
        if hint == INSTANTS or not times.is_normalized:
            return from_offsets(times, offsets, hint, zone)
    return times, date_format


def plain_digits(cells: pd.Series) -> pd.Series:
    """Remove the thousands marks or the ".0" that a spreadsheet adds to whole numbers."""
    if _first_matches(cells, _GROUPED) and all_match(cells, _GROUPED):
        return cells.str.replace(r"\D", "", regex=True)
    if _first_matches(cells, r"\d+[.,]0+"):
        return cells.str.replace(r"[.,]0+$", "", regex=True)
    return cells


def is_monotonic(index: pd.Index) -> bool:
    """Return whether the values never fall, or never rise."""
    return index.is_monotonic_increasing or index.is_monotonic_decreasing


def _from_months(
    cells: pd.Series, date_format: str | None, hint: str | None
) -> tuple[pd.Index, str] | None:
    """Parse months written as Jan-15, or as 1994.01 with October as 1994.1, if the rows prove that.

    Jan-15 could also be a day with no year, but then the rows would seem to be years apart.
    """
    if date_format is None and _first_matches(cells, _NAMED_MONTH):
        name = "month and year"
        cells = "1 " + cells
    elif (
        date_format in (None, "%Y.%m", "%Y,%m")
        and _first_matches(cells, _DECIMAL_MONTH)  # which spares a long file the next test
        and all_match(cells, _DECIMAL_MONTH)
    ):
        name = "decimal months"
        if hint != name and not (cells.str.len() == 7).any():
            return None
        cells = cells.str.replace("[.,]", "-", regex=True).str.ljust(7, "0")
    else:
        return None
    months = _map_unique(cells, parse_day, "datetime64[M]")
    steps = abs(np.diff(months.astype(int)))
    is_proved = hint == name or date_format or (steps.any() and np.median(steps[steps > 0]) <= 6)
    return (pd.DatetimeIndex(months), name) if is_proved and not np.isnat(months).any() else None


def _from_format(cells: pd.Series, date_format: str, table: Table) -> pd.DatetimeIndex:
    """Parse cells in the format that the user gave, or raise for one that does not fit."""
    try:
        times = _in_format(cells, date_format)
    except (ValueError, OverflowError, re.error) as error:
        raise InputError(f"--date-format {date_format} cannot be used: {error}") from None
    if (row := first_true(times.isna())) is not None:
        raise RowError(
            f"{table.where(row)}: '{cells.iloc[row]}' does not match --date-format {date_format}.",
            row,
        )
    return times


def _in_format(cells: pd.Series, date_format: str) -> pd.DatetimeIndex:
    """Return the cells as times, with NaT for those that are not in this format."""
    if date_format == "excel" or date_format in EPOCH_UNITS:
        return read_as(_as_numbers(cells), date_format)
    clocks: np.ndarray | np.timedelta64 = np.timedelta64(0, "s")
    if not re.search("%[HI]", date_format):  # a time of day may still follow the date
        cells, clock = _regex_groups(cells, rf"^(?P<day>.*?)(?:[T ]+(?P<clock>{CLOCK}))?$")
        clocks = _times_of_day(clock)
    if date_format in COMPACT:
        return read_as(_as_numbers(cells), date_format) + clocks
    return pd.DatetimeIndex(pd.to_datetime(cells, format=date_format, errors="coerce")) + clocks


def _from_numbers(cells: pd.Series, table: Table, hint: str | None) -> tuple[pd.Index, str]:
    """Parse numbers as compact dates, epoch times, Excel's serial numbers or row numbers."""
    values = _as_numbers(cells)
    were_row_numbers = hint == "row numbers"
    if not were_row_numbers and (candidates := candidate_times(values, hint)):
        return _unambiguous(candidates, cells, table)
    are_whole = not (values % 1).any()
    if are_whole and (were_row_numbers or values.min() <= 1 or values.max() < 10_000):
        return pd.Index(values.astype(np.int64)), "row numbers"
    # To blame the right row, take the formats that a typical value could have.
    typical = values[np.nanargmin(abs(values - np.nanmedian(values)))]
    fits = [
        read_as(values, name).notna()
        if name in COMPACT
        else abs(np.log(np.maximum(values, 1) / typical)) < 1.5
        for name in candidate_times(np.array([typical]))
    ]
    raise _unreadable_date_error(cells, fits, table)


def _from_text(cells: pd.Series, table: Table, hint: str | None) -> tuple[pd.Index, str]:
    """Parse dates and any times of day, in the one order of day, month and year that fits."""
    if re.match(r"(?!25)\d{4}-\d\d-\d\d", cells.iloc[0]):  # the year 25.. is Buddhist
        with suppress(ArrowInvalid):
            return pd.DatetimeIndex(as_array(cells).cast("timestamp[us]").to_pandas()), "ISO"
    day, clock, utc_mark = (part.fillna("") for part in _regex_groups(cells, _DAY_CLOCK_ZONE))
    if _first_matches(cells, rf"\d{{5,8}} {CLOCK}"):
        days, name = _from_numbers(day, table, hint)
        by_order = {} if name == "row numbers" else {name: days}
    else:
        by_order = _days_in_each_order(day, hint)
    clocks = _times_of_day(clock)
    candidates = {name: days + clocks for name, days in by_order.items()}
    valid = {name: times for name, times in candidates.items() if not times.hasnans}
    if not valid:
        raise _unreadable_date_error(cells, map(pd.notna, candidates.values()), table)
    if hint in valid:
        valid = {hint: valid[hint]}
    # A two-digit year comes first only if the rows' order shows it.
    if len(valid) > 1 and YEAR_FIRST in valid:
        in_order = [name for name, times in valid.items() if is_monotonic(times)]
        if YEAR_FIRST not in in_order:
            del valid[YEAR_FIRST]
        elif len(in_order) == 1:
            valid = only_keys(valid, in_order)
    times, name = _unambiguous(valid, cells, table)
    return times.tz_localize("UTC" if (utc_mark != "").any() else None), name


def _days_in_each_order(cells: pd.Series, hint: str | None) -> Candidates:
    """Return the dates in each order of day, month and year, or just once if that is no matter."""
    era = hint if hint in _ERAS else _era_of(cells)
    by_order = {}
    for order in ORDERS:
        to_day = partial(parse_day, order=order, era=_ERAS.get(era, 0))
        by_order[order] = pd.DatetimeIndex(_map_unique(cells, to_day, "datetime64[D]"))
    if all(map(by_order[YEAR_FIRST].equals, by_order.values())):
        return {era or "unambiguous": by_order[YEAR_FIRST]}
    return by_order


def _era_of(cells: pd.Series) -> str:
    """Name the years of Taiwan, counted from 1912, or of Thailand, from 543 BC; else return ""."""
    ends = cells.iloc[[0, -1]]
    if whole_matches(ends, TAIWANESE_DATE).any():
        return "Taiwanese years"
    return "Buddhist years" if ends.str.contains(r"(?:^|\D)25[0-8]\d(?:\D|$)").all() else ""


def _unambiguous(
    candidates: Candidates, cells: pd.Series, table: Table
) -> tuple[pd.DatetimeIndex, str]:
    """Return the first format's times and name, or raise if another reads any cell differently."""
    (name, times), *rivals = candidates.items()
    for rival, rival_times in rivals:
        if (row := first_true(times != rival_times)) is not None:
            cell = cells.iloc[row]
            formats = f"{name} or {rival}"
            if separator := re.search(r"\D", cell):
                formats = formats.replace("/", separator[0])
            if not re.match(r"[^:]*\d{4}", cell):
                formats = formats.replace("Y", "y")
            raise InputError(
                f"The dates are ambiguous through the whole file. {table.where(row)}: '{cell}' "
                f"may be {times[row].date()} or {rival_times[row].date()}. Settle it with "
                f"--date-format {formats}."
            )
    return times, name


def _unreadable_date_error(
    cells: pd.Series, fits: Iterable[np.ndarray], table: Table
) -> InputError:
    """Return the error for the first cell that the best format cannot parse.

    `fits` has a mask of the cells for each format. If most cells fit, the row is blamed.
    """
    best = max(fits, key=np.sum, default=np.zeros(1))
    row = int(best.argmin())
    if best.mean() >= 0.5:
        return RowError(
            f"{table.where(row)}: '{cells.iloc[row]}' is not a date like those on the other "
            "lines. Correct or remove the line, or give --date-format.",
            row,
        )
    return InputError(
        f"{table.where(row)}: '{cells.iloc[row]}' looks like a date, but cannot be read as one. "
        "Give its layout with --date-format; or, if the rows are oldest first, do without dates: "
        "--date-column none."
    )


def _first_matches(cells: pd.Series, pattern: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, cells.iloc[0])


def _as_numbers(cells: pd.Series) -> np.ndarray:
    """Return the cells as floats, accepting a decimal comma."""
    return as_floats(cells.str.replace(",", "."))


def _map_unique(cells: pd.Series, convert: Callable[[str], object], dtype: str) -> np.ndarray:
    """Convert each distinct cell once. A missing cell, or a result of None, becomes NaT."""
    codes, uniques = pd.factorize(cells)
    return np.array([*map(convert, uniques), None], dtype)[codes]


def _regex_groups(cells: pd.Series, pattern: str) -> Iterable[pd.Series]:
    """Return each named group's match in every cell, which is missing where the pattern fails."""
    return map(as_series, extract_regex(as_array(cells), pattern).flatten())


def _offset_minutes(offset: str) -> int:
    """Return a UTC offset such as "+05:30" in minutes."""
    minutes = offset[0] + offset[3:].lstrip(":").zfill(2)  # with the sign, as the hours are
    return 60 * int(offset[:3]) + int(minutes)


def _times_of_day(clocks: pd.Series) -> np.ndarray:
    """Return text such as "9:30 pm" as the time since midnight: 0 if empty, NaT if invalid."""

    def microseconds(clock: str) -> int | None:
        parts = re.findall(r"\d[\d.]*", clock.replace(",", "."))
        hour, minute, second, *_ = map(float, [*parts, 0, 0, 0])
        if half := re.search("[ap]", clock.lower()):
            hour = hour % 12 + 12 * (half[0] == "p")
        is_valid = hour <= 24 and minute < 60
        return round(1e6 * (3600 * hour + 60 * minute + second)) if is_valid else None

    return _map_unique(clocks, microseconds, "timedelta64[us]")
