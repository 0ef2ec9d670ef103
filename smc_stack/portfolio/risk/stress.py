"""Stress tests of a book: shocks to some assets, and replays of past periods."""

import datetime
import tomllib
from collections.abc import Mapping
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from smc_stack.aliases import JSON, FilePath
from smc_stack.arrays import has_nan
from smc_stack.errors import InputError, check_choice, check_known, check_number, errors_about
from smc_stack.portfolio.inputs.panel import LONGEST_PAUSE, AssetPanel
from smc_stack.portfolio.risk.joint import NextDay
from smc_stack.portfolio.risk.shocks import Shock, shocked_gains
from smc_stack.series import days_of, label

_FORMS = 'Give shock = { SPY = -0.10 }, or start = "2020-02-19" and end = "2020-03-23".'


Period: TypeAlias = pd.DatetimeIndex
"""The dates of two closes, whose moves a stress test replays."""
Scenario: TypeAlias = Shock | Period


def read_scenarios(source: FilePath | Mapping[str, JSON]) -> dict[str, Scenario]:
    """Return the scenarios in a TOML file or a mapping, by name."""
    if isinstance(source, str | PathLike):
        try:
            source = tomllib.loads(Path(source).read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise InputError(f"{source}: {error.strerror}.") from None
        except ValueError as error:
            raise InputError(f"{source} is not TOML in UTF-8: {error}.") from None
    if not isinstance(source, Mapping) or not source:
        raise InputError(f"Stress tests need a table for each scenario, such as [crash]. {_FORMS}")
    scenarios = {}
    for name, keys in source.items():
        with errors_about(f"Stress scenario {name!r}"):
            scenarios[str(name)] = _scenario(keys)
    return scenarios


def _scenario(keys: object) -> Scenario:
    """Return the scenario that one table of keys describes."""
    if not isinstance(keys, Mapping):
        raise InputError(f"It must be a table, under a heading such as [crash]. {_FORMS}")
    check_known("key", keys, ("shock", "others", "start", "end"))
    if keys.keys() == {"start", "end"}:
        start = _date(keys["start"])
        end = _date(keys["end"])
        if end <= start:
            raise InputError(f"It must end after its start, {label(start)}.")
        return Period([start, end])
    shock = keys.get("shock")
    # TOML takes a symbol such as SAP.DE for a nested table.
    moves = pd.json_normalize(dict(shock) if isinstance(shock, Mapping) else {})
    if keys.keys() & {"start", "end"} or moves.empty:
        raise InputError(_FORMS)
    gains = {
        str(symbol): check_number(f"The shock to {symbol}", move, "(-inf, inf)")
        for symbol, [move] in moves.items()
    }
    others = keys.get("others", "follow")
    check_choice("value of others", others, ("follow", "unchanged"))
    return Shock(gains, others_follow=others == "follow")


def _date(given: datetime.date | str) -> pd.Timestamp:
    """Return a date, or one that is written as 2020-02-19, as a timestamp."""
    try:
        day = given if isinstance(given, datetime.date) else datetime.date.fromisoformat(given)
    except (TypeError, ValueError):
        raise InputError(f"{given!r} is no date. Write it as 2020-02-19.") from None
    return pd.Timestamp(day.year, day.month, day.day)


def stress_table(
    day: NextDay, scenarios: Mapping[str, Scenario], position: float | None
) -> pd.DataFrame:
    """Return each scenario's `return`, its `profit` on any position, and each holding's part.

    Any of the assets that the forecast shows may be shocked.
    """
    panel = day.panel
    exposure = day.book.exposure(-1)
    gains: list[ArrayLike] = []
    for name, scenario in scenarios.items():
        with errors_about(f"Stress scenario {name!r}"):
            if isinstance(scenario, pd.DatetimeIndex):
                gains.append([_replayed(scenario, panel, asset) for asset in exposure.assets])
            else:
                check_known("symbol", scenario.gains, compress(panel.symbols, day.is_shown))
                gains.append(shocked_gains(scenario, panel, exposure.assets))
    parts = pd.DataFrame(
        exposure.converted(np.array(gains)) * exposure.weights + 0.0,  # no negative zeros
        index=pd.Index(scenarios, name="scenario"),
        columns=[f"part_{day.book.symbols[holding]}" for holding in exposure.holdings],
    ).loc[:, exposure.weights != 0]
    returns = parts.sum(axis=1)
    return pd.DataFrame({"return": returns, "profit": returns * (position or np.nan)}).join(parts)


def _replayed(period: Period, panel: AssetPanel, asset: int) -> float:
    """Return an asset's gain from the last close at or before the start to that of the end."""
    if has_nan(panel.days):
        raise InputError("The prices have no dates, so no period can be replayed.")
    start, end = days_of(period)
    gains = panel.gains[(panel.days > start) & (panel.days <= end), asset]
    is_wiped_out = -1 in gains and panel.return_type != "change"
    closes = panel.days[panel.traded_rows(asset)]
    longest_gap = LONGEST_PAUSE + np.median(np.diff(closes))
    prices = panel.facts[asset].prices
    if prices is not None:  # the first price has no return
        closes = np.append(days_of(prices.index[:1]), closes)
    for name, date, edge in zip(("start", "end"), period, (start, end), strict=True):
        ends_at_weekend = name == "end" and date.day_of_week > 4
        is_covered = closes.min() <= edge <= panel.days[-1] + 2 * ends_at_weekend
        if not is_covered or (edge - closes[closes <= edge][-1] > longest_gap and not is_wiped_out):
            raise InputError(
                f"{panel.symbols[asset]!r} is held, but has no price at the {name}, {label(date)}. "
                "Give its prices for the period, or use a shock instead."
            )
    return float(panel.compounded(gains))
