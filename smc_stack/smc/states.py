"""Row-by-row quantities from the particles: states, log densities and variances.

For a latent or deterministic site, each particle's value is weighted by how well the particle
explains the row. Resampling then gives equally weighted draws, given the data up to that row.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import scan
from jax.nn import softmax

from smc_stack.aliases import Array, PyTree
from smc_stack.compute import as_key, compiled, derive_seed, in_float64, quickly_compiled, spans
from smc_stack.smc.forward import Chunk, before_each_row
from smc_stack.smc.population import BatchedStep, prepare, without_nan
from smc_stack.smc.rows import RowBuffer, in_buffers, run_through
from smc_stack.smc.simulation import from_start
from smc_stack.tracing.programs import Carry, Programs, StepInput

_DRAWS = 1000
_SMOOTHING_INNER = 256
_SMOOTHED_AT_ONCE = 50  # the number of positions whose inner filters run together


class StepwiseDraws(NamedTuple):
    """Draws from a stepwise model's posterior, and the rows of data that they are run on."""

    programs: Programs
    position: np.ndarray
    y: np.ndarray
    x: np.ndarray
    inner: int
    """The size of each draw's own filter over the latent states, or 0 without any."""

    def log_densities(self) -> np.ndarray:
        """Return the one-step log predictive densities, by row and draw.

        With latent states, each is the estimate of an inner particle filter.
        """
        return self._by_row(_log_densities)

    def variances(self) -> np.ndarray:
        """Return each row's one-step predictive variance, mixing the draws equally."""
        return self._by_row(variances_of_rows)

    def replicas(self, count: int, seed: int) -> np.ndarray:
        """Return a fresh series for each draw, on the last `count` rows of covariates."""
        return from_start(self.programs, self.position, self.y[:0], self.x[-count:], seed).y

    def smoothed_states(self, seed: int) -> list[np.ndarray]:
        """Return each latent or deterministic site given all the rows, by row and draw.

        With latent states, each draw runs a filter of its own, and the path of one of that filter's
        last particles is traced back through its ancestors (Kitagawa, 1996).
        """
        programs, position, y, x, _ = self
        if len(position) == 1:  # a model without parameters has one particle
            position = position.repeat(250, axis=0)
        inner = _SMOOTHING_INNER if programs.sites.latent else 0
        n_draws = len(position)
        count = _SMOOTHED_AT_ONCE if inner else n_draws
        parts = []
        for span in spans(n_draws, count):
            repeated = np.resize(position[span], (count, programs.dimension))
            buffers = in_buffers(y, x, programs.dtype, derive_seed(seed, span.start))
            chosen = np.random.default_rng([seed, span.start]).integers(inner or 1, size=count)
            parts.append(_ancestral_paths(*_started(programs, repeated, inner), buffers, chosen))
        return [
            np.hstack(site, dtype=float)[: len(y), :n_draws] for site in zip(*parts, strict=True)
        ]

    def _by_row(self, program: Callable[..., tuple[Carry, Array]]) -> np.ndarray:
        """Run a program over all the rows, from the model's first carry."""
        programs, position, y, x, inner = self
        batch, carry = _started(programs, position, inner)
        return run_through(partial(program, batch), carry, in_buffers(y, x, programs.dtype))


def filtered_states(chunk: Chunk) -> list[np.ndarray]:
    """Return filtered draws of each latent or deterministic site, by row, draw and element."""
    return [
        np.asarray(table)[: chunk.rows.count].astype(float) for table in _filtered_states(chunk)
    ]


@in_float64
def _started(programs: Programs, position: np.ndarray, inner: int) -> tuple[BatchedStep, Carry]:
    """Return the step with the constants of these positions, and their first carry."""
    prepared = prepare(programs.setup, position)
    batch = BatchedStep(programs.step, len(position), inner, prepared.constants)
    return batch, batch.first_carry(prepared)


def _ancestral_paths(
    batch: BatchedStep, carry: Carry, buffers: list[RowBuffer], chosen: np.ndarray
) -> list[np.ndarray]:
    """Return each tracked site along the ancestry of the last row's `chosen` inner particles.

    Each buffer is filtered again on the way back, so that only one buffer's particles are held.
    """
    starts = [carry]
    for rows in buffers[:-1]:
        carry, _, _ = _traced_back(batch, carry, rows, chosen)
        starts.append(carry)
    parts: list[list[Array]] = []
    for rows in reversed(buffers):
        _, chosen, values = _traced_back(batch, starts.pop(), rows, chosen)
        parts.insert(0, values)
    return [np.concatenate(site) for site in zip(*parts, strict=True)]


@compiled
def _traced_back(
    batch: BatchedStep, carry: Carry, rows: RowBuffer, chosen: Array
) -> tuple[Carry, Array, list[Array]]:
    """Filter some rows, and follow the inner particles that are `chosen` at the end backwards.

    Return the last carry, those particles' first ancestors, and the tracked sites along the way.
    """

    def forwards(carry: Carry, index: Array) -> tuple[Carry, PyTree]:
        row = rows.at(index)
        after = batch.transition(carry, row)
        return after.carry, (index, after.ancestors, *batch.run(carry, row, "tracked"))

    def backwards(chosen: Array, filtered: PyTree) -> tuple[Array, list[Array]]:
        index, ancestors, sites = filtered
        if not batch.inner:
            return chosen, sites
        particles = jnp.arange(batch.particles)
        chosen = jnp.where(index < rows.count, ancestors[particles, chosen], chosen)
        return chosen, [values[particles, chosen] for values in sites]

    carry, filtered = scan(forwards, carry, rows.indices)
    return carry, *scan(backwards, chosen, filtered, reverse=True)


@compiled
def variances_of_rows(batch: BatchedStep, carry: Carry, rows: RowBuffer) -> tuple[Carry, Array]:
    """Return the last carry and each row's predictive variance, at equal particle weights."""

    def take_row(carry: Carry, index: Array) -> tuple[Carry, Array]:
        row = rows.at(index)
        [(means, variances)] = batch.run(carry, row, "moments")
        overall = jnp.nanmean(variances) + jnp.nanvar(means)
        return batch.transition(carry, row).carry, overall

    return scan(take_row, carry, rows.indices)


@compiled
def _log_densities(batch: BatchedStep, carry: Carry, rows: RowBuffer) -> tuple[Carry, Array]:
    """Return the last carry and the log predictive densities, by row and particle."""

    def take_row(carry: Carry, index: Array) -> tuple[Carry, Array]:
        after = batch.transition(carry, rows.at(index))
        return after.carry, after.log_density

    return scan(take_row, carry, rows.indices)


@quickly_compiled
def _filtered_states(chunk: Chunk) -> list[Array]:
    """Reweight the particles row by row, and resample the tracked sites' values at each row."""
    from blackjax.smc import resampling  # slow to import, and only tracing needs it

    batch = chunk.batch

    def draws(carry: Carry, log_weights: Array, row: StepInput) -> list[Array]:
        _, _, likelihood, _ = batch.each(batch.step.update, carry, row)
        joint = batch.by_particle(log_weights) + without_nan(likelihood)
        chosen = resampling.systematic(as_key(~row.key), softmax(joint.ravel()), _DRAWS)
        [sites] = batch.run(carry, row, "tracked")
        return [values.reshape(joint.size, -1)[chosen] for values in sites]

    return before_each_row(chunk, draws)
