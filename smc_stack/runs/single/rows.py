"""The rows that a request gives a run: those that it lacks, or all of them again.

What the reader learns of the source is added to `notes`, a working copy of `RunSpec.found`.
"""

from contextlib import suppress
from functools import partial
from pathlib import Path
from warnings import catch_warnings

import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.errors import InputError
from smc_stack.market.announcements import Dates
from smc_stack.notices import warn
from smc_stack.reading.prices.returns import Reading
from smc_stack.reading.prices.spacing import RECENT_ROWS, warn_of_changed_step
from smc_stack.reading.streams import read_stream
from smc_stack.reading.tables.options import Options
from smc_stack.reading.tables.sources import about
from smc_stack.reading.times.timeline import within
from smc_stack.runs.single import sources
from smc_stack.runs.single.calendar import check_past_splits
from smc_stack.runs.single.continuation import new_returns, new_targets
from smc_stack.runs.single.inputs import (
    covariates_for,
    measures_in_use,
    measures_wanted,
    warn_of_revised_covariates,
)
from smc_stack.runs.single.overlap import PastError, on_clock_of
from smc_stack.runs.single.request import Monitor, Request
from smc_stack.runs.single.revision import (
    RowsToLearn,
    after_saved_rows,
    is_patch,
    is_small,
    kept_columns,
    patched,
    warn_of_lost_covariates,
    whole_series,
    without_look_ahead,
)
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.runs.single.settings import stack_spec
from smc_stack.runs.single.sources import latest_notes
from smc_stack.saved.source import RunSpec
from smc_stack.series import days_of, has_dates, label
from smc_stack.stack.learning.spec import StackData, StackSpec


def first_file_is_behind(
    request: Request, spec: RunSpec, saved: SavedRun, monitor: Monitor
) -> bool:
    """Return whether a revision that names no file should take the saved rows, and say so.

    It should if later files have taken the run past its first, which would otherwise cut it back.
    A call that changes how the data are read needs that file all the same.
    """
    rereads = request.reading or request.covariates or request.splits or request.bars
    if rereads or not (request.revise and spec.has_other_files and spec.file):
        return False
    seen = saved.times
    is_behind = not Path(spec.file).exists()
    # Any warning or error comes again if the file is used.
    with catch_warnings(action="ignore"), suppress(InputError):
        if spec.target is None:
            times = sources.read(spec, dict(spec.found), saved, spec.file, {}).returns.index
        else:
            times = read_stream(spec.file, spec.target, None, Options(**spec.options))[0].index
        if has_dates(seen, times):
            is_behind = on_clock_of(seen, times)[-1] < seen[-1]
        else:
            is_behind = len(times) < len(seen)
    if is_behind:
        monitor.say(f"Using the saved rows, since {spec.file} does not have the latest of them.")
    return is_behind


def _read(
    request: Request, spec: RunSpec, notes: JSON, saved: SavedRun | None, monitor: Monitor
) -> Reading:
    """Read a run's file or ticker, and tell the monitor how it was understood."""
    is_latest = partial(is_patch, request, saved) if saved and request.revise else None
    reading = sources.read(spec, notes, saved, request.source, request.reading, is_patch=is_latest)
    reading.covariates = request.covariates or spec.covariates
    name = (request.source or spec.ticker) if saved and spec.is_alone else spec.name
    monitor.say(f"Read {name}: {reading.decided}")
    return reading


def check_can_continue(request: Request, spec: RunSpec, saved: SavedRun) -> None:
    """Refuse an update that has no source, or that ends before the run does."""
    if request.source is None and not spec.ticker:
        raise InputError(
            "The run has no source to read again. Give the file: smc-stack update DIR FILE."
        )
    end = request.reading.get("end")
    last = saved.times[-1:]
    if end and has_dates(last) and last[within(last, None, end)].empty:
        raise InputError(
            f"The run already reaches {label(last[0])}, past --end. For the forecast as of {end}, "
            "start another run, or pass --revise to cut this one back."
        )


