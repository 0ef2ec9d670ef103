"""Variance recursions. Each samples its parameters and returns a `Recursion`.

The data arrive divided by their scale, so values before the first observation are one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from smc_stack.models.innovations import Innovations, power
from smc_stack.models.priors import Sampler, above, between

_MEAN_SIZE = math.sqrt(2 / math.pi)  # E|z| for a normal shock
_LARGEST_SHOCK = 6.0
_LOWEST_VOLATILITY = 0.02  # of the data's scale; a run of zero returns would else reach zero
_LOWEST_LOG_VARIANCE = 2 * math.log(_LOWEST_VOLATILITY)


class Recursion(NamedTuple):
    first: Any
    predict: Callable[[Any, Any], tuple[Any, Any]]
    """From the state and the covariates to the volatility and a state that includes it."""
    update: Callable[[Any, Any, Any], Any]
    """From that state, the residual and the standardised shock to the next state."""


def lag_names(name: str, order: int) -> list[str]:
    return [name + (str(lag) if lag > 1 else "") for lag in range(1, order + 1)]


def _persistence(sample: Sampler, order: int, room: Any, share: float = 0.95) -> list[Any]:
    """Betas that leave the process stationary, and together take most of the room."""
    betas = []
    for lag, name in enumerate(lag_names("beta", order), 1):
        betas.append(sample(name, between(0.0, room, share if lag == order else 0.5, 1.5)))
        room -= betas[-1]
    return betas


def _autoregression(
    constant: Any,
    impacts: list[Callable[[Any, Any], Any]],
    mean_impacts: list[Any],
    betas: list[Any],
    before: Any,
    volatility: Callable[[Any], Any],
    exogenous: Callable[[Any], Any] | None = None,
) -> Recursion:
    """level[t] = constant + Σ impact_i(shock[t-i]) + Σ beta_j level[t-j] + exogenous(x[t]).

    The state holds what the past has already contributed to each coming level.
    """
    order = max(len(impacts), len(betas))

    def carried(terms: list[Any], level: Any, pending: list[Any]) -> list[Any]:
        return [
            sum(
                [
                    *terms[lag : lag + 1],
                    *(b * level for b in betas[lag : lag + 1]),
                    *pending[lag : lag + 1],
                ]
            )
            for lag in range(order)
        ]

    first: list[Any] = []
    for _ in range(order):
        first = carried(mean_impacts, before, first[1:])

    def predict(pending: list[Any], x: Any) -> tuple[Any, Any]:
        level = constant + pending[0] + (exogenous(x) if exogenous else 0)
        return volatility(level), (level, pending[1:])

    def update(state: Any, residual: Any, shock: Any) -> list[Any]:
        return carried([impact(residual, shock) for impact in impacts], *state)

    return Recursion(first, predict, update)


def _root(variance: Any) -> Any:
    # A negative variance becomes NaN, so that its particle is dropped.
    return jnp.sqrt(jnp.where(variance < 0, variance, jnp.maximum(variance, _LOWEST_VOLATILITY**2)))


def _exp_half(log_variance: Any) -> Any:
    return jnp.exp(0.5 * jnp.maximum(log_variance, _LOWEST_LOG_VARIANCE))


def _impact_prior(low: Any, width: float) -> dist.Distribution:
    return between(low, low + width, 0.08, 1.3)


def quadratic(
    sample: Sampler,
    innovations: Innovations,
    *,
    p: int,
    q: int,
    leverage: bool,
    covariates: int = 0,
    covariate_power: float = 2,
) -> Recursion:
    """GARCH; GJR with `leverage`; and their X forms with `covariates`."""
    omega = sample("omega", dist.LogNormal(-3.5, 1.8))
    alphas = [sample(name, _impact_prior(0.0, 1 / p)) for name in lag_names("alpha", p)]
    gammas = [
        sample(name, _impact_prior(-alpha, 1 / p)) if leverage else 0.0
        for name, alpha in zip(lag_names("gamma", p), alphas, strict=True)
    ]
    means = [alpha + gamma / 2 for alpha, gamma in zip(alphas, gammas, strict=True)]
    betas = _persistence(sample, q, 1 - sum(means), share=0.8 if covariates else 0.95)
    deltas = [sample(name, dist.LogNormal(-2.5, 1.5)) for name in lag_names("delta", covariates)]

    def impact(alpha: Any, gamma: Any) -> Callable[[Any, Any], Any]:
        if leverage:
            return lambda residual, _: jnp.where(residual < 0, alpha + gamma, alpha) * residual**2
        return lambda residual, _: alpha * residual**2

    def exogenous(x: Any) -> Any:
        sizes = jnp.abs(jnp.atleast_1d(x)) ** covariate_power
        return sum(delta * size for delta, size in zip(deltas, sizes, strict=True))

    impacts = [impact(alpha, gamma) for alpha, gamma in zip(alphas, gammas, strict=True)]
    before = sample("initial_variance", 1.0)
    return _autoregression(
        omega, impacts, means, betas, before, _root, exogenous if deltas else None
    )


def exponential(sample: Sampler, innovations: Innovations, *, p: int, q: int) -> Recursion:
    """Nelson's EGARCH: `alpha` weighs the size of the shock and `gamma` its sign."""
    # If large shocks could lower the variance, the recursion would feed on itself and diverge.
    alphas = [
        sample(name, dist.LogNormal(-2.0, 0.6) if name == "alpha" else dist.Normal(0.0, 0.12))
        for name in lag_names("alpha", p)
    ]
    gammas = [sample(name, dist.Normal(0.0, 0.12)) for name in lag_names("gamma", p)]
    betas = _persistence(sample, q, 1.0)
    omega = sample("omega", dist.Normal(0.0, 0.02 + jnp.abs(1 - sum(betas))))

    def impact(alpha: Any, gamma: Any) -> Callable[[Any, Any], Any]:
        return lambda _, shock: alpha * (jnp.abs(shock) - _MEAN_SIZE) + gamma * shock

    impacts = [impact(alpha, gamma) for alpha, gamma in zip(alphas, gammas, strict=True)]
    before = sample("initial_log_variance", 0.0)
    return _autoregression(omega, impacts, [0.0] * p, betas, before, _exp_half)


