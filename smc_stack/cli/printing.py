"""Results as a command prints them on standard output."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.cli.console import printable, show_notes
from smc_stack.containers import not_in
from smc_stack.notices import notices_in
from smc_stack.portfolio.risk.attribution import Change
from smc_stack.report.holdings import change_sentence, holding_rows, stress_rows
from smc_stack.report.wording import (
    amount,
    combiner_rows,
    money,
    number,
    outcome,
    risk_sentences,
    score,
)
from smc_stack.saved.tables import to_json

if TYPE_CHECKING:  # a single run need not import these
    from smc_stack.portfolio.publishing.outputs import PortfolioOutputs


def print_table(*rows: Sequence[object]) -> None:
    """Print a header and rows as aligned columns. Nothing is cut, since a cut number is wrong."""
    lines = [list(map(printable, row)) for row in rows]
    first_width, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    for first, *cells in lines:
        print("  ".join([first.ljust(first_width), *map(str.rjust, cells, widths)]).rstrip())


def print_json(summary: JSON) -> None:
    """Print a summary as summary.json holds it."""
    print(to_json(summary).decode(), end="")


def print_run(summary: JSON) -> None:
    """Print one run's experts, combiners, next forecast and notes."""
    title = f"{printable(summary['series'])}: {summary['scored']:,} one-step forecasts"
    _print_experts(summary, title, heading="expert", bayes="bma (bank of filters)")
    if head_start := summary.get("head_start"):
        print(printable(head_start))
    if combiners := summary["combiners"]:
        print()
        print_table(*combiner_rows(combiners, summary))
    if summary["next"]:
        _print_forecasts(summary)
    if summary["market"]["pattern"]:
        print(f"The next step is taken to be at {summary['market']['next_time']}.")
    show_notes(notices_in(summary))


def print_ablation(table: pd.DataFrame) -> None:
    """Print what each expert adds to a stack."""
    print(
        "\nWhat each expert adds to the mean log score. A small p-value means that it helps.",
        printable(table.attrs.get("head_start", "")),
    )
    print_table(
        ["expert", *table], *([name, *map(score, row)] for name, *row in table.itertuples())
    )


def print_portfolio(outputs: PortfolioOutputs, change: Change | None) -> None:
    """Print a portfolio's dependence experts, holdings, next forecast, stress tests and notes."""
    summary = outputs.summary
    title = f"{len(summary['assets'])} assets: {summary['scored']:,} joint one-step forecasts"
    _print_experts(summary, title, heading="dependence expert", bayes="bma")
    if outputs.forecast:
        print()
        print_table(*holding_rows(outputs.forecast.contributions, summary, most=10))
        print("The risks are parts of the total, and a negative share is a hedge. Cash has no row.")
        _print_forecasts(summary)
    if change:
        print(printable(change_sentence(change, summary)))
    if outputs.stress is not None:
        print()
        print_table(*stress_rows(outputs.stress, summary))
    show_notes(notices_in(summary))


def print_panel(table: pd.DataFrame) -> None:
    """Print a row for each series of a panel, with its status and its next risk numbers."""
    risks = ["q01", "es025", *_level_columns(table)]
    losses = [name for name in ("var99", "es975") if f"position_{name}" in table]
    rows = []
    for symbol, row in table.to_dict("index").items():
        cells = [
            row["last"],
            number(row["log_score"]),
            *(outcome(row[name], row, name) for name in ["volatility", *risks]),
            *(money(row[f"position_{name}"]) for name in losses),
        ]
        if row["status"] == "failed":
            cells = [""] * len(cells)
        rows.append([symbol, row["status"], *cells])
    print_table(
        ["symbol", "status", "last", "log score", "next volatility", *risks, *losses], *rows
    )


def _print_experts(summary: JSON, title: str, heading: str, bayes: str) -> None:
    """Print the log score, weight and next volatility of each expert, of `bayes` and the stack."""

    def row(name: str, entry: JSON) -> list[str]:
        forecast = entry.get("next") or {}
        return [
            name,
            score(entry["log_score"]),
            f"{entry['weight']:.3f}" if "weight" in entry else "",
            amount(forecast["volatility"], summary) if "volatility" in forecast else "",
        ]

    print(f"{title}, {summary['first']} to {summary['last']}\n")
    print_table(
        [heading, "log score", "weight", "next volatility"],
        *(row(name, entry) for name, entry in summary["experts"].items()),
        row(bayes, summary["bma"]),
        row(f"stack ({summary['combiner'].split('(')[0]})", summary),
    )


def _print_forecasts(summary: JSON) -> None:
    """Print the risk numbers of the next step and of any horizon, and any position's losses."""
    forecasts = {f"step after {summary['last']}": summary["next"]}
    if horizon := summary.get("horizon"):
        forecasts[f"sum of the next {horizon['steps']}"] = horizon["sum"]
    shown = list(summary["next"])
    if "volatility" in shown:
        shown = ["mean", "volatility", "q01", "q05", "es025", *_level_columns(shown)]
    rows = [
        [when, *(outcome(forecast[name], summary, name) for name in shown)]
        for when, forecast in forecasts.items()
    ]
    print()
    print_table(["forecast", *shown], *rows)
    for sentence in risk_sentences(summary):
        print(sentence)


def _level_columns(columns: Iterable[str]) -> list[str]:
    """Return the quantile and shortfall columns that --level added, less `q01` and `q05`."""
    added = []
    for name in columns:
        if name.startswith("es") and name != "es025":
            added += [name.replace("es", "q"), name]
    return not_in(added, ("q01", "q05"))
