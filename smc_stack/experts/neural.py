"""`NeuralNetwork`: a Bayesian network, learned by BONG (Jones, Chang and Murphy, 2024).

The posterior is Gaussian with precision diag(d) + W Wᵀ. Each observation appends a column to W,
moves the mean by one natural-gradient step, and cuts W back to its rank, adding the squares of
what was cut to d. A classifier's column is the gradient of its log likelihood (the empirical
Fisher). A regressor's is the gradient of its output over the noise (the exact Fisher of the
linearised network), which at full rank on a linear model is the Kalman filter.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import grad, lax, value_and_grad
from jax.flatten_util import ravel_pytree
from jax.lax import rsqrt
from jax.nn import log_softmax, relu
from jax.tree_util import tree_leaves, tree_map

from smc_stack.aliases import Array, Distribution, PRNGKey, PyTree
from smc_stack.errors import InputError, check_count, check_flag, check_number
from smc_stack.experts.base import (
    Columns,
    KnownAhead,
    Regressor,
    RegressorState,
    optional_variance,
    standardisation,
    standardised,
)
from smc_stack.experts.kalman import standardised_target
from smc_stack.experts.regression_docs import documented
from smc_stack.lazy import dist


def _woodbury_solve(diagonal: Array, factor: Array, vector: Array) -> Array:
    """Return (diag(diagonal) + factorᵀ factor)⁻¹ vector, by Woodbury's identity."""
    root = rsqrt(diagonal)
    scaled = factor * root
    vector = vector * root
    # XLA multiplies a long, thin matrix several times faster by vectors than by a matrix.
    inner = jnp.eye(len(factor)) + lax.map(lambda row: scaled @ row, scaled)
    return (vector - jnp.linalg.solve(inner, scaled @ vector) @ scaled) * root


def _labels(classes: int | Sequence[Hashable]) -> list[Hashable]:
    """Return a classifier's labels from a list of them or their number, or refuse bad ones."""
    if not np.iterable(classes):
        return list(range(check_count("classes", classes, 2)))
    labels = np.asarray(classes, object).tolist()
    if len(labels) < 2 or len(set(labels)) < len(labels):
        raise InputError(f"classes must be two or more distinct labels, not {labels!r}.")
    return labels


def _truncated(state: RegressorState, factor: Array, column: Array) -> RegressorState:
    """Return the precision with `factor`, whose last row is the new `column`, cut back by one."""
    # The old rows are orthogonal, so only the new one adds to the Gram matrix's diagonal.
    products = factor @ column
    gram = jnp.diag(jnp.append(state["strengths"], 0))
    gram = gram.at[-1].set(products).at[:, -1].set(products)
    strengths, directions = jnp.linalg.eigh(gram)  # the weakest first
    return {
        "diagonal": state["diagonal"] + (directions[:, 0] @ factor) ** 2,
        "factor": lax.map(lambda row: row @ factor, directions.T[1:]),
        "strengths": strengths[1:],
    }