def asymmetric_power(sample: Sampler, innovations: Innovations, *, p: int, q: int) -> Recursion:
    """Ding, Granger and Engle's APARCH, a recursion in volatility to the power `delta`."""
    omega = sample("omega", dist.LogNormal(-3.5, 1.8))
    delta = sample("delta", between(0.5, 3.0, 0.4, 0.8))
    alphas = [sample(name, _impact_prior(0.0, 1 / p)) for name in lag_names("alpha", p)]
    gammas = [sample(name, between(-1.0, 1.0, 0.5, 1.5)) for name in lag_names("gamma", p)]
    betas = _persistence(sample, q, 1 - 0.7 * sum(alphas))

    def impact(alpha: Any, gamma: Any) -> Callable[[Any, Any], Any]:
        return lambda residual, _: alpha * power(jnp.abs(residual) - gamma * residual, delta)

    def volatility(level: Any) -> Any:
        return jnp.maximum(jnp.exp(jnp.log(level) / delta), _LOWEST_VOLATILITY)

    impacts = [impact(alpha, gamma) for alpha, gamma in zip(alphas, gammas, strict=True)]
    return _autoregression(omega, impacts, alphas, betas, 1.0, volatility)


def smoothed(sample: Sampler, innovations: Innovations) -> Recursion:
    """RiskMetrics' exponentially weighted average of squares."""
    decay = sample("decay", between(0.0, 1.0, 0.94, 1.0))
    impacts = [lambda residual, _: (1 - decay) * residual**2]
    return _autoregression(0.0, impacts, [1 - decay], [decay], 1.0, _root)


