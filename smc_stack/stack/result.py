"""Scored rows as pandas tables."""

from collections.abc import Sequence
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd

from smc_stack.arrays import not_nan
from smc_stack.containers import not_in
from smc_stack.errors import InputError, check_choice
from smc_stack.evaluation.overview import Evaluation, evaluate, warn_if_counts
from smc_stack.evaluation.residuals import residual_checks
from smc_stack.predictive.levels import table_columns
from smc_stack.series import label
from smc_stack.stack.history import ScoredRows, check_scored, count_rows, risks, stacked
from smc_stack.stack.inputs.observations import join_times
from smc_stack.stack.table import Lazy, Schema


class Result:
    """The rows that a stack has scored. A row's time is that of the observation which it forecasts.

    Get one from `Stack.update` or `Stack.history`.

    Examples
    --------
    >>> result = ss.Stack({"garch": ss.SMC(ss.models.garch())}).update(ss.sp500())
    >>> list(result.log_scores.columns), str(result.weights.index[0].date())
    (['garch', 'stack'], '2015-02-18')
    """

    def __init__(self, schema: Schema, parts: Sequence[ScoredRows]) -> None:
        if not isinstance(schema, Schema):  # it comes from a pickle of version 1.1
            parts = [piece.scored_rows() for piece in parts]
            zeros = [True] * len(schema.names)
            schema = Schema(
                schema.names, schema.classes, schema.extras.levels, schema.tabulates, zeros
            )
        self._schema = schema
        self._parts = parts

    def __len__(self) -> int:
        return count_rows(self._parts)

    @cached_property
    def _time(self) -> pd.Index:
        return join_times([part.time for part in self._parts])

    def _table(self, field: str, columns: list[str]) -> pd.DataFrame:
        values = stacked(self._parts, field).reshape(-1, len(columns))
        return pd.DataFrame(values, self._time, columns)

    def _column(self, name: str) -> np.ndarray:
        if not self._schema.has_distributions:
            raise InputError("This stack keeps no forecast table. Make it with forecasts=True.")
        return np.concatenate([part.columns()[name] for part in self._parts] or [np.zeros(0)])

    @property
    def log_scores(self) -> pd.DataFrame:
        """The log predictive density of each expert, and of the `stack`, at the observation.

        It is NaN where an expert was absent, and minus infinity once it has failed.
        """
        return self._table("log_scores", [*self._schema.names, "stack"])

    @property
    def weights(self) -> pd.DataFrame:
        """The weights that forecast each row, which follow from earlier rows alone."""
        return self._table("weights", self._schema.names)

    @property
    def forecasts(self) -> pd.DataFrame:
        """The stack's forecast of each row, beside what was `observed`.

        For numbers it has the mean, the volatility, quantiles, the expected shortfall and the
        PIT. For classifiers it has the `predicted` class and each class's probability.
        """
        classes = self._schema.classes
        observed = stacked(self._parts, "y")
        if classes is None:
            names = not_in(table_columns(self._schema.levels), ["crps"])
            columns = {name: self._column(name) for name in names}
            return pd.DataFrame({"observed": observed, **columns}, self._time)
        labels = pd.Index(classes).to_numpy()
        chances = {f"p_{name}": self._column(f"p_{name}") for name in classes}
        predicted = labels[np.argmax(list(chances.values()), axis=0)]
        return pd.DataFrame(
            {"observed": labels[observed.astype(int)], "predicted": predicted, **chances},
            self._time,
        )

    def forecasts_of(self, expert: str) -> pd.DataFrame:
        """Return one expert's own forecasts, from the stored table. No expert runs again.

        Parameters
        ----------
        expert : str
            Its name.

        Returns
        -------
        pandas.DataFrame
            The columns of `forecasts`. They are NaN where the expert made no forecast.
        """
        schema = self._schema
        check_choice("expert", expert, schema.names)
        position = schema.names.index(expert)
        schema = schema._replace(names=[expert], zeros=[schema.zeros[position]])
        parts = []
        for part in self._parts if schema.has_distributions else ():
            alone = part.table().experts[position]
            weights = 1.0 * not_nan(alone.update_scores[:, None])
            columns = part.table()._replace(experts=[alone]).mixture_columns(weights, schema)
            parts.append(part._replace(columns=Lazy(value=columns)))
        return Result(schema, parts).forecasts

    @property
    def crps(self) -> pd.Series:
        """The stack's continuous ranked probability score, in the data's units. Lower is better."""
        if self._schema.classes is not None:
            raise InputError("CRPS is for forecasts of numbers, and these are of classes.")
        return pd.Series(self._column("crps"), self._time, name="crps")

    @property
    def residuals(self) -> pd.Series:
        """Each observation less its forecast's mean, over its volatility; NaN if that has none."""
        if self._schema.classes is not None:
            raise InputError("Residuals are for forecasts of numbers, and these are of classes.")
        table = self.forecasts
        volatility = table["volatility"].where(np.isfinite(table["volatility"]))
        return ((table["observed"] - table["mean"]) / volatility).rename("residual")

    def residual_checks(self, lags: int = 10) -> pd.DataFrame:
        """Test the `residuals` for correlation, clustering, asymmetry and the wrong shape.

        Parameters
        ----------
        lags : int
            How many rows back the tests of correlation look.

        Returns
        -------
        pandas.DataFrame
            A statistic and a p-value for each test.
        """
        warn_if_counts(self.forecasts)
        return residual_checks(self.residuals, lags, pit=self._column("pit"))

    def evaluate(self) -> Evaluation:
        """Return the scores with Diebold-Mariano tests, and backtests of the risk numbers.

        Returns
        -------
        Evaluation
        """
        check_scored(self)
        if self._schema.has_distributions:
            warn_if_counts(self.forecasts)
        return evaluate(self.log_scores, risks(self._parts, self._schema))

    def _title(self) -> str:
        if not self:
            return "Result with no scored row (the warm-up and gaps have none)"
        return f"Result of {len(self):,} rows, {label(self._time[0])} to {label(self._time[-1])}"

    def _overview(self) -> pd.DataFrame:
        last_weights = [*self.weights.iloc[-1], 1.0]
        table = pd.DataFrame({"log_score": self.log_scores.mean(), "last_weight": last_weights})
        return table.round(4)

    def __repr__(self) -> str:
        return f"{self._title()}\n{self._overview()}" if self else self._title()

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._title())}</p>{self._overview().to_html() if self else ''}"
