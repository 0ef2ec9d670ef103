"""The columns of a series' bars, and the volatility that they measure."""

from contextlib import suppress
from dataclasses import replace
from re import findall

import numpy as np

from smc_stack.arrays import nan_unless, nans, positive
from smc_stack.errors import InputError
from smc_stack.measures import BAR, TILT, VOLUME
from smc_stack.notices import warn
from smc_stack.reading.prices.returns import MeasureSources, Reading
from smc_stack.reading.prices.roles import (
    BAR_FIELDS,
    MEASURE_ROLES,
    SIDE_ROLES,
    adjusted_close,
    bar_from_values,
)
from smc_stack.reading.tables.choice import first, without_role
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.tables.words import roles_of, words_of

_GAP_SHARE = 0.35  # the share of the squared opening gap that is added to the day's variance
_RECENT_ROWS = 250


def measure_values(table: Table, name: object) -> np.ndarray:
    """Return the column with this name as floats, with NaN for a bad cell or if there is none.

    Bad cells raise no error, because a model can use the return in place of a missing measure.
    """
    column = first(column for column in table if column.name == name)
    if column and column.kind != "date":
        with suppress(InputError):
            values, is_bad = table.parsed(column)
            if 2 * is_bad.sum() > len(values):  # the column may have its own decimal mark
                values = replace(table, decimal=None).floats(column)
            return nan_unless(np.isfinite(values), values)
    return nans(table.n_rows)


def bar_prices(table: Table, sources: MeasureSources) -> np.ndarray:
    """Return the opens, highs, lows and closes, shape (4, rows)."""
    return np.array([measure_values(table, sources.get(field)) for field in BAR_FIELDS])


def bar_sources(reading: Reading) -> MeasureSources:
    """Return the columns of the series' bars and volume, by name or by their values, or nothing."""
    series = reading.column
    table = replace(reading.table, time=None)  # its rows are in order
    if reading.kind != "prices" or series.has_role(*SIDE_ROLES):
        return {}
    candidates = []
    if high := _sibling(table, "high", like=series):
        named = {role: _sibling(table, role, like=high) for role in BAR_FIELDS}
        candidates.append(named | {"close": named["close"] or series})
    bar = bar_from_values(table, table.numeric(), is_sorted=True)
    if bar and (bar["close"] is series or adjusted_close(table, bar["close"]) is series):
        candidates.append({**bar})
    for columns in candidates:
        columns[VOLUME] = _sibling(table, VOLUME, like=series)
        sources: MeasureSources = {role: c.name for role, c in columns.items() if c}
        if _close_was_adjusted_slightly(table, sources):
            warn(
                "close_outside_bar",
                f"The close {sources['close']!r} often lies just outside its high and low, as if "
                "it alone were adjusted, so the bars are not used. Give the unadjusted close too.",
                subject=str(sources["close"]),
            )
            break
        if _are_plausible(reading, sources):
            return sources
    return {}


def _sibling(table: Table, role: str, like: Column) -> Column | None:
    """Return the column with a role, such as "high", whose name differs least from another's."""
    unwanted = [] if role == VOLUME else ["other"]
    return min(
        without_role(table.numeric(role), "return", "time", *MEASURE_ROLES, *unwanted),
        key=lambda column: len(_instrument_words(column) ^ _instrument_words(like)),
        default=None,
    )


def _instrument_words(column: Column) -> set[str]:
    """Return the words in a column's name that identify the instrument, such as a ticker."""
    words = words_of(column.name) | set(findall(r"\d+", " ".join(column.labels)))
    return {word for word in words if roles_of(word) <= {"adjusted"}}


def _close_was_adjusted_slightly(table: Table, sources: MeasureSources) -> bool:
    """Return whether the close often lies just outside its bar, nearly always on the same side.

    That happens when only the close is adjusted for dividends. It is too small to detect row by
    row, but it spoils the opening gap and the tilt.
    """
    _, high, low, close = bar_prices(table, sources)
    is_bar = high > low
    outside = np.maximum(close - high, low - close)[is_bar] / (high - low)[is_bar]
    # A wrongly chosen column lies as often above as below.
    fewer, more = sorted([np.sum(close > high), np.sum(close < low)])
    return fewer < 0.2 * more and np.sum((outside > 0.05) & (outside < 3)) > 0.1 * len(outside)


def _are_plausible(reading: Reading, sources: MeasureSources) -> bool:
    """Return whether the bars' volatility covers enough rows, at about the size of the returns."""
    returns = reading.returns.to_numpy()
    if not returns.any():
        return False
    volatility = bar_measures(reading, sources, returns)[BAR]
    is_known = np.isfinite(volatility)
    if max(is_known.mean(), is_known[-_RECENT_ROWS:].mean()) < 0.2:
        return False
    return 0.2 < np.nanmedian(volatility) / np.median(abs(returns[returns != 0])) < 15


def bar_measures(
    reading: Reading, sources: MeasureSources, returns: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the volatility, tilt and volume of the last rows, whose returns are `returns`.

    The volatility is Garman and Klass's, plus part of the opening gap. The tilt is the bar's upper
    wick less its lower wick, plus twice the gap, in units of that volatility. The returns give the
    previous close on the bar's own scale, so a dividend or a split does not look like a gap.
    """
    return_type = reading.options.return_type
    prices = bar_prices(reading.table, sources)[:, -len(returns) :]
    if return_type != "change":
        prices = np.log(positive(prices))
        returns = np.log1p(returns) if return_type == "simple" else returns
    opening, high, low, close = prices
    width = positive(high - low)
    slack = 0.05 * width
    last_close = close - returns
    # An open that is missing, or that is only the last close, lies where that close did.
    has_open = (opening >= low - slack) & (opening <= high + slack)
    opening = np.where(has_open, opening, last_close)
    top = np.maximum(high, opening)
    bottom = np.minimum(low, opening)
    gap = opening - last_close
    body = close - opening
    variance = 0.5 * (top - bottom) ** 2 - (2 * np.log(2) - 1) * body**2 + _GAP_SHARE * gap**2
    outside = np.maximum(close - high, low - close)
    volatility = np.sqrt(nan_unless(outside <= slack, positive(variance)))
    tilt = np.clip((top + bottom - close - last_close + gap) / volatility, -5, 5)
    # A close far from its bar was adjusted alone, which leaves Parkinson's estimate.
    is_rescaled = has_open & (outside > 3 * width)
    volatility = np.where(is_rescaled, width / np.sqrt(4 * np.log(2)), volatility)
    is_off_by_a_digit = (low >= 0) & (high > np.e * low) if return_type == "change" else width > 1
    volatility[is_off_by_a_digit & (width > 5 * abs(returns))] = np.nan
    return {BAR: volatility, TILT: tilt, VOLUME: volumes(reading, sources)[-len(returns) :]}


def volumes(reading: Reading, sources: MeasureSources) -> np.ndarray:
    """Return each row's volume in the shares of before every split, which no later one changes."""
    volume = positive(measure_values(reading.table, sources.get(VOLUME)))
    return volume / reading.corrections.shares_since_first(reading.times)
