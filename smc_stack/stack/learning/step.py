"""The update of a stack: the market layer, then every expert, then the combiner.

Each function here returns new values and changes none. So after an error or an interrupt, a stack
is simply as it was.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import zip_longest

import numpy as np

from smc_stack.arrays import all_finite, not_nan
from smc_stack.combiners.core import CombinerRunner
from smc_stack.combiners.table import warn_of_empty_rows
from smc_stack.compute import thread_map
from smc_stack.errors import InputError, RowError, naming
from smc_stack.experts.runner import FEW_ROWS
from smc_stack.market.layer import Market
from smc_stack.market.schedule import wall_seconds
from smc_stack.named_arrays import Records
from smc_stack.notices import warn
from smc_stack.progress import Advance, ignore, late_bar
from smc_stack.series import Observations, clock, covariates_from_polars, label, one_column
from smc_stack.stack.batch import Batch, BeforeRow, first_batch, next_batch
from smc_stack.stack.history import ScoredRows
from smc_stack.stack.inputs.announcements import warn_if_labelled_by_start
from smc_stack.stack.inputs.covariates import choose_layout, read_covariates
from smc_stack.stack.inputs.observations import check_varies, encode, next_times
from smc_stack.stack.learning.bound_expert import BoundExpert, ExpertState, ExpertUpdate
from smc_stack.stack.learning.events import warn_of_events, warn_of_start
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.learning.timing import warn_if_due, warn_of_unstated_timing
from smc_stack.stack.table import ForecastTable, Lazy

_WATCHES_FROM = 30  # rows that the market layer needs, if it only watches
Reuse = Callable[[Batch], Mapping[str, ExpertUpdate]]
"""A function that gives, by name, the experts whose result on a batch is known already."""


def updated(
    data: StackData,
    y: object,
    x: object,
    open_bar: Callable[[str, int], AbstractContextManager[Advance]] = late_bar,
) -> tuple[StackData, ScoredRows | None]:
    """Return the stack after a user's observations and covariates, and the rows that it scored."""
    data, new = checked_rows(data, y, x)
    if not new:
        return data, None
    n_experts = len(data.names)
    with open_bar(f"Forecasting with {n_experts} expert(s)", n_experts * len(new.y)) as advance:
        return learned(data, new, advance)


def checked_rows(data: StackData, y: object, x: object) -> tuple[StackData, Observations | None]:
    """Return the stack made ready for a user's rows, and those rows without their gaps."""
    values, index = one_column(y)
    x = covariates_from_polars(x)
    if not len(values):
        return data, None
    time = next_times(index, len(values), data.steps + data.gaps, data.last)
    numbers = encode(values, time, data.classes)
    is_present = not_nan(numbers)
    data = connected(data, x, len(values))
    covariates = read_covariates(x, data.layout, time, index, is_present, data.optional_covariates)
    dated = None if index is None else clock(time)
    data = replace(
        data,
        gaps=data.gaps + int((~is_present).sum()),
        last=data.last if dated is None else dated[-1:],
    )
    new = Observations(time, numbers, covariates)
    return data, new if is_present.all() else new.take(is_present)


def connected(data: StackData, x: object, rows: int) -> StackData:
    """Return the stack with each expert's covariates settled by the first `x`, and checked."""
    if data.members:
        return data
    data = data.bound_to(choose_layout(x, data.spec.covariates, rows))
    warn_of_unstated_timing(data.members)
    return data


