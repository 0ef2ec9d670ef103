"""Numbers and next forecasts in words, for the page and the terminal.

A `summary` is the contents of a summary.json, which says what unit the numbers are in.
"""

import re
from collections.abc import Iterator
from datetime import datetime
from math import expm1, inf, isfinite, isnan, nan

from smc_stack.aliases import JSON

USUAL_LEVERAGE = 10  # weights whose sizes add up to more are no shares
_LOSSES = {"var": "VaR", "es": "shortfall"}
_LARGE_LOG_RETURN = 0.2  # from here, it is a tenth away from the price's change


def _or_nan(value: float | None) -> float:
    """Return the value if it is finite, and else NaN, for which every comparison is false."""
    return value if value is not None and isfinite(value) else nan


def number(value: float | None, form: str = ".4g") -> str:
    """Format a number, or return "none" if it is missing or not finite."""
    return "none" if isnan(_or_nan(value)) else format(value, form)


def score(value: float) -> str:
    """Format a log score to four decimals."""
    return "-inf" if value == -inf else number(value, ".4f")


def money(value: float | None, beside: float = 0) -> str:
    """Format money in whole units if it, or an amount `beside` it, reaches 1,000."""
    return number(value, "z,.0f" if max(abs(_or_nan(value)), abs(beside)) >= 1000 else "z.4g")


def _is_in_money(summary: JSON) -> bool:
    """Return whether a portfolio's weights are so large that its results must be money."""
    return summary.get("gross_weight", 1) > USUAL_LEVERAGE


def is_in_percent(summary: JSON) -> bool:
    """Return whether the values are decimal returns, which are shown as percentages."""
    return summary.get("return_type") in ("log", "simple") and not _is_in_money(summary)


def amount(value: float | None, summary: JSON) -> str:
    """Format a return or a volatility, as a percentage if it is a decimal return."""
    value = _or_nan(value)
    if _is_in_money(summary):
        return money(value)
    if not is_in_percent(summary):
        return number(value)
    return f"{100 * value:#.3g}".rstrip(".") + "%" if abs(value) < 1 else number(value, ".0%")


def outcome(value: float | None, summary: JSON, column: str = "observed") -> str:
    """Format a number from a forecast's column. A large log return also gets the price's change."""
    value = _or_nan(value)
    is_log_return = summary.get("return_type") == "log" and column != "volatility"
    if is_log_return and abs(value) >= _LARGE_LOG_RETURN:
        return f"{value:.2f} log ({expm1(min(value, 100)):+.0%})"
    return amount(value, summary)


def position_of(summary: JSON) -> float:
    """Return the amount held, which is negative for a short, or 0 if there is no position."""
    return summary.get("position", {}).get("amount", 0)


def risk_sentences(summary: JSON, with_losses: bool = True) -> Iterator[str]:
    """Yield sentences on the annualised volatility, a position's losses and a horizon's drift."""
    if "annualised_volatility" in summary:
        yield (
            f"The annualised volatility is {amount(summary['annualised_volatility'], summary)}, at "
            f"{summary['steps_per_year']:,} steps a year."
        )
    if with_losses and (position := position_of(summary)):
        if position < 0:
            holding = f"a short position of {money(-position)}, from the upper tail"
        else:
            kind = "the portfolio" if "gross_weight" in summary else "a long position"
            holding = f"{kind} of {money(position)}"
        yield f"Losses of {holding}: {_listed_losses(summary['position'])}."
    horizon = summary.get("horizon")
    if horizon and (steps := horizon["steps"]) > 1:
        if with_losses and "position" in horizon:
            yield f"Over {steps} steps: {_listed_losses(horizon['position'])}."
        drift = horizon["estimated_drift"]
        size = f"{outcome(drift, summary)} over {steps} steps"
        if steps_per_year := summary.get("steps_per_year"):
            size += f", or {outcome(drift * steps_per_year / steps, summary)} a year"
        if horizon["has_drift"]:
            yield f"The horizon includes an estimated drift of {size}. --no-drift sets it to zero."
        else:
            yield f"The horizon's drift is set to zero. Its estimate was {size}."


def _listed_losses(losses: JSON) -> str:
    """List a position's losses, as in "99% VaR 1,200; 97.5% shortfall 1,300"."""
    parts = []
    for name, loss in losses.items():
        if match := re.fullmatch(r"(var|es)(\d+)", name):
            kind, digits = match.groups()
            parts.append(f"{100 * float('0.' + digits):g}% {_LOSSES[kind]} {money(loss)}")
    return "; ".join(parts)


def spoken_time(label: str | None) -> str | None:
    """Return a time's label with its weekday, as in "Monday 6 January 2020", if it is a date."""
    if not (label and re.match(r"\d{4}-\d\d-\d\d( |$)", label)):
        return label
    date, _, clock = label.partition(" ")
    day = datetime.fromisoformat(date)
    spoken = f"{day:%A} {day.day} {day:%B %Y}"
    clock = re.sub(r"(?<=^..:..):00(?!\.)", "", clock)  # whole minutes need no seconds
    return f"{spoken}, {clock}" if clock else spoken


def combiner_rows(combiners: JSON, summary: JSON) -> list[list[str]]:
    """Return a header, and each compared combiner's log score, regrets and any risk numbers."""
    header = ["combiner", "log score", "regret to bcrp", "regret to best expert"]
    if summary.get("value_at_risk"):
        header += ["next volatility", "next q01", "q01 breaches", "Kupiec p", "shortfall p"]
    rows = [header]
    for name, entry in combiners.items():
        cells = [
            name,
            score(entry["log_score"]),
            number(entry["regret_to_bcrp"], ".1f"),
            number(entry["regret_to_best_expert"], ".1f"),
        ]
        if tests := entry.get("value_at_risk"):
            forecast = entry["next"] or {}
            cells += [
                amount(forecast.get("volatility"), summary),
                outcome(forecast.get("q01"), summary),
                str(tests["q01"]["breaches"]),
                number(tests["q01"]["kupiec_p"], ".2f"),
                number(entry["expected_shortfall"]["p_value"], ".2f"),
            ]
        rows.append(cells + [""] * (len(header) - len(cells)))
    return rows
