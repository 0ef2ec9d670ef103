"""The table of a validation: each forecaster's mean losses, its breaches and the tests of both."""

import numpy as np
import pandas as pd

from smc_stack.containers import paired
from smc_stack.evaluation.backtests import Breaches
from smc_stack.evaluation.comparison import diebold_mariano
from smc_stack.validation import confidence_set
from smc_stack.validation.comparison import Losses
from smc_stack.validation.losses import ranked_measures
from smc_stack.validation.pooling import design_effect

FEWEST_TESTED = {"quantile_loss": 500, "fz_loss": 200}
"""Rows that should hold five breaches. With fewer, the narrowest forecast too often seems best."""


def table_of(losses: Losses) -> pd.DataFrame:
    """Return a row for each forecaster, with the columns of validation.csv."""
    means = {}
    p_values: dict[str, pd.Series] = {}
    for measure, table in losses.values.items():
        means[measure] = table.sum(min_count=1) / losses.counts[measure].sum()
        if measure != "breaches":
            p_values |= _p_values(losses, measure)
    breaches = losses.values["breaches"]
    deciding = ranked_measures(means)[0]
    is_in_set = p_values[f"{deciding}_mcs_p_value"] > confidence_set.SIZE
    columns = {
        "rows": breaches.notna().all() * int(losses.counts["breaches"].sum()),
        "qlike": means["qlike"],
        "quantile_loss": means["quantile_loss"],
        "fz_loss": means["fz_loss"],
        "breaches": breaches.sum(min_count=1).astype("Int64"),
        "in_confidence_set": is_in_set.astype("boolean"),
        "log_score": means["log_score"],
        "breach_rate": means["breaches"],
        "breach_p_value": breaches.dropna(axis=1).apply(_breach_p_value, losses=losses),
        **p_values,
        deciding: means[deciding],
    }
    if losses.horizon:
        columns["horizon"] = losses.horizon
    return pd.DataFrame(columns, breaches.columns.rename("forecaster"))


def _p_values(losses: Losses, measure: str) -> dict[str, pd.Series]:
    """Return the p-values of Diebold-Mariano tests against the stack, and of the confidence set."""
    table = losses.in_blocks(losses.values[measure].dropna(axis=1))
    if measure == "log_score":
        table = -table
    against_stack = {}
    in_set = {}
    independent_rows = losses.counts[measure].sum() / losses.design_effect / losses.steps
    if table.size and independent_rows >= FEWEST_TESTED.get(measure, 0):
        in_set = paired(table, confidence_set.p_values(table.to_numpy()))
        if "stack" in table:
            for name in table.columns.drop("stack"):
                against_stack[name] = diebold_mariano(table["stack"], table[name]).p_value
    return {
        f"{measure}_dm_p_value": pd.Series(against_stack, dtype=float),
        f"{measure}_mcs_p_value": pd.Series(in_set, dtype=float),
    }


def _breach_p_value(breaches: pd.Series, losses: Losses) -> float:
    """Return the p-value of Kupiec's test, on as many independent rows as the data are worth.

    That is Rao and Scott's correction for clusters. `breaches` has their number at each time.
    At a horizon H, (H + 1) / 2 rows count as one, or more if the breaches cluster more.
    """
    counts = losses.counts["breaches"]
    # A rival's breaches may come together more than the stack's worst outcomes do.
    clustering = design_effect(losses.in_blocks(breaches), losses.in_blocks(pd.Series(counts)))
    # Few breaches cannot show their clusters. One fall breaches about half the windows it is in.
    effect = max(clustering, losses.design_effect * (1 + losses.steps) / 2)
    hits = breaches.sum()
    effective = np.array([counts.sum() - hits, hits]) / effect
    return Breaches(effective.round().astype(int)).kupiec(0.01).p_value
