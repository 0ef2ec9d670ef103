"""From saved data back to a stack, with a check that its experts and combiner have not changed."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from smc_stack.aliases import JSON
from smc_stack.combiners.catalogue import as_combiner
from smc_stack.combiners.core import Combiner, CombinerRunner
from smc_stack.containers import present_entries
from smc_stack.errors import InputError, naming, unknown
from smc_stack.experts.kinds import expert_with, runner_of, with_bases
from smc_stack.experts.runner import (
    ChangedError,
    ObsoleteStateError,
    Rows,
    Traits,
    changed,
)
from smc_stack.named_arrays import Records, under
from smc_stack.notices import warn
from smc_stack.predictive.levels import table_columns
from smc_stack.saved import legacy
from smc_stack.saved.archive import damaged
from smc_stack.saved.state import Settings, Snapshot
from smc_stack.series import clock
from smc_stack.stack.history import ScoredRows
from smc_stack.stack.inputs.announcements import checked_dates
from smc_stack.stack.inputs.covariates import CovariateLayout
from smc_stack.stack.learning.bank import DEFAULT_FILTERS, built_in_expert
from smc_stack.stack.learning.bound_expert import BoundExpert, ExpertState
from smc_stack.stack.learning.rebuilding import replayed_table
from smc_stack.stack.learning.spec import StackData, StackSpec
from smc_stack.stack.learning.step import watching
from smc_stack.stack.saving import scored_rows
from smc_stack.stack.saving.snapshots import combiner_fingerprint, expert_fingerprint, settings_of
from smc_stack.stack.table import ForecastTable, Lazy, Schema

_NOT_COMPARED = ("file", "dated_only")  # these keys change no forecast
_AGAIN = "Code is never saved, so pass it again: --config on the command line, or {} in Stack.load."


def restore(
    snapshot: Snapshot,
    where: str,
    experts: Mapping[str, object] | None = None,
    combiner: Combiner | str | None = None,
) -> StackData:
    """Return the saved stack. Its scored rows are read from the folder when they are needed."""
    try:
        return _restored(snapshot, saved_spec(snapshot, experts or {}, combiner))
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(where, f"an entry is missing or of the wrong kind ({error})") from None


def saved_spec(
    snapshot: Snapshot, given: Mapping[str, object], combiner: Combiner | str | None
) -> StackSpec:
    """Return a saved run's settings, with the experts and the combiner that a user gave again."""
    saved = snapshot.settings
    for name, expert in given.items():
        # A run of the default bank may be older than its pretrained expert, or have done without.
        if name not in saved.experts and not runner_of(name, expert).traits.needs_dates:
            raise ChangedError(str(unknown("expert", name, saved.experts)))
    experts = {}
    for name, recipe in saved.experts.items():
        if name in given and not _replaces_a_default(name, given[name], recipe):
            experts[name] = given[name]
        elif name in snapshot.attachments:
            experts[name] = expert_with(recipe, snapshot.attachments[name])
        elif recipe["model"]:
            experts[name] = built_in_expert(recipe)
        else:
            raise InputError(f"The expert {name!r} is your own model. {_AGAIN.format('experts=')}")
    if combiner is None and saved.combiner is None:
        raise InputError(f"The run's combiner is your own. {_AGAIN.format('combiner=')}")
    return _spec_of(saved, experts, as_combiner(saved.combiner if combiner is None else combiner))


def _spec_of(saved: Settings, experts: Mapping[str, object], combiner: Combiner) -> StackSpec:
    return StackSpec(
        experts,
        combiner,
        seed=saved.seed,
        warmup=saved.warmup,
        forecasts=saved.forecasts,
        market=saved.market,
        levels=tuple(saved.levels),
        first_format=saved.first_format,
        announcements=checked_dates(saved.announcements),
    )


def _replaces_a_default(name: str, expert: object, recipe: JSON) -> bool:
    """Return whether this is today's default expert, and the run began with its earlier form."""
    if name not in DEFAULT_FILTERS or recipe.get("moves") is None:
        return False
    today = runner_of(name, built_in_expert(DEFAULT_FILTERS[name])).recipe()
    return legacy.was_default(recipe, today) and runner_of(name, expert).recipe() == today


def in_memory(snapshot: Snapshot) -> Snapshot:
    """Return a snapshot that has read all of its files, and so does not need its folder."""
    return replace(
        snapshot,
        history=snapshot.history and Lazy(value=snapshot.history()),
        table=snapshot.table and Lazy(value=snapshot.table()),
        stored=None,
    )


