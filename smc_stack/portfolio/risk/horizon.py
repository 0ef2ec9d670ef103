"""A portfolio's forecast of several days ahead.

Each asset's totals are simulated by its own stack, and the next day's copula ties them together.
Their sum is then scaled for two things that the copula does not know. One is the direct forecast of
the next day. The other is that markets which close at different hours lead and lag one another.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.arrays import all_finite
from smc_stack.compute import derive_seed
from smc_stack.errors import InputError, errors_about
from smc_stack.notices import warn
from smc_stack.portfolio.inputs.book import Exposure, log_growth
from smc_stack.portfolio.inputs.panel import AssetPanel
from smc_stack.portfolio.risk.joint import NextDay
from smc_stack.portfolio.risk.marginals import Marginals
from smc_stack.predictive.curves import Curves
from smc_stack.predictive.distribution import summary_of
from smc_stack.predictive.horizon import BATCH, HorizonForecast, HorizonTotal, describe
from smc_stack.predictive.levels import QUANTILE_GRID, Risk
from smc_stack.stack import forecasting
from smc_stack.stack.learning.spec import StackData

_PATHS = 40_000  # for an asset that has all the risk
_SCENARIOS = 2**13  # drawn from the copulas for each day and each total
_DRAWS = 10_000  # of the whole horizon's total, for users
_QUANTILES = {str(level): Risk(level, is_shortfall=False) for level in QUANTILE_GRID.tolist()}
PERSISTENCE = 0.97  # of a day's surprise in volatility or correlation, as is usual for daily data
_LAG_ROWS = 1500


class _BookGain(NamedTuple):
    """The book's gain over one later day, or over several days."""

    curves: Curves
    draws: Callable[[], np.ndarray]
    """Returns equally likely draws of it."""


def check_can_compound(panel: AssetPanel, horizon: int) -> None:
    """Refuse a horizon of several days on simple returns."""
    if panel.return_type == "simple" and horizon > 1:
        raise InputError(
            "Simple returns do not add up over days, so a portfolio's horizon needs log returns. "
            "Give prices, and leave out --return-type simple."
        )


def predict_horizon(
    day: NextDay, asset_stack: Callable[[str], StackData], horizon: int
) -> HorizonForecast:
    """Return a book's forecasts for 1 to `horizon` days, given that of the next `day`."""
    one_day, total = _gains_ahead(day, asset_stack, horizon, _PATHS)
    steps = [day.curves] + [one_day(step).curves for step in range(1, horizon)]
    totals = [day.curves] + [total(step).curves for step in range(1, horizon)]
    index = pd.RangeIndex(1, horizon + 1, name="horizon")
    step_table, total_table = (
        pd.DataFrame([summary_of(curves, day.levels) for curves in by_step], index)
        for by_step in (steps, totals)
    )
    if not all_finite(total_table["volatility"]):
        warn(
            "no_volatility",
            "Some steps ahead have no volatility, because a holding's tails are too heavy.",
        )
    return HorizonForecast(
        step_table,
        total_table,
        total(horizon - 1).draws(),
        HorizonTotal(totals[-1], None, day.levels),
    )


def predict_total(
    day: NextDay, asset_stack: Callable[[str], StackData], horizon: int, paths: int
) -> Curves:
    """Return the distribution of a book's gain over the whole horizon alone."""
    if horizon == 1:
        return day.curves
    _, total = _gains_ahead(day, asset_stack, horizon, paths)
    return total(horizon - 1).curves


def _gains_ahead(
    day: NextDay, asset_stack: Callable[[str], StackData], horizon: int, paths: int
) -> tuple[Callable[[int], _BookGain], Callable[[int], _BookGain]]:
    """Simulate a book's assets, and return two functions of a step, which is counted from zero.

    The first gives the book's gain on that day, and the second its gain from now to that day's end.
    """
    panel = day.panel
    check_can_compound(panel, horizon)
    assets = day.joint.assets
    exposure = day.book.exposure(-1)
    _, is_open = panel.coming_days(assets, horizon)  # shape (horizon, n_assets)
    # A frozen price keeps its earlier risk over the whole horizon.
    with np.errstate(invalid="ignore"):
        widening = np.fmax(panel.next_summaries(assets)[:, 1] / panel.summaries[-1, assets, 1], 1)
    # An asset's error counts by its share of the risk, so one with a small share needs few paths.
    risks = abs(exposure.loadings) * day.joint.sizes
    batches = np.round(paths / BATCH * (risks / (risks.sum() or 1)) ** 2).clip(min=1)
    summaries = []
    for asset, trades, n_batches, factor in zip(assets, is_open.T, batches, widening, strict=True):
        symbol = panel.symbols[asset]
        count = min(BATCH * int(n_batches), paths)
        with errors_about(symbol):
            summaries.append(factor * _simulated(asset_stack(symbol), trades, count))
    daily, totals = np.stack(summaries, axis=2)  # each of shape (horizon, n_assets, width)
    scales = _daily_scales(day, horizon)
    lag = _cross_autocorrelation(day, exposure.loadings * is_open, daily, totals)

    def one_day(step: int) -> _BookGain:
        exposed = exposure.while_closed(~is_open[step])
        return _book_gain(day, daily[step], exposed, scales[step], n_days=1)

    @cache  # the last total is asked for twice: for its curves, and for its draws
    def total(step: int) -> _BookGain:
        n_days = step + 1
        exposed = exposure.while_closed(is_open[:n_days].sum(axis=0) == 0)
        scale = np.sqrt(np.mean(scales[:n_days] ** 2) * (1 + 2 * lag * step / n_days))
        return _book_gain(day, totals[step], exposed, scale, n_days)

    return one_day, total


