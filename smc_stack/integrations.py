"""Our forecasts inside other libraries."""

from typing import Self

import numpy as np
import pandas as pd

from smc_stack.containers import not_in
from smc_stack.errors import InputError
from smc_stack.portfolio.dependence.copulas import matrix_power
from smc_stack.runs.portfolios.api import run_portfolio

try:
    from skfolio.prior import BasePrior, ReturnDistribution
except ImportError:  # `from smc_stack import *` must work without it

    class BasePrior:  # type: ignore[no-redef]
        """The stand-in for skfolio's, which says how to get that."""

        def __new__(cls, *_: object, **__: object) -> Self:
            raise ImportError(
                'SkfolioPrior needs skfolio. Install the extra: pip install ".[skfolio]" in the '
                "source folder."
            )


__all__ = ["SkfolioPrior"]


class SkfolioPrior(BasePrior):
    """A prior estimator for skfolio's optimisers, which forecasts the days after its returns.

    Parameters
    ----------
    horizon : int
        The number of days whose total is forecast.
    bank : {"instant", "lean", "default"}
        Each asset's built-in experts, as for `Stack`.

    Attributes
    ----------
    return_distribution_ : skfolio.prior.ReturnDistribution
        The last of `Portfolio.covariances`, and 10,000 scenarios that have that covariance. Their
        shape and their daily mean are those of the next day.
    portfolio_ : Portfolio
        The portfolio behind those, with equal weights.

    Examples
    --------
    >>> from skfolio.optimization import MeanRisk
    >>> returns = pd.DataFrame({"A": ss.sp500(), "B": ss.sp500().shift(5)})[5:105]
    >>> MeanRisk(prior_estimator=ss.integrations.SkfolioPrior()).fit(returns).weights_.shape
    (2,)
    """

    def __init__(self, horizon: int = 1, bank: str = "instant") -> None:
        self.horizon = horizon
        self.bank = bank

    def fit(self, X: pd.DataFrame, y: None = None) -> Self:
        """Learn these days from the start.

        Parameters
        ----------
        X : pandas.DataFrame
            Simple returns by date, with a column for each asset.
        y : None
            Ignored.

        Returns
        -------
        SkfolioPrior
        """
        self.portfolio_ = run_portfolio(_log_returns(X), bank=self.bank, kind="returns")
        return self._with_distribution(X)

    def partial_fit(self, X: pd.DataFrame, y: None = None) -> Self:
        """Learn further days. The result equals that of `fit` on all of them.

        Parameters
        ----------
        X : pandas.DataFrame
            Simple returns by date, with a column for each asset.
        y : None
            Ignored.

        Returns
        -------
        SkfolioPrior
        """
        if not hasattr(self, "portfolio_"):
            return self.fit(X)
        self.portfolio_.update(_log_returns(X))
        return self._with_distribution(X)

    def _with_distribution(self, X: pd.DataFrame) -> Self:
        """Set the forecast, with NaN for an asset that has none, as skfolio marks those."""
        symbols = X.columns.map(str)
        if misread := not_in(self.portfolio_.symbols, symbols):
            raise InputError(
                f"No column has the name of the asset {misread[0]!r}. Name the columns by symbols, "
                "not by fields such as Close, and alike in every call."
            )
        forecast = self.portfolio_.predict()
        last = self.portfolio_.log_scores.index[-1]
        covariance = self.portfolio_.covariances(self.horizon, start=last).loc[last]
        draws = forecast.scenarios()
        listed = draws.columns
        whitened = (draws - draws.mean()) @ matrix_power(draws.cov().to_numpy(), -0.5)
        scenarios = whitened @ matrix_power(covariance.loc[listed, listed].to_numpy(), 0.5)
        scenarios = scenarios.set_axis(listed, axis=1) + self.horizon * forecast.means
        scenarios = scenarios.reindex(columns=symbols)
        self.return_distribution_ = ReturnDistribution(
            mu=scenarios.mean().to_numpy(),
            covariance=covariance.reindex(index=symbols, columns=symbols).to_numpy(),
            returns=scenarios.to_numpy(),
        )
        return self


def _log_returns(X: pd.DataFrame) -> pd.DataFrame:
    # Without dates, the network's weights might have been trained on later days.
    if not isinstance(getattr(X, "index", None), pd.DatetimeIndex):
        raise InputError("SkfolioPrior needs a DataFrame of simple returns, indexed by date.")
    return np.log1p(X)