def learned(
    before: StackData,
    new: Observations,
    on_progress: Advance = ignore,
    reuse: Reuse = ignore,
    before_row: BeforeRow | None = None,
) -> tuple[StackData, ScoredRows | None]:
    """Return the stack after rows that are already checked, and warn of anything odd in them."""
    if not len(new.y):
        return before, None
    data = _with_observations(before, new)
    scored = None
    if data.steps >= data.warmup:
        if data.expert_states:
            batch = next_batch(data.layer, before.steps, new, lambda: data.seen, before_row)
        else:
            batch = _first_batch(data)
        data, scored = _after_batch(data, batch, on_progress, reuse(batch))
        data = watching(data, batch.observed)
    _warn_of_experts(before, data)
    warn_of_events(before, data)
    if not before_row:  # a walk checks its rows once, at the end, as one update of them would
        warn_if_due(data, before.steps)
    if scored and not all_finite(scored.log_scores):
        table = scored.table()
        is_learned = not_nan(table.decisions.values)
        warn_of_empty_rows(table.update_scores[is_learned], table.time[is_learned])
    return data, scored


def _with_observations(data: StackData, new: Observations) -> StackData:
    """Add rows to the history. As the warm-up ends, drop any expert that the data do not suit."""
    data = data.with_history(observed=(*data.history.observed, new))
    data = replace(data, steps=data.steps + len(new.y))
    if data.expert_states or data.steps < data.warmup:
        return data
    spec = data.spec.suited_to(data.times)
    if spec is data.spec:
        return data
    return replace(data, spec=spec, combiner_state=spec.combiner_runner.first).bound_to(data.layout)


def _first_batch(data: StackData) -> Batch:
    """Check the warm-up, which has just ended, and return the batch that starts the experts."""
    spec = data.spec
    seen = data.seen
    early = seen.take(slice(data.warmup))
    if data.classes is None:
        check_varies(seen.y[: spec.warmup])
    if not spec.market:
        return first_batch(seen, data.warmup)
    if data.classes or spec.models_counts:
        raise InputError("The market layer is for returns, not counts or classes. Turn it off.")
    if data.warmup < 2:
        raise InputError("The market layer needs a warm-up of two rows or more. Raise warmup.")
    if spec.announcements:
        if None in wall_seconds(early.time):
            raise InputError("Announcements need data with dates, and these have none.")
        warn_if_labelled_by_start(early.time)
    started = Market.after_warmup(
        early, least=data.reach + 3, report_only=False, dates=spec.announcements
    )
    return first_batch(seen, data.warmup, *started)


def _after_batch(
    data: StackData, batch: Batch, on_progress: Advance, known: Mapping[str, ExpertUpdate]
) -> tuple[StackData, ScoredRows | None]:
    """Take a batch through the experts and the combiner, and add its rows to the history."""
    is_first = not data.expert_states
    data = data.with_history(values=data.history.values + batch.values)
    data = replace(data, market=batch.market or data.market)
    updates = _expert_updates(data, batch, on_progress, known)
    data = replace(data, expert_states=tuple(update.state for update in updates))
    scored = None
    if columns := [update.forecasts for update in updates if update.forecasts]:
        table = ForecastTable(batch.observed.time, batch.observed.y, batch.decisions, columns)
        data, scored = combined(data, table, [update.records for update in updates])
        data = replace(data, history=data.history.with_rows(scored, data.schema))
    if is_first:
        misfits = [misfit for update in updates for misfit in update.misfits]
        data = replace(data, has_prices=warn_of_start(data, misfits))
    return data, scored


def _expert_updates(
    data: StackData, batch: Batch, on_progress: Advance, known: Mapping[str, ExpertUpdate]
) -> list[ExpertUpdate]:
    """Take a batch through every expert, apart from those whose result is `known` by name.

    A first or large batch runs in threads, and the combiner compiles while the experts do.
    """
    is_first = not data.expert_states

    def update_one(member: BoundExpert, state: ExpertState | None) -> ExpertUpdate:
        try:
            with naming(member.name):
                return known.get(member.name) or member.update(state, batch, on_progress)
        except RowError as error:
            raise located(data, member, error) from None

    def compile_combiner() -> None:
        if is_first:
            data.spec.combiner_runner.weights(data.combiner_state)

    pairs = zip_longest(data.members, data.expert_states)
    jobs: list[Callable] = [compile_combiner, *(partial(update_one, *pair) for pair in pairs)]
    is_long = is_first or len(batch.rows.y) >= FEW_ROWS
    # Banks tend to list their slowest experts last, and among threads those should go first.
    *updates, _ = thread_map(operator.call, reversed(jobs), threads=is_long)
    return updates[::-1]


