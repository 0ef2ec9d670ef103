"""Which of the splits that a user or a vendor states are still to be taken out of the prices.

A split is its first day at the new price, counted from 1970, and its ratio: 2 is two for one.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from smc_stack.arrays import is_finite_positive
from smc_stack.containers import paired
from smc_stack.notices import warn
from smc_stack.reading.lists.columns import split_ratios
from smc_stack.reading.prices.values import log_moves
from smc_stack.reading.tables.choice import first, with_word
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.table import Table
from smc_stack.series import days_of, label

CLEAR_RATIO = np.log(1.3)  # the prices show whether a split this large has been applied


def shows_split(move: float, ratio: float) -> bool:
    """Return whether a log return is nearer to what this split gives than to zero."""
    return bool(abs(move + np.log(ratio)) < abs(move))


def splits_by_row(splits: Mapping[int, float], days: np.ndarray) -> dict[int, float]:
    """Return the ratio of the splits since the row before, for each row that has any."""
    ratios: dict[int, float] = {}
    for day, ratio in splits.items():
        row = int(days.searchsorted(day))
        if 0 < row < len(days):
            ratios[row] = ratios.get(row, 1.0) * ratio
    return ratios


def find_splits(
    series: pd.Series, table: Table, options: Options, is_filled: bool
) -> tuple[dict[int, float], dict[int, bool], int]:
    """Return the splits that the prices show, whether each large one shows, and the count of all.

    An ordinary move could hide a small split, so that follows the last large one. Without any, a
    vendor's small splits are mostly applied. `is_filled` says that closed days repeat the price.
    """
    prices = series.tz_localize(None)
    last_price = options.last_price
    is_joined = last_price is not None and last_price.index[0] < prices.index[0]
    if is_joined:  # a split on the first row shows only against the price before it
        prices = pd.concat([last_price, prices])
    vendors = _splits_in(table, prices) if options.corrects else {}
    if is_filled:
        prices = prices[prices.diff() != 0]
    days = days_of(prices.index)
    stated = splits_by_row(dict(options.splits), days)
    # Two lists may date one split differently, as by a Sunday and its Monday.
    ratios = splits_by_row(vendors, days) | stated
    shown = {}
    clear = dict(options.clear_splits)
    for row, ratio in sorted(ratios.items()):
        day = int(days[row])
        size = abs(np.log(ratio))
        move = log_moves(prices)[row - 1]
        is_shown = shows_split(move, ratio)
        is_evident = size > CLEAR_RATIO / 2 and abs(move + np.log(ratio)) < size / 4
        earlier = [other for other in clear if other < day]
        if size > CLEAR_RATIO:
            clear[day] = is_shown
            if not is_shown:
                _warn_if_misstated(prices, row, ratio)
        elif earlier and not is_evident:
            last_was_shown = clear[max(earlier)]
            if is_joined and row == 1 and is_shown and not last_was_shown:
                warn(
                    "split_assumed_applied",
                    f"The split of {ratio:g} on {label(prices.index[row])} is taken as applied, as "
                    "the last one was. If the run's last price was saved before that, the split "
                    "counts as a move: pass --revise, with a file that starts a week earlier.",
                    subject=label(prices.index[row]),
                )
            is_shown = last_was_shown
        else:
            is_shown &= row in stated or size > CLEAR_RATIO / 2
        if is_shown:
            shown[day] = ratio
    return shown, clear, len(ratios)


def _splits_in(table: Table, prices: pd.Series) -> dict[int, float]:
    """Return the splits in a column, as Yahoo and Tiingo give them. `prices` end with its rows."""
    column = first(with_word(table, "splits?"))
    if column is None or column.has_role("close", "price") or column.kind == "missing":
        return {}
    ratios = split_ratios(table, column)
    rows = np.flatnonzero(is_finite_positive(ratios) & (ratios != 1))
    if 1 in np.diff(rows):  # a cumulative factor, or something else altogether
        return {}
    moves = np.log(prices).diff().tail(len(ratios)).iloc[rows]
    # Vendors differ on whether two for one is 2 or 0.5.
    is_inverse = (moves * np.log(ratios[rows]) > 0) & (abs(moves) > CLEAR_RATIO)
    ratios = ratios[rows] ** np.where(is_inverse, -1, 1)
    return paired(days_of(moves.index), ratios.tolist())


def _warn_if_misstated(prices: pd.Series, row: int, ratio: float) -> None:
    """Warn if the prices show a split that was stated a few days off, or upside down."""
    nearby = prices.iloc[max(row - 6, 0) : row + 6]
    moves = abs(log_moves(nearby))
    size = abs(np.log(ratio))
    if abs(moves - size).min() < 0.25 * size:
        day = label(prices.index[row])
        warn(
            "split_not_shown",
            f"The split of {ratio:g} on {day} is not applied, since the prices do not show it "
            f"there. They go {move_in_words(nearby, int(moves.argmax()))}. Give the first date at "
            "the new price, and 2 for two for one.",
            subject=day,
        )


def day_of_move(prices: pd.Series, row: int) -> str:
    """Return the label of the day on which the move after a row ends."""
    return label(prices.index[row + 1])


def move_in_words(prices: pd.Series, row: int) -> str:
    """Return a phrase such as "from 80 to 40 on 2019-05-02", for the move after a row."""
    return f"from {prices.iloc[row]:g} to {prices.iloc[row + 1]:g} on {day_of_move(prices, row)}"
