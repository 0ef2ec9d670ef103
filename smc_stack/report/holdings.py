"""A portfolio's holdings, stress tests and change in risk, for the page and the terminal."""

import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.portfolio.risk.attribution import Change
from smc_stack.report.wording import amount, money, number, position_of

_STRESS_PARTS = 3


def largest_rows(parts: pd.DataFrame, by: str, most: int) -> list[tuple[object, pd.Series]]:
    """Return the rows that are largest in a column, the sum of any others, and the total."""
    parts = parts.sort_values(by, key=abs, ascending=False, kind="stable")
    rows = list(parts.iterrows())
    if len(parts) > most:
        others = parts[most - 1 :]
        rows[most - 1 :] = [(f"the other {len(others)}", others.sum(skipna=False))]
    return [*rows, ("total", parts.sum(skipna=False))]


def holding_rows(contributions: pd.DataFrame, summary: JSON, most: int) -> list[list[str]]:
    """Return a header, a row for each of the holdings with the most risk, and a row of totals.

    Money comes first if there is a position.
    """
    held = contributions[contributions["weight"] != 0]
    rows = largest_rows(held, "volatility", most)
    _, total = rows[-1]
    position = position_of(summary)
    in_money = {}  # by heading, a column and what turns it into money
    if position:
        in_money["value"] = "weight", position
    if position > 0:  # a short's losses lie in the upper tail, which the parts are not of
        in_money["97.5% shortfall"] = "es025", -position
    table = [["holding", *in_money, "share of volatility", *held]]
    for name, row in rows:
        share = row["volatility"] / total["volatility"] if total["volatility"] else None
        table.append(
            [
                str(name),
                *(
                    money(factor * row[column], position / 100)
                    for column, factor in in_money.values()
                ),
                number(share, "z.0%"),
                money(round(row["weight"], 10)),
                *(amount(part, summary) for part in row.drop("weight")),
            ]
        )
    return table


def stress_rows(stress: pd.DataFrame, summary: JSON) -> list[list[str]]:
    """Return a header, and for each scenario its result and its largest parts."""
    position = position_of(summary)
    profit = ["profit"] if position else []
    table = [["scenario", *profit, "return", "largest parts"]]
    for name, row in stress.iterrows():
        parts = row.drop(["return", "profit"]).sort_values(key=abs, ascending=False, kind="stable")
        parts *= position or 1
        largest = "; ".join(
            f"{column.removeprefix('part_')} {signed(part, summary)}"
            for column, part in parts.head(_STRESS_PARTS).items()
        )
        table.append([name, *map(money, row[profit]), amount(row["return"], summary), largest])
    return table


def signed(change: float, summary: JSON) -> str:
    """Format a gain or a change in a loss, which is in money if there is a position."""
    position = position_of(summary)
    text = money(change, position / 100) if position else amount(change, summary)
    return f"+{text}" if change > 0 else text


def change_sentence(change: Change, summary: JSON) -> str:
    """Return a sentence on how the 99% value at risk has changed since the last record, and why."""
    parts = {cause: signed(part, summary) for cause, part in change.parts.sum().items()}
    total = parts.pop("total")
    causes = ", ".join(f"{part} from {cause}" for cause, part in parts.items())
    if "position" not in summary:
        total += " of what is held"
    return f"Since the record as of {change.since}, the 99% VaR has changed by {total}: {causes}."
