"""`PortfolioForecast`, the next day's forecast as users hold it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from smc_stack.compute import derive_seed
from smc_stack.errors import check_count, check_seed
from smc_stack.portfolio.inputs.book import Exposure
from smc_stack.portfolio.risk.joint import JointForecast, NextDay, to_correlation
from smc_stack.predictive.curves import Curves
from smc_stack.predictive.distribution import BaseForecast
from smc_stack.predictive.gains import checked_amount, losses
from smc_stack.predictive.statistics import cdf


class PortfolioForecast(BaseForecast):
    """The forecast of the next day's simple returns: the assets', and their weighted sum.

    `Portfolio.predict` returns one. Its quantiles, moments and shortfalls are those of the sum.

    Examples
    --------
    >>> forecast = portfolio.predict({"A": 1.0, "B": -0.5})
    >>> parts = forecast.contributions["volatility"]
    >>> bool(np.isclose(parts.sum(), forecast.std())), forecast.scenarios(100).shape
    (True, (100, 2))
    """

    def __init__(
        self, day: NextDay, joint_beside: Callable[[JointForecast, np.ndarray], JointForecast]
    ) -> None:
        self._day = day
        self._joint_beside = joint_beside
        self._levels = day.levels

    @cached_property
    def _joint(self) -> JointForecast:
        """The joint forecast of the listed assets, whether or not they are held."""
        return self._joint_beside(self._day.joint, np.flatnonzero(self._day.is_shown))

    @cached_property
    def _exposure(self) -> Exposure:
        return self._day.exposure_to(self._joint)

    @cached_property
    def _symbols(self) -> pd.Index:
        """The symbols of the listed assets, and of any foreign cash."""
        return pd.Index(self._day.book.symbols, name="symbol")[self._exposure.holdings]

    @property
    def holdings(self) -> pd.Series:
        """The weight of each listed asset."""
        return pd.Series(self._exposure.weights, self._symbols, name="weight", copy=True)

    @property
    def means(self) -> pd.Series:
        """The mean of each asset's return."""
        means, _ = self._day.moments(self._joint)
        has_no_mean = self._depends_on(np.isnan(self._joint.marginals.mean))
        return pd.Series(means, self._symbols, name="mean").mask(has_no_mean)

    @property
    def covariance(self) -> pd.DataFrame:
        """The assets' covariance matrix, which gives `std` for this forecast's weights."""
        _, covariance = self._day.moments(self._joint)
        scales = np.where(self._depends_on(~self._joint.has_variance), np.inf, 1.0)
        with np.errstate(invalid="ignore"):
            return self._square(covariance * np.outer(scales, scales))

    @property
    def correlation(self) -> pd.DataFrame:
        """The assets' correlation matrix."""
        _, covariance = self._day.moments(self._joint)
        return self._square(to_correlation(covariance))

    @property
    def contributions(self) -> pd.DataFrame:
        """Each holding's `weight`, and its part of the `volatility` and of each shortfall.

        The parts add up to the portfolio's numbers. One with the opposite sign is a hedge.
        """
        table = self._day.marginal_risks.mul(self._day.weights, axis=0)
        table.insert(0, "weight", self._day.weights)
        table = table.reindex(self._exposure.holdings, fill_value=0.0)
        return table.set_axis(self._symbols) + 0.0  # no negative zeros

    def scenarios(self, size: int = 10_000, seed: int | None = None) -> pd.DataFrame:
        """Return independent draws of all the assets' returns.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : int, optional
            By default it is derived from the portfolio's seed.

        Returns
        -------
        pandas.DataFrame
            A row for each draw and a column for each asset.
        """
        joint = self._joint
        size = check_count("size", size, 1)
        if seed is None:
            seed = derive_seed(joint.copulas.seed, "draws")
        day = self._day
        gains = joint.copulas.plain_draws(joint.assets, joint.marginals, size, check_seed(seed))
        draws = self._exposure.converted(gains)
        if blend := day.blend(joint):
            gains, chances = day.unblended
            unblended = Curves.of_draws(gains @ day.weights, chances, np.nan, np.nan)
            draws = blend.applied(draws, lambda returns: cdf(unblended, returns)[0])
        return pd.DataFrame(draws, columns=self._symbols)

    def mean(self) -> float:
        """Return the mean of the portfolio's return.

        Returns
        -------
        float
        """
        return self._day.mean

    def std(self) -> float:
        """Return the portfolio's volatility, which is infinite if that of a holding is.

        Returns
        -------
        float
        """
        return self._day.volatility

    def losses(self, position: float) -> pd.Series:
        """Return the portfolio's value at risk and expected shortfall in money.

        Parameters
        ----------
        position : float
            The amount of which the weights are shares.

        Returns
        -------
        pandas.Series
            `var99`, `var95` and `es975`, as positive losses.
        """
        # The curves are of simple returns. "change" takes them as they are, with no floor at -100%,
        # since a book with shorts or leverage can lose more.
        return pd.Series(losses(self._curves, checked_amount(position), "change", self._levels))

    @cached_property
    def _curves(self) -> Curves:
        """The tabulated distribution of the portfolio's return."""
        return self._day.curves

    def _depends_on(self, is_marked: np.ndarray) -> np.ndarray:
        """Return which holdings move with any of the marked assets."""
        return is_marked @ abs(self._exposure.sensitivities) > 0

    def _square(self, matrix: np.ndarray) -> pd.DataFrame:
        """Label a matrix's rows and columns with the assets' symbols."""
        return pd.DataFrame(matrix, self._symbols, list(self._symbols))

    def __repr__(self) -> str:
        shown = self.summary()[["mean", "volatility", "q01", "q99"]]
        numbers = ", ".join(f"{name}={value:.4g}" for name, value in shown.items())
        count = np.count_nonzero(self._day.weights)
        return f"PortfolioForecast({count} holdings, {numbers})"
