"""The results of backtests and other tests, in words."""

from collections.abc import Iterator
from math import isfinite
from typing import NamedTuple

import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.evaluation.backtests import BASEL_ROWS, kupiec, traffic_light
from smc_stack.evaluation.comparison import SIGNIFICANT
from smc_stack.report.wording import outcome

_LEVELS = {"q01": "1%", "q025": "2.5%", "q05": "5%"}
_TAILS = {0.01: ("q01", "q99"), 0.05: ("q05", "q95")}  # a long's and a short's value at risk
_FEWEST_PUBLISHED = 20
_RESIDUAL_TESTS = {
    "ljung_box": ("are uncorrelated", "are correlated", "Ljung-Box"),
    "arch_lm": ("do not cluster in size", "still cluster in size", "ARCH-LM"),
    "sign_bias": ("grow alike after falls and rises", "differ after falls and rises", "Engle-Ng"),
    "jarque_bera": ("have the forecast shape", "lack the forecast shape", "Jarque-Bera"),
}


class Verdict(NamedTuple):
    """A sentence that reports a test."""

    text: str
    needs_action: bool = False
    """True only of a Basel traffic light that is not green. Every other test is at the 5% level,
    and so fails now and then by chance."""


def on_lead(scores: JSON) -> str:
    """Say whether the stack is significantly better or worse than one forecaster."""
    if not isfinite(scores["p_value"]):
        return "not testable"
    if scores["p_value"] >= SIGNIFICANT:
        return "within noise"
    return "the stack is better" if scores["lead"] > 0 else "the stack is worse"


def _breached(breaches: int, expected: float, kupiec_p: float, **_: object) -> str:
    """Return a clause on a count of breaches, given the keys of its test in a summary."""
    verdict = "too many" if breaches > expected else "too few"
    if kupiec_p >= SIGNIFICANT:
        verdict = "consistent with chance"
    count = "once" if breaches == 1 else f"{breaches} times"
    return (
        f"was breached {count}, against {expected:.1f} expected: {verdict} "
        f"(Kupiec p = {kupiec_p:.2f})."
    )


def _breached_on(flags: pd.Series, level: float) -> str:
    return _breached(flags.sum(), level * len(flags), kupiec(flags, level).p_value)


def _on_traffic_light(zone: str, count: int, what: str) -> Verdict:
    text = f"The Basel traffic light for the last {min(count, BASEL_ROWS)} {what} is {zone}."
    if count < BASEL_ROWS:
        text += " Basel itself asks for 250."
    return Verdict(text, needs_action=zone != "green")


def on_backtests(summary: JSON) -> Iterator[Verdict]:
    """Yield a verdict on each value at risk, on the traffic light and on the shortfall."""
    tests = summary["value_at_risk"]
    for name, test in tests.items():
        text = f"The {_LEVELS[name]} value at risk {_breached(**test)}"
        if test["breaches"] > 1:
            p_value = test["independence_p"]
            pattern = "show no clustering" if p_value >= SIGNIFICANT else "depend on one another"
            text += f" Breaches {pattern} (Christoffersen p = {p_value:.2f})."
        yield Verdict(text)
    if test := tests.get("q01"):
        yield _on_traffic_light(test["traffic_light"], round(100 * test["expected"]), "rows")
        yield Verdict(_on_shortfall(summary, **summary["expected_shortfall"]))


def _on_shortfall(
    summary: JSON, forecast: float, realised: float, statistic: float, p_value: float
) -> str:
    if not isfinite(realised):
        return "No outcome fell in the 2.5% tail, so its depth is untested."
    tail = "heavier than forecast" if statistic > 0 else "lighter than forecast"
    if p_value >= SIGNIFICANT:
        tail = "as forecast"
    return (
        f"The 2.5% tail was {tail} (Du-Escanciano p = {p_value:.2f}). Its outcomes averaged "
        f"{outcome(realised, summary)}, against {outcome(forecast, summary)} forecast for those "
        "days."
    )


def on_short(forecasts: pd.DataFrame) -> Iterator[Verdict]:
    """Yield the backtests of the upper tail, in which a short loses. Some row must have a PIT."""
    known = forecasts.dropna(subset="pit")
    for level, (_, upper) in _TAILS.items():
        rate = _breached_on(known["observed"] > known[upper], level)
        yield Verdict(
            f"The short's {1 - level:.0%} value at risk, in the upper tail ({upper}), {rate}"
        )


def on_market(market: JSON) -> Iterator[Verdict]:
    """Yield the backtests on sessions' first bars and on announcements, and each kind's factors."""
    announcements = market["announcements"]
    yield from _on_some_rows(market["first_bars"], "first bars of a session")
    yield from _on_some_rows(announcements, "days of an announcement or after one")
    for kind, entry in announcements.get("kinds", {}).items():
        coming = f"The next is on {entry['next']}." if entry["next"] else "No coming date is known."
        yield Verdict(
            f"The kind '{kind}' now makes its day {entry['factor']:.1f} times as wide, and the day "
            f"after {entry['factor_of_next_day']:.1f}. {coming}"
        )


def _on_some_rows(entry: JSON, what: str) -> Iterator[Verdict]:
    for name, test in entry.get("value_at_risk", {}).items():
        yield Verdict(
            f"On the {entry['rows']:,} {what}, the {_LEVELS[name]} value at risk "
            + _breached(**test)
        )


def on_published(records: pd.DataFrame) -> Iterator[Verdict]:
    """Yield the backtests of the published forecasts, once 20 have an outcome.

    The table has the columns of `published.csv`, and each record's outcome as `observed`. A record
    of a short position is tested in the upper tail.
    """
    needed = ["observed", "q01", "q05", "q95", "q99"]
    known = records.reindex(columns=[*needed, "position", "as_of"]).dropna(subset=needed)
    if len(known) < _FEWEST_PUBLISHED:
        return
    is_short = known["position"] < 0
    observed = known["observed"]
    text = (
        f"{len(known):,} published forecasts have an outcome. They were made from data that ended "
        f"between {known['as_of'].iloc[0]} and {known['as_of'].iloc[-1]}."
    )
    if is_short.any():
        text += f" The {is_short.sum():,} for a short position are tested in the upper tail."
    yield Verdict(text)
    breaches = {
        level: (observed > known[upper]).where(is_short, observed < known[lower])
        for level, (lower, upper) in _TAILS.items()
    }
    for level, flags in breaches.items():
        yield Verdict(f"The published {1 - level:.0%} value at risk {_breached_on(flags, level)}")
    yield _on_traffic_light(traffic_light(breaches[0.01]), len(known), "published forecasts")


def on_residuals(p_values: pd.Series) -> Iterator[str]:
    """Yield a sentence on each test of the residuals."""
    for name, (if_passed, if_failed, test) in _RESIDUAL_TESTS.items():
        finding = if_passed if p_values[name] >= SIGNIFICANT else if_failed
        yield f"The residuals {finding} ({test} p = {p_values[name]:.2f})."
