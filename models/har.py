"""Volatility from absolute returns averaged over a day, a week and a month, with t shocks.

It shows a vector parameter, a dict as carry and deterministic sites. Use it with scale="auto".
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan


def har(y):
    level = numpyro.sample("level", dist.LogNormal(-0.3, 0.7))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.array([2.0, 1.0, 3.0, 4.0])))
    nu = 2.0 + numpyro.sample("excess_nu", dist.LogNormal(1.5, 0.7))
    numpyro.deterministic("persistence", 1.0 - shares[0])

    def step(size, y_t):
        scale = shares[0] * level + shares[1] * size["day"]
        scale += shares[2] * size["week"] + shares[3] * size["month"]
        numpyro.deterministic("scale", scale)
        y_t = numpyro.sample("y", dist.StudentT(nu, 0.0, scale), obs=y_t)
        spans = {"day": 1, "week": 5, "month": 22}
        return {k: size[k] + (jnp.abs(y_t) - size[k]) / span for k, span in spans.items()}, None

    scan(step, {"day": 0.8, "week": 0.8, "month": 0.8}, y)
