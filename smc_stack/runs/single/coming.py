"""The covariates that are known ahead, for the rows that follow a run's data."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from smc_stack.containers import not_in
from smc_stack.errors import InputError, first_true
from smc_stack.notices import warn
from smc_stack.reading.prices.covariates import rows_after
from smc_stack.reading.prices.returns import Reading
from smc_stack.runs.single.inputs import second_file_options
from smc_stack.saved.source import RunSpec
from smc_stack.series import DAY, has_dates, label
from smc_stack.stack.inputs.coming import Coming
from smc_stack.stack.learning.spec import StackData


def coming_covariates(stack: StackData, run: RunSpec, reading: Reading | None) -> Coming:
    """Return the covariates that are known ahead for the coming rows, or say what is missing."""
    needed_by = {name: member.name for member in stack.members for name in member.feed.ahead}
    if not needed_by or run.target is not None:
        return Coming()
    names = list(needed_by)
    times = stack.times
    rows = _given_rows(run, reading, names, times).reindex(columns=names)
    complete = rows[: first_true(rows.isna().any(axis=1))]
    n_wanted = run.horizon or 1
    if len(complete) >= n_wanted:
        return Coming(complete[:n_wanted])
    name = rows.iloc[len(complete)].isna().idxmax() if len(rows) > len(complete) else names[0]
    last = complete.index[-1] if len(complete) else times[-1]
    where = "--covariates" if run.covariates else "the file, with an empty price"
    lack = (
        f"Expert {needed_by[name]!r} needs {name!r} for the row after {label(last)}. Add that row "
        f"to {where}"
    )
    if run.horizon:
        raise InputError(f"{lack}, and the rest of the {run.horizon} rows; or lower --horizon.")
    warn("no_forecast", f"There is no next forecast. {lack}, and update the run.")
    return Coming(lack=f"{lack}, and update the run.")


def _given_rows(
    run: RunSpec, reading: Reading | None, names: list[str], times: pd.Index
) -> pd.DataFrame:
    """Return the rows after `times`: those without a price in the series' file, or the second's."""
    rows = pd.DataFrame()
    if not has_dates(times):
        return rows
    hints = run.found.get("covariates", {})
    tables = []
    if reading and reading.unused.n_rows:
        options = replace(reading.options, date_hint=reading.timeline.date_format)
        with suppress(InputError):  # such rows may be remarks, without a date
            tables.append(rows_after(reading.unused, names, times, options, dict(hints)))
            names = not_in(names, tables[0])
    if names and (second_file := reading.covariates if reading else run.covariates):
        options = second_file_options(run.found, reading)
        tables.append(rows_after(second_file, names, times, options, dict(hints)))
    return _without_gaps(pd.concat(tables, axis=1, sort=True), times) if tables else rows


def _without_gaps(coming: pd.DataFrame, times: pd.DatetimeIndex) -> pd.DataFrame:
    """Return the coming rows that follow the series' last without a gap, on the days it trades."""
    recent = times[-500:]
    pauses = recent.diff()
    if pauses.median() <= DAY:
        coming = coming[coming.index.day_of_week.isin(recent.day_of_week)]
    longest = pauses.max()
    if longest >= DAY:
        longest += DAY  # a holiday may be new
    steps = coming.index - times[-1:].append(coming.index)[:-1]
    return coming[: first_true(steps > longest)]
