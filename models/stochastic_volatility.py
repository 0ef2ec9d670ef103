"""A hidden AR(1) log variance, without and with a covariate. Use them with scale="auto"."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan


def stochastic_volatility(y):
    level = numpyro.sample("level", dist.Normal(0.0, 1.0))
    phi = numpyro.sample("phi", dist.Beta(20.0, 1.5))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1.5, 0.5))

    def step(previous, y_t):
        h = numpyro.sample("h", dist.Normal(level + phi * (previous - level), sigma))
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y_t)
        return h, None

    scan(step, level, y)


def with_vix(y, x):
    level = numpyro.sample("level", dist.Normal(0.0, 1.0))
    phi = numpyro.sample("phi", dist.Beta(20.0, 1.5))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1.5, 0.5))
    slope = numpyro.sample("slope", dist.Normal(1.0, 1.0))

    def step(previous, row):
        y_t, vix = row
        h = numpyro.sample("h", dist.Normal(level + phi * (previous - level), sigma))
        log_variance = h + slope * jnp.log(vix / 20)
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(log_variance / 2)), obs=y_t)
        return h, None

    scan(step, level, (y, x))
