"""Running sums from which a run's scores and tests follow, without its rows.

Folders store these sums under the names of their fields.
"""

from typing import NamedTuple

import numpy as np

from smc_stack.aliases import JSON, Arrays
from smc_stack.arrays import not_nan
from smc_stack.combiners.core import CombinerRunner
from smc_stack.combiners.multiplicative import bma
from smc_stack.compute import running_sum
from smc_stack.evaluation.backtests import (
    Breaches,
    cumulative_violation_test,
    cumulative_violations,
)
from smc_stack.evaluation.comparison import Lead, usual_lags
from smc_stack.named_arrays import at_rows
from smc_stack.predictive.levels import QUANTILES, SHORTFALL_LEVEL

_LAGS = 40  # the usual number for three million rows
_TESTED = ("q01", "q025", "q05")


class Scores(NamedTuple):
    """Running sums of the log scores of each expert, of `bma` and of the stack, in that order."""

    bma_state: np.ndarray
    sums: list[float]
    leads: list[Lead]
    """The stack's lead over each forecaster, on the rows that the latter forecast."""

    @classmethod
    def empty(cls, experts: int) -> "Scores":
        columns = experts + 2
        return cls(_bma(experts).first, [0.0] * columns, [Lead.empty(_LAGS)] * columns)

    @np.errstate(invalid="ignore")
    def plus(self, log_scores: np.ndarray) -> "Scores":
        """Return the sums after more rows, of shape (n_rows, n_experts + 1) with the stack last."""
        *experts, stack = log_scores.T
        bma_state, _, bma_scores = _bma(len(experts)).run(self.bma_state, log_scores[:, :-1])
        forecasters = [*experts, bma_scores, stack]
        sums = []
        leads = []
        for scores, total, lead in zip(forecasters, self.sums, self.leads, strict=True):
            is_scored = not_nan(scores)
            sums.append(running_sum(total, scores[is_scored])[-1])
            leads.append(lead.plus((stack - scores)[is_scored]))
        return Scores(bma_state, sums, leads)

    def by_column(self) -> list[dict[str, float]]:
        """Return each forecaster's mean score, the stack's lead over it, and its p-value."""
        return [
            {
                "log_score": total / (lead.rows or np.nan),
                "lead": lead.total / (lead.rows or np.nan),
                "p_value": lead.test(usual_lags(lead.rows)).p_value,
            }
            for total, lead in zip(self.sums, self.leads, strict=True)
        ]


def _bma(experts: int) -> CombinerRunner:
    """Return a runner of Bayesian model averaging over this many unnamed experts."""
    return CombinerRunner(bma(), [""] * experts)


class Risks(NamedTuple):
    """Running sums for the backtests of value at risk and expected shortfall."""

    breaches: tuple[Breaches, ...] = (Breaches(),) * len(_TESTED)
    """The breaches of `q01`, `q025` and `q05`."""
    sums: np.ndarray = np.zeros(4)
    """The sums of the CRPS, of the cumulative violations, and of the forecast shortfall and the
    outcome on the days below `q025`."""

    @property
    def rows(self) -> int:
        return int(self.breaches[0].counts.sum())

    def plus(self, forecasts: Arrays | None) -> "Risks":
        """Return the sums after more rows of any forecast table, less those without a PIT."""
        if forecasts is None:
            return self
        table = at_rows(forecasts, not_nan(forecasts["pit"]))
        observed = table["observed"]
        is_in_tail = observed < table["q025"]
        terms = [
            table["crps"],
            cumulative_violations(table["pit"], SHORTFALL_LEVEL),
            np.where(is_in_tail, table["es025"], 0.0),
            np.where(is_in_tail, observed, 0.0),
        ]
        breaches = tuple(
            earlier.plus(observed < table[name])
            for name, earlier in zip(_TESTED, self.breaches, strict=True)
        )
        return Risks(breaches, running_sum(self.sums, np.column_stack(terms))[-1])

    def crps(self) -> float:
        return float(self.sums[0] / self.rows) if self.rows else np.nan

    def value_at_risk(self) -> dict[str, JSON]:
        """Return the breaches of each lower quantile, with their tests and traffic light."""
        if not self.rows:
            return {}
        tests = {}
        for name, breaches in zip(_TESTED, self.breaches, strict=True):
            level = QUANTILES[name]
            tests[name] = {
                "breaches": int(breaches.counts[1]),
                "expected": level * self.rows,
                "kupiec_p": breaches.kupiec(level).p_value,
                "independence_p": breaches.independence().p_value,
                "coverage_p": breaches.conditional_coverage(level).p_value,
                "traffic_light": breaches.traffic_light(level),
            }
        return tests

    def expected_shortfall(self) -> dict[str, float]:
        """Return the forecast and realised means on days in the tail, and their test."""
        if not self.rows:
            return {}
        _, violations, forecast, realised = self.sums
        days = self.breaches[_TESTED.index("q025")].counts[1] or np.nan
        test = cumulative_violation_test(violations, self.rows, SHORTFALL_LEVEL)
        return {"forecast": forecast / days, "realised": realised / days, **test._asdict()}
