"""How a run reads its source again, by what the reader noted of its earlier files.

A few new rows are too few to show a file's format, or how it is to be corrected. So a run keeps
the reader's notes, most of which are passed back as the `Options` of the same names.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from warnings import catch_warnings

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON, TableSource
from smc_stack.containers import only_keys, present_entries, without_empty
from smc_stack.errors import InputError
from smc_stack.measures import VOLUME
from smc_stack.reading.prices.bars import volumes
from smc_stack.reading.prices.measured import MEDIAN_WINDOW
from smc_stack.reading.prices.payouts import payout_rates
from smc_stack.reading.prices.returns import Reading, interpret
from smc_stack.reading.tables.choice import of_kind
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import about, read_table
from smc_stack.reading.tables.table import Table
from smc_stack.reading.yahoo.history import daily_bars
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.saved.source import RunSpec
from smc_stack.series import days_of, has_dates

_FORMAT_NOTES = {"date_column", "date_hint", "clock_digits", "has_codes"}
_CORRECTION_NOTES = {
    "closed_days",
    "applied_splits",
    "clear_splits",
    "payout_rates",
    "contract_column",
    "contract",
}


def first_notes(reading: Reading) -> JSON:
    """Return the reader's guesses about a run's first file, which hold for the rest of the run."""
    timeline = reading.timeline
    time = reading.table.time
    corrections = reading.corrections
    has_other_dates = len(of_kind(reading.table.columns, "date")) > 1
    return {
        "date_column": time.name if time and has_other_dates else None,
        "column": reading.column.name,
        "kind": reading.kind,
        "date_hint": timeline.date_format,
        "clock_digits": timeline.clock_digits,
        "decimal": reading.decimal,
        "has_codes": reading.has_codes,
        "closed_days": corrections.closed_days,
        "contract_column": corrections.contract_column,
        "payout_rates": payout_rates(reading.table),
        "skips_weekends": corrections.skips_weekends,
    } | latest_notes(reading)


def latest_notes(reading: Reading) -> JSON:
    """Return what the run's next file must know of the splits and the rolls so far."""
    names = "applied_splits", "clear_splits", "contract", "last_time", "zero_since"
    notes = only_keys(vars(reading.corrections), names)
    return notes | without_empty({"currency": reading.currency})


def read(
    run: RunSpec,
    notes: JSON,
    saved: SavedRun | None,
    source: TableSource | Table | None,
    given: JSON,
    is_patch: Callable[[pd.Index], bool] | None = None,
) -> Reading:
    """Read a source, or else the run's ticker, with the `given` options and those it remembers.

    A revision passes `is_patch`. It looks afresh for rows to correct, unless that says that the
    file's times are only the latest.
    """
    options = _remembered_options(run, notes, saved, given)
    with about(source):
        currency = None
        if source is None:
            source = bars = daily_bars(run.ticker or "", options.start)
            currency = bars.attrs.get("currency")
        table = replace(read_table(source, options), usual_decimal=notes.get("decimal"))
        column = notes.get("column")
        if options.column is None and any(c.name == column and c.labels for c in table.columns):
            options = replace(options, column=column, is_column_remembered=True)
        if options.column == column or table.n_rows < 30:
            options = replace(options, kind=options.kind or notes.get("kind"))
        with catch_warnings(action="ignore"):  # those that hold will come again
            goes_on = notes and (not is_patch or is_patch(interpret(table, options).times))
        if goes_on:
            options = replace(
                options,
                corrects="closed_days" in notes,
                weekdays_only=notes.get("skips_weekends", False),
                last_day=days_of(saved.times[-1:])[0] if saved else None,
                **present_entries(notes, _CORRECTION_NOTES),
            )
        reading = interpret(table, options)
        if notes.get("kind", reading.kind) != reading.kind and "kind" not in given:
            raise InputError(
                f"It holds {reading.kind}, but the run began with {notes['kind']}. If that is "
                f"right, pass --kind {reading.kind}."
            )
    reading.currency = currency
    if saved and VOLUME in notes.get("measures", {}):
        _note_volume_scale(saved, reading, notes)
    return reading


def _remembered_options(run: RunSpec, notes: JSON, saved: SavedRun | None, given: JSON) -> Options:
    """Return the call's options, over the run's own, over the format of its first file."""
    return_type = run.stated_return_type
    if notes and given.get("return_type", return_type) != return_type:
        raise InputError(
            "--return-type cannot change during a run. Leave it out, or pass --revise."
        )
    remembered: JSON = {
        **present_entries(notes, _FORMAT_NOTES),
        "splits": run.splits,
        "weekdays_only": run.weekdays_only,
        **run.options,
        "end": None,
    }
    if not (saved and has_dates(saved.times)):
        remembered["start"] = None  # it only serves to ignore the rows before a dated run began
    elif saved.prices is not None:
        remembered["last_price"] = saved.prices.tail(1).tz_localize(None)
    return Options(**remembered | given)


def _note_volume_scale(saved: SavedRun, reading: Reading, notes: JSON) -> None:
    """Note what brings a file's volumes to the scale of the saved ones, if its rows show that.

    A vendor that adjusts its past prices for a split restates their volumes too.
    """
    recent = saved.covariates.tail(MEDIAN_WINDOW)
    if VOLUME in recent and has_dates(recent.index, reading.times):
        given = pd.Series(volumes(reading, notes["measures"]), reading.times.values)
        ratios = recent[VOLUME].set_axis(recent.index.values) / given
        scale = ratios.dropna().median()
        if np.isclose(ratios, scale, rtol=1e-3).sum() > 1:  # one alone may just be a correction
            notes["volume_scale"] = scale
