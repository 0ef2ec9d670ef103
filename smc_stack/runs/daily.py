"""Start a run from data, continue it, and turn it into the files of its folder."""

import io
import json
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from smc_stack.combiners.catalogue import recipe_of
from smc_stack.config import Config
from smc_stack.errors import InputError, StackWarning, unknown, warn
from smc_stack.io import returns as reader
from smc_stack.io.options import Options
from smc_stack.io.returns import Reading
from smc_stack.io.streams import columns_of, join_covariates
from smc_stack.io.table import Table, about
from smc_stack.io.yahoo import daily_bars
from smc_stack.runs.continuation import new_returns, numbered, unseen
from smc_stack.stack import outlook, saving
from smc_stack.stack.core import Stack
from smc_stack.stack.observations import encode, join
from smc_stack.stack.outputs import run_files, summarise
from smc_stack.storage.folder import SOURCE
from smc_stack.storage.formats import label, to_csv, to_json
from smc_stack.storage.times import pack_times, unpack_times

ORIGIN, PRICES = SOURCE


@dataclass
class Origin:
    """Where a run's data came from and what was asked of it, for its next update."""

    name: str
    file: str | None = None
    ticker: str | None = None
    covariates: str | None = None
    target: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    """The reader's options that the user gave."""
    found: dict[str, Any] = field(default_factory=dict)
    """The reader's guesses, which a file too short to guess from inherits."""
    horizon: int | None = None
    report: bool = True
    compare: list[Any] = field(default_factory=list)
    overridden: list[str] = field(default_factory=list)
    """Config keys that a flag replaced, which the config therefore need not match."""


@dataclass
class Run:
    stack: Stack
    origin: Origin
    prices: pd.Series | None = None
    compare: list[Any] = field(default_factory=list)

    @property
    def seen(self) -> pd.Series:
        observed = self.stack._engine.history.observed
        if not observed:
            raise InputError("The saved run has seen no data. Start one with `smc-stack forecast`.")
        rows = join(observed)
        return pd.Series(rows.y, rows.time)


def read_source(source: Any, ticker: str | None, options: Options) -> Reading:
    if ticker is None:
        return reader.read(source, options)
    return reader.read(daily_bars(ticker, options.start), options)


def covariates_for(
    stack: Stack, reading: Reading, second_file: str | None, count: int
) -> pd.DataFrame | None:
    """The covariates that the experts name, for the last `count` rows."""
    names = list(dict.fromkeys(str(name) for wish in stack._engine.wishes for name in wish.names))
    if not names:
        if second_file:
            raise InputError(
                "--covariates was given, but no expert names any. Add columns = [...] to one in "
                "the config."
            )
        return None
    rows = len(reading.values)
    table = reading.table.take(np.arange(rows - count, rows))
    columns = columns_of(table, names)
    absent = [
        n
        for n in names
        if n not in columns and not (n == "range" and {"high", "low"} <= columns.keys())
    ]
    if absent and second_file:
        columns |= join_covariates(
            second_file,
            absent,
            reading.values.index[rows - count :],
            Options(timezone=reading.options.timezone, date_hint=reading.date_layout),
        )
    elif absent:
        raise InputError(
            f"{unknown('covariate', absent[0], [c.name for c in table.columns])} Or give a second "
            "file with --covariates."
        )
    return pd.DataFrame(columns)


def learn(stack: Stack, y: pd.Series, x: pd.DataFrame | None, horizon: int | None) -> None:
    engine = stack._engine
    if horizon is not None:
        outlook.check_horizon(engine, horizon)
    if engine.progress.steps + y.count() <= engine.warmup:
        raise InputError(
            f"The series is shorter than the warm-up: it has {engine.progress.steps + y.count()} "
            f"values, and the first {engine.warmup} are not scored. Give more data, or lower "
            "--warmup."
        )
    engine.tabulates_at_once = engine.history.tabulates
    stack.update(y, None if x is None else x.set_axis(y.index))
    if len(engine.progress.failures) == len(engine.names):
        outlook.predict(engine, None, None)  # raises, with every cause


def begin(config: Config, origin: Origin) -> Run:
    flags: dict[str, Any] = {"seed": config.source.seed, "warmup": config.source.warmup}
    flags["combiner"] = recipe_of(config.combiner) and config.source.combiner
    origin.overridden = [key for key, value in flags.items() if value is not None]
    origin.compare = [recipe for rule in config.compare if (recipe := recipe_of(rule))]
    return Run(config.stack(), origin, None, config.compare)


def start(run: Run, reading: Reading) -> None:
    stack, origin = run.stack, run.origin
    with about(origin.file):
        returns = reader.checked(reading).returns
    learn(
        stack,
        returns,
        covariates_for(stack, reading, origin.covariates, len(returns)),
        origin.horizon,
    )
    origin.found = {
        "column": reading.column,
        "kind": reading.kind,
        "date_hint": reading.date_layout,
        "decimal": reading.decimal,
    }
    run.prices = reading.values if reading.kind == "prices" else None


