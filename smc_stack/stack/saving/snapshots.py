"""From a stack to the plain data that are saved, and the test of whether a save continues a run."""

import json
from functools import partial

import numpy as np

from smc_stack.aliases import Arrays
from smc_stack.arrays import nans
from smc_stack.combiners.catalogue import recipe_of
from smc_stack.combiners.core import CombinerRunner
from smc_stack.containers import without_empty
from smc_stack.errors import InputError
from smc_stack.named_arrays import prefixed
from smc_stack.notices import Notice
from smc_stack.saved import legacy, state
from smc_stack.saved.folder import STATE, Files, Folder
from smc_stack.saved.state import Settings, Snapshot, Stored
from smc_stack.saved.tables import to_json
from smc_stack.stack.history import count_rows, stacked
from smc_stack.stack.inputs.announcements import checked_dates, first_change
from smc_stack.stack.learning.bound_expert import BoundExpert, ExpertState
from smc_stack.stack.learning.spec import StackData, StackSpec
from smc_stack.stack.saving.scored_rows import history_arrays, table_arrays

_PROBED_ROWS = 50


def settings_of(spec: StackSpec) -> Settings:
    """Return a stack's settings as they come back from JSON, so that they equal saved ones."""
    experts = {
        name: {**runner.recipe(), "columns": wanted.columns, "known_ahead": wanted.known_ahead}
        for name, runner, wanted in zip(spec.names, spec.runners, spec.covariates, strict=True)
    }
    settings = Settings(
        seed=spec.seed,
        warmup=spec.warmup,
        forecasts=spec.forecasts,
        combiner=recipe_of(spec.combiner),
        experts=experts,
        market=spec.market,
        first_format=spec.first_format,
        levels=list(spec.levels),
        announcements=spec.announcements,
    )
    return Settings(*json.loads(to_json(settings, indent=None)))


def take(data: StackData, stored: Stored | None = None) -> Snapshot:
    """Return a stack as plain data, without any earlier rows that a folder has `stored`."""
    history = data.history
    settings = settings_of(data.spec)
    arrays, advice = _states_of(data, settings)
    attachments = {name: runner.attachment() for name, runner in data.spec.named_runners.items()}
    parts = history.recent if stored else history.parts
    tabulated = [part for part in parts if part.table.is_ready or not part.needs_replay]
    if stored and stored.table:
        untabulated = stored.untabulated
    else:
        untabulated = max(data.steps - data.warmup, 0) - count_rows(tabulated)
    return Snapshot(
        settings=settings,
        steps=data.steps,
        gaps=data.gaps,
        failures=data.failures,
        has_prices=data.has_prices,
        covariates=data.layout._asdict() if data.members else None,
        untabulated=untabulated,
        advice=advice,
        arrays=arrays,
        attachments=without_empty(attachments),
        seen=history.seen if data.steps else None,
        values=history.adjusted_values,
        market=data.market,
        history=partial(history_arrays, parts) if parts else None,
        table=partial(table_arrays, tabulated) if tabulated else None,
        stored=stored,
    )


def _states_of(data: StackData, settings: Settings) -> tuple[Arrays, dict[str, Notice]]:
    """Return the states of the combiner and the experts, and the advice in the experts' states."""
    arrays = {"combiner": data.combiner_state}
    advice = {}
    if settings.combiner is None:
        arrays["combiner_fingerprint"] = combiner_fingerprint(data.spec.combiner_runner)
    for position, latest in enumerate(data.expert_states):
        member = data.members[position]
        states = {f"expert{position}/": latest}
        if not settings.experts[member.name]["model"]:
            arrays[f"expert{position}/fingerprint"] = expert_fingerprint(data, member, latest)
        if latest.before_suspect:
            states[f"before_suspect/expert{position}/"] = latest.before_suspect
            before = data.combiner_before_suspect
            arrays["before_suspect/combiner"] = data.combiner_state if before is None else before
        for prefix, expert in states.items():
            arrays |= prefixed(f"{prefix}state/", member.runner.dump(expert.model))
            arrays[f"{prefix}log_factor"] = np.array(expert.log_factor)
            if expert.advice:
                advice[prefix] = expert.advice
    return arrays, advice


def combiner_fingerprint(runner: CombinerRunner) -> np.ndarray:
    """Return a combiner's weights on made-up scores, which change if a user's code for it does."""
    noise = np.sin(np.arange(40.0 * runner.width) ** 2).reshape(40, -1)
    _, log_weights, _ = runner.run(runner.first, noise * np.arange(1, 41)[:, None] / 8)
    return np.exp(log_weights).ravel()


def expert_fingerprint(data: StackData, member: BoundExpert, expert: ExpertState) -> np.ndarray:
    """Return an expert's results on fixed probes, which change if a user's code for it does."""
    depth = max(other.feed.depth for other in data.members)
    recent = data.learned_rows.take(slice(-_PROBED_ROWS - depth, None))
    last_again = recent.take(slice(-1, None))._replace(y=nans(1))
    coming = member.following(expert, last_again)
    return member.runner.fingerprint(expert.model, member.from_start(recent), coming)


def check_continues(data: StackData, folder: Folder, files: Files) -> None:
    """Refuse to replace anything but an earlier state of this run."""
    cure = "Save to another folder, or pass overwrite=True."
    if folder.read(STATE) is None:
        if taken := [name for name in files if folder.read(name) is not None]:
            raise InputError(
                f"{folder.path} has a {taken[0]} that is not part of a saved run. {cure}"
            )
        return
    saved = state.read(folder, str(folder.path))
    if not (
        _has_settings(settings_of(data.spec), saved)
        and _has_rows(data, saved)
        and _has_scores(data, saved)
    ):
        raise InputError(f"{folder.path} holds another run, or a later state of this one. {cure}")


def _has_settings(now: Settings, saved: Snapshot) -> bool:
    """Return whether these are a saved run's settings, apart from the announcements."""
    then = saved.settings
    recipes = {
        name: legacy.recipe_today(keys, now.experts.get(name, {}), then.first_format)
        for name, keys in then.experts.items()
        if saved.is_started or name in now.experts or not keys.get("dated_only")
    }
    return then._replace(experts=recipes, announcements=now.announcements) == now


def _has_rows(data: StackData, saved: Snapshot) -> bool:
    """Return whether a stack began with a saved run's rows, and the announcements among them."""
    if saved.steps > data.steps:
        return False
    theirs = saved.seen
    if not (theirs and saved.steps):
        return True
    dates = checked_dates(saved.settings.announcements)
    ours = data.seen.take(slice(saved.steps))
    return (
        not first_change(dates, data.spec.announcements, theirs.time)
        and np.array_equal(theirs.y, ours.y)
        and np.array_equal(theirs.x, ours.x, equal_nan=True)
    )


def _has_scores(data: StackData, saved: Snapshot) -> bool:
    """Compare the scores of what settings do not describe: users' code, and attachments."""
    recipes = saved.settings.experts
    compared = [
        position
        for position, name in enumerate(recipes)
        if not recipes[name]["model"] or name in saved.attachments
    ]
    if not saved.settings.combiner:
        compared.append(-1)
    if not (compared and saved.history):
        return True
    theirs = saved.history()["log_scores"]
    ours = stacked(data.parts, "log_scores")[: len(theirs)]
    return np.allclose(theirs[:, compared], ours[:, compared], rtol=1e-9, atol=1e-9, equal_nan=True)
