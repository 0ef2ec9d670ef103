"""The settings that a run has after a request.

A flag comes first, then a flag of an earlier call, then the config, and then the saved setting.
"""

from dataclasses import replace
from pathlib import Path

from smc_stack.aliases import JSON, FilePath
from smc_stack.combiners.catalogue import as_combiner, recipe_of
from smc_stack.config import load, read_external
from smc_stack.containers import also_in, not_in, only_keys, without_keys
from smc_stack.errors import InputError
from smc_stack.experts.external import External
from smc_stack.experts.kinds import bases_of
from smc_stack.experts.runner import ChangedError
from smc_stack.market.announcements import Dates
from smc_stack.notices import warn
from smc_stack.runs.single.request import Request, absolute, warn_of_kept
from smc_stack.runs.single.saved_run import SavedRun
from smc_stack.saved import legacy
from smc_stack.saved.folder import opened
from smc_stack.saved.source import RunSpec
from smc_stack.saved.state import FORMAT, Snapshot
from smc_stack.series import label
from smc_stack.stack.core import Stack, stack_of
from smc_stack.stack.learning.bank import chosen_experts
from smc_stack.stack.learning.spec import StackData, StackSpec
from smc_stack.stack.saving.restoring import restore, saved_spec


def run_spec(request: Request, saved: SavedRun | None) -> RunSpec:
    """Return what the run remembers after this request."""
    file = absolute(request.source)
    if saved:
        spec = saved.spec
    else:
        spec = RunSpec(request.name, file, request.ticker, target=request.target, default_bank=True)
    changes = request.over(vars(spec), "horizon", "position", "report", "earnings", "drift")
    tables = {
        "covariates": request.covariates,
        "announcements": request.announcements,
        "splits_file": request.splits,
    }
    changes |= {key: table.file for key, table in tables.items() if table}
    has_source = request.source is not None
    if not saved or request.revise:
        changes |= request.over(vars(spec), "bars", "weekdays_only")
        changes |= _choice_of_experts(request, spec, is_new=not saved)
        if has_source or spec.file or spec.ticker:
            options = without_keys(spec.options, ["end"])
            options |= request.reading
            if saved and spec.ticker and not (has_source or options.get("start")):
                options["start"] = label(saved.times[0])  # Yahoo's ten years have moved on
            changes["options"] = options
            if request.reading.keys() - {"start", "end"}:
                changes["found"] = {}  # what was guessed under other flags no longer holds
    return replace(
        spec,
        is_alone=request.is_alone and spec.is_alone,
        has_other_files=spec.has_other_files or (has_source and file != spec.file),
        **changes,
    )


def _choice_of_experts(request: Request, spec: RunSpec, is_new: bool) -> JSON:
    """Return the fields of a new or revised `RunSpec` that say where its stack comes from."""
    config = request.config
    changes: JSON = {}
    overridden = set(spec.overridden)
    if is_new or config.is_given:
        if spec.stated_combiner not in (None, config.stated_combiner):
            overridden.discard("combiner")  # the config's has been edited since
        changes.update(
            compare=list(filter(None, map(recipe_of, config.compare))),
            stated_combiner=config.stated_combiner,
            own_experts=list(config.experts),
        )
        if "bank" not in overridden:
            changes.update(default_bank=bool(config.bank), bank=config.bank or "default")
    elif not spec.default_bank:
        changes["own_experts"] = []  # a bank that is named now replaces them
    if request.bank:
        changes.update(default_bank=True, bank=request.bank)
        overridden.add("bank")
    overridden.update(request.stack_flags)
    if config.source.combiner and not recipe_of(config.combiner):
        overridden.discard("combiner")  # users' code is not saved, so it cannot be remembered
    return changes | {"overridden": sorted(overridden)}


