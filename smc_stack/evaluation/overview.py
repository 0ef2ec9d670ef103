"""`Evaluation`, a result's scores and backtests together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smc_stack.aliases import Arrays
from smc_stack.combiners.table import combine
from smc_stack.evaluation.tally import Risks, Scores
from smc_stack.notices import warn

ABOUT_COUNTS = (
    "The data are counts. Backtests and the Jarque-Bera check assume a continuous distribution, "
    "and may reject a true model. Compare log scores instead."
)


@dataclass(frozen=True, repr=False)
class Evaluation:
    """A stack's scores, and the backtests of its risk forecasts.

    Attributes
    ----------
    scores : pandas.DataFrame
        The mean `log_score` of each expert, of `bma` and of the `stack`, with the stack's `lead`
        and the Diebold-Mariano `p_value` of that lead.
    crps : float
        The stack's mean CRPS.
    value_at_risk : pandas.DataFrame
        The breaches and backtests of `q01`, `q025` and `q05`.
    expected_shortfall : pandas.Series
        The forecast and realised means on the days below `q025`, and their test.

    Examples
    --------
    >>> result = ss.Stack({"garch": ss.SMC(ss.models.garch())}).update(ss.sp500())
    >>> list(result.evaluate().scores.index)
    ['garch', 'bma', 'stack']
    """

    scores: pd.DataFrame
    crps: float
    value_at_risk: pd.DataFrame
    expected_shortfall: pd.Series

    def _tables(self) -> list[pd.DataFrame]:
        """Return the tables that are not empty, rounded for display."""
        shortfall = self.expected_shortfall.to_frame("es025").T
        tables = (self.scores, self.value_at_risk, shortfall)
        return [table.round(4) for table in tables if not table.empty]

    def __repr__(self) -> str:
        return "\n\n".join(table.to_string() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.to_html() for table in self._tables())


def evaluate(log_scores: pd.DataFrame, forecasts: Arrays | None) -> Evaluation:
    """Compare the experts' log scores with the stack's, which are last, and backtest forecasts."""
    experts = log_scores.columns[:-1]
    names = [*experts, "bma (combiner)" if "bma" in experts else "bma", "stack"]
    scores = Scores.empty(len(experts)).plus(log_scores.to_numpy())
    risks = Risks().plus(forecasts)
    table = pd.DataFrame(scores.by_column(), names)
    # Running sums round differently, and these should equal the means that users take.
    *expert_means, stack_mean = log_scores.mean()
    table["log_score"] = [*expert_means, combine(log_scores, "bma").log_score.mean(), stack_mean]
    return Evaluation(table, risks.crps(), *risk_tables(risks))


def risk_tables(risks: Risks) -> tuple[pd.DataFrame, pd.Series]:
    """Return the backtests of value at risk and of expected shortfall as pandas objects."""
    value_at_risk = pd.DataFrame.from_dict(risks.value_at_risk(), orient="index")
    return value_at_risk, pd.Series(risks.expected_shortfall(), dtype=float)


def warn_if_counts(forecasts: pd.DataFrame) -> None:
    """Warn if the data are counts, which equal their quantiles too often for a backtest."""
    values = forecasts.reindex(columns=["observed", "q05", "q50"]).dropna().to_numpy()
    are_whole = np.allclose(values, values.round(), rtol=0, atol=1e-4)
    if len(values) > 1 and are_whole and values.round().any():
        warn("tests_of_counts", ABOUT_COUNTS)
