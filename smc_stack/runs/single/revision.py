"""All the rows of a run that starts or is revised, from a file and from any saved rows.

A patch is a file that corrects just the latest rows of a run, which keeps its earlier ones.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.aliases import JSON
from smc_stack.alignment import misaligned
from smc_stack.arrays import nan_where
from smc_stack.containers import also_in
from smc_stack.errors import InputError
from smc_stack.measures import BAR, IMPLIED, MEASURES, TILT, VOLUME, is_joined
from smc_stack.notices import warn
from smc_stack.reading.prices.jumps import note_crashes
from smc_stack.reading.prices.measured import declined, without
from smc_stack.reading.prices.returns import Reading, checked
from smc_stack.reading.prices.values import log_moves
from smc_stack.runs.single.continuation import new_returns, on_one_scale
from smc_stack.runs.single.inputs import covariates_for
from smc_stack.runs.single.overlap import comparable, on_clock_of, return_slack
from smc_stack.runs.single.request import Request
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.runs.single.sources import first_notes, latest_notes
from smc_stack.saved.source import RunSpec
from smc_stack.series import has_dates, label, wall_clock
from smc_stack.stack.inputs.covariates import CovariateLayout
from smc_stack.stack.inputs.observations import encode
from smc_stack.stack.learning.spec import StackData, StackSpec
from smc_stack.stack.saving import restoring

_RECENT_BARS = 5
_SMALL_REVISION = 0.02  # in log price


class RowsToLearn(NamedTuple):
    """Rows for a run to learn, and all of its prices so far if it has any."""

    y: pd.Series
    x: pd.DataFrame | None
    """The covariates, under the same index."""
    prices: pd.Series | None = None
    reading: Reading | None = None

    def take(self, rows: slice) -> "RowsToLearn":
        return self._replace(y=self.y.iloc[rows], x=None if self.x is None else self.x.iloc[rows])


def kept_columns(saved: SavedRun, bars: bool) -> list[str]:
    """Return the saved measures that have any values, and the columns from a second file.

    Without `bars`, the only measure that stays is an implied volatility from that file.
    """
    x = saved.covariates
    joined = [*filter(is_joined, x)]
    measures = MEASURES if bars else [IMPLIED] if joined else []
    return also_in(x.dropna(axis=1, how="all"), measures) + joined


def without_look_ahead(saved: SavedRun, notes: JSON) -> SavedRun:
    """Return the saved run with every measure that is out of step with its returns made missing."""
    x = saved.covariates
    layout = saved.snapshot.covariates
    measures = CovariateLayout(**layout).measures if layout else []
    faults = misaligned(x[[*also_in(measures, MEASURES), *filter(is_joined, x)]], saved.seen.y)
    leading = {name for name, evidence in faults.items() if evidence.shift > 0}
    # The run's later files are not to supply them either.
    if "measures" in notes:
        notes["measures"] = without(notes["measures"], leading)
    for name in leading:
        notes.setdefault("covariates", {})[declined(name)] = True
    if BAR in leading:
        leading |= {TILT, VOLUME}
    return saved._replace(seen=saved.seen._replace(x=nan_where(x.columns.isin(leading), x)))


def reusable(saved: SavedRun, spec: StackSpec, data: RowsToLearn) -> StackData | None:
    """Return the saved stack with its unchanged experts, or None if its rows have changed."""
    y = data.y.head(len(saved.times))
    is_same = y.index.equals(saved.times) and np.array_equal(
        encode(y.to_numpy(), y.index, spec.schema.classes), saved.seen.y
    )
    return restoring.reusable(saved.snapshot, spec) if is_same else None


def is_patch(request: Request, saved: SavedRun, times: pd.Index) -> bool:
    """Return whether a file with these times starts in the later half of a run, without --start."""
    seen = saved.times
    can_be = has_dates(seen, times) and "start" not in request.reading
    return can_be and on_clock_of(seen, times)[0] > seen[len(seen) // 2]


def whole_series(spec: StackSpec, run: RunSpec, notes: JSON, reading: Reading) -> RowsToLearn:
    """Return a reading's returns, covariates and prices, as all the rows that a run is to have.

    It overwrites the `notes` with the reader's guesses, which the run's later files reuse.
    """
    notes.clear()
    notes.update(first_notes(reading))
    y = checked(reading).returns
    if reading.is_ratio:
        note_crashes(reading.values, reading.table, notes)
    prices = reading.values if reading.kind == "prices" else None
    return RowsToLearn(y, covariates_for(spec, run, notes, reading, y), prices, reading)


def patched(
    saved: SavedRun,
    spec: StackSpec,
    run: RunSpec,
    notes: JSON,
    reading: Reading,
    since: pd.Timestamp | None = None,
) -> RowsToLearn:
    """Return the saved rows before the reading's first, or before `since`, and then its own."""
    seen = saved.times
    given = comparable(reading.values, seen)
    first = given.index[0]
    if first > seen[-1]:  # it revises nothing, and must join as new rows do
        y, prices = new_returns(reading, saved, append=False, notes=notes)
    elif reading.kind == "prices" and saved.prices is not None:
        given, prices = on_one_scale(reading, given, saved.prices, notes)
        if len(given):
            earlier = prices[prices.index < given.index[0]]
            if reading.is_ratio and len(earlier):
                earlier = earlier * _adjustment(prices, given, last=earlier.iloc[-1])
            prices = pd.concat([earlier, given])
        y = reading.returns_from(prices)
    else:
        y = comparable(reading.returns, seen)
        prices = None
    notes.update(latest_notes(reading))
    y = y.loc[since or first :]
    if y.empty and prices is None:
        raise InputError("It has one price, and a return needs two.")
    x = covariates_for(spec, run, notes, reading, y)
    return after_saved_rows(saved, spec, RowsToLearn(y, x, prices, reading))


