"""The next day's returns of many assets, and of a book that holds them."""

from collections.abc import Callable
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.arrays import has_nan, submatrix
from smc_stack.errors import InputError
from smc_stack.portfolio.dependence.copulas import (
    StudentCopula,
    components_of,
    unit_diagonal,
    with_block,
)
from smc_stack.portfolio.inputs.book import Book, Exposure, net
from smc_stack.portfolio.inputs.panel import AssetPanel
from smc_stack.portfolio.risk.direct import Direct, DirectForecaster
from smc_stack.portfolio.risk.marginals import Marginals, lacks_quantiles
from smc_stack.portfolio.risk.scenarios import Copulas, Scenarios
from smc_stack.predictive.curves import Curves
from smc_stack.predictive.levels import risks_at


class JointForecast:
    """The joint distribution of some assets' next gains, each in its own currency.

    It ties the assets' own forecasts together with a mixture of copulas.
    """

    def __init__(self, panel: AssetPanel, assets: np.ndarray, copulas: Copulas) -> None:
        summaries = panel.next_summaries(assets)
        if lacking := assets[lacks_quantiles(summaries)].tolist():
            raise InputError(
                f"There is no next forecast, because {panel.symbols[lacking[0]]!r} has none. The "
                "notes in its summary.json say why."
            )
        self.assets = assets
        self.copulas = copulas
        self.marginals = Marginals(summaries, panel.return_type)
        self.has_variance = np.isfinite(self.marginals.volatility)
        self.sizes = np.where(self.has_variance, self.marginals.volatility, self.marginals.size)
        """The volatilities, with a finite stand-in for any that is infinite."""

    @cached_property
    def correlation(self) -> np.ndarray:
        """The correlations of the assets' gains, shape (n_assets, n_assets)."""
        gains, chances = self.copulas.draw(self.assets, self.marginals, np.ones(len(self.assets)))
        gains = self.marginals.bulk(gains)
        centred = (gains - chances @ gains) * np.sqrt(chances)[:, None]
        return to_correlation(centred.T @ centred)


def to_correlation(covariance: np.ndarray) -> np.ndarray:
    """Return a covariance's correlation matrix, with zeros beside an asset that cannot move."""
    correlation = unit_diagonal(covariance + np.diag(np.diag(covariance) <= 0)).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    return correlation


def widened(of_held: Copulas, held: np.ndarray, of_all: Copulas) -> Copulas:
    """Return copulas of all the assets, in which the `held` ones depend as in their own copulas."""
    targets, firsts = np.unique(of_all.sources[held], return_index=True)
    sources = of_held.sources[held][firsts]
    mixture = []
    for (weight, part), (_, whole) in zip(of_held.mixture, of_all.mixture, strict=True):
        if type(part) is StudentCopula and type(whole) is StudentCopula:
            block = submatrix(part.correlation, sources)
            # Slight shrinkage makes a semidefinite matrix definite.
            matrix = (1 - 1e-9) * with_block(whole.correlation, block, targets)
            np.fill_diagonal(matrix, 1.0)
            whole = StudentCopula(matrix, dict(components_of(part)))
        mixture.append((weight, whole))
    return of_all._replace(mixture=mixture)