def read_again(run: Run, source: Any, given: dict[str, Any]) -> Reading:
    """Read as the first file was read, unless this one is plainly of another form."""
    origin = run.origin
    remembered = {k: v for k, v in origin.options.items() if k not in ("start", "end")}
    if (
        "return_type" in given
        and given["return_type"] != origin.options.get("return_type", "log")
        and origin.found
    ):
        raise InputError(
            "--return-type cannot change during a run. Leave it out, or start a new run."
        )
    options = Options(**{"date_hint": origin.found.get("date_hint"), **remembered, **given})
    if isinstance(run.seen.index, pd.DatetimeIndex):  # rows before the run began are of no concern
        options = replace(options, start=options.start or origin.options.get("start"))
    with about(source):
        if source is None:
            source = daily_bars(origin.ticker or "", options.start)
        table = source if isinstance(source, Table) else reader.table_of(source, options)
        table = replace(table, usual_decimal=origin.found.get("decimal"))
        column = origin.found.get("column")
        if options.column is None and any(c.name == column and c.labels for c in table.columns):
            options = replace(options, column=column)
        if options.column == column or len(table.lines) < 30:
            options = replace(options, kind=options.kind or origin.found.get("kind"))
        reading = reader.interpret(table, options)
        if origin.found.get("kind", reading.kind) != reading.kind and "kind" not in given:
            raise InputError(
                f"It holds {reading.kind}, but the run began with {origin.found['kind']}. If that "
                f"is right, pass --kind {reading.kind}."
            )
        return reading


def _warn_of_revised_covariates(run: Run, reading: Reading, new: int) -> None:
    """Only a warning: covariates are often revised, and each forecast used what was known then."""
    seen, layout = join(run.stack._engine.history.observed), run.stack._engine.progress.layout
    count = min(len(reading.values) - new, len(seen.y))
    if not (layout and layout.kept and new and count):
        return
    now = None
    # The second file need not reach back that far.
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=StackWarning):
        now = covariates_for(run.stack, reading, run.origin.covariates, count + new)
    for name, then in zip(layout.kept, seen.x[-count:].T, strict=True):
        if now is not None and name in now:
            for row in np.flatnonzero(~np.isclose(then, now[name].iloc[:count], rtol=1e-6))[:1]:
                warn(
                    f"The covariate {name!r} has changed at {label(seen.time[-count:][row])}. The "
                    "run keeps the values that it learned from."
                )


def extend(run: Run, reading: Reading, append: bool = False) -> int:
    """Learn the rows that the run has not seen, and return how many there were."""
    returns, prices = new_returns(reading, run.seen, run.prices, append)
    _warn_of_revised_covariates(run, reading, len(returns))
    if len(returns):
        learn(
            run.stack,
            returns,
            covariates_for(run.stack, reading, run.origin.covariates, len(returns)),
            run.origin.horizon,
        )
        run.prices = prices
    return len(returns)


def extend_stream(run: Run, y: pd.Series, x: pd.DataFrame, append: bool) -> int:
    seen = run.seen
    coded = pd.Series(encode(y.to_numpy(), y.index, run.stack._engine.classes), y.index)
    present = coded.notna().to_numpy()
    coded = coded[present]
    if not isinstance(y.index, pd.DatetimeIndex):
        coded = numbered(coded, seen, append)
    new = unseen(coded, seen, "target")
    if len(new):
        learn(
            run.stack,
            y[present].iloc[-len(new) :].set_axis(new.index),
            x[present].iloc[-len(new) :],
            None,
        )
    return len(new)


def files_of(run: Run) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Everything that belongs in the run's folder, and its summary."""
    engine, origin = run.stack._engine, run.origin
    summary = {"series": origin.name, **summarise(engine, run.compare)}
    files, ahead = {}, None
    if origin.horizon:
        ahead = run.stack.predict_horizon(origin.horizon)
        table = pd.concat({"step": ahead.steps, "sum": ahead.sums}, names=["quantity"]).reset_index(
            "quantity"
        )
        files["horizon.csv"] = to_csv(table, "horizon")
        summary["horizon"] = {"steps": origin.horizon, "sum": ahead.sums.iloc[-1].to_dict()}
    if origin.report:
        from smc_stack.report.page import render  # Matplotlib is slow to import

        files["report.html"] = render(run.stack, origin.name, summary, ahead).encode()
    arrays, times = {}, None
    if run.prices is not None:
        arrays["time"], times = pack_times(run.prices.index)
        arrays["price"] = run.prices.to_numpy()
    files[PRICES] = saving.write_arrays(arrays)
    files[ORIGIN] = to_json({**asdict(origin), "steps": engine.progress.steps, "times": times})
    return {**files, **run_files(engine, summary)}, summary


def origin_of(
    read: Callable[[str], bytes | None], where: str
) -> tuple[Origin, pd.Series | None, int]:
    """A folder that was saved from Python has no origin, and gets a plain one."""
    if (text := read(ORIGIN)) is None:
        return Origin("series"), None, 0
    try:
        notes, arrays = (
            json.loads(text),
            np.load(io.BytesIO(read(PRICES) or b""), allow_pickle=False),
        )
        steps, times = notes.pop("steps"), notes.pop("times")
        prices = pd.Series(arrays["price"], unpack_times(arrays["time"], times)) if times else None
        return Origin(**notes), prices, steps
    except Exception as error:
        raise saving.damaged(where, f"{ORIGIN} or {PRICES} cannot be read ({error})") from None


def reopen(read: Callable[[str], bytes | None], where: str, config: Config | None) -> Run:
    saving.read_state(read, where)  # a later format is refused before anything else is read
    origin, prices, steps = origin_of(read, where)
    experts = combiner = None
    if config:
        experts, combiner = config.experts, config.combiner
        if "combiner" in origin.overridden and not config.source.combiner:
            combiner = None
    stack = Stack._of(saving.restore(read, where, experts, combiner))
    for key in ("seed", "warmup") if config else ():
        then, now = getattr(stack._engine, key), getattr(config, key)
        if then != now and key not in origin.overridden and origin.found:
            warn(f"The config has {key} = {now}, but the run keeps the {then} that it began with.")
    # Python may have added rows since, which the stored prices know nothing of.
    current = steps == stack._engine.progress.steps
    return Run(
        stack, origin, prices if current else None, config.compare if config else origin.compare
    )
