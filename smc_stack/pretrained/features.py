"""The network's inputs, as moving averages of one series' past.

Every size is divided by the *unit*, a moving average of recent sizes, so no input has a unit of its
own. Nothing here is trained. So one pass over a series serves every set of weights, and a run can
change from one set to the next between two rows.

Arrays have an axis for time, one for the quantity and one for simulated paths, which has length one
for real data. Each recursion is linear, so all else is computed for many rows at once. That is as
quick as a compiled loop, and a first run need not wait for a compiler.
"""

from typing import NamedTuple

import numpy as np

from smc_stack.arrays import nans
from smc_stack.compute import running_sum

_HALF_LIVES = np.array([1, 2, 5, 12, 30, 90, 300])[:, None]  # in rows
_H1, _H2, _H5, _H12, _H30, _H90, _H300 = range(7)  # their places
_RATES = 1 - 0.5 ** (1 / _HALF_LIVES)
_UNIT_WEIGHTS = np.array([0, 0.05, 0.15, 0.35, 0.2, 0.15, 0.1])[:, None]  # by half-life
_TRAIT_RATES = 1 - 0.5 ** (1 / np.array([200, 1500]))[:, None, None]
SQUARE_MEMORIES = np.array([15, 60, 250, 1000, np.inf])[:, None]
"""The half-lives of the mean squares from which later rows are forecast."""
_LEVEL_RATE = 0.03
_RATIO_RATE = 0.004
_LARGEST_MOVE = 16.0  # times the usual one, which makes about nine standard deviations
_FIRST_ROWS = 4  # the weight of the moving averages' starting values, as a number of rows
_FIRST_TRAIT_ROWS = 100
_UNKNOWN = nans(1)
_UNUSED_BARS = 10  # the first only set the usual level, without which a bad one cannot be told

# The quantities of a row. Its size is its absolute return, blended with its bar if it has one.
_ABSOLUTE, _SQUARE, _SIZE, _SIGNED, _TILT, _VOLUME, _HAS_BAR = range(7)
_AGE = 3  # the column of `Averages.counts` that counts every row
_LAGGED = 1, 2, 4  # the columns of `Averages.latest` that lag the column before them
# The traits are nine of the distribution's shape, and then the worth of each of eight signals.
_N_SHAPE_TRAITS = 9
_N_TRAITS = 17
_DRIFT = 3
_AUTOCORRELATION = 5
_N_BAR_SIGNALS = 2  # the last of the signals


class MeasuredRows(NamedTuple):
    """Observations with their measures, each of which is NaN where it is not known."""

    y: np.ndarray
    day: np.ndarray
    """Each row's date, in days since 1970."""
    bar: np.ndarray = _UNKNOWN
    """The volatility that each row's high, low and open imply, in any unit."""
    tilt: np.ndarray = _UNKNOWN
    volume: np.ndarray = _UNKNOWN


class Averages(NamedTuple):
    """What the inputs keep of a series' past, apart from its calendar, at one or more times."""

    counts: np.ndarray
    """The numbers of nonzero returns, of bars, of volumes and of rows so far."""
    levels: np.ndarray
    """The usual fourth roots of the absolute return and of the bar, and the usual log volume."""
    ratio: np.ndarray
    """The mean absolute return and the mean bar, over the rows that have a bar."""
    moving: np.ndarray
    """Each of seven quantities, averaged at each half-life."""
    latest: np.ndarray
    """The last three returns, the last two sizes, and the last tilt and volume surprise."""
    traits: np.ndarray
    """Slow averages that describe the series, such as its skew and its leverage effect."""
    squares: np.ndarray = np.zeros((1, len(SQUARE_MEMORIES), 1))
    """The mean squared return at each of those half-lives. Runs with weights of format 1, which do
    not read it, were saved without it."""


def first_averages(size: float) -> Averages:
    """Return the averages before any row, for a series whose mean absolute return is `size`."""
    quantities = [size, 1.8 * size**2, size, 0, 0, 0, 0]
    counts = [_FIRST_ROWS, 0, 0, 0]
    levels = [(0.75 * size) ** 0.25, 0, 0]
    moving = np.outer(quantities, np.ones(len(_HALF_LIVES)))
    latest = [0, 0, 0, size, size, 0, 0]
    traits = np.zeros((len(_TRAIT_RATES), _N_TRAITS))
    squares = np.full(len(SQUARE_MEMORIES), quantities[_SQUARE])
    fields = counts, levels, [0, 0], moving, latest, traits, squares
    return Averages(*(np.array(field, float)[None, ..., None] for field in fields))


