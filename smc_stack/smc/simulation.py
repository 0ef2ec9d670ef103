"""Run a model forward on its own draws."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smc_stack.compute import compiled, key_words, spans
from smc_stack.expert import Arrays
from smc_stack.smc.filter import Filter
from smc_stack.smc.graph import Graph
from smc_stack.smc.kernels import FORWARD_ROWS, Rows, keys_for, prepare

_prepare = compiled(prepare, static=0)


@partial(compiled, static=0)
def simulate_rows(graph: Graph, position: Any, carry: Any, rows: Rows) -> tuple[Any, Any]:
    """Each path's carry after all the rows, and by row its draw, moments and tracked sites."""

    def one(position: Any, carry: Any, x: Any, key: Any) -> Any:
        given = {"position": position, "carry": carry, "x": x, "key": key}
        [[draw]] = graph.run("draw", **given)
        # The same key repeats the latent draws, now with the observation known.
        carry, moments, tracked = graph.run("carry", "moments", "tracked", y=draw, **given)
        return carry, (draw, moments, tracked)

    def body(carry: Any, index: Any) -> Any:
        row = rows.at(index)
        keys = keys_for(row["key"], len(position))
        return jax.vmap(one, (0, 0, None, 0))(position, carry, row["x"], keys)

    return lax.scan(body, carry, jnp.arange(len(rows.y), dtype=jnp.uint32))


def prepared(engine: Filter, position: np.ndarray) -> Any:
    return _prepare(engine.model.prepare.graph, engine.model.prepare.numbers, position)


def simulate_series(
    engine: Filter, position: np.ndarray, x: np.ndarray, seed: int
) -> tuple[np.ndarray, Arrays]:
    """From the first carry, a series for each position: observations and tracked sites by row."""
    carry, parts = prepared(engine, position).first_carry, []
    for span in spans(len(x), FORWARD_ROWS):
        count = span.stop - span.start
        rows = engine.rows(np.zeros(count), x[span], FORWARD_ROWS, span.start, key_words(seed))
        carry, (draws, _, tracked) = simulate_rows(engine.model.simulator, position, carry, rows)
        parts.append([np.asarray(leaf, float)[:count] for leaf in (draws, *tracked)])
    draws, *tracked = map(np.concatenate, zip(*parts, strict=True))
    return draws, dict(zip(engine.model.tracked, tracked, strict=True))