def reusable(snapshot: Snapshot, spec: StackSpec) -> StackData | None:
    """Return the saved stack with just those experts that `spec` has unchanged, if there are any.

    If its combiner has changed too, or any expert is left out, it gets a placeholder for one.
    """
    saved = snapshot.settings
    experts = present_entries(spec.experts, saved.experts)
    has_combiner = True
    while experts := with_bases(experts):
        # One that is left out may have lengthened the warm-up.
        if len(experts) < len(saved.experts):
            has_combiner = False
            scored = len(snapshot.history()["weights"]) if snapshot.history else 0
            saved = saved._replace(warmup=snapshot.steps - scored)
        try:
            then = _spec_of(saved, experts, spec.combiner if has_combiner else as_combiner("equal"))
            return _restored(snapshot, then, is_strict=True, has_combiner=has_combiner)
        except InputError as error:
            if isinstance(error, ChangedError) and error.expert:
                del experts[error.expert]
            elif not has_combiner:
                raise
            has_combiner = False  # it has changed, or its prior names experts that are new
    return None


def _restored(
    snapshot: Snapshot, spec: StackSpec, is_strict: bool = False, has_combiner: bool = True
) -> StackData:
    """Return the saved run for these experts, which may be only some of its own.

    The run keeps its own weights, and the outside forecasts that it has scored. If the experts
    have others, that draws a warning, or a `ChangedError` if `is_strict`.
    """
    spec = _with_saved_attachments(snapshot, spec, is_strict)
    data = replace(StackData.empty(spec), steps=snapshot.steps, gaps=snapshot.gaps)
    if has_combiner:
        then = snapshot.settings.combiner or {}
        _check_same_keys("combiner", then, settings_of(spec).combiner or {})
        _check_weights(snapshot, spec.combiner_runner)
        data = replace(
            data,
            combiner_state=snapshot.arrays["combiner"],
            combiner_before_suspect=snapshot.arrays.get("before_suspect/combiner"),
        )
    if snapshot.covariates:
        data = data.bound_to(CovariateLayout(**snapshot.covariates))
    if not snapshot.seen:
        return data
    dated = clock(snapshot.seen.time.dropna())
    data = replace(
        data,
        market=snapshot.market and snapshot.market.with_dates(spec.announcements),
        has_prices=snapshot.has_prices,
        last=dated[-1:] if dated is not None and len(dated) else None,
    )
    data = data.with_history(
        observed=(snapshot.seen,), values=() if snapshot.values is None else (snapshot.values,)
    )
    return _with_experts(snapshot, data) if snapshot.is_started else data


def _with_saved_attachments(snapshot: Snapshot, spec: StackSpec, is_strict: bool) -> StackSpec:
    """Check each expert's config keys, and return the spec with the attachments that hold."""
    saved = snapshot.settings
    for name, keys in settings_of(spec).experts.items():
        then = legacy.recipe_today(saved.experts[name], keys, saved.first_format)
        _check_same_keys(f"expert {name!r}", then, keys, name)
    resumed = {}
    for name, runner in spec.named_runners.items():
        if attachment := snapshot.attachments.get(name):
            recipe = saved.experts[name]
            if expert := runner.resumed(name, recipe, attachment, snapshot.seen, is_strict):
                resumed[name] = expert
    return replace(spec, experts={**spec.experts, **resumed}) if resumed else spec


def _check_weights(snapshot: Snapshot, runner: CombinerRunner) -> None:
    probes = snapshot.arrays.get("combiner_fingerprint")
    is_other = probes is not None and _differ(probes, combiner_fingerprint(runner), 1e-7)
    if is_other or snapshot.arrays["combiner"].shape != runner.first.shape:
        raise changed("combiner", "it gives other weights")


def _check_same_keys(what: str, then: JSON, now: JSON, expert: str | None = None) -> None:
    """Raise `ChangedError` if any config key differs between the saved run and now."""
    for key in then | now:
        if then.get(key) != now.get(key) and key not in _NOT_COMPARED:
            raise changed(what, f"{key} was {then.get(key)!r} and is now {now.get(key)!r}", expert)


def _differ(then: np.ndarray, now: np.ndarray, tolerance: float) -> bool:
    """Return whether two fingerprints differ. An older one may have had only the first probes."""
    if then.ndim != 1 or not 0 < len(then) <= len(now):
        return then.shape != now.shape  # an expert that has failed may have none
    # A few wild particles may amplify the rounding of another machine.
    agrees = np.isclose(then, now[: len(then)], tolerance, tolerance, equal_nan=True)
    return bool(agrees.mean() < 0.98)


def _with_experts(snapshot: Snapshot, data: StackData) -> StackData:
    """Return a stack with its experts' saved states, and its scored rows still to be read."""
    states = []
    relearned = {}
    for member in data.members:
        prefix = f"expert{list(snapshot.settings.experts).index(member.name)}/"
        state, relearned[member.name] = _expert_state(snapshot, data, member, prefix)
        states.append(state._replace(failure=snapshot.failures.get(member.name)))
    data = watching(replace(data, expert_states=tuple(states)))
    if not (snapshot.history and data.steps > data.warmup):
        return data
    replay = partial(replayed_table, data)
    read = partial(scored_rows.read, snapshot, data.schema, relearned, replay)
    return data.with_history(stored=Lazy(read))


