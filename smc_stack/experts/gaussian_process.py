"""This expert is a Gaussian process, made linear by random Fourier features.

A stationary kernel is the average of cos(w·(x - x')) over frequencies w from its spectrum. So
a linear model on the sines and cosines at a sample of those frequencies is nearly the GP, and a
Kalman filter learns it at a fixed cost for each row.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smc_stack.compute import compiled
from smc_stack.errors import InputError, check_choice, check_count, check_number
from smc_stack.experts import kalman
from smc_stack.experts.base import (
    Columns,
    KnownAhead,
    Regressor,
    State,
    minimise,
    optional_variance,
    standardisation,
    standardised,
)

# A Matérn kernel's spectral density is a t with twice its smoothness as degrees of freedom.
_KERNELS = {"rbf": None, "matern12": 1, "matern32": 3, "matern52": 5}


def _features(frequencies: Any, x: Any) -> Any:
    """Return the random Fourier features of `x`: scaled sines and cosines at the frequencies."""
    phases = x @ frequencies.T
    return jnp.concatenate([jnp.sin(phases), jnp.cos(phases)], axis=-1) / np.sqrt(len(frequencies))


@compiled
@jax.value_and_grad
def _loss(logs: Any, frequencies: Any, x: Any, y: Any, fixed: Any, start: Any) -> Any:
    """Return the GP's penalised negative log evidence per row, and its gradient in `logs`.

    `logs` holds the logs of the prior variance, the noise variance and the length scales. Entries
    of `fixed` that are not NaN override them, and the penalty pulls them towards `start`.
    """
    values = jnp.where(jnp.isnan(fixed), jnp.exp(logs), fixed)
    evidence = kalman.negative_log_evidence(_features(frequencies / values[2:], x), y, *values[:2])
    # A wide log-normal prior keeps a short warm-up from settling on an extreme.
    return evidence + jnp.sum((logs - start) ** 2) / (8 * len(y))


class GaussianProcess(Regressor):
    """A Gaussian process with an RBF or Matérn kernel and a length scale for each input.

    Inputs and target are standardised on the warm-up, and the hyperparameters are in those units.
    Any that is left out is chosen there by empirical Bayes.

    Parameters
    ----------
    columns : str, int or a sequence of them, optional
        The covariates to use, by name or position. The default is all of them.
    lags : int
        The number of earlier values of `y` that are added to the covariates.
    known_ahead : bool or sequence of str, optional
        True, or the columns that are known before their row's `y`. The others are lagged by one
        row. The default is True for a table, and False once there are `lags`.
    kernel : {"rbf", "matern12", "matern32", "matern52"}
        The covariance function.
    frequencies : int
        The number of random frequencies, each of which gives two features.
    length_scale : float or sequence of float, optional
        One length scale for all inputs, or one for each.
    prior_variance : float, optional
        The prior variance of the function.
    noise_variance : float, optional
        The variance of the observation noise.
    walk_variance : float
        The variance of each feature weight's random step between rows, which tracks drift.

    References
    ----------
    Rahimi and Recht (2007), Random features for large-scale kernel machines.

    Examples
    --------
    >>> expert = ss.experts.GaussianProcess(lags=3, kernel="matern32", walk_variance=1e-4)
    """

    def __init__(
        self,
        columns: Columns = None,
        *,
        lags: int = 0,
        known_ahead: KnownAhead = None,
        kernel: str = "rbf",
        frequencies: int = 50,
        length_scale: Any = None,
        prior_variance: float | None = None,
        noise_variance: float | None = None,
        walk_variance: float = 0.0,
    ) -> None:
        check_choice("kernel", kernel, _KERNELS)
        if length_scale is not None:
            length_scale = [
                check_number("length_scale", v, "(0, inf)") for v in np.ravel(length_scale).tolist()
            ]
        super().__init__(
            "gaussian_process",
            columns,
            lags,
            known_ahead,
            kernel=kernel,
            frequencies=check_count("frequencies", frequencies, 1, 5000),
            length_scale=length_scale,
            prior_variance=optional_variance("prior_variance", prior_variance),
            noise_variance=optional_variance("noise_variance", noise_variance),
            walk_variance=check_number("walk_variance", walk_variance, "[0, inf)"),
        )
        self._form = walk_variance > 0, True
        self._program = type(self), self._form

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
        state, width = standardisation(y, x), x.shape[1]
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        frequencies = random.standard_normal((settings["frequencies"], width))
        if degrees := _KERNELS[settings["kernel"]]:
            frequencies /= np.sqrt(random.chisquare(degrees, (len(frequencies), 1)) / degrees)
        lengths = settings["length_scale"] or [np.nan]
        if len(lengths) not in (1, width):
            raise InputError(
                f"length_scale has {len(lengths)} values, but there are {width} inputs."
            )
        variances = [settings[name] or np.nan for name in ("prior_variance", "noise_variance")]
        values = np.array([*variances, *np.broadcast_to(lengths, width)])
        if np.isnan(values).any():
            target = (y - state["y_mean"]) / state["y_scale"]
            data = frequencies, standardised(state, x), target, values
            # Features make the evidence bumpy in the length scales, so start short and long.
            centre = np.log([1.0, 0.25, *np.full(width, 2 * np.sqrt(width))])
            starts = [centre + np.r_[0, 0, np.full(width, shift)] for shift in (-1.0, 0.0, 1.0)]
            fits = [minimise(_loss, start, 9.0, *data, centre) for start in starts]
            best = min(fits, key=lambda fit: float(_loss(fit, *data, centre)[0]))
            values = np.where(np.isnan(values), np.exp(best), values)
        ones = np.ones(2 * len(frequencies))
        weights = kalman.start(values[0] * ones, values[1], settings["walk_variance"] * ones)
        return {**state, **weights, "frequencies": frequencies / values[2:]}

    def _row(self, state: State, x: Any) -> Any:
        """Return the random Fourier features of one row of raw covariates."""
        return _features(state["frequencies"], standardised(state, x.ravel()))

    def predict(self, state: State, x: Any) -> Any:
        """Return the normal predictive distribution of the next target, given its covariates.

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
        return kalman.predict(state, self._row(state, x), *self._form)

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
        return kalman.update(state, self._row(state, x), y, *self._form)
