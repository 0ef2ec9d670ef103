"""Pickles of stacks and forecasts.

Traced models cannot be pickled. So a pickle holds what a run folder would, beside users' own code,
and is opened as a saved run is. Pickles name the function `unpacked_densities`.
"""

import pickle
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, SupportsIndex

import numpy as np

from smc_stack.aliases import JSON, Arrays
from smc_stack.experts.kinds import pickled_forecast, runner_of
from smc_stack.experts.runner import Rows
from smc_stack.protocols import Densities
from smc_stack.saved import state
from smc_stack.saved.contents import Overlay
from smc_stack.stack.learning.bank import built_in_expert
from smc_stack.stack.learning.bound_expert import ComingView
from smc_stack.stack.learning.spec import StackData
from smc_stack.stack.saving import snapshots
from smc_stack.stack.saving.restoring import restore
from smc_stack.stack.saving.snapshots import settings_of
from smc_stack.stack.table import Lazy

USERS_MODULE = "_smc_stack_user_"
"""How the names start of modules that a config ran, which no other process can import."""


def by_value(code: object) -> bytes:
    """Return a pickle of users' objects that holds their code, and not only its name."""
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith(USERS_MODULE):
            cloudpickle.register_pickle_by_value(module)
    return cloudpickle.dumps(code)


def packed(data: StackData) -> dict[str, Any]:
    """Return all that a pickle of a stack holds."""
    snapshot = snapshots.take(data)
    settings = snapshot.settings
    users_experts = {
        name: expert
        for name, expert in data.spec.experts.items()
        if not settings.experts[name]["model"]
    }
    return {
        "files": state.write(snapshot, {}),
        "code": by_value((users_experts, None if settings.combiner else data.spec.combiner)),
        "times": snapshot.seen and snapshot.seen.time,  # the files would make text of some labels
        "last": data.last,
    }


def unpacked(parts: dict[str, Any]) -> StackData:
    """Return the stack that `packed` was given."""
    snapshot = state.read(Overlay(parts["files"]), "a copy")
    snapshot.seen = snapshot.seen and snapshot.seen._replace(time=parts["times"])
    data = restore(snapshot, "a copy", *pickle.loads(parts["code"]))
    return replace(data, last=parts["last"])


PackedForecast = tuple[JSON | bytes, Arrays, tuple[Any, ...], Rows | np.ndarray]
"""An expert's recipe or pickle; its state; its seed and opening's fields; and the coming row."""


class NextDensities(list[Densities]):
    """Each expert's forecast of the next row, as a list that can be pickled."""

    def __init__(self, densities: Sequence[Densities], parts: Lazy[list[PackedForecast]]) -> None:
        super().__init__(densities)
        self._parts = parts

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        return unpacked_densities, (self._parts(),)


def packed_densities(data: StackData, views: Sequence[ComingView]) -> list[PackedForecast]:
    """Return plain data for the next forecasts of these experts."""
    recipes = settings_of(data.spec).experts
    parts: list[PackedForecast] = []
    for member, model, row in views:
        recipe = recipes[member.name]
        code = data.spec.experts[member.name]
        if base := recipe.get("builds_on"):
            code = {"": code, base: data.spec.experts[base]}
        is_whole = recipe["model"] and not (base or member.runner.attachment())
        expert = recipe if is_whole else by_value(code)
        opening = member.from_start(data.opening)
        parts.append((expert, member.runner.dump(model), (member.seed, *opening), row))
    return parts


def unpacked_densities(parts: list[PackedForecast]) -> NextDensities:
    """Return the forecasts that `packed_densities` describes."""
    densities = []
    for saved, arrays, (seed, *fields), row in parts:
        # Earlier versions kept just y and x, which do not start a model's base.
        opening = Rows.plain(*fields) if len(fields) == 2 else Rows(*fields)
        expert = built_in_expert(saved) if isinstance(saved, dict) else pickle.loads(saved)
        with_base = expert if isinstance(expert, dict) else {"": expert}
        runner = runner_of("", with_base[""], with_base)
        model = runner.load(arrays, seed, opening)
        if isinstance(row, Rows):
            densities.append(runner.predict(model, row))
        else:
            densities.append(pickled_forecast(runner, model, row))
    return NextDensities(densities, Lazy(value=parts))
