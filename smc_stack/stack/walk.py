"""Forecasts of totals over several rows, from every origin in a stack's past.

The stack learns its rows again, a long stretch at a time, and each expert then forecasts from all
of that stretch's origins at once. An origin at which some expert cannot do that is simulated by
itself, as `predict_horizon` would.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from smc_stack.aliases import Arrays
from smc_stack.arrays import nans, not_nan
from smc_stack.compute import running_sum
from smc_stack.errors import InputError, check_count
from smc_stack.experts.pretrained import warn_of_slow_walk
from smc_stack.market.windows import WindowLog
from smc_stack.notices import collected, warn
from smc_stack.predictive.curves import Curves
from smc_stack.predictive.horizon import LONGEST_HORIZON, describe
from smc_stack.predictive.levels import risks_at, table_columns
from smc_stack.predictive.statistics import MOST_MISSING, cdf, risk_columns
from smc_stack.progress import Advance, ignore
from smc_stack.protocols import Draws
from smc_stack.series import Observations, clock
from smc_stack.stack import forecasting
from smc_stack.stack.batch import MOST_ROWS, next_batch
from smc_stack.stack.inputs.observations import join
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.learning.step import learned
from smc_stack.stack.learning.timing import warn_if_due
from smc_stack.stack.outlooks import mixed_outlook

PATHS = 10_000


class Walk(NamedTuple):
    """What a walk forward is asked for."""

    horizons: Sequence[int]
    paths: int = PATHS
    drift: bool = True
    every: int = 1
    """The distance between the origins that are wanted."""


def checked_horizons(horizons: int | Iterable[int]) -> list[int]:
    """Return the horizons that a user asked for, in ascending order and each once."""
    listed = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    if not listed:
        raise InputError("Give at least one horizon, as in horizons=[1, 5, 21].")
    return sorted({check_count("A horizon", horizon, 1, LONGEST_HORIZON) for horizon in listed})


def of_stack(data: StackData, walk: Walk, on_progress: Advance = ignore) -> pd.DataFrame:
    """Return the walk through the rows that a stack has learned."""
    data.check_started()
    if walk.every < walk.horizons[-1]:
        warn_of_slow_walk(data.spec.experts)
    with collected():  # the stack itself has given these warnings
        table = walked(data.emptied(forecasts=True), data.seen, walk, on_progress)
    forecasting.warn_of_outside_forecasts(data)
    warn_of_heavy_tails(table)
    return table


def warn_of_heavy_tails(table: pd.DataFrame) -> None:
    """Warn of any windows that have no volatility."""
    if lacking := np.sum(~np.isfinite(table["volatility"] + table["es025"])):
        text = f"{lacking} window(s) have tails too heavy for a volatility or a shortfall."
        warn("no_volatility", text)


def walked(
    empty: StackData, seen: Observations, walk: Walk, on_progress: Advance = ignore
) -> pd.DataFrame:
    """Return the forecasts that an `empty` stack, which must keep them, makes on these rows."""
    forecasting.check_horizon(empty, walk.horizons[-1])
    forecasting.check_simulation(empty, walk.paths)
    first = max(empty.warmup, 1)
    sums = pd.Series(running_sum(0, seen.y))
    observed = np.column_stack([-sums.diff(-horizon) for horizon in walk.horizons])[first:]
    if walk.horizons[0] == 1:  # exactly, which a difference of sums is not
        observed[:-1, 0] = seen.y[first:]
    names = ["observed", *table_columns(empty.spec.levels)]
    names.remove("crps")
    values = nans((*observed.shape, len(names)))
    is_wanted = np.zeros(observed.shape, bool)
    is_wanted[:: walk.every] = True
    if any(member.feed.ahead for member in empty.members):
        is_wanted &= not_nan(observed)  # the covariates of later rows are not known

    def store(origins: slice, horizon: int, total: Curves | Draws) -> None:
        place = origins, walk.horizons.index(horizon)
        columns = _columns(total, observed[place], empty.spec.levels, walk.drift)
        values[place] = np.column_stack([columns[name] for name in names])

    for origins, outlook in _outlooks(empty, seen, walk, first):
        for horizon, total in outlook:
            store(origins, horizon, total)
        is_lacking = is_wanted & np.isnan(values[..., names.index("q50")])
        on_progress(np.sum(~is_lacking[origins].any(axis=1)))

    copy = empty
    for origin in np.flatnonzero(is_lacking.any(axis=1)).tolist():
        horizons = np.compress(is_lacking[origin], walk.horizons).tolist()
        with collected():
            copy = advanced_to(seen, copy, first + origin)
            for horizon, draws in _simulated(copy, seen, horizons, walk.paths):
                store(slice(origin, origin + 1), horizon, draws)
        on_progress(1)

    levels = [seen.time[first - 1 :], walk.horizons]
    index = pd.MultiIndex.from_product(levels, names=["origin", "horizon"])
    return pd.DataFrame(values[is_wanted], index[is_wanted.ravel()], names)


def _outlooks(
    empty: StackData, seen: Observations, walk: Walk, first: int
) -> Iterator[tuple[slice, Iterator[tuple[int, Curves]]]]:
    """Yield each stretch of origins, with the stack's forecasts from them by horizon.

    The first origin precedes the row `first`.
    Where a stretch begins depends on no later row, so later data change no random number.
    """
    data = advanced_to(seen, empty, first)
    is_last = False
    while not is_last:
        before = data
        log = WindowLog(walk.horizons[-1])
        end = _end_of_stretch(data, seen)
        rows = seen.take(slice(data.steps, end))
        data, scored = learned(data, rows, before_row=log.note)
        parts = [scored]
        if is_last := end > len(seen.y):
            warn_if_due(data, first)
            stand_in = _stand_in(seen)
            rows = join([rows, stand_in])
            with collected():
                parts.append(learned(data, stand_in, before_row=log.note)[1])
        data = data.with_history(settled=(), pending=(), last_long=None)
        outlook = mixed_outlook(
            before, rows, [*filter(None, parts)], log, walk.horizons, walk.paths
        )
        yield slice(before.steps - first, end - first), outlook


def _end_of_stretch(data: StackData, seen: Observations) -> int:
    """Return the row before which the next stretch ends, which may lie beyond the data.

    Simulated measures follow all of a stretch's real ones, so a bad price that is undone ends it.
    """
    start = data.steps
    rows = seen.take(slice(start, start + MOST_ROWS))
    if data.layer and any(member.feed.lagged for member in data.members):
        for span in next_batch(data.layer, start, rows, lambda: seen).decisions.spans():
            if span.ends_with_reversal:
                return start + span.rows.stop
    return start + MOST_ROWS


def _stand_in(seen: Observations) -> Observations:
    """Return a made-up next row at no stated time, whose forecast is that of the last origin."""
    last = seen.take(slice(-1, None))
    times = clock(last.time)
    time = last.time if times is None else times.where([False])
    return Observations(time, np.quantile(seen.y, [0.75], method="lower"), last.x)


def advanced_to(seen: Observations, copy: StackData, rows: int) -> StackData:
    """Return a `copy` of a stack, which has seen fewer of these rows, after it has seen so many."""
    copy, _ = learned(copy, seen.take(slice(copy.steps, rows)))
    return copy.with_history(settled=(), pending=(), last_long=None)


def _simulated(
    before: StackData, seen: Observations, horizons: Sequence[int], paths: int
) -> Iterator[tuple[int, Draws]]:
    """Yield the totals over these horizons, as a stack simulates them from the rows `before`."""
    x = pd.DataFrame(seen.x[before.steps :], columns=before.layout.kept)
    x = x.reindex(range(horizons[-1]))
    steps = forecasting.simulated(before, horizons[-1], None, paths, x=x)
    return ((horizon, step.total) for horizon, step in enumerate(steps, 1) if horizon in horizons)


@np.errstate(invalid="ignore")
def _columns(
    total: Curves | Draws, observed: np.ndarray, levels: tuple[float, ...], drift: bool
) -> Arrays:
    """Return the numbers of forecasts of totals. One that cannot be trusted has no median."""
    risks = risks_at(levels)
    if isinstance(total, Curves):
        columns = risk_columns(total, levels)
        columns["q50"][(total.missing > MOST_MISSING) | np.isnan(total.cdf[:, -1])] = np.nan
    else:
        columns = {name: np.array([number]) for name, number in describe(total, risks).items()}
    shift = 0 if drift else np.where(np.isnan(columns["mean"]), columns["q50"], columns["mean"])
    columns |= {name: columns[name] - shift for name in ("mean", *risks)}
    if isinstance(total, Curves):
        pit = cdf(total, (observed + shift)[:, None]).ravel()
    else:
        sums = total.value[not_nan(total.value)]
        pit = (1 + np.sign(observed + shift - sums).mean(keepdims=True)) / 2
    return columns | {"observed": observed, "pit": pit}
