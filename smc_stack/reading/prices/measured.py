"""A series' measures of volatility: its bars, and any realised or implied volatility."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from smc_stack.aliases import Arrays, TableSource
from smc_stack.alignment import Misalignment, bar_misalignment, misaligned
from smc_stack.arrays import nan_where, positive
from smc_stack.containers import also_in, without_keys, without_none
from smc_stack.errors import first_true
from smc_stack.measures import BAR, IMPLIED, REALISED, TILT, VOLUME
from smc_stack.notices import warn
from smc_stack.reading.prices.bars import (
    bar_measures,
    bar_prices,
    bar_sources,
    measure_values,
)
from smc_stack.reading.prices.covariates import CovariateHints, join_implied
from smc_stack.reading.prices.realised import is_variance
from smc_stack.reading.prices.returns import MeasureSources, Reading
from smc_stack.reading.prices.roles import BAR_FIELDS
from smc_stack.reading.tables.choice import column_names, first, other_than, with_role
from smc_stack.reading.tables.table import Table
from smc_stack.series import label

MEDIAN_WINDOW = 20  # rows
_ODD_FACTOR = 12  # a little below the square root of 252
_FIELDS_OF = {BAR: (*BAR_FIELDS, VOLUME), REALISED: (REALISED, "is_variance"), IMPLIED: (IMPLIED,)}


def all_sources(reading: Reading) -> MeasureSources:
    """Return the columns of every measure in the table, even one that leads or lags the returns."""
    sources = bar_sources(reading)
    others = other_than(reading.table.numeric(), reading.column)
    if implied := first(with_role(others, "implied")):
        sources[IMPLIED] = implied.name
    if realised := first(with_role(others, "realised")):
        returns = reading.returns.to_numpy()
        values = measure_values(reading.table, realised.name)[len(reading.values) - len(returns) :]
        if np.mean(values > 0) > 0.2 and np.mean(values < 0) < 0.1:
            sources[REALISED] = realised.name
            sources["is_variance"] = is_variance(realised, values, returns)
    return sources


def sources_of(reading: Reading) -> MeasureSources:
    """Return the columns of the table's measures, and warn of and omit any that lead or lag."""
    if reading.measure_sources is None:
        sources = all_sources(reading)
        reading.measure_sources = without(sources, _out_of_step(reading, sources))
    return reading.measure_sources


def _out_of_step(reading: Reading, sources: MeasureSources) -> Collection[str]:
    """Warn of the measures that lead or lag the returns, and return their names."""
    returns = reading.returns.to_numpy()
    if not (sources and len(returns)):
        return ()
    faults = misaligned(measures_of(reading, sources, returns), returns)
    if "high" in sources:
        _, high, low, close = bar_prices(reading.table, sources)[:, 1:]
        if evidence := bar_misalignment((high + low) / 2 - close, returns):
            faults[BAR] = evidence
    for name, evidence in faults.items():
        if name != VOLUME or BAR not in faults:
            _warn_of_lag(
                name,
                f"The bars ({sources['high']!r}, {sources['low']!r})"
                if name == BAR
                else f"The values of {sources[name]!r}",
                evidence,
            )
    return faults


def _warn_of_lag(measure: str, what: str, evidence: Misalignment) -> None:
    warn(
        "measure_out_of_step",
        f"{what} are out of step with the closes, and are not used: {evidence}. {evidence.advice}",
        subject=measure,
    )


def without(sources: MeasureSources, measures: Collection[str]) -> MeasureSources:
    """Return `sources` without the columns from which the named measures are computed."""
    dropped = {field for name in measures for field in _FIELDS_OF.get(name, [name])}
    return without_keys(sources, dropped)


def matching_sources(reading: Reading, chosen: MeasureSources) -> MeasureSources:
    """Return the columns of a later file that match those `chosen` when the run began.

    If a measure's names have changed, as in another vendor's file, its columns are detected again.
    """
    names = column_names(reading.table)
    by_lower_case = {name.lower(): name for name in names}
    matched = {
        field: name if isinstance(name, bool) or name in names else by_lower_case.get(name.lower())
        for field, name in chosen.items()
    }
    lost = {field for field, name in matched.items() if name is None} - {"open", VOLUME}
    for fields in _FIELDS_OF.values():
        if lost.intersection(fields):
            detected = sources_of(reading) if len(reading.values) > 1 else {}
            matched |= {field: detected.get(field) for field in fields}
    return without_none(matched)


