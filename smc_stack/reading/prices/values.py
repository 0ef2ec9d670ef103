"""What a column's numbers mean: levels or returns, and which of them stand for no value."""

import numpy as np
import pandas as pd

from smc_stack.arrays import any_finite, nan_where, root_mean_square
from smc_stack.errors import InputError
from smc_stack.reading.tables.choice import of_kind, other_than
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.table import Column, Table

USUAL_CODES = (-99.99, -999.0, -9999.0)
CRSP_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)


def codes_are_impossible(values: np.ndarray) -> bool:
    """Return whether codes such as -999 cannot be real values in this column.

    They cannot be among prices or percentages, but they can among profits and losses.
    """
    others = values[np.isfinite(values) & ~np.isin(values, USUAL_CODES)]
    if (others >= 0).all() or (others.min() > -100 and np.quantile(abs(others), 0.99) < 100):
        return True
    return bool(np.mean(others > 0) > 0.5 and _is_persistent(abs(others)))


def without_codes(values: np.ndarray, options: Options, has_codes: bool) -> np.ndarray:
    """Return the values with NaN for the user's codes, or else for the usual ones if it has any."""
    codes = options.missing_codes()
    if codes is None:
        codes = USUAL_CODES if has_codes else []
    return nan_where(np.isin(values, codes), values)


def is_halted(prices: np.ndarray) -> np.ndarray:
    """Return a mask of the zero prices that mean a day with no trade, as some vendors write it.

    Zeros are marked only if the other prices are nowhere near zero.
    """
    traded = np.flatnonzero(prices > 0)
    moves = abs(np.diff(prices[traded]))

    def is_near_zero(place: int) -> bool:
        """Judge the traded prices on either side of a zero by the usual move around it."""
        nearby = moves[max(place - 10, 0) : place + 10]
        usual = np.median(nearby[nearby > 0] if nearby.any() else moves)
        return prices[traded[max(place - 1, 0) : place + 1]].min() <= 8 * usual

    is_zero = prices == 0
    places = traded.searchsorted(np.flatnonzero(is_zero)[:1000])
    are_halts = len(traded) >= 3 and not (prices < 0).any() and not any(map(is_near_zero, places))
    return is_zero & are_halts


def _is_persistent(values: np.ndarray, ratio: float = 0.6) -> bool:
    """Return whether a series' mean step is at most `ratio` times its spread, as for a level.

    That ratio is 1.4 for returns, 0.9 at an autocorrelation of 0.6, and 0.6 at 0.8.
    """
    spread = abs(values - np.median(values)).mean()
    return len(values) > 1 and abs(np.diff(values)).mean() <= ratio * spread


def look_like_prices(values: np.ndarray) -> bool:
    """Return whether the values are positive and, if there are enough to tell, persistent."""
    values = values[np.isfinite(values)]
    are_positive = np.sum(values > 0) > 0.9 * len(values)
    return are_positive and (len(values) < 30 or _is_persistent(values, 0.9))


def look_like_returns(values: np.ndarray) -> bool:
    """Return whether the values lie on both sides of zero and have little autocorrelation."""
    least = 0.2 if len(values) < 30 else 0.1
    return bool(least <= np.mean(values < 0) < 0.9) and not _is_persistent(values, 0.9)


def _may_be_positive_returns(values: np.ndarray, column: Column, table: Table) -> bool:
    """Return whether small non-negative values could be returns as well as prices.

    A Treasury bill's returns are small, positive and persistent, just as some exchange rates are.
    """
    above_zero = values[values > 0]
    if values.min() < 0 or values.max() > 1.5 or len(above_zero) < 2:
        return False
    if column.has_role("return", "bill") and np.median(values) < 0.8:
        return True
    roughness = root_mean_square(log_moves(above_zero))
    if values.max() > 0.1:
        return roughness > 0.15
    others = other_than(of_kind(table.columns[:10], "number"), column)
    neighbours = [table.floats(other, ratios_only=True) for other in others[-2:]]
    are_returns = [
        any_finite(cells) and look_like_returns(cells[np.isfinite(cells)]) for cells in neighbours
    ]
    return roughness > 0.025 or (bool(neighbours) and all(are_returns))


def log_moves(prices: np.ndarray | pd.Series) -> np.ndarray:
    """Return the log return from each price to the next."""
    return np.diff(np.log(prices))


def guess_kind(values: np.ndarray, column: Column, table: Table) -> str:
    """Return "prices" or "returns" for a column, or raise `InputError` if it could be either.

    Levels are persistent, and prices are positive too. Returns straddle zero and are not
    persistent.
    """
    low = values.min()
    high = values.max()
    is_index = len(values) > 9 and low > 1.5  # as a Total Return Index is
    says_return = column.has_role("return") and not is_index
    if column.has_role("close", "price", "level") and not says_return:
        return "prices"
    if _may_be_positive_returns(values, column, table):
        if says_return and high < 0.1:
            return "returns"
        raise InputError(
            f"The column {column.name!r} has small values and none below zero (from {low:g} to "
            f"{high:g}), so they may be returns or levels. Say which with --kind returns or --kind "
            "prices."
        )
    median = np.median(values)
    is_persistent = _is_persistent(values)
    if len(values) < 30:
        if says_return or (np.mean(values < 0) >= 0.2 and not (is_persistent and len(values) > 9)):
            return "returns"
        if high - low < 0.5 * max(high, -low) or is_persistent:
            return "prices"
    elif is_persistent and not (says_return and low < 0):
        return "prices"
    elif low > 0.3 * median > 0 and not says_return and not 0.9 < median < 1.1:
        return "prices"  # far from zero, and not gross returns around one
    elif look_like_returns(values) or (says_return and not (is_persistent or 0.8 < median < 1.2)):
        return "returns"
    raise InputError(
        f"The column {column.name!r} looks like neither prices nor returns (from {low:g} to "
        f"{high:g}). Say which it is with --kind prices or --kind returns; or, for a level that "
        "can reach zero, --return-type change."
    )
