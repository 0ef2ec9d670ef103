"""The forward pass, which forecasts, scores and reweights until the particles need resampling.

The forecast of a row is the weighted mixture of the particles' densities, and its log density at
the observation is the score. Bayes' rule then multiplies each weight by the particle's likelihood.

`run` runs it. `outlines` and `log_densities` run it again on the same rows to evaluate
the forecast distributions, so the filter need not store every step's particles. All three share one
compiled loop. Two programs might round differently, and the last digits of a table would then
depend on how the data were split between calls.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import device_put, vmap
from jax.lax import cond, dynamic_update_index_in_dim, while_loop

from smc_stack.aliases import Array, PyTree
from smc_stack.compute import compiled, in_float64
from smc_stack.predictive.moments import GRID_POINTS, NODES, spread_of
from smc_stack.smc.population import BatchedStep, without_nan
from smc_stack.smc.rows import RowBuffer, scan_rows
from smc_stack.tracing.programs import FORWARD_ROWS, Carry, StepInput

LOW_ESS = 0.4  # resample when the effective sample size falls below this share of the particles
_NOT_REACHED = -1.0
_MOMENTS = 4  # a forecast's description starts with its mean, variance, centre and spread
_LARGEST = 1e37  # points are clipped to this, which float32 holds
_NOTHING, _OUTLINE, _DENSITIES = range(3)  # the kinds of `_DensityQuery`


class Chunk(NamedTuple):
    """Weighted particles and the next rows of data, which suffice to forecast those rows."""

    batch: BatchedStep
    carry: Carry
    log_weights: np.ndarray
    log_posterior: np.ndarray
    rows: RowBuffer

    def first(self, count: int) -> Self:
        """Return the chunk with only its first `count` rows in use."""
        return self._replace(rows=replace(self.rows, count=count))


class _DensityQuery(NamedTuple):
    """What the forward pass should report about each row's forecast."""

    kind: Any
    """`_NOTHING`, log `_DENSITIES` at `points`, or an `_OUTLINE`: moments and a grid of them."""
    points: Any
    """Where to evaluate densities. With `_OUTLINE`, the first is the centre if there is no mean."""


class LoopState(NamedTuple):
    """The state of the compiled loop that reweights the particles row by row.

    Related arrays are stacked, since each further buffer slows a single-row update down.
    """

    carry: Carry
    log_weights: Any
    log_posterior: Any
    last_row: Array
    """The log weights and the log posterior before the last row, and its log likelihood."""
    figures: Array
    """Each row's log score, gain in log evidence and effective sample size. In SMC² the mean
    effective sample size within the particles that explain the row follows."""
    descriptions: Array
    """Each row's answer to the query: `_MOMENTS` numbers and then log densities."""


def run(chunk: Chunk) -> tuple[LoopState, np.ndarray]:
    """Run the forward pass. Return its last state, and the `figures` of the rows it reached."""
    end = _loop(chunk, _query_on_device(chunk.rows.y.dtype, _NOTHING))
    figures = np.asarray(end.figures)
    ess = figures[:, 2]
    return end, figures[ess != _NOT_REACHED]


def outlines(chunk: Chunk, fallback_centre: float) -> np.ndarray:
    """Return a table with a line for each row's forecast.

    A line holds the forecast's mean, variance, centre and spread, and then its log densities on the
    standard grid around that centre.
    """
    centre = np.clip(fallback_centre, -_LARGEST, _LARGEST)
    end = _loop(chunk, _query_on_device(chunk.rows.y.dtype, _OUTLINE, centre))
    return np.asarray(end.descriptions)[: chunk.rows.count].astype(float)


