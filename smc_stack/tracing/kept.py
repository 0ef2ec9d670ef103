"""A built-in model's programs, known by name, and traced only if one has to be compiled."""

import json
import pickle
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from smc_stack.cache import entries, names
from smc_stack.cache.executables import tell_of_compiling
from smc_stack.smc.programs import Programs
from smc_stack.tracing.arguments import Call
from smc_stack.tracing.graph import Graph
from smc_stack.tracing.pieces import GraphPrior, GraphSetup, GraphSimulator, GraphStep

_known: dict[str, Programs] = {}
_MOST_KNOWN = 1024


class _NamedGraph:
    """Stands for a graph. Equal names mean equal graphs, which share their compiled programs."""

    def __init__(self, name: str, graph: Callable[[], Graph]) -> None:
        self._name, self._graph = name, graph

    @property
    def lasting_name(self) -> str:
        return self._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _NamedGraph) and self._name == other._name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(self._graph(), attribute)


def traced(
    model: Callable[..., Any], x_shape: tuple[int, ...] | None, dtype: str, is_ours: bool
) -> Programs:
    from smc_stack.tracing.adapter import programs_of  # it imports NumPyro

    return programs_of(model, x_shape, dtype, is_ours)


def settled(call: Call, x_shape: tuple[int, ...], dtype: str) -> Call:
    from smc_stack.tracing.adapter import settled_call  # it imports NumPyro

    return settled_call(call, x_shape, dtype)


def kept(
    model: Callable[..., Any], x_shape: tuple[int, ...] | None, dtype: str, recipe: Any
) -> Programs:
    """For a model that its `recipe` describes in full."""
    key = f"{names.tracing()} {json.dumps([recipe, x_shape, dtype], sort_keys=True)}"
    if key not in _known:
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
        _known[key] = _named(key, _once(lambda: traced(model, x_shape, dtype, is_ours=True)))
    return _known[key]


def _once(trace: Callable[[], Programs]) -> Callable[[], Any]:
    done, lock = list[Programs](), threading.Lock()

    def programs() -> Programs:
        with lock:
            if not done:
                tell_of_compiling()
                done.append(trace())
        return done[0]

    return programs


def _named(key: str, real: Callable[[], Any]) -> Programs:
    content = entries.read("programs", key)
    if content is None:
        parts = real().prior, real().setup, real().step
        bare = replace(real(), prior=None, setup=None, step=None, simulator=None)
        digests = [part.graph.digest() for part in parts]
        content = pickle.dumps((bare, digests, real().prior.numbers, real().setup.numbers))
        if names.is_code_on_disk():
            entries.write("programs", key, content)
    bare, (prior, setup, step), prior_numbers, setup_numbers = pickle.loads(content)

    def graph(name: str, part: Callable[[], Any]) -> Graph:
        return cast(Graph, _NamedGraph(name, lambda: part().graph))

    simulator = GraphSimulator(graph(f"simulator {key}", lambda: real().simulator()), ())
    return replace(
        bare,
        prior=GraphPrior(graph(prior, lambda: real().prior), prior_numbers),
        setup=GraphSetup(graph(setup, lambda: real().setup), setup_numbers),
        step=GraphStep(graph(step, lambda: real().step)),
        simulator=lambda: simulator,
        constants_name=f"{setup} {step}",
    )
