"""Scored rows as pandas."""

from collections.abc import Sequence
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.errors import InputError
from smc_stack.evaluation.overview import Evaluation, evaluate, warn_if_counts
from smc_stack.evaluation.residuals import residual_checks
from smc_stack.series import label
from smc_stack.stack.history import History, Piece
from smc_stack.stack.observations import join_times


class Result:
    """Scored rows. A row's time is that of the observation which it forecasts.

    >>> result = ss.Stack({"garch": ss.SMC(ss.models.garch())}).update(ss.sp500())
    >>> list(result.log_scores.columns), str(result.weights.index[0].date())
    (['garch', 'stack'], '2015-02-18')
    """

    def __init__(self, history: History, pieces: Sequence[Piece]) -> None:
        self._history, self._pieces = history, list(pieces)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its own rows' numbers, without the filters that could work them out."""
        history = self._history
        history.finish()
        bare = History(history.names, history.classes, history.tabulates, history.extras)
        return Result, (bare, self._pieces)

    def __len__(self) -> int:
        return sum(len(piece.y) for piece in self._pieces)

    @cached_property
    def _time(self) -> pd.Index:
        return join_times([piece.time for piece in self._pieces])

    @property
    def log_scores(self) -> pd.DataFrame:
        """The log predictive density of each expert, and of the `stack`, at the observation."""
        scores = self._history.log_scores(self._pieces)
        return pd.DataFrame(scores, self._time, [*self._history.names, "stack"])

    @property
    def weights(self) -> pd.DataFrame:
        """The weights that forecast each row, from earlier rows alone."""
        return pd.DataFrame(self._history.weights(self._pieces), self._time, self._history.names)

    def _column(self, name: str) -> np.ndarray:
        return self._history.column(name, self._pieces)

    @property
    def forecasts(self) -> pd.DataFrame:
        """The stack's forecast beside what was `observed`; class probabilities for classifiers."""
        history = self._history
        observed: Any = np.concatenate([np.zeros(0), *(piece.y for piece in self._pieces)])
        shown = [name for name in history.forecast_names if name not in ("crps", "sketch")]
        columns = {name: self._column(name) for name in shown}
        if history.classes is not None:
            labels = pd.Index(history.classes).to_numpy()
            observed = labels[observed.astype(int)]
            columns = {"predicted": labels[np.argmax(list(columns.values()), axis=0)], **columns}
        return pd.DataFrame({"observed": observed, **columns}, self._time)

    @property
    def crps(self) -> pd.Series:
        """The stack's continuous ranked probability score, in the data's units. Lower is better."""
        if self._history.classes is not None:
            raise InputError("CRPS is for forecasts of numbers, and these are of classes.")
        return pd.Series(self._column("crps"), self._time, name="crps")

    @property
    def residuals(self) -> pd.Series:
        """Each observation less its forecast's mean, over its volatility; NaN if that has none."""
        if self._history.classes is not None:
            raise InputError("Residuals are for forecasts of numbers, and these are of classes.")
        table = self.forecasts
        volatility = table["volatility"].where(np.isfinite(table["volatility"]))
        return ((table["observed"] - table["mean"]) / volatility).rename("residual")

    def residual_checks(self, lags: int = 10) -> pd.DataFrame:
        """Tests of what is left in the `residuals`; see `evaluation.residual_checks`."""
        warn_if_counts(self.forecasts)
        return residual_checks(self.residuals, lags, pit=self._column("pit"))

    def evaluate(self) -> Evaluation:
        """Scores with Diebold-Mariano tests, and backtests of the risk numbers."""
        if not len(self):
            raise InputError("No row has been scored yet. Pass more data than the warm-up takes.")
        if self._history.tabulates:
            warn_if_counts(self.forecasts)
        return evaluate(self.log_scores, self._history.risk_table(self._pieces))

    def _overview(self) -> tuple[str, pd.DataFrame]:
        if not len(self):
            return "Result with no scored row (the warm-up and gaps have none)", pd.DataFrame()
        table = pd.DataFrame(
            {"log_score": self.log_scores.mean(), "last_weight": self.weights.iloc[-1]}
        )
        title = f"Result of {len(self):,} rows, {label(self._time[0])} to {label(self._time[-1])}"
        return title, table.loc[self.log_scores.columns].fillna({"last_weight": 1.0}).round(4)

    def __repr__(self) -> str:
        title, table = self._overview()
        return f"{title}\n{table}" if len(table) else title

    def _repr_html_(self) -> str:
        title, table = self._overview()
        return f"<p>{escape(title)}</p>{table.to_html() if len(table) else ''}"