def measure_names(sources: MeasureSources) -> list[str]:
    """Return the names of the measures that can be computed from these columns."""
    of_bars = [BAR, TILT, VOLUME] if "high" in sources else []
    return of_bars + also_in((REALISED, IMPLIED), sources)


def describe_sources(sources: MeasureSources) -> str:
    """Return a phrase for the user that names the measures in use and their columns."""
    columns = ", ".join(
        repr(sources[field]) for field in ("open", "high", "low", VOLUME) if field in sources
    )
    phrases = [f"bars ({columns})"] if "high" in sources else []
    if REALISED in sources:
        kind = "variance" if sources["is_variance"] else "volatility"
        phrases.append(f"a realised {kind} ({sources[REALISED]!r})")
    if IMPLIED in sources:
        phrases.append(f"an implied volatility ({sources[IMPLIED]!r})")
    return " and ".join(phrases)


def measures_of(reading: Reading, sources: MeasureSources, returns: np.ndarray) -> Arrays:
    """Return each measure of the last rows, whose returns are `returns`, with NaN where missing."""
    measures = bar_measures(reading, sources, returns) if "high" in sources else {}
    for name in REALISED, IMPLIED:
        if name in sources:
            measures[name] = positive(measure_values(reading.table, sources[name]))[-len(returns) :]
    if sources.get("is_variance"):
        measures[REALISED] **= 0.5
    return measures


def measures_for(
    reading: Reading,
    returns: pd.Series,
    second_file: TableSource | Table | None,
    sources: MeasureSources,
    hints: CovariateHints,
    earlier: Mapping[str, np.ndarray] | pd.DataFrame,
) -> Arrays:
    """Return those measures with the implied volatility of any second file, and check their units.

    `earlier` has a saved run's recent measures, against which a change of unit is detected.
    """
    measures = measures_of(reading, sources, returns.to_numpy())
    times = reading.times[-len(returns) :]
    if second_file is not None:
        implied = join_implied(second_file, times, reading.options.timezone, hints)
        measures[IMPLIED] = if_in_step(IMPLIED, "The implied volatilities", implied, returns, hints)
    for name in REALISED, IMPLIED:
        if name in measures:
            _warn_of_unit_change(name, np.append(earlier.get(name, []), measures[name]), times)
    return measures


def declined(name: str) -> str:
    """Return the key of the hint that says whether a second file's column is out of step."""
    return f"{'implied' if name == IMPLIED else name} is out of step"


def if_in_step(
    name: str, what: str, values: np.ndarray, returns: pd.Series, hints: CovariateHints
) -> np.ndarray:
    """Return a second file's column, or NaN if the run's first rows showed it to be out of step."""
    key = declined(name)
    if key not in hints:
        evidence = misaligned({name: values}, returns).get(name)
        hints[key] = evidence is not None
        if evidence:
            _warn_of_lag(name, what, evidence)
    return nan_where(hints[key], values)


def _warn_of_unit_change(name: str, values: np.ndarray, new_times: pd.Index) -> None:
    """Warn if a new value of a measure is over 12 times above or below its recent median.

    A model survives one bad cell, but takes hundreds of rows to follow a change of unit.
    """
    usual = pd.Series(values).rolling(MEDIAN_WINDOW, min_periods=1).median().shift()
    ratios = (values / usual.to_numpy())[-len(new_times) :]
    is_odd = abs(np.log(ratios)) > np.log(_ODD_FACTOR)
    if (row := first_true(is_odd)) is not None:
        warn(
            "measure_unit_changed",
            f"At {label(new_times[row])}, the {name.replace('_', ' ')} is {ratios[row]:.3g} times "
            "that of the rows before. If its unit has changed, correct the data, since forecasts "
            "would be wrong for hundreds of rows.",
            subject=name,
            is_alert=bool(is_odd[-1]),
        )