def stack_spec(
    request: Request, run: RunSpec, saved: SavedRun | None, measures: list[str], dates: Dates
) -> StackSpec:
    """Return the settings of a new or revised stack, whose bank reads `measures`."""
    flags = request.stack_flags
    snapshot = saved and saved.snapshot
    if not snapshot or request.config.is_given:
        spec = request.config.spec(run.bank_in_use, measures)
    else:
        spec = saved_spec(snapshot, _outside_forecasts(snapshot), flags.get("combiner"))
        if run.bank_in_use:
            named = only_keys(spec.experts, also_in(spec.names, run.own_experts))
            gains_market = bool(request.bank) or legacy.lacks_market_layer(spec.first_format)
            experts = chosen_experts(named, run.bank, measures)
            spec = replace(spec, experts=experts, market=spec.market or gains_market)
    earlier: JSON = {}
    if snapshot:
        earlier = snapshot.settings._asdict()
        earlier["combiner"] = as_combiner(earlier["combiner"])
        flags = {key: earlier[key] for key in run.overridden if key != "bank"} | flags
    return replace(
        spec,
        levels=request.levels_with(earlier.get("levels", ())),
        first_format=FORMAT,
        market=spec.market or (bool(dates) and request.config.market is None),
        announcements=dates,
        **flags,
    )


def _outside_forecasts(saved: Snapshot) -> dict[str, External]:
    """Read again each file of outside forecasts that a run has, for its latest rows."""
    experts = {}
    for name, recipe in saved.settings.experts.items():
        file = recipe["model"] == "external" and recipe["file"]
        if file and Path(file).exists():
            experts[name] = read_external(file)
        elif file:
            text = f"{file} is gone, so expert {name!r} has only the forecasts that were saved."
            warn("outside_file_gone", text, name, is_alert=True)
    return experts


def continued_stack(request: Request, saved: SavedRun) -> StackData:
    """Return the saved stack, which keeps its settings. Warn of any that this call would change."""
    if isinstance(saved.stack, StackData):
        return saved.stack
    run = saved.spec
    config = request.config
    asked = request.stack_flags
    if config.is_given:
        keys = not_in(("seed", "warmup", "combiner"), run.overridden)
        asked = {key: getattr(config, key) for key in keys} | asked | {"market": config.market}
    experts = config.experts if config.is_given else _outside_forecasts(saved.stack)
    try:
        stack = restore(saved.stack, saved.where, experts, asked.pop("combiner", None))
    except ChangedError as error:
        raise InputError(
            f"{error} The saved run was made with other settings. Restore those, or pass --revise."
        ) from None
    if run.found:  # a stack that was saved from Python began without any flags or config
        _warn_of_kept_settings(request, run, stack.spec, asked)
    return stack


def opened_stack(folder: FilePath, config: FilePath | None) -> tuple[Stack, RunSpec]:
    """Return the stack and the spec in a run's folder. The config gives any user's code."""
    with opened(folder) as held:
        saved = SavedRun.read(held, str(folder))
    request = Request(config=load(config, tabular=bool(saved.spec.target)))
    return stack_of(continued_stack(request, saved)), saved.spec


def _warn_of_kept_settings(request: Request, run: RunSpec, spec: StackSpec, asked: JSON) -> None:
    config = request.config
    config_sets_bank = config.is_given and "bank" not in run.overridden
    bank = request.bank or (config.bank if config_sets_bank else None)
    kept = vars(spec) | {"bars": run.bars, "bank": run.bank_in_use or "experts"}
    for key, value in (asked | {"bars": request.bars, "bank": bank}).items():
        if value not in (None, kept[key]):
            asker = "The config" if getattr(request, key, None) is None else "This call"
            warn_of_kept(asker, "run", key, asked=value, kept=kept[key])
    if request.covariates and run.default_bank and {"covariates", "implied"}.isdisjoint(spec.names):
        warn("setting_kept", "The bank gains the expert 'covariates' only with --revise.")
    named = spec.names if config_sets_bank and not config.bank else run.own_experts
    dropped = not_in(named, [*config.experts, *bases_of(config.experts).values()])
    if dropped and config.is_given:
        warn(
            "expert_kept",
            f"The config has no expert {dropped[0]!r}, but the run keeps it, unless you pass "
            "--revise.",
            dropped[0],
        )
