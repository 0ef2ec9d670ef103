"""The set of particles, and a model's step vectorised over them.

A particle is a vector of parameters with the recursion state (the carry) that the data so far give
it. If the step samples latent states, a particle holds a whole bootstrap filter over them instead.
Its carry gains an axis of inner particles, which are resampled on every row, and the mean of their
likelihoods is an unbiased estimate of its own. That is SMC².
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from math import log, prod
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import vmap
from jax.nn import softmax
from jax.scipy.special import logsumexp
from jax.tree_util import register_dataclass

from smc_stack.aliases import Array, PyTree
from smc_stack.compute import as_key, compiled
from smc_stack.tracing.programs import Carry, Constants, Prepared, Setup, StepInput, StepProgram

# The particles' axis in each array, for `vmap`.
CONSTANT_AXES = Constants(scalars=1, arrays=0)  # type: ignore[arg-type]
PREPARED_AXES = Prepared(0, 0, 0, 0, CONSTANT_AXES)  # type: ignore[arg-type]


class Population(NamedTuple):
    """A set of particles: their positions, log posterior densities and carries.

    The tempered log posterior is `log_past + temperature * log_last`. Weights are held elsewhere.
    The arrays are NumPy's outside a compiled program, and traced inside one.
    """

    position: Any
    """The unconstrained parameters, shape (particles, dimension)."""
    log_past: Any
    """The log prior plus the log likelihood of every row but the last."""
    log_last: Any
    """The log likelihood of the last row."""
    carry: Carry
    constants: Any = None
    """The `Constants` of the positions, if they are at hand."""
    parameters: Any = None
    """The constrained parameters, a list of one array for each site, if they are at hand."""
    shocks: Any = None
    """The `Shocks` of latent paths, in whole-series mode."""

    @property
    def log_posterior(self) -> np.ndarray:
        return self.log_past + self.log_last

    def without_constants(self) -> Self:
        """Return a copy without `constants` and `parameters`, which `position` determines."""
        return self._replace(constants=None, parameters=None)

    def on_host(self) -> Self:
        """Wait for the positions and log densities, and return a copy with them as NumPy arrays."""
        return self._replace(
            position=np.asarray(self.position),
            log_past=np.asarray(self.log_past),
            log_last=np.asarray(self.log_last),
        )


class Transition(NamedTuple):
    """The result of updating all particles with one row."""

    carry: Carry
    log_density: Array
    """The log predictive density of the observation."""
    log_likelihood: Array
    """The log predictive density plus any factors and other observed sites."""
    valid: Array
    """The share of each particle's inner particles whose forecast is not NaN; 0 or 1 with none."""
    ancestors: Any = None
    """For each inner particle, the one that it was resampled from."""
    inner_ess: Any = None
    """The effective sample size of each particle's inner particles, before that resampling."""


@register_dataclass
@dataclass(frozen=True)
class BatchedStep:
    """A model's one-row step, vectorised over all parameter particles and any inner particles."""

    step: StepProgram
    particles: int = field(metadata={"static": True})
    inner: int = field(metadata={"static": True})
    """The number of inner particles for each parameter particle, or 0 without latent states."""
    constants: Constants | None = None
    """The particles' constants, without which the step cannot run."""

    @property
    def axes(self) -> tuple[int, ...]:
        """The leading shape of a carry's arrays: particles, and inner particles if any."""
        return (self.particles, self.inner) if self.inner else (self.particles,)

    def by_particle(self, values: Array) -> Array:
        """Reshape one value for each particle so that it broadcasts over the inner particles."""
        return values[:, None] if self.inner else values

    def broadcast(self, leaf: Array) -> Array:
        """Broadcast the leading axes of a carry's array to the full numbers of particles."""
        return jnp.broadcast_to(leaf, self.axes + leaf.shape[len(self.axes) :])

    def first_carry(self, prepared: Prepared) -> Carry:
        """Return the model's initial carry, broadcast to every inner particle."""
        return [self.broadcast(self.by_particle(leaf)) for leaf in prepared.first_carry]

    def run(self, carry: Carry, row: StepInput, *outputs: str, **inputs: PyTree) -> list[PyTree]:
        """Evaluate the named outputs of the `StepProgram` for every particle."""
        return self.each(partial(self.step.run, outputs=outputs, **inputs), carry, row)

    def each(self, method: Callable[..., PyTree], carry: Carry, row: StepInput) -> PyTree:
        """Call `method(constants, carry, row)` for every particle, and every inner one if any."""

        def of_one(constants: Constants | None, carry: Carry, key: Array) -> PyTree:
            return method(constants, carry, row._replace(key=key))

        of_particle = vmap(of_one, in_axes=(None, 0, 0)) if self.inner else of_one
        of_all = vmap(of_particle, in_axes=(CONSTANT_AXES, 0, 0))
        return of_all(self.constants, carry, keys_for(row.key, *self.axes))

    def transition(self, carry: Carry, row: StepInput) -> Transition:
        """Update every particle with one row, and resample its inner particles if it has any."""
        carry, density, likelihood, is_broken = self.each(self.step.update, carry, row)
        density = without_nan(density)
        likelihood = without_nan(likelihood)
        valid = (~is_broken).astype(density.dtype)
        if not self.inner:
            return Transition(carry, density, likelihood, valid)
        ancestors = _inner_ancestors(row.key, likelihood)
        pick = vmap(lambda values, chosen: values.at[chosen].get(mode="promise_in_bounds"))
        log_inner = log(self.inner)
        return Transition(
            carry=[pick(leaf, ancestors) for leaf in carry],
            log_density=logsumexp(density, axis=1) - log_inner,
            log_likelihood=logsumexp(likelihood, axis=1) - log_inner,
            valid=valid.mean(axis=1),
            ancestors=ancestors,
            inner_ess=1 / jnp.square(softmax(likelihood, axis=1)).sum(axis=1),
        )


@compiled
def prepare(setup: Setup, position: Array) -> Prepared:
    """Compute the log prior, first carry and constants for a batch of positions."""
    return vmap(setup.prepare, out_axes=PREPARED_AXES)(position)


def keys_for(key: Array, *shape: int) -> Array:
    """Return a distinct raw key for every element of an array, more cheaply than by splitting."""
    offsets = jnp.arange(prod(shape), dtype=jnp.uint32).reshape(shape)
    return jnp.stack([jnp.broadcast_to(key[0], shape), key[1] + offsets], axis=-1)


def without_nan(log_density: Array) -> Array:
    """Replace NaN and infinite log densities by minus infinity, so that they get no weight."""
    return jnp.where(log_density < jnp.inf, log_density, -jnp.inf)


def _inner_ancestors(key: Array, log_weights: Array) -> Array:
    """Return ancestor indices by systematic resampling of each row of weights, in linear time.

    Each particle marks where its copies end, and a running count of the marks gives the ancestor.
    """
    particles, inner = log_weights.shape
    weights = jnp.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    cumulative = jnp.cumsum(weights, axis=1)
    shift = jax.random.uniform(as_key(~key), (particles, 1), weights.dtype)
    ends = jnp.ceil(inner * (cumulative / cumulative[:, -1:]) - shift).astype(jnp.int32)
    mark = vmap(lambda ends: jnp.zeros(inner, jnp.int32).at[ends].add(1, mode="drop"))
    return jnp.minimum(jnp.cumsum(mark(ends), axis=1), inner - 1)
