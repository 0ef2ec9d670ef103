"""Resampling and Metropolis moves against the whole posterior, as one compiled program."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc import random_walk
from blackjax.smc import resampling
from jax import lax

from smc_stack.compute import as_light_key, compiled
from smc_stack.smc.anchor import RETAINED, Anchor, Gaussian
from smc_stack.smc.graph import Graph
from smc_stack.smc.kernels import Rows, Step, pack_constants, prepare, replay, without_nan


class Cloud(NamedTuple):
    """Particles whose target is `log_past + temperature * log_last`."""

    position: Any
    log_past: Any
    log_last: Any
    carry: list[Any]
    constants: list[Any]
    parameters: list[Any]


class Target(NamedTuple):
    """The posterior: the prior or an anchor in its place, and the rows since."""

    hyperparameters: Any
    anchor: Anchor
    rows: Rows
    temperature: Any


class Plan(NamedTuple):
    """Moves that alternate between draws from `fitted` and steps of a walk shaped like it.

    With no moves at all, the particles are evaluated afresh where they are.
    """

    fitted: Gaussian
    stride: Any
    noise: Any
    moves: Any


@partial(compiled, static=2)
def ancestors(key: Any, weights: Any, count: int) -> Any:
    return resampling.systematic(as_light_key(key), weights, count)


def _evaluate(step: Step, once: Graph, target: Target, position: Any, like: Cloud) -> Cloud:
    prepared = prepare(once, target.hyperparameters, position)
    anchor = target.anchor
    carry = prepared.first_carry
    if step.latent:
        pairs = zip(carry, like.carry, strict=False)
        carry = [jnp.broadcast_to(leaf[:, None], wide.shape) for leaf, wide in pairs]
    pairs = zip(anchor.first_carry(position, step.latent), carry, strict=True)
    carry = [jnp.where(anchor.active, old.astype(first.dtype), first) for old, first in pairs]
    summary = RETAINED * anchor.posterior.log_kernel(position)
    summary += (1 - RETAINED) * (prepared.log_prior + prepared.prior_tilt)
    log_prior = jnp.where(anchor.active, summary, prepared.log_prior)
    tilt = jnp.where(anchor.active, 0, prepared.prior_tilt)
    carry, (past, last) = replay(step, prepared.constants, [*carry, like.carry[-1]], target.rows)
    # Before any data, it is the factors outside the step that are tempered.
    past, last = (
        jnp.where(target.rows.used > 0, past + tilt, 0),
        jnp.where(target.rows.used > 0, last, tilt),
    )
    past, last = without_nan(log_prior + past), without_nan(last)
    return Cloud(position, past, last, carry, prepared.constants, prepared.parameters)


def _accepts(key: Any, current: Any, proposed: Any) -> Any:
    """BlackJAX's Metropolis-Hastings kernel, on a proposal that was evaluated in a batch.

    A position here is the pair (log target, log proposal density), all that the kernel needs.
    """
    _, info = random_walk.build_rmh()(
        key,
        random_walk.RWState(current, current[0]),
        logdensity_fn=lambda position: position[0],
        transition_generator=lambda _key, _position: proposed,
        proposal_logdensity_fn=lambda _origin, destination: destination.position[1],
    )
    return info.is_accepted


@partial(compiled, static=(0, 1))
def move(
    step: Step, once: Graph, cloud: Cloud, target: Target, plan: Plan, keys: Any
) -> tuple[Cloud, Any]:
    """The moved cloud and which moves were accepted. `keys` has a key per move and particle."""

    def body(index: Any, state: tuple[Cloud, Any]) -> tuple[Cloud, Any]:
        cloud, record = state
        independent, last = index % 2 == 0, index == plan.moves
        noise = plan.noise[index] @ plan.fitted.root.T
        position = jnp.where(
            independent, plan.fitted.mean + noise, cloud.position + plan.stride * noise
        )
        position = jnp.where(last, cloud.position, position.astype(cloud.position.dtype))
        # After real moves, the last round replays no rows: it only recomputes the constants.
        # The key changes because each proposal's inner filter needs fresh randomness.
        replays = (plan.moves == 0) | ~last
        used, first, key, other_key = target.rows.header
        header = jnp.stack([used * replays, first, key + index, other_key])
        rows = target.rows._replace(header=header)
        proposal = _evaluate(step, once, target._replace(rows=rows), position, cloud)

        def scores(side: Cloud) -> tuple[Any, Any]:
            density = jnp.where(independent, plan.fitted.log_kernel(side.position), 0.0)
            return side.log_past + target.temperature * side.log_last, density

        coins = as_light_key(keys[index])
        accepted = jnp.where(
            last, replays, jax.vmap(_accepts)(coins, scores(cloud), scores(proposal))
        )

        def choose(new: Any, old: Any) -> Any:
            return jnp.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        chosen = jax.tree.map(choose, proposal[:4], cloud[:4])
        return Cloud._make([*chosen, *proposal[4:]]), record.at[index].set(accepted)

    def blank(output: str) -> list[Any]:
        shapes = [once.shapes[slot] for slot in once.outputs[output]]
        return [jnp.zeros((len(cloud.position), *like.shape), like.dtype) for like in shapes]

    cloud = cloud._replace(
        constants=pack_constants(blank("constants")), parameters=blank("parameters")
    )
    accepted = jnp.zeros(keys.shape[:2], bool)
    return lax.fori_loop(jnp.uint32(0), plan.moves + 1, body, (cloud, accepted))
