"""The named models. Below, e is the residual, z = e / sigma, and h is sigma squared."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from smc_stack.errors import InputError, check_choice, check_count, check_flag, check_number
from smc_stack.models import long_memory, measured, variance
from smc_stack.models.later_measures import LaterMeasures
from smc_stack.models.volatility import Volatility

Overrides = Mapping[str, Any] | None


def _orders(p: int, q: int) -> dict[str, Any]:
    return {"p": check_count("p", p, 1, 20), "q": check_count("q", q, 0, 20)}


def _jumps(jumps: bool) -> dict[str, Any]:
    """A setting only where it is on, so that runs saved without it describe the same model."""
    return {"jumps": True} if check_flag("jumps", jumps) else {}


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
    orders = _orders(p, q)
    family = variance.Quadratic(**orders, leverage=False)
    return Volatility("garch", family, innovations, mean, priors, **orders)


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
    orders = _orders(p, q)
    family = variance.Quadratic(**orders, leverage=True)
    return Volatility("gjr_garch", family, innovations, mean, priors, **orders)


def egarch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    p: int = 1,
    q: int = 1,
    priors: Overrides = None,
    jumps: bool = False,
) -> Volatility:
    """Nelson's model: ln h = omega + alpha (|z| - sqrt(2/pi)) + gamma z + beta ln h.

    With `jumps`, z is clipped at ±6, a shock beyond ±5 raises ln h by at least 0.12 for each
    further unit up to 30, and an AR(1) mean sees shocks clipped at ±2.5.

    >>> expert = ss.SMC(ss.models.egarch(mean="ar1"))
    """
    orders = _orders(p, q)
    family = variance.Exponential(**orders, jumps=jumps)
    return Volatility("egarch", family, innovations, mean, priors, **orders, **_jumps(jumps))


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
    orders = _orders(p, q)
    family = variance.AsymmetricPower(**orders)
    return Volatility("aparch", family, innovations, mean, priors, **orders)


def ewma(
    *, innovations: str = "normal", mean: str = "zero", priors: Overrides = None
) -> Volatility:
    """An exponentially weighted average: h = (1 - decay) e² + decay h.

    >>> riskmetrics = ss.SMC(ss.models.ewma(priors={"decay": 0.94}))
    """
    return Volatility("ewma", variance.Smoothed(), innovations, mean, priors)


def component_egarch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    components: int = 2,
    priors: Overrides = None,
    jumps: bool = False,
) -> Volatility:
    """ln h = level + slow + fast; each part c = beta c + alpha (|z| - 0.75) + gamma z.

    The shock z is clipped at ±6. `jumps` is as for `egarch`.

    >>> expert = ss.SMC(ss.models.component_egarch(innovations="skew_t"))
    """
    count = check_count("components", components, 1, 2)
    family = variance.Components(count, score_driven=False, jumps=jumps)
    settings = {"components": count, **_jumps(jumps)}
    return Volatility("component_egarch", family, innovations, mean, priors, **settings)


def score_driven(
    *,
    innovations: str = "t",
    mean: str = "constant",
    components: int = 2,
    priors: Overrides = None,
    jumps: bool = False,
) -> Volatility:
    """Harvey's Beta-t-EGARCH: each part c = beta c + alpha (u - 1) + gamma sign(z) u.

    Here u - 1 is the score of the log scale. Under a t it is bounded, so that one outlier
    cannot inflate the variance for long. `jumps` is as for `egarch`.

    >>> expert = ss.SMC(ss.models.score_driven(components=1))
    """
    count = check_count("components", components, 1, 2)
    family = variance.Components(count, score_driven=True, jumps=jumps)
    settings = {"components": count, **_jumps(jumps)}
    return Volatility("score_driven", family, innovations, mean, priors, **settings)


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
    family = variance.Stochastic(check_flag("leverage", leverage))
    return Volatility("stochastic_volatility", family, innovations, mean, priors, leverage=leverage)


def markov_switching(
    *, innovations: str = "normal", mean: str = "constant", priors: Overrides = None
) -> Volatility:
    """Two regimes of constant volatility. The latent state `turbulent` is 0 or 1.

    >>> expert = ss.SMC(ss.models.markov_switching())
    """
    return Volatility("markov_switching", variance.Switching(), innovations, mean, priors)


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
    exponent = check_number("power", power, "(0, 4]")
    family = variance.Quadratic(1, 1, check_flag("leverage", leverage), exponent)
    power = power if type(power) is int else exponent  # the recipe is kept as JSON
    model = Volatility("garch_x", family, innovations, mean, priors, leverage=leverage, power=power)
    model.needs_covariates = True
    return model


def range_garch(
    *, innovations: str = "normal", mean: str = "constant", priors: Overrides = None
) -> Volatility:
    """GJR plus delta times the square of the last bar's range, ln(high / low).

    It reads the covariates `high` and `low`, or `range`.

    >>> expert = ss.SMC(ss.models.range_garch(innovations="t"))
    """
    family = variance.Quadratic(1, 1, leverage=True)
    model = Volatility("range_garch", family, innovations, mean, priors)
    model.needs_covariates, model.columns = True, "range"
    return model


def harch(
    *,
    innovations: str = "normal",
    mean: str = "constant",
    lags: Sequence[int] = (1, 5, 22),
    priors: Overrides = None,
) -> Volatility:
    """Heterogeneous ARCH: h = omega + the sum of alpha times the mean e² over each span of `lags`.

    >>> expert = ss.SMC(ss.models.harch(lags=[1, 5]))
    """
    if isinstance(lags, str) or not np.iterable(lags) or not len(lags):
        raise InputError(f"lags must be a list of spans, such as [1, 5, 22], not {lags!r}.")
    spans = sorted({check_count("Each of lags", lag, 1, 250) for lag in lags})
    family = long_memory.Heterogeneous(tuple(spans))
    return Volatility("harch", family, innovations, mean, priors, lags=spans)


def figarch(
    *, innovations: str = "normal", mean: str = "constant", priors: Overrides = None
) -> Volatility:
    """FIGARCH(1, d, 1): h = omega + beta h + (1 - beta L - (1 - alpha L) (1 - L)^d) e².

    L is the lag, and `alpha` is what `arch` calls phi. The first 1,000 lags are approximated.

    >>> expert = ss.SMC(ss.models.figarch(innovations="t"))
    """
    return Volatility("figarch", long_memory.Fractional(), innovations, mean, priors)


def measured_egarch(
    *,
    innovations: str = "skew_t",
    mean: str = "ar1",
    measure: str = "bars",
    implied: bool = False,
    priors: Overrides = None,
) -> Volatility:
    """ln h = level + slow + fast; each part c = beta c + alpha (m - 0.75) + gamma z.

    Here m is the last row's `measure` of volatility over its forecast: "bars", "realised", or
    "none". With `implied`, an implied volatility joins it. The covariates are columns of
    `read_bars`, and any may be missing.

    >>> expert = ss.SMC(ss.models.measured_egarch(measure="realised"))
    """
    check_choice("measure", measure, measured.COLUMNS)
    family = measured.Measured(measure, check_flag("implied", implied))
    if not family.columns:
        raise InputError("With no measure it needs implied=True. Or use component_egarch.")
    model = Volatility(
        "measured_egarch", family, innovations, mean, priors, measure=measure, implied=implied
    )
    model.needs_covariates, model.columns = True, family.columns
    model.later_covariates = partial(LaterMeasures, family.columns)
    return model