class Blend(NamedTuple):
    """A move of the holdings' gains that makes their sum take in a direct forecast of it."""

    direct: Direct
    weights: np.ndarray
    direction: np.ndarray
    """How far each holding moves when the sum moves by one, shape (n_holdings,)."""

    def applied(
        self, gains: np.ndarray, ranks_of: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Return the gains by scenario and holding, given their sum's distribution function."""
        returns = gains @ self.weights
        move = self.direct.blended(returns, ranks_of(returns)) - returns
        return gains + np.outer(move, self.direction)

    def moments(self, means: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the holdings' means and covariance matrix after the blend."""
        mean = self.weights @ means
        with_sum = covariance @ self.weights
        volatility = np.sqrt(max(self.weights @ with_sum, 0.0))
        new_mean, new_variance = self.direct.moments(mean, volatility**2)
        # Each holding moves by this much for each standard deviation of the sum.
        move = (np.sqrt(new_variance) - volatility) * self.direction
        cross = np.outer(with_sum / (volatility or np.inf) + move / 2, move)
        return means + (new_mean - mean) * self.direction, covariance + (cross + cross.T)


class NextDay:
    """A book's forecast of the next day, from a `joint` forecast of the assets that it needs.

    Methods that take another joint forecast extend it to more assets, which the book does not hold.
    """

    def __init__(
        self, panel: AssetPanel, book: Book, joint: JointForecast, levels: tuple[float, ...]
    ) -> None:
        self.panel = panel
        self.book = book
        self.joint = joint
        self.levels = levels
        """Further probabilities at which a quantile and a shortfall are wanted."""
        self.is_shown = book.needed[-1] | (panel.listed[-1] & ~lacks_quantiles(panel.summaries[-1]))
        """Mask of the assets that users see: those needed, and any listed one with a forecast."""
        self.forecaster = DirectForecaster(panel, book)
        self.dates, [is_open] = panel.coming_days(joint.assets, 1)
        """The one date that is forecast, or None if the rows are not daily."""
        self.closed = joint.assets[~is_open]
        """The assets that do not usually trade on that day of the week."""
        self.exposure = self.exposure_to(joint)
        self.weights = self.exposure.weights
        self._is_exposed = self.exposure.loadings != 0

    def exposure_to(self, joint: JointForecast) -> Exposure:
        """Return the book's exposure to a forecast's assets, less any that are closed."""
        return self.book.exposure(-1, joint.assets).while_closed(np.isin(joint.assets, self.closed))

    @cached_property
    def direct(self) -> Direct | None:
        """The forecast from the book's own past returns, if it has a part."""
        return self.forecaster.forecast(
            row=self.panel.n_days,
            assets=self.joint.assets[self._is_exposed],
            loadings=self.exposure.loadings[self._is_exposed],
            volatilities=self.joint.marginals.size[self._is_exposed],
        )

    def blend(self, joint: JointForecast) -> Blend | None:
        """Return what brings in the direct forecast, moving each holding least for its variance."""
        if not self.direct:
            return None
        exposure = self.exposure_to(joint)
        weights = exposure.weights
        variances = joint.sizes**2 @ exposure.sensitivities**2
        return Blend(self.direct, weights, direction=weights * variances / (weights**2 @ variances))

    def unblended_covariance(self, joint: JointForecast) -> np.ndarray:
        """Return the holdings' covariance matrix from the copulas alone."""
        correlation = joint.correlation
        if joint is not self.joint:
            needed = joint.assets.searchsorted(self.joint.assets)
            correlation = with_block(correlation, self.joint.correlation, needed)
        to_holdings = self.exposure_to(joint).linear
        return to_holdings(to_holdings(correlation * np.outer(joint.sizes, joint.sizes)).T)

    def moments(self, joint: JointForecast) -> tuple[np.ndarray, np.ndarray]:
        """Return the holdings' means and their covariance matrix."""
        means = self.exposure_to(joint).linear(np.nan_to_num(joint.marginals.mean))
        covariance = self.unblended_covariance(joint)
        blend = self.blend(joint)
        return blend.moments(means, covariance) if blend else (means, covariance)

    @cached_property
    def covariances(self) -> np.ndarray:
        """Each holding's covariance with the book."""
        _, covariance = self.moments(self.joint)
        return covariance @ self.weights

    @cached_property
    def marginal_risks(self) -> pd.DataFrame:
        """What a unit of weight in each holding or rate adds to the volatility and shortfalls."""
        # An infinite volatility has no parts, and those of an exact hedge are zero.
        divisor = np.nan if np.isinf(self.volatility) else self.volatility or np.inf
        risks = {"volatility": self.covariances / divisor}
        for name, risk in risks_at(self.levels).items():
            if risk.is_shortfall:
                risks[name] = self.scenarios.tail_means(self.weights, risk.level)
        return pd.DataFrame(risks, self.exposure.holdings)

    @cached_property
    def mean(self) -> float:
        if has_nan(self.joint.marginals.mean[self._is_exposed]):
            return np.nan
        means, _ = self.moments(self.joint)
        return float(self.weights @ means)

    @cached_property
    def volatility(self) -> float:
        if not self.joint.has_variance[self._is_exposed].all():
            return np.inf
        is_exact_hedge = self.direct and not self.direct.volatility
        return 0.0 if is_exact_hedge else sqrt(max(self.weights @ self.covariances, 0.0))

    @cached_property
    def unblended(self) -> Scenarios:
        """Scenarios of the holdings' gains from the copulas alone."""
        joint = self.joint
        gains, chances = joint.copulas.draw(joint.assets, joint.marginals, self.exposure.loadings)
        return Scenarios(self.exposure.converted(gains), chances)

    @cached_property
    def scenarios(self) -> Scenarios:
        """Scenarios of the holdings' gains that agree with the direct forecast too."""
        gains, chances = self.unblended
        if blend := self.blend(self.joint):
            gains = blend.applied(gains, self.unblended.ranks)
        return Scenarios(gains, chances)

    @cached_property
    def curves(self) -> Curves:
        """The distribution of the book's return."""
        gains, chances = self.scenarios
        returns = net(gains * self.weights)
        return Curves.of_draws(returns, chances, self.mean, self.volatility**2)
