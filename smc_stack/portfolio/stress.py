"""This module runs stress tests on a book: shocks to some assets, and replays of past periods."""

import datetime
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from smc_stack.errors import InputError, check_known, check_number
from smc_stack.portfolio.copulas import (
    NORMAL_DEGREES,
    Copula,
    StudentCopula,
    cholesky_of,
    components_of,
    log_densities,
)
from smc_stack.portfolio.joint import JointForecast, NextDay
from smc_stack.portfolio.panel import LONGEST_PAUSE, AssetPanel
from smc_stack.portfolio.scenarios import checked_sample, grid_positions_of
from smc_stack.predictive.levels import QUANTILE_GRID
from smc_stack.series import days_of, label

_RAREST = int(np.searchsorted(QUANTILE_GRID, 0.99e-4))  # the forecast is trusted to this quantile
_LEVELS = (np.arange(400) + 0.5) / 400
_FORMS = 'Give shock = { SPY = -0.10 }, or start = "2020-02-19" and end = "2020-03-23".'


class Scenario(NamedTuple):
    """A scenario is a `shock` to some assets, or else the period from `start` to `end`."""

    shock: dict[str, float]
    start: Any = None
    end: Any = None


def read_scenarios(source: Any) -> dict[str, Scenario]:
    """Return the scenarios in a TOML file or a mapping, by name."""
    if isinstance(source, str | os.PathLike):
        try:
            source = tomllib.loads(Path(source).read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise InputError(f"{source}: {error.strerror}.") from None
        except ValueError as error:
            raise InputError(f"{source} is not TOML in UTF-8: {error}.") from None
    if not isinstance(source, Mapping) or not source:
        raise InputError(f"Stress tests need a table for each scenario, such as [crash]. {_FORMS}")
    found = {}
    for name, keys in source.items():
        try:
            found[str(name)] = _scenario(keys)
        except InputError as error:
            raise InputError(f"Stress scenario {name!r}: {error}") from None
    return found


def _scenario(keys: Any) -> Scenario:
    """Return the scenario that one table of keys describes."""
    if not isinstance(keys, Mapping):
        raise InputError(f"It must be a table, under a heading such as [crash]. {_FORMS}")
    check_known("key", keys, ("shock", "start", "end"))
    if keys.keys() == {"start", "end"}:
        start, end = (_date(keys[key]) for key in ("start", "end"))
        if end <= start:
            raise InputError(f"It must end after its start, {label(start)}.")
        return Scenario({}, start, end)
    if keys.keys() != {"shock"} or not isinstance(keys["shock"], Mapping) or not keys["shock"]:
        raise InputError(_FORMS)
    return Scenario(_moves(keys["shock"]))


def _moves(shock: Mapping[str, Any], prefix: str = "") -> dict[str, float]:
    """Return a shock's moves by symbol. TOML takes a symbol such as SAP.DE for a nested table."""
    found: dict[str, float] = {}
    for symbol, move in shock.items():
        if isinstance(move, Mapping):
            found |= _moves(move, f"{prefix}{symbol}.")
        else:
            found[f"{prefix}{symbol}"] = check_number(f"The shock to {symbol}", move, "(-inf, inf)")
    return found


def _date(given: Any) -> pd.Timestamp:
    """Return a date, or one that is written as 2020-02-19, as a timestamp."""
    try:
        day = given if isinstance(given, datetime.date) else datetime.date.fromisoformat(given)
    except (TypeError, ValueError):
        raise InputError(f"{given!r} is no date. Write it as 2020-02-19.") from None
    return pd.Timestamp(day.year, day.month, day.day)


def stress_table(
    day: NextDay, joint: JointForecast, scenarios: Mapping[str, Scenario], position: float | None
) -> pd.DataFrame:
    """Return each scenario's `return`, its `profit` on any position, and each holding's part.

    `joint` is the forecast of all the listed assets, any of which may be shocked.
    """
    assets = np.flatnonzero(day.book.needed[-1])
    exposure, rows = day.book.exposure(-1, assets), []
    for name, scenario in scenarios.items():
        try:
            if scenario.shock:
                gains = _given(scenario.shock, joint, day.panel)[joint.assets.searchsorted(assets)]
            else:
                gains = np.array(
                    [_replayed(scenario, day.panel, asset) for asset in assets.tolist()]
                )
        except InputError as error:
            raise InputError(f"Stress scenario {name!r}: {error}") from None
        rows.append(exposure.converted(gains) * exposure.weights)
    names = [f"part_{day.book.symbols[holding]}" for holding in exposure.holdings]
    parts = pd.DataFrame(rows, pd.Index(scenarios, name="scenario"), names) + 0.0
    parts = parts.loc[:, exposure.weights != 0]
    returns = parts.sum(axis=1)
    return pd.DataFrame({"return": returns, "profit": returns * (position or np.nan)}).join(parts)


def _replayed(scenario: Scenario, panel: AssetPanel, asset: int) -> float:
    """Return an asset's gain from the last close at or before the start to that of the end."""
    if np.isnan(panel.days).any():
        raise InputError("The prices have no dates, so no period can be replayed.")
    start, end = days_of(pd.DatetimeIndex([scenario.start, scenario.end]))
    days, prices = panel.days[panel.traded[:, asset]], panel.facts[asset].prices
    first = days[0] if prices is None else min(days[0], days_of(prices.index[:1])[0])
    inside = (panel.days > start) & (panel.days <= end)
    known, longest = np.append(first, days), LONGEST_PAUSE + np.median(np.diff(days))
    is_wiped_out = (panel.gains[inside, asset] == -1).any() and panel.return_type != "change"
    for name, date, edge in (("start", scenario.start, start), ("end", scenario.end, end)):
        is_covered = first <= edge <= panel.days[-1] + 2 * (name == "end" and date.day_of_week > 4)
        if not is_covered or (edge - known[known <= edge][-1] > longest and not is_wiped_out):
            raise InputError(
                f"{panel.symbols[asset]!r} is held, but has no price at the {name}, {label(date)}. "
                "Give its prices for the period, or use a shock instead."
            )
    return float(panel.compounded(panel.gains[inside, asset]))


def _given(shock: Mapping[str, float], joint: JointForecast, panel: AssetPanel) -> np.ndarray:
    """Return each asset's expected gain, given those of the shocked assets.

    A shock beyond the forecast's 0.01% quantiles is first scaled down to there. The other assets'
    log returns are then scaled up again in the same proportion.
    """
    symbols, is_change = [panel.symbols[a] for a in joint.assets], panel.return_type == "change"
    check_known("symbol", shock, symbols)
    at, moves = np.array([symbols.index(symbol) for symbol in shock]), np.array([*shock.values()])
    if not is_change and ((moves < -1) | (moves >= 5)).any():
        raise InputError("A shock is a simple return from -1 up to 5. Write -10% as -0.10.")
    to_linear, to_gain = (np.positive, np.positive) if is_change else (np.log1p, np.expm1)
    grids = to_linear(joint.marginals.gains.clip(-np.inf if is_change else -1 + 1e-12))
    centres = grids[:, len(QUANTILE_GRID) // 2]
    sizes = to_linear(moves if is_change else moves.clip(-0.9999)) - centres[at]
    edges = np.where(sizes < 0, grids[at, _RAREST], grids[at, -1 - _RAREST]) - centres[at]
    scale = max((sizes / edges).max(), 1.0)
    points, scores = centres[at] + sizes / scale, special.ndtri(QUANTILE_GRID)
    pit = special.ndtr([np.interp(x, grids[a], scores) for a, x in zip(at, points, strict=True)])
    expected = to_linear(_expected_gains(joint, at, pit))
    gains = to_gain(centres + scale * (expected - centres))
    gains[at] = moves
    return gains


def _expected_gains(joint: JointForecast, at: np.ndarray, pit: np.ndarray) -> np.ndarray:
    """Return the assets' mean gains, given the PITs of those at the positions `at`.

    Given some of its variates, each of the others of a multivariate t is again a t. A copula in the
    mixture counts by its weight and by how likely it finds the shock.
    """
    sources, width = joint.copulas.sources[joint.assets], len(joint.copulas.sampler.symbols)
    given, firsts = np.unique(sources[at], return_index=True)
    log_weights, means, pit = [], [], pit[firsts]
    for weight, copula in joint.copulas.mixture:
        student = _as_student(copula, width)
        inside, cross = (student.correlation[np.ix_(own, given)] for own in (given, sources))
        slopes = np.linalg.solve(inside, cross.T).T
        left = np.maximum(1 - (slopes * cross).sum(axis=1), 0.0)
        for degrees, share in components_of(student):
            [score], [square] = log_densities(cholesky_of(student, given), np.array([degrees]), pit)
            freedom = degrees + len(given)
            spreads = np.sqrt(left * (degrees + square) / freedom)
            x = slopes @ special.stdtrit(degrees, pit)
            x = x + np.outer(special.stdtrit(freedom, _LEVELS), spreads)
            means.append(_gains_at(special.stdtr(degrees, x), joint).mean(axis=0))
            log_weights.append(np.log(weight * share + 1e-300) + score)
    return special.softmax(log_weights) @ np.array(means)


def _gains_at(pit: np.ndarray, joint: JointForecast) -> np.ndarray:
    """Return the assets' gains at these probabilities, which have a column for each asset."""
    return joint.marginals.at(grid_positions_of(pit))


def _as_student(copula: Copula, assets: int) -> StudentCopula:
    """Return a t copula as it is, and for any other kind the Gaussian one that fits its draws."""
    if isinstance(copula, StudentCopula):
        return copula
    pit = checked_sample(copula, np.random.default_rng(0), 20_000, assets).clip(1e-9, 1 - 1e-9)
    matrix = (1 - 1e-6) * np.atleast_2d(np.corrcoef(special.ndtri(pit).T))
    np.fill_diagonal(matrix, 1.0)
    return StudentCopula(matrix, NORMAL_DEGREES)