def smoothed(first: np.ndarray, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return an exponential moving average at one first time, and then after each of the values."""
    averages = np.concatenate([first, rates * values])
    # With operands of one shape, a row takes a third of the time.
    decays = np.subtract(1, rates, out=np.empty_like(averages[1:]))
    before, *later = averages
    for after, decay in zip(later, decays, strict=True):
        after += decay * before
        before = after
    return averages


def rate_after(rows: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """Return the rate that makes an average a plain mean of so many rows, or else the `least`."""
    return np.maximum(least, 1 / np.maximum(rows, 1))


def _unit_of(moving: np.ndarray) -> np.ndarray:
    """Return the recent mean absolute return, by which inputs and forecasts are scaled."""
    return np.maximum((moving[:, _SIZE] * _UNIT_WEIGHTS).sum(axis=1, keepdims=True), 1e-100)


def long_run_size(state: Averages) -> float:
    """Return one series' mean absolute return at the longest half-life."""
    return float(state.moving[0, _SIZE, _H300, 0])


def _log_ratio(size: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return twice the logarithm of a size over the unit, kept finite for a size of zero."""
    return 2 * np.log(size / unit + 0.1)


def _side_by_side(*columns: np.ndarray) -> np.ndarray:
    """Join arrays along the axis of quantities."""
    return np.concatenate(columns, axis=1)


def _columns(array: np.ndarray) -> np.ndarray:
    """Return a view that unpacks into each quantity, shape (n_times, 1, n_paths)."""
    return array.swapaxes(0, 1)[:, :, None]


def _signals(moving: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Return the signs of coming volatility whose worth differs most from series to series."""
    sizes = _log_ratio(moving[:, _SIZE], unit)
    from_bars = sizes - _log_ratio(moving[:, _ABSOLUTE], unit)
    half_lives = [_H5, _H30, _H2]
    trends = moving[:, [_SIGNED, _SIGNED, _TILT], half_lives] / unit / np.sqrt(_RATES[half_lives])
    return _side_by_side(
        sizes[:, [_H2]] - sizes[:, [_H90]],  # how much the latest rows matter
        2 * sizes[:, [_H300]],  # how strongly volatility reverts to its mean
        np.arcsinh(trends),  # the leverage effect
        3 * moving[:, _VOLUME, [_H1]],
        2 * from_bars[:, [_H2]],  # with the next, what bars add to returns
        4 * from_bars[:, [_H12]],
    )


def _traits(moving: np.ndarray, last_y: np.ndarray, y: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return each row's contribution to the traits, from the averages and the return before it."""
    unit = _unit_of(moving)
    signals = _signals(moving, unit)
    recency, *_ = _columns(signals)
    z = y / unit
    absolute = abs(z)
    bounded = z.clip(-2, 2)
    size_excess = np.minimum(size / unit, 4) - 1
    return_excess = np.minimum(absolute, 4) - 1
    return _side_by_side(
        np.log(absolute + 0.2) + 0.08,  # with the next two, how heavy the tails are
        return_excess,
        (absolute - 3).clip(0, 3),
        z.clip(-0.5, 0.5),  # the drift
        z.clip(-5, 5) - bounded,  # the skew
        bounded * (last_y / unit).clip(-2, 2),  # the autocorrelation
        abs(recency) / 2 - 0.25,  # the volatility of volatility
        (size_excess**2 - 0.4) / 3,  # with the next, how precise the bars are
        (size_excess * return_excess - 0.4) / 3,
        size_excess * signals[:, :-_N_BAR_SIGNALS],
        return_excess * signals[:, -_N_BAR_SIGNALS:],
    )


def _cleaned(state: Averages, rows: MeasuredRows) -> tuple[Averages, np.ndarray]:
    """Return the state with its counts, levels and ratio advanced, and each row's quantities.

    Where a row's bar is missing, its return stands in. Moves are clipped at a multiple of a level
    that is averaged in fourth roots, and so is hardly moved by one bad value.
    """
    y, _, bar, tilt, volume = (
        column.reshape(len(column), 1, -1) for column in np.broadcast_arrays(*rows)
    )
    measures = _side_by_side(abs(y), bar, volume)
    is_known = (measures > 0) & (measures < np.inf)
    _, has_bar, has_volume = _columns(is_known)
    absolute, bar, volume = _columns(np.where(is_known, measures, 1.0))
    log_volume = np.log(volume)
    counts = running_sum(state.counts[0], _side_by_side(is_known, np.ones(y.shape)))

    # The usual level of each measure before the row, and the row's measures clipped by them.
    tamed = _side_by_side(np.sqrt(np.sqrt(_side_by_side(absolute, bar))), log_volume)
    seen = counts[:, :_AGE]
    rates = is_known * rate_after(seen[1:], _LEVEL_RATE)
    levels = smoothed(state.levels, tamed, rates)
    *roots, usual_log_volume = _columns(np.where(seen[:-1] > 0, levels[:-1], tamed))
    largest_move, largest_bar = _LARGEST_MOVE * np.square(np.square(roots))
    absolute = np.minimum(abs(y), largest_move)
    bar = np.minimum(bar, largest_bar)
    busy = has_volume * (log_volume - usual_log_volume).clip(-2.5, 2.5)

    # The bar, in the unit of the returns.
    _, n_bars, _ = _columns(seen[1:] - _UNUSED_BARS)
    has_bar = has_bar & (n_bars > 0)
    rates = has_bar * rate_after(n_bars, _RATIO_RATE)
    ratio = smoothed(state.ratio, _side_by_side(absolute, bar), rates)
    mean_absolute, mean_bar = _columns(ratio[1:])
    bar = bar * mean_absolute / np.where(has_bar, mean_bar, 1.0)

    size = np.where(has_bar, 0.85 * np.minimum(bar, largest_move) + 0.15 * absolute, absolute)
    tilt = has_bar * np.where(np.isfinite(tilt), tilt, 0.0).clip(-5, 5) * size
    signed = np.copysign(absolute, y)
    quantities = _side_by_side(absolute, absolute**2, size, signed, tilt, busy, has_bar)
    return state._replace(counts=counts, levels=levels, ratio=ratio), quantities


def advanced(state: Averages, rows: MeasuredRows) -> tuple[Averages, np.ndarray]:
    """Return the averages now and after each row, and each row's surprises in size and volume."""
    state, quantities = _cleaned(state, rows)
    _, square, size, y, tilt, busy, _ = _columns(quantities)
    age = state.counts[1:, _AGE, None, None, :1]  # the same on every path
    moving = smoothed(state.moving, quantities[:, :, None], rate_after(age + _FIRST_ROWS, _RATES))
    rates = rate_after(age[:, 0] + _FIRST_ROWS, 1 - 0.5 ** (1 / SQUARE_MEMORIES))
    squares = smoothed(state.squares, square, rates)

    latest = np.concatenate([state.latest, _side_by_side(y, y, y, size, size, tilt, busy)])
    for column in _LAGGED:
        latest[1:, column] = latest[:-1, column - 1]

    last_y, *_ = _columns(latest[:-1])
    rates = rate_after(age + _FIRST_TRAIT_ROWS, _TRAIT_RATES)
    traits = smoothed(state.traits, _traits(moving[:-1], last_y, y, size)[:, None], rates)
    surprise = np.log((size / _unit_of(moving[:-1]) + 0.43) / 1.3)
    state = state._replace(moving=moving, latest=latest, traits=traits, squares=squares)
    return state, _side_by_side(surprise, busy)


def inputs(state: Averages) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the inputs of the next forecast's scale and shape, those of its mean, and the unit.

    Millions of rows hold only a few thousand dates, which a freer mean would learn by heart.
    """
    unit = _unit_of(state.moving)
    signals = _signals(state.moving, unit)
    absolute, square, size, signed, tilt, busy, has_bar = state.moving.swapaxes(0, 1)
    last_y, y_2, y_3, last_size, size_2, last_tilt, last_busy = _columns(state.latest)
    fast, slow = 10 * state.traits.swapaxes(0, 1)
    sizes = _log_ratio(_side_by_side(size, last_size, size_2), unit)
    trends = signed / np.sqrt(_RATES), (tilt / np.sqrt(_RATES))[:, :_H90]
    main = _side_by_side(
        sizes,
        sizes * _side_by_side(has_bar, has_bar[:, [_H1, _H1]]),
        _log_ratio(_side_by_side(absolute, np.sqrt(square / 1.8)), unit),
        np.arcsinh(_side_by_side(*trends, last_y, y_2, y_3, last_tilt) / unit),
        3 * _side_by_side(busy[:, :_H30], last_busy),
        has_bar[:, [_H1, _H5, _H30]],
        fast[:, :_N_SHAPE_TRAITS],
        slow,
        fast[:, _N_SHAPE_TRAITS:] * signals,
        slow[:, _N_SHAPE_TRAITS:] * signals,
        10 / np.sqrt(state.counts[:, [_AGE]] + 25),
    )
    last_z = (last_y / unit).clip(-2, 2)
    of_mean = _side_by_side(
        np.ones(last_z.shape),
        slow[:, [_DRIFT]],
        fast[:, [_AUTOCORRELATION]] * last_z,
        slow[:, [_AUTOCORRELATION]] * last_z,
    )
    return main, of_mean, unit
