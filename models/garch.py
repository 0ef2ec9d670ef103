"""GARCH(1,1), with priors that suit percent returns."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan


def garch(y):
    omega = numpyro.sample("omega", dist.LogNormal(-3.0, 1.0))
    alpha = numpyro.sample("alpha", dist.Beta(2.0, 10.0))
    beta = numpyro.sample("beta", dist.Uniform(0.0, 1.0 - alpha))

    def step(variance, y_t):
        y_t = numpyro.sample("y", dist.Normal(0.0, jnp.sqrt(variance)), obs=y_t)
        return omega + alpha * y_t**2 + beta * variance, None

    scan(step, 1.0, y)