def components(
    sample: Sampler, innovations: Innovations, *, count: int, score_driven: bool
) -> Recursion:
    """A log variance that is a level plus a slow and a fast part, each with its own leverage."""
    level = sample("level", dist.Normal(0.0, 1.2))
    parts = []
    # For each part: its typical persistence, and its typical response to a shock.
    shapes = {"_slow": (0.99, 0.04), "_fast": (0.82, 0.07)} if count == 2 else {"": (0.96, 0.1)}
    for suffix, (persistence, typical) in shapes.items():
        beta = sample("beta" + suffix, between(0.0, 1.0, persistence, 1.1))
        size = typical if score_driven else 2 * typical
        alpha = sample("alpha" + suffix, dist.Normal(size, size))
        gamma = sample("gamma" + suffix, dist.Normal(0.0, 1.3 * typical))
        parts.append((alpha, gamma, beta))

    def update(state: list[Any], _: Any, shock: Any) -> list[Any]:
        if score_driven:
            surprise = innovations.surprise(shock)
            size, sign = surprise - 1, jnp.sign(shock) * surprise
        else:
            # Unbounded shocks with a heavy tail would leave later returns without a variance.
            sign = jnp.clip(shock, -_LARGEST_SHOCK, _LARGEST_SHOCK)
            size = jnp.abs(sign) - 0.75
        return [
            beta * part + alpha * size + gamma * sign
            for part, (alpha, gamma, beta) in zip(state, parts, strict=True)
        ]

    return Recursion([0.0] * count, lambda state, _: (_exp_half(level + sum(state)), state), update)


def stochastic(sample: Sampler, innovations: Innovations, *, leverage: bool) -> Recursion:
    """A latent AR(1) log variance. With `leverage`, today's shock moves tomorrow's."""
    level = sample("level", dist.Normal(0.0, 1.2))
    beta = sample("beta", between(0.0, 1.0, 0.95, 1.2))
    sigma = sample("sigma", dist.LogNormal(-1.5, 0.6))
    rho = sample("rho", between(-1.0, 1.0, 0.5, 1.5)) if leverage else 0.0

    def predict(state: tuple[Any, Any], _: Any) -> tuple[Any, Any]:
        expected, started = state
        spread = jnp.where(started, sigma * jnp.sqrt(1 - rho**2), sigma / jnp.sqrt(1 - beta**2))
        log_variance = numpyro.sample("log_variance", dist.Normal(expected, spread))
        return _exp_half(log_variance), log_variance

    def update(log_variance: Any, _: Any, shock: Any) -> tuple[Any, Any]:
        return level + beta * (log_variance - level) + sigma * rho * shock, jnp.array(True)

    return Recursion((level, jnp.array(False)), predict, update)


def switching(sample: Sampler, innovations: Innovations) -> Recursion:
    """A calm and a turbulent variance, chosen by a latent Markov chain."""
    calm = sample("sigma_calm", dist.LogNormal(-0.4, 0.7))
    ratio = dist.LogNormal(0.0, 0.7)
    turbulent = sample("sigma_turbulent", above(calm, ratio))
    stay_calm = sample("stay_calm", between(0.0, 1.0, 0.97, 1.2))
    stay_turbulent = sample("stay_turbulent", between(0.0, 1.0, 0.93, 1.2))

    def predict(chance: Any, _: Any) -> tuple[Any, Any]:
        regime = numpyro.sample("turbulent", dist.Bernoulli(chance))
        return jnp.maximum(jnp.where(regime, turbulent, calm), _LOWEST_VOLATILITY), regime

    def update(regime: Any, *_: Any) -> Any:
        return jnp.where(regime, stay_turbulent, 1 - stay_calm)

    return Recursion((1 - stay_calm) / (2 - stay_calm - stay_turbulent), predict, update)
