"""This expert is a Bayesian neural network, learned by BONG (Jones, Chang and Murphy, 2024).

The posterior is Gaussian with precision diag(d) + W Wᵀ. Each observation appends a column to W,
moves the mean by one natural-gradient step, and cuts W back to its rank, adding the squares of
what was cut to d. A classifier's column is the gradient of its log likelihood (the empirical
Fisher). A regressor's is the gradient of its output over the noise (the exact Fisher of the
linearised network), which at full rank on a linear model is the Kalman filter.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from smc_stack.errors import InputError, check_count, check_flag, check_number
from smc_stack.experts.base import (
    Columns,
    KnownAhead,
    Regressor,
    State,
    optional_variance,
    standardisation,
    standardised,
)
from smc_stack.lazy import dist


def _woodbury_solve(diagonal: Any, factor: Any, vector: Any) -> Any:
    """Return (diag(diagonal) + factorᵀ factor)⁻¹ vector, by Woodbury's identity."""
    root = jax.lax.rsqrt(diagonal)
    scaled, vector = factor * root, vector * root
    # XLA multiplies a long, thin matrix several times faster by vectors than by a matrix.
    inner = jnp.eye(len(factor)) + jax.lax.map(lambda row: scaled @ row, scaled)
    return (vector - jnp.linalg.solve(inner, scaled @ vector) @ scaled) * root


