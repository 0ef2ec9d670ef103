"""The interfaces between packages: users' experts, models' hints, and what experts forecast."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from smc_stack.aliases import JSON, Array, Arrays, PRNGKey, PyTree


class Predictive(Protocol):
    """The distribution of the next observation. Every NumPyro distribution is one.

    It is a JAX pytree with `log_prob`. Its `mean`, `variance` and `sample(key)` are used if it has
    them.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> predictive: ss.Predictive = dist.Normal(0.0, 1.0)
    >>> round(float(predictive.log_prob(0.0)), 3)
    -0.919
    """

    def log_prob(self, value: Array) -> Array:
        """Return the log density at `value`, which for a classifier is a position in `classes`.

        Parameters
        ----------
        value : array
            The possible observations.

        Returns
        -------
        array
        """


@runtime_checkable
class Expert(Protocol):
    """Anything that predicts one observation and is then updated with it.

    The state is a pytree of arrays. `predict` and `update` are compiled, so they use `jax.numpy`.

    Attributes
    ----------
    columns, known_ahead, lags : optional
        Its choice of covariates, as for `experts.Linear`.
    classes : list, optional
        A classifier's labels.

    Examples
    --------
    >>> import numpyro.distributions as dist
    >>> class Smoothed:
    ...     def init(self, key, y, x):
    ...         return y.var()
    ...     def predict(self, variance, x):
    ...         return dist.Normal(0.0, variance**0.5)
    ...     def update(self, variance, y, x):
    ...         return 0.94 * variance + 0.06 * y**2
    >>> len(ss.Stack({"mine": Smoothed()}).update(ss.sp500()).log_scores)
    1227
    """

    def init(self, key: PRNGKey, y: np.ndarray, x: np.ndarray) -> PyTree:
        """Return the first state, with scales and hyperparameters set from the warm-up.

        Parameters
        ----------
        key : jax.Array
            A random key.
        y, x : numpy.ndarray
            The warm-up's observations and covariates, which `update` is given next.
        """

    def predict(self, state: PyTree, x: Array) -> Predictive:
        """Return the distribution of the next observation.

        Parameters
        ----------
        state : pytree
            The state after the observations so far.
        x : jax.Array
            The row of covariates that may inform the observation. It is empty if there are none.

        Returns
        -------
        Predictive
        """

    def update(self, state: PyTree, y: Array, x: Array) -> PyTree:
        """Return the state after one more observation.

        Parameters
        ----------
        state : pytree
            The state before it.
        y, x : jax.Array
            The observation, and the row of covariates that `predict` was given.
        """


class Draws(NamedTuple):
    """One future step of many paths, with its conditional moments (NaN if unknown)."""

    value: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    def restated(self, centre: np.ndarray | float, factor: np.ndarray | float) -> "Draws":
        """Return the draws of `centre` plus `factor` times the variable."""
        return Draws(
            centre + factor * self.value, centre + factor * self.mean, factor**2 * self.variance
        )


@dataclass(frozen=True)
class Hints:
    """The optional attributes through which a NumPyro model configures `SMC`."""

    scale: float | str = 1.0
    """The default for `SMC(scale=...)`."""
    columns: str | list[str] | None = None
    """The default for `SMC(columns=...)`."""
    needs_covariates: bool | None = None
    """Whether the model gets `x`, scaled to unit size. If None, its signature decides."""
    later_covariates: Callable[..., Callable[[Draws], np.ndarray]] | None = None
    """A function of y, x, each path's first row and a seed, whose result gives the paths their next
    x. A model that has one takes its covariates in any unit, or as NaN."""
    particles: int | None = None
    """The default for `SMC(particles=...)`."""
    may_lack_covariates: bool = False
    """Whether the model takes NaN for a covariate that is missing."""
    builds_on: str | None = None
    """The default for `SMC(builds_on=...)`."""
    has_later_variance: bool = True
    """Whether observations two or more steps ahead have a variance."""
    to_data_units: Callable[[Arrays, float, np.ndarray], Arrays] | None = None
    """The conversion of parameters and states to the data's units, given the scales of y and x."""
    recipe: Callable[[], JSON | None] | None = None
    """A function for the config keys that rebuild the model. Only built-in models have one."""

    @classmethod
    def of(cls, model: object) -> "Hints":
        """Read the hints from a model's attributes."""
        stated: dict[str, Any] = {
            hint.name: getattr(model, hint.name, hint.default) for hint in fields(cls)
        }
        if not type(model).__module__.startswith("smc_stack."):  # a wrapper may forward them all
            del stated["recipe"]
        return cls(**stated)


class Outline(NamedTuple):
    """The location and width of each row's forecast. Unknown moments are NaN."""

    mean: np.ndarray
    variance: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    on_grid: np.ndarray | None = None
    """The log densities at the 41 points of the standard grid, if they are known already."""
    unit: np.ndarray | None = None
    """The unit of y in which `on_grid` was computed, perhaps in single precision."""


class Densities(Protocol):
    """One expert's predictive distributions for consecutive rows, evaluated on demand."""

    length: int
    discrete: bool
    states_moments: bool
    ends: tuple[float, float]
    """The support's bounds if they are the same on every row, and otherwise infinite."""

    def outline(self) -> Outline:
        """Return the moments, the centre and the spread of each row's forecast."""

    def log_prob(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return log densities at `points[i]` under the forecast of row `rows[i]`; rows ascend."""
