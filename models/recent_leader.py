"""A combiner that favours whichever experts have scored best of late."""

import jax.numpy as jnp

import smc_stack as ss


def recent_leader(half_life=20.0):
    def init(log_prior):
        return log_prior

    def update(log_weights, log_scores):
        # The floor lets an expert recover from a density of zero.
        behind = jnp.maximum(log_scores - log_scores.max(), -50.0)
        return 0.5 ** (1 / half_life) * log_weights + behind

    return ss.Combiner(init, update)
