"""`Validation`, the comparison of our forecasts with their rivals."""

from collections.abc import Mapping
from functools import cached_property
from html import escape

import pandas as pd

from smc_stack.containers import map_values
from smc_stack.stack.ablation import ablation_of
from smc_stack.validation.comparison import Losses
from smc_stack.validation.findings import findings_of
from smc_stack.validation.losses import ranked_measures
from smc_stack.validation.table import table_of


class Validation:
    """A comparison of a stack's forecasts with those of its experts and rivals.

    `validate` returns one.

    Examples
    --------
    >>> validation = ss.validate(stack)
    >>> list(validation.table.index[-3:])
    ['historical', 'filtered_historical', 'ewma']
    """

    def __init__(self, losses: Losses, by_series: Mapping[str, Losses], notes: list[str]) -> None:
        """Take the `losses` of one series, or of a panel with those of each of its series."""
        self._by_series = by_series
        self._losses = losses
        self._table = table_of(losses)
        self._notes = notes + losses.notes
        if losses.horizon:
            self._notes.append(
                f"These are forecasts of {losses.horizon}-step totals from every date, and the "
                "tests allow for any overlap. There is no log score, and experts are not compared."
            )

    @property
    def table(self) -> pd.DataFrame:
        """A row for each forecaster, with its mean losses, its breaches and their tests."""
        return self._table.copy()

    @property
    def losses(self) -> pd.DataFrame:
        """Each row's losses, by measure and forecaster. A panel has the mean over its series.

        At a horizon, the index is each forecast's origin, and not the time of its outcome.
        """
        means = {
            measure: sums.div(self._losses.counts[measure], axis=0)
            for measure, sums in self._losses.values.items()
        }
        return pd.concat(means, axis=1)

    @property
    def by_series(self) -> pd.DataFrame | None:
        """The `table` of each series of a panel, indexed by symbol and forecaster; or else None."""
        tables = map_values(table_of, self._by_series)
        return pd.concat(tables, names=["symbol"]) if tables else None

    @cached_property
    def ablation(self) -> pd.DataFrame | None:
        """The table of `Stack.ablation`, pooled for a panel; None for a portfolio or a horizon."""
        rows = self._losses.ablated
        return None if rows is None else ablation_of(rows)

    @property
    def findings(self) -> list[str]:
        """Sentences that say who is ahead and whether that could be chance, and then any notes."""
        rivals, measures = findings_of(self._table, self._losses.experts)
        return [*rivals, *measures, *self._notes]

    def _overview(self) -> pd.DataFrame:
        return self._table[["rows", *ranked_measures(self._table), "breaches", "in_confidence_set"]]

    def __repr__(self) -> str:
        return "\n".join([self._overview().to_string(), "", *self.findings])

    def _repr_html_(self) -> str:
        findings = "".join(f"<p>{escape(text)}</p>" for text in self.findings)
        return self._overview().to_html() + findings


def parts_of(validation: Validation) -> tuple[Losses, int, list[str]]:
    """Return a validation's losses, its number of pooled series and its notes."""
    return validation._losses, len(validation._by_series), validation._notes
