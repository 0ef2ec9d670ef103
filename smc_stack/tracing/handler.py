"""NumPyro effect handlers that give a model its parameters and collect its sites.

Under a handler, `scan` sends a `control_flow` message whose arguments are the step function, the
first carry and the rows, and afterwards sends each of its sites again, stacked and marked. That is
not a documented interface, so only this module knows it, a test pins it, and the package bounds
NumPyro's version.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from traceback import extract_stack
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.tree_util import tree_leaves, tree_map
from numpyro.distributions import MaskedDistribution, Normal, TransformedDistribution
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.ops.pytree import PytreeTrace
from numpyro.primitives import Messenger

from smc_stack.aliases import Array, Distribution, Numeric, PRNGKey, PyTree
from smc_stack.compute import as_key
from smc_stack.errors import InputError, users_line
from smc_stack.predictive.moments import is_discrete
from smc_stack.tracing.latent import ShockSource, check_plain
from smc_stack.tracing.sites import Site, as_conditionals, log_prob

_KEY_STRIDE = 0x9E3779B9


class NotStepwiseError(InputError):
    """The reason, as a clause, that a model cannot be run one row at a time."""


def _model_error(message: str) -> InputError:
    """Return an `InputError` with this message and the line of the user's model that caused it."""
    return InputError(message + users_line(extract_stack()))


@dataclass(eq=False)
class ParameterHandler(Messenger):
    """A NumPyro handler that supplies a model's parameters and adds up their log prior.

    Parameters come from `position`, a flat unconstrained vector, or from the prior if that is None.
    Subclasses handle scans in `_control_flow`, and sample and deterministic sites in `_site`.
    """

    position: Array | None
    key: Array
    normals: Array | tuple[()] = ()
    """Standard normal draws for the first parameters."""
    keys_used: int = 0
    offset: int = 0
    """The index in `position` at which the next parameter starts."""
    names: set[str] = field(default_factory=set)
    parameters: dict[str, Array] = field(default_factory=dict)
    unconstrained: list[Array] = field(default_factory=list)
    """Each parameter's part of the position."""
    derived: dict[str, Array] = field(default_factory=dict)
    """The deterministic sites, except those inside a stepwise scan."""
    log_prior: Numeric = 0.0
    prior_tilt: Numeric = 0.0
    latent: dict[str, Array] = field(default_factory=dict)
    observed: dict[str, Site] = field(default_factory=dict)
    objections: list[str] = field(default_factory=list)
    """Errors in the model that do not stop a trace. Runs saved in format 1 may have them."""

    def next_key(self) -> PRNGKey:
        """Return a random key that this handler has not used before."""
        # Keys that differ anywhere give independent streams, so an offset replaces a split.
        self.keys_used += 1
        offset = jnp.array([self.keys_used * _KEY_STRIDE % 2**32, 0], jnp.uint32)
        return as_key(self.key + offset)

    def draw_number(self, distribution: Distribution) -> Array:
        """Draw one number from a distribution, or raise `InputError` if it cannot be sampled."""
        try:
            return jnp.reshape(distribution.sample(self.next_key()), ())
        except NotImplementedError:
            raise InputError(
                f"{type(distribution).__name__} has no sample method, which simulation needs. "
                "Add one."
            ) from None

    def process_message(self, msg: Site) -> None:
        msg["stop"] = True
        kind = msg["type"]
        if kind == "control_flow":
            self._control_flow(msg)
        elif kind == "prng_key":
            raise _model_error(
                "The model draws its own random numbers. Use numpyro.sample for them."
            )
        elif kind == "param" and msg["value"] is None:
            self.objections.append(
                f"{msg['name']!r} is a numpyro.param, which only an optimiser learns; a filter "
                "would leave it at its first value. To learn it, give it a prior with "
                "numpyro.sample, which changes the model. To keep it fixed, write its number."
            )
        elif kind in ("sample", "deterministic"):
            if msg["name"] in self.names:
                raise _model_error(f"Two sites are called {msg['name']!r}. Rename one of them.")
            self.names.add(msg["name"])
            self._site(msg)

    def _control_flow(self, msg: Site) -> None:
        """Handle the message that NumPyro's `scan` or `cond` sends."""
        raise NotImplementedError

    def _site(self, msg: Site) -> None:
        """Handle the message of a sample or deterministic site."""
        raise NotImplementedError

    def _draw(self, msg: Site, distribution: Distribution) -> Array:
        """Sample a site from a distribution, or raise `InputError` if it cannot be sampled."""
        try:
            if isinstance(distribution, MaskedDistribution):
                raise NotImplementedError
            return distribution.sample(self.next_key(), msg["kwargs"]["sample_shape"])
        except NotImplementedError:
            raise _model_error(
                f"The prior of {msg['name']!r} is improper or cannot be sampled, and particles "
                "start as draws from it. Use a wide proper prior, such as Normal(0, 10). That "
                "changes the model, though little if the data say much more than it does."
            ) from None

    def _draw_parameter(self, msg: Site, prior: Distribution) -> Array:
        """Sample a parameter from its prior.

        A scalar normal reuses one of the supplied standard normal draws, since each random
        generator is slow to compile.
        """
        index = len(self.parameters)
        if (
            type(prior) is Normal
            and not prior.shape(msg["kwargs"]["sample_shape"])
            and index < len(self.normals)
        ):
            return prior.loc + prior.scale * self.normals[index]
        return self._draw(msg, prior)

    def _parameter(self, msg: Site) -> None:
        """Give a parameter's site its value, and add its log prior with the Jacobian term."""
        prior = msg["fn"]
        if prior.support.is_discrete:
            raise _model_error(
                f"{msg['name']!r} is a discrete parameter outside the step, and parameters move by "
                "continuous proposals. Sample it inside the step as a latent state, or make one "
                "expert for each of its values. A first state may be drawn before a scan over y "
                "itself, if only the first carry uses it and the step draws the later ones."
            )
        base, transforms = _untransformed(prior)
        bijection = biject_to(base.support)
        if self.position is None:
            value = self._draw_parameter(msg, base)
            unconstrained = bijection.inv(value)
        else:
            shape = bijection.inverse_shape(base.shape(msg["kwargs"]["sample_shape"]))
            size = prod(shape)
            unconstrained = self.position[self.offset : self.offset + size].reshape(shape)
            self.offset += size
            value = bijection(unconstrained)
        self.log_prior += jnp.sum(base.log_prob(value))
        self.log_prior += jnp.sum(bijection.log_abs_det_jacobian(unconstrained, value))
        for transform in transforms:
            value = transform(value)
        self.parameters[msg["name"]] = msg["value"] = value
        self.unconstrained.append(unconstrained)
        if msg["scale"] is not None:
            self.prior_tilt += jnp.sum((msg["scale"] - 1) * prior.log_prob(value))


