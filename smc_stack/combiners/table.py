"""Combiners run on any table of log scores, and their comparison."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.combiners.catalogue import as_combiner, recipe_of
from smc_stack.combiners.core import Combiner, CombinerRunner
from smc_stack.combiners.hindsight import best_constant_weights
from smc_stack.errors import InputError, first_true
from smc_stack.notices import warn
from smc_stack.series import as_floats, from_polars

NOT_EXPERTS = ["time", "stack"]


@dataclass(frozen=True, repr=False)
class Combination:
    """The result of `combine`.

    Attributes
    ----------
    name : str
        The combiner's name.
    weights : pandas.DataFrame
        The weights that forecast each row.
    log_score : pandas.Series
        The mixture's log score on each row.

    Examples
    --------
    >>> ss.combine([[0.0, -1.0], [0.0, -1.0]], "bma")
    Combination(bma, 2 rows, 2 experts, mean log score -0.2831)
    """

    name: str
    weights: pd.DataFrame
    log_score: pd.Series

    def __repr__(self) -> str:
        rows, experts = self.weights.shape
        score = self.log_score.mean()
        return (
            f"Combination({self.name}, {rows} rows, {experts} experts, mean log score {score:.4f})"
        )


def check_can_forecast(names: Iterable[object], combiner: Combiner) -> None:
    """Raise an error if an expert's name is blank or reserved, or the combiner needs hindsight."""
    for name in names:
        if not isinstance(name, str) or not name.strip() or name in NOT_EXPERTS:
            raise InputError(
                f"An expert cannot be called {name!r}. Use any text but 'time' and 'stack'."
            )
    # The best constant rebalanced portfolio: the fixed weights that did best over all the rows.
    if combiner.name == "bcrp":
        raise InputError(
            "bcrp needs hindsight, so it cannot forecast. Use it with combine, or choose auto."
        )


def expert_scores(log_scores: Any) -> pd.DataFrame:
    """Return the experts' columns of a table as floats, or raise an error that names a bad cell."""
    log_scores = from_polars(log_scores)
    try:
        table = pd.DataFrame(log_scores if hasattr(log_scores, "keys") else np.asarray(log_scores))
    except ValueError as error:
        raise InputError(
            f"Log scores must be a table with a column for each expert: {error}"
        ) from None
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise InputError(f"Two columns are called {name!r}. Give each expert its own name.")
    if "time" in table:
        table = table.set_index("time")
    table = table.drop(columns=NOT_EXPERTS, errors="ignore")
    if table.empty:
        raise InputError(
            "The table has no log scores. It needs a row a step and a column an expert."
        )
    return table.apply(_as_log_scores)


def _as_log_scores(column: pd.Series) -> np.ndarray:
    values = as_floats(column)
    is_text = np.isnan(values) & column.notna() & ~column.isin([""])
    row = first_true(is_text | (values == np.inf))
    if row is not None:
        raise InputError(
            f"The log score of {column.name!r} at row {row + 1} ({column.index[row]}) is "
            f"{column.iloc[row]}. Use a number, -inf for a density of zero, or NaN for no "
            "predictive."
        )
    return values


def warn_of_empty_rows(rows: np.ndarray, labels: pd.Index) -> None:
    """Warn if there are rows on which no expert has a finite log score."""
    empty = np.flatnonzero(~np.isfinite(rows).any(axis=1))
    if len(empty):
        warn(
            "no_expert_scored",
            f"On {len(empty)} row(s), first {labels[empty[0]]}, every expert is absent or has "
            "zero density. The weights stay as they were.",
        )


def combine(log_scores: Any, combiner: Combiner | str | None = None) -> Combination:
    """Stack a table of log predictive densities.

    Parameters
    ----------
    log_scores : pandas.DataFrame, mapping or array_like
        A row for each step and a column for each expert. Columns called `time` and `stack` are not
        experts. NaN means no forecast, and minus infinity a density of zero.
    combiner : Combiner or str, optional
        The rule, or its name. The default is `auto`.

    Returns
    -------
    Combination

    Examples
    --------
    >>> scores = {"calm": [1.2, 1.1, -4.0], "wild": [0.4, 0.4, 0.1]}
    >>> ss.combine(scores, ss.combiners.bma()).weights["calm"].round(2).tolist()
    [0.5, 0.69, 0.82]
    """
    table = expert_scores(log_scores)
    rule = as_combiner(combiner)
    rows = table.to_numpy()
    warn_of_empty_rows(rows, table.index)
    runner = CombinerRunner(rule, names=list(map(str, table)))
    first = runner.first
    if rule.name == "bcrp":
        with np.errstate(divide="ignore"):
            first = np.log(best_constant_weights(rows, start=np.exp(first)))
    _, log_weights, scores = runner.run(first, rows)
    return Combination(
        rule.name,
        pd.DataFrame(np.exp(log_weights), table.index, table.columns),
        pd.Series(scores, table.index, name=rule.name),
    )


def named_rules(given: Iterable[object]) -> dict[str, Combiner]:
    """Return each distinct rule under its name, or under its settings where names collide."""
    combiners = map(as_combiner, given)
    # Users' rules that print alike may still differ.
    rules = {repr(rule) if recipe_of(rule) else id(rule): rule for rule in combiners}.values()
    names = [rule.name for rule in rules]
    named: dict[str, Combiner] = {}
    for place, rule in enumerate(rules, 1):
        name = rule.name if names.count(rule.name) == 1 else rule._label or repr(rule)
        named[f"{name}_{place}" if name in named else name] = rule
    return named


def combine_each(log_scores: pd.DataFrame, combiners: Iterable[object]) -> list[Combination]:
    """Return one combination of the scores for each distinct rule."""
    rules = named_rules(combiners)
    return [replace(combine(log_scores, rule), name=name) for name, rule in rules.items()]


def regrets_of(log_scores: pd.DataFrame, combinations: Sequence[Combination]) -> dict[str, JSON]:
    """Return each combination's mean log score, and total regret to `bcrp` and the best expert."""
    table = expert_scores(log_scores)
    is_usable = np.isfinite(table.to_numpy()).any(axis=1)
    table = table[is_usable]
    hindsight = combine(table, "bcrp").log_score.sum() if is_usable.any() else np.nan
    regrets = {}
    for combination in combinations:
        scores = combination.log_score.to_numpy()[is_usable]
        regrets[combination.name] = {
            "log_score": combination.log_score.mean(),
            "regret_to_bcrp": hindsight - scores.sum(),
            # An expert is compared on the rows where it made a forecast.
            "regret_to_best_expert": table.sub(scores, axis=0).sum(min_count=1).max(),
        }
    return regrets
