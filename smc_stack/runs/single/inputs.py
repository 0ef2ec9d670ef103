"""What a run's experts are given beside the series: covariates, and measures of volatility.

What the reader decides about their columns is added to `notes`, a copy of `RunSpec.found`.
"""

from contextlib import suppress
from warnings import catch_warnings

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON, Arrays
from smc_stack.arrays import nans
from smc_stack.containers import also_in, not_in
from smc_stack.errors import InputError, StackWarning, unknown
from smc_stack.measures import BAR, IMPLIED, MEASURES, REALISED, VOLUME, is_joined
from smc_stack.notices import warn
from smc_stack.reading.prices.covariates import absent, columns_of, join_covariates, offered_by
from smc_stack.reading.prices.measured import (
    MEDIAN_WINDOW,
    declined,
    describe_sources,
    if_in_step,
    matching_sources,
    measure_names,
    measures_for,
    sources_of,
    without,
)
from smc_stack.reading.prices.returns import MeasureSources, Reading
from smc_stack.reading.tables.choice import column_names
from smc_stack.reading.tables.options import Options
from smc_stack.saved.source import Notes, RunSpec
from smc_stack.series import label
from smc_stack.stack.learning.spec import StackData, StackSpec

_NO_ROWS = pd.DataFrame()


def measures_wanted(run: RunSpec, reading: Reading) -> list[str]:
    """Return the names of the measures and covariates that the run's bank is to use.

    A second file takes the place of any implied volatility in the series' own.
    """
    if not run.default_bank:
        return []
    names = measure_names(sources_of(reading)) if run.bars else []
    if reading.covariates:
        return not_in(names, [IMPLIED]) + offered_by(reading.covariates)
    return names


def _chosen_sources(notes: JSON, reading: Reading) -> MeasureSources:
    """Return the columns of a run's measures, which are chosen when they are first needed."""
    if "measures" not in notes:
        notes["measures"] = sources_of(reading)
    return notes["measures"]


def _optional_measures(spec: StackSpec, run: RunSpec, notes: JSON, reading: Reading) -> list[str]:
    """Return the measures that experts read only if there are any, and that this run has."""
    return [
        name
        for columns in spec.covariates
        if run.bars and columns.if_present
        for name in map(str, columns.names_among(measure_names(_chosen_sources(notes, reading))))
    ]


def _measures(
    wanted: list[str],
    notes: JSON,
    reading: Reading,
    y: pd.Series,
    earlier: pd.DataFrame,
) -> Arrays:
    """Return these measures for the rows whose returns are `y`, with NaN for any that is absent."""
    chosen = _chosen_sources(notes, reading)
    measures = measures_for(
        reading,
        returns=y,
        second_file=reading.covariates if IMPLIED in wanted else None,
        sources=matching_sources(reading, chosen),
        hints=notes["covariates"],
        earlier=earlier.tail(MEDIAN_WINDOW),
    )
    if VOLUME in measures:
        measures[VOLUME] *= notes.get("volume_scale", 1.0)
    for name in BAR, REALISED, IMPLIED:
        if name in wanted and name not in measures:
            is_expected = name in measure_names(chosen) or not len(earlier)
            cause = "The data give" if is_expected else "The run began with"
            warn(
                "measure_missing",
                f"{cause} no {name.replace('_', ' ')}, so the returns stand in for it.",
                subject=name,
                is_alert=is_expected,
            )
    return {name: measures.get(name, nans(len(y))) for name in wanted}


def second_file_options(notes: Notes, reading: Reading | None) -> Options:
    """Return the options for a file of covariates, whose dates are at first like the series'."""
    options = reading.options if reading else Options()
    date_hint = notes.get("date_hint", reading and reading.timeline.date_format)
    date_hint = notes.get("covariates", {}).get("dates", date_hint)
    return Options(timezone=options.timezone, missing=options.missing, date_hint=date_hint)


