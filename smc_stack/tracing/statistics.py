"""A model's statistics of the whole series, such as `y.var()` or `y[0]`, fixed at the warm-up's.

The model runs under a JAX trace that numbers its *reductions*: the operations of its own code that
take an axis or a slice from the data, or from an array made of them. Graphs of two lengths show
which are statistics. The same trace then returns constants in their place. That makes an ordinary
NumPyro model, which is checked for look-ahead like any other.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Trace
from jax.extend.core import Primitive
from jax.tree_util import tree_leaves, tree_map
from numpyro import validation_enabled
from numpyro.handlers import seed, substitute, trace
from numpyro.infer import init_to_uniform
from numpyro.primitives import Messenger

from smc_stack.aliases import Array, PyTree
from smc_stack.errors import InputError
from smc_stack.tracing.graph import Fact, Graph
from smc_stack.tracing.handler import NotStepwiseError
from smc_stack.tracing.probes import evaluator, graphs_differ, reads_rows, same
from smc_stack.tracing.programs import DATA, Statistics
from smc_stack.tracing.sites import Site, log_prob
from smc_stack.tracing.tracer import Tracer

try:
    from jax.extend.core import set_current_trace, take_current_trace
except ImportError:  # before JAX 0.10
    from jax.core import set_current_trace, take_current_trace  # type: ignore[attr-defined,no-redef]


class _Reductions(Trace, Messenger):
    """A JAX trace that notes a model's reductions, and replaces those among `statistics`.

    It is a NumPyro handler too, in order to pass over what other handlers compute.
    """

    open_messages = 0

    def __init__(self, outer: Trace, statistics: Statistics, data: Iterable[Array]) -> None:
        super().__init__()
        self.outer = outer
        self.statistics = dict(statistics)
        self.from_data = {id(array): array for array in data}
        self.results: dict[str, Array] = {}
        self.counts: Counter[str] = Counter()
        self.process_custom_jvp_call = outer.process_custom_jvp_call  # type: ignore[method-assign]
        self.process_custom_vjp_call = outer.process_custom_vjp_call  # type: ignore[method-assign]

    def process_message(self, msg: Site) -> None:
        self.open_messages += 1

    def postprocess_message(self, msg: Site) -> None:
        self.open_messages -= 1

    def stage_value(self, value: Any) -> Array:
        return value if id(value) in self.from_data else self.outer.stage_value(value)

    def process_primitive(self, primitive: Primitive, arguments: Any, settings: Any) -> PyTree:
        ranks = [array.ndim for array in arguments if id(array) in self.from_data]

        def noted(result: Array) -> Array:
            # Slices are numbered apart, since JAX leaves out any that takes everything.
            kind = "slice" if primitive.name.endswith("slice") else "reduction"
            if kind == "slice" or result.ndim < max(ranks):
                self.counts[kind] += 1
                name = f"{kind} {self.counts[kind]}"
                self.results[name] = result
                if name in self.statistics:
                    result = jnp.array(self.statistics[name], result.dtype).reshape(result.shape)
            self.from_data[id(result)] = result
            return result

        with set_current_trace(self.outer):
            results = primitive.bind(*arguments, **settings)
            return tree_map(noted, results) if ranks and not self.open_messages else results


def run_with(model: Callable[..., object], statistics: Statistics, *data: Array) -> _Reductions:
    """Run a model with these values in place of its statistics, and return its reductions."""
    if len(data[0]) == 1 and "slice" in str(statistics):
        raise NotStepwiseError("its scan runs over rows that are made with a slice of the data")
    with take_current_trace() as outer:
        reductions = _Reductions(outer, statistics, data)
        # NumPyro validates only concrete values, which would change the numbering.
        with set_current_trace(reductions), reductions, validation_enabled(False):
            model(*data)
    return reductions


def statistics_of(tracer: Tracer, y: np.ndarray, x: np.ndarray) -> Statistics:
    """Return the values, on this warm-up, of the statistics through which a model looks ahead.

    Any that it cannot supply are left out, so that the model is refused.
    """
    length = 2 * max(len(y), 256)
    statistics: Statistics = ()

    @cache
    def graph_at(rows: int, fixed: Statistics) -> Graph:
        return tracer.trace(partial(_outputs, tracer, fixed), rows)

    def is_statistic(name: str) -> bool:
        if not (short.feeds(name, "densities") and short.sources(name) <= DATA):
            return False
        long = graph_at(length, ())
        kind = name.split()[0]
        shape = short.output_shapes[name]
        # A Python loop over the rows has more reductions in a longer series.
        if (
            long.fact("counts")[kind] != short.fact("counts")[kind]
            or long.output_shapes[name] != shape
        ):
            return False
        reads = partial(reads_rows, long, name)
        if reads(slice(len(y), None)):
            # Unlike y[-1] it must read the middle, and unlike a sum it must not grow.
            on_constant_data = evaluator(short, name)(), evaluator(long, name)()
            return reads(slice(length // 2, -100)) and same(*on_constant_data, atol=0.01)
        # First rows may be given, or reach only later forecasts. Then the model is sound as it is.
        moved = (*statistics, (name, (0.3,) * shape.size))
        return reads(slice(-long.fact("observed"), None)) and graphs_differ(
            graph_at(len(y), statistics), graph_at(len(y), moved), "first"
        )

    with suppress(InputError):  # the model's own tracing reports it better
        short = graph_at(len(y), statistics)
        for name in filter(is_statistic, short.outputs):
            statistics += ((name, tuple(evaluator(short, name)(all_y=y, all_x=x).flat)),)
    return statistics


def _outputs(
    tracer: Tracer, statistics: Statistics, all_y: Array, all_x: Array, key: Array
) -> dict[str, PyTree]:
    """Run a model at random values. "first" has the arguments of its priors and first forecast."""
    # Uniform draws compile in a fraction of the time that the priors' own samplers take.
    with substitute(substitute_fn=init_to_uniform), seed(rng_seed=key), trace() as sites:
        reductions = run_with(tracer.model, statistics, all_y, all_x)
    samples = [site for site in sites.values() if site["type"] == "sample"]
    sizes = [jnp.size(site["value"]) for site in samples if site["is_observed"]]
    return reductions.results | {
        "counts": Fact(reductions.counts),
        "densities": list(map(log_prob, samples)),
        "observed": Fact(max(sizes, default=0)),
        "first": [
            jnp.ravel(leaf)[:1] if site["is_observed"] else leaf
            for site in samples
            for leaf in tree_leaves(site["fn"])
        ],
    }
