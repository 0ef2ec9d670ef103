"""What a cloud says beyond its scores: densities anywhere, and filtered states."""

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
from smc_stack.densities import GRID_POINTS
from smc_stack.expert import Densities, Outline
from smc_stack.smc.filter import Filter, Segment
from smc_stack.smc.forward import DENSITIES, OUTLINE, questions
from smc_stack.smc.kernels import Rows, Step, each, reweight, transition, without_nan

_STATE_DRAWS = 1000


@partial(compiled, static=0)
def _tracked(step: Step, constants: Any, carry: Any, log_weights: Any, rows: Rows) -> Any:
    def body(index: Any, state: Any) -> Any:
        carry, log_weights, tables = state
        row = rows.at(index)
        values, [density], tilt = each(
            step, ("tracked", "log_density", "tilt"), constants, carry, row
        )
        joint = log_weights.reshape(-1, *[1] * step.latent) + without_nan(density + sum(tilt))
        chosen = resampling.systematic(
            as_key(~row["key"]), jax.nn.softmax(joint.ravel()), _STATE_DRAWS
        )
        pairs = zip(tables, values, strict=True)
        tables = [table.at[index].set(v.reshape(joint.size, -1)[chosen]) for table, v in pairs]
        carry, _, likelihood, _ = transition(step, constants, carry, row)
        return carry, reweight(log_weights, likelihood)[0], tables

    shapes = [step.graph.shapes[slot] for slot in step.graph.outputs["tracked"]]
    tables = [jnp.zeros((len(rows.y), _STATE_DRAWS, s.size), s.dtype) for s in shapes]
    return lax.fori_loop(jnp.uint32(0), rows.used, body, (carry, log_weights, tables))[2]


def filtered_states(engine: Filter, segment: Segment) -> dict[str, np.ndarray]:
    """Draws of each site in the step, given the data up to and including its row."""
    cloud = segment.cloud
    draws = _tracked(engine.step, cloud.constants, cloud.carry, segment.log_weights, segment.rows)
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

    def _ask(self, code: int, rows: Any, points: np.ndarray) -> np.ndarray:
        asked, segment = questions(self.engine.model.dtype), self.segment
        asked[rows, 0] = code
        asked[rows, 1 : 1 + points.shape[1]] = np.clip(points / self.scale, -1e37, 1e37)
        reached = self.engine.forward(segment.cloud, segment.log_weights, segment.rows, asked)
        return np.asarray(reached.answers)[rows].astype(float)

    def outline(self) -> Outline:
        answers = self._ask(OUTLINE, slice(self.length), np.array([[self.fallback]]))
        return Outline(*(answers[:, :4] * self.scale ** np.array([1, 2, 1, 1])).T)

    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        result = np.empty(points.shape)
        for span in spans(points.shape[1], GRID_POINTS):
            result[:, span] = self._ask(DENSITIES, rows, points[:, span])[
                :, : span.stop - span.start
            ]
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
