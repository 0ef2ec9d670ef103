"""`PortfolioView`: the tables and the forecasts that are read from a portfolio."""

from collections.abc import Mapping

import pandas as pd

from smc_stack.aliases import JSON, FilePath
from smc_stack.errors import check_count, check_flag
from smc_stack.evaluation.overview import Evaluation, evaluate
from smc_stack.notices import issue_all
from smc_stack.portfolio.diagnostics.backtest import backtest_horizon
from smc_stack.portfolio.diagnostics.notices import holding_alerts
from smc_stack.portfolio.risk.covariances import covariances, origins_of
from smc_stack.portfolio.risk.forecast import PortfolioForecast
from smc_stack.portfolio.risk.horizon import predict_horizon
from smc_stack.portfolio.risk.joint import NextDay
from smc_stack.portfolio.risk.stress import read_scenarios, stress_table
from smc_stack.portfolio.state.data import GivenWeights, PortfolioData
from smc_stack.predictive.horizon import LONGEST_HORIZON, HorizonForecast
from smc_stack.series import column_arrays, label
from smc_stack.stack.backtest import HorizonBacktest


class PortfolioView:
    """The part of a `Portfolio` that only reads what it has learned."""

    _data: PortfolioData

    @property
    def symbols(self) -> list[str]:
        """The symbols of the assets that have forecasts."""
        return list(self._data.panel.symbols)

    @property
    def log_scores(self) -> pd.DataFrame:
        """The joint log density of the assets' log returns, by dependence expert and `stack`."""
        return self._data.table(self._data.state.log_scores, [*self._data.stack.names, "stack"])

    @property
    def weights(self) -> pd.DataFrame:
        """The dependence experts' weights on each day. For the assets', see `holdings`."""
        return self._data.table(self._data.state.weights, self._data.stack.names)

    @property
    def holdings(self) -> pd.DataFrame:
        """The assets' weights on each day."""
        book = self._data.book
        by_day = pd.DataFrame(book.weights[:-1], self._data.panel.time, book.symbols)
        return by_day.loc[self.forecasts.index]

    @property
    def position(self) -> float | None:
        """The gross amount of money held on the next day, if the holdings say."""
        return self._data.book.position

    @property
    def forecasts(self) -> pd.DataFrame:
        """The forecast of the portfolio's simple return, beside what was `observed`."""
        return self._all_columns.drop(columns="crps")

    @property
    def _all_columns(self) -> pd.DataFrame:
        """The portfolio's forecast table, with the CRPS column that `forecasts` omits."""
        return self._data.table(self._data.book_state.forecasts, self._data.stack.columns)

    def evaluate(self) -> Evaluation:
        """Compare the dependence experts, and backtest the portfolio's risk forecasts.

        Returns
        -------
        Evaluation
            The joint log scores with Diebold-Mariano tests, and the backtests.
        """
        return evaluate(self.log_scores, column_arrays(self._all_columns))

    def predict(self, weights: GivenWeights = None) -> PortfolioForecast:
        """Return the forecast of the next day.

        Parameters
        ----------
        weights : mapping, pandas.Series, pandas.DataFrame, str or path, optional
            Weights to use in place of the portfolio's own.

        Returns
        -------
        PortfolioForecast
        """
        return PortfolioForecast(self._next_day(weights), self._data.joint_beside)

    def _next_day(self, weights: GivenWeights) -> NextDay:
        """Return the next day under any other weights, and issue any alerts on the holdings."""
        data = self._data
        holdings, book = (
            (data.holdings, data.book) if weights is None else data.read_weights(weights)
        )
        issue_all(holding_alerts(data.panel, holdings, book))
        return data.next_day(book)

    def predict_horizon(self, horizon: int, weights: GivenWeights = None) -> HorizonForecast:
        """Return the forecasts of 1 to `horizon` days ahead.

        Parameters
        ----------
        horizon : int
            The number of days, at most 1,000.
        weights : mapping, pandas.Series, pandas.DataFrame, str or path, optional
            Weights to use in place of the portfolio's own.

        Returns
        -------
        HorizonForecast
            Its `sums` describe the simple return of buying now and holding.
        """
        return predict_horizon(
            self._next_day(weights),
            self._data.asset_stack,
            check_count("horizon", horizon, 1, LONGEST_HORIZON),
        )

    def covariances(
        self, horizon: int = 1, *, start: object = None, end: object = None, every: int = 1
    ) -> pd.DataFrame:
        """Return the covariance of the assets' simple returns over the next days, from every date.

        Each matrix is positive definite, and uses nothing from after its origin. Nothing is
        simulated, so the last is close to `predict().covariance` and not equal to it.

        Parameters
        ----------
        horizon : int
            The number of days, at most 1,000.
        start, end : str or timestamp, optional
            The first and the last origin.
        every : int
            The step between origins, from the first.

        Returns
        -------
        pandas.DataFrame
            Rows (`origin`, `symbol`) and a column for each symbol, as from pandas' `ewm().cov()`.
            An asset is NaN in its warm-up, and once it is delisted.

        Examples
        --------
        >>> monthly = portfolio.covariances(21, every=21)
        >>> monthly.index.names, list(monthly)
        (FrozenList(['origin', 'symbol']), ['A', 'B'])
        """
        data = self._data
        return covariances(
            data.panel,
            data.book,
            prior_days=data.prior_days,
            origins=origins_of(data.panel, start, end, check_count("every", every, 1)),
            horizon=check_count("horizon", horizon, 1, LONGEST_HORIZON),
        )

    def backtest_horizon(
        self, horizon: int, *, paths: int = 10_000, drift: bool = True
    ) -> HorizonBacktest:
        """Test the forecast of several days' gain, on past windows that do not overlap.

        Each held asset's stack learns its data again, and forecasts each window before it sees any
        of it. The outcome is the gain of keeping the holdings of the window's first day.

        Parameters
        ----------
        horizon : int
            The number of days in a window.
        paths : int
            The simulated paths of each asset for each window.
        drift : bool
            Whether the forecasts keep their estimated mean.

        Returns
        -------
        HorizonBacktest
        """
        return backtest_horizon(
            self._data,
            horizon=check_count("horizon", horizon, 1, LONGEST_HORIZON),
            paths=paths,
            drift=check_flag("drift", drift),
        )

    def stress(
        self, scenarios: Mapping[str, JSON] | FilePath, weights: GivenWeights = None
    ) -> pd.DataFrame:
        """Return what the next day's holdings would gain in each of some scenarios.

        Parameters
        ----------
        scenarios : mapping, str or path
            The scenarios by name, or a TOML file of them. `{"shock": {"SPY": -0.1}}` moves some
            assets by simple returns, and the others by their betas to those, within limits,
            unless it has `"others": "unchanged"`.
            `{"start": "2020-02-19", "end": "2020-03-23"}` replays the moves between two closes.
        weights : mapping, pandas.Series, pandas.DataFrame, str or path, optional
            Weights to use in place of the portfolio's own.

        Returns
        -------
        pandas.DataFrame
            A row for each scenario, with the portfolio's `return`, its `profit` if the holdings are
            in money, and each holding's part of the return in a column such as `part_SPY`.

        Examples
        --------
        >>> table = portfolio.stress({"fall": {"shock": {"A": -0.1}}})
        >>> float(table.loc["fall", "part_A"]), bool(table.loc["fall", "part_B"] < 0)
        (-0.05, True)
        """
        day = self._next_day(weights)
        return stress_table(day, read_scenarios(scenarios), day.book.position)

    def __repr__(self) -> str:
        scores = self.log_scores["stack"]
        span = f"{label(scores.index[0])} to {label(scores.index[-1])}"
        return f"Portfolio({len(self.symbols)} assets; {span}; joint log score {scores.mean():.4f})"


def data_of(portfolio: PortfolioView) -> PortfolioData:
    """Return the private data behind a portfolio."""
    return portfolio._data
