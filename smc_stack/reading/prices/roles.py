"""The column that holds the series to forecast, judged by the columns' names and values."""

from contextlib import suppress
from itertools import permutations
from re import fullmatch

import numpy as np

from smc_stack.arrays import is_finite_positive
from smc_stack.errors import InputError
from smc_stack.reading.prices.values import log_moves
from smc_stack.reading.tables.choice import listing, of_kind, other_than, with_role, without_role
from smc_stack.reading.tables.lookup import encoding_hint, matching
from smc_stack.reading.tables.table import Column, Table
from smc_stack.reading.times.columns import is_counter, is_timestamp, rough_order, without_counters

SERIES_ROLES = ("close", "price", "return")
"""What the series may be called, best first."""
SIDE_ROLES = ("open", "high", "low", "other")
"""Fields that stand beside the series."""
MEASURE_ROLES = ("realised", "implied")
BAR_FIELDS = ("open", "high", "low", "close")
_MOST_FIELDS = 20  # the most columns that one instrument is expected to have


def series_column(table: Table, name: str | None = None) -> Column:
    """Return the column to forecast, or raise `InputError` if there is no single best one.

    Unless `name` decides, it is an adjusted close, else a close, a price or a return, else the only
    candidate.
    """
    if name is None:
        columns = _likeliest(table, _candidates(table)) or _sole_numeric(table)
    else:
        named = matching(table, name)
        columns = _likeliest(table, named) or named
    if not columns:
        raise InputError(
            f"No column of prices or returns was found among {listing(table)}. Those with "
            f"numbers: {listing(table.numeric()) or 'none'}. Name one with --column."
            f"{encoding_hint(table)}"
        )
    if len(columns) > 1:
        raise InputError(
            f"Several columns could be the series: {listing(columns)}. Choose one with --column."
            f"{encoding_hint(table)}"
        )
    adjusted = name is None and adjusted_close(table, columns[0])
    return adjusted or columns[0]


def _candidates(table: Table) -> list[Column]:
    """Return the columns that could be the series, without times, symbols and counters.

    A close that holds text is among them, so that the user is told of its bad cells.
    """
    numeric = [
        column
        for column in other_than(table.numeric(), table.time)
        if not (
            is_timestamp(column)
            if column.has_role(*SERIES_ROLES)
            else column.has_role("time", "symbol")
        )
    ]
    text_closes = with_role(of_kind(table, "text"), "close")
    return without_counters(numeric) + without_role(text_closes, "time")


def _likeliest(table: Table, columns: list[Column]) -> list[Column]:
    """Return the columns that best suit the series: by name, as a bar's close, or by exclusion."""
    plain = without_role(columns, *SIDE_ROLES)
    if named := _best_named(_without_previous_closes(table, plain)):
        return named
    if bar := bar_from_values(table, columns):
        return [bar["close"]]
    return without_role(plain, *MEASURE_ROLES) or plain


def _best_named(columns: list[Column]) -> list[Column]:
    """Return the adjusted prices, or else the closes, the other prices or the returns."""
    returns = with_role(columns, "return")
    priced = with_role(columns, "close", "price")
    prices = without_role(priced, "return")
    if returns and all(map(is_crsp_price, prices)):  # RET allows for splits and dividends
        return returns
    return with_role(prices, "adjusted") or with_role(priced, "close") or priced


def is_crsp_price(column: Column) -> bool:
    """Return whether a column has the name of a CRSP price field, such as PRC."""
    return column.is_called("^(dly|mth|alt)?prc$")


def _sole_numeric(table: Table) -> list[Column]:
    """Return a list of the table's only numeric column, whatever its name, or an empty list.

    It is also empty if the names suggest that a column of prices is missing or unreadable.
    """
    numeric = numeric_besides(table)
    fields = with_role(table, "close", "price", "open", "high", "low", "volume")
    lacks_prices = not all(map(may_be_ticker, other_than(fields, table.time)))
    return numeric if len(numeric) == 1 and not (lacks_prices or is_counter(numeric[0])) else []


def numeric_besides(table: Table) -> list[Column]:
    """Return the numeric columns that neither date nor number the rows."""
    return without_counters(other_than(table.numeric(), table.time))


def may_be_ticker(column: Column) -> bool:
    """Return whether a name could be a ticker, as LOW and OPEN are."""
    return bool(fullmatch("[A-Z]{1,4}", column.name))


