"""This module puts a portfolio's holdings and stress tests into words, for report and terminal."""

from collections.abc import Mapping
from typing import Any

from smc_stack.report import wording

_STRESS_PARTS = 3


def holding_rows(contributions: Any, summary: Mapping[str, Any], most: int) -> list[list[str]]:
    """Return a header, a row for each of the holdings with the most risk, and a row of totals.

    Money comes first if there is a position. Any further holdings share one row.
    """
    held = contributions[contributions["weight"] != 0]
    held = held.sort_values("volatility", key=abs, ascending=False, kind="stable")
    rows = list(held[: most - 1 if len(held) > most else most].iterrows())
    if len(held) > most:
        rows.append((f"the other {len(held) - most + 1}", held[most - 1 :].sum(skipna=False)))
    total, amount = held.sum(skipna=False), summary.get("position", {}).get("amount")
    # A short position's losses lie in the upper tail, which the parts are not of.
    in_money = {"value": "weight"} | ({"97.5% shortfall": "es025"} if amount and amount > 0 else {})
    in_money = in_money if amount else {}
    table = [["holding", *in_money, "share of risk", *held.columns]]
    for name, row in [*rows, ("total", total)]:
        money = [amount * row[key] * (1 if key == "weight" else -1) for key in in_money.values()]
        share = row["volatility"] / total["volatility"] if total["volatility"] else None
        weight = round(row["weight"], 10)
        table.append(
            [
                str(name),
                *map(wording.money, money),
                wording.number(share and round(share, 2) + 0.0, ".0%"),
                wording.money(weight),
                *(wording.amount(part, summary) for part in row.iloc[1:]),
            ]
        )
    return table


def stress_rows(stress: Any, summary: Mapping[str, Any]) -> list[list[str]]:
    """Return a header, and for each scenario its result and its largest parts."""
    amount = summary.get("position", {}).get("amount")
    table = [["scenario", *["profit"] * bool(amount), "return", "largest parts"]]
    for name, row in stress.iterrows():
        parts = row.iloc[2:].sort_values(key=abs, ascending=False, kind="stable")[:_STRESS_PARTS]
        named = (
            f"{symbol.removeprefix('part_')} "
            + (wording.money(amount * part) if amount else wording.amount(part, summary))
            for symbol, part in parts.items()
        )
        profit = [wording.money(row["profit"])] * bool(amount)
        table.append([name, *profit, wording.amount(row["return"], summary), "; ".join(named)])
    return table


def change_sentence(change: Mapping[str, Any], summary: Mapping[str, Any]) -> str:
    """Return a sentence on how the 99% value at risk has changed since the last record, and why."""
    parts = {cause: part for cause, part in change.items() if cause != "since"}

    def signed(value: float) -> str:
        text = wording.money(value) if "position" in summary else wording.amount(value, summary)
        return "+" * (value > 0) + text

    causes = ", ".join(f"{signed(part + 0.0)} from {cause}" for cause, part in parts.items())
    return (
        f"Since the record as of {change['since']}, the 99% VaR has changed by "
        f"{signed(sum(parts.values()))}: {causes}."
    )