def covariates_for(
    spec: StackSpec,
    run: RunSpec,
    notes: JSON,
    reading: Reading,
    y: pd.Series,
    earlier: pd.DataFrame = _NO_ROWS,
) -> pd.DataFrame | None:
    """Return the covariates that the experts name, for the last rows, whose returns are `y`.

    An update passes the covariates of the run's `earlier` rows.
    """
    if y.empty:  # there are no new rows, or only a roll or a closed day
        return None
    names = spec.covariate_names
    if reading.covariates and not names:
        raise InputError(
            "--covariates was given, but no expert names any. Add columns = [...] to one in the "
            "config; or, for a saved run of a bank, pass --revise with all of its prices."
        )
    wanted = [
        name
        for columns in spec.covariates
        for name in columns.names
        if columns.may_lack and name in MEASURES
    ] + _optional_measures(spec, run, notes, reading)
    if not (names or wanted):
        return None
    hints = notes.setdefault("covariates", {})
    if len(earlier):
        hints.setdefault("intraday", not getattr(earlier.index, "is_normalized", True))
    table = reading.table.take(np.arange(len(reading.times))[-len(y) :])
    columns = _measures(wanted, notes, reading, y, earlier) if wanted else {}
    columns |= columns_of(table, not_in(names, columns), reading.options, hints)
    if lacking := absent(names, columns):
        if not reading.covariates:
            error = unknown("covariate", lacking[0], column_names(table.columns))
            raise InputError(f"{error} Or give a second file with --covariates or covariates=.")
        columns |= join_covariates(
            reading.covariates,
            lacking,
            reading.times[-len(y) :],
            second_file_options(notes, reading),
            hints,
            earlier,
        )
    for name in filter(is_joined, lacking):
        columns[name] = if_in_step(name, f"The values of {name}", columns[name], y, hints)
    return pd.DataFrame(columns, y.index)


def warn_of_revised_covariates(
    stack: StackData,
    run: RunSpec,
    notes: JSON,
    reading: Reading,
    y: pd.Series,
    earlier: pd.DataFrame,
) -> None:
    """Warn if the file's covariates differ on the old rows before the new returns `y`."""
    # Vendors round and rescale bars anew for each download, so measures are not compared.
    compared = not_in(earlier, stack.optional_covariates)
    n_old = min(len(reading.times) - len(y), len(earlier))
    if not (compared and n_old and len(y)):
        return
    old = earlier[compared].tail(n_old)
    returns = pd.Series(np.append(stack.seen.y[-n_old:], y))
    current = _NO_ROWS
    # The second file need not reach back that far.
    with suppress(InputError), catch_warnings(action="ignore", category=StackWarning):
        current = pd.DataFrame(covariates_for(stack.spec, run, notes, reading, returns, earlier))
    for name in also_in(old, current):
        changed = old.index[~np.isclose(old[name], current[name].head(n_old), rtol=1e-6)]
        if len(changed):
            warn(
                "covariate_revised",
                f"The covariate {name!r} has changed at {label(changed[0])}. The run keeps "
                "the values that it learned from, unless you pass --revise.",
                subject=name,
            )


def measures_in_use(spec: StackSpec, run: RunSpec, notes: JSON, reading: Reading) -> str | None:
    """Return a line for the user on the measures that the run uses, or could use."""
    optional = _optional_measures(spec, run, notes, reading)
    by_expert = {
        expert: columns.names_among(optional)
        for expert, columns in zip(spec.names, spec.covariates, strict=True)
        if columns.may_lack
    }
    if experts := ", ".join(filter(by_expert.get, by_expert)):
        chosen = notes.get("measures")
        sources = sources_of(reading) if chosen is None else matching_sources(reading, chosen)
        unread = {BAR, REALISED, IMPLIED}.difference(*by_expert.values())
        phrases = [describe_sources(without(sources, unread))]
        for name in spec.covariate_names if reading.covariates else ():
            if not notes.get("covariates", {}).get(declined(name)):
                if name == IMPLIED:
                    phrases.append("the implied volatility in --covariates")
                elif is_joined(name):
                    phrases.append(name)
        used = " and ".join(filter(None, phrases))
        return f"Using {used}, for the expert(s) {experts}." if used else None
    if run.default_bank and run.bars and (unused := describe_sources(sources_of(reading))):
        return f"The run does not use the file's {unused}. --revise adds experts that do."
    return None
