"""A cache of the built-in models' programs, with which a warm run imports no NumPyro.

A built-in model is traced only in order to compile.
"""

import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from smc_stack.aliases import JSON
from smc_stack.cache import entries
from smc_stack.cache.executables import notify_compiling
from smc_stack.cache.names import is_code_on_disk, trace_key
from smc_stack.tracing.programs import Prior, Programs, Setup, Simulator, StepProgram

_cached: dict[str, Programs] = {}
_MAX_CACHED = 1024


@dataclass(frozen=True, slots=True)
class _LazyGraph:
    """A proxy for the graph of a program, which traces the model only if the graph is needed.

    It compares and hashes by name, which is enough to find compiled programs in the cache.
    """

    stable_name: str
    program: Callable[[], Prior | Setup | StepProgram | Simulator] = field(compare=False)

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(self.program().graph, attribute)


def cached_programs(
    model: Callable[..., object], x_shape: tuple[int, ...], dtype: str, recipe: JSON
) -> Programs:
    """Return a built-in model's programs from the cache, and trace it only when that is needed.

    `recipe` holds the settings that describe the model in full, and serves as the key.
    """

    @cache
    def traced() -> Programs:
        from smc_stack.tracing.adapter import programs_of  # it imports NumPyro

        notify_compiling()
        return programs_of(model, x_shape, dtype, is_built_in=True)

    key = f"{trace_key()} {json.dumps([recipe, x_shape, dtype], sort_keys=True)}"
    if key not in _cached:
        if len(_cached) >= _MAX_CACHED:
            _cached.clear()
        _cached[key] = _load(key, traced)
    return _cached[key]


def _load(key: str, traced: Callable[[], Any]) -> Programs:
    """Return programs whose metadata come from the disk cache and whose graphs are lazy proxies.

    `traced` returns the real programs. It is called if `key` is not in the cache, or if a graph is
    needed later.
    """
    content = entries.read("programs", key)
    if content is None:
        content = pickle.dumps(_with_graphs(traced(), lambda _, graph: graph.digest()))
        if is_code_on_disk():
            entries.write("programs", key, content)
    stored = pickle.loads(content)
    programs = _with_graphs(
        stored, lambda part, digest: _LazyGraph(digest, lambda: getattr(traced(), part))
    )
    graph: Any = _LazyGraph(f"simulator {key}", lambda: traced().simulator())
    return replace(
        programs,
        simulator=lambda: Simulator(graph, columns=()),
        constants_name=f"{stored.setup.graph} {stored.step.graph}",
    )


def _with_graphs(programs: Programs, substitute: Callable[[str, Any], object]) -> Programs:
    """Return programs without a simulator, and with `substitute(part, graph)` for each graph."""
    parts = {}
    for name in ("prior", "setup", "step"):
        part = getattr(programs, name)
        parts[name] = replace(part, graph=substitute(name, part.graph))
    return replace(programs, simulator=None, **parts)
