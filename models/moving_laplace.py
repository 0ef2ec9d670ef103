"""An expert with no NumPyro model: a Laplace law whose scale is a moving average."""

import jax.numpy as jnp
import numpyro.distributions as dist


class MovingLaplace:
    columns = ()  # it takes no covariates

    def __init__(self, decay=0.94):
        self.decay = decay

    def init(self, key, y, x):
        return {"scale": jnp.abs(y).mean()}

    def predict(self, state, x):
        return dist.Laplace(0.0, state["scale"])

    def update(self, state, y, x):
        return {"scale": self.decay * state["scale"] + (1 - self.decay) * jnp.abs(y)}
