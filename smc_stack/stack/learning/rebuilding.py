"""A stack with other settings on the same data, made with as little work as its table allows."""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from smc_stack.containers import not_in, only_keys, paired
from smc_stack.errors import InputError
from smc_stack.experts.kinds import with_bases
from smc_stack.experts.runner import Rows
from smc_stack.market.announcements import Dates
from smc_stack.notices import collected
from smc_stack.series import Observations, covariates_from_polars
from smc_stack.stack.batch import Batch
from smc_stack.stack.history import History, ScoredRows, joined_records, joined_table
from smc_stack.stack.inputs.announcements import first_change
from smc_stack.stack.inputs.covariates import CovariateLayout, read_covariates
from smc_stack.stack.learning.bound_expert import ExpertUpdate
from smc_stack.stack.learning.spec import StackData, StackSpec
from smc_stack.stack.learning.step import combined, connected, learned
from smc_stack.stack.table import ForecastTable, Lazy


def rebuilt(old: StackData, spec: StackSpec, x: object) -> tuple[StackData, list[str]]:
    """Return the stack that `spec` gives on the old one's rows, and the experts that had to run.

    An expert's stored forecasts are reused if it is the same object under the same name, and
    would be given the same rows. `x` replaces the covariates that the old stack kept.
    """
    spec = spec.suited_to(old.times) if old.expert_states else spec
    new = replace(StackData.empty(spec), gaps=old.gaps, last=old.last)
    if not old.steps:
        return new, []
    new, seen = _with_covariates(new, old, x)
    unchanged = _unchanged_experts(old, new, seen)
    if unchanged:
        old = with_coming_dates(old, spec.announcements)
    if unchanged == old.names == spec.names:
        old = replace(
            old.with_history(observed=(seen,)),
            members=new.members,
            layout=new.layout,
            optional_covariates=new.optional_covariates,
        )
        return recombined(old, spec), []
    parts = old.merged().parts if unchanged else ()
    reused: dict[str, ExpertUpdate] = {}

    def reuse(batch: Batch) -> dict[str, ExpertUpdate]:
        if parts and _is_decided_alike(old.history, batch):
            updates = map(
                ExpertUpdate, old.expert_states, joined_table(parts).experts, joined_records(parts)
            )
            reused.update(only_keys(paired(old.names, updates), unchanged))
        return reused

    new, _ = learned(new, seen, reuse=reuse)
    return new, not_in(spec.names, reused)


def with_coming_dates(data: StackData, dates: Dates) -> StackData:
    """Return the stack with other announcements, which differ only after its last row."""
    if dates == data.spec.announcements:
        return data
    if data.layer and not data.layer.schedule:
        raise InputError("Announcements need data with dates, and these have none.")
    market = data.market and data.market.with_dates(dates)
    return replace(data, spec=replace(data.spec, announcements=dates), market=market)


def recombined(data: StackData, spec: StackSpec) -> StackData:
    """Return the stack with the combiner and the levels of `spec`, whose experts are its own."""
    has_combiner = spec.combiner is data.spec.combiner
    if has_combiner and spec.levels == data.spec.levels:
        return replace(data, spec=spec)
    data = replace(data.merged(), spec=spec)
    parts = data.parts
    if has_combiner:
        parts = tuple(_with_levels(part, spec) for part in parts)
    else:
        data = replace(
            data, combiner_state=spec.combiner_runner.first, combiner_before_suspect=None
        )
        if parts:
            data, scored = combined(data, joined_table(parts), joined_records(parts))
            parts = (scored,)
    return data.with_history(stored=None, settled=parts, last_long=None)


def _with_levels(part: ScoredRows, spec: StackSpec) -> ScoredRows:
    """Return scored rows with risk numbers at further levels. Those that they had are kept."""
    if not spec.forecasts:
        return part
    columns = Lazy(lambda: part.table().mixture_columns(part.weights, spec.schema) | part.columns())
    return part._replace(columns=columns)


def _with_covariates(new: StackData, old: StackData, x: object) -> tuple[StackData, Observations]:
    """Connect a new stack's experts, and return the old observations with the columns they read."""
    seen = old.seen
    if x is not None:
        x = covariates_from_polars(x)
        new = connected(new, x, len(seen.y))
    else:
        x = old.covariates
        layout = CovariateLayout.of(old.layout.given, old.layout.flat, new.spec.covariates)
        if lacking := not_in(layout.kept, old.layout.kept):
            raise InputError(
                f"The stack has not kept the covariate {lacking[0]!r}. Pass it, for every row so "
                "far, in x=."
            )
        new = new.bound_to(layout)
    columns = read_covariates(x, new.layout, seen.time, seen.time, optional=new.optional_covariates)
    return new, seen._replace(x=columns)


def _unchanged_experts(old: StackData, new: StackData, seen: Observations) -> list[str]:
    """Return the names of the experts that both stacks have, and give the same inputs."""
    settings = attrgetter("spec.seed", "spec.market", "spec.forecasts", "warmup")
    if (
        first_change(old.spec.announcements, new.spec.announcements, seen.time)
        or settings(old) != settings(new)
        or not old.expert_states
    ):
        return []
    old_feeds = {member.name: member.feed for member in old.members}
    old_rows = Rows.plain(old.seen.y, old.seen.x)
    names = []
    for member in new.members:
        name = member.name
        if old.spec.experts.get(name) is new.spec.experts[name]:
            old_feed = old_feeds[name]
            old_x = old_feed.selected(old_rows)
            new_x = member.feed.selected(old_rows._replace(x=seen.x))
            is_same_x = np.array_equal(old_x, new_x, equal_nan=True)
            if is_same_x and old_feed.timing() == member.feed.timing():
                names.append(name)
    return list(with_bases(only_keys(new.spec.experts, names)))


def _is_decided_alike(old: History, batch: Batch) -> bool:
    """Return whether the market layer treats every row as before. Longer lags can change that."""
    return not batch.values or np.allclose(
        np.concatenate(old.values), np.concatenate(batch.values), rtol=1e-9, atol=0, equal_nan=True
    )


def replayed_table(data: StackData, log_scores: np.ndarray) -> ForecastTable:
    """Run the experts again over a run's first scored rows, which were saved without their table.

    The saved `log_scores` are kept. Another processor may repeat them only to within Monte Carlo
    error, so what the combiner learns from is moved by the difference.
    """
    seen = data.seen.take(slice(data.warmup + len(log_scores)))
    with collected():  # the run gave these warnings at the time
        _, scored = learned(data.emptied(), seen)
    assert scored
    table = scored.table()
    experts = []
    for expert, saved in zip(table.experts, log_scores.T, strict=False):
        with np.errstate(invalid="ignore"):
            shift = np.nan_to_num(saved - expert.log_scores, posinf=0.0, neginf=-np.inf)
        experts.append(
            expert._replace(log_scores=saved, update_scores=expert.update_scores + shift)
        )
    return table._replace(experts=experts)
