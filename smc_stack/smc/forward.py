"""The compiled loop that scores and reweights, and on request describes each forecast.

Forecast tables come from running a segment through this same program again. That spares the
filter from keeping every step's particles, and since the arithmetic is the very same, a table
does not depend, even in its last digit, on how the data were cut into calls.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from smc_stack.compute import compiled, in_float64
from smc_stack.densities import GRID_POINTS, spread_of
from smc_stack.smc.kernels import FORWARD_ROWS, Rows, Step, each, reweight, transition, without_nan

LOW_ESS = 0.4  # the share of the particles below which the cloud is moved
NOTHING, OUTLINE, DENSITIES = range(3)


class Forward(NamedTuple):
    """Where `forward` stopped."""

    carry: Any
    log_weights: Any
    log_target: Any
    last: Any
    """The log weights and log target before the last row, and its likelihood, to temper it."""
    trace: Any
    """By row: the log score, the gain in log evidence and the effective sample size (or -1)."""
    answers: Any


def questions(dtype: Any) -> np.ndarray:
    """A buffer of what to ask about each row: a code, then points, or a fallback centre."""
    return np.zeros((FORWARD_ROWS, 1 + GRID_POINTS), dtype)


@lru_cache
@in_float64
def no_questions(dtype: Any) -> Any:
    return jax.device_put(questions(dtype))


def _answer(
    step: Step, constants: Any, carry: Any, log_weights: Any, row: Any, question: Any
) -> Any:
    def outputs(name: str, **extra: Any) -> Any:
        return each(step, (name,), constants, carry, {**row, **extra})[0]

    def log_shares() -> Any:
        narrow = log_weights.astype(question.dtype).reshape(-1, *[1] * step.latent)
        return jnp.where(outputs("broken")[0], -jnp.inf, narrow)

    def outline() -> Any:
        weights = jnp.exp(log_shares())

        def average(values: Any) -> Any:
            return jnp.sum(jnp.where(weights > 0, weights * values, 0)) / weights.sum()

        means, variances = outputs("moments")
        mean = average(means)
        variance = average(variances + (means - mean) ** 2)
        centre = jnp.where(jnp.isfinite(mean), mean, question[1])
        peak = average(jnp.exp(without_nan(outputs("at_point", point=centre)[0])))
        answer = jnp.stack([mean, variance, centre, spread_of(variance, peak)])
        return jnp.pad(answer, (0, len(question) - 4))

    def densities() -> Any:
        shares = log_shares()
        at_points = jax.vmap(lambda point: outputs("at_point", point=point)[0])(question[1:])
        terms = (shares + without_nan(at_points)).reshape(GRID_POINTS, -1)
        peak = jnp.maximum(terms.max(axis=1), -1e30)
        total = jnp.exp(terms - peak[:, None]).sum(axis=1) / jnp.exp(shares).sum()
        return jnp.pad(peak + jnp.log(total), (0, 1))

    return lax.switch(question[0].astype(int), [lambda: question, outline, densities])


@partial(compiled, static=0)
def forward(
    step: Step,
    constants: Any,
    carry: Any,
    log_weights: Any,
    log_target: Any,
    rows: Rows,
    asked: Any,
) -> Forward:
    """Take rows until the effective sample size is low."""
    count = len(log_weights)

    def body(state: tuple[Any, Any, Forward]) -> tuple[Any, Any, Forward]:
        index, _, now = state
        row = rows.at(index)
        answer = _answer(step, constants, now.carry, now.log_weights, row, asked[index])
        carry, density, likelihood, sound = transition(step, constants, now.carry, row)
        log_weights, gain, ess = reweight(now.log_weights, likelihood)
        score = reweight(now.log_weights, density)[1] if step.graph.outputs["tilt"] else gain
        # The forecast is made by the particles that have not broken down.
        score -= jnp.log(jnp.maximum(jnp.sum(sound * jnp.exp(now.log_weights)), 1e-300))
        after = Forward(
            carry,
            log_weights,
            now.log_target + likelihood,
            jnp.stack([now.log_weights, now.log_target, likelihood]),
            lax.dynamic_update_index_in_dim(now.trace, jnp.stack([score, gain, ess]), index, 0),
            lax.dynamic_update_index_in_dim(now.answers, answer, index, 0),
        )
        return index + 1, ess, after

    def healthy(state: tuple[Any, Any, Forward]) -> Any:
        return (state[0] < rows.used) & (state[1] >= LOW_ESS * count)

    blank = jnp.zeros((3, count)), jnp.full((len(rows.y), 3), -1.0, float), asked
    start = jnp.uint32(0), jnp.float64(count), Forward(carry, log_weights, log_target, *blank)
    return lax.while_loop(healthy, body, start)[2]
