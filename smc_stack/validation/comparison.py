"""This module turns forecasters' losses into a table of means and tests."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.errors import InputError
from smc_stack.evaluation.backtests import kupiec
from smc_stack.evaluation.comparison import diebold_mariano
from smc_stack.series import days_of, is_daily, label, local_seconds
from smc_stack.validation import confidence_set
from smc_stack.validation.entries import AlignedForecasts
from smc_stack.validation.losses import MEASURES, by_row
from smc_stack.validation.rivals import WINDOW

FEWEST_ROWS = 20
FEWEST_TESTED = {"quantile_loss": 250, "fz_loss": 100}
"""With fewer rows there may be no breach, and the narrowest forecast then seems clearly best."""
_VALUES = (*MEASURES, "breaches")


class Losses(NamedTuple):
    """These are the forecasters' losses on the rows that they all forecast."""

    values: dict[str, pd.DataFrame]
    """For each measure and the breaches, there is a column for each forecaster and a row a time.

    A forecaster that lacks a value on any row has NaN throughout.
    """
    counts: dict[str, np.ndarray]
    """Each row of a measure is the sum over this many series."""
    experts: list[str]
    notes: list[str]


def losses_of(entries: AlignedForecasts) -> Losses:
    """Return the losses of one series or portfolio, over the rows that every forecaster has."""
    has = {name: ~np.isnan(own["q01"]) for name, own in entries.forecasts.items()}
    usual, notes = has["stack"] & has.get("historical", False), list(entries.notes)
    if usual.sum() < FEWEST_ROWS:
        raise InputError(
            f"Only {usual.sum()} row(s) can be compared, and {FEWEST_ROWS} are needed. Historical "
            f"simulation needs {WINDOW} returns before its first forecast."
        )
    rows, absent = usual, []
    for name in [name for name in has if (usual & ~has[name]).any()]:
        count = (usual & has[name]).sum()
        if name in entries.experts and 2 * count < usual.sum():
            absent.append(name)
            notes.append(f"{name} is left out, since it forecast only {count:,} of the rows.")
            continue
        rows = rows & has[name]
        if rows.sum() < FEWEST_ROWS:
            raise InputError(
                f"{name!r} shares only {rows.sum()} row(s) with the other forecasters, and "
                f"{FEWEST_ROWS} are needed. They begin at {label(entries.time[usual][0])}."
            )
        notes.append(
            f"{name} forecast {count:,} of {usual.sum():,} rows, and only those are compared."
        )
    found = {name: by_row(entries.y, own) for name, own in entries.forecasts.items()}
    values = {}
    for key in _VALUES:
        table = pd.DataFrame({n: own[key][rows] for n, own in found.items()}, entries.time[rows])
        is_lacking = ~np.isfinite(table).all() | table.columns.isin(absent)
        values[key] = table.mask(np.broadcast_to(is_lacking, table.shape))
        # Having no density at all needs no note.
        is_told = (
            is_lacking & ~table.columns.isin(absent) & (table.notna().any() | (key != "log_score"))
        )
        if is_told.any():
            names = ", ".join(table.columns[is_told])
            notes.append(f"There is no {key} for {names}: {_WHY_NONE[key]} on some row.")
    return Losses(values, dict.fromkeys(_VALUES, np.ones(rows.sum())), entries.experts, notes)


_WHY_NONE = {
    "qlike": "the volatility is zero or does not exist",
    "quantile_loss": "the quantile is infinite",
    "fz_loss": "the shortfall is not negative or does not exist",
    "log_score": "the density is zero",
}


def pooled(by_series: Mapping[str, Losses]) -> Losses:
    """Return the sums of many series' losses at each time, for the forecasters that all have.

    Series move together, so their losses on one day count as one observation in the tests.
    """
    tables = [own.values["breaches"].dropna(axis=1) for own in by_series.values()]
    every = list(dict.fromkeys(name for table in tables for name in table))
    names = [name for name in every if all(name in table for table in tables)]
    notes, values, counts = [], {}, {}
    if others := [name for name in every if name not in names]:
        notes.append(f"Only some series have {', '.join(others)}, so those are not pooled.")
    times = {symbol: _shared_times(own.values["qlike"].index) for symbol, own in by_series.items()}
    for key in _VALUES:
        parts = {s: own.values[key][names].set_axis(times[s]) for s, own in by_series.items()}
        has = pd.DataFrame({symbol: part.notna().all() for symbol, part in parts.items()})
        usual = has.mean(axis=1) >= 0.5
        is_whole = has[usual].all()
        if not is_whole.any():  # no series has them all, so only those that every series has count
            usual, is_whole = has.all(axis=1), ~is_whole
        if not is_whole.all():
            notes.append(
                f"The pooled {key} leaves out {(~is_whole).sum()} series, first "
                f"{is_whole.idxmin()}, where a forecaster has none."
            )
        joined = pd.concat([part.loc[:, usual] for s, part in parts.items() if is_whole[s]])
        by_time = joined.groupby(level=0)
        values[key], counts[key] = by_time.sum().reindex(columns=names), by_time.size().to_numpy()
    experts = [name for name in names if any(name in own.experts for own in by_series.values())]
    return Losses(values, counts, experts, notes)


def _shared_times(time: pd.Index) -> pd.Index:
    """Return labels by which series are matched: dates, times, or else positions from the end."""
    seconds = 86_400 * days_of(time) if is_daily(time) else local_seconds(time)
    if np.isnan(seconds).any():
        seconds = np.arange(-len(time), 0)
    return pd.DatetimeIndex(seconds.astype("M8[s]"), name="time")


def table_of(losses: Losses) -> pd.DataFrame:
    """Return each forecaster's mean losses, its breaches and the tests of both."""
    breaches, counts = losses.values["breaches"], losses.counts["breaches"]
    means = {
        key: own.sum(min_count=1) / losses.counts[key].sum() for key, own in losses.values.items()
    }
    tests: dict[str, pd.Series] = {}
    for key in MEASURES:
        own = losses.values[key].dropna(axis=1) * (-1 if key == "log_score" else 1)
        own = own if losses.counts[key].sum() >= FEWEST_TESTED.get(key, 0) else own.iloc[:, :0]
        others = own.columns.drop("stack") if "stack" in own else []
        found = [
            diebold_mariano(own["stack"].to_numpy(), own[n].to_numpy()).p_value for n in others
        ]
        tests[f"{key}_dm_p_value"] = pd.Series(found, others, float)
        found = confidence_set.p_values(own.to_numpy()).tolist() if len(own.columns) else []
        tests[f"{key}_mcs_p_value"] = pd.Series(found, own.columns, float)
    coverage = {
        name: (
            kupiec(own.to_numpy(), 0.01)
            if counts.max() == 1
            else diebold_mariano(own.to_numpy(), 0.01 * counts)
        ).p_value
        for name, own in breaches.dropna(axis=1).items()
    }
    columns = {
        "rows": breaches.notna().all() * int(counts.sum()),
        **{key: means[key] for key in MEASURES[:3]},
        "breaches": breaches.sum(min_count=1).astype("Int64"),
        "in_confidence_set": (tests["qlike_mcs_p_value"] > confidence_set.SIZE).astype("boolean"),
        "log_score": means["log_score"],
        "breach_rate": means["breaches"],
        "breach_p_value": pd.Series(coverage, dtype=float),
        **tests,
    }
    return pd.DataFrame(columns, breaches.columns.rename("forecaster"))
