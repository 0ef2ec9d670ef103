"""The assets' covariances from every origin, made from their stored forecasts.

A matrix is the product of two things that were known at its origin: each asset's own forecast of
its variance, and moving averages of the correlations. Nothing is simulated.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from smc_stack.arrays import nan_where, nans, not_nan, submatrix
from smc_stack.compute import on_one_thread, usable_memory
from smc_stack.errors import InputError
from smc_stack.experts.pretrained import variances_of_returns
from smc_stack.portfolio.dependence.copulas import with_block
from smc_stack.portfolio.dependence.correlations import (
    MovingCorrelation,
    positive_definite,
    updated,
)
from smc_stack.portfolio.inputs.book import Book
from smc_stack.portfolio.inputs.panel import FROZEN_ROWS, AssetPanel
from smc_stack.portfolio.risk.horizon import PERSISTENCE, check_can_compound

_LEVEL_HALF_LIFE = 20  # in days, of the ratio of an asset's own forecasts to the network's
_CHANCE_TO_SURE = (2.0, 4.0)  # the t statistics of a lead between which trust in it grows


def origins_of(panel: AssetPanel, start: object, end: object, every: int) -> pd.Series:
    """Return the chosen origins' rows by their time, or refuse more than fit in memory."""
    origins = pd.Series(range(panel.n_days), panel.time)[panel.listed[:-1].any(axis=1)]
    try:
        origins = origins.loc[start:end].iloc[::every]
    except (KeyError, TypeError, ValueError):
        raise InputError("start and end must be times like the prices', as 2020-02-19.") from None
    if origins.empty:
        raise InputError("No date with a forecast lies between start and end.")
    size = 8 * len(origins) * len(panel.symbols) ** 2
    if size > usable_memory() / 2:
        raise InputError(
            f"The covariances would take {size / 1e9:.1f} GB, over half of the memory. Ask for "
            "fewer dates, with every=21, start= or end=."
        )
    return origins


@on_one_thread
def covariances(
    panel: AssetPanel, book: Book, prior_days: np.ndarray, origins: pd.Series, horizon: int
) -> pd.DataFrame:
    """Return a matrix for each origin, with NaN for the assets that are not listed then.

    Parameters
    ----------
    book : Book
        It says which assets are held, and by which rates they are converted.
    prior_days : numpy.ndarray
        The strength of the correlations' shrinkage on each day.
    """
    check_can_compound(panel, horizon)
    n_assets = len(panel.symbols)
    powers = np.eye(n_assets) if book.powers is None else book.powers[:, :n_assets]
    variances = np.column_stack([_variances(panel, asset, horizon) for asset in range(n_assets)])
    is_known = panel.listed[:-1] & not_nan(variances)
    is_shown = ~is_known @ abs(powers) == 0  # a foreign asset needs its exchange rate too
    volatilities = np.sqrt(np.nan_to_num(variances))
    matrices = nans((len(origins), n_assets, n_assets))
    within = partial(_correlations, panel, prior_days, origins.values, horizon)
    is_held = is_known & book.needed[1:]
    of_held = within(is_held)
    for matrix, row, correlation in zip(matrices, origins, within(is_known), strict=True):
        if book.focus is not None:  # as in the next forecast, no other asset bears on the held ones
            held = np.flatnonzero(is_held[row])
            correlation = with_block(correlation, submatrix(next(of_held), held), held)
        loadings = volatilities[row, :, None] * powers
        covariance = loadings.T @ correlation @ loadings
        if panel.return_type == "log":  # to simple returns, as if those were lognormal
            covariance = np.expm1(covariance)
        np.copyto(matrix, covariance, where=np.outer(is_shown[row], is_shown[row]))
    index = pd.MultiIndex.from_product([origins.index, panel.symbols], names=["origin", "symbol"])
    return pd.DataFrame(matrices.reshape(-1, n_assets), index, panel.symbols, copy=False)


def _variances(panel: AssetPanel, asset: int, horizon: int) -> np.ndarray:
    """Return the variance of an asset's total over the horizon, from each day as the origin."""
    rows = panel.traded_rows(asset)
    following = [*rows[1:], -1], asset
    stated = panel.summaries[following][:, 1]
    variances = pd.Series(np.where(np.isinf(stated), panel.spreads[following], stated), dtype=float)
    variances **= 2
    # A frozen price keeps the risk that it had before.
    zero_runs = panel.zero_runs[rows, asset]
    before = variances.where(zero_runs == 0).ffill()
    variances = variances.clip(lower=before.where(zero_runs >= FROZEN_ROWS))
    if horizon > 1:
        by_step = variances_of_returns(panel.y[rows, asset], panel.days[rows], horizon)
        level = np.exp(np.log(variances / by_step[:, 0]).ewm(halflife=_LEVEL_HALF_LIFE).mean())
        open_share = np.arange(1, len(rows) + 1) / (rows - rows[0] + 1)
        variances = (variances + level * by_step[:, 1:].sum(axis=1)) * open_share
    return np.append(np.nan, variances)[panel.traded[:, asset].cumsum()]


def _correlations(
    panel: AssetPanel, prior_days: np.ndarray, origins: np.ndarray, horizon: int, focus: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the correlations of the assets' totals over the horizon, from each origin.

    They are learned from the assets that `focus` marks on each day.
    """
    pits = nan_where(panel.stale(), panel.all_pits)
    state = MovingCorrelation().init(panel.symbols)
    # Today's departure from the usual correlations fades.
    todays_share = np.mean(PERSISTENCE ** np.arange(horizon))
    leads = _leads(pits)
    for row in range(origins[-1] + 1):
        expert = MovingCorrelation(prior_days=prior_days[row])
        state = updated(expert, state, pits[row], focus[row])
        correlation = state.correlation
        if horizon > 1:
            correlation = todays_share * correlation + (1 - todays_share) * state.settled
            correlation += next(leads) * (1 - 1 / horizon)
        if row in origins:
            yield positive_definite(correlation, least=1e-6)


def _leads(pits: np.ndarray) -> Iterator[np.ndarray]:
    """Yield after each day what each pair's correlation gains over many days, by one's lead.

    A market that closes first follows another's move on the next day. Such a lead goes one way, so
    a pair counts as far as its two lagged correlations differ by more than chance.
    """
    products, squares, days = np.zeros((3, pits.shape[1], pits.shape[1]))
    yesterday = nans(pits.shape[1])
    for today in ndtri(pits):
        lagged = np.outer(today, yesterday)
        days += not_nan(lagged)
        lagged = np.nan_to_num(lagged)
        products += lagged
        squares += lagged**2
        yesterday = today
        t_statistics = abs(products - products.T) / np.sqrt(squares + squares.T + 1e-30)
        means = products / days.clip(min=1)
        yield (means + means.T) * np.interp(t_statistics, _CHANCE_TO_SURE, (0, 1))
