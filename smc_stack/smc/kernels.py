"""A model's step, vectorised over particles: what the filter's programs are built from.

A particle is a parameter vector with the carry that the data so far give it. If the step
samples latent states, a particle holds a whole inner bootstrap filter instead: its carries
gain a second axis, and its likelihood is that filter's unbiased estimate (SMC²).

Programs are keyed by graph, so models that differ only in their priors share them, and they
read rows from buffers of fixed length, so no length of data compiles anew.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import logsumexp

from smc_stack.compute import as_key, compiled
from smc_stack.smc.graph import Graph

FORWARD_ROWS = 256


class Step(NamedTuple):
    """The static part of a program: the model's step, and whether it has latent states."""

    graph: Graph
    latent: bool


class Prepared(NamedTuple):
    log_prior: Any
    prior_tilt: Any
    first_carry: list[Any]
    parameters: list[Any]
    constants: list[Any]


class Rows(NamedTuple):
    """A buffer of observations. `header` is: rows in use, first step, two words of a key."""

    y: Any
    x: Any
    header: Any

    @property
    def used(self) -> Any:
        return self.header[0]

    def at(self, index: Any) -> dict[str, Any]:
        key = jax.random.fold_in(as_key(self.header[2:]), self.header[1] + index)
        return {"y": self.y[index], "x": self.x[index], "key": jax.random.key_data(key)}


def keys_for(key: Any, *shape: int) -> Any:
    """A distinct key for every element of an array, without the cost of splitting."""
    offsets = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return jnp.stack([jnp.broadcast_to(key[0], shape), key[1] + offsets], axis=-1)


@partial(compiled, static=0)
def draw_prior(graph: Graph, numbers: Any, key: Any, normals: Any) -> Any:
    def draw(key: Any, normals: Any) -> Any:
        return graph.run("position", key=key, normals=normals, numbers=list(numbers))[0][0]

    return jax.vmap(draw)(keys_for(key, len(normals)), normals)


def prepare(graph: Graph, numbers: Any, position: Any) -> Prepared:
    """All that depends on the parameters alone."""

    def one(position: Any) -> Prepared:
        outputs = graph.run(*Prepared._fields, position=position, numbers=list(numbers))
        return Prepared(outputs[0][0], outputs[1][0], *outputs[2:])

    prepared = jax.vmap(one)(position)
    return prepared._replace(constants=pack_constants(prepared.constants))


def pack_constants(constants: list[Any]) -> list[Any]:
    """Real scalars as the rows of one array, since every buffer slows a live step down."""
    scalars = [c for c in constants if c.ndim == 1 and c.dtype.kind == "f"]
    others = [c for c in constants if c.ndim != 1 or c.dtype.kind != "f"]
    return [jnp.stack(scalars), *others] if scalars else others


def _unpacked(step: Step, packed: list[Any]) -> list[Any]:
    shapes = [step.graph.shapes[slot] for slot in step.graph.inputs["constants"]]
    is_scalar = [not like.shape and like.dtype.kind == "f" for like in shapes]
    scalars, others = iter(packed[0] if any(is_scalar) else ()), iter(packed[any(is_scalar) :])
    pairs = zip(shapes, is_scalar, strict=True)
    return [next(scalars if flag else others).astype(like.dtype) for like, flag in pairs]


def each(
    step: Step, outputs: tuple[str, ...], constants: Any, carry: Any, row: dict[str, Any]
) -> Any:
    """Outputs of the step for every particle, and for every inner particle if there are any.

    A carry always ends in a placeholder, which gives a model without state its axes.
    """
    shared = {name: value for name, value in row.items() if name != "key"}

    def one(constants: Any, carry: Any, key: Any) -> Any:
        return step.graph.run(*outputs, constants=constants, carry=carry, key=key, **shared)

    inner = jax.vmap(one, (None, 0, 0)) if step.latent else one
    return jax.vmap(inner)(
        _unpacked(step, constants), carry[:-1], keys_for(row["key"], *carry[-1].shape[:-1])
    )


def without_nan(log_density: Any) -> Any:
    """NaN and infinite densities both mark a particle that has broken down."""
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


def _inner_ancestors(key: Any, log_weights: Any) -> Any:
    """Systematic resampling of each row, in linear time."""
    count, inner = log_weights.shape
    weights = jnp.exp(log_weights - log_weights.max(1, keepdims=True))
    cumulative = jnp.cumsum(weights, axis=1)
    shift = jax.random.uniform(as_key(~key), (count, 1), weights.dtype)
    starts = jnp.ceil(inner * (cumulative / cumulative[:, -1:]) - shift).astype(jnp.int32)
    marks = jax.vmap(lambda at: jnp.zeros(inner, jnp.int32).at[at].add(1, mode="drop"))(starts)
    return jnp.minimum(jnp.cumsum(marks, axis=1), inner - 1)


class Transition(NamedTuple):
    carry: list[Any]
    log_density: Any
    """Each particle's predictive density of the observation."""
    likelihood: Any
    """The same, with any factors in the step."""
    sound: Any
    """The share of each particle that had a distribution to offer: 0 or 1 without latents."""


def transition(step: Step, constants: Any, carry: Any, row: dict[str, Any]) -> Transition:
    outputs = ("carry", "log_density", "tilt", "broken")
    after, [density], tilt, [broken] = each(step, outputs, constants, carry, row)
    density, likelihood = without_nan(density), without_nan(density + sum(tilt))
    sound = (~broken).astype(density.dtype)
    if step.latent:
        ancestors = _inner_ancestors(row["key"], likelihood)
        pick = jax.vmap(lambda values, at: values.at[at].get(mode="promise_in_bounds"))
        after = [pick(leaf, ancestors) for leaf in after]
        log_inner = math.log(likelihood.shape[1])
        density, likelihood = (logsumexp(v, axis=1) - log_inner for v in (density, likelihood))
        sound = sound.mean(axis=1)
    return Transition([*after, carry[-1]], density, likelihood, sound)


def replay(step: Step, constants: Any, carry: Any, rows: Rows) -> tuple[Any, Any]:
    """The carry after the rows, and two log likelihoods: of all rows but the last, and of the
    last, which is the one that tempering weakens."""

    def body(index: Any, state: Any) -> Any:
        carry, _, likelihood, _ = transition(step, constants, state[0], rows.at(index))
        return carry, state[1] + likelihood

    def stretch(carry: Any, ends: Any) -> Any:
        return lax.fori_loop(
            ends[0], ends[1], body, (carry, jnp.zeros(len(carry[-1]), jnp.float64))
        )

    last = jnp.maximum(rows.used, 1) - 1
    return lax.scan(stretch, carry, (jnp.stack([0 * last, last]), jnp.stack([last, rows.used])))


def reweight(log_weights: Any, likelihood: Any) -> tuple[Any, Any, Any]:
    """Normalised log weights, the log of their sum before, and the effective sample size."""
    raw = log_weights + likelihood
    peak = jnp.maximum(raw.max(), -1e300)
    weights = jnp.exp(raw - peak)
    total = weights.sum()
    log_total = peak + jnp.log(total)
    return raw - log_total, log_total, total**2 / jnp.sum(weights**2)
