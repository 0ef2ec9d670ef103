"""What a cloud says beyond its scores: densities anywhere, and filtered states.

A segment is run again from its first cloud, which costs one pass and spares the filter from
keeping every step's particles.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from jax import lax
from scipy.special import logsumexp

from smc_stack.compute import as_key, compiled, spans
from smc_stack.densities import GRID_POINTS, spread_of
from smc_stack.expert import Densities, Outline
from smc_stack.smc.filter import Filter, Segment
from smc_stack.smc.kernels import Rows, Step, each, reweight, transition, without_nan

_STATE_DRAWS = 1000


def _over_rows(
    step: Step, constants: Any, carry: Any, log_weights: Any, rows: Rows, describe: Any, table: Any
) -> Any:
    """`describe(index, outputs, log_weights)` before each row, written into `table`."""

    def look(index: Any, carry: Any, log_weights: Any) -> Any:
        def outputs(*names: str, **extra: Any) -> Any:
            return each(step, names, constants, carry, {**rows.at(index), **extra})

        [[broken]] = outputs("broken")
        log_weights = log_weights.astype(rows.y.dtype).reshape(-1, *[1] * step.latent)
        return describe(index, outputs, jnp.where(broken, -jnp.inf, log_weights))

    def body(index: Any, state: Any) -> Any:
        carry, log_weights, table = state
        table = jax.tree.map(
            lambda old, new: old.at[index].set(new), table, look(index, carry, log_weights)
        )
        carry, _, likelihood, _ = transition(step, constants, carry, rows.at(index))
        return carry, reweight(log_weights, likelihood)[0], table

    return lax.fori_loop(jnp.uint32(0), rows.used, body, (carry, log_weights, table))[2]


@partial(compiled, static=0)
def _describe(
    step: Step, constants: Any, carry: Any, log_weights: Any, rows: Rows, points: Any, fallback: Any
) -> Any:
    """For each row its log densities at `points`; where those are NaN, its outline instead."""

    def describe(index: Any, outputs: Any, log_weights: Any) -> Any:
        total = jnp.exp(log_weights).sum()
        weights = jnp.exp(log_weights) / total

        def average(values: Any) -> Any:
            return jnp.sum(jnp.where(weights > 0, weights * values, 0))

        def joint(point: Any) -> Any:
            return (log_weights + without_nan(outputs("at_point", point=point)[0][0])).ravel()

        def outline() -> Any:
            [[means, variances]] = outputs("moments")
            mean = average(means)
            variance = average(variances + (means - mean) ** 2)
            centre = jnp.where(jnp.isfinite(mean), mean, fallback)
            spread = spread_of(variance, jnp.exp(joint(centre)).sum() / total)
            return jnp.pad(jnp.stack([mean, variance, centre, spread]), (0, GRID_POINTS - 4))

        def densities() -> Any:
            terms = jax.vmap(joint)(points[index])
            peak = jnp.maximum(terms.max(axis=1), -1e30)
            return peak + jnp.log(jnp.exp(terms - peak[:, None]).sum(axis=1) / total)

        return lax.cond(jnp.isnan(points[index, 0]), outline, densities)

    return _over_rows(step, constants, carry, log_weights, rows, describe, points)


@partial(compiled, static=0)
def _tracked(step: Step, constants: Any, carry: Any, log_weights: Any, rows: Rows) -> Any:
    def describe(index: Any, outputs: Any, log_weights: Any) -> Any:
        values, [density], tilt = outputs("tracked", "log_density", "tilt")
        weights = jax.nn.softmax(
            (log_weights + without_nan(density + sum(tilt))).ravel().astype(float)
        )
        chosen = resampling.systematic(as_key(~rows.at(index)["key"]), weights, _STATE_DRAWS)
        return [value.reshape(weights.size, -1)[chosen] for value in values]

    shapes = [step.graph.shapes[slot] for slot in step.graph.outputs["tracked"]]
    table = [jnp.zeros((len(rows.y), _STATE_DRAWS, s.size), s.dtype) for s in shapes]
    return _over_rows(step, constants, carry, log_weights, rows, describe, table)


def _arguments(engine: Filter, segment: Segment) -> tuple[Any, ...]:
    cloud = segment.cloud
    return engine.step, cloud.constants, cloud.carry, segment.log_weights, segment.rows


def filtered_states(engine: Filter, segment: Segment) -> dict[str, np.ndarray]:
    """Draws of each site in the step, given the data up to and including its row."""
    draws = _tracked(*_arguments(engine, segment))
    used = int(segment.rows.used)
    return {
        name: np.asarray(d, float)[:used]
        for name, d in zip(engine.model.tracked, draws, strict=True)
    }


class SegmentDensities:
    """The forecasts of one segment, in the data's units."""

    def __init__(self, engine: Filter, segment: Segment, scale: float, fallback: float) -> None:
        self.engine, self.segment, self.scale, self.fallback = engine, segment, scale, fallback
        self.length = int(segment.rows.used)
        self.discrete, self.states_moments = engine.model.discrete, engine.model.has_moments

    def _buffer(self) -> np.ndarray:
        return np.full((len(self.segment.rows.y), GRID_POINTS), np.nan, self.engine.model.dtype)

    def _run(self, points: np.ndarray) -> np.ndarray:
        fallback = np.asarray(self.fallback / self.scale, points.dtype)
        table = _describe(*_arguments(self.engine, self.segment), points, fallback)
        return np.asarray(table)[: self.length].astype(float)

    def outline(self) -> Outline:
        mean, variance, centre, spread = self._run(self._buffer())[:, :4].T
        return Outline(
            mean * self.scale, variance * self.scale**2, centre * self.scale, spread * self.scale
        )

    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result = np.empty(points.shape)
        for span in spans(points.shape[1], GRID_POINTS):
            buffer, width = self._buffer(), span.stop - span.start
            buffer[rows, :width] = np.clip(points[:, span] / self.scale, -1e37, 1e37)
            result[:, span] = self._run(buffer)[rows, :width]
        return result - np.log(self.scale)


class Pooled:
    """The equal mixture of several chains' densities."""

    def __init__(self, chains: Sequence[Densities]) -> None:
        self.chains = chains
        self.length = min(chain.length for chain in chains)
        self.discrete, self.states_moments = chains[0].discrete, chains[0].states_moments

    def outline(self) -> Outline:
        outlines = np.array([np.array(chain.outline())[:, : self.length] for chain in self.chains])
        mean, variance, centre, spread = outlines.mean(axis=0)
        return Outline(mean, variance + outlines[:, 0].var(axis=0), centre, spread)

    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        each_chain = [chain.log_prob(points, rows) for chain in self.chains]
        return logsumexp(each_chain, axis=0) - np.log(len(self.chains))