@dataclass(eq=False, kw_only=True)
class StepHandler(ParameterHandler):
    """A NumPyro handler that runs a model with its scan replaced by a single step."""

    choose: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]
    """Maps the scan's first carry and its rows to the carry and the row for that step."""
    marker: Numeric = 0
    """It is added to a first state, so that a graph shows what depends on it."""
    phase: Literal["before", "step", "after"] = "before"
    """Where the run is, in relation to the scan."""
    has_first_state: bool = False
    """Whether a discrete value is drawn before the scan."""
    tracked: dict[str, Array] = field(default_factory=dict)
    """The step's latent and deterministic sites."""

    def _control_flow(self, msg: Site) -> None:
        """Run one step in place of the scan. Record its `rows`, `first_carry` and `next_carry`."""
        if not _is_scan(msg):
            raise NotStepwiseError("it uses NumPyro's cond, and not jnp.where")
        step, self.first_carry, rows, length, reverse = msg["args"]
        if self.phase != "before" or reverse:
            raise NotStepwiseError("it has two scans, or a reversed one")
        given = _given_to_scan(msg)
        if any(np.ndim(value) for name, value in given.items() if name not in self.names):
            raise NotStepwiseError("it gets its data through a handler, and not as obs=y_t")
        carry, row = self.choose(self.first_carry, rows)
        self.rows = tree_leaves(rows)
        count = len(self.rows[0])
        if length not in (None, count):
            self.objections.append(
                f"The model's scan has length={length}, but the data grow by a row at a time. "
                "Leave length out, and the scan runs over all of them."
            )
        self.phase = "step"
        returned = step(carry, row)
        self.phase = "after"
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise _model_error("The step must return a pair. End it with `return new_carry, None`.")
        self.next_carry, output = returned
        stacked = tree_map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), output)
        msg["value"] = (count, None, self.next_carry), (PytreeTrace({}), stacked)

    def _site(self, msg: Site) -> None:
        """Record a site as a parameter, a factor on the prior, an observation or a latent state."""
        name = msg["name"]
        value = msg["value"]
        in_step = self.phase == "step"
        if msg["type"] == "deterministic":
            (self.tracked if in_step else self.derived)[name] = value
        elif in_step and value is not None:
            self.observed[name] = msg
        elif in_step:
            check_plain(msg)
            self.latent[name] = self.tracked[name] = msg["value"] = self._draw(msg, msg["fn"])
        elif value is not None:
            self.prior_tilt += log_prob(msg)
        elif is_discrete(msg["fn"]):
            check_plain(msg)
            self.has_first_state = True
            msg["value"] = self._draw(msg, msg["fn"]) + self.marker
        else:
            self._parameter(msg)


