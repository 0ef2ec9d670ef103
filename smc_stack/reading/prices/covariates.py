"""Covariates from the series' own table, or joined by time from a second file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON, Arrays, TableSource
from smc_stack.containers import not_in
from smc_stack.errors import InputError
from smc_stack.measures import IMPLIED, JOINED, is_joined
from smc_stack.notices import warn
from smc_stack.reading.prices.roles import bar_from_values, numeric_besides, series_column
from smc_stack.reading.prices.values import codes_are_impossible, without_codes
from smc_stack.reading.tables.lookup import find, matching, only
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import about, read_table
from smc_stack.reading.tables.table import Table
from smc_stack.reading.times.columns import with_time
from smc_stack.reading.times.timeline import order_of, read_times
from smc_stack.series import DAY, has_dates, label

_LONG_WEEKEND = 4 * DAY

CovariateHints = JSON
"""What a run's first data showed about its covariates, such as their date format.

Later updates have too few rows to show it again. So each function that takes `hints` follows them,
and adds what it is the first to find.
"""


def columns_of(
    table: Table, names: Sequence[str], options: Options, hints: CovariateHints, prefix: str = ""
) -> Arrays:
    """Return the values of those named covariates that the table has, with NaN for missing codes.

    If "range" is named and is not a column, the high and the low are returned in its place. A
    name may have a `prefix` that its column lacks.
    """
    columns = {}
    for name in names:
        if find(table, heading := name.removeprefix(prefix)):
            columns[name] = only(table, heading)
        elif name == "range":
            for side in "high", "low":
                if candidates := table.numeric(side):
                    columns[side] = min(candidates, key=lambda column: len(column.name))
    covariates = {}
    for name, column in columns.items():
        values = table.numbers(column, ratios_only=is_joined(name))
        has_codes = hints.setdefault(f"{name} has codes", codes_are_impossible(values))
        covariates[name] = without_codes(values, options, has_codes)
    return covariates


def absent(names: Sequence[str], covariates: Arrays) -> list[str]:
    """Return the names that the covariates lack. A high and a low stand for "range"."""
    present = set(covariates)
    if {"high", "low"} <= present:
        present.add("range")
    return not_in(names, present)


def _read_dated_table(
    source: TableSource | Table, times: pd.Index, options: Options, hints: CovariateHints
) -> tuple[Table, pd.Index]:
    """Read a covariate file and its times, and check that they can be compared with `times`."""
    table = with_time(read_table(source), options.date_column)
    if not ((table.time or has_dates(table.lines)) and has_dates(times)):
        raise InputError("Covariates are joined by time, so both files need a column of dates.")
    stamps, date_format, _ = read_times(table, options)
    hints.setdefault("dates", date_format)
    hints["intraday"] = hints.get("intraday") or not times.is_normalized
    if (getattr(stamps, "tz", None) is None) != (times.tz is None):
        raise InputError(
            "Only one of the two files has time zones, so their times cannot be compared."
        )
    return table, stamps


def _when_known(
    name: str, values: np.ndarray, table: Table, stamps: pd.Index, hints: CovariateHints
) -> tuple[pd.Series, bool]:
    """Return a covariate's values by the time they are known, and whether they are the coarser.

    Beside intraday rows a daily covariate is coarser, and a value is known when its day is over.
    """
    rows, _ = order_of(table, stamps, values)
    known = pd.Series(values, stamps).iloc[rows].dropna()
    is_daily = hints.setdefault(f"{name} is daily", bool(known.index.is_normalized))
    is_coarser = is_daily and hints["intraday"]
    if is_coarser:
        known.index += DAY
    return known, is_coarser


def offered_by(source: TableSource | Table) -> list[str]:
    """Return the names under which a bank takes a second file's columns.

    Of a vendor's bars only the main series counts. Any implied volatility is a measure as well.
    """
    with about(source):
        table = with_time(read_table(source))
        columns = numeric_besides(table)
        has_bars = all(map(table.numeric, ("open", "high", "low")))
        if has_bars or bar_from_values(table, columns) or not columns:
            columns = [series_column(table)]
    names = [JOINED + column.name for column in columns]
    with suppress(InputError):
        _implied_in(table)
        names.append(IMPLIED)
    return names


def _implied_in(table: Table) -> np.ndarray:
    """Return the column that is named as an implied volatility, or else the main series."""
    named = table.numeric("implied")
    column = named[0] if len(named) == 1 else series_column(table)
    values = table.numbers(column, ratios_only=True)
    if np.mean(values < 0) > 0.1:
        raise InputError(
            f"An implied volatility is taken from it, but {column.name!r} has negative values. "
            "For other covariates, name columns = [...] in a config."
        )
    return values


def join_implied(
    source: TableSource | Table, times: pd.Index, zone: str | None, hints: CovariateHints
) -> np.ndarray:
    """Return an implied volatility from a second file at each of `times`, or NaN if it has none."""
    with about(source):
        options = Options(timezone=zone, date_hint=hints.get("dates"))
        table, stamps = _read_dated_table(source, times, options, hints)
        values = _implied_in(table)
        known, is_coarser = _when_known("implied", values, table, stamps, hints)
    tolerance = (5 if is_coarser else 0) * DAY
    joined = known[known > 0].reindex(times, method="ffill", tolerance=tolerance).to_numpy()
    is_missing = np.isnan(joined)
    if is_missing.mean() > 0.1 or is_missing[-1]:
        warn(
            "implied_missing",
            f"The implied volatility is missing on {is_missing.sum()} row(s), last "
            f"{label(times[is_missing][-1])}. The forecast after such a row does without it.",
            subject=IMPLIED,
            is_alert=bool(is_missing[-1]),
        )
    return joined


def join_covariates(
    source: TableSource | Table,
    names: Sequence[str],
    times: pd.Index,
    options: Options,
    hints: CovariateHints,
    earlier: Mapping[str, np.ndarray] | pd.DataFrame = {},  # noqa: B006
) -> Arrays:
    """Return the named covariates from a second file, each at its last value up to each time.

    Those of a bank need not cover the times. Until the file begins they keep their last `earlier`
    value, so that an update may give just the new rows.
    """
    with about(source):
        table, stamps = _read_dated_table(source, times, options, hints)
        covariates = columns_of(table, names, options, hints, prefix=JOINED)
        for name in absent(names, covariates):
            matching(table, name.removeprefix(JOINED))  # raises, with the nearest name
        for name, values in covariates.items():
            known, is_coarser = _when_known(name, values, table, stamps, hints)
            if is_joined(name):
                before = np.append(np.nan, earlier.get(name, []))[-1]
                joined = _until_overdue(name, known, times, is_coarser, hints)
                covariates[name] = np.where(times >= known.index.min(), joined, before)
            else:
                _check_coverage(name, known.index, times, is_coarser)
                covariates[name] = known.reindex(times, method="ffill").to_numpy()
        return covariates


def _until_overdue(
    name: str, known: pd.Series, times: pd.Index, is_coarser: bool, hints: CovariateHints
) -> pd.Series:
    """Return the last `known` value at each time, or NaN once the next is a long weekend late.

    It is an alert if the next is due on the last row.
    """
    key = f"{name} spacing"
    if key not in hints:  # a later file may have one row, whose median spacing pandas 2 warns of
        hints[key] = str(known.index.diff().median())
    spacing = pd.Timedelta(hints[key])
    ages = times - known.index.to_series().reindex(times, method="ffill")
    if not ages.iloc[-1] < spacing + int(is_coarser) * _LONG_WEEKEND:
        warn(
            "covariate_carried",
            f"{name} has no new value for {label(times[-1])}. Its last is used for a few days, "
            "and then the forecast does without it.",
            subject=name,
            is_alert=True,
        )
    return known.reindex(times, method="ffill").where(ages <= spacing + _LONG_WEEKEND)


def _check_coverage(name: str, known: pd.Index, times: pd.Index, is_coarser: bool) -> None:
    """Refuse a covariate whose `known` times do not span `times`, and warn if it skips some."""
    last = known.max() + int(is_coarser) * _LONG_WEEKEND
    is_outside = (times < known.min()) | (times > last) | known.empty
    if is_outside.any():
        raise InputError(
            f"The covariate {name!r} is missing for {label(times[is_outside][0])}. Extend this "
            "file, or keep to the dates that it covers with --start and --end."
        )
    carried = np.sum(~times.isin(known))
    if carried and not is_coarser:
        # A monthly covariate is carried over most days, and is missing only once it is overdue.
        age = times[-1] - known.asof(times[-1])
        warn(
            "covariate_carried",
            f"The covariate {name!r} has no value on {carried} date(s), where its last value is "
            "used.",
            subject=name,
            is_alert=age >= known.diff().median(),
        )


def rows_after(
    source: TableSource | Table,
    names: Sequence[str],
    times: pd.Index,
    options: Options,
    hints: CovariateHints,
) -> pd.DataFrame:
    """Return those of the named covariates that a source has, for its rows after these times."""
    with about(source):
        table, stamps = _read_dated_table(source, times, options, hints)
        rows = pd.DataFrame(columns_of(table, names, options, hints), stamps)
    return rows[(rows.index > times[-1]) & ~rows.index.duplicated()].sort_index()