def log_densities(chunk: Chunk, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the log density of the forecast of row `rows[i]` at each of `points[i]`.

    There may be at most `GRID_POINTS` points for a row. The result has the model's precision.
    """
    width = points.shape[1]
    query = _query(chunk.rows.y.dtype, _NOTHING)
    query.kind[rows] = _DENSITIES
    query.points[rows, :width] = points.clip(-_LARGEST, _LARGEST)
    descriptions = np.asarray(_loop(chunk, query).descriptions)
    return descriptions[rows, _MOMENTS : _MOMENTS + width]


def before_each_row(chunk: Chunk, describe: Callable[[Carry, Array, StepInput], PyTree]) -> PyTree:
    """Reweight row by row, and stack what `describe(carry, log_weights, row)` gives before each."""

    def take_row(before: PyTree, index: Array) -> tuple[PyTree, PyTree]:
        carry, log_weights = before
        row = chunk.rows.at(index)
        description = describe(carry, log_weights, row)
        after = chunk.batch.transition(carry, row)
        log_weights, _, _ = reweight(log_weights, after.log_likelihood)
        return (after.carry, log_weights), description

    _, by_row = scan_rows(take_row, (chunk.carry, chunk.log_weights), chunk.rows.count)
    return by_row


@compiled
def particles_by_row(chunk: Chunk) -> tuple[Carry, Array]:
    """Return the particles' carry and log weights before each row, along a first axis."""
    return before_each_row(chunk, lambda carry, log_weights, _: (carry, log_weights))


def reweight(log_weights: Array, log_likelihood: Array) -> tuple[Array, Array, Array]:
    """Apply Bayes' rule to log weights.

    Return the normalised log weights, the log normalising constant and the effective sample size.
    """
    raw = log_weights + log_likelihood
    peak = jnp.maximum(raw.max(), -1e300)
    weights = jnp.exp(raw - peak)
    total = weights.sum()
    log_total = peak + jnp.log(total)
    return raw - log_total, log_total, total**2 / jnp.sum(weights**2)


def _query(dtype: np.dtype, kind: int, point: float = 0) -> _DensityQuery:
    """Return a writable query that asks the same of every row."""
    points = np.full((FORWARD_ROWS, GRID_POINTS), point, dtype)
    return _DensityQuery(np.full(FORWARD_ROWS, kind, np.int32), points)


@lru_cache
@in_float64
def _query_on_device(dtype: np.dtype, kind: int, point: float = 0) -> _DensityQuery:
    return device_put(_query(dtype, kind, point))


def _outline(step: Callable[..., PyTree], weights: Array, points: Array) -> tuple[Array, Array]:
    """Return the mixture's mean, variance, centre and spread, and the points of its grid.

    `step` evaluates the step's outputs for each particle.
    """

    def average(values: Array) -> Array:
        return jnp.where(weights > 0, weights * values, 0).sum() / weights.sum()

    [(means, variances)] = step("moments")
    mean = average(means)
    variance = average(variances + (means - mean) ** 2)
    centre = jnp.where(jnp.isfinite(mean), mean, points[0])
    [at_centre] = step("at_point", point=centre)
    spread = spread_of(variance, average(jnp.exp(without_nan(at_centre))))
    grid = centre + spread * np.sinh(NODES).astype(points.dtype)
    return jnp.stack([mean, variance, centre, spread]), grid


def _describe(
    batch: BatchedStep, now: LoopState, row: StepInput, kind: Array, points: Array
) -> Array:
    """Evaluate one row's forecast, the weighted mixture over particles, as far as `kind` asks.

    Return its mean, variance, centre and spread, followed by log densities. Parts that were not
    asked for are zero.
    """
    step = partial(batch.run, now.carry, row)
    nothing = jnp.zeros(_MOMENTS + GRID_POINTS, points.dtype)

    def log_shares() -> Array:
        log_weights = batch.by_particle(now.log_weights.astype(points.dtype))
        [is_broken] = step("broken")
        return jnp.where(is_broken, -jnp.inf, log_weights)

    def description() -> Array:
        moments, grid = cond(
            kind == _OUTLINE,
            lambda: _outline(step, jnp.exp(log_shares()), points),
            lambda: (nothing[:_MOMENTS], points),
        )
        shares = log_shares()
        [densities] = vmap(partial(step, "at_point"))(point=grid)
        terms = (shares + without_nan(densities)).reshape(GRID_POINTS, -1)
        peak = jnp.maximum(terms.max(axis=1), -1e30)
        total = jnp.exp(terms - peak[:, None]).sum(axis=1) / jnp.exp(shares).sum()
        return jnp.concatenate([moments, peak + jnp.log(total)])

    return cond(kind > _NOTHING, description, lambda: nothing)


@compiled
def _loop(chunk: Chunk, query: _DensityQuery) -> LoopState:
    """Score and reweight row by row, until the rows end or the effective sample size is too low."""
    batch = chunk.batch
    rows = chunk.rows

    def take_row(state: tuple[Array, Array, LoopState]) -> tuple[Array, Array, LoopState]:
        index, _, now = state
        row = rows.at(index)
        description = _describe(batch, now, row, query.kind[index], query.points[index])
        after = batch.transition(now.carry, row)
        log_weights, gain, ess = reweight(now.log_weights, after.log_likelihood)
        score = gain
        # A tilted likelihood has terms besides the density of y. They reweight the particles, but
        # are no part of the score.
        if batch.step.is_tilted:
            _, score, _ = reweight(now.log_weights, after.log_density)
        # The forecast is made by the particles whose distribution is not NaN.
        score -= jnp.log(jnp.maximum(jnp.sum(after.valid * jnp.exp(now.log_weights)), 1e-300))
        figures = [score, gain, ess]
        if batch.inner:
            figures.append(jnp.nansum(jnp.exp(log_weights) * after.inner_ess))
        now = LoopState(
            carry=after.carry,
            log_weights=log_weights,
            log_posterior=now.log_posterior + after.log_likelihood,
            last_row=jnp.stack([now.log_weights, now.log_posterior, after.log_likelihood]),
            figures=dynamic_update_index_in_dim(now.figures, jnp.stack(figures), index, 0),
            descriptions=dynamic_update_index_in_dim(now.descriptions, description, index, 0),
        )
        return index + 1, ess, now

    def should_continue(state: tuple[Array, Array, LoopState]) -> Array:
        index, ess, _ = state
        return (index < rows.count) & (ess >= LOW_ESS * batch.particles)

    first = LoopState(
        chunk.carry,
        chunk.log_weights,
        chunk.log_posterior,
        last_row=jnp.zeros((3, batch.particles)),
        figures=jnp.full((FORWARD_ROWS, 4 if batch.inner else 3), _NOT_REACHED, float),
        descriptions=jnp.zeros((FORWARD_ROWS, _MOMENTS + GRID_POINTS), query.points.dtype),
    )
    start = jnp.uint32(0), jnp.float64(batch.particles), first
    return while_loop(should_continue, take_row, start)[-1]