def new_rows(
    request: Request,
    spec: RunSpec,
    notes: JSON,
    saved: SavedRun,
    stack: StackData,
    monitor: Monitor,
) -> tuple[RowsToLearn, bool]:
    """Return the rows that a saved stack lacks, and whether it must learn all its rows again."""
    settings = stack.spec
    if spec.target is not None:
        options = Options(**{**spec.options, "end": None, **request.reading})
        classes = settings.schema.classes
        y, x = read_stream(request.source, spec.target, classes, options)
        return RowsToLearn(*new_targets(y, x, classes, saved.series, request.append)), False
    reading = _read(request, spec, notes, saved, monitor)
    check_past_splits(spec, saved)
    if line := measures_in_use(settings, spec, notes, reading):
        monitor.say(line)
    try:
        y, prices = new_returns(reading, saved, request.append, notes)
    except PastError as error:
        if request.source is not None or not is_small(saved, reading, error.time):
            raise
        warn(
            "bars_revised",
            f"Yahoo has revised its bars from {label(error.time)} a little, so they are "
            "learned again.",
        )
        return patched(saved, settings, spec, notes, reading, error.time), True
    warn_of_changed_step(saved.times[-RECENT_ROWS:].append(y.index))
    latest = latest_notes(reading)
    # A new row that is left out, as a roll is, can still change the scale of the prices.
    if len(y) or (latest["last_time"] or "") > (notes.get("last_time") or ""):
        notes.update(latest)
    else:
        prices = saved.prices
    if latest["zero_since"] and on_clock_of(saved.times, reading.times)[-1] >= saved.times[-1]:
        notes["zero_since"] = latest["zero_since"]
    earlier = saved.covariates
    warn_of_revised_covariates(stack, spec, notes, reading, y, earlier)
    x = covariates_for(settings, spec, notes, reading, y, earlier)
    return RowsToLearn(y, x, prices, reading), False


def all_rows(
    request: Request,
    spec: RunSpec,
    notes: JSON,
    saved: SavedRun | None,
    dates: Dates,
    monitor: Monitor,
) -> tuple[StackSpec, RowsToLearn]:
    """Return the settings of a new or revised stack, and all the rows that it is to have."""
    saved = saved and without_look_ahead(saved, notes)
    settings_for = partial(stack_spec, request, spec, saved, dates=dates)
    kept = kept_columns(saved, spec.bars) if saved else []
    if saved and request.source is None and not spec.ticker:
        settings = settings_for(kept)
        no_rows = RowsToLearn(pd.Series(), None, saved.prices)
        return settings, after_saved_rows(saved, settings, no_rows)
    if spec.target is not None:
        settings = settings_for([])
        y, x = read_stream(
            request.source, spec.target, settings.schema.classes, Options(**spec.options)
        )
        monitor.say(
            f"Read {spec.name}: target {y.name!r} and {x.shape[1]} covariates; {len(y):,} rows"
        )
        data = RowsToLearn(y.dropna(), x[y.notna()]) if saved else RowsToLearn(y, x)
        if saved and is_patch(request, saved, y.index):
            data = after_saved_rows(saved, settings, data)
        return settings, data
    reading = _read(request, spec, notes, saved, monitor)
    if saved and is_patch(request, saved, reading.times):
        settings = settings_for(kept)
        check_past_splits(spec, saved, last_day=days_of(reading.times)[0])
        data = patched(saved, settings, spec, notes, reading)
    else:
        settings = settings_for(measures_wanted(spec, reading))
        with about(request.source):
            data = whole_series(settings, spec, notes, reading)
    if saved:
        warn_of_lost_covariates(saved, data)
    if line := measures_in_use(settings, spec, notes, reading):
        can_decline = spec.default_bank and spec.bars and not saved
        monitor.say(f"{line} --no-bars declines." if can_decline else line)
    return settings, data
