"""The rules that risk desks commonly run, as rivals to our forecasts.

Each takes returns `y`, and forecasts every row, or those from `first` on, from the rows before it.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from smc_stack.aliases import Arrays
from smc_stack.arrays import nans, not_nan
from smc_stack.compute import spans
from smc_stack.validation.losses import NEEDED

WINDOW = 250
LONGEST_WINDOW = 1000  # of filtered returns, which need not be recent
DECAY = 0.94
_FIRST_ROWS = 30  # their mean square starts the moving average
_HAR_FLOOR = 0.1  # as a share of the shrunk variance
_ROOT_TWO_PI = np.sqrt(2 * np.pi)


def historical(y: np.ndarray, first: int = WINDOW, window: int = WINDOW) -> Arrays:
    """Return historical simulation: the distribution of the last `window` returns, or of fewer.

    A new value falls below the k-th lowest of n with a chance of k / (n + 1), so a quantile is
    interpolated at the rank level * (n + 1). The shortfall is the mean up to the quantile.
    """
    windows = sliding_window_view(np.append(nans(window), y), window)[first:-1]
    risks = {name: np.empty(len(windows)) for name in NEEDED}
    for span in spans(len(windows), 2048):
        ordered = np.sort(windows[span], axis=1)  # shape (n_rows, window), with NaN last
        counts = not_nan(ordered).sum(axis=1)
        rows = np.arange(len(ordered))
        for name, level in {"q01": 0.01, "q025": 0.025}.items():
            rank = level * (counts + 1)
            whole = rank.astype(int)
            below = ordered[rows, whole - 1]
            above = ordered[rows, whole]
            risks[name][span] = below + rank % 1 * (above - below)
        risks["es025"][span] = ordered.mean(axis=1, where=ordered <= risks["q025"][span, None])
        risks["mean"][span] = np.nanmean(ordered, axis=1)
        risks["volatility"][span] = np.nanstd(ordered, axis=1, ddof=1)
    return risks


def filtered_historical(y: np.ndarray, first: int = WINDOW) -> Arrays:
    """Return filtered historical simulation (Hull and White, 1998).

    Each of the last 1,000 returns is divided by the volatility that `ewma` gave it, and multiplied
    by that of the row being forecast.
    """
    volatility = ewma_volatility(y)
    shocks = y / np.where(volatility > 0, volatility, np.inf)
    risks = historical(shocks, first, LONGEST_WINDOW)
    return {name: volatility[first:] * column for name, column in risks.items()}


@np.errstate(all="ignore")
def ewma(y: np.ndarray, first: int = WINDOW) -> Arrays:
    """Return RiskMetrics' forecast: a normal with mean zero, whose variance is an EWMA."""
    volatility = ewma_volatility(y)[first:]
    log_score = -((y[first:] / volatility) ** 2) / 2 - np.log(volatility * _ROOT_TWO_PI)
    return normal_risks(volatility) | {"log_score": log_score}


def normal_risks(volatility: np.ndarray) -> Arrays:
    """Return the risk numbers of normal distributions with mean zero."""
    q01, q025 = ndtri([0.01, 0.025])
    return {
        "mean": np.zeros(len(volatility)),
        "volatility": volatility,
        "q01": q01 * volatility,
        "q025": q025 * volatility,
        "es025": -np.exp(-(q025**2) / 2) / _ROOT_TWO_PI / 0.025 * volatility,
    }


RIVALS: dict[str, Callable[[np.ndarray, int], Arrays]] = {
    "historical": historical,
    "filtered_historical": filtered_historical,
    "ewma": ewma,
}


def ewma_volatility(y: np.ndarray) -> np.ndarray:
    """Return each row's volatility, from the earlier squares with weights that decay by 0.94."""
    squares = pd.Series(y**2).shift(fill_value=np.mean(y[:_FIRST_ROWS] ** 2))
    return np.sqrt(squares.ewm(alpha=1 - DECAY, adjust=False).mean().to_numpy())


def shrunk_variance(y: np.ndarray) -> np.ndarray:
    """Return each row's variance: 0.7 of an EWMA of the earlier squares, and 0.3 of their mean."""
    squares = pd.Series(y**2).shift()
    return (0.7 * squares.ewm(halflife=15).mean() + 0.3 * squares.expanding().mean()).to_numpy()


@np.errstate(all="ignore")
def har_variance(y: np.ndarray, measure: pd.Series, horizon: int) -> np.ndarray:
    """Return Corsi's (2009) HAR forecast of the mean of `horizon` squares, from each row on.

    `measure` is a volatility in any unit, and a squared return stands in where it is missing. The
    regression is fitted again for each row, to the windows that ended before it. Each is divided by
    its shrunk variance, or else one crash would decide the fit. The first `horizon` forecasts are
    that variance, and none is below a tenth of it.
    """
    squares = pd.Series(y**2)
    unit = squares.where(measure.notna()).cumsum() / (measure**2).cumsum()
    daily = (unit * measure**2).fillna(squares).shift()
    intercept = np.full(len(y), squares[:WINDOW].mean())  # of the others' size, for conditioning
    x = np.column_stack([intercept, *(daily.rolling(rows).mean() for rows in (1, 5, 22))])
    shrunk = shrunk_variance(y)
    target = squares.rolling(horizon).mean().shift(1 - horizon)
    weighted = np.column_stack([x, target]) / shrunk[:, None]
    weighted[~np.isfinite(weighted).all(axis=1)] = 0
    moments = np.cumsum(weighted[:, :-1, None] * weighted[:, None], axis=0)[WINDOW:-horizon]
    coefficients = np.linalg.pinv(moments[..., :-1]) @ moments[..., -1:]
    first = WINDOW + horizon
    fitted = np.sum(x[first:] * coefficients[..., 0], axis=1)
    return np.maximum(np.append(shrunk[:first], fitted), _HAR_FLOOR * shrunk)