def _in_order(table: Table, rows: np.ndarray | slice | None, columns: list[Column]) -> np.ndarray:
    """Return the numbers in these rows, shape (columns, rows), or no rows if either is unknown."""
    if rows is not None:
        with suppress(InputError):
            return np.array([table.floats(column)[rows] for column in columns])
    return np.empty((len(columns), 0))


def bar_from_values(
    table: Table, columns: list[Column], is_sorted: bool = False
) -> dict[str, Column]:
    """Return four adjacent columns that behave as "open", "high", "low" and "close", or nothing.

    Their names and order are ignored. The high and low must enclose the other two, and each open
    must be near the close before it. A table that `is_sorted` by time needs no times.
    """
    if not 3 < len(columns) <= _MOST_FIELDS:
        return {}
    values = _in_order(table, slice(None) if is_sorted else rough_order(table), columns)
    for start in range(len(columns) - 3):
        bars = values[start : start + 4]
        is_known = is_finite_positive(bars)
        bars = bars[:, is_known.all(axis=0)]
        fewest_rows = max(10, 0.9 * is_known.any(axis=0).sum())  # fields come and go together
        if bars.shape[1] <= fewest_rows:
            continue
        low, one, other, high = np.argsort(bars.mean(axis=1))
        if np.mean((bars[high] == bars.max(axis=0)) & (bars[low] == bars.min(axis=0))) > 0.95:
            for opening, close in (one, other), (other, one):
                overnight = _median_gap(bars[opening], bars[close])
                if overnight < 0.8 * _median_gap(bars[close], bars[opening]):
                    offsets = zip(BAR_FIELDS, (opening, high, low, close), strict=True)
                    return {role: columns[start + offset] for role, offset in offsets}
    return {}


def _median_gap(opens: np.ndarray, closes: np.ndarray) -> float:
    return np.median(abs(opens[1:] - closes[:-1]))


def _without_previous_closes(table: Table, columns: list[Column]) -> list[Column]:
    """Drop each price or return column that repeats another one row later, up to rounding."""
    named = with_role(columns, *SERIES_ROLES)
    if not 1 < len(named) <= _MOST_FIELDS:
        return columns
    values = _in_order(table, rough_order(table) if table.time else table.lines.argsort(), named)
    previous_closes = []
    for lagging, leading in permutations(range(len(named)), 2):
        gap = abs(values[lagging, 1:] - values[leading, :-1])
        move = abs(np.diff(values[leading]))
        is_near = (gap < 0.25 * move)[(move > 0) & np.isfinite(gap)]
        if len(is_near) > 2 and is_near.mean() > 0.7:
            previous_closes.append(named[lagging])
    return other_than(columns, *previous_closes) or columns


def adjusted_close(table: Table, close: Column) -> Column | None:
    """Return a column that moves with the close, and allows for payouts or splits, or None.

    Without usable times, the rows are taken in the table's order.
    """
    rivals = other_than(without_role(table.numeric(), *SIDE_ROLES, "time"), close)
    if close.has_role("adjusted", "return") or not 0 < len(rivals) <= _MOST_FIELDS:
        return None
    rows = rough_order(table)
    for rival in rivals:
        prices = _in_order(table, slice(None) if rows is None else rows, [close, rival])
        if _is_adjusted(rival, *prices):
            return rival
    return None


def _is_adjusted(rival: Column, closes: np.ndarray, values: np.ndarray) -> bool:
    """Return whether a rival's values are the closes adjusted, as its name or its moves show.

    A market value moves with the close too. So without the name, it must also end at the close or
    be called a return.
    """
    is_known = (np.minimum(closes, values) > 0) & np.isfinite(closes + values)
    moves = log_moves(closes[is_known])
    rival_moves = log_moves(values[is_known])
    if not moves.any() or is_known.sum() < 0.9 * np.sum(closes > 0):
        return False
    excess = rival_moves - moves
    differs = abs(excess) > abs(moves).mean() / 4
    share = differs[moves != 0].mean()
    # A payout adds to the return, and a split's adjustment takes a huge one away.
    is_explained = np.where(abs(excess) < 0.3, excess > 0, abs(rival_moves) < abs(moves))
    is_shown = 0 < share < 0.2 and is_explained[differs].mean() > 0.9
    ends_at_close = abs((values[is_known] / closes[is_known])[-1] - 1) < 1e-3
    is_price = ends_at_close or rival.has_role("return")
    return (is_shown and is_price) or (share < 0.5 and rival.has_role("adjusted"))
