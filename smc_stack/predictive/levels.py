"""The risk numbers that describe a forecast: the usual ones, and those at further levels."""

from typing import Any, NamedTuple

import numpy as np

from smc_stack.containers import without_repeats
from smc_stack.errors import check_number

QUANTILES = {
    "q01": 0.01,
    "q025": 0.025,
    "q05": 0.05,
    "q50": 0.5,
    "q95": 0.95,
    "q975": 0.975,
    "q99": 0.99,
}
SHORTFALL_LEVEL = 0.025
RISK_COLUMNS = ("mean", "volatility", *QUANTILES, "es025")

_FAR_TAIL = [3e-6, 1e-5, 3e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.002, 0.0035, 0.006, 0.01, 0.016]
_LOWER_HALF = np.r_[_FAR_TAIL, 0.025, 0.035, 0.05, 0.075, np.arange(2, 10) / 20]
QUANTILE_GRID = np.r_[_LOWER_HALF, 0.5, 1 - _LOWER_HALF[::-1]]
"""The levels of the 49 quantiles by which a portfolio knows each asset's forecast."""


class Risk(NamedTuple):
    """A quantile, or the mean of the tail beyond it: the upper tail, for a level above a half."""

    level: float
    is_shortfall: bool


class Extras(NamedTuple):
    """A stack's further levels, as version 1.1's pickles of results hold them."""

    levels: tuple[float, ...]
    sketch: bool


def table_columns(levels: tuple[float, ...]) -> list[str]:
    """Return the names of the numbers that are kept of a forecast once its outcome is known."""
    return without_repeats([*RISK_COLUMNS, "pit", "crps", *risks_at(levels)])


def checked_levels(levels: Any) -> tuple[float, ...]:
    """Return the probabilities that a user asked for, each once, or refuse one out of range."""
    listed = levels if np.iterable(levels) and not isinstance(levels, str) else [levels]
    return tuple(
        without_repeats(
            check_number("A level, such as 0.001 for 0.1%,", level, "[0.00001, 0.99999]")
            for level in listed
        )
    )


def digits_of(level: float) -> str:
    """Return a level as column names have it. 0.1 is "10", so that it cannot be taken for 1%."""
    return f"{level:.10f}"[2:].rstrip("0").ljust(2, "0")


def risks_at(levels: tuple[float, ...]) -> dict[str, Risk]:
    """Return, by column name, the usual quantiles and shortfall, and then both at each level."""
    risks = {name: Risk(level, is_shortfall=False) for name, level in QUANTILES.items()}
    risks["es025"] = Risk(SHORTFALL_LEVEL, is_shortfall=True)
    for level in levels:
        digits = digits_of(level)
        risks.setdefault(f"q{digits}", Risk(level, is_shortfall=False))
        risks.setdefault(f"es{digits}", Risk(level, is_shortfall=True))
    return risks
