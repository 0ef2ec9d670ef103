"""A look inside one of a stack's particle filters."""

from typing import Any

import numpy as np
import pandas as pd

from smc_stack.compute import derive_seed
from smc_stack.errors import InputError, check_choice, check_count
from smc_stack.evaluation.inference_data import inference_data
from smc_stack.expert import Arrays
from smc_stack.smc.expert import SMCRunner
from smc_stack.smc.records import summarise
from smc_stack.stack.engine import Engine
from smc_stack.stack.observations import join


def filter_names(engine: Engine) -> list[str]:
    return [
        n for n, r in zip(engine.names, engine.runners, strict=True) if isinstance(r, SMCRunner)
    ]


def _find(engine: Engine, name: str) -> tuple[int, SMCRunner, Any]:
    check_choice("expert", name, engine.names)
    index = engine.names.index(name)
    runner = engine.runners[index]
    if not isinstance(runner, SMCRunner):
        raise InputError(
            f"{name!r} is not a particle filter. Choose from: {', '.join(filter_names(engine))}."
        )
    return index, runner, engine.started()[index]


def _dated(
    engine: Engine, index: int, table: pd.DataFrame, describes: str | None = None
) -> pd.DataFrame:
    """From the expert's own step numbers to times, without the warm-up."""
    rows = table.index.to_numpy(int) + engine.feeds[index].depth
    scored = rows >= engine.warmup
    table = table[scored].set_axis(join(engine.history.observed).time[rows[scored]])
    table.attrs = {"describes": describes} if describes else {}
    return table


def _by_statistic(columns: Arrays) -> pd.DataFrame:
    table = pd.DataFrame(columns).set_index("step")
    names = [tuple(column.rsplit(":", 1)) for column in table.columns]
    return table.set_axis(pd.MultiIndex.from_tuples(names, names=["name", "statistic"]), axis=1)


def units_of(engine: Engine, name: str) -> str:
    """What a filter's parameters describe."""
    _, runner, state = _find(engine, name)
    converted = state.scale == 1 or hasattr(runner.model, "to_data_units")
    return "the data in their own units" if converted else f"the data divided by {state.scale:.6g}"


def health(engine: Engine, name: str) -> pd.DataFrame:
    index, _, _ = _find(engine, name)
    steps = pd.DataFrame(
        engine.history.table(index, "health"), columns=["step", "ess", "log_evidence"]
    )
    moved = ["step", "stages", "acceptance", "distinct", "inner_particles"]
    moves = pd.DataFrame(engine.history.table(index, "moves"), columns=moved, dtype=float)
    by_step, moves = steps.groupby("step"), moves.groupby("step")
    table = pd.DataFrame(
        {"ess": by_step["ess"].min().astype(float), "log_evidence": by_step["log_evidence"].mean()}
    )
    table["rejuvenations"] = moves["stages"].sum().reindex(table.index, fill_value=0).astype(int)
    return _dated(engine, index, table.join(moves[moved[2:]].mean()))


def parameters(engine: Engine, name: str) -> pd.DataFrame:
    index, runner, state = _find(engine, name)
    draws = {n: v.reshape(1, -1, *v.shape[2:]) for n, v in runner.posterior(state).items()}
    now = {"step": np.array([state.chains[0].steps - 1]), **summarise(draws)}
    table = pd.concat(
        [_by_statistic(t) for t in (engine.history.table(index, "parameters"), now) if t]
    )
    return _dated(
        engine, index, table[~table.index.duplicated(keep="last")], units_of(engine, name)
    )


def states(engine: Engine, name: str) -> pd.DataFrame:
    index, _, _ = _find(engine, name)
    table = engine.history.table(index, "states")
    if table is None:
        raise InputError(
            f"The step of {name!r} has no latent or deterministic site. Record one with "
            "numpyro.deterministic, or read the volatility from the forecast table."
        )
    return _dated(engine, index, _by_statistic(table), units_of(engine, name))


def to_arviz(engine: Engine, name: str, chains: int | None) -> Any:
    index, runner, state = _find(engine, name)
    if name in engine.progress.failures:
        raise InputError(f"{name!r} has no posterior: it {engine.progress.failures[name]}.")
    seen = join(engine.history.observed)
    _, y, x = engine.warmup_of(index, seen)
    if chains is not None and chains != len(state.chains):
        runner = SMCRunner(
            runner.expert, {**runner.settings, "chains": check_count("chains", chains, 1, 100)}
        )
        state = runner.start(*engine.warmup_of(index, seen.take(slice(engine.warmup))))
        state, block = runner.run(state, y, x)
        if block.failure:
            raise InputError(f"A further chain of {name!r} failed: {block.failure}.")
    log_scale = len(y) * np.log(state.scale)
    replicated, log_target = runner.replicate(state, x, derive_seed(engine.seed, name, "arviz"))
    return inference_data(
        posterior=runner.posterior(state),
        log_target=log_target,
        log_evidence=np.array([chain.log_evidence - log_scale for chain in state.chains]),
        time=seen.time[len(seen.y) - replicated.shape[-1] :],
        observed=y[-replicated.shape[-1] :],
        replicated=replicated,
        site=runner.engine_of(state).model.target,
        units=units_of(engine, name),
    )
