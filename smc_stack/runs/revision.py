"""Learn a run again, because its past or its config has changed."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smc_stack.config import Config
from smc_stack.errors import InputError, warn
from smc_stack.measures import MEASURES
from smc_stack.predictive.levels import Extras
from smc_stack.reading.step7_returns import Reading, checked, returns_of
from smc_stack.runs import daily, inputs
from smc_stack.runs.continuation import comparable
from smc_stack.runs.daily import Run, SavedRun
from smc_stack.saved.state import FORMAT
from smc_stack.series import label
from smc_stack.stack import snapshots
from smc_stack.stack.bank import DEFAULT_BANK, measured_recipes
from smc_stack.stack.core import stack_of
from smc_stack.stack.observations import encode

RECENT_BARS, _SMALL_REVISION = 5, 0.02


class Data(NamedTuple):
    """All that a run is to learn."""

    y: pd.Series
    x: pd.DataFrame | None
    prices: pd.Series | None


def blank_run(
    saved: SavedRun, config: Config | None, combiner: Any, reading: Reading | None
) -> Run:
    """An empty run with the config's settings, or else the saved ones. Earlier flags still hold.

    The default bank uses the measures of a `reading` of the whole series, or else those it had.
    """
    settings, origin = saved.snapshot.settings, saved.source.origin
    flags = set(origin.overridden)
    had = (saved.snapshot.covariates or {}).get("kept", []) if origin.bars else []
    if config:
        origin.default_bank = not config.names_experts
    measures = (
        inputs.measures_wanted(origin, reading) if reading else [n for n in had if n in MEASURES]
    )
    if config is None:
        if origin.default_bank:
            is_on = settings.market or settings.first_format == 1
            settings = settings._replace(
                experts=DEFAULT_BANK | measured_recipes(measures), market=is_on
            )
        engine = snapshots.rebuild(settings._replace(first_format=FORMAT), {}, combiner)
        origin.overridden = sorted(flags | ({"combiner"} if combiner else set()))
        return Run(stack_of(engine), origin, None, origin.compare)
    if combiner or origin.stated_combiner not in (None, config.stated_combiner):
        flags.discard("combiner")
    kept = {key: getattr(settings, key) for key in flags}
    kept |= {"combiner": combiner} if combiner else {}
    kept = {key: value for key, value in kept.items() if getattr(config.source, key) is None}
    extras = Extras(tuple(settings.levels), settings.sketch)
    config = replace(config, **kept, source=replace(config.source, extras=extras))
    run = daily.begin(config, origin, None)
    origin.overridden = sorted({*origin.overridden, *kept})
    return replace(run, stack=config.stack(measures)) if origin.default_bank else run


def is_patch(saved: SavedRun, times: pd.Index, has_start: bool) -> bool:
    """Whether these rows are only the latest, and not the series anew."""
    seen = saved.seen.time
    if has_start or not (
        isinstance(seen, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex)
    ):
        return False
    return bool(comparable(pd.Series(0, times), seen).index[0] > seen[len(seen) // 2])


def whole(run: Run, reading: Reading) -> Data:
    run.origin.found = inputs.findings(reading)
    y = checked(reading).returns
    x = inputs.covariates_for(run.engine, run.origin, reading, y)
    prices = reading.values if reading.kind == "prices" else None
    return Data(y, None if x is None else x.set_axis(y.index), prices)


def patched(saved: SavedRun, run: Run, reading: Reading, since: Any = None) -> Data:
    """The saved rows before the reading's first, or before `since`, and then the reading's."""
    given, prices = comparable(reading.values, saved.seen.time), None
    y = comparable(reading.returns, saved.seen.time)
    if reading.kind == "prices" and saved.prices is not None:
        earlier = saved.prices[saved.prices.index < given.index[0]]
        prices = pd.concat([earlier * _adjustment(saved.prices, given, reading), given])
        y = returns_of(prices, reading.options.return_type)
    y = y[y.index >= (given.index[0] if since is None else since)]
    if y.empty:
        raise InputError("It has one price, and a return needs two.")
    if dropped := int(np.sum(saved.seen.time > y.index[-1])):
        warn(
            f"The file ends at {label(y.index[-1])}, so the run loses its {dropped} later row(s). "
            "If it should keep them, update it with a file that has them."
        )
    x = inputs.covariates_for(run.engine, run.origin, reading, y)
    return after_saved_rows(saved, run, Data(y, x, prices))


def _adjustment(stored: pd.Series, given: pd.Series, reading: Reading) -> float:
    """What a dividend or a split has multiplied old prices by, if several rows show one."""
    ratios = (given / stored).dropna().to_numpy()[:20]
    if len(ratios) < 3 or not reading.is_ratio or np.mean(ratios == 1) > 0.3:
        return 1.0
    return float(np.median(ratios))


def after_saved_rows(saved: SavedRun, run: Run, new: Data) -> Data:
    seen, classes = saved.seen, run.engine.classes
    old = seen.take(seen.time < new.y.index[0]) if len(new.y) else seen
    values = old.y if classes is None else np.array(classes, object)[old.y.astype(int)]
    y = pd.concat([pd.Series(values, old.time), *([new.y] if len(new.y) else [])])
    x = pd.DataFrame(old.x, old.time, (saved.snapshot.covariates or {}).get("kept", []))
    lacking = [name for name in run.engine.team.covariate_names if name not in x]
    if lacking:
        raise InputError(f"The run has not kept the covariate {lacking[0]!r}. Give the whole file.")
    if new.x is not None:
        added = new.x.set_axis(new.y.index)
        if "range" in x and "range" not in added:
            added = added.assign(range=np.log(added["high"] / added["low"]))
        x = pd.concat([x, added], join="inner")
    return Data(y, x if x.size and len(x) == len(y) else None, new.prices)


def is_small(saved: SavedRun, reading: Reading, time: Any) -> bool:
    """Whether only the last few closes have moved, and by little, as Yahoo's do."""
    seen = pd.Series(saved.seen.y, saved.seen.time)
    if time is None or time < seen.index[-RECENT_BARS:][0]:
        return False
    drift = reading.returns[time : seen.index[-1]].cumsum() - seen[time:].cumsum()
    return not (drift.abs() > _SMALL_REVISION).any()


def only_adds_rows(old: Run, blank: Run, data: Data) -> bool:
    """Whether continuing the old run gives just what learning the data afresh would."""
    then, now, seen = old.engine, blank.engine, old.engine.seen
    count = len(seen.y)
    if snapshots.settings_of(then) != snapshots.settings_of(now) or then.names != now.names:
        return False
    if len(data.y) < count or not data.y.index[:count].equals(seen.time):
        return False
    y = encode(data.y.to_numpy(), data.y.index, now.classes)
    x = None if data.x is None else data.x[:count]
    return np.array_equal(y[:count], seen.y) and np.array_equal(
        then.covariates_of(x, seen.time), seen.x, equal_nan=True
    )
