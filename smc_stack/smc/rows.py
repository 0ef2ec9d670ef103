"""Observations in a buffer of fixed length, so that a new length of data compiles nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import eval_shape
from jax.lax import fori_loop
from jax.random import fold_in
from jax.tree_util import register_pytree_node_class, tree_map

from smc_stack.aliases import Array, Numeric, PyTree
from smc_stack.compute import as_key, key_data, padded, spans
from smc_stack.tracing.programs import FORWARD_ROWS, Carry, StepInput


def key_at(key: Array, step: Numeric) -> Array:
    """Return the raw random key of one time step, derived from the raw base `key`."""
    return jax.random.key_data(fold_in(as_key(key), step))


@register_pytree_node_class
@dataclass(frozen=True)
class RowBuffer:
    """Observations and covariates, padded to a fixed length so that JAX need not recompile.

    Its fields are NumPy arrays and integers outside a compiled program, and traced inside one.
    """

    y: Any
    x: Any
    count: Any
    """The number of the buffer's rows that hold data."""
    first_step: Any
    """The time step of `y[0]`."""
    key: Any
    """A row's random key depends only on this and its time step, however the data were split."""

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        x: np.ndarray,
        dtype: np.dtype,
        key: np.ndarray,
        first_step: int = 0,
        length: int = FORWARD_ROWS,
    ) -> Self:
        """Pad `y` and `x` with zeros to `length` rows."""
        return cls(padded(y, length, dtype), padded(x, length, dtype), len(y), first_step, key)

    @property
    def indices(self) -> Array:
        """The index of every row, padding included, to scan over."""
        return jnp.arange(len(self.y), dtype=jnp.uint32)

    def at(self, index: Array) -> StepInput:
        """Return the observation, covariates and random key of one row."""
        return StepInput(self.y[index], self.x[index], key_at(self.key, self.first_step + index))

    # The integers travel as one array, since each transfer slows a single-row update down.
    def tree_flatten(self) -> tuple[tuple[np.ndarray, ...], None]:
        integers = np.array([self.count, self.first_step, *self.key], np.uint32)
        return (self.y, self.x, integers), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Array, ...]) -> Self:
        y, x, integers = leaves
        return cls(y, x, count=integers[0], first_step=integers[1], key=integers[2:])


def in_buffers(
    y: np.ndarray, x: np.ndarray, dtype: np.dtype, seed: int = 0, size: int = FORWARD_ROWS
) -> list[RowBuffer]:
    """Split the data into consecutive buffers, of which each holds `size` rows."""
    key = key_data(seed)
    return [RowBuffer.of(y[span], x[span], dtype, key, span.start) for span in spans(len(y), size)]


def scan_rows(
    take_row: Callable[[PyTree, Array], tuple[PyTree, PyTree]], carry: PyTree, count: Array
) -> tuple[PyTree, PyTree]:
    """Scan over the indices of a buffer's first `count` rows, where `count` may be traced.

    Return the last carry, and the outputs of `take_row` by row, padded with zeros.
    """
    take_row = jax.jit(take_row, inline=True)  # one trace then gives the shapes and the loop

    def store(index: Array, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        carry, tables = state
        carry, outputs = take_row(carry, index)
        return carry, tree_map(lambda table, output: table.at[index].set(output), tables, outputs)

    first = jnp.zeros_like(count)
    _, shapes = eval_shape(take_row, carry, first)
    tables = tree_map(lambda like: jnp.zeros((FORWARD_ROWS, *like.shape), like.dtype), shapes)
    return fori_loop(first, count, store, (carry, tables))


def run_through(
    program: Callable[[Carry, RowBuffer], tuple[Carry, PyTree]],
    carry: Carry,
    buffers: list[RowBuffer],
) -> PyTree:
    """Run a program on each buffer in turn, passing its carry on, and join its results by row."""

    def joined(*tables: Array) -> np.ndarray:
        pairs = zip(tables, buffers, strict=True)
        return np.concatenate([np.asarray(table, float)[: rows.count] for table, rows in pairs])

    results = []
    for rows in buffers:
        carry, result = program(carry, rows)
        results.append(result)
    return tree_map(joined, *results)
