"""This expert is a conjugate Bayesian linear regression."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smc_stack.compute import compiled
from smc_stack.errors import check_flag, check_number
from smc_stack.experts import kalman
from smc_stack.experts.base import (
    Columns,
    KnownAhead,
    Regressor,
    State,
    check_warmup,
    minimise,
    optional_variance,
    standardisation,
)


@compiled
@jax.value_and_grad
def _loss(log_variances: Any, features: Any, y: Any, fixed: Any) -> Any:
    """Return the regression's penalised negative log evidence per row, and its gradient.

    `log_variances` holds the logs of the prior and noise variances. Entries of `fixed` that are not
    NaN override them.
    """
    variances = jnp.where(jnp.isnan(fixed), jnp.exp(log_variances), fixed)
    # A faint pull towards one keeps the prior from collapsing on an uninformative warm-up.
    pull = log_variances[0] ** 2 / (50 * len(y))
    return kalman.negative_log_evidence(features, y, *variances) + pull


class Linear(Regressor):
    """A Bayesian linear regression, y = x·w + noise, with a Gaussian prior and exact posterior.

    Parameters
    ----------
    columns : str, int or a sequence of them, optional
        The covariates to use, by name or position. The default is all of them.
    lags : int
        The number of earlier values of `y` that are added to the covariates.
    known_ahead : bool or sequence of str, optional
        True, or the columns that are known before their row's `y`. The others are lagged by one
        row. The default is True for a table, and False once there are `lags`.
    intercept : bool
        Whether to add a column of ones.
    noise_variance : float, optional
        A known noise variance. Without it the variance is learned, and forecasts are Student-t.
    prior_variance : float, optional
        The prior variance of each weight. Without it, inputs and target are standardised on the
        warm-up, and the variance is chosen there by empirical Bayes.
    walk_variance : float
        The variance of each weight's random step between rows, in the units of the prior.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(200, 2))
    >>> stack = ss.Stack({"linear": ss.experts.Linear()})
    >>> _ = stack.update(x @ [1.0, -2.0] + 0.1 * np.sin(np.arange(200)), x=x)
    >>> round(stack.predict(x=[1.0, 1.0]).mean(), 1)
    -1.0
    """

    def __init__(
        self,
        columns: Columns = None,
        *,
        lags: int = 0,
        known_ahead: KnownAhead = None,
        intercept: bool = True,
        noise_variance: float | None = None,
        prior_variance: float | None = None,
        walk_variance: float = 0.0,
    ) -> None:
        super().__init__(
            "linear",
            columns,
            lags,
            known_ahead,
            intercept=check_flag("intercept", intercept),
            noise_variance=optional_variance("noise_variance", noise_variance),
            prior_variance=optional_variance("prior_variance", prior_variance),
            walk_variance=check_number("walk_variance", walk_variance, "[0, inf)"),
        )
        self._form = walk_variance > 0, noise_variance is not None
        self._program = type(self), intercept, self._form

    def _features(self, state: State, x: Any) -> Any:
        """Return one row's standardised covariates, followed by a one if there is an intercept."""
        scaled = (x.ravel() - state["x_mean"]) / state["x_scale"]
        return jnp.append(scaled, 1.0) if self._settings["intercept"] else scaled

    def init(self, key: Any, y: np.ndarray, x: np.ndarray) -> State:
        """Return the prior state, with any scales estimated on the warm-up rows `y` and `x`.

        Parameters
        ----------
        key : jax.Array
            A random key.
        y, x : array
            The warm-up's targets and covariates.

        Returns
        -------
        object
        """
        settings, x = self._settings, self._matrix(x)
        state = standardisation(y, x, wanted=not settings["prior_variance"])
        if not settings["intercept"]:
            state |= {"x_mean": 0 * state["x_mean"], "y_mean": 0 * state["y_mean"]}
        intercept = np.ones((len(y), int(settings["intercept"])))
        features = np.hstack([(x - state["x_mean"]) / state["x_scale"], intercept])
        target = (y - state["y_mean"]) / state["y_scale"]
        noise = (settings["noise_variance"] or np.nan) / state["y_scale"] ** 2
        variances = np.array([settings["prior_variance"] or np.nan, noise])
        if np.isnan(variances).any():
            check_warmup(y)
            fitted = minimise(_loss, np.log([1.0, target.var()]), 20.0, features, target, variances)
            variances = np.where(np.isnan(variances), np.exp(fitted), variances)
        ones = np.ones(features.shape[1])
        walk = settings["walk_variance"] * ones
        return state | kalman.start(variances[0] * ones, variances[1], walk)

    def predict(self, state: State, x: Any) -> Any:
        """Return the normal or Student-t distribution of the next target, given its covariates.

        Parameters
        ----------
        state : object
            What `init` or the last `update` returned.
        x : array
            The row's covariates.

        Returns
        -------
        Predictive
        """
        return kalman.predict(state, self._features(state, x), *self._form)

    def update(self, state: State, y: Any, x: Any) -> State:
        """Return the posterior state after observing the target `y` with covariates `x`.

        Parameters
        ----------
        state : object
            What `init` or the last `update` returned.
        y : array
            The row's target.
        x : array
            The row's covariates.

        Returns
        -------
        object
        """
        return kalman.update(state, self._features(state, x), y, *self._form)