def _book_gain(
    day: NextDay, summaries: np.ndarray, exposure: Exposure, scale: float, n_days: int
) -> _BookGain:
    """Return the book's gain over some days, from its assets' forecasts of those.

    Only the part that is linear in the returns is multiplied by `scale`. The rest comes from
    compounding, as when a hedge drifts apart, which one day's forecast cannot show.
    """
    loadings = exposure.loadings
    return_type = day.panel.return_type
    copulas = day.joint.copulas._replace(size=_SCENARIOS)
    marginals = Marginals(summaries, return_type)
    scenarios = copulas.draw(exposure.assets, marginals, loadings)
    mean, variance = scenarios.moments(loadings, marginals)
    centre = np.nan_to_num(summaries[:, 0]) @ loadings
    drift = 0.0
    if day.direct:
        drift = day.direct.weight * np.nan_to_num(n_days * day.direct.mean - mean)

    def value_of(gains: np.ndarray) -> np.ndarray:
        returns = log_growth(gains) if return_type == "log" else gains
        return exposure.total(gains) + (scale - 1) * (returns @ loadings - centre) + drift

    def draws() -> np.ndarray:
        seed = derive_seed(copulas.seed, "horizon")
        return value_of(copulas.plain_draws(exposure.assets, marginals, _DRAWS, seed))

    bulk = marginals.bulk(scenarios.gains)
    if unscaled := scenarios.variance(bulk @ loadings):
        variance *= scenarios.variance(value_of(bulk)) / unscaled
    values = value_of(scenarios.gains)
    return _BookGain(Curves.of_draws(values, scenarios.chances, mean + drift, variance), draws)


def _cross_autocorrelation(
    day: NextDay, loadings: np.ndarray, daily: np.ndarray, totals: np.ndarray
) -> float:
    """Return the book's autocorrelation at one day's lag, less what its assets' models expect.

    If one market closes before another, it follows that one's move on the next day. An estimate
    within two standard errors of zero counts as zero, and a larger one is shrunk.

    The book's `loadings` and the assets' `daily` and `totals` summaries have a row for each step.
    """
    if len(loadings) < 2 or loadings.any(axis=0).sum() < 2:
        return 0.0
    shocks = day.forecaster.shocks()[-_LAG_ROWS:].clip(-4, 4)
    if len(shocks) < 30 or not np.ptp(shocks):
        return 0.0
    shocks -= shocks.mean()
    volatilities = [daily[0, :, 1], daily[1, :, 1], totals[1, :, 1]]
    first, second, both = np.nan_to_num(volatilities, posinf=0)
    products = loadings[0] * loadings[1]
    autocovariance = products @ (both**2 - first**2 - second**2) / 2
    expected = autocovariance / (products @ (first * second) or np.inf)
    excess = shocks[1:] @ shocks[:-1] / (shocks @ shocks) - expected
    shrinkage = max(1 - 4 / (len(shocks) * excess**2), 0.0)
    return max(excess * shrinkage, -0.45)


def _simulated(stack: StackData, is_open: np.ndarray, paths: int) -> np.ndarray:
    """Return an asset's summaries of each day and of each total, shape (2, horizon, width).

    A summary is a mean, a volatility and quantiles. A closed day repeats that of the last open one.
    """
    steps_taken = is_open.cumsum().clip(min=1)
    summaries = [
        [list(describe(sample, _QUANTILES).values()) for sample in (step.row, step.total)]
        for step in forecasting.simulated(stack, steps_taken[-1], None, paths)
    ]
    return np.array(summaries)[steps_taken - 1].swapaxes(0, 1)


def _daily_scales(day: NextDay, horizon: int) -> np.ndarray:
    """Return the factor by which the direct forecast scales the copula's volatility on each day."""
    risks = day.exposure.loadings * day.joint.sizes
    copula_volatility = np.sqrt(max(risks @ day.joint.correlation @ risks, 0.0))
    first_scale = 1.0
    if copula_volatility and np.isfinite(day.volatility):
        first_scale = day.volatility / copula_volatility
    # What the direct forecast says of a hedge lasts. What it says of today's volatility fades.
    lasting = max(2 * day.direct.weight - 1, 0.0) if day.direct else 0.0
    return first_scale ** (lasting + (1 - lasting) * PERSISTENCE ** np.arange(horizon))
