"""The comparison of our forecasts with their rivals, as tables and as a page."""

from functools import partial

import pandas as pd

from smc_stack.report.wording import number
from smc_stack.series import label
from smc_stack.validation.confidence_set import SIZE
from smc_stack.validation.core import Validation, parts_of
from smc_stack.validation.findings import TITLES, findings_of, verdict
from smc_stack.validation.losses import CENTRED_QLIKE, ranked_measures

_VERDICTS = {"beats": "is better", "ties with": "ties", "loses to": "is worse"}


def _mean_loss(row: pd.Series, measure: str) -> str:
    return number(row[measure], "#.4g" if measure == "quantile_loss" else ".4f")


def scope_sentence(validation: Validation) -> str:
    """Return a sentence that says which forecasts were compared."""
    losses, series, _ = parts_of(validation)
    time = losses.values["breaches"].index
    text = f"{int(losses.counts['breaches'].sum()):,} {losses.horizon or 'one'}-step forecasts"
    if series:
        text += f" of {series:,} series"
        if time[0].year == 1969:  # undated series are pooled on made-up days before 1970
            return f"{text} are compared."
    return f"{text} are compared, {label(time[0])} to {label(time[-1])}."


def overview_rows(table: pd.DataFrame) -> list[list[str]]:
    """Return a header, and each forecaster's mean losses. A star marks each confidence set."""
    measures = ranked_measures(table)
    rows = [["forecaster", *(measure.replace("_", " ") for measure in measures), "breaches"]]
    for name, row in table.iterrows():
        means = (
            _mean_loss(row, key) + (" *" if row[f"{key}_mcs_p_value"] > SIZE else "  ")
            for key in measures
        )
        rows.append([name, *means, number(row["breach_rate"], ".2%")])
    return rows


def _test_rows(table: pd.DataFrame, measure: str) -> list[list[str]]:
    """Return a header, and the forecasters that have a measure from best to worst, with tests."""
    rows = [["forecaster", "mean", "the stack", "Diebold-Mariano p", "confidence set p"]]
    ranked = table.dropna(subset=measure).sort_values(measure, ascending=measure != "log_score")
    for name, row in ranked.iterrows():
        word = verdict(table, name, measure)
        rows.append(
            [
                name,
                _mean_loss(row, measure),
                _VERDICTS[word] if word else "",
                number(row[f"{measure}_dm_p_value"], ".3f") if word else "",
                number(row[f"{measure}_mcs_p_value"], ".3f"),
            ]
        )
    return rows


def render(validation: Validation, title: str) -> str:
    """Return the HTML of a validation's page."""
    from smc_stack.report.drawing import picture, running_leads  # Matplotlib is slow to import
    from smc_stack.report.rendering import render_template

    table = validation.table
    losses, _, notes = parts_of(validation)
    pictures = {}
    for measure in (CENTRED_QLIKE, "fz_loss"):
        by_row = validation.losses[measure].dropna(axis=1, how="all").dropna()
        rivals = by_row.columns.difference(["stack", *losses.experts])
        if "stack" in by_row and len(rivals):
            leads = [(name, by_row[name] - by_row["stack"]) for name in rivals]
            pictures[measure] = picture(partial(running_leads, leads, "the stack's total lead"))
    return render_template(
        "validation.html",
        title=f"{title}: the stack against its rivals",
        scope=scope_sentence(validation),
        findings=findings_of(table, losses.experts),
        notes=notes,
        horizon=losses.horizon,
        overview=overview_rows(table),
        ablation=validation.ablation,
        tests={
            key: _test_rows(table, key) for key in ranked_measures(table) if table[key].count() > 1
        },
        titles=TITLES,
        pictures=pictures,
    )
