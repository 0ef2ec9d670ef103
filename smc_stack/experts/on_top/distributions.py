"""Another expert's forecasts, as the NumPyro distribution that a model gets in `base`."""

from math import inf
from operator import itemgetter
from typing import Any, Self

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints

from smc_stack.aliases import Array, Numeric, PRNGKey
from smc_stack.pretrained.network import NU, Mixture


class BaseForecast(Distribution):
    """One forecast for each row, as a mean, a volatility and the `form` of the standardised value.

    Like `y`, it can be indexed, sliced and scanned.
    """

    support = constraints.real

    def __init__(self, loc: Array, volatility: Array, form: Array) -> None:
        self.loc, self.volatility = jnp.broadcast_arrays(loc, volatility)
        self.form = form
        super().__init__(validate_args=False)

    @classmethod
    def gather_pytree_data_fields(cls) -> tuple[str, ...]:
        """Return the fields in one order. NumPyro's is a set's, so each process traces anew."""
        return "loc", "volatility", "form"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the rows. It is not stored, since a scan takes them apart."""
        return self.loc.shape

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def variance(self) -> Array:
        return self.volatility**2

    def __getitem__(self, rows: int | slice) -> Self:
        return jax.tree.map(itemgetter(rows), self)

    def scaled(self, factor: Numeric) -> Self:
        """Return the distribution with the same mean, and `factor` times the volatility."""
        return type(self)(self.loc, self.volatility * factor, self.form)

    def shifted(self, amount: Numeric) -> Self:
        """Return the distribution with `amount` added to every outcome."""
        return type(self)(self.loc + amount, self.volatility, self.form)

    def log_prob(self, value: Array) -> Array:
        return self.log_density((value - self.loc) / self.volatility) - jnp.log(self.volatility)

    def sample(self, key: PRNGKey, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.loc + self.volatility * self.shocks(key, self.shape(sample_shape))


class NetworkForecast(BaseForecast):
    """The network's forecasts, whose form is the fields of a `Mixture`."""

    def log_density(self, shock: Array) -> Array:
        mixture: Any = Mixture._make(jnp.split(self.form, 3, axis=-1))
        return mixture.log_density(shock, jnp)

    def shocks(self, key: PRNGKey, shape: tuple[int, ...]) -> Array:
        log_weights, locations, scales = jnp.split(self.form, 3, axis=-1)
        for_choice, for_noise = jax.random.split(key)
        chosen = jax.random.categorical(for_choice, log_weights, shape=shape)
        draws = locations + scales * jax.random.t(for_noise, NU, (*shape, len(NU)))
        return jnp.take_along_axis(draws, chosen[..., None], axis=-1)[..., 0]


class OutsideForecast(BaseForecast):
    """Outside forecasts, as in `QuantileDensities`.

    The form is a t's log density at zero, its degrees of freedom, its quantiles and the given ones.
    """

    def log_density(self, shock: Array) -> Array:
        standard, quantiles = jnp.split(self.form[..., 2:], 2, axis=-1)
        z, slope = jax.jvp(
            lambda point: _through(point, quantiles, standard), [shock], [jnp.ones_like(shock)]
        )
        nu = self.form[..., 1]
        return self.form[..., 0] - (nu + 1) / 2 * jnp.log1p(z**2 / nu) + jnp.log(slope)

    def shocks(self, key: PRNGKey, shape: tuple[int, ...]) -> Array:
        z = jax.random.t(key, self.form[..., 1], shape)
        return _through(z, *jnp.split(self.form[..., 2:], 2, axis=-1))


def _through(point: Array, x: Array, y: Array) -> Array:
    """Return the piecewise-linear function through these knots, which goes on beyond them."""
    low = x[..., :-1].at[..., 0].set(-inf)
    high = x[..., 1:].at[..., -1].set(inf)
    covered = jnp.clip(point[..., None], low, high) - x[..., :-1]
    return y[..., 0] + jnp.sum(covered * jnp.diff(y) / jnp.diff(x), axis=-1)
