"""Simulation from a model, in which each path draws a row and then updates its state with it."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import device_get, vmap
from jax.lax import scan
from jax.tree_util import tree_map

from smc_stack.aliases import Array
from smc_stack.cache.names import nameless
from smc_stack.compute import compiled, key_data, padded
from smc_stack.protocols import Draws
from smc_stack.smc.population import keys_for, prepare
from smc_stack.smc.rows import RowBuffer, in_buffers, key_at, run_through
from smc_stack.smc.shocks import completed
from smc_stack.tracing.programs import (
    Carry,
    PaddedSeries,
    Programs,
    Simulated,
    Simulator,
)


def from_carry(
    programs: Programs,
    position: np.ndarray,
    carry: Carry,
    x: np.ndarray,
    next_x: Callable[[Draws], np.ndarray] | None,
    seed: int,
) -> Iterator[Draws]:
    """Yield a simulated row for each row of covariates, continuing each path from its carry.

    `next_x`, if given, instead makes each path's next covariates from the row that was just drawn.
    """
    assert programs.simulator
    drawn = None
    for step, x_row in enumerate(x):
        if next_x:
            x_row = next_x(drawn) if drawn else x_row + np.zeros((len(position), 1))
        rows = RowBuffer.of(
            np.zeros(1), x_row[None], programs.dtype, key_data(seed), step, length=1
        )
        carry, draws = _simulate_rows(programs.simulator(), position, carry, rows)
        drawn = tree_map(lambda leaf: np.asarray(leaf)[0], draws).as_draws()
        yield drawn


def from_history(
    programs: Programs,
    vectors: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    later_x: Iterable[np.ndarray],
    seed: int,
) -> Iterator[Simulated]:
    """Yield simulated rows that continue `y` under a whole-series model, one for each `later_x`.

    With latent paths, each of `vectors` ends with its shocks for the rows of `y`.
    """
    series = programs.padded(y, x, at_least=len(y) + 1)
    # Each path writes its draws into buffers of its own.
    series = tree_map(lambda rows: np.broadcast_to(rows, (len(vectors), *rows.shape)), series)
    for row, x_row in enumerate(later_x, len(y)):
        if row == series.graphs.length:
            graphs = programs.padded(y, x, at_least=row + 1).graphs
            source = padded(np.arange(row), graphs.length)  # the padding repeats the first row
            series = PaddedSeries(
                graphs, np.asarray(series.y)[:, source], np.asarray(series.x)[:, source]
            )
        vectors = completed(vectors, series, seed)
        x_row = np.asarray(x_row, programs.dtype)
        series, drawn = _draw_row(vectors, series, x_row, np.uint32(row), key_data(seed))
        yield device_get(drawn)


def from_start(
    programs: Programs, position: np.ndarray, given: np.ndarray, x: np.ndarray, seed: int
) -> Simulated:
    """Simulate a whole series for each position, in arrays by row and path.

    `given` holds any first observations that the model conditions on.
    """
    if not programs.simulator:
        steps = from_history(programs, position, given, x[: len(given)], x[len(given) :], seed)
        return tree_map(lambda *rows: np.array(rows, float), *steps)
    carry = prepare(programs.setup, position).first_carry
    buffers = in_buffers(np.zeros(len(x)), x, programs.dtype, seed)
    return run_through(partial(_simulate_rows, programs.simulator(), position), carry, buffers)


@compiled
def _simulate_rows(
    simulator: Simulator, position: Array, carry: Carry, rows: RowBuffer
) -> tuple[Carry, Simulated]:
    """Simulate a buffer of rows for every path, and return the last carry and the draws."""

    def take_row(carry: Carry, index: Array) -> tuple[Carry, Simulated]:
        row = rows.at(index)
        x_axis = 0 if row.x.ndim == 2 else None  # each path may have covariates of its own
        simulate = vmap(simulator.simulate, in_axes=(0, 0, x_axis, 0))
        return simulate(position, carry, row.x, keys_for(row.key, len(position)))

    return scan(take_row, carry, rows.indices)


@compiled
@nameless
def _draw_row(
    vectors: Array, series: PaddedSeries, x_row: Array, row: Array, key: Array
) -> tuple[PaddedSeries, Simulated]:
    """Draw one row for every path of a whole-series model, and write it into the path's buffers."""
    keys = keys_for(key_at(key, row), len(vectors))
    series = series._replace(x=series.x.at[:, row].set(x_row))
    simulate = vmap(PaddedSeries.simulate, in_axes=(0, 0, None, 0))
    return simulate(series, vectors, row.astype(jnp.int32), keys)


@compiled
@nameless
def draw_each(vectors: Array, series: PaddedSeries, rows: Array, key: Array) -> np.ndarray:
    """Draw y at each of `rows` for every particle, given the real rows before it."""

    def of_row(row: Array) -> np.ndarray:
        keys = keys_for(key_at(key, row), len(vectors))
        _, drawn = vmap(series.simulate, (0, None, 0))(vectors, row.astype(jnp.int32), keys)
        return drawn.y

    return vmap(of_row)(rows)