@documented
class NeuralNetwork(Regressor):
    """A ReLU network, or any JAX function, with a Gaussian posterior over its weights.

    It is learned online by BONG (Jones, Chang and Murphy, 2024), with a diagonal-plus-low-rank
    precision. At full rank on a linear regression that is exact. For classes it is not exact at
    any rank, and predicts at the posterior mean.

    Parameters
    ----------
    $inputs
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
        classes: int | Sequence[Hashable] | None = None,
        hidden: Sequence[int] = (32,),
        network: Callable[[PyTree, Array], Array] | None = None,
        parameters: PyTree = None,
        prior_variance: float = 0.1,
        rank: int = 10,
        noise_variance: float | None = None,
        standardise: bool = True,
    ) -> None:
        self.classes = None if classes is None else _labels(classes)
        if (network is None) != (parameters is None) or not (network is None or callable(network)):
            raise InputError(
                "Give both network, a function of (parameters, x), and its parameters."
            )
        super().__init__(
            "neural_network",
            columns,
            lags,
            known_ahead,
            classes=self.classes,
            hidden=[
                check_count("Each hidden width", width, 1) for width in np.ravel(hidden).tolist()
            ],
            prior_variance=check_number("prior_variance", prior_variance, "(0, inf)"),
            rank=check_count("rank", rank, 1, 2000),
            noise_variance=optional_variance("noise_variance", noise_variance),
            standardise=check_flag("standardise", standardise),
        )
        self._network = network
        self._parameters = parameters
        if network is None:
            form = noise_variance is None, classes is None, standardise
            self._program = type(self), tuple(self._widths(0)), form
        else:
            self._recipe = None

    def _widths(self, inputs: int) -> list[int]:
        """Return the width of every layer, from the input to the output."""
        return [inputs, *self._settings["hidden"], len(self.classes) if self.classes else 1]

    def _output(self, weights: Array, state: RegressorState, x: Array) -> Array:
        """Return the network's output for one row of covariates, given a flat vector of weights."""
        x = standardised(state, x.ravel()) if self._settings["standardise"] else x.ravel()
        if self._network is not None:
            real = tree_map(lambda leaf: jnp.asarray(leaf, float), self._parameters)
            _, unravel = ravel_pytree(real)
            return jnp.ravel(self._network(unravel(weights), x))
        start = 0
        for inputs, outputs in pairwise(self._widths(len(x))):
            layer = weights[start : start + (inputs + 1) * outputs].reshape(inputs + 1, outputs)
            x = (relu(x) if start else x) @ layer[:-1] + layer[-1]
            start += layer.size
        return x

    @documented
    def init(self, key: PRNGKey, y: np.ndarray, x: np.ndarray) -> RegressorState:
        """Return the prior state, with any scales estimated on the warm-up rows `y` and `x`.

        $init
        """
        settings = self._settings
        x = self._matrix(x)
        state = standardisation(y, x, wanted=settings["standardise"])
        noise = settings["noise_variance"] or (1.0 if self.classes or len(y) < 2 else y.var())
        if self._network is None:
            random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
            layers = []
            for inputs, outputs in pairwise(self._widths(x.shape[1])):
                matrix = random.standard_normal((inputs, outputs)) / np.sqrt(inputs)
                layers.append(np.vstack([matrix, np.zeros(outputs)]))
        else:
            layers = tree_leaves(self._parameters)
        mean = np.concatenate(layers, axis=None).astype(float)
        return {
            **state,
            "mean": mean,
            "diagonal": np.full(len(mean), 1 / settings["prior_variance"]),
            "factor": np.zeros((settings["rank"], len(mean))),
            "strengths": np.zeros(settings["rank"]),
            "noise_variance": noise / state["y_scale"] ** 2,
            "observations": np.float64(4),
        }

    def _linearised(self, state: RegressorState, x: Array) -> tuple[Array, Array, Array]:
        """Return the mean network's output, its weight gradient, and the predictive variance."""
        with_slope = value_and_grad(lambda weights: self._output(weights, state, x).reshape(()))
        output, slope = with_slope(state["mean"])
        weight_variance = slope @ _woodbury_solve(state["diagonal"], state["factor"], slope)
        return output, slope, state["noise_variance"] + weight_variance

    @documented
    def predict(self, state: RegressorState, x: Array) -> Distribution:
        """Return the categorical or normal forecast of the next target, given its covariates.

        $predict
        """
        if self.classes:
            logits = self._output(state["mean"], state, x).reshape(len(self.classes))
            return dist.Categorical(logits=logits)
        output, _, variance = self._linearised(state, x)
        scale = state["y_scale"]
        return dist.Normal(state["y_mean"] + scale * output, scale * jnp.sqrt(variance))

    @documented
    def update(self, state: RegressorState, y: Array, x: Array) -> RegressorState:
        """Return the posterior state after observing the target `y` with covariates `x`.

        $update
        """
        after = dict(state)
        if self.classes:
            gradient_at = grad(lambda weights: log_softmax(self._output(weights, state, x))[y])
            column = gradient = gradient_at(state["mean"])
        else:
            output, slope, variance = self._linearised(state, x)
            residual = standardised_target(state, y) - output
            noise = state["noise_variance"]
            column = slope / jnp.sqrt(noise)
            gradient = slope * residual / noise
            if self._settings["noise_variance"] is None:
                # The network improves, so its early errors are forgotten.
                after["observations"] = jnp.minimum(state["observations"] + 1, 200)
                surprise = residual**2 / variance - 1
                after["noise_variance"] = noise * (1 + surprise / after["observations"])
        factor = jnp.vstack([state["factor"], column])
        after["mean"] = state["mean"] + _woodbury_solve(state["diagonal"], factor, gradient)
        return after | _truncated(state, factor, column)