def _adjustment(saved: pd.Series, given: pd.Series, last: float) -> float:
    """Return what a dividend or a split has multiplied the saved prices before `given` by.

    Two neighbouring rows that changed by one ratio show an adjustment, and a row that changed
    alone is a correction. A new, very large move from the `last` of those prices is refused.
    """
    shared = given.index.intersection(saved.index)[:20]
    ratios = (given[shared] / saved[shared]).to_numpy()
    agrees_with_next = abs(log_moves(ratios)) <= return_slack(saved, given, shared)
    factors = [1.0]
    if agrees_with_next[:2].any() and ratios[0] != 1:
        start = agrees_with_next.argmax()
        stop = start + 1 + agrees_with_next[start:].cumprod().sum()
        factors.insert(0, np.median(ratios[start:stop]))
    limits = [max(0.05, 10 * abs(log_moves(saved)[-250:]).mean())]
    if len(shared):  # a large move that the run already had
        limits.append(abs(np.log(saved[shared[0]] / last)) + 0.01)
    for limit in limits:
        for factor in factors:
            if abs(np.log(given.iloc[0] / (last * factor))) <= limit:
                return factor
    raise InputError(
        f"The price at {label(given.index[0])} is now {given.iloc[0]:g}, after {last:g} on the row "
        "before. These rows cannot show whether that move is real or the prices were adjusted for "
        "a split. Pass a file that starts at least two rows earlier."
    )


def after_saved_rows(saved: SavedRun, spec: StackSpec, new: RowsToLearn) -> RowsToLearn:
    """Return the saved rows that come before the new ones, followed by those."""
    y = saved.series
    x = saved.covariates
    for name in spec.covariate_names:
        if name not in x:
            raise InputError(f"The run has not kept the covariate {name!r}. Give the whole file.")
    if classes := spec.schema.classes:
        y = pd.Series(np.array(classes, object)[y.astype(int)], y.index)
    if len(new.y):
        is_kept = y.index < new.y.index[0]
        y = pd.concat([y[is_kept], new.y])
        x = x[is_kept]
    if new.x is not None:
        added = new.x.copy()
        if "range" in x and "range" not in added:
            added["range"] = np.log(added["high"] / added["low"])
        x = pd.concat([x, added], join="inner")
    return new._replace(y=y, x=x if x.size and len(x) == len(y) else None)


def warn_of_lost_rows(seen: pd.Index, kept: pd.Index) -> None:
    """Say how many of the run's rows a revision leaves out, since a download may be cut short."""
    n_lost = len(seen) - len(kept)
    if has_dates(seen, kept):
        if not (seen.tz and kept.tz):
            seen = wall_clock(seen)
            kept = wall_clock(kept)
        n_lost = len(seen.difference(kept).dropna())
    if n_lost > 0:
        warn(
            "rows_lost",
            f"The run loses {n_lost:,} of its {len(seen):,} rows. They went from {label(seen[0])} "
            f"to {label(seen[-1])}, and now go from {label(kept[0])} to {label(kept[-1])}. If it "
            "should keep them, revise it again with a file that has them.",
        )


def warn_of_lost_covariates(saved: SavedRun, data: RowsToLearn) -> None:
    """Say which values from a second file a revision lacks, since a DataFrame is not remembered."""
    for name in filter(is_joined, saved.covariates):
        had_value = data.y.index.isin(saved.covariates[name].dropna().index)
        if n_lost := sum(had_value & pd.isna(pd.DataFrame(data.x).get(name))):
            warn(
                "covariate_lost",
                f"The run loses {name} on {n_lost:,} row(s). If it should keep those values, "
                "revise it again with all of them in --covariates or covariates=.",
                subject=name,
                is_alert=True,
            )


def is_small(saved: SavedRun, reading: Reading, time: pd.Timestamp) -> bool:
    """Return whether only the last few closes have moved, and by little, as Yahoo's do."""
    if time < saved.times[-_RECENT_BARS:][0]:
        return False
    drift = reading.returns[time:].cumsum() - saved.series[time:].cumsum()
    return not any(abs(drift) > _SMALL_REVISION)