def combined(
    data: StackData, table: ForecastTable, records: Sequence[Lazy[Records]]
) -> tuple[StackData, ScoredRows]:
    """Run the combiner over a forecast table. Return the stack with its state, and the rows."""
    state, before_suspect, log_weights, log_scores = weighed(
        data.spec.combiner_runner, table, data.combiner_state, data.combiner_before_suspect
    )
    scored = ScoredRows.of(table, log_scores, np.exp(log_weights), records, data.schema)
    return replace(data, combiner_state=state, combiner_before_suspect=before_suspect), scored


def weighed(
    runner: CombinerRunner,
    table: ForecastTable,
    combiner: np.ndarray,
    before_suspect: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray]:
    """Return a combiner's two states after a table, its log weights, and all the log scores."""
    scores = table.update_scores
    log_weights = np.empty(scores.shape)
    # 1. Weigh the experts. If a suspect is reversed, the combiner goes back to its state before it.
    for span, starts_with_suspect, ends_with_reversal in table.decisions.spans():
        if starts_with_suspect or before_suspect is None:
            before_suspect = combiner
        combiner, log_weights[span], _ = runner.run(combiner, scores[span])
        if ends_with_reversal:
            combiner = before_suspect
    # 2. Score the mixture on the rows as observed, by `log_scores` and not `update_scores`.
    # The others make a whole distribution without an expert that is absent or has failed.
    log_weights[np.isnan(scores)] = -np.inf
    of_experts = np.column_stack([expert.log_scores for expert in table.experts])
    with np.errstate(invalid="ignore"):
        of_stack = np.logaddexp.reduce(np.fmax(log_weights + of_experts, -np.inf), axis=1)
    of_stack[np.isnan(of_experts).all(axis=1)] = np.nan
    return combiner, before_suspect, log_weights, np.column_stack([of_experts, of_stack])


def watching(data: StackData, new: Observations | None = None) -> StackData:
    """With the market layer off, let it look through the rows for events to warn of."""
    first = max(data.warmup, _WATCHES_FROM)
    if data.spec.market or data.steps < first:
        return data
    if not any(traits.minds_bad_prices for traits in data.spec.traits):
        return data
    if data.market:
        market = data.market.copy()
    else:
        market, _ = Market.after_warmup(data.seen.take(slice(first)), 2, report_only=True)
        new = data.seen.take(slice(first, None))
    if new:
        market.watch(new)
    return replace(data, market=market)


def located(data: StackData, member: BoundExpert, error: RowError) -> InputError:
    """Return an error about an expert's nth row, with the position and time of that observation."""
    positions = data.learned_rows.position
    times = data.times
    place = error.row + member.unseen_rows  # the expert counts from the first row that it sees
    beyond = place - len(positions)
    row = positions[place] if beyond < 0 else len(times) + beyond
    time = f" ({label(times[row])})" if clock(times) is not None and row < len(times) else ""
    return InputError(error.template.replace("{row}", f"row {row + 1}{time}"))


def _warn_of_experts(before: StackData, after: StackData) -> None:
    """Warn of each failure and each piece of advice that an update brought."""
    states = zip_longest(before.expert_states, after.expert_states)
    for name, (old, new) in zip(after.names, states, strict=False):
        if new.failure and name not in before.failures:
            warn(
                "expert_failed",
                f"Expert {name!r} {new.failure}. It scores minus infinity from there on, and the "
                "others take its weight.",
                name,
            )
        # If the data look like prices, that was warned of, and any advice is only a symptom.
        elif new.advice and new.advice != (old and old.advice) and not after.has_prices:
            new.advice.issue()