class NeuralNetwork(Regressor):
    """A ReLU network, or any JAX function, with a Gaussian posterior over its weights.

    It is learned online by BONG (Jones, Chang and Murphy, 2024).

    Parameters
    ----------
    columns : str, int or a sequence of them, optional
        The covariates to use, by name or position. The default is all of them.
    lags : int
        The number of earlier values of `y` that are added to the covariates.
    known_ahead : bool or sequence of str, optional
        True, or the columns that are known before their row's `y`. The others are lagged by one
        row. The default is True for a table, and False once there are `lags`.
    classes : int or sequence, optional
        The labels, or their number, for classification. Without it, the expert is a regression.
    hidden : sequence of int
        The widths of the built-in network's hidden layers.
    network : callable, optional
        A function of (parameters, x) that replaces the built-in network.
    parameters : pytree, optional
        The prior mean of the parameters of `network`.
    prior_variance : float
        The prior variance of each weight, around LeCun-normal draws or `parameters`.
    rank : int
        The rank of the low-rank part of the posterior precision.
    noise_variance : float, optional
        The noise variance of a regression. The default is a running mean of the squared errors.
    standardise : bool
        Whether inputs and a numeric target are standardised on the warm-up.

    References
    ----------
    Jones, Chang and Murphy (2024), Bayesian online natural gradient (BONG).

    Examples
    --------
    >>> expert = ss.experts.NeuralNetwork(classes=["down", "up"], hidden=[16])
    """

    def __init__(
        self,
        columns: Columns = None,
        *,
        lags: int = 0,
        known_ahead: KnownAhead = None,
        classes: int | Sequence[Any] | None = None,
        hidden: Sequence[int] = (32,),
        network: Callable[[Any, Any], Any] | None = None,
        parameters: Any = None,
        prior_variance: float = 0.1,
        rank: int = 10,
        noise_variance: float | None = None,
        standardise: bool = True,
    ) -> None:
        if classes is not None:
            if np.iterable(classes):
                classes = np.asarray(classes, object).tolist()
            else:
                classes = list(range(check_count("classes", classes, 2)))
            if len(classes) < 2 or len(set(classes)) < len(classes):
                raise InputError(f"classes must be two or more distinct labels, not {classes!r}.")
        if (network is None) != (parameters is None) or not (network is None or callable(network)):
            raise InputError(
                "Give both network, a function of (parameters, x), and its parameters."
            )
        super().__init__(
            "neural_network",
            columns,
            lags,
            known_ahead,
            classes=classes,
            hidden=[check_count("Each hidden width", w, 1) for w in np.ravel(hidden).tolist()],
            prior_variance=check_number("prior_variance", prior_variance, "(0, inf)"),
            rank=check_count("rank", rank, 1, 2000),
            noise_variance=optional_variance("noise_variance", noise_variance),
            standardise=check_flag("standardise", standardise),
        )
        self.classes, self._network, self._parameters = classes, network, parameters
        if network is None:
            form = noise_variance is None, classes is None, standardise
            self._program = type(self), tuple(self._widths(0)), form
        else:
            self._recipe = None

    def _widths(self, inputs: int) -> list[int]:
        """Return the width of every layer, from the input to the output."""
        return [inputs, *self._settings["hidden"], len(self.classes or [0])]

    def _output(self, weights: Any, state: State, x: Any) -> Any:
        """Return the network's output for one row of covariates, given a flat vector of weights."""
        x = standardised(state, x.ravel()) if self._settings["standardise"] else x.ravel()
        if self._network is not None:
            real = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), self._parameters)
            _, unravel = ravel_pytree(real)
            return jnp.ravel(self._network(unravel(weights), x))
        start = 0
        for inputs, outputs in itertools.pairwise(self._widths(len(x))):
            layer = weights[start : start + (inputs + 1) * outputs].reshape(inputs + 1, outputs)
            x = (jax.nn.relu(x) if start else x) @ layer[:-1] + layer[-1]
            start += layer.size
        return x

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
        state = standardisation(y, x, wanted=settings["standardise"])
        noise = settings["noise_variance"] or (1.0 if self.classes or len(y) < 2 else y.var())
        if self._network is None:
            random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            layers = []
            for inputs, outputs in itertools.pairwise(self._widths(x.shape[1])):
                matrix = random.standard_normal((inputs, outputs)) / np.sqrt(inputs)
                layers.append(np.vstack([matrix, np.zeros(outputs)]))
        else:
            layers = jax.tree.leaves(self._parameters)
        mean = np.concatenate([np.ravel(layer) for layer in layers]).astype(float)
        return {
            **state,
            "mean": mean,
            "diagonal": np.full(len(mean), 1 / settings["prior_variance"]),
            "factor": np.zeros((settings["rank"], len(mean))),
            "strengths": np.zeros(settings["rank"]),
            "noise_variance": noise / state["y_scale"] ** 2,
            "observations": np.float64(4),
        }

    def _linearised(self, state: State, x: Any) -> tuple[Any, Any, Any]:
        """Return the mean network's output, its weight gradient, and the predictive variance."""
        with_slope = jax.value_and_grad(lambda w: self._output(w, state, x).reshape(()))
        output, slope = with_slope(state["mean"])
        weight_variance = slope @ _woodbury_solve(state["diagonal"], state["factor"], slope)
        return output, slope, state["noise_variance"] + weight_variance

    def predict(self, state: State, x: Any) -> Any:
        """Return the categorical or normal forecast of the next target, given its covariates.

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
        if self.classes:
            logits = self._output(state["mean"], state, x).reshape(len(self.classes))
            return dist.Categorical(logits=logits)
        output, _, variance = self._linearised(state, x)
        scale = state["y_scale"]
        return dist.Normal(state["y_mean"] + scale * output, scale * jnp.sqrt(variance))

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
        after = dict(state)
        if self.classes:
            gradient_at = jax.grad(lambda w: jax.nn.log_softmax(self._output(w, state, x))[y])
            column = gradient = gradient_at(state["mean"])
        else:
            output, slope, variance = self._linearised(state, x)
            residual = (y - state["y_mean"]) / state["y_scale"] - output
            noise = state["noise_variance"]
            column, gradient = slope / jnp.sqrt(noise), slope * residual / noise
            if self._settings["noise_variance"] is None:
                # The network improves, so its early errors are forgotten.
                after["observations"] = jnp.minimum(state["observations"] + 1, 200)
                surprise = residual**2 / variance - 1
                after["noise_variance"] = noise * (1 + surprise / after["observations"])
        factor = jnp.vstack([state["factor"], column])
        after["mean"] = state["mean"] + _woodbury_solve(state["diagonal"], factor, gradient)
        # The old rows are orthogonal, so only the new one adds to the Gram matrix's diagonal.
        products = factor @ column
        gram = jnp.diag(jnp.append(state["strengths"], 0))
        gram = gram.at[-1].set(products).at[:, -1].set(products)
        strengths, directions = jnp.linalg.eigh(gram)  # the weakest first
        after["diagonal"] = state["diagonal"] + (directions[:, 0] @ factor) ** 2
        return {
            **after,
            "factor": jax.lax.map(lambda row: row @ factor, directions.T[1:]),
            "strengths": strengths[1:],
        }