@dataclass(eq=False)
class SeriesHandler(ParameterHandler):
    """A NumPyro handler that runs a model over all its rows and records its sites.

    Latent sites are computed from `shocks`, and recorded with time as their first axis. Without
    `shocks` the run shows only the sites' shapes, and with those which of them are paths.
    """

    shocks: ShockSource | None = None
    carries: PyTree = ()
    """The carry of the last scan after each of its steps."""
    given_to_scans: set[str] = field(default_factory=set)

    def postprocess_message(self, msg: Site) -> None:
        if self.shocks and msg["type"] == "control_flow" and _is_scan(msg):
            last, (trace, (outputs, self.carries)) = msg["value"]
            msg["value"] = last, (trace, outputs)

    def _control_flow(self, msg: Site) -> None:
        """Let the scan run as usual, and record which of its sites have substituted values."""
        msg["kwargs"]["rng_key"] = self.next_key()  # lets the scan draw any latent site
        given = _given_to_scan(msg)
        self.given_to_scans.update(given)
        if self.shocks and _is_scan(msg):
            msg["args"] = self.shocks.scan(msg["args"], given)

    def _site(self, msg: Site) -> None:
        """Record a site as a deterministic value, a latent state, a parameter or an observation."""
        name = msg["name"]
        value = msg["value"]
        is_drawn_inside = msg.get("_control_flow_done")
        if msg["type"] == "deterministic":
            self.derived[name] = value
        elif is_drawn_inside and not msg["is_observed"] and name not in self.given_to_scans:
            self.latent[name] = self.shocks.used(value) if self.shocks else value
        elif value is not None:
            for site in as_conditionals(msg):
                self.observed[site["name"]] = site
        elif self.shocks is None:  # only the shapes matter yet
            dtype = int if is_discrete(msg["fn"]) else float
            msg["value"] = self.parameters[name] = jnp.ones(
                msg["fn"].shape(msg["kwargs"]["sample_shape"]), dtype
            )
        elif name in self.shocks.paths.extra:
            msg["value"], self.latent[name] = self.shocks.path(msg)
        else:
            self._parameter(msg)


def _is_scan(msg: Site) -> bool:
    """Return whether a NumPyro message comes from its `scan`."""
    return msg["fn"].__name__ == "scan_wrapper"


def _given_to_scan(msg: Site) -> dict[str, Numeric]:
    """Return the values that `condition` and `substitute` handlers hold for a scan's sites."""
    maps = [values for _, values in msg["kwargs"]["substitute_stack"] if isinstance(values, dict)]
    return {name: value for values in maps for name, value in values.items()}


def _untransformed(prior: Distribution) -> tuple[Distribution, list[Transform]]:
    """Return a transformed prior's base and transforms, or else the prior and no transforms.

    Particles are stored in the base distribution's space, where the density is cheap and exact.
    """
    if type(prior).log_prob is TransformedDistribution.log_prob:
        return prior.base_dist, prior.transforms
    return prior, []
