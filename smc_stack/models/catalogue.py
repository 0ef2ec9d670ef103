"""The named models. Below, e is the residual, z = e / sigma, and h is sigma squared."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from smc_stack.errors import check_count, check_flag, check_number
from smc_stack.models import variance
from smc_stack.models.volatility import Volatility

Overrides = Mapping[str, Any] | None


def _with_orders(
    name: str, recursion: Callable[..., Any], p: int, q: int, **rest: Any
) -> Volatility:
    orders: dict[str, Any] = {"p": check_count("p", p, 1, 20), "q": check_count("q", q, 0, 20)}
    return Volatility(name, partial(recursion, **orders), **orders, **rest)


def garch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
) -> Volatility:
    """Bollerslev's GARCH: h = omega + alpha e² + beta h.

    >>> ss.models.garch(innovations="t")
    garch(innovations='t', mean='constant', p=1, q=1)
    """
    recursion = partial(variance.quadratic, leverage=False)
    return _with_orders("garch", recursion, p, q, innovations=innovations, mean=mean, priors=priors)


def gjr_garch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
) -> Volatility:
    """Glosten, Jagannathan and Runkle's model: h = omega + (alpha + gamma [e < 0]) e² + beta h.

    >>> expert = ss.SMC(ss.models.gjr_garch(priors={"gamma": "HalfNormal(0.2)"}))
    """
    recursion = partial(variance.quadratic, leverage=True)
    return _with_orders(
        "gjr_garch", recursion, p, q, innovations=innovations, mean=mean, priors=priors
    )


def egarch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
) -> Volatility:
    """Nelson's model: ln h = omega + alpha (|z| - sqrt(2/pi)) + gamma z + beta ln h.

    >>> expert = ss.SMC(ss.models.egarch(mean="ar1"))
    """
    return _with_orders(
        "egarch", variance.exponential, p, q, innovations=innovations, mean=mean, priors=priors
    )


def aparch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
) -> Volatility:
    """Asymmetric power ARCH: s = omega + alpha (|e| - gamma e)^delta + beta s, s = sigma^delta.

    >>> threshold_garch = ss.SMC(ss.models.aparch(priors={"delta": 1.0}))
    """
    return _with_orders(
        "aparch", variance.asymmetric_power, p, q, innovations=innovations, mean=mean, priors=priors
    )


def ewma(
    *, innovations: str = "normal", mean: str = "zero", priors: Overrides = None
) -> Volatility:
    """An exponentially weighted average: h = (1 - decay) e² + decay h.

    >>> riskmetrics = ss.SMC(ss.models.ewma(priors={"decay": 0.94}))
    """
    return Volatility("ewma", variance.smoothed, innovations=innovations, mean=mean, priors=priors)


def _with_components(name: str, components: int, **rest: Any) -> Volatility:
    count = check_count("components", components, 1, 2)
    recursion = partial(variance.components, count=count, score_driven=name == "score_driven")
    return Volatility(name, recursion, components=count, **rest)


def component_egarch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    components: int = 2,
    priors: Overrides = None,
) -> Volatility:
    """ln h = level + slow + fast; each part c = beta c + alpha (|z| - 0.75) + gamma z.

    The shock z is clipped at ±6.

    >>> expert = ss.SMC(ss.models.component_egarch(innovations="skew_t"))
    """
    return _with_components(
        "component_egarch", components, innovations=innovations, mean=mean, priors=priors
    )


def score_driven(
    *, innovations: str = "t", mean: str = "constant", components: int = 2, priors: Overrides = None
) -> Volatility:
    """Harvey's Beta-t-EGARCH: each part c = beta c + alpha (u - 1) + gamma sign(z) u.

    Here u - 1 is the score of the log scale. Under a t it is bounded, so that one outlier
    cannot inflate the variance for long.

    >>> expert = ss.SMC(ss.models.score_driven(components=1))
    """
    return _with_components(
        "score_driven", components, innovations=innovations, mean=mean, priors=priors
    )


def stochastic_volatility(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    leverage: bool = False,
    priors: Overrides = None,
) -> Volatility:
    """ln h = level + beta (ln h - level) + sigma (rho z + sqrt(1 - rho²) noise).

    The latent state is `log_variance`. Without `leverage`, rho is zero.

    >>> expert = ss.SMC(ss.models.stochastic_volatility(leverage=True))
    """
    recursion = partial(variance.stochastic, leverage=check_flag("leverage", leverage))
    return Volatility(
        "stochastic_volatility",
        recursion,
        innovations=innovations,
        mean=mean,
        priors=priors,
        leverage=leverage,
    )


def markov_switching(
    *, innovations: str = "normal", mean: str = "constant", priors: Overrides = None
) -> Volatility:
    """Two regimes of constant volatility. The latent state `turbulent` is 0 or 1.

    >>> expert = ss.SMC(ss.models.markov_switching())
    """
    return Volatility(
        "markov_switching", variance.switching, innovations=innovations, mean=mean, priors=priors
    )


def garch_x(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    leverage: bool = False,
    power: float = 2,
    priors: Overrides = None,
) -> Volatility:
    """GARCH, or GJR with `leverage`, plus delta |x|^power for each covariate.

    Use power 2 for a volatility such as the VIX, and 1 for a variance.

    >>> expert = ss.SMC(ss.models.garch_x(), columns=["vix"])
    """
    recursion = partial(
        variance.quadratic,
        p=1,
        q=1,
        leverage=check_flag("leverage", leverage),
        covariate_power=check_number("power", power, "(0, 4]"),
    )
    model = Volatility(
        "garch_x",
        recursion,
        innovations=innovations,
        mean=mean,
        priors=priors,
        leverage=leverage,
        power=power,
    )
    model.needs_covariates = True
    return model


def range_garch(
    *, innovations: str = "normal", mean: str = "constant", priors: Overrides = None
) -> Volatility:
    """GJR plus delta times the square of the last bar's range, ln(high / low).

    It reads the covariates `high` and `low`, or `range`.

    >>> expert = ss.SMC(ss.models.range_garch(innovations="t"))
    """
    recursion = partial(variance.quadratic, p=1, q=1, leverage=True)
    model = Volatility("range_garch", recursion, innovations=innovations, mean=mean, priors=priors)
    model.needs_covariates, model.columns = True, "range"
    return model
