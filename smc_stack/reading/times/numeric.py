"""Times that are written as numbers: compact dates, epoch times and Excel's serial numbers."""

from re import findall

import numpy as np
import pandas as pd

from smc_stack.arrays import all_finite
from smc_stack.reading.tables.dates import full_year

Candidates = dict[str, pd.DatetimeIndex]
"""The times that one column gives in each format that it may have."""

EPOCH_UNITS = {"epoch_s": 1e8, "epoch_ms": 1e11, "epoch_us": 1e14, "epoch_ns": 1e17}
"""The least plausible value in each unit, which falls in 1973."""
_YEAR_FIRST = ("%Y%m", "%Y%m%d", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
_OTHER_ORDERS = ("%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")
COMPACT = _YEAR_FIRST + _OTHER_ORDERS
_FIELDS = {"Y": "year", "y": "year", "m": "month", "d": "day", "H": "hour", "M": "minute"}
_ENOUGH = 12  # this many distinct values are not all valid dates by chance


def read_as(values: np.ndarray, date_format: str) -> pd.DatetimeIndex:
    """Convert numbers to times in one format, with NaT where a value does not fit.

    The format is "excel", an epoch unit, or a compact one such as "%Y%m%d". A compact date may
    have lost its leading zeros.
    """
    if date_format == "excel":  # its day 25,569 is the first of 1970
        return pd.to_datetime(np.round((values - 25569) * 86400), unit="s")
    if date_format in EPOCH_UNITS:
        exact = values if (values % 1).any() else values.astype(np.int64)
        return pd.to_datetime(exact, unit=date_format.removeprefix("epoch_"), utc=True)
    fits = (values % 1 == 0) & (values > 0) & (values < 1e15)
    digits = np.where(fits, values, 0).astype(np.int64)
    parts = {"day": np.ones_like(digits)}
    for letter in reversed(findall("%(.)", date_format)):
        digits, part = np.divmod(digits, 10_000 if letter == "Y" else 100)
        parts[_FIELDS.get(letter, "second")] = full_year(part) if letter == "y" else part
    fits &= (digits == 0) & (parts["year"] >= 1800) & (parts["year"] < 2200)
    for name, most in {"hour": 24, "minute": 59, "second": 59}.items():
        fits &= parts.get(name, 0) <= most
    parts["year"] = np.where(fits, parts["year"], 2000)
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce")).where(fits)


def _fitting(values: np.ndarray, *formats: str) -> Candidates:
    """Return the times in each of these formats in which every value is a valid date."""
    return {
        name: times
        for name in formats
        if not read_as(values[:1], name).hasnans  # which rules out most formats quickly
        if not (times := read_as(values, name)).hasnans
    }


def _is_nearly_monotonic(times: pd.DatetimeIndex) -> bool:
    """Return whether at least 98% of the steps between times go in one direction or stand still.

    The rest are allowed because a file of several symbols starts again now and then.
    """
    steps = np.diff(times.asi8)
    return min((steps > 0).sum(), (steps < 0).sum()) <= 0.02 * len(steps)


def _are_close(times: pd.DatetimeIndex) -> bool:
    """Return whether times are mostly under 300 days apart, or too few to tell."""
    steps = abs(np.diff(times.unique()))
    return len(steps) < 2 or pd.Timedelta(np.median(steps)).days < 300


def _most_regular(candidates: Candidates) -> Candidates:
    """Keep the formats whose times are in order and close, but for a test that none passes."""
    for is_regular in (_is_nearly_monotonic, _are_close):
        regular = {name: times for name, times in candidates.items() if is_regular(times)}
        candidates = regular or candidates
    return candidates


def candidate_times(values: np.ndarray, hint: str | None = None) -> Candidates:
    """Return each date format that these numbers plausibly have, with the times that it gives.

    Several formats are an ambiguity that the user must resolve. `hint` is an earlier file's format.
    """
    if not len(values) or not all_finite(values):
        return {}
    low = values.min()
    high = values.max()
    may_be_excel = low >= 10_000 and high < 80_000
    may_be_as_hinted = may_be_excel if hint == "excel" else hint in COMPACT
    if hint and may_be_as_hinted and (hinted := _fitting(values, hint)):
        return hinted
    are_many = len(np.unique(values[:1000])) >= _ENOUGH
    year_first = _fitting(values, *_YEAR_FIRST)
    # A few values such as 201105 are months only if they are evenly spaced as months.
    month_steps = set(np.diff(np.unique(values // 100 * 12 + values % 100)))
    if year_first and ("%Y%m" not in year_first or are_many or len(month_steps) < 2):
        return year_first
    others = _most_regular(_fitting(values, *_OTHER_ORDERS))
    if others and are_many and high - low > 31:
        return others
    for unit, least in EPOCH_UNITS.items():
        if least <= low and high < 45 * least:
            return _fitting(values, unit)
    if may_be_excel:
        return _fitting(values, "excel", *others.keys() & {"%y%m%d"})
    return year_first | others if high >= 10_000 else {}


def look_like_dates(values: np.ndarray) -> bool:
    """Return whether most of the numbers are compact dates, such as 20240131, in one format."""
    values = values[np.isfinite(values)]
    if len(np.unique(values)) < _ENOUGH or np.median(values) < 10_000:
        return False
    return any(
        read_as(values, name).notna().mean() > (0.9 if "y" in name else 0.7)
        for name in ("%Y%m", "%Y%m%d", *_OTHER_ORDERS)
    )