def _expert_state(
    snapshot: Snapshot, data: StackData, member: BoundExpert, prefix: str
) -> tuple[ExpertState, Records]:
    """Return the state saved under a prefix, and new diagnostics if it had to be learned again."""
    is_latest = not prefix.startswith("before_suspect/")
    rows = data.learned_rows if is_latest else data.learned_rows.take(slice(-1))
    records: Records = {}
    try:
        state = _loaded(snapshot, data, member, prefix, rows)
    except ObsoleteStateError as error:
        if is_latest:
            warn("filtered_again", str(error).format(name=member.name), member.name)
        with naming(member.name):
            state, diagnostics, _ = member.start(data.opening, rows)
        records = diagnostics()
    earlier = None
    if f"before_suspect/{prefix}log_factor" in snapshot.arrays:
        earlier, _ = _expert_state(snapshot, data, member, f"before_suspect/{prefix}")
    return state._replace(advice=snapshot.advice.get(prefix), before_suspect=earlier), records


def _loaded(
    snapshot: Snapshot, data: StackData, member: BoundExpert, prefix: str, rows: Rows
) -> ExpertState:
    """Return the state that was saved under a prefix after these rows, if the model is the same."""
    if snapshot.may_be_misread and (member.feed.outcomes or member.needs.reads_whole_series):
        raise ObsoleteStateError(
            "Version 1.0 did not run the model of {name!r} as it is written, so it has been "
            "filtered again from the first row. Its saved scores and weights are kept, and "
            "describe the model as it was run then."
        )
    what = f"model of expert {member.name!r}"
    arrays = under(prefix, snapshot.arrays)
    try:
        opening = member.from_start(data.opening)
        model = member.runner.load(under("state/", arrays), member.seed, opening)
    except InputError as error:
        raise changed(what, str(error), member.name) from None
    state = member.state_after(model, rows, float(arrays["log_factor"]))
    if "fingerprint" in arrays:
        with naming(member.name):
            fingerprint = expert_fingerprint(data, member, state)
        if _differ(arrays["fingerprint"], fingerprint, 1e-5):
            raise changed(what, "it gives other densities", member.name)
    return state


def _saved_traits(snapshot: Snapshot, name: str) -> Traits:
    """Return the traits of an expert that has an attachment, or of its base; or the defaults."""
    recipes = snapshot.settings.experts
    name = recipes[name].get("builds_on", name)
    if name not in snapshot.attachments:
        return Traits()
    expert = expert_with(recipes[name], snapshot.attachments[name])
    return runner_of(name, expert).traits


def has_later_forecasts(snapshot: Snapshot, spec: StackSpec) -> bool:
    """Return whether any expert brings dated inputs that the saved run lacks."""
    return not all(
        traits.dated_inputs.equals(_saved_traits(snapshot, name).dated_inputs)
        for name, traits in zip(spec.names, spec.traits, strict=True)
        if traits.dated_inputs is not None
    )


def stored_combiner(snapshot: Snapshot) -> CombinerRunner:
    """Return a run's combiner, if it is built in. No model is rebuilt, so no code is needed."""
    saved = snapshot.settings
    if saved.combiner is None:
        raise InputError("The run's combiner is your own. Use Stack.load, and then its ablation.")
    claims = {name: _saved_traits(snapshot, name).first_weight for name in saved.experts}
    runner = CombinerRunner(as_combiner(saved.combiner), list(saved.experts), claims)
    _check_weights(snapshot, runner)
    return runner


def stored_rows(snapshot: Snapshot) -> tuple[Schema, tuple[ScoredRows, ...]]:
    """Return a run's scored rows of numbers. No model is rebuilt, so no code is needed."""
    saved = snapshot.settings
    zeros = [_saved_traits(snapshot, name).is_adjusted for name in saved.experts]
    schema = Schema(list(saved.experts), None, tuple(saved.levels), saved.forecasts, zeros)
    if not (snapshot.history and (arrays := snapshot.history())):
        return schema, ()
    columns = under("forecasts/", arrays)
    is_numbered = "0" in columns and len(columns) - len(table_columns(schema.levels)) in (0, 1)
    if saved.forecasts and not ("q01" in columns or is_numbered):  # earlier formats had no names
        raise InputError("This is for forecasts of numbers, and the run's are of classes.")

    def replay(_: np.ndarray) -> ForecastTable:
        raise InputError("The run was saved without its experts' own forecasts.")

    return schema, scored_rows.read(snapshot, schema, {}, replay)
